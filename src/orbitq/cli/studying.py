"""The flags that `sweep`, `optimize` and `sensitivity` share."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Annotated

import typer

from orbitq.cli.common import assignments
from orbitq.errors import InputError

if TYPE_CHECKING:
    from concurrent.futures import Executor

MethodOption = Annotated[str, typer.Option(metavar="NAME", help="A method of `solve`, or simulation.")]
MeasureOption = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Keep only this measure; may be repeated.")
]
ToleranceOption = Annotated[float, typer.Option(help="The relative error allowed in each exact measure.")]
PrecisionOption = Annotated[
    float | None, typer.Option(help="Simulation: the relative half-width to reach [default: 0.01].")
]
HorizonOption = Annotated[
    float | None, typer.Option(metavar="TIME", help="Simulation: a fixed length instead of a precision.")
]
SeedOption = Annotated[int | None, typer.Option(help="Simulation: the seed that all points share.")]
JobsOption = Annotated[
    int | None, typer.Option(metavar="N", help="The most processes to use [default: one for each core].")
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
]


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
    from orbitq.parallel import cluster_executor

    return nullcontext() if address is None else cluster_executor(address)
