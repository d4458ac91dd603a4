"""How long the chain takes to come back to its busiest state, from far away.

A distribution that dies out at the edge of a region says nothing of a second mode or a trap beyond it. So
walkers are steered to the corners of the variables' ranges and to places in between, by jumps that the chain
can make however rarely, and are then let go. This is a search, not a proof.
"""

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Ints
from orbitq.markov.statespace.exploring import JumpTable
from orbitq.markov.statespace.grouping import row_keys
from orbitq.markov.statespace.walks import walk

_LEGS_PER_AXIS, _MOST_LEGS = 2, 12
_WALKERS, _STEPS = (64, 512), (3e6, 2e8)
_ROUND = 40_000  # steps of all walkers together, between two looks at them
_LONGEST_ROUND = 1000


def far_starts(table: JumpTable, start: Ints, common: Ints) -> tuple[Ints, float]:
    """States all over the table's ranges that can be reached, and the longest stay met on the way to them."""
    random = np.random.default_rng(0)
    origins = common[random.integers(len(common), size=int(np.clip(_box(table) / 20_000, *_WALKERS)))]
    origins[::3] = start  # which may lead to other closed classes too
    return _steered(table, origins, random)


def return_times(table: JumpTable, starts: Ints, common: Ints, through: int) -> Floats:
    """The longest times that walkers took from the `starts` to the `common` states, and on to `common[0]`.

    Only the first `through` of them go on. A time is infinite if one is stuck, or if they take more steps
    than a chain of this size is worth.
    """
    random, budget = np.random.default_rng(1), float(np.clip(20 * _box(table), *_STEPS))
    ends, outer, budget = _until(table, starts, common, budget, random)
    inner = _until(table, ends[:through], common[:1], budget, random)[1] if outer < np.inf and through else 0
    return np.array([outer, inner])


def _box(table: JumpTable) -> float:
    return float((table.tops - table.lows + 1.0).prod())


def _steered(table: JumpTable, states: Ints, random: np.random.Generator) -> tuple[Ints, float]:
    """Where walkers from `states` get to by steering one variable after another, and the longest stay met."""
    lows, spans, longest = table.lows, table.tops - table.lows, 0.0
    axes = np.flatnonzero(spans)
    cornered = np.arange(len(states)) % 4 > 0
    for _ in range(min(_MOST_LEGS, _LEGS_PER_AXIS * len(axes))):
        # A variable may move only while another is at some end, so the aims change from leg to leg.
        axis, shares = random.choice(axes, len(states), p=_odds(spans[axes])), random.random(len(states))
        ends = lows[axis] + np.rint(spans[axis] * np.where(cornered, shares > 0.5, shares)).astype(np.int64)
        aims, going = np.column_stack([axis, ends]), np.arange(len(states))
        while len(going):
            paths = walk(table, states[going], max(32, min(200, spans.max() // 8)), random, aims[going])
            longest = float(np.maximum(longest, paths.stays.max()))
            gaps = np.abs(paths.states[[0, -1]][:, np.arange(len(going)), axis[going]] - ends[going])
            states[going] = paths.states[-1]
            going = going[(gaps[1] > 0) & (gaps[1] < gaps[0] - 2)]
        progress.report("Searching for a second mode")
    return states, longest


def _odds(spans: Ints) -> Floats:
    weights = np.log2(1.0 + spans)
    return np.asarray(weights / weights.sum())


def _until(
    table: JumpTable, states: Ints, goals: Ints, budget: float, random: np.random.Generator
) -> tuple[Ints, float, float]:
    """Walk until each is in one of the `goals`. Give those states, the longest time, and the budget left."""
    keys, states = np.sort(row_keys(goals)), states.copy()
    going, clocks = np.arange(len(states)), np.zeros(len(states))
    steps = 16
    while len(going):
        steps = min(2 * steps, _LONGEST_ROUND, max(16, _ROUND // len(going)))
        paths = walk(table, states[going], steps, random)
        budget -= steps * max(4, len(going))
        # One goal must not be passed over. Among many, a look at the end of the round will do.
        seen = row_keys(paths.states[0 if len(goals) == 1 else -1 :].reshape(-1, states.shape[1]))
        hits = (keys[keys.searchsorted(seen) % len(keys)] == seen).reshape(-1, len(going))
        clocks[going] += paths.stays.sum(axis=0)
        if budget < 0 or not np.isfinite(clocks).all():
            return states, np.inf, budget
        states[going] = paths.states[-1]
        going = going[~hits.any(axis=0)]
        progress.report("Searching for a second mode")
    return states, float(clocks.max()), budget
