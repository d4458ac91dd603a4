"""A stress test of a Markov model, by its exact transient."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from orbitq import progress
from orbitq.arrays import Flags
from orbitq.dynamics.snapshots import snapshot
from orbitq.dynamics.starts import hand_over, start_law
from orbitq.markov.transient.solver import SparseDistribution, TransientSolver, merged
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import total
from orbitq.model.measures import TIMED
from orbitq.model.process import Process
from orbitq.result import Estimate
from orbitq.simulation.analysis.replications import Curves
from orbitq.stations.compiling import compile_together
from orbitq.stations.station import Station
from orbitq.studies.stress.scenario import (
    NEVER_RECOVERS,
    STUCK,
    TIPPED,
    Bounds,
    NoCalmError,
    Scenario,
    StressFindings,
    not_calm,
    overlooked,
    stuck_at_the_start,
    stuck_statistic,
)

_TASK = "Following the shock"
_MISPLACED = 1e-9  # the probability that each stretch of time may misplace
_CALM = 1e-6  # the law has settled once it moves by less than this while the time doubles
_MOST_DOUBLINGS = 30
_MULTIPLICATIONS = 50  # take about as long as a simulated event


def _moved(a: SparseDistribution, b: SparseDistribution) -> float:
    """The sum of the absolute differences between two laws."""
    states = np.vstack([a.states, b.states])
    places = np.unique(states, axis=0, return_inverse=True)[1].ravel()
    return float(np.abs(np.bincount(places, np.append(a.masses, -b.masses))).sum())


class ExactStress:
    """It raises `NotApplicableError` for a model without a chain, and `LimitError` beyond `most_work`."""

    def __init__(self, scenario: Scenario, most_work: float) -> None:
        self._scenario, self._most_work, self.work = scenario, most_work, 0.0
        self._calm, self._shocked = compile_together(scenario.models(simulated=False))
        self._condition = Tape([stuck_statistic(self._calm.measures).term], len(self._calm.axes))
        self._warnings: list[str] = []
        self._warm_up, start = self._settled()
        self._laws = [start]
        for process, stops in (
            (self._shocked, scenario.times <= scenario.duration),
            (self._calm, scenario.times >= scenario.duration),
        ):
            self._laws += self._follow(process, self._laws[-1], np.diff(scenario.times[stops]).tolist())
        self._chance = self._measures(self._calm, self._laws[-1])[STUCK]

    def _follow(
        self, process: Process, law: SparseDistribution, gaps: list[float]
    ) -> Iterator[SparseDistribution]:
        """The law after each of some stretches of time."""
        solver, before = TransientSolver(process, hand_over(process.settling, law), _MISPLACED), self.work
        for gap in gaps:
            progress.report(_TASK)
            solver.advance(gap, _TASK, (self._most_work - before) * _MULTIPLICATIONS)
            self.work = before + solver.work / _MULTIPLICATIONS
            yield solver.spread()

    def _is_stuck(self, law: SparseDistribution) -> Flags:
        return self._condition.evaluate(law.states)[0] != 0

    def _given_calm(self, law: SparseDistribution) -> SparseDistribution:
        calm = ~self._is_stuck(law)
        share = law.masses[calm].sum()
        return SparseDistribution(
            law.states[calm], law.masses[calm] / share, 2 * law.misplaced / share, law.rounding
        )

    def _settled(self) -> tuple[float, SparseDistribution]:
        """The time of the warm-up, and the calm law: the steady one, or that of the runs still calm."""
        earlier, time, stuck = start_law(self._calm, None, _MISPLACED), 0.0, 0.0
        if self._is_stuck(earlier).all():
            raise stuck_at_the_start()
        first = self._scenario.until / 32
        gaps = [first, *(first * 2.0**k for k in range(_MOST_DOUBLINGS))]
        for gap, law in zip(gaps, self._follow(self._calm, earlier, gaps), strict=True):
            share = float(law.masses[self._is_stuck(law)].sum())
            if share > 1 - TIPPED:
                self._warnings.append(not_calm(time))
                return time, self._given_calm(earlier)
            pair = [earlier, law]
            if share > 1.5 * stuck:  # what tips accumulates, so it has gone to another regime
                pair = [self._given_calm(each) for each in pair]
            if (moved := _moved(*pair)) < _CALM:
                return time + gap, replace(pair[1], misplaced=pair[1].misplaced + moved)
            earlier, time, stuck = law, time + gap, share
        raise NoCalmError(f"the model has not settled by the time {time:.3g}, even without the shock.")

    def _measures(self, process: Process, law: SparseDistribution) -> dict[str, Estimate]:
        names = list(process.measures.without(TIMED).formulas)
        values, errors = snapshot(process, law).measures(names)
        return dict(zip(names, map(Estimate, values.tolist(), errors.tolist()), strict=True))

    def bounds(self) -> Bounds:
        value, error = self._chance.value, self._chance.error or 0.0
        return Bounds(value - error, value, value + error)

    def refine(self, half_width: float) -> bool:
        return False

    def _time_to_recover(self) -> Estimate:
        """The mean time spent stuck after the shock, by those that are no longer stuck in the end.

        Each state carries the time for which those in it have been stuck, and that moves like a probability.
        """
        scenario, last = self._scenario, self._laws[-1]
        recovered = float(last.masses[~self._is_stuck(last)].sum())
        if recovered <= 10 * last.misplaced:
            return NEVER_RECOVERS
        states, times = last.states[:0], np.zeros(0)
        for law, weight, gap in zip(
            self._laws, scenario.recovery_weights, np.diff(scenario.times, append=0), strict=True
        ):
            stuck = self._is_stuck(law)
            states, times = merged(
                np.vstack([states, law.states[stuck]]), np.append(times, weight * law.masses[stuck])
            )
            if len(times) and gap > 0:
                [moved] = self._follow(self._calm, SparseDistribution(states, times / times.sum()), [gap])
                states, times = moved.states, moved.masses * times.sum()
        value = float(times[self._condition.evaluate(states)[0] == 0].sum()) / recovered
        return Estimate(value, scenario.resolution(value) + 2 * scenario.until * last.misplaced / recovered)

    def outcome(self) -> StressFindings:
        scenario, self._most_work = self._scenario, np.inf
        processes = [self._shocked if 0 < time < scenario.duration else self._calm for time in scenario.times]
        readings = list(map(self._measures, processes, self._laws))
        measures = {STUCK: self._chance, "time_to_recover": self._time_to_recover()}
        if name := scenario.goodput:
            measures |= {"goodput_before": readings[0][name], "goodput_after": readings[-1][name]}
        first, last = self._laws[0], self._laws[-1]
        named = self._calm.observables
        counted = [named["in_system"]] if isinstance(scenario.model, Station) else named.values()
        crowd = Tape([total(each.term - float(each.low) for each in counted)], len(self._calm.axes))
        [calm], [late] = crowd.evaluate(first.states), crowd.evaluate(last.states)
        self._warnings += overlooked(scenario, calm, first.masses, late, last.masses * ~self._is_stuck(last))
        states = max(len(law.masses) for law in self._laws)
        diagnostics = {
            "summary": f"up to {states:,} states at a time",
            "states": states,
            "warm_up": self._warm_up,
        }
        return StressFindings(
            "exact", measures, Curves.of(scenario.times, readings), diagnostics, self._warnings
        )
