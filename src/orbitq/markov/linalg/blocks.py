"""The diagonal blocks of a generator whose states are ordered by levels, loaded one at a time as bands."""

from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats
from orbitq.kernels import bare_kernel
from orbitq.markov.linalg.gth import LEFT, MARGIN, RIGHT, Band, complete_shape, storage_for, stride_for
from orbitq.markov.linalg.levels import Levels
from orbitq.markov.linalg.products import PAD, aligned, clear
from orbitq.markov.statespace.generator import SparseGenerator


class LevelBlocks(NamedTuple):
    """A generator and its levels, with `room` for the block of any one level.

    `down` and `up` get the rates at which that level's states leave it on each side. `leaks` is empty,
    or has the rate of a further exit from each place, which counts as going down.
    """

    generator: SparseGenerator
    levels: Levels
    room: Band
    down: Floats
    up: Floats
    leaks: Floats


def level_blocks(generator: SparseGenerator, levels: Levels) -> LevelBlocks:
    sizes = levels.sizes
    size = int(sizes.max())
    numbers = (sizes * (np.minimum(sizes, levels.below + levels.above + 2 * PAD) + (PAD + 1))).max()
    entries, vectors = aligned(MARGIN + int(numbers) + 3 * PAD), np.empty((4, size))
    room = Band(entries, np.empty((4, size), dtype=np.int64), vectors[0], vectors[1], 0, 0)
    return LevelBlocks(generator, levels, room, vectors[2], vectors[3], np.empty(0))


@bare_kernel
def load_level(blocks: LevelBlocks, n: int) -> Band:
    """The block of level n, in which every move to another level is an exit. It replaces the last one."""
    (first, targets, rates), levels, room = blocks.generator, blocks.levels, blocks.room
    start, size = levels.starts[n], levels.starts[n + 1] - levels.starts[n]
    stride = stride_for(size, levels.below[n], levels.above[n])
    clear(room.entries, 0, storage_for(size, stride))
    for i in range(size):
        state, left, right = levels.order[start + i], i, i
        down, up = blocks.leaks[start + i] if len(blocks.leaks) else 0.0, 0.0
        for edge in range(first[state], first[state + 1]):
            j = levels.places[np.uint32(targets[edge])] - start
            if j < 0:
                down += rates[edge]
            elif j >= size:
                up += rates[edge]
            else:
                room.entries[MARGIN + i * stride + j] += rates[edge]
                left, right = min(left, j), max(right, j)
        room.shape[LEFT, i], room.shape[RIGHT, i] = left, right + 1
        blocks.down[i], blocks.up[i], room.exits[i] = down, up, down + up
    complete_shape(room.shape, size)
    return Band(room.entries, room.shape, room.exits, room.pivots, size, stride)
