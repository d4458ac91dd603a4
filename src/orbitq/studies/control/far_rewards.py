"""Looking past the cut-offs for states so cheap that a policy might go all the way there.

The least cost can stand still from one cut-off to the next, and yet a reward further out may beat it.
"""

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.markov.decisions.constraints import PolicyMix
from orbitq.markov.statespace.asymptotic_form import asymptotic_form
from orbitq.studies.control.problem import DecisionProblem, Truncation

_MOST_PHASES = 64  # the states at a cut-off from which the costs are followed outward
_STRIDES = np.unique(np.geomspace(1, 2**40, 600).astype(np.int64))


def far_rewards(
    problem: DecisionProblem, within: Truncation, mixture: PolicyMix, units: Floats, allowance: float
) -> dict[int, int]:
    """For each cut variable, the first value found at which the cost falls below all that was seen.

    Values are tried at each threshold in the costs, and at ever longer strides.
    """
    weights, found = np.append(float(mixture.feasible), mixture.multipliers) / units, {}
    for axis, rim in within.rims.items():
        tops = within.space.states[rim]
        if not len(tops):
            continue
        tops = tops[np.unique(np.linspace(0, len(tops) - 1, _MOST_PHASES).astype(int))]
        levels = _levels(problem, axis, tops, within.cutoffs[axis])
        states = np.tile(tops, (len(levels), 1))
        states[:, axis] = np.repeat(levels, len(tops))
        with np.errstate(all="ignore"):
            costs = np.tensordot(weights, problem.costs(states, finite=False)[0], 1)
        least = np.fmin.reduce(np.fmin.reduce(costs).reshape(len(levels), -1), axis=1)
        if len(levels) > 1 and least[1] < min(least[0], mixture.value):
            continue  # the search feels this pull already, and the policy does not follow it
        cheaper = levels[least < min(least[0], mixture.value) - allowance]
        if len(cheaper):
            found[axis] = int(cheaper[0])
    return found


def _levels(problem: DecisionProblem, axis: int, tops: Ints, cutoff: int) -> Ints:
    """The values to try, from the cut-off up."""
    thresholds = asymptotic_form(problem.cost_tape, axis, tops).breakpoints
    levels = np.unique(np.concatenate([[cutoff], cutoff + _STRIDES, thresholds, thresholds + 1]))
    return levels[(levels >= cutoff) & (levels <= max(cutoff, problem.process.axes[axis].high))]
