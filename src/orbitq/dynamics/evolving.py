"""`transient`: the law of a model at times from 0 on, under one set of parameters or a schedule of them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats
from orbitq.dynamics.snapshots import Snapshot, snapshot
from orbitq.dynamics.starts import hand_over, is_steady, start_law
from orbitq.dynamics.timed import fill_passages, places_of, questions_of
from orbitq.dynamics.trajectory import Trajectory
from orbitq.dynamics.waits import Wait, shares_within
from orbitq.errors import InputError, LimitError, located
from orbitq.files import PathLike
from orbitq.limits import current_limits, over_limit, require_memory
from orbitq.loading import as_model
from orbitq.markov.passage import passage_measures
from orbitq.markov.steady_state import check_tolerance
from orbitq.markov.transient.solver import SparseDistribution, TransientSolver
from orbitq.model.chain import Chain
from orbitq.model.process import Process, Start
from orbitq.stations.compiling import StationProcess, compile_together
from orbitq.stations.station import Station
from orbitq.stations.tagged import Tagged

if TYPE_CHECKING:
    from orbitq.sheets.reading import Source
    from orbitq.sheets.schedule import Schedule

_MARGIN = 1e-3  # the share of the tolerance that may be misplaced, as a mean moves by many times that
_CHEAP = 1e8  # multiplications in a run that is worth repeating for the sake of a rare event
_MOST_RUNS = 4
_WITHIN = ("wait_within", "response_within")
_LONGEST_PADDED = 1000


def transient(
    model: Station | Chain | PathLike,
    *,
    until: float | str | None = None,
    points: int | Iterable[float] = 21,
    start: Start | str | None = None,
    schedule: "Source | Schedule[Any] | None" = None,
    measures: Sequence[str] | None = None,
    tolerance: float = 1e-9,
) -> Trajectory:
    """The measures and distributions of a model over time. It need not have a steady state.

    Args:
        model: A model, its file, or the name of a bundled example.
        until: The last time. A duration such as "8h" is in seconds.
        points: How many evenly spaced times there are from 0 to `until`, both included; or the times.
        start: Values of state variables at time 0, or "steady" for the steady state of the model as stated.
        schedule: A table of times and parameter values: a file or a data frame.
        measures: The measures to give (all).
        tolerance: The probability that may be misplaced at any time.

    Returns:
        The measures, their errors and the distributions at each of the times.

    Raises:
        NotApplicableError: A law has no exact solution.
        LimitError: The tolerance cannot be reached within the limits.

    Examples:
        >>> course = orbitq.transient("call_center", until=2, points=3)
        >>> course["mean_busy"].round(2).tolist()
        [0.0, 1.37, 2.0]
    """
    check_tolerance(tolerance)
    times, model = _times(until, points), as_model(model)
    changes, models, warnings = _stages(model, schedule)
    steady = is_steady(start)
    processes = compile_together([*models, model] if steady else models)
    with located(model._source):
        evolution = _Evolution(processes[: len(models)], changes, times, measures)
        budget = max(_MARGIN * tolerance, 1e-280)
        first = start_law(processes[-1 if steady else 0], start, budget)
        trajectory = evolution.trajectory(first, budget, tolerance)
    stated = model._scope()
    scheduled = {
        name: np.array([processes[stage].scope.parameters[name] for stage in evolution.stages], dtype=float)
        for name, value in stated.parameters.items()
        if not isinstance(value, list) and any(each.scope.parameters[name] != value for each in processes)
    }
    warnings += [warning for process in processes for warning in process.scope.warnings]
    warnings = list(dict.fromkeys(warnings + trajectory.warnings))
    return replace(trajectory, parameters=stated.parameters, scheduled=scheduled, warnings=warnings)


def _times(until: float | str | None, points: int | Iterable[float]) -> Floats:
    if isinstance(until, str):
        until = _stated_time(until)
    if until is not None and not (isinstance(until, Real) and 0 <= until < math.inf):
        raise InputError(f"until: must be a finite time of 0 or more, not {until!r}.")
    if isinstance(points, Iterable) and not isinstance(points, str):
        listed = list(points)
        if not listed or not all(isinstance(time, Real) and 0 <= time < math.inf for time in listed):
            raise InputError("points: must be a count, or a list of finite times of 0 or more.")
        times = np.array(listed, dtype=float)
        if (np.diff(times) < 0).any() or (until is not None and times[-1] > until):
            raise InputError("points: the times must be in order, and none past `until`.")
        return times
    if not isinstance(points, Integral) or points < 1:
        raise InputError(f"points: must be a whole number of 1 or more, not {points!r}.")
    if until is None:
        raise InputError("until: say how long to follow the model, as in --until 100.")
    if points > current_limits().items:
        raise over_limit("items", f"there are {points:,} points")
    count = int(points) - 1
    if count == 0:
        return np.array([float(until)])
    # Dividing last gives 0.3 for 3 tenths, as a schedule would state it.
    times = np.arange(count + 1.0) * until / count if until < 1e290 else np.linspace(0, until, count + 1)
    return np.append(times[:-1], float(until))


def _stated_time(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        from orbitq.sheets.values import seconds

        return seconds("until", text, zero=True)


def _stages(model: Station | Chain, schedule: Any) -> tuple[Floats, list[Station | Chain], list[str]]:
    if schedule is None:
        return np.zeros(1), [model], []
    from orbitq.sheets.schedule import Schedule, read_schedule

    read = schedule if isinstance(schedule, Schedule) else read_schedule(schedule, model)
    return np.asarray(read.times, dtype=float), list(read.models), list(read.warnings)


class _Evolution:
    """`processes[i]` is in force from `changes[i]` on, and `stages[k]` is the one in force at `times[k]`."""

    def __init__(
        self, processes: list[Process], changes: Floats, times: Floats, measures: Sequence[str] | None
    ) -> None:
        self._processes, self._changes, self._times = processes, changes, times
        # A time that differs from a change by a rounding is meant to be that of the change.
        self.stages = np.searchsorted(changes, times * (1 + 1e-14), "right") - 1
        self._names, self._shown, self._warnings = self._chosen(measures)
        stations = [process for process in processes if isinstance(process, StationProcess)]
        self._tagged = cache(lambda stage, question: Tagged(stations[stage], question, stations))
        self._work, self._largest, self._floored, self._misplaced = 0.0, 0, False, 0.0

    def _needing(self, *kinds: str) -> list[str]:
        return list(dict.fromkeys(name for each in self._processes for name in each.measures.needing(kinds)))

    def _chosen(self, asked: Sequence[str] | None) -> tuple[list[str], list[str], list[str]]:
        """The measures to give, those to show, and a warning for any that are left out."""
        process = self._processes[0]
        names = process.measures.named(asked or process.measures.formulas)
        shown = names if asked else process.main_measures
        barred = {
            f"{x}_quantile": f"is for the long run; over time, use {x}_within()" for x in ("wait", "response")
        }
        barred["retries_within"] = "is for the long run; over time, use `simulate`"
        if len(self._processes) > 1:
            barred["time_to"] = "is for a model without a schedule"
        warnings = []
        for kind, reason in barred.items():
            if left_out := [name for name in self._needing(kind) if name in names]:
                warnings.append(f"Left out {', '.join(left_out)}: {kind}() {reason}.")
                names = [name for name in names if name not in left_out]
        return names, [name for name in shown if name in names], warnings

    def _needs(self, *kinds: str) -> bool:
        return not set(self._names).isdisjoint(self._needing(*kinds))

    def trajectory(self, first: SparseDistribution, budget: float, tolerance: float) -> Trajectory:
        process = self._processes[0]
        passages = np.full((2, len(process.measures.statistics)), np.nan)
        if self._needs("time_to"):
            self._warnings += fill_passages(process, first, tolerance, *passages)
        waits = self._needing(*_WITHIN)
        own = np.array(
            [name in process.model.measures and name not in waits for name in self._names], dtype=bool
        )
        for _ in range(_MOST_RUNS):
            snapshots = list(self._snapshots(first, budget, passages, tolerance))
            values, errors = np.array([each.measures(self._names) for each in snapshots]).transpose(1, 2, 0)
            excess = _excess(values[own], errors[own], tolerance)
            if excess <= 1 or self._work > _CHEAP or self._floored or first.misplaced or budget < 1e-200:
                break
            budget /= 10 * min(excess, 1e20)
        if self._misplaced > tolerance:
            raise LimitError(
                f"rounding error keeps the law from the tolerance {tolerance:g}. "
                f"Use --tolerance {min(0.1, 2 * self._misplaced):.0e} or more."
            )
        warnings = [*self._warnings, *(warning for each in snapshots for warning in each.warnings)]
        for name, row in zip(self._names, values, strict=True):
            if np.isnan(row).any():
                warnings.append(f"{name} has no value at the time {self._times[np.isnan(row).argmax()]:g}.")
        fixed = [name for name in passage_measures(process) if name in self._names]
        return Trajectory(
            title=process.model.title,
            parameters=process.scope.parameters,
            times=self._times,
            measures=dict(zip(self._names, values, strict=True)),
            errors=dict(zip(self._names, errors, strict=True)),
            distributions=_stacked(snapshots),
            minimums={name: each.low for name, each in process.observables.items() if each.low},
            shown=[name for name in self._shown if name not in fixed],
            fixed=fixed,
            diagnostics={"states": self._largest, "probability_misplaced": self._misplaced},
            warnings=warnings,
        )

    def _snapshots(
        self, first: SparseDistribution, budget: float, passages: Floats, tolerance: float
    ) -> Iterator[Snapshot]:
        timed = places_of(self._processes[0], "time_to") if self._needs("time_to") else []
        waits, size = self._needs(*_WITHIN), 0
        for point, law in enumerate(self.laws(first, budget)):
            stage = self.stages[point]
            taken = snapshot(self._processes[stage], law)
            taken.values[timed], taken.errors[timed] = passages[:, timed]
            if waits:
                self._fill_waits(taken, law, point, tolerance / 4)
            size += sum(each.nbytes for each in taken.distributions.values())
            require_memory(3 * size, f"keeping the distributions at {point + 1:,} times")
            self._misplaced = law.misplaced + law.rounding
            yield taken

    def laws(self, law: SparseDistribution, budget: float) -> Iterator[SparseDistribution]:
        """The law at each of the times."""
        task, last = "Following the model", float(self._times[-1])
        for stage in range(self.stages[-1] + 1):
            process, now = self._processes[stage], float(self._changes[stage])
            motion = TransientSolver(
                process, hand_over(process.settling, law), budget / (self.stages[-1] + 1)
            )
            stops = self._times[self.stages == stage].tolist()
            for place, stop in enumerate([*stops, *self._changes[stage + 1 : self.stages[-1] + 1][:1]]):
                motion.advance(stop - now, f"{task} to the time {stop:g} of {last:g}")
                now, law = max(now, stop), motion.spread()
                progress.report(task, min(1.0, now / last) if last else None)
                if place < len(stops):
                    yield law
            self._work, self._floored = self._work + motion.work, self._floored or motion.floored
            self._largest = max(self._largest, motion.largest)

    def _fill_waits(self, taken: Snapshot, law: SparseDistribution, point: int, budget: float) -> None:
        now, stage = self._times[point], self.stages[point]
        for question, places in questions_of(taken.process, _WITHIN).items():
            limits = [taken.process.measures.statistics[k].argument for k in places]
            changes = [
                (float(self._changes[later] - now), self._tagged(later, question))
                for later in range(stage + 1, len(self._changes))
                if self._changes[later] - now <= max(limits)
            ]
            wait = Wait(self._tagged(stage, question), law, budget)
            taken.values[places], taken.errors[places] = np.array(shares_within(wait, limits, changes)).T
            self._work += 1e3 * len(law.masses)


def _excess(values: Floats, errors: Floats, tolerance: float) -> float:
    """How many times the worst error exceeds the tolerance, relative to its measure's greatest value."""
    sizes, errors = (np.where(np.isfinite(each), np.abs(each), 0).max(axis=1) for each in (values, errors))
    with np.errstate(divide="ignore", over="ignore"):
        return float((errors[errors > 0] / (tolerance * sizes[errors > 0])).max(initial=0))


def _stacked(snapshots: list[Snapshot]) -> dict[str, Floats]:
    """Each distribution as a matrix, with a row for each time."""
    matrices = {}
    for name in snapshots[0].distributions:
        if all(name in each.distributions for each in snapshots):
            laws = [each.distributions[name] for each in snapshots]
            if max(map(len, laws)) > _LONGEST_PADDED:
                laws = [np.trim_zeros(law, "b") for law in laws]
            matrices[name] = np.zeros((len(laws), max(map(len, laws))))
            for row, law in zip(matrices[name], laws, strict=True):
                row[: len(law)] = law
    return matrices
