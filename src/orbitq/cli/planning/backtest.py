"""`orbitq backtest`."""

from pathlib import Path
from typing import Annotated

import typer

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import option
from orbitq.cli.output import show, working
from orbitq.cli.parsing import named_columns, named_units
from orbitq.cli.planning import fit

EXAMPLE = "orbitq backtest sample_center --out hours.xlsx"
_LOG = f"The call log to predict: JSON lines, a {flags.TABLE_FORMATS} file, or sample_center."


def backtest(
    log: Annotated[str, typer.Argument(metavar="LOG", help=_LOG)],
    train: Annotated[
        str | None, option("OTHER_LOG", "The log to fit.", default="the first half of LOG")
    ] = None,
    servers: Annotated[
        int | None, option("N", "The number of agents, if it never changed.", default="those on duty")
    ] = None,
    out: Annotated[Path | None, option("FILE", "Also write a table of every day and hour.")] = None,
    queue: Annotated[str | None, option("NAME", "Take only the calls of this queue.")] = None,
    format: flags.Format = None,
    unit: flags.Unit = None,
    dates: flags.Dates = None,
    served: fit.Served = None,
    abandoned: fit.Abandoned = None,
    arrival_column: fit.ArrivalColumn = None,
    date_column: flags.DateColumn = None,
    wait_column: fit.WaitColumn = None,
    service_column: fit.ServiceColumn = None,
    outcome_column: fit.OutcomeColumn = None,
    caller_column: fit.CallerColumn = None,
    agent_column: fit.AgentColumn = None,
    answered_column: fit.AnsweredColumn = None,
    end_column: fit.EndColumn = None,
    other_columns: flags.Columns = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    limits: flags.Limit = None,
) -> None:
    """Test a fitted model on calls that it has not seen.

    Predicts each day and hour from its calls and its agents on duty, beside what happened, Erlang A and
    Erlang C.
    """
    from orbitq.sheets.writing import spare, table_format, write_table

    for source in filter(None, (log, train)):
        spare(source, out)
    if out is not None:
        table_format(out)
    roles = ["arrival", "date", "wait", "service", "outcome", "caller", "agent", "answered", "end"]
    named = [arrival_column, date_column, wait_column, service_column, outcome_column, caller_column]
    columns = dict(zip(roles, [*named, agent_column, answered_column, end_column], strict=True))
    with working(limits):
        result = orbitq.backtest(
            log,
            train=train,
            servers=servers,
            queue=queue,
            format=format,
            unit=named_units(unit),
            dates=dates,
            columns=named_columns(columns, other_columns),
            served=served or (),
            abandoned=abandoned or (),
        )
    try:
        if out is not None:
            write_table(result.to_frame(), out)
    finally:  # a file that cannot be written must not cost the answer
        show(result, as_json, plot)
