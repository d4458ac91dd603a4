"""`simulate`: any model, by following it at random."""

import math
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from orbitq.errors import InputError, NotApplicableError, located, saving
from orbitq.files import PathLike
from orbitq.model.chain import Chain
from orbitq.model.process import Start
from orbitq.parallel import check_workers
from orbitq.policies.applying import require_simulable, under_policy
from orbitq.policies.policy import Policy
from orbitq.result import Result
from orbitq.simulation.analysis.effort import LOG, Order, default_budget
from orbitq.simulation.analysis.long_run import Findings, to_horizon, to_precision
from orbitq.simulation.analysis.passages import passage_times
from orbitq.simulation.analysis.replications import Curves, replicate
from orbitq.simulation.analysis.subjects import Subject, listing
from orbitq.simulation.answer import simulated_result
from orbitq.simulation.engines import StateError
from orbitq.simulation.logbook import check_log, keeping_log
from orbitq.simulation.options import check_options
from orbitq.simulation.workers import hiring
from orbitq.stations.station import Station

if TYPE_CHECKING:
    from orbitq.sheets.reading import Source

_RUNAWAY = 1e11  # events, after which a run to a horizon is refused unless a larger budget is given


def simulate(
    model: Station | Chain | PathLike,
    *,
    precision: float = 0.01,
    horizon: float | None = None,
    budget: float | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    log: PathLike | None = None,
    start: Start | None = None,
    schedule: "Source | None" = None,
    points: int | None = None,
    policy: Policy | PathLike | None = None,
) -> Result:
    """The measures and distributions of a model by simulation, each measure with its 95% half-width.

    Args:
        model: A model, its file, or the name of a bundled example.
        precision: Run until each half-width is at most this share of its measure.
        horizon: Instead, simulate this much time in all. With `start`, `schedule` or `points`, it is the
            length of each of many replications, and the measures are averages over it.
        budget: Stop after about this many events, and warn of what fell short. By default 4e8.
        seed: One seed gives one answer, whoever does the work. By default one is drawn, and reported.
        jobs: How many threads to use; by default, one for each core.
        executor: Any `concurrent.futures.Executor` to do the work instead.
        log: A CSV or Parquet file to write, with a row for each customer of a station.
        start: The values of state variables at time 0, as numbers or expressions.
        schedule: A table of times and the values that parameters take from then on.
        points: Also give the measures at this many times, evenly spaced from 0 to the horizon.
        policy: A policy file, or `control(...).policy`, for a model that has `decisions`.

    Returns:
        Each measure with its half-width. With `points`, its `transient` has the `times`, `measures` and
            `errors`.

    Raises:
        UnstableError: There is no steady state. If the runs merely kept growing, it is a `LimitError` too.

    Examples:
        >>> result = orbitq.simulate("call_center", precision=0.1, seed=1)
        >>> round(result["mean_busy"])
        4
    """
    check_workers(jobs, executor)
    check_options(precision, horizon=horizon, budget=budget, seed=seed, points=points)
    if start is not None and not isinstance(start, Mapping):
        raise InputError(f"start must give values by name, such as {{'orbit': 20}}, not {start!r}.")
    if horizon is None and (schedule is not None or points is not None):
        raise InputError(f"{'points need' if points else 'a schedule needs'} a horizon. Add --horizon TIME.")
    model = under_policy(model, policy)
    require_simulable(model)
    seed = int.from_bytes(os.urandom(4)) if seed is None else int(seed)
    times, models, warnings = _stages(model, schedule)
    finite = horizon is not None and bool(start or schedule is not None or points)
    if log is not None:
        check_log(log)
    with ExitStack() as stack:
        with located(model._source):
            subjects = subjects_of(models, times, start or {}, horizon if finite else None, precision, log)
            stable = finite or subjects[0].known_stable()
        workers = stack.enter_context(hiring(jobs, executor) if log is None else hiring(1, None))
        order = Order(seed, float(precision), float(budget or default_budget(precision)), workers)
        if log is not None:
            assert isinstance(model, Station)
            names = [each.name or str(k) for k, each in enumerate(model.arrivals, 1)]
            keeper = keeping_log(log, names, subjects[0].engine.ticks, (seed, LOG))
            order = replace(order, logbook=stack.enter_context(keeper))
        with located(model._source), np.errstate(all="ignore"):  # a measure may be infinite
            try:
                findings, curves = _run(subjects, times, order, stable, horizon, finite, points, budget)
            except StateError as error:
                raise subjects[error.row].refusal(error) from None
            result = simulated_result(model.title, subjects[0], seed, findings, curves, warnings)
        with saving(result):
            stack.close()  # which puts the log in its place
    return result


def _stages(
    model: Station | Chain, schedule: "Source | None"
) -> tuple[list[float], Sequence[Any], list[str]]:
    if schedule is None:
        return [0.0], [model], []
    from orbitq.sheets.schedule import read_schedule

    table = read_schedule(schedule, model)
    return table.times.tolist(), table.models, list(table.warnings)


def subjects_of(
    models: Sequence[Any],
    times: Sequence[float],
    start: Start,
    closing: float | None,
    precision: float,
    log: PathLike | None,
) -> list[Subject]:
    """`models[k]` is in force from `times[k]`. Waits are counted for those who come until `closing`."""
    if isinstance(models[0], Station):
        from orbitq.simulation.station.subject import station_subjects

        return station_subjects(
            models, times, start, closing=closing or math.inf, precision=precision, logging=log is not None
        )
    if log is not None:
        raise NotApplicableError(
            "a chain has no customers to log. Leave out --log, or state it as a station."
        )
    from orbitq.simulation.chain.subject import chain_subjects

    return chain_subjects(models, start)


def _run(
    subjects: Sequence[Subject],
    times: Sequence[float],
    order: Order,
    stable: bool,
    horizon: float | None,
    finite: bool,
    points: int | None,
    budget: float | None,
) -> tuple[Findings, Curves | None]:
    first, curves, cap = subjects[0], None, budget or _RUNAWAY
    given, warnings = passage_times(first, order) if len(subjects) == 1 else ({}, [])
    if len(subjects) > 1 and (timed := first.plan.needing(["time_to"])):
        warnings.append(f"time_to has no meaning under a schedule, so these are left out: {listing(timed)}.")
    if horizon is None:
        findings = to_precision(first, order, stable, given)
    elif finite:
        cap = budget or 10 * order.budget
        findings, curves = replicate(subjects, times, order, given, horizon=horizon, points=points, cap=cap)
    else:
        findings = to_horizon(first, order, stable, given, float(horizon), cap)
    return replace(findings, warnings=warnings + findings.warnings), curves
