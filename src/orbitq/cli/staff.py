"""`orbitq staff`."""

from pathlib import Path
from typing import Annotated

import typer

import orbitq
from orbitq.cli.common import JsonOption, LimitOption, PlotOption, show, working
from orbitq.cli.tabular import DateColumn, DatesOption, column, option


def staff(
    forecast: Annotated[
        str,
        typer.Argument(
            metavar="FORECAST", help="A table of start, calls and handle time, or sample_forecast."
        ),
    ],
    answer: Annotated[str, option("SHARE", "The share of callers to answer in time.")] = "0.8",
    within: Annotated[str, option("TIME", "That time.")] = "20s",
    interval: Annotated[
        str | None, option("TIME", "The length of an interval (the step between starts).")
    ] = None,
    handle_time: Annotated[str | None, option("TIME", "One handle time for all intervals.")] = None,
    patience: Annotated[str | None, option("TIME", "The mean time until a caller hangs up (never).")] = None,
    redial: Annotated[str, option("CHANCE", "That one who hangs up calls again.")] = "0",
    redial_delay: Annotated[str | None, option("TIME", "The mean time until they do.")] = None,
    shrinkage: Annotated[str, option("SHARE", "Of scheduled time that is off the phones.")] = "0",
    max_occupancy: Annotated[str, option("SHARE", "Of time on the phones that may be busy.")] = "1",
    out: Annotated[Path | None, option("FILE", "Write the plan as CSV, TSV, xlsx or Parquet.")] = None,
    dates: DatesOption = None,
    start_column: Annotated[str | None, column("When the interval starts.")] = None,
    date_column: DateColumn = None,
    calls_column: Annotated[str | None, column("Its first attempts.")] = None,
    handle_time_column: Annotated[str | None, column("Their mean handle time.")] = None,
    agents_column: Annotated[str | None, column("Agents on the phones, to check their service.")] = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    limits: LimitOption = None,
) -> None:
    """Find the fewest agents in each interval of a forecast that meet a service level."""
    from orbitq.sheets.writing import spare, table_format

    spare(forecast, out)
    if out is not None:
        table_format(out)
    columns = {
        "start": start_column,
        "date": date_column,
        "calls": calls_column,
        "handle_time": handle_time_column,
        "agents": agents_column,
    }
    with working(limits):
        plan = orbitq.staff(
            forecast,
            answer=answer,
            within=within,
            interval=interval,
            handle_time=handle_time,
            patience=patience,
            redial=redial,
            redial_delay=redial_delay,
            shrinkage=shrinkage,
            max_occupancy=max_occupancy,
            columns={role: name for role, name in columns.items() if name is not None},
            dates=dates,
        )
    if out is not None:
        plan.save(out)
    show(plan, as_json, plan.warnings, plot)
