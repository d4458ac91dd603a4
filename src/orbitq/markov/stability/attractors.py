"""Following the mean drift of several long variables from far starts, to see where the chain lingers.

Walkers take ordinary steps for a while, which shows their drift with the phases and the short variables in
equilibrium. Then each leaps on along that drift (projective integration), so that even one who starts a
million steps out arrives soon. This is a search, not a proof.
"""

from itertools import combinations

import numpy as np

from orbitq import progress
from orbitq.arrays import Ints
from orbitq.markov.statespace.exploring import jump_table
from orbitq.markov.statespace.survey import Survey
from orbitq.markov.statespace.walks import walk
from orbitq.model.process import Process

_SCALES = (4, 16, 64, 512, 2**14)  # the starts, as multiples of the explored range
_STEPS, _ROUNDS = 3000, 60
_CLEAR = 4.0  # standard deviations that make a change a drift
_LEAP = 0.4  # of the walker's distance


def lingering_states(process: Process, survey: Survey) -> Ints:
    """Where walkers end up who do not find their way back to the explored states."""
    axes = list(survey.space.cutoffs)
    table = jump_table(process, survey.space.cutoffs)
    lows, highs = table.lows, table.highs
    walkers = _starts(process, survey)
    walkers = walkers[(walkers <= highs).all(axis=1)]
    moved, starts = np.zeros(len(walkers), dtype=bool), walkers.copy()
    random = np.random.default_rng(0)
    for _ in range(_ROUNDS):
        if not len(walkers):
            break
        path, stays = walk(table, walkers, _STEPS, random)
        # A walker is done once it is back within the explored range, or has no valid jump.
        done = ((path[:-1] <= table.tops).all(axis=2) | ~np.isfinite(stays)).any(axis=0)
        before, walkers, squares = path[0], path[-1], (np.diff(path, axis=0).astype(float) ** 2).sum(axis=0)
        drifts = np.where((walkers - before) ** 2 > _CLEAR**2 * squares, walkers - before, 0)[:, axes]
        heights = (walkers - lows)[:, axes]
        with np.errstate(all="ignore"):
            # A leap stops short of a boundary, where the drift may change.
            room = np.where(drifts < 0, heights, (highs - walkers)[:, axes]) / np.abs(drifts) - 1
            wanted = _LEAP * heights.max(axis=1) / np.abs(drifts).max(axis=1)
            leaps = np.fmin(wanted, np.fmin.reduce(room, axis=1))
        leaps = np.where(drifts.any(axis=1) & (heights.max(axis=1) < 2**40), np.maximum(leaps, 0), 0)
        walkers[:, axes] += leaps.astype(np.int64)[:, None] * drifts
        moved |= np.abs(walkers - starts).max(axis=1) > (starts - lows).max(axis=1) / 4
        walkers, starts, moved = walkers[~done], starts[~done], moved[~done]
        progress.report("Following the drift from far starts")
    # A walker who has hardly moved has seen too little drift to tell anything.
    return walkers[moved]


def _starts(process: Process, survey: Survey) -> Ints:
    """Explored states, moved far out along each variable, each pair of them, and all.

    Each moves along a line through two explored states, so it keeps whatever sums the chain conserves.
    """
    states, axes = survey.space.states, list(survey.space.cutoffs)
    phases = np.delete(states, axes, axis=1)
    heights = states[:, axes] - np.array([process.axes[axis].low for axis in axes])
    starts = []
    places = range(len(axes))
    for face in {*combinations(places, 1), *combinations(places, 2), tuple(places)}:
        outer = np.argmax(heights[:, face].min(axis=1) - np.delete(heights, face, axis=1).sum(axis=1) / 2)
        same_phase = (phases == phases[outer]).all(axis=1)
        below = np.flatnonzero(same_phase & (heights <= heights[outer]).all(axis=1))
        direction = states[outer] - states[below[heights[below].sum(axis=1).argmin()]]
        starts += [states[outer] + scale * direction for scale in _SCALES]
    return np.unique(starts, axis=0)
