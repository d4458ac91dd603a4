"""`orbitq sweep`."""

from pathlib import Path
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
    MeasureOption,
    MethodOption,
    PrecisionOption,
    SchedulerOption,
    SeedOption,
    ToleranceOption,
    cluster,
    ranges,
)


def sweep(
    model: ModelArgument,
    over: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUES", help="start:stop:step (ends included) or a,b,c; may be repeated."
        ),
    ] = None,
    settings: SetOption = None,
    method: MethodOption = "exact",
    measure: MeasureOption = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Save the rows as .csv, .parquet or .xlsx. A stopped sweep resumes."
        ),
    ] = None,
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
    """Give the measures at every point of a grid of parameters."""
    with working(limits):
        stated, values = load_model(model, settings), ranges(over)
        with cluster(scheduler) as executor:
            table = orbitq.sweep(
                stated,
                values,
                method=method,
                measures=measure,
                tolerance=tolerance,
                precision=precision,
                horizon=horizon,
                seed=seed,
                out=out,
                jobs=jobs,
                executor=executor,
            )
    show(table, as_json, table.warnings, plot)
