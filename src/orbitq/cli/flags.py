"""The flags that several commands share, so that each is described once.

A flag's help is a sentence, followed by its default in brackets.
"""

from pathlib import Path
from typing import Annotated, Any

import typer

TABLE_FORMATS = "CSV, TSV, xlsx or Parquet"


def option(
    metavar: str,
    text: str,
    *,
    default: str = "",
    flag: str = "",
    heading: str | None = None,
    callback: Any = None,
) -> Any:
    """A flag that takes a value. `default` says what leaving it out means, and `flag` gives its own name.

    A `heading` stands in the help over this flag and those after it.
    """
    text = f"{text}  [default: {default}]" if default else text
    return typer.Option(
        *filter(None, [flag]), metavar=metavar, help=text, rich_help_panel=heading, callback=callback
    )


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
    str, typer.Argument(metavar="MODEL", help="A model file, or a name that `orbitq examples` lists.")
]
Settings = Annotated[
    list[str] | None,
    option("NAME=VALUE", "Give a parameter of the model this value; may be repeated.", flag="--set"),
]
Json = Annotated[
    bool,
    typer.Option("--json", help="Print one JSON document instead of a table.", rich_help_panel="General"),
]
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
MethodName = Annotated[str, option("NAME", "exact, simulation, or an approximation that `solve` takes.")]
Tolerance = Annotated[float, option("SHARE", "The relative error allowed in each exact measure.")]

_PRECISION = "Simulate until each 95% interval is within this share of its measure."
Precision = Annotated[float, option("SHARE", _PRECISION)]
OptionalPrecision = Annotated[float | None, option("SHARE", _PRECISION, default="0.01")]
Horizon = Annotated[float | None, option("TIME", "Simulate this much time, in place of --precision.")]
Budget = Annotated[
    float | None, option("EVENTS", "Stop simulating after about this many events.", default="4e8")
]
Seed = Annotated[int | None, option("N", "Make a simulation repeatable.", default="drawn, and reported")]

Jobs = Annotated[int | None, option("N", "The most cores to use.", default="all")]
Scheduler = Annotated[
    str | None, option("ADDRESS", "Run on a cluster, by the address of its Dask scheduler.")
]

PolicyFile = Annotated[Path | None, option("FILE", "Follow the policy that `control` wrote to this file.")]
Schedule = Annotated[
    Path | None, option("FILE", "A table of times, and the values that parameters take from then on.")
]
Dates = Annotated[str | None, option("ORDER", "The order of day, month and year: dmy, mdy or ymd.")]
DateColumn = Annotated[str | None, column("dates, if they are apart from the times")]


Format = Annotated[
    str | None,
    option(
        "NAME",
        "The system that wrote the file, such as asterisk; or table, for a plain one.",
        default="found from the content",
        heading="If the file is not read as it should be",
    ),
]
_UNITS = "The unit of times that are plain numbers, such as ms, s or min. COLUMN=UNIT may be repeated."
Unit = Annotated[list[str] | None, option("UNIT", _UNITS)]
_ROLES = "The column for any role, as in queue=Skill, or queue=none; may be repeated."
Columns = Annotated[list[str] | None, option("ROLE=NAME", _ROLES, flag="--column")]
