"""The flags that several commands share, so that each is described once.

A flag's help is a sentence, followed by its default in brackets.
"""

from pathlib import Path
from typing import Annotated, Any

import typer

TABLE_FORMATS = "CSV, TSV, xlsx or Parquet"


def option(metavar: str, text: str, *, default: str = "", flag: str = "") -> Any:
    """A flag that takes a value. `default` says what leaving it out means, and `flag` gives its own name."""
    names = [flag] if flag else []
    return typer.Option(*names, metavar=metavar, help=f"{text}  [default: {default}]" if default else text)


def column(content: str) -> Any:
    """A flag that names a column of a table."""
    return option("NAME", f"The column of {content}.")


MeasureOption = Annotated[
    list[str] | None, option("NAME", "Give only this measure; may be repeated.", flag="--measure")
]
MethodOption = Annotated[str, option("NAME", "A method of `solve`, or simulation.")]
ToleranceOption = Annotated[float, option("SHARE", "The relative error allowed in each exact measure.")]

_PRECISION = "Simulate until each 95% half-width is this share of its measure."
PrecisionOption = Annotated[float, option("SHARE", _PRECISION)]
PrecisionOrHorizonOption = Annotated[float | None, option("SHARE", _PRECISION, default="0.01")]
HorizonOption = Annotated[float | None, option("TIME", "Simulate this much time instead.")]
BudgetOption = Annotated[
    float | None, option("EVENTS", "Stop simulating after about this many events.", default="4e8")
]
SeedOption = Annotated[
    int | None, option("N", "Make a simulation repeatable.", default="drawn, and reported")
]

JobsOption = Annotated[int | None, option("N", "The most cores to use.", default="all")]
SchedulerOption = Annotated[str | None, option("ADDRESS", "Run on the workers of this Dask scheduler.")]

ScheduleOption = Annotated[Path | None, option("FILE", "A table of times and parameter values.")]
DatesOption = Annotated[str | None, option("ORDER", "dmy, mdy or ymd, where the table leaves it in doubt.")]
DateColumn = Annotated[str | None, column("dates, if they are apart from the times")]
