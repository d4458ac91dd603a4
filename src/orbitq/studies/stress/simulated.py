"""A stress test by simulation: how long to warm up, how many runs to make, and what they show."""

import math
from dataclasses import replace

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats
from orbitq.errors import LimitError
from orbitq.model.expressions.terms import variables_of
from orbitq.model.measures import MeasurePlan
from orbitq.result import Estimate
from orbitq.simulation.analysis.effort import SHOCKS, Order
from orbitq.simulation.analysis.intervals import half_widths, read
from orbitq.simulation.analysis.replications import Curves
from orbitq.simulation.analysis.subjects import Subject, align
from orbitq.simulation.analysis.tallies import Batch, merged
from orbitq.simulation.engines import StateError
from orbitq.simulation.running import subjects_of
from orbitq.studies.stress.calm import find_calm, judge_of, span_of
from orbitq.studies.stress.runs import AFTER, CALM, SHOCKED, OverrunError, Procedure, Run, ShockRuns
from orbitq.studies.stress.scenario import (
    NEVER_RECOVERS,
    STUCK,
    Bounds,
    NoCalmError,
    Scenario,
    StressFindings,
    overlooked,
)

_JOBS = 32
_DETAILED = 16  # runs of each job that stop at every point of the curves; fewer for a precision above 0.01
_ROUGH = 0.05  # for a half-width of this, the default budget may be spent four times over
_Z, _SURE = 1.96, 2.6  # standard errors: for 95%, and for a verdict that is one of many


def wilson(hits: float, count: float, z: float = _Z) -> Bounds:
    """The score interval of a share."""
    if not count:
        return Bounds(0.0, 0.5, 1.0)
    center, scale = hits + z * z / 2, count + z * z
    reach = z * math.sqrt(hits * (count - hits) / count + z * z / 4)
    return Bounds((center - reach) / scale, hits / count, (center + reach) / scale)


def _share(hits: float, count: float) -> Estimate:
    low, value, high = wilson(hits, count)
    return Estimate(value, max(value - low, high - value))


def _mean(values: Floats) -> Estimate:
    if len(values) < 8:
        return Estimate(float(values.mean()), math.inf)
    return Estimate(
        float(values.mean()), float(half_widths((values - values.mean())[:, None] / len(values))[0])
    )


