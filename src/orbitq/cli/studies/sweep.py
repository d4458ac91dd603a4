"""`orbitq sweep`."""

from pathlib import Path
from typing import Annotated

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import option
from orbitq.cli.output import show, showing_anyway, working
from orbitq.cli.parsing import cluster, load_model, ranges

EXAMPLE = "orbitq sweep call_center --over speed=1:2:0.25 --measure mean_orbit"


def sweep(
    model: flags.Model,
    over: Annotated[
        list[str] | None,
        option(
            "NAME=RANGE",
            "A parameter and its values: start:stop:step (ends included) or a,b,c; may be repeated.",
        ),
    ] = None,
    settings: flags.Settings = None,
    method: flags.MethodName = "exact",
    measures: flags.Measures = None,
    out: Annotated[
        Path | None,
        option("FILE", f"Also write the rows, as {flags.TABLE_FORMATS}. A stopped sweep resumes."),
    ] = None,
    tolerance: flags.Tolerance = 1e-9,
    precision: flags.OptionalPrecision = None,
    horizon: flags.Horizon = None,
    seed: flags.Seed = None,
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    limits: flags.Limit = None,
) -> None:
    """Give the measures at every point of a grid of parameters.

    Simulated points all use the same seed.
    """
    with showing_anyway(as_json, plot), working(limits):
        stated, values = load_model(model, settings), ranges(over)
        with cluster(scheduler) as executor:
            table = orbitq.sweep(
                stated,
                values,
                method=method,
                measures=measures,
                tolerance=tolerance,
                precision=precision,
                horizon=horizon,
                seed=seed,
                out=out,
                jobs=jobs,
                executor=executor,
            )
    show(table, as_json, plot)
