"""Products with the fundamental matrix N = (-Q)^-1 of a chain that leaks, from its level reduction.

Censored to level n and above, the chain has the block A + C in that level (see `reduction` for the symbols),
and

    (-A - C)^-1 = (-A)^-1 + (-A)^-1 [:, E] P,    where    P = C (-A - C)^-1.

The reduction stores P beside each level's X. It does not store the factors of A: eliminating a band again is
cheaper than keeping it.
"""

from dataclasses import dataclass

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.linalg.blocks import LevelBlocks, load_level
from orbitq.markov.linalg.gth import backward, backward_rewards, eliminate, forward, forward_rewards
from orbitq.markov.linalg.products import address, clear, multiply_add
from orbitq.markov.linalg.reduction import Reduction, stages


@dataclass(frozen=True, eq=False)
class LevelInverse:
    """N, by levels. `task` names the work in reports of progress."""

    blocks: LevelBlocks
    reduction: Reduction
    task: str

    def multiply(self, columns: Floats, left: bool) -> None:
        """Replace each column w by w N if `left`, and else by N w. Their number is a multiple of `PAD`."""
        levels = self.blocks.levels
        values, spare = columns[levels.order], np.empty(levels.row_counts.max() * columns.shape[1])
        if not left:
            _credit_rows(levels.starts, self.reduction, values, spare)
        for lowest, end, _ in stages(levels)[:: 1 if left else -1]:
            (_times_down if left else _rewards_up)(self.blocks, self.reduction, values, spare, lowest, end)
            progress.report(self.task)
        if left:
            _times_from_rows(levels.starts, self.reduction, values, spare)
        columns[levels.order] = values


@bare_kernel
def _along_edges_down(blocks: LevelBlocks, n: int, values: Floats, downward: bool) -> None:
    """For each edge down from level n, add its rate times the values at one end to those at the other."""
    (first, targets, rates), levels = blocks.generator, blocks.levels
    for place in range(levels.starts[n], levels.starts[n + 1]):
        for edge in range(first[levels.order[place]], first[levels.order[place] + 1]):
            lower = np.int64(levels.places[targets[edge]])
            to, source = (lower, place) if downward else (place, lower)
            for column in range(values.shape[1] if lower < levels.starts[n] else 0):
                values[to, column] += rates[edge] * values[source, column]


@bare_kernel
def _times_down(
    blocks: LevelBlocks, stored: Reduction, w: Floats, spare: Floats, lowest: int, end: int
) -> None:
    """The time that the inflows of each level and of those above spend in it before they first go lower."""
    width = w.shape[1]
    for n in range(end - 1, lowest - 1, -1):
        band, ups, line = load_level(blocks, n), stored.ups[n], stored.widths[n]
        level = w.reshape(w.size)[blocks.levels.starts[n] * width :]
        eliminate(band, band.size)
        forward(band, 0, level, width)
        backward(band, 0, level, width)
        for i in range(ups * width):
            spare[i] = level[(band.size - ups) * width + i]
        p = address(stored.times, stored.offsets[n] + line - ups)
        multiply_add(band.size, ups, width, address(level, 0), width, p, line, 1, address(spare, 0), width)
        _along_edges_down(blocks, n, w, True)


@bare_kernel
def _times_from_rows(starts: Ints, stored: Reduction, w: Floats, spare: Floats) -> None:
    """Add the time that each level gets from its rows, from the bottom up."""
    width = w.shape[1]
    for n in range(1, len(starts) - 1):
        size, rows = starts[n + 1] - starts[n], stored.rows[stored.row_starts[n] : stored.row_starts[n + 1]]
        for row in range(len(rows)):
            for column in range(width):
                spare[row * width + column] = w[rows[row], column]
        level, x = address(w, starts[n] * width), address(stored.times, stored.offsets[n])
        multiply_add(size, len(rows), width, level, width, x, stored.widths[n], 1, address(spare, 0), width)


@bare_kernel
def _credit_rows(starts: Ints, stored: Reduction, f: Floats, spare: Floats) -> None:
    """Credit each row with the reward that its excursions earn, from the top down."""
    width = f.shape[1]
    for n in range(len(starts) - 2, 0, -1):
        size, rows = starts[n + 1] - starts[n], stored.rows[stored.row_starts[n] : stored.row_starts[n + 1]]
        clear(spare, 0, len(rows) * width)
        level, x = address(f, starts[n] * width), address(stored.times, stored.offsets[n])
        multiply_add(len(rows), size, width, address(spare, 0), width, x, 1, stored.widths[n], level, width)
        for row in range(len(rows)):
            for column in range(width):
                f[rows[row], column] += spare[row * width + column]


@bare_kernel
def _rewards_up(
    blocks: LevelBlocks, stored: Reduction, f: Floats, spare: Floats, lowest: int, end: int
) -> None:
    """The reward earned from each state on, given that for the level below."""
    width = f.shape[1]
    for n in range(lowest, end):
        band, ups, line = load_level(blocks, n), stored.ups[n], stored.widths[n]
        level = f.reshape(f.size)[blocks.levels.starts[n] * width :]
        _along_edges_down(blocks, n, f, False)
        clear(spare, 0, ups * width)
        p = address(stored.times, stored.offsets[n] + line - ups)
        multiply_add(ups, band.size, width, address(spare, 0), width, p, 1, line, address(level, 0), width)
        for i in range(ups * width):
            level[(band.size - ups) * width + i] += spare[i]
        eliminate(band, band.size)
        forward_rewards(band, level, width)
        backward_rewards(band, level, width)
