"""Whether runs have forgotten their start, or are growing without bound.

`levels[lane, batch, variable]` holds the means of the variables over batches of independent lanes.
"""

import math

import numpy as np

from orbitq.arrays import Floats

_STEADY, _ANY = (1.8, 5.0), (1.6, 3.5)  # the ratio of late to early levels, and its t statistic


def warm_up(levels: Floats) -> tuple[int, bool]:
    """How many batches to drop, and whether the rest look settled.

    A sixteenth is always dropped, and then more until a batch agrees with the run's second half.
    """
    lanes, count, variables = levels.shape
    late = levels[:, count // 2 :]
    center, spread = late.mean(axis=(0, 1)), late.std(axis=(0, 1), ddof=1)
    allowed = math.sqrt(2 * math.log(50 * variables)) * spread / math.sqrt(lanes) + 1e-9 * np.abs(center)
    offsets = levels.mean(axis=0) - center
    first = -(-count // 16)
    for dropped in range(first, count // 2):
        # A bias too small to show in one batch may still show in the next few together.
        ahead = offsets[dropped : dropped + max(1, count // 8)]
        if (np.abs(ahead[0]) <= allowed).all() and (
            np.abs(ahead.mean(axis=0)) * len(ahead) ** 0.5 <= 1.2 * allowed
        ).all():
            return dropped, True
    return count // 2, False


def growing(levels: Floats, floors: Floats, *, steadily: bool) -> Floats:
    """For each variable, its rise in a batch if it is growing away from its floor, else 0.

    In proportion to time, the last quarter is 2.3 times as high as the second. A walk with no drift grows as
    the square root, and its last half is 2.6 times as high as its first quarter.
    """
    count, heights = levels.shape[1], levels - floors
    early = heights[:, count // 4 : count // 2] if steadily else heights[:, : count // 4]
    late = heights[:, -(count // 4) :] if steadily else heights[:, count // 2 :]
    ratio, score = _STEADY if steadily else _ANY
    rises = late.mean(axis=1) - early.mean(axis=1)
    clear = rises.mean(axis=0) * math.sqrt(len(rises)) > score * rises.std(axis=0, ddof=1)
    grows = clear & (late.mean(axis=(0, 1)) > ratio * early.mean(axis=(0, 1)))
    return np.where(grows, rises.mean(axis=0) / (0.625 * count), 0.0)
