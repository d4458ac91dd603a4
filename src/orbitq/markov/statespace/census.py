"""Showing that a chain has too many states, without taking the time and memory to list them.

Random walkers run through the chain, each repeating one jump for a while so that they spread far. Every state
next to their paths is hashed, and the distinct hashes in a small slice of the range are counted. That
estimates a lower bound on the number of states, to about 1%.
"""

import numpy as np

from orbitq import progress
from orbitq.arrays import Ints
from orbitq.model.process import Process

_SAMPLE = 20_000  # hashes that are kept by the time the limit is reached
_CELLS = 40_000  # walkers times jumps
_STEPS_PER_LOOK = 25
_LEAST_YIELD = 0.02  # once a smaller share of the states seen is new, the walk is not worth going on with


@np.errstate(invalid="ignore")
def surely_more_than(limit: int, process: Process, known: Ints, lows: Ints, tops: Ints) -> bool:
    """Whether more than `limit` states lie from `lows` to `tops` and can be reached from the `known` ones."""
    program, jumps = process.program, len(process.jumps)
    random = np.random.default_rng(0)
    walkers = known[random.integers(len(known), size=max(16, _CELLS // jumps))]
    multipliers: Ints = np.asarray(random.integers(-(2**63), 2**63, size=known.shape[1])) | 1
    owners = np.repeat(np.arange(jumps), np.diff(program.first_update))
    lows, tops = lows[program.positions, None], tops[program.positions, None]
    everyone, current = np.arange(len(walkers)), random.integers(jumps, size=len(walkers))
    switching = np.geomspace(0.003, 1, len(walkers))  # the probability of taking another jump
    share, sample = min(1.0, _SAMPLE / limit), set[int]()
    best = 0
    while len(sample) < 1.03 * share * limit:
        before, seen = len(sample), 0
        for _ in range(_STEPS_PER_LOOK):
            rates, values = np.vsplit(program.tape.evaluate(walkers), [jumps])
            changes = values.astype(np.int64) - walkers.T[program.positions]
            outside, shifts = (
                ~((lows <= values) & (values <= tops)),
                changes * multipliers[program.positions, None],
            )
            possible = (rates > 0) & (_by_jump(outside, program.first_update) == 0)
            keys = walkers @ multipliers + _by_jump(shifts, program.first_update)
            keys = keys[possible].view(np.uint64)
            keys = (keys ^ (keys >> 31)) * np.uint64(0x9E3779B97F4A7C15)
            sample.update(keys[keys <= np.uint64(share * (2**64 - 2**12))].tolist())
            seen += len(keys)
            turning = np.flatnonzero(~possible[current, everyone] | (random.random(len(walkers)) < switching))
            current[turning] = (possible[:, turning] * random.random((jumps, len(turning)))).argmax(axis=0)
            updates, moving = np.nonzero((owners[:, None] == current) & possible[current, everyone])
            walkers[moving, program.positions[updates]] += changes[updates, moving]
        gain, best = len(sample) - before, max(best, len(sample) - before)
        # A walk that has lost most of its pace before a sixth of the way will not get there.
        if gain <= _LEAST_YIELD * share * seen or (4 * gain < best and 6 * len(sample) < share * limit):
            return False
        progress.report("Counting states")
    return True


def _by_jump(values: np.ndarray, first_update: Ints) -> Ints:
    """The sum over each jump's updates."""
    running = np.zeros((len(values) + 1, values.shape[1]), dtype=np.int64)
    np.cumsum(values, axis=0, out=running[1:])
    return np.diff(running[first_update], axis=0)
