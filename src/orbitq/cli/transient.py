"""`orbitq transient`."""

from pathlib import Path
from typing import Annotated

import typer

import orbitq
from orbitq.cli.common import (
    JsonOption,
    LimitOption,
    ModelArgument,
    PlotOption,
    SetOption,
    load_model,
    show,
    working,
)
from orbitq.cli.solve import start_of


def transient(
    model: ModelArgument,
    until: Annotated[str, typer.Option(metavar="TIME", help="The last time; 8h and the like are seconds.")],
    points: Annotated[
        int | None,
        typer.Option(metavar="N", help="How many times, from 0 to the last (21; 101 with --plot)."),
    ] = None,
    start: Annotated[
        list[str] | None,
        typer.Option(
            metavar="VARIABLE=VALUE",
            help="The state at time 0; may be repeated. Or `steady`, for the model's steady state.",
        ),
    ] = None,
    schedule: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of times and parameter values.")
    ] = None,
    settings: SetOption = None,
    measures: Annotated[
        list[str] | None,
        typer.Option("--measure", metavar="NAME", help="Give only this measure; may be repeated."),
    ] = None,
    tolerance: Annotated[float, typer.Option(help="The probability that may be misplaced.")] = 1e-9,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write every measure, as CSV or a spreadsheet.")
    ] = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    limits: LimitOption = None,
) -> None:
    """Give the measures over time, from a start or under a schedule."""
    with working(limits):
        if out is not None:
            from orbitq.sheets.writing import table_format, write_table

            table_format(out)
        trajectory = orbitq.transient(
            load_model(model, settings),
            until=until,
            points=(101 if plot else 21) if points is None else points,
            start=start_of(start),
            schedule=schedule,
            measures=measures,
            tolerance=tolerance,
        )
        if out is not None:
            write_table(trajectory.to_frame(), out)
    show(trajectory, as_json, trajectory.warnings, plot)
