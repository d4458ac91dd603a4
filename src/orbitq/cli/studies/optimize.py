"""`orbitq optimize`."""

from typing import Annotated

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import option
from orbitq.cli.output import show, working
from orbitq.cli.parsing import cluster, load_model, ranges

EXAMPLE = "orbitq optimize call_center --minimize cost --over speed=0.5:2"


def optimize(
    model: flags.Model,
    minimize: Annotated[
        str | None,
        option("FORMULA", "Make this least: a measure, or an expression of measures and parameters."),
    ] = None,
    maximize: Annotated[str | None, option("FORMULA", "Make this greatest instead.")] = None,
    over: Annotated[
        list[str] | None,
        option(
            "NAME=RANGE",
            "A parameter to choose: low:high (any real number), start:stop:step or a,b,c; may be repeated.",
        ),
    ] = None,
    subject_to: Annotated[
        list[str] | None, option("CONDITION", 'A constraint, such as "mean_wait <= 2"; may be repeated.')
    ] = None,
    settings: flags.Settings = None,
    method: flags.MethodName = "exact",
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
    """Find the best values of some parameters, under constraints."""
    with working(limits):
        stated, values = load_model(model, settings), ranges(over)
        with cluster(scheduler) as executor:
            optimum = orbitq.optimize(
                stated,
                values,
                minimize=minimize,
                maximize=maximize,
                subject_to=subject_to or (),
                method=method,
                tolerance=tolerance,
                precision=precision,
                horizon=horizon,
                seed=seed,
                jobs=jobs,
                executor=executor,
            )
    show(optimum, as_json, plot)
