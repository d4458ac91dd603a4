"""From the text of the flags to the arguments of the library's functions."""

from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from orbitq.errors import InputError

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from orbitq import Chain, Station


def assignments(flag: str, texts: Iterable[str] | None) -> dict[str, str]:
    """The name=value pairs given to a repeatable flag."""
    pairs = {}
    for text in texts or ():
        name, sign, value = (part.strip() for part in text.partition("="))
        if not (name and sign and value):
            raise InputError(f"{flag} {text}: write {flag} name=value, with no spaces around the =.")
        pairs[name] = value
    return pairs


def start_of(texts: list[str] | None) -> dict[str, str] | str | None:
    """What `--start` states: values of variables, or the steady state."""
    if texts and "steady" in texts:
        if set(texts) != {"steady"}:
            raise InputError("--start steady sets every variable. Leave out the other --start flags.")
        return "steady"
    return assignments("--start", texts) or None


def load_model(source: str, settings: Iterable[str] | None) -> "Station | Chain":
    """The model that MODEL and `--set` state."""
    from orbitq.loading import load, parse_value

    return load(source, **{name: parse_value(text) for name, text in assignments("--set", settings).items()})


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


def named_columns(own_flags: Mapping[str, str | None], pairs: list[str] | None) -> dict[str, str]:
    """The columns that `--column` and the roles' own flags name."""
    named = {role.replace("-", "_"): name for role, name in assignments("--column", pairs).items()}
    return named | {role: name for role, name in own_flags.items() if name is not None}


def named_units(texts: list[str] | None) -> dict[str, str]:
    """The unit of each column that `--unit` names. That for all others is under the empty name."""
    return {column.strip(): unit for column, _, unit in (text.rpartition("=") for text in texts or ())}
