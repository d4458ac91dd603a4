"""`orbitq simulate`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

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
    working,
)
from orbitq.errors import InputError


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def simulate(
    model: ModelArgument,
    settings: SetOption = None,
    precision: Annotated[
        float | None, _option("SHARE", "Run until each 95% half-width is this share of its measure (0.01).")
    ] = None,
    horizon: Annotated[
        float | None,
        _option("TIME", "Simulate this much time instead; with --start, --schedule or --points, many times."),
    ] = None,
    budget: Annotated[float | None, _option("EVENTS", "Stop after about this many events (4e8).")] = None,
    seed: Annotated[int | None, _option("N", "Makes the run repeatable (drawn, and reported).")] = None,
    jobs: Annotated[int | None, _option("N", "Threads to use (one for each core).")] = None,
    scheduler: Annotated[str | None, _option("ADDRESS", "Run on this Dask scheduler's workers.")] = None,
    log: Annotated[Path | None, _option("FILE", "Write a row for each customer, as CSV or Parquet.")] = None,
    start: StartOption = None,
    schedule: Annotated[Path | None, _option("FILE", "A table of times and parameter values.")] = None,
    points: Annotated[
        int | None, _option("N", "Also give the measures at N times up to the horizon.")
    ] = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    limits: LimitOption = None,
) -> None:
    """Simulate the model, with a 95% interval for each measure."""
    if precision is not None and horizon is not None and not (start or schedule or points):
        raise InputError("--precision and --horizon each set the length of the run. Give one of them.")
    with working(limits), ExitStack() as stack:
        from orbitq.parallel import cluster_executor

        result = orbitq.simulate(
            load_model(model, settings),
            precision=0.01 if precision is None else precision,
            horizon=horizon,
            budget=budget,
            seed=seed,
            jobs=jobs,
            executor=None if scheduler is None else stack.enter_context(cluster_executor(scheduler)),
            log=log,
            start=assignments("--start", start),  # type: ignore[arg-type]
            schedule=schedule,
            points=points,
        )
    show(result, as_json, result.warnings, plot)
