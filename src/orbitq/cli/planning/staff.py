"""`orbitq staff`."""

from pathlib import Path
from typing import Annotated

import typer

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import column, option
from orbitq.cli.output import show, working
from orbitq.cli.parsing import named_columns, named_units

EXAMPLE = "orbitq staff sample_forecast --answer 80% --within 20s"


def staff(
    forecast: Annotated[
        str | None,
        typer.Argument(
            metavar="FORECAST",
            help="A table of start, calls and handle time, such as sample_forecast; or a log of calls.",
            show_default=False,
        ),
    ] = None,
    calls: Annotated[
        str | None, option("N", "In place of a file: the calls in one interval, or with --open in one day.")
    ] = None,
    interval: Annotated[
        str | None, option("TIME", "The length of an interval.", default="the step between starts")
    ] = None,
    opening: Annotated[
        str | None,
        option("FROM-TO", "The opening hours, which daily totals need: 08:00-17:00.", flag="--open"),
    ] = None,
    queue: Annotated[
        str | None, option("NAME", "Plan only for this queue.", default="a plan for each; one for a log")
    ] = None,
    shifts: Annotated[
        str | None, option("FILE", "Choose the cheapest shifts from this table, such as sample_shifts.")
    ] = None,
    agents: Annotated[int | None, option("N", "Also check the service that this many agents give.")] = None,
    out: Annotated[Path | None, option("FILE", f"Also write the plan, as {flags.TABLE_FORMATS}.")] = None,
    answer: Annotated[
        str | None,
        option(
            "SHARE",
            "The share of callers to answer in time.",
            default="0.8, if no other goal",
            heading="The goal",
        ),
    ] = None,
    within: Annotated[
        str | None, option("TIME", "The longest wait that counts as in time.", default="20s")
    ] = None,
    asa: Annotated[str | None, option("TIME", "The longest average speed of answer.")] = None,
    max_abandon: Annotated[str | None, option("SHARE", "The greatest share of calls abandoned.")] = None,
    max_occupancy: Annotated[
        str, option("SHARE", "The greatest share of time that agents may be busy.")
    ] = "1",
    whole_day: Annotated[
        bool, typer.Option("--whole-day", help="Meet the goal over each day, and not in every interval.")
    ] = False,
    floor: Annotated[
        str | None,
        option(
            "SHARE", "With --whole-day, the least service level in any interval.", default="half of --answer"
        ),
    ] = None,
    carry_over: Annotated[
        bool, typer.Option("--carry-over", help="Meet the goal as each interval hands its queue to the next.")
    ] = False,
    model: Annotated[
        str | None,
        option(
            "FILE",
            "A model, as fit writes it, for how callers and agents behave.",
            heading="Callers and agents",
        ),
    ] = None,
    runs: Annotated[
        int | None, option("N", "How often to simulate each plan under --model.", default="100 to 1,000")
    ] = None,
    handle_time: Annotated[str | None, option("TIME", "One handle time for all intervals.")] = None,
    patience: Annotated[
        str | None, option("TIME", "The mean time until a caller hangs up.", default="never")
    ] = None,
    abandon_rate: Annotated[
        str | None, option("SHARE", "In place of --patience: the share of calls seen to be abandoned.")
    ] = None,
    observed_wait: Annotated[
        str | None, option("TIME", "The mean time on hold at that abandon rate.", default="from the agents")
    ] = None,
    redial: Annotated[str, option("CHANCE", "The chance that one who hangs up calls again.")] = "0",
    redial_delay: Annotated[str | None, option("TIME", "The mean time until that redial.")] = None,
    concurrency: Annotated[str, option("N", "The chats that an agent handles at once; not for voice.")] = "1",
    shrinkage: Annotated[str, option("SHARE", "The share of scheduled time that is off the phones.")] = "0",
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
    """Find the agents for each interval, and their shifts.

    They are the fewest that meet the goal. It recognizes the exports of common systems, and columns with
    usual names.
    """
    from orbitq.sheets.writing import spare, table_format

    for source in filter(None, (forecast, shifts, model)):
        spare(source, out)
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
            asa=asa,
            max_abandon=max_abandon,
            whole_day=whole_day,
            floor=floor,
            carry_over=carry_over,
            shifts=shifts,
            calls=calls,
            agents=agents,
            model=model,
            runs=runs,
            abandon_rate=abandon_rate,
            observed_wait=observed_wait,
            concurrency=concurrency,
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
