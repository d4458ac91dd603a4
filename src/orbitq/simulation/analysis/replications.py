"""Measures over a finite horizon, from independent replications with no warm-up.

A measure is its formula applied to averages over the whole horizon, so a share such as `blocking_probability`
is one of all customers. If a schedule changes the formula itself, as the number of servers does that of
`utilization`, the measure is the time average of its values in the schedule's rows.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats
from orbitq.errors import LimitError
from orbitq.model.measures import TAGGED, TIMED
from orbitq.result import Estimate
from orbitq.simulation.analysis.effort import REPLICATIONS, Order, lengthening, shortfalls
from orbitq.simulation.analysis.intervals import Estimates, read
from orbitq.simulation.analysis.long_run import Findings
from orbitq.simulation.analysis.replication_groups import CLOSING, LATE, MOVING, ReplicationGroups, Stop
from orbitq.simulation.analysis.subjects import Doubt, Subject, align
from orbitq.simulation.analysis.tallies import Batch, merged
from orbitq.simulation.workers import SLICE

_JOBS = 32
_ENOUGH = 1000  # replications, if they are cheap or points are asked for
_LARGEST_TROOP = 512
_WINDOWS = 100  # a flow at a point is counted over at most the horizon divided by this


@dataclass(frozen=True, eq=False)
class Curves:
    """Measures at some times, with their 95% half-widths."""

    times: Floats
    measures: dict[str, Floats]
    errors: dict[str, Floats]

    @staticmethod
    def of(times: Floats, readings: Sequence[Mapping[str, Estimate]]) -> "Curves":
        """From the measures at each time."""
        names = [name for name in readings[0] if all(name in each for each in readings)]
        return Curves(
            times,
            {name: np.array([each[name].value for each in readings]) for name in names},
            {name: np.array([each[name].error for each in readings]) for name in names},
        )


def _stops(
    times: Sequence[float], horizon: float, points: Floats, overtime: float, flows: bool
) -> list[Stop]:
    """With `flows`, each point has a short window around it, within the row that is then in force."""

    def row_at(time: float) -> int:
        return bisect_right(times, time * (1 + 1e-14)) - 1

    end = horizon + overtime
    stops = [Stop(t, row, MOVING if t <= horizon else LATE) for row, t in enumerate(times[1:]) if t <= end]
    stops += [Stop(t, row_at(t), point) for point, t in enumerate(points.tolist())]
    stops = [stop._replace(time=max(stop.time, times[stop.row])) for stop in stops]
    reach, bounds, windows = horizon / max(len(points) - 1, _WINDOWS) / 2, [*times, math.inf], []
    for time, row, point, _ in [stop for stop in stops if flows and stop.kind >= 0]:
        low, high = max(time - reach, bounds[row]), min(time + reach, bounds[row + 1], horizon)
        windows.append((low, high, point))
        stops += [Stop(low, row, MOVING), Stop(high, row, MOVING)]
    stops.append(Stop(horizon, bisect_right(times, horizon) - 1, CLOSING))
    stops += [Stop(end, bisect_right(times, end) - 1, LATE)] if overtime else []
    stops.sort(key=lambda stop: (stop.row, stop.time))
    highs = [high for _, high, _ in windows]
    for k, stop in enumerate(stops):
        if (
            stop.kind != LATE
            and (at := bisect_left(highs, stop.time)) < len(windows)
            and stop.time > windows[at][0]
        ):
            stops[k] = stop._replace(window=windows[at][2])
    return stops


class _Replications:
    def __init__(
        self,
        subjects: Sequence[Subject],
        times: Sequence[float],
        horizon: float,
        given: Mapping[int, Estimate],
    ) -> None:
        self.subjects, self.given = subjects, given
        self.lengths = np.diff(np.minimum([*times, horizon], horizon))
        self.used = np.flatnonzero(self.lengths).tolist()
        self.plans = [each.plan.without(["time_to"] if len(subjects) > 1 else []) for each in subjects]

    def _batch(self, job: ReplicationGroups, row: int) -> Batch:
        """A row's batch, without a chain's counts, which differ from row to row."""
        subject, batch = self.subjects[row], job.rows[row]
        if not subject.follows_customers:
            return batch._replace(sums=batch.sums[: subject.first_count])
        if row == self.used[-1]:
            batch = merged([each for place, each in job.rows.items() if place >= row])
            tallies = sum(each.kind in TAGGED for each in subject.plan.statistics)
            return job.with_late_waits(batch, subject.meter.listed, tallies)
        return batch

    def averages(self, jobs: Sequence[ReplicationGroups]) -> Estimates:
        batches = {row: [self._batch(job, row) for job in jobs] for row in self.used}
        samples = max(sum(job.events for job in jobs), sum(job.done for job in jobs))
        pooled = [merged(each) for each in zip(*batches.values(), strict=True)]
        whole = read(self.subjects[0], self.plans[0], pooled, samples, self.given, self.subjects)
        # Formulas are told apart by their values at made-up statistics.
        trial = np.random.default_rng(0).uniform(0.5, 1.5, (2, len(whole.statistics)))
        values = np.array([self.plans[row].values(np.vstack([whole.statistics, trial])) for row in self.used])
        changing = ~np.isclose(values, values[0], rtol=1e-13, atol=0, equal_nan=True).all(axis=(0, 1))
        if not changing.any():
            return whole
        parts = [read(self.subjects[row], self.plans[row], batches[row], samples, {}) for row in self.used]
        shares = self.lengths[self.used] / self.lengths.sum()

        def mixed(name: str) -> Floats:
            with np.errstate(invalid="ignore"):
                average = sum(share * getattr(part, name) for share, part in zip(shares, parts, strict=True))
            return np.where(changing, average, getattr(whole, name))

        return replace(whole, values=mixed("values"), influence=mixed("influence"), extra=mixed("extra"))

    def curves(self, jobs: Sequence[ReplicationGroups], points: Floats) -> Curves:
        readings = []
        for stop in sorted((stop for stop in jobs[0].stops if stop.kind >= 0), key=lambda stop: stop.kind):
            subject = self.subjects[stop.row]
            batches = [
                _with_flows(subject, job.points[stop.kind], job.windows.get(stop.kind)) for job in jobs
            ]
            samples = sum(job.done for job in jobs) * (stop.time > 0)
            readings.append(read(subject, subject.plan.without(TIMED), batches, samples, {}).estimates())
        return Curves.of(points, readings)


def _with_flows(subject: Subject, instant: Batch, window: Batch | None) -> Batch:
    """The states at a point, with the counts that they would have at the rates of its window."""
    sums, first = instant.sums.copy(), subject.first_count
    sums[first:] = np.nan if window is None else window.sums[first:] * (sums[0] / window.sums[0])
    return instant._replace(sums=sums)


def replicate(
    subjects: Sequence[Subject],
    times: Sequence[float],
    order: Order,
    given: Mapping[int, Estimate],
    *,
    horizon: float,
    points: int | None,
    cap: float,
) -> tuple[Findings, Curves | None]:
    """`subjects[k]` is in force from `times[k]`. The first replications may take `cap` work."""
    align(subjects)
    first, study = subjects[0], _Replications(subjects, times, horizon, given)
    moments = np.linspace(0, horizon, points or 0)
    limits = [
        each.argument
        for one in subjects
        for each in one.plan.statistics
        if each.kind in ("wait_within", "response_within")
    ]
    overtime = max([4 * horizon, *filter(math.isfinite, limits)]) if first.plan.needing(TAGGED) else 0.0
    stops = _stops(times, horizon, moments, overtime, first.follows_customers)
    engines, meters = [each.engine for each in subjects], [each.meter for each in subjects]
    jobs = [
        ReplicationGroups(
            engines, meters, stops, (order.seed, REPLICATIONS, k), order.logbook is not None, cap / _JOBS
        )
        for k in range(_JOBS)
    ]
    wanted = 1

    def after_slice(k: int) -> None:
        if order.logbook and k >= 0:
            for number, entries in jobs[k].entries:
                order.logbook.take(number * _JOBS + k, entries)
            jobs[k].entries.clear()
        if k >= 0 and jobs[k].work >= jobs[k].cap and jobs[k].done < wanted:
            raise LimitError(
                f"the budget of {cap:.3g} events does not take {_JOBS} replications to the horizon. "
                "Raise --budget, or shorten --horizon."
            )
        progress.report("Simulating", sum(job.done for job in jobs) / (wanted * _JOBS))

    while True:
        for job in jobs:
            job.size = int(np.clip(2 * SLICE * job.done / max(job.events, 1), 1, _LARGEST_TROOP))
            job.wanted = wanted
        order.workers.finish(jobs, after_slice)
        reading, spent, count = study.averages(jobs), sum(job.work for job in jobs), wanted * _JOBS
        cheap = spent * _ENOUGH / count < order.budget / 4
        doubts = [Doubt(_ENOUGH / count, "", True)] if points or cheap else []
        factor = lengthening(first, reading, doubts, order, spent)
        if factor == 1 or math.floor(wanted * order.budget / spent) <= wanted:
            break
        wanted = math.ceil(wanted * factor)
        for job in jobs:
            job.cap = math.inf
    warnings = shortfalls(reading, order)
    stranded = sum(job.stranded for job in jobs)
    if stranded and (
        first.plan.needing(["wait_quantile", "response_quantile", "retries_within"]) or math.inf in limits
    ):
        warnings.append(
            f"{stranded / count:.3g} customers in each run were still waiting at the time "
            f"{horizon + overtime:g}, and count as never served."
        )
    events = sum(job.events for job in jobs)
    diagnostics = {
        "summary": f"averages from time 0 to {horizon:g}; {events:,} events in {count:,} runs",
        "events": events,
        "runs": count,
        "horizon": horizon,
        "warm_up": 0.0,
    }
    return Findings(reading, warnings, diagnostics), study.curves(jobs, moments) if points else None