class SimulatedStress:
    """Runs are added in rounds. With `detailed`, the first of them also give the curves."""

    def __init__(self, scenario: Scenario, order: Order, detailed: bool) -> None:
        self._scenario, self._order = scenario, order
        calm, shocked = scenario.models(simulated=True)
        [plain] = subjects_of([calm], [0.0], {}, None, 0.02, None)
        self._subjects = [plain]
        try:
            self._calm = found = find_calm(scenario, plain, order)
        except StateError as error:
            raise plain.refusal(error) from None
        span = span_of(scenario, found)
        warm_up = max(found.warm_up, span + found.warm_up / 2) + plain.period
        times = [0.0, warm_up, warm_up + scenario.duration]
        self._subjects = subjects = subjects_of([calm, shocked, calm], times, {}, None, 0.02, None)
        align(subjects)
        self._judge = judge = replace(
            judge_of(scenario, subjects[CALM]), least=found.goodput / 2, demand=found.demand, span=span
        )
        formulas = [subjects[CALM].plan.formulas[scenario.goodput]] if scenario.goodput else []
        visits = not variables_of(formulas).isdisjoint(subjects[CALM].columns)
        procedure = Procedure(
            [each.quiet_engine if visits else each.quiet_engine.without_visits() for each in subjects],
            [replace(each.meter, listed=0) for each in subjects] if visits else None,
            judge,
            warm_up,
            plain.period,
            scenario.duration,
            screens=found.lasting and (bool(scenario.stuck) or not found.warnings),
            most_work=order.budget / 8,
        )
        few = np.unique(
            [0.0, scenario.duration, max(scenario.until - span, scenario.duration), scenario.until]
        )
        self._detailed = [
            ShockRuns(procedure, scenario.times, (order.seed, SHOCKS, 0, k), False) for k in range(_JOBS)
        ]
        self._brief = [ShockRuns(procedure, few, (order.seed, SHOCKS, 1, k), True) for k in range(_JOBS)]
        self._most_detailed = detailed * int(np.clip(round(_DETAILED * 0.01 / order.precision), 2, _DETAILED))
        self._make(1)

    def _make(self, each: int) -> None:
        """Bring the runs of each job up to this number."""
        self._each, jobs = each, self._detailed + self._brief
        for job in jobs:
            job.wanted = max(each - self._most_detailed, 0) if job.brief else min(each, self._most_detailed)
        try:
            self._order.workers.finish(
                jobs, lambda _: progress.report("Simulating", sum(job.tried for job in jobs) / (each * _JOBS))
            )
        except StateError as error:
            raise self._subjects[error.row].refusal(error) from None
        except OverrunError:
            raise LimitError(
                f"one run takes over an eighth of the budget of {self._order.budget:.3g} events. "
                "Raise --budget, or shorten --until."
            ) from None
        self._detailed, self._brief = jobs[:_JOBS], jobs[_JOBS:]
        ends = [(run.states[-1], self._spanned(job.times, run)[-1]) for job in jobs for run in job.kept]
        self._stuck = (
            self._judge.is_stuck(*map(np.array, zip(*ends, strict=True))) if ends else np.zeros(0, bool)
        )
        self._hits, self._count, self.work = int(self._stuck.sum()), len(ends), sum(job.work for job in jobs)

    def _spanned(self, times: Floats, run: Run) -> Floats:
        """For each stop of a run, the sums of the span before it."""
        totals = np.vstack([np.zeros_like(run.sums[0]), run.sums.cumsum(axis=0)])
        return totals[1:] - totals[np.searchsorted(times, times - self._judge.span * (1 - 1e-9), "right")]

    def bounds(self) -> Bounds:
        return wilson(self._hits, self._count, _SURE)

    def refine(self, half_width: float, budget: float | None = None) -> bool:
        error = _share(self._hits, self._count).error or 0.0
        room = (budget or self._order.budget) / self.work
        each = int(self._each * min(4, room, 1.1 * (error / half_width) ** 2 + 1 / self._each))
        if error <= half_width or each <= self._each:
            return False
        self._make(each)
        return True

    def outcome(self, precision: float, stretches_budget: bool = False) -> StressFindings:
        scenario, order, warnings = self._scenario, self._order, list(self._calm.warnings)
        while self.refine(precision):
            pass
        while stretches_budget and self.refine(max(precision, _ROUGH), 4 * order.budget):
            pass
        if (
            self._each < self._most_detailed
            and self.work * self._most_detailed / self._each < order.budget / 4
        ):
            self._make(self._most_detailed)
        jobs = self._detailed + self._brief
        tried, events = sum(job.tried for job in jobs), sum(job.events for job in jobs)
        if sum(bool(job.kept) for job in self._detailed) < 8:
            raise NoCalmError(
                f"{tried - self._count} of {tried} runs were stuck before the shock. Lower the load."
            )
        chance = _share(self._hits, self._count)
        if (chance.error or 0.0) > precision:
            warnings.append(
                f"{STUCK} fell short of ±{precision:g}, for which the budget of {order.budget:.3g} events "
                "is too small. Raise --budget."
            )
        if self._count < 0.95 * tried and not self._calm.warnings:
            warnings.append(
                f"{1 - self._count / tried:.0%} of the runs counted as stuck before the shock, and are left "
                "out. So some of the rest may have got stuck without it too. If that is no true trouble, "
                "give --stuck."
            )
        crowds = [
            self._judge.subject.crowds(np.array([run.states[k] for job in jobs for run in job.kept]))
            for k in (0, -1)
        ]
        evenly = np.full(self._count, 1 / self._count)
        warnings += overlooked(scenario, crowds[0], evenly, crowds[1], evenly * ~self._stuck)
        curves, recovery = self._curves()
        measures = {STUCK: chance, "time_to_recover": recovery}
        if scenario.goodput:
            spans = np.array([self._spanned(job.times, run)[[0, -1]] for job in jobs for run in job.kept])
            for k, name in enumerate(("goodput_before", "goodput_after")):
                measures[name] = _mean(self._judge.goodputs(spans[:, k]))
        diagnostics = {
            "summary": f"{events:,} events in {tried:,} runs, seed {order.seed}; errors are 95% half-widths",
            "events": events,
            "runs": tried,
            "stuck_before": tried - self._count,
            "warm_up": self._brief[0].procedure.warm_up,
            "span": self._judge.span,
            "seed": order.seed,
        }
        return StressFindings("simulation", measures, curves, diagnostics, warnings)

    def _curves(self) -> tuple[Curves, Estimate]:
        """The curves, and the mean time that a run which recovers stays stuck after the shock."""
        scenario, times = self._scenario, self._scenario.times
        groups = [job.kept for job in self._detailed if job.kept]
        runs = [run for group in groups for run in group]
        stuck = np.array([self._judge.is_stuck(run.states, self._spanned(times, run)) for run in runs])
        readings = []
        for k, time in enumerate(times):
            subject = self._subjects[SHOCKED if 0 < time <= scenario.duration and k else AFTER]
            batches = [_at_point(subject, group, k) for group in groups]
            reading = read(subject, _of_a_moment(subject), batches, len(runs), {}).estimates()
            # A quantile of no response times at all has no value.
            known = {
                name: Estimate(math.nan, math.inf) if each == Estimate(0, math.inf) else each
                for name, each in reading.items()
            }
            readings.append({**known, STUCK: _share(stuck[:, k].sum(), len(runs))})
        recovered = [run for run, flags in zip(runs, stuck, strict=True) if not flags[-1]]
        if not recovered:
            return Curves.of(times, readings), NEVER_RECOVERS
        if scenario.stuck:
            mean = _mean(stuck[~stuck[:, -1]] @ scenario.recovery_weights)
        else:
            mean = _mean(np.array([self._deficit_ends(run) for run in recovered]))
        return Curves.of(times, readings), Estimate(
            mean.value, (mean.error or 0.0) + scenario.resolution(mean.value)
        )

    def _deficit_ends(self, run: Run) -> float:
        """The time after the shock at which a run is farthest behind one with half of the calm goodput."""
        since = np.maximum(self._scenario.times - self._scenario.duration, 0)
        lacking = np.nan_to_num(self._judge.thresholds(run.sums) - self._judge.goodputs(run.sums))
        behind = np.cumsum(lacking * np.diff(since, prepend=0))
        return float(since[behind.argmax()])


def _of_a_moment(subject: Subject) -> MeasurePlan:
    return subject.plan.without(["time_to"])


def _at_point(subject: Subject, runs: list[Run], point: int) -> Batch:
    """The states of some runs at a point, with their flows and response times since the point before."""
    sums = sum(run.sums[point] for run in runs)
    counts = sums[subject.first_count :] * (len(runs) / sums[0])  # type: ignore[index]
    batch = subject.meter.weigh(np.array([run.states[point] for run in runs]), np.ones(len(runs)), counts)
    times = merged([batch._replace(laws=run.laws[point]) for run in runs]).laws
    return batch._replace(laws=(*batch.laws, *times))
