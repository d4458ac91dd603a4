"""`orbitq staff`."""

from pathlib import Path
from typing import Annotated

import typer

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import column, option
from orbitq.cli.output import show, working
from orbitq.cli.parsing import named_columns, named_units


def staff(
    forecast: Annotated[
        str,
        typer.Argument(
            metavar="FORECAST", help="A table of start, calls and handle time, or sample_forecast."
        ),
    ],
    answer: Annotated[str, option("SHARE", "The share of callers to answer in time.")] = "0.8",
    within: Annotated[str, option("TIME", "The longest wait that counts as in time.")] = "20s",
    interval: Annotated[
        str | None, option("TIME", "The length of an interval.", default="the step between starts")
    ] = None,
    handle_time: Annotated[str | None, option("TIME", "One handle time for all intervals.")] = None,
    patience: Annotated[
        str | None, option("TIME", "The mean time until a caller hangs up.", default="never")
    ] = None,
    redial: Annotated[str, option("CHANCE", "The chance that one who hangs up calls again.")] = "0",
    redial_delay: Annotated[str | None, option("TIME", "The mean time until that redial.")] = None,
    shrinkage: Annotated[str, option("SHARE", "The share of scheduled time that is off the phones.")] = "0",
    max_occupancy: Annotated[
        str, option("SHARE", "The greatest share of time that agents may be busy.")
    ] = "1",
    out: Annotated[Path | None, option("FILE", f"Also write the plan, as {flags.TABLE_FORMATS}.")] = None,
    opening: Annotated[
        str | None,
        option("FROM-TO", "The opening hours, which daily totals need: 08:00-17:00.", flag="--open"),
    ] = None,
    queue: Annotated[
        str | None, option("NAME", "Plan only for this queue.", default="a plan for each")
    ] = None,
    format: flags.Format = None,
    unit: flags.Unit = None,
    dates: flags.Dates = None,
    start_column: Annotated[str | None, column("the intervals' starts")] = None,
    date_column: flags.DateColumn = None,
    calls_column: Annotated[str | None, column("first attempts")] = None,
    handle_time_column: Annotated[str | None, column("mean handle times")] = None,
    agents_column: Annotated[str | None, column("agents on the phones, to check their service")] = None,
    other_columns: flags.Columns = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    limits: flags.Limit = None,
) -> None:
    """Find the agents needed in each interval of a forecast.

    They are the fewest that meet the service level. Known exports and usual columns are found unaided.
    """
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
            columns=named_columns(columns, other_columns),
            dates=dates,
            open=opening,
            queue=queue,
            format=format,
            unit=named_units(unit),
        )
    try:
        if out is not None:
            plan.save(out)
    finally:  # a file that cannot be written must not cost the answer
        show(plan, as_json, plot)
