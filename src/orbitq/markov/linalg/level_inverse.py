"""The inverse of a leaking generator, level by level (see `inverses` and `reduction`).

Seen while it is at level n or above, the chain has the generator A + C in that level: A is the level's own,
a band, and C holds the rates at which the states E that go up come back. With N = (-A)^-1,

    (-A - C)^-1 = N + N[:, E] P,    where    P = (I - (C N)[:, E])^-1 C N.

P is kept for each level, and so is X, the time spent in it for each unit of time in one of its rows. The
bands are not: eliminating them again is cheaper than storing them. No step of the factorization subtracts.
"""

from collections.abc import Callable

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel, inline
from orbitq.markov.linalg.gth import (
    MARGIN,
    backward,
    eliminate,
    forward,
    full_shape,
    gather_earlier,
    gather_later,
    stride_for,
)
from orbitq.markov.linalg.levels import Levels
from orbitq.markov.linalg.products import PAD, address, multiply_add, padded
from orbitq.markov.linalg.reduction import clear, list_rows, load_band
from orbitq.markov.statespace.generator import SparseGenerator

_WORK_PER_CALL = 1e9
_DOWN, _UP, _EXITS, _PIVOTS, _SMALL_EXITS, _SMALL_PIVOTS = range(6)

# first, targets, rates, order, places, starts, below, above, band, shape, vectors
Bands = tuple[Ints, Indices, Floats, Indices, Indices, Ints, Ints, Ints, Floats, Ints, Floats]
# row_starts, rows, ups, offsets, stored: level n's matrix holds X and then P, with a line for each state
Factors = tuple[Ints, Indices, Ints, Ints, Floats]


def memory_for(levels: Levels) -> float:
    return 2 * levels.memory + 64.0 * len(levels.order)


class LevelInverse:
    """`sound` is false if a pivot underflowed."""

    def __init__(self, generator: SparseGenerator, levels: Levels, leak: int, rate: float) -> None:
        self._levels, self._leak = levels, (int(levels.places[leak]), rate)
        sizes, counts = levels.sizes, levels.row_counts
        row_starts = np.concatenate([[0], np.cumsum(counts)])
        rows = np.empty(row_starts[-1], dtype=np.int32)
        list_rows(levels.order, levels.starts, levels.reach, row_starts.copy(), rows)
        level = np.repeat(np.arange(len(sizes)), sizes)
        ups = np.bincount(level[levels.reach[levels.order] > level], minlength=len(sizes))
        offsets = np.concatenate([[0], np.cumsum(sizes * (counts[:-1] + ups))])
        self._factors = (row_starts, rows, ups, offsets, np.empty(offsets[-1]))
        size, self._most = int(sizes.max()), int(counts.max()) + PAD
        strides = np.minimum(sizes + PAD, levels.below + levels.above + 3 * PAD)
        band = np.empty(MARGIN + int((sizes * (strides + 1)).max()) + 3 * PAD)
        shape, vectors = np.empty((4, size), dtype=np.int64), np.empty((6, size + PAD))
        edges = (generator.first, generator.targets, generator.rates)
        arrangement = (levels.order, levels.places, levels.starts, levels.below, levels.above)
        self._bands = (*edges, *arrangement, band, shape, vectors)
        panels = np.empty((3, int((sizes * (np.maximum(counts[:-1], ups) + PAD)).max())))
        small = np.empty((2, MARGIN + self._most * (self._most + PAD)))
        scratch = (panels, small, np.empty((4, self._most), dtype=np.int64), np.zeros(generator.size))
        self.sound = not self._in_stages(_factor, (self._bands, self._factors, *self._leak, *scratch), True)

    def left(self, w: Floats) -> None:
        """Replace each column w by w N. The width is a multiple of `PAD`."""
        values, spare = w[self._levels.order], np.empty(self._most * w.shape[1])
        self._in_stages(_push_down, (self._bands, self._factors, *self._leak, values, spare), True)
        _push_up(self._levels.starts, self._factors, values, spare)
        w[self._levels.order] = values

    def right(self, f: Floats) -> None:
        """Replace each column f by N f."""
        values, spare = f[self._levels.order], np.empty(self._most * f.shape[1])
        _pull_down(self._levels.starts, self._factors, values, spare)
        self._in_stages(_pull_up, (self._bands, self._factors, *self._leak, values, spare), False)
        f[self._levels.order] = values

    def _in_stages(self, step: Callable[..., int], arguments: tuple[object, ...], falling: bool) -> int:
        work = np.cumsum(self._levels.work)
        ends = np.unique([0, *np.searchsorted(work, np.arange(0, work[-1], _WORK_PER_CALL)), len(work)])
        lost = 0
        for stage in range(len(ends) - 1)[:: -1 if falling else 1]:
            lost += step(*arguments, ends[stage], ends[stage + 1])
            progress.report(f"Differentiating {len(self._levels.order):,} states")
        return lost


