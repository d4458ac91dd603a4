"""`orbitq sweep`."""

from pathlib import Path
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
    showing_anyway,
    working,
)
from orbitq.cli.flags import (
    TABLE_FORMATS,
    HorizonOption,
    JobsOption,
    MeasureOption,
    MethodOption,
    PrecisionOrHorizonOption,
    SchedulerOption,
    SeedOption,
    ToleranceOption,
    option,
)
from orbitq.cli.studying import cluster, ranges


def sweep(
    model: ModelArgument,
    over: Annotated[
        list[str] | None, option("NAME=RANGE", "start:stop:step (ends included) or a,b,c; may be repeated.")
    ] = None,
    settings: SetOption = None,
    method: MethodOption = "exact",
    measures: MeasureOption = None,
    out: Annotated[
        Path | None, option("FILE", f"Also write the rows, as {TABLE_FORMATS}. A stopped sweep resumes.")
    ] = None,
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
    show(table, as_json, table.warnings, plot)
