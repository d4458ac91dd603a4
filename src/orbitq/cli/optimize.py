"""`orbitq optimize`."""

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
from orbitq.cli.studying import (
    HorizonOption,
    JobsOption,
    MethodOption,
    PrecisionOption,
    SchedulerOption,
    SeedOption,
    ToleranceOption,
    cluster,
    ranges,
)


def optimize(
    model: ModelArgument,
    minimize: Annotated[
        str | None, typer.Option(metavar="M", help="A measure, or an expression of measures and parameters.")
    ] = None,
    maximize: Annotated[str | None, typer.Option(metavar="M", help="The same, to be made greatest.")] = None,
    over: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=RANGE", help="low:high (real), start:stop:step or a,b,c; may be repeated."
        ),
    ] = None,
    subject_to: Annotated[
        list[str] | None, typer.Option(metavar="CONDITION", help='Such as "mean_wait <= 2"; may be repeated.')
    ] = None,
    settings: SetOption = None,
    method: MethodOption = "exact",
    tolerance: ToleranceOption = 1e-9,
    precision: PrecisionOption = None,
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