@bare_kernel
def _eliminate_level(bands: Bands, leak: int, rate: float, n: int) -> tuple[int, int]:
    """Factor level n's band, counting the leak as a way down. Gives the stride and the pivots lost."""
    first, targets, rates, order, places, starts, below, above, band, shape, vectors = bands
    start, size = starts[n], starts[n + 1] - starts[n]
    stride, down, up = stride_for(size, below[n], above[n]), vectors[_DOWN], vectors[_UP]
    load_band(first, targets, rates, order, places, start, size, band, stride, shape, down, up)
    if start <= leak < start + size:
        down[leak - start] += rate
    for i in range(size):
        vectors[_EXITS, i] = down[i] + up[i]
    return stride, eliminate(band, stride, shape, size, vectors[_EXITS], vectors[_PIVOTS])


@bare_kernel
def _inflows(bands: Bands, factors: Factors, n: int, v: Floats, c: Floats) -> None:
    """The rates into level n: from its rows in `v`, and from its own states by way of higher ones in `c`."""
    first, targets, rates, order, places, starts = bands[:6]
    row_starts, rows, ups, offsets, stored = factors
    start, size, count = starts[n], starts[n + 1] - starts[n], row_starts[n + 1] - row_starts[n]
    v_width, c_width = padded(count), padded(ups[n])
    clear(v, 0, size * v_width)
    clear(c, 0, size * c_width)
    for row in range(count):
        state = order[rows[row_starts[n] + row]]
        for edge in range(first[state], first[state + 1]):
            j = places[targets[edge]] - start
            if 0 <= j < size:
                v[j * v_width + row] += rates[edge]
    upper = row_starts[n + 2] - row_starts[n + 1]
    for i in range(starts[n + 2] - starts[n + 1] if upper else 0):
        state, line = order[start + size + i], offsets[n + 1] + i * (upper + ups[n + 1])
        for edge in range(first[state], first[state + 1]):
            j, rate, slot = places[targets[edge]] - start, rates[edge], 0
            if j < size:
                for row in range(upper - ups[n]):  # those that pass this level by
                    while rows[row_starts[n] + slot] != rows[row_starts[n + 1] + row]:
                        slot += 1
                    v[j * v_width + slot] += rate * stored[line + row]
                to, source = np.uint64(j * c_width), np.uint64(line + upper - ups[n])
                for e in range(np.uint64(ups[n])):
                    c[to + e] += rate * stored[source + e]


@bare_kernel
def _factor(
    bands: Bands,
    factors: Factors,
    leak: int,
    rate: float,
    panels: Floats,
    small: Floats,
    small_shape: Ints,
    leaks: Floats,
    lowest: int,
    end: int,
) -> int:
    """`leaks` gathers the rate at which each place loses mass, at once or on an excursion above it."""
    starts, band, shape, vectors = bands[5], bands[8], bands[9], bands[10]
    row_starts, rows, ups, offsets, stored = factors
    v, c, p, a, s = panels[0], panels[1], panels[2], small[0], small[1]
    down, up, pivots, exits = vectors[_DOWN], vectors[_UP], vectors[_PIVOTS], vectors[_SMALL_EXITS]
    lost = 0
    for n in range(end - 1, lowest - 1, -1):
        start, size, count = starts[n], starts[n + 1] - starts[n], row_starts[n + 1] - row_starts[n]
        own, v_width, width = ups[n], padded(count), padded(ups[n])
        first_up = size - own
        stride, underflows = _eliminate_level(bands, leak, rate, n)
        lost += underflows
        _inflows(bands, factors, n, v, c)
        for panel, columns in ((v, v_width), (c, width)):
            if columns:
                forward(band, stride, shape, 0, size, panel, columns)
                backward(band, stride, shape, 0, size, pivots, panel, columns)
        if own:
            # The chain watched on E alone gives S = (I - (C N)[:, E])^-1; column e of `s` is its row e.
            clear(a, 0, MARGIN + own * (own + PAD))
            clear(s, 0, own * width)
            clear(exits, 0, width)
            multiply_add(1, size, width, address(exits, 0), 0, address(down, 0), 0, 1, address(c, 0), width)
            for e in range(own):
                exits[e] += leaks[start + first_up + e]
                s[e * width + e] = up[first_up + e]
                for other in range(own):
                    a[MARGIN + other * (own + PAD) + e] = c[(first_up + e) * width + other] * up[first_up + e]
            full_shape(small_shape, own)
            lost += eliminate(a, own + PAD, small_shape, own, exits, vectors[_SMALL_PIVOTS])
            forward(a, own + PAD, small_shape, 0, own, s, width)
            backward(a, own + PAD, small_shape, 0, own, vectors[_SMALL_PIVOTS], s, width)
            clear(p, 0, size * width)
            multiply_add(
                size, own, width, address(p, 0), width, address(c, 0), width, 1, address(s, 0), width
            )
            for i in range(own * v_width):
                s[i] = v[first_up * v_width + i]
            multiply_add(
                size, own, v_width, address(v, 0), v_width, address(p, 0), width, 1, address(s, 0), v_width
            )
        if start <= leak < start + size:
            leaks[leak] += rate
        for j in range(size):
            line = offsets[n] + j * (count + own)
            for row in range(np.uint64(count)):
                stored[np.uint64(line) + row] = v[np.uint64(j * v_width) + row]
            for e in range(np.uint64(own)):
                stored[np.uint64(line + count) + e] = p[np.uint64(j * width) + e]
            for row in range(count if leaks[start + j] else 0):
                leaks[rows[row_starts[n] + row]] += stored[line + row] * leaks[start + j]
    return lost


