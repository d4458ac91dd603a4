"""What `--over` and `--scheduler` state."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from orbitq.cli.common import assignments
from orbitq.errors import InputError

if TYPE_CHECKING:
    from concurrent.futures import Executor


def ranges(texts: Iterable[str] | None) -> dict[str, str]:
    """The text after the = of each `--over`."""
    over: dict[str, str] = {}
    for text in texts or ():
        [(name, values)] = assignments("--over", [text]).items()
        if name in over:
            raise InputError(f"--over {name} is given twice. Join the values with a comma.")
        over[name] = values
    return over


def cluster(address: str | None) -> "AbstractContextManager[Executor | None]":
    """The executor of the scheduler at `address`, or None without one."""
    from orbitq.parallel import cluster_executor

    return nullcontext() if address is None else cluster_executor(address)
