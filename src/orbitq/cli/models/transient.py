"""`orbitq transient`."""

from pathlib import Path
from typing import Annotated

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import option
from orbitq.cli.output import show, showing_anyway, working
from orbitq.cli.parsing import load_model, start_of
from orbitq.errors import saving

EXAMPLE = "orbitq transient call_center --until 10 --start orbit=20"


def transient(
    model: flags.Model,
    until: Annotated[
        str, option("TIME", "The last time, in the model's unit. 8h or 30m is turned into seconds.")
    ],
    points: Annotated[
        int | None,
        option("N", "Give the measures at N times, from 0 to the last.", default="21, or 101 with --plot"),
    ] = None,
    start: Annotated[
        list[str] | None,
        option("VARIABLE=VALUE", "The state at time 0; may be repeated. Or `steady`, for the steady state."),
    ] = None,
    schedule: flags.Schedule = None,
    settings: flags.Settings = None,
    measures: flags.Measures = None,
    tolerance: Annotated[
        float, option("SHARE", "The total error allowed in the probabilities at each time.")
    ] = 1e-9,
    out: Annotated[
        Path | None, option("FILE", f"Also write every measure, as {flags.TABLE_FORMATS}.")
    ] = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    limits: flags.Limit = None,
) -> None:
    """Give the measures over time, from a start or a schedule."""
    if out is not None:
        from orbitq.sheets.writing import spare, table_format

        table_format(out)
        if schedule is not None:
            spare(schedule, out)
    with showing_anyway(as_json, plot), working(limits):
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
            with saving(trajectory):
                trajectory.save(out)
    show(trajectory, as_json, plot)
