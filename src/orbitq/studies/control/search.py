"""The best policy within cut-offs that rise until they no longer matter.

A jump that would pass a cut-off is dropped, which would be a free way to shed load. So each such jump is
fined, by more than any policy could save by it. A stable policy pays less and less of the fine as the
cut-offs rise, and so the least cost tends to that of the best stable policy.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Flags, Floats, Ints
from orbitq.errors import LimitError
from orbitq.limits import current_limits
from orbitq.markov.decisions.components import Optimizer
from orbitq.markov.decisions.constraints import PolicyMix, best_mixture
from orbitq.markov.statespace.exploring import explore
from orbitq.markov.statespace.survey import affordable, survey
from orbitq.studies.control.far_rewards import far_rewards
from orbitq.studies.control.guesses import extended, from_a_corner, plain_guess
from orbitq.studies.control.overflow import OverflowWatch
from orbitq.studies.control.problem import DecisionProblem, Truncation

_MANY_STATES = 20_000


@dataclass(frozen=True, eq=False)
class Settled:
    """The best mixture within cut-offs that seem high enough.

    Attributes:
        units: What each criterion was divided by.
        bound: The mixture's, less a margin for the cut-offs.
        allowance: The absolute error in the objective that the tolerance allows.
        trusted: The states that are far enough from the cut-offs not to feel them.
        unexplored: For each variable, a value with a reward that is too far out to be explored.
    """

    within: Truncation
    mixture: PolicyMix
    units: Floats
    bound: float
    allowance: float
    trusted: Flags
    rounds: int
    unexplored: dict[int, int]


def ever_higher(problem: DecisionProblem, tolerance: float) -> Iterator[Settled]:
    """The answer for a finite model; or one for each cut-off at which the least cost has stopped moving."""
    process = problem.process
    first = survey(process)
    explored, watch = first.space, OverflowWatch(problem, first)
    before: tuple[Truncation, PolicyMix] | None = None
    changes, all_raised, rounds, falls, floor = [math.inf], False, 0, 0, 0.0
    while True:
        within = problem.within(explored)
        optimizer, every = Optimizer(within.space), np.arange(len(within.space.states))
        floor = floor or 1e-6 * float(
            np.abs(within.costs[0]).min(axis=0).max() or np.abs(within.costs[0]).max()
        )
        units = np.append(1.0, np.where(within.limits > 0, within.limits, 1.0)[1:])
        costs = (within.costs + _fines(problem, within) * within.overflow) / units[:, None, None]
        guess = plain_guess(within, costs[0])
        if before is not None:
            guess = extended(before[0].space.states, before[1].policies[0], within.space.states, guess)
        elif len(every) > _MANY_STATES:
            guess = from_a_corner(within, costs[0], guess)
        mixture = best_mixture(optimizer, costs, guess, 1e-2 * tolerance * floor)
        rounds += mixture.rounds
        size = float(mixture.law @ np.abs(within.costs[0][mixture.policies[0], every]))
        allowance = tolerance * (max(size, floor) if mixture.feasible else max(1.0, mixture.value))
        if not within.rims:
            yield Settled(within, mixture, units, mixture.bound, allowance, every >= 0, rounds, {})
            return
        comparable = before is not None and before[1].feasible == mixture.feasible
        changes.append(abs(mixture.value - before[1].value) if before and comparable else math.inf)
        if before and all_raised and changes[-1] <= allowance:
            far = far_rewards(problem, within, mixture, units, allowance)
            if far and (wider := _reaching(problem, within, far)):
                before, explored = (within, mixture), explore(process, wider)
                all_raised = False
                continue
            trusted, bound = _inside(within.space.states, before[0]), mixture.bound - changes[-1]
            yield Settled(within, mixture, units, bound, allowance, trusted, rounds, far)
        watch.check(within, optimizer, mixture)
        # A cost that falls ever faster, time after time, is given up on sooner.
        falling = before is not None and mixture.value < before[1].value and changes[-1] > 1.5 * changes[-2]
        falls = falls + 1 if falling else 0
        most = current_limits().states / (4000 if falls > 5 else 40)
        if len(every) > most and not changes[-1] < max(changes[-2] / 4, allowance):
            names = " and ".join(process.axes[axis].name for axis in within.rims)
            raise LimitError(
                f"the best cost still moves by {changes[-1]:.2g} with the cut-off of {names}, at "
                f"{len(every):,} states. Either no policy is stable, or the objective rewards ever longer "
                f"queues. Add a cost for {names}, give it a `max`, loosen --tolerance or raise --limit "
                "states."
            )
        pressed = [axis for axis, rim in within.rims.items() if mixture.law[rim].sum() > tolerance]
        raised = pressed or list(within.rims)
        all_raised, factor = len(raised) == len(within.rims), 2.0 if len(raised) == 1 else 1.5
        cutoffs = dict(within.cutoffs)
        for axis in cutoffs.keys() - (within.rims.keys() - raised):
            low, high = process.axes[axis].low, min(process.axes[axis].high, 2**53)
            cutoffs[axis] = int(min(high, low + math.ceil(factor * (cutoffs[axis] - low + 1))))
        if cutoffs == within.cutoffs:
            raise LimitError("a variable would have to pass 9e15, the largest that can be counted exactly.")
        before, explored = (within, mixture), explore(process, cutoffs)


def _reaching(problem: DecisionProblem, within: Truncation, far: dict[int, int]) -> dict[int, int] | None:
    """Cut-offs that take in these values with room to spare. None if that is too many states."""
    cutoffs, size = dict(within.cutoffs), float(len(within.space.states))
    for position, level in far.items():
        axis = problem.process.axes[position]
        span = cutoffs[position] - axis.low + 1
        cutoffs[position] = int(min(level + span, axis.high))
        size *= (cutoffs[position] - axis.low + 1) / span
    return cutoffs if size < affordable() / 8 else None


def _fines(problem: DecisionProblem, within: Truncation) -> Floats:
    """For each criterion, its whole range of costs for as long as it takes to climb to the cut-off."""
    if not within.overflow.any():
        return np.zeros((len(within.costs), 1, 1))
    span = max(within.cutoffs[axis] - problem.process.axes[axis].low + 1 for axis in within.rims)
    ranges = np.ptp(within.costs, axis=(1, 2), keepdims=True)
    ranges[0] = ranges[0] or np.abs(within.costs[0]).max() or 1.0  # even with nothing to gain, be stable
    return ranges * span / np.median(within.overflow[within.overflow > 0])


def _inside(states: Ints, within: Truncation) -> Flags:
    return np.all([states[:, axis] <= top for axis, top in within.cutoffs.items()], axis=0)
