"""`orbitq simulate`."""

from pathlib import Path
from typing import Annotated

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import option
from orbitq.cli.output import show, showing_anyway, working
from orbitq.cli.parsing import assignments, cluster, load_model
from orbitq.errors import InputError

EXAMPLE = "orbitq simulate call_center --precision 0.02 --seed 1"


def simulate(
    model: flags.Model,
    settings: flags.Settings = None,
    precision: flags.OptionalPrecision = None,
    horizon: flags.Horizon = None,
    budget: flags.Budget = None,
    seed: flags.Seed = None,
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    log: Annotated[
        Path | None, option("FILE", "Also write a row for each customer, as CSV or Parquet.")
    ] = None,
    start: flags.Start = None,
    schedule: flags.Schedule = None,
    points: Annotated[int | None, option("N", "Also give the measures at N times up to the horizon.")] = None,
    policy: flags.PolicyFile = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    limits: flags.Limit = None,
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
                policy=policy,
            )
    show(result, as_json, plot)
