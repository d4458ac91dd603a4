"""`orbitq simulate`."""

from pathlib import Path
from typing import Annotated

import orbitq
from orbitq.cli.common import (
    JsonOption,
    LimitOption,
    ModelArgument,
    PlotOption,
    SetOption,
    StartOption,
    assignments,
    load_model,
    show,
    showing_anyway,
    working,
)
from orbitq.cli.flags import (
    BudgetOption,
    HorizonOption,
    JobsOption,
    PrecisionOrHorizonOption,
    ScheduleOption,
    SchedulerOption,
    SeedOption,
    option,
)
from orbitq.cli.studying import cluster
from orbitq.errors import InputError


def simulate(
    model: ModelArgument,
    settings: SetOption = None,
    precision: PrecisionOrHorizonOption = None,
    horizon: HorizonOption = None,
    budget: BudgetOption = None,
    seed: SeedOption = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    log: Annotated[
        Path | None, option("FILE", "Also write a row for each customer, as CSV or Parquet.")
    ] = None,
    start: StartOption = None,
    schedule: ScheduleOption = None,
    points: Annotated[int | None, option("N", "Also give the measures at N times up to the horizon.")] = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    limits: LimitOption = None,
) -> None:
    """Simulate the model, with a 95% interval for each measure.

    With --start, --schedule or --points, the horizon is simulated many times over, and the measures are
    averages over it.
    """
    if precision is not None and horizon is not None and not (start or schedule or points):
        raise InputError("--precision and --horizon each set the length of the run. Give one of them.")
    if start and "steady" in start:
        raise InputError("--start steady is for `solve` and `transient`. Give a state, as variable=value.")
    if schedule is not None:
        from orbitq.sheets.writing import spare

        spare(schedule, log)
    with showing_anyway(as_json, plot), working(limits):
        stated, state = load_model(model, settings), assignments("--start", start)
        with cluster(scheduler) as executor:
            result = orbitq.simulate(
                stated,
                precision=0.01 if precision is None else precision,
                horizon=horizon,
                budget=budget,
                seed=seed,
                jobs=jobs,
                executor=executor,
                log=log,
                start=state,
                schedule=schedule,
                points=points,
            )
    show(result, as_json, result.warnings, plot)
