"""`orbitq optimize`."""

from typing import Annotated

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
from orbitq.cli.flags import (
    HorizonOption,
    JobsOption,
    MethodOption,
    PrecisionOrHorizonOption,
    SchedulerOption,
    SeedOption,
    ToleranceOption,
    option,
)
from orbitq.cli.studying import cluster, ranges


def optimize(
    model: ModelArgument,
    minimize: Annotated[
        str | None,
        option("FORMULA", "Make this least: a measure, or an expression of measures and parameters."),
    ] = None,
    maximize: Annotated[str | None, option("FORMULA", "Make this greatest instead.")] = None,
    over: Annotated[
        list[str] | None, option("NAME=RANGE", "low:high (real), start:stop:step or a,b,c; may be repeated.")
    ] = None,
    subject_to: Annotated[
        list[str] | None, option("CONDITION", 'Such as "mean_wait <= 2"; may be repeated.')
    ] = None,
    settings: SetOption = None,
    method: MethodOption = "exact",
    tolerance: ToleranceOption = 1e-9,
    precision: PrecisionOrHorizonOption = None,
    horizon: HorizonOption = None,
    seed: SeedOption = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    limits: LimitOption = None,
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
    show(optimum, as_json, optimum.warnings, plot)
