"""The flags that several commands share, so that each is described once.

A flag's help is a sentence, followed by its default in brackets.
"""

from pathlib import Path
from typing import Annotated, Any

import typer

TABLE_FORMATS = "CSV, TSV, xlsx or Parquet"


def option(metavar: str, text: str, *, default: str = "", flag: str = "", callback: Any = None) -> Any:
    """A flag that takes a value. `default` says what leaving it out means, and `flag` gives its own name."""
    text = f"{text}  [default: {default}]" if default else text
    return typer.Option(*filter(None, [flag]), metavar=metavar, help=text, callback=callback)


def column(content: str) -> Any:
    """A flag that names a column of a table."""
    return option("NAME", f"The column of {content}.")


def _figure_file(path: Path | None) -> Path | None:
    """Refuse a name that cannot be drawn to before the work is done, not after."""
    if path is not None:
        from orbitq.files import ending_of
        from orbitq.present.canvas import FORMATS

        ending_of(path, FORMATS, "figure")
    return path


Model = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model file, or the name of a bundled example.")
]
Settings = Annotated[
    list[str] | None, option("NAME=VALUE", "Replace a parameter; may be repeated.", flag="--set")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document instead of a table.")]
Plot = Annotated[
    Path | None, option("FILE", "Also draw the result, as PNG, SVG or PDF.", callback=_figure_file)
]
Start = Annotated[list[str] | None, option("VARIABLE=VALUE", "The state at time 0; may be repeated.")]
_LIMITS = "states, memory, events, items, depth, power or file_size"
Limit = Annotated[
    list[str] | None, option("NAME=N", f"Change a limit: {_LIMITS}; may be repeated.", flag="--limit")
]
Measures = Annotated[
    list[str] | None, option("NAME", "Give only this measure; may be repeated.", flag="--measure")
]
MethodName = Annotated[str, option("NAME", "A method of `solve`, or simulation.")]
Tolerance = Annotated[float, option("SHARE", "The relative error allowed in each exact measure.")]

_PRECISION = "Simulate until each 95% half-width is this share of its measure."
Precision = Annotated[float, option("SHARE", _PRECISION)]
OptionalPrecision = Annotated[float | None, option("SHARE", _PRECISION, default="0.01")]
Horizon = Annotated[float | None, option("TIME", "Simulate this much time instead.")]
Budget = Annotated[
    float | None, option("EVENTS", "Stop simulating after about this many events.", default="4e8")
]
Seed = Annotated[int | None, option("N", "Make a simulation repeatable.", default="drawn, and reported")]

Jobs = Annotated[int | None, option("N", "The most cores to use.", default="all")]
Scheduler = Annotated[str | None, option("ADDRESS", "Run on the workers of this Dask scheduler.")]

PolicyFile = Annotated[Path | None, option("FILE", "Follow the policy that `control` wrote to this file.")]
Schedule = Annotated[Path | None, option("FILE", "A table of times and parameter values.")]
Dates = Annotated[str | None, option("ORDER", "dmy, mdy or ymd, where the table leaves it in doubt.")]
DateColumn = Annotated[str | None, column("dates, if they are apart from the times")]


Format = Annotated[
    str | None,
    option("NAME", "The product that wrote the file, or table for none.", default="found from the content"),
]
_UNITS = "Of times that are plain numbers: ms, s, min and so on; or COLUMN=UNIT, which may be repeated."
Unit = Annotated[list[str] | None, option("UNIT", _UNITS)]
_ROLES = "The column for any role, such as hold or queue, or none; may be repeated."
Columns = Annotated[list[str] | None, option("ROLE=NAME", _ROLES, flag="--column")]
