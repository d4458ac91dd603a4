"""The stationary distribution from a level reduction, by back substitution from the bottom level up.

A level's probabilities are those of its rows times its X (see `reduction`). Each level carries its own power
of two, so that no range overflows. A large chain keeps X only for the states that go up, and finds the other
probabilities in a second pass.
"""

import math

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.linalg.blocks import LevelBlocks, level_blocks, load_level
from orbitq.markov.linalg.gth import TINY, backward, eliminate, forward, normalized
from orbitq.markov.linalg.levels import Levels
from orbitq.markov.linalg.products import clear
from orbitq.markov.linalg.reduction import Reduction, reduce_levels, stages
from orbitq.markov.statespace.generator import SparseGenerator


def stationary_by_levels(
    generator: SparseGenerator, levels: Levels, leaks: Floats | None = None
) -> Floats | None:
    """The stationary distribution of an irreducible chain. None if it leaves the range of floating point.

    `leaks` has each state's rate of a further jump, which leads to the lowest level.
    """
    blocks = level_blocks(generator, levels)
    blocks = blocks if leaks is None else blocks._replace(leaks=leaks[levels.order])
    task = f"Solving {generator.size:,} states, level by level"
    reduction = reduce_levels(blocks, task)
    if reduction is None or not _ascend(levels.starts, reduction, np.empty(levels.row_counts.max())):
        return None
    for lowest, end, done in stages(levels) if reduction.kept.sum() < generator.size else ():
        progress.report(f"Filling in {generator.size:,} states, level by level", done)
        _fill_in(blocks, reduction, max(lowest, 1), end)
    progress.report(task, 1.0)
    probabilities = normalized(reduction.x, reduction.powers)[levels.places]
    return probabilities if math.isfinite(probabilities.sum()) else None


@bare_kernel
def _ascend(starts: Ints, reduction: Reduction, weights: Floats) -> bool:
    """Find the probabilities of each level's kept states. False if an underflow may have spoiled them."""
    row_starts, rows, _, _, offsets, times, kept, x, powers = reduction
    peak = -(2**60)
    for place in range(starts[1]):
        if x[place] > 0:
            peak = max(peak, powers[place] + math.frexp(x[place])[1])
    guessed = False
    for n in range(1, len(starts) - 1):
        own, count = rows[row_starts[n] :], row_starts[n + 1] - row_starts[n]
        power, largest = powers[own[0]], 0.0
        for row in range(count):
            power = max(power, powers[own[row]])
        for row in range(count):
            gap = powers[own[row]] - power
            weights[row] = x[own[row]] if gap == 0 else math.ldexp(x[own[row]], max(gap, -4000))
            largest = max(largest, weights[row])
        if largest < TINY:
            # Go on from an upper bound, which does no harm unless what follows from it grows to matter.
            guessed, largest = True, TINY
            for row in range(count):
                weights[row] = TINY
        if not 1e-6 < largest < 1e6:
            shift = math.frexp(largest)[1]
            power += shift
            for row in range(count):
                weights[row] = math.ldexp(weights[row], -shift)
        largest = 0.0
        for place in range(starts[n], starts[n + 1]):
            powers[place] = power
        for j in range(starts[n + 1] - starts[n] - kept[n], starts[n + 1] - starts[n]):
            total, stored = 0.0, np.uint64(offsets[n] + j * count)
            for e in range(np.uint64(count)):
                total += weights[e] * times[stored + e]
            x[starts[n] + j] = total
            largest = max(largest, total)
        if not largest < np.inf:
            return False
        size = power + math.frexp(largest)[1]
        if guessed and largest > 0 and size > peak - 800:
            return False
        if largest > 0:
            peak = max(peak, size)
    return True


@bare_kernel
def _fill_in(blocks: LevelBlocks, reduction: Reduction, lowest: int, end: int) -> None:
    """Find all of each level's probabilities from what flows into it, from its rows and the level above."""
    (first, targets, rates), order, places = blocks.generator, blocks.levels.order, blocks.levels.places
    starts, row_starts, x, powers = blocks.levels.starts, reduction.row_starts, reduction.x, reduction.powers
    for n in range(end - 1, lowest - 1, -1):
        start, stop, count = starts[n], starts[n + 1], row_starts[n + 1] - row_starts[n]
        band = load_level(blocks, n)
        eliminate(band, band.size)
        clear(x, start, stop)
        for k in range(count + starts[min(n + 2, len(starts) - 1)] - stop):
            place = reduction.rows[row_starts[n] + k] if k < count else stop + k - count
            mass = math.ldexp(x[place], max(-4000, powers[place] - powers[start]))
            for edge in range(first[order[place]], first[order[place] + 1]):
                if start <= places[targets[edge]] < stop:
                    x[places[targets[edge]]] += mass * rates[edge]
        forward(band, 0, x[start:], 1)
        backward(band, 0, x[start:], 1)
