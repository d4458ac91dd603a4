"""`time_to`: the mean of independent first passages from the start state, or if they are long, splitting."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orbitq import progress
from orbitq.model.expressions.tape import Tape
from orbitq.model.measures import Statistic
from orbitq.result import Estimate
from orbitq.simulation.analysis.effort import FOREVER, PASSAGES, SCOUTS, SPLITTING, Order
from orbitq.simulation.analysis.intervals import half_widths
from orbitq.simulation.analysis.subjects import Subject
from orbitq.simulation.engines import ARRIVED, CALL_WORK, Engine, StateError
from orbitq.simulation.randomness import Key
from orbitq.simulation.rare.splitting import rare_passage
from orbitq.simulation.workers import SLICE

_JOBS = 32
_SHARE, _SPLITTING_SHARE = 1 / 4, 1 / 2  # of the budget, for each passage time
_QUICK = 5e4  # the work of a passage that is not worth splitting


@dataclass(eq=False)
class _Passages:
    """Passages one after another, until `wanted` are done or `cap` work is spent on them."""

    engine: Engine
    condition: Tape
    key: Key
    cap: float
    wanted: int = 0
    done: int = 0
    time: float = 0.0  # of those that are done
    unfinished: float = 0.0  # the time of the one that was cut short
    work: float = 0.0
    path: Any = None

    @property
    def finished(self) -> bool:
        return self.done >= self.wanted or self.work >= self.cap or self.time == math.inf

    def work_a_slice(self) -> None:
        table, end = self.engine.table(), self.work + SLICE
        while not self.finished and self.work < end:
            if self.path is None:
                self.path = self.engine.begin((*self.key, self.done))
            before = self.path.work
            table.wipe()
            reason = self.engine.advance(self.path, table, FOREVER, min(max(1000, before / 2), SLICE / 8))
            self.work += self.path.work - before + 5 * CALL_WORK
            [holds] = self.condition.evaluate(table.states[: table.used[0]])
            row = int((holds != 0).argmax()) if holds.any() else None
            if row is not None and np.isnan(holds[row]):
                raise StateError(table.states[row])
            if row is not None or reason == ARRIVED:
                self.time += math.inf if row is None else table.firsts[row] / self.engine.ticks
                self.done, self.path = self.done + 1, None
        if self.work >= self.cap and self.path is not None:
            self.unfinished, self.path = self.path.time, None


def _work_of_one(subject: Subject, condition: Tape, key: Key, order: Order) -> float:
    """Roughly the work of a plain passage, from a few that are thrown away."""
    cap = min(4 * _QUICK, order.budget * _SHARE / _JOBS)
    jobs = [_Passages(subject.quiet_engine, condition, (*key, k), cap, wanted=2) for k in range(_JOBS)]
    order.workers.finish(jobs, lambda _: progress.report("Simulating"))
    done = sum(job.done for job in jobs)
    return sum(job.work for job in jobs) / done if done > 3 else math.inf


def _passage_time(
    subject: Subject, statistic: Statistic, number: int, order: Order
) -> tuple[Estimate, str | None]:
    if subject.range_of(statistic.term) == (0, 0):
        return Estimate(math.inf, 0.0), f"{statistic.text} is infinite: the condition can never hold."
    condition, budget = Tape([statistic.term], len(subject.variables)), order.budget * _SHARE
    if (work := _work_of_one(subject, condition, (order.seed, SCOUTS, number), order)) > _QUICK:
        share = replace(order, budget=order.budget * _SPLITTING_SHARE)
        if found := rare_passage(subject, statistic, (order.seed, SPLITTING, number), share, work):
            return found
    key = (order.seed, PASSAGES, number)
    jobs = [_Passages(subject.quiet_engine, condition, (*key, k), budget / _JOBS) for k in range(_JOBS)]
    wanted = 8
    while True:
        for job in jobs:
            job.wanted = wanted
        order.workers.finish(
            jobs,
            lambda _: progress.report(f"Simulating {statistic.text}", sum(j.work for j in jobs) / budget),
        )
        done, times, cut = np.array([(job.done, job.time, job.unfinished) for job in jobs]).T
        if times.sum() == math.inf:
            return Estimate(math.inf, 0.0), f"{statistic.text} is infinite: a run came to rest without it."
        value = float((times + cut).sum() / max(done.sum(), 1))
        if done.sum() < 30 or cut.max() > 15 * times.sum() / done.sum() > 0:
            return Estimate(value, math.inf), (
                f"{statistic.text} fell short: {done.sum():.0f} passages ended within {budget:.3g} events, "
                f"and {np.count_nonzero(cut)} did not, nor did splitting find a way. Its value is a rough "
                "lower "
                "bound: raise --budget, or use `solve`."
            )
        error = float(half_widths(((times + cut - value * done) / done.sum())[:, None])[0])
        if error <= 0.9 * order.precision * value or done.min() < wanted:
            return Estimate(value, error), None
        wanted = math.ceil(wanted * min(16, 1.1 * (error / (0.9 * order.precision * value)) ** 2))


def passage_times(subject: Subject, order: Order) -> tuple[dict[int, Estimate], list[str]]:
    """The `time_to` statistics by their places in the plan, and warnings."""
    found: dict[int, Estimate] = {}
    warnings = []
    for k, statistic in enumerate(subject.plan.statistics):
        if statistic.kind == "time_to":
            try:
                found[k], warning = _passage_time(subject, statistic, len(found), order)
            except StateError as error:
                if error.jump >= 0:
                    raise
                raise subject.no_value(statistic.text, statistic.term, error.state) from None
            warnings += [warning] if warning else []
    return found, warnings
