"""The way back up after a level reduction, with a power of two for each level so that no range overflows."""

import math

import numpy as np

from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.linalg.gth import TINY


@bare_kernel
def ascend(
    starts: Ints,
    row_starts: Ints,
    rows: Indices,
    offsets: Ints,
    times: Floats,
    kept: Ints,
    weights: Floats,
    x: Floats,
    powers: Ints,
) -> bool:
    """Each level's kept probabilities from below. False if the bulk hangs on a number that underflowed."""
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
