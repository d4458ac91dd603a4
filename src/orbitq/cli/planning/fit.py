"""`orbitq fit`."""

from pathlib import Path
from typing import Annotated

import typer

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import column, option
from orbitq.cli.output import show, working
from orbitq.cli.parsing import named_columns, named_units

EXAMPLE = "orbitq fit sample_center --out center.toml"
_LOG = f"A server's log, JSON lines or a {flags.TABLE_FORMATS} file. To try it: sample_log or sample_center."

# The flags that say how a log is read, which `backtest` has too.
Served = Annotated[list[str] | None, option("WORD", "An outcome that means served; may be repeated.")]
Abandoned = Annotated[list[str] | None, option("WORD", "An outcome that means abandoned; may be repeated.")]
ArrivalColumn = Annotated[str | None, column("arrival times")]
WaitColumn = Annotated[str | None, column("waits")]
ServiceColumn = Annotated[str | None, column("service times")]
OutcomeColumn = Annotated[str | None, column("outcomes: served, abandoned or blocked")]
CallerColumn = Annotated[str | None, column("callers")]
AgentColumn = Annotated[str | None, column("the agents who answered")]
AnsweredColumn = Annotated[str | None, column("answer times, in place of waits")]
EndColumn = Annotated[str | None, column("end times, in place of service times")]


def fit(
    log: Annotated[str, typer.Argument(metavar="LOG", help=_LOG)],
    out: Annotated[Path | None, option("MODEL.toml", "Also write the model file.")] = None,
    servers: Annotated[
        int | None, option("N", "The number of servers.", default="the agents on duty")
    ] = None,
    simple: Annotated[
        bool, typer.Option("--simple", help="Make the model small enough for `solve`.")
    ] = False,
    mean_service: Annotated[
        str | None, option("TIME", "The mean service time, for a log without service times.")
    ] = None,
    places: Annotated[int | None, option("N", "Waiting places, for a log with blocked calls.")] = None,
    window: Annotated[str | None, option("FROM-TO", "Fit the arrivals of these hours: 10:00-12:00.")] = None,
    schedule: Annotated[Path | None, option("FILE", "Also write the arrival rate by time of day.")] = None,
    interval: Annotated[str | None, option("TIME", "The step of that schedule, such as 30m.")] = None,
    queue: Annotated[str | None, option("NAME", "Fit only the calls of this queue.")] = None,
    format: flags.Format = None,
    unit: flags.Unit = None,
    dates: flags.Dates = None,
    served: Served = None,
    abandoned: Abandoned = None,
    arrival_column: ArrivalColumn = None,
    date_column: flags.DateColumn = None,
    wait_column: WaitColumn = None,
    service_column: ServiceColumn = None,
    outcome_column: OutcomeColumn = None,
    caller_column: CallerColumn = None,
    agent_column: AgentColumn = None,
    answered_column: AnsweredColumn = None,
    end_column: EndColumn = None,
    other_columns: flags.Columns = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    limits: flags.Limit = None,
) -> None:
    """Fit a model to a log of calls or requests.

    Estimates arrivals, service, wrap-up, patience, redials and classes. It recognizes the exports of common
    systems, and columns with usual names.
    """
    from orbitq.sheets.writing import spare, table_format, write_table

    spare(log, out, schedule)
    if schedule is not None:
        table_format(schedule)
    columns = {
        "arrival": arrival_column,
        "date": date_column,
        "wait": wait_column,
        "service": service_column,
        "outcome": outcome_column,
        "caller": caller_column,
        "agent": agent_column,
        "answered": answered_column,
        "end": end_column,
    }
    with working(limits):
        result = orbitq.fit(
            log,
            servers=servers,
            mean_service=mean_service,
            places=places,
            window=window,
            interval=interval,
            columns=named_columns(columns, other_columns),
            dates=dates,
            queue=queue,
            format=format,
            unit=named_units(unit),
            served=served or (),
            abandoned=abandoned or (),
            simple=simple,
        )
    try:
        if out is not None:
            result.save(out)
        if schedule is not None:
            write_table(result.schedule, schedule)
    finally:  # a file that cannot be written must not cost the answer
        show(result, as_json, plot)