@inline
def _add_row(values: Floats, to: int, factor: float, source: int) -> None:
    for column in range(values.shape[1]):
        values[to, column] += factor * values[source, column]


@bare_kernel
def _push_down(
    bands: Bands, factors: Factors, leak: int, rate: float, w: Floats, spare: Floats, lowest: int, end: int
) -> int:
    """The time that the inflows of each level and of those above spend in it before they first go lower."""
    first, targets, rates, order, places, starts, _, _, band, shape, vectors = bands
    row_starts, _, ups, offsets, stored = factors
    width = w.shape[1]
    for n in range(end - 1, lowest - 1, -1):
        start, size, count = starts[n], starts[n + 1] - starts[n], row_starts[n + 1] - row_starts[n]
        stride, _ = _eliminate_level(bands, leak, rate, n)
        level = w[start]  # and the rows after it
        forward(band, stride, shape, 0, size, level, width)
        backward(band, stride, shape, 0, size, vectors[_PIVOTS], level, width)
        for i in range(ups[n] * width):
            spare[i] = level[(size - ups[n]) * width + i]
        p = address(stored, offsets[n] + count)
        multiply_add(
            size, ups[n], width, address(level, 0), width, p, count + ups[n], 1, address(spare, 0), width
        )
        for place in range(start, start + size):
            for edge in range(first[order[place]], first[order[place] + 1]):
                if places[targets[edge]] < start:
                    _add_row(w, places[targets[edge]], rates[edge], place)
    return 0


@bare_kernel
def _push_up(starts: Ints, factors: Factors, w: Floats, spare: Floats) -> None:
    """Add the time that each level gets from its rows."""
    row_starts, rows, ups, offsets, stored = factors
    width = w.shape[1]
    for n in range(1, len(starts) - 1):
        size, count = starts[n + 1] - starts[n], row_starts[n + 1] - row_starts[n]
        for row in range(count):
            for column in range(width):
                spare[row * width + column] = w[rows[row_starts[n] + row], column]
        level, x = address(w, starts[n] * width), address(stored, offsets[n])
        multiply_add(size, count, width, level, width, x, count + ups[n], 1, address(spare, 0), width)


@bare_kernel
def _pull_down(starts: Ints, factors: Factors, f: Floats, spare: Floats) -> None:
    """Credit each row with what its excursions earn."""
    row_starts, rows, ups, offsets, stored = factors
    width = f.shape[1]
    for n in range(len(starts) - 2, 0, -1):
        size, count = starts[n + 1] - starts[n], row_starts[n + 1] - row_starts[n]
        clear(spare, 0, count * width)
        level, x = address(f, starts[n] * width), address(stored, offsets[n])
        multiply_add(count, size, width, address(spare, 0), width, x, 1, count + ups[n], level, width)
        for row in range(count):
            for column in range(width):
                f[rows[row_starts[n] + row], column] += spare[row * width + column]


@bare_kernel
def _pull_up(
    bands: Bands, factors: Factors, leak: int, rate: float, f: Floats, spare: Floats, lowest: int, end: int
) -> int:
    """What is earned from each state on, given that for the level below."""
    first, targets, rates, order, places, starts, _, _, band, shape, vectors = bands
    row_starts, _, ups, offsets, stored = factors
    width = f.shape[1]
    for n in range(lowest, end):
        start, size, count = starts[n], starts[n + 1] - starts[n], row_starts[n + 1] - row_starts[n]
        for place in range(start, start + size):
            for edge in range(first[order[place]], first[order[place] + 1]):
                if places[targets[edge]] < start:
                    _add_row(f, place, rates[edge], places[targets[edge]])
        level = f[start]  # and the rows after it
        clear(spare, 0, ups[n] * width)
        p = address(stored, offsets[n] + count)
        multiply_add(
            ups[n], size, width, address(spare, 0), width, p, 1, count + ups[n], address(level, 0), width
        )
        for i in range(ups[n] * width):
            level[(size - ups[n]) * width + i] += spare[i]
        stride, _ = _eliminate_level(bands, leak, rate, n)
        gather_earlier(band, stride, shape, size, vectors[_PIVOTS], level, width)
        gather_later(band, stride, shape, size, level, width)
    return 0
