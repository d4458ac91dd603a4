"""`simulate`: any model, by following it at random."""

import math
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import InputError, NotApplicableError, located
from orbitq.files import PathLike
from orbitq.limits import current_limits, require_memory
from orbitq.model.chain import Chain
from orbitq.model.reading import as_model
from orbitq.model.station import Station
from orbitq.parallel import check_workers
from orbitq.result import Result, plain
from orbitq.simulation.effort import LOG, Order, default_budget
from orbitq.simulation.engines import StateError
from orbitq.simulation.logbook import check_log, keeping_log
from orbitq.simulation.long_run import Findings, to_horizon, to_precision
from orbitq.simulation.passages import passage_times
from orbitq.simulation.replications import Curves, replicate
from orbitq.simulation.subjects import Subject, listing
from orbitq.simulation.tallies import add_up
from orbitq.simulation.workers import hiring

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from orbitq.sheets.reading import Source

_PADDED_LENGTH = 1_000_000  # a bounded variable's distribution runs to its max, if that is no farther
_MOST_POINTS = 10_000
_RUNAWAY = 1e11  # events, after which a run to a horizon is refused unless a larger budget is given


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Course(Result):
    """A result that also has, in `transient`, the `times`, `measures` and `errors` at some points."""

    transient: Curves

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "transient": plain(vars(self.transient))}

    def _figure(self) -> "Figure":
        from orbitq.present.simulation import course_figure

        return course_figure(self)

    def __repr__(self) -> str:
        from orbitq.present.simulation import course_table

        return f"{super().__repr__()}\n\n{course_table(self).text()}"

    def _repr_html_(self) -> str:
        from orbitq.present.simulation import course_table

        return super()._repr_html_() + course_table(self).html()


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
    start: Mapping[str, int] | None = None,
    schedule: "Source | None" = None,
    points: int | None = None,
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
        start: The values of state variables at time 0.
        schedule: A table of times and the values that parameters take from then on.
        points: Also give the measures at this many times, evenly spaced from 0 to the horizon.

    Raises:
        UnstableError: There is no steady state, by the drift or by the observed growth.
    """
    check_workers(jobs, executor)
    check_numbers(precision, horizon, budget, seed, points)
    if start is not None and not isinstance(start, Mapping):
        raise InputError(f"start must give values by name, such as {{'orbit': 20}}, not {start!r}.")
    if horizon is None and (schedule is not None or points is not None):
        raise InputError(f"{'points need' if points else 'a schedule needs'} a horizon. Add --horizon TIME.")
    model = as_model(model)
    seed = int.from_bytes(os.urandom(4)) if seed is None else int(seed)
    times, models, warnings = _rows(model, schedule)
    finite = horizon is not None and bool(start or schedule is not None or points)
    if log is not None:
        check_log(log)
    with ExitStack() as stack:
        with located(model._source):
            subjects = _subjects(models, times, start or {}, horizon if finite else None, precision, log)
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
            return _result(model, subjects, order, findings, curves, warnings)


def check_numbers(precision: object, horizon: object, budget: object, seed: object, points: object) -> None:
    def within(value: Any, kind: type, low: float, high: float) -> bool:
        return isinstance(value, kind) and not isinstance(value, bool) and low <= value < high  # type: ignore[operator]

    if not within(precision, Real, 1e-12, 1):
        raise InputError(f"the precision must be above 0 and below 1, such as 0.01, not {precision!r}.")
    if horizon is not None and not within(horizon, Real, 1e-100, 1e100):
        raise InputError(f"the horizon must be a finite time above 0, not {horizon!r}.")
    if budget is not None and not within(budget, Real, 1e5, 1e18):
        raise InputError(f"the budget must be a number of events from 1e5 to 1e18, not {budget!r}.")
    if seed is not None and not within(seed, Integral, 0, math.inf):
        raise InputError(f"the seed must be a whole number of 0 or more, not {seed!r}.")
    if points is not None and not within(points, Integral, 2, _MOST_POINTS + 1):
        raise InputError(f"points must be a whole number from 2 to {_MOST_POINTS:,}, not {points!r}.")


def _rows(model: Station | Chain, schedule: "Source | None") -> tuple[list[float], Sequence[Any], list[str]]:
    if schedule is None:
        return [0.0], [model], []
    from orbitq.sheets.schedule import read_schedule

    table = read_schedule(schedule, model)
    return table.times.tolist(), table.models, list(table.warnings)


def _subjects(
    models: Sequence[Any],
    times: Sequence[float],
    start: Mapping[str, int],
    closing: float | None,
    precision: float,
    log: PathLike | None,
) -> list[Subject]:
    if isinstance(models[0], Station):
        from orbitq.simulation.station_subject import station_subjects

        return station_subjects(
            models, times, start, closing=closing or math.inf, precision=precision, logging=log is not None
        )
    if log is not None:
        raise NotApplicableError(
            "a chain has no customers to log. Leave out --log, or state it as a station."
        )
    from orbitq.simulation.chain_subject import chain_subjects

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


def _distributions(
    subject: Subject, findings: Findings, warnings: list[str]
) -> tuple[dict[str, Floats], dict[str, int]]:
    """The law of each reported variable, and the value at which it begins if that is not 0."""
    laws: dict[str, Floats] = {}
    lows: dict[str, int] = {}
    for (name, each), law in zip(subject.observables.items(), findings.reading.total.laws, strict=False):
        low = int(min(each.low, law.values[0]))
        length = int(max(law.values[-1], each.high if each.high - low < _PADDED_LENGTH else low)) - low + 1
        if length > 2 * current_limits().states:
            warnings.append(f"The distribution of {name} spans {length:,} values, and is left out.")
            continue
        require_memory(8 * length, f"the distribution of {name}")
        laws[name] = add_up((law.values - low).astype(np.int64), law.weights / law.weights.sum(), length)
        lows |= {name: low} if low else {}
    return laws, lows


def _result(
    model: Station | Chain,
    subjects: Sequence[Subject],
    order: Order,
    findings: Findings,
    curves: Curves | None,
    warnings: list[str],
) -> Result:
    first, reading = subjects[0], findings.reading
    if (np.isnan(reading.values) & ~reading.unseen).any():
        first.plan.with_errors(reading.statistics, np.zeros(len(reading.statistics)))  # words the refusal
    warnings = [*first.scope.warnings, *warnings, *findings.warnings]
    distributions, minimums = _distributions(first, findings, warnings)
    summary = f"{findings.diagnostics['summary']}, seed {order.seed}; errors are 95% half-widths"
    content: dict[str, Any] = {
        "title": model.title,
        "method": "simulation",
        "parameters": first.scope.parameters,
        "measures": reading.estimates(),
        "distributions": distributions,
        "minimums": minimums,
        "diagnostics": {**findings.diagnostics, "summary": summary, "seed": order.seed},
        "warnings": warnings,
    }
    return Result(**content) if curves is None else Course(**content, transient=curves)
