"""The stationary law by removing levels from the top down.

Let A be a level's own generator, in which every move to another level is an exit. Its *rows* are the lower
states with an edge to it or past it; V holds the rates at which they enter it, at once or after an excursion
above. C holds the same for its own states E that go up, at total rates u. The time spent in the level for
each unit of time in a row is

    X = (V + K C) (-A)^-1,    where    K (diag(u) - C (-A)^-1 [:, E] diag(u)) = V (-A)^-1 [:, E] diag(u).

That is one band elimination, and one of the size of E, neither of which subtracts. X times the rates down
gives the next level's V and C. At the bottom, K is a stationary law. Going back up, a level's probabilities
are those of its rows times X. A large chain keeps X for E alone, and finds the rest in a second descent.
"""

import math
from collections.abc import Iterator

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel, inline
from orbitq.markov.linalg.ascent import ascend
from orbitq.markov.linalg.gth import (
    LEFT,
    MARGIN,
    RIGHT,
    absorb,
    backward,
    complete_shape,
    eliminate,
    forward,
    full_shape,
    normalized,
    scaled_backward,
    storage_for,
    stride_for,
)
from orbitq.markov.linalg.levels import Levels
from orbitq.markov.linalg.products import PAD, address, multiply_add, padded
from orbitq.markov.statespace.generator import SparseGenerator

_WORK_PER_CALL = 2e9
_DOWN, _UP, _EXITS, _PIVOTS, _SMALL_EXITS, _SMALL_PIVOTS, _WEIGHTS = range(7)


def _aligned(count: int) -> Floats:
    """An array that starts on a cache line."""
    spare = np.empty(count + PAD)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + count]


def reduce_levels(generator: SparseGenerator, levels: Levels) -> Floats | None:
    """The stationary law of an irreducible chain, or None if a step leaves the range of floating point."""
    sizes, counts = levels.sizes, levels.row_counts
    row_starts = np.concatenate([[0], np.cumsum(counts)])
    rows = np.empty(row_starts[-1], dtype=np.int32)
    list_rows(levels.order, levels.starts, levels.reach, row_starts.copy(), rows)
    # Each level's X is written over all of the one above but its kept rows.
    kept, blocks = levels.kept, sizes * counts[:-1]
    offsets = np.cumsum(kept * counts[:-1]) - blocks
    offsets -= offsets.min()
    times = np.empty(offsets[-1] + blocks[-1])

    size, most = int(sizes.max()), int(counts.max()) + PAD
    strides = np.minimum(sizes + PAD, levels.below + levels.above + 3 * PAD)
    band = _aligned(MARGIN + int((sizes * (strides + 1)).max()) + 3 * PAD)
    panel = int((sizes * (np.maximum(counts[:-1], counts[1:]) + PAD)).max())
    panels = (_aligned(panel), _aligned(panel), _aligned(panel))
    small = _aligned(MARGIN + most * (most + 2 * PAD))
    shapes = np.empty((2, 4, max(size, most)), dtype=np.int64)
    vectors = np.empty((7, max(size, most)))
    slots = np.empty(most, dtype=np.int64)
    x, powers = np.zeros(generator.size), np.zeros(generator.size, dtype=np.int64)

    structure = (
        generator.first,
        generator.targets,
        generator.rates,
        levels.order,
        levels.places,
        levels.starts,
    )
    stored = (levels.below, levels.above, row_starts, rows, offsets, times)
    for span in _spans(levels, f"Solving {generator.size:,} states, level by level"):
        if not _descend(*structure, *stored, band, *panels, small, shapes, vectors, slots, x, powers, *span):
            return None
    if not ascend(levels.starts, row_starts, rows, offsets, times, kept, vectors[_WEIGHTS], x, powers):
        return None
    if (kept < sizes).any():
        for span in _spans(levels, f"Filling in {generator.size:,} states, level by level"):
            _refill(*structure, *stored[:4], band, shapes[0], vectors, x, powers, *span)
    law = normalized(x, powers)[levels.places]
    return law if np.isfinite(law.sum()) else None


def _spans(levels: Levels, task: str) -> Iterator[tuple[int, int]]:
    """The highest and lowest level of each stretch of work, from the top down."""
    done, finished = np.cumsum(levels.work[::-1]), 0
    while finished < len(done):
        until = min(len(done), int(np.searchsorted(done, done[finished] + _WORK_PER_CALL)) + 1)
        yield len(done) - finished - 1, len(done) - until
        finished = until
        progress.report(task, done[finished - 1] / done[-1])


@bare_kernel
def list_rows(order: Indices, starts: Ints, reach: Indices, cursor: Ints, rows: Indices) -> None:
    for n in range(len(starts) - 1):
        for place in range(starts[n], starts[n + 1]):
            for above in range(n + 1, reach[order[place]] + 1):
                rows[cursor[above]] = place
                cursor[above] += 1


@inline
def clear(array: Floats, start: int, end: int) -> None:
    for i in range(np.uint64(start), np.uint64(end)):
        array[i] = 0.0


@inline
def _width(count: int) -> int:
    return count if count <= 1 else padded(count)


@bare_kernel
def load_band(
    first: Ints,
    targets: Indices,
    rates: Floats,
    order: Indices,
    places: Indices,
    start: int,
    size: int,
    band: Floats,
    stride: int,
    shape: Ints,
    down: Floats,
    up: Floats,
) -> None:
    """Write the generator of the places from `start` into `band`, and their exit rates on each side."""
    clear(band, 0, storage_for(size, stride))
    for i in range(size):
        state, left, right, falling, rising = order[start + i], i, i, 0.0, 0.0
        for edge in range(first[state], first[state + 1]):
            j = places[np.uint32(targets[edge])] - start
            if j < 0:
                falling += rates[edge]
            elif j >= size:
                rising += rates[edge]
            else:
                band[MARGIN + i * stride + j] += rates[edge]
                left, right = min(left, j), max(right, j)
        shape[LEFT, i], shape[RIGHT, i], down[i], up[i] = left, right + 1, falling, rising
    complete_shape(shape, size)


@bare_kernel
def _descend(
    first: Ints,
    targets: Indices,
    rates: Floats,
    order: Indices,
    places: Indices,
    starts: Ints,
    below: Ints,
    above: Ints,
    row_starts: Ints,
    rows: Indices,
    offsets: Ints,
    times: Floats,
    band: Floats,
    v: Floats,
    c: Floats,
    spare: Floats,
    small: Floats,
    shapes: Ints,
    vectors: Floats,
    slots: Ints,
    x: Floats,
    powers: Ints,
    highest: int,
    lowest: int,
) -> bool:
    """Store X for the levels from `highest` to `lowest`; at level 0, put its probabilities in `x`."""
    shape, small_shape = shapes[0], shapes[1]
    down, up, exits, pivots = vectors[_DOWN], vectors[_UP], vectors[_EXITS], vectors[_PIVOTS]
    small_exits, small_pivots, weights = vectors[_SMALL_EXITS], vectors[_SMALL_PIVOTS], vectors[_WEIGHTS]
    for n in range(highest, lowest - 1, -1):
        start, end = starts[n], starts[n + 1]
        own, upper = rows[row_starts[n] : row_starts[n + 1]], rows[row_starts[n + 1] : row_starts[n + 2]]
        size, count, stride = end - start, len(own), stride_for(end - start, below[n], above[n])
        load_band(first, targets, rates, order, places, start, size, band, stride, shape, down, up)
        for i in range(size):
            exits[i] = down[i] + up[i]
        lost = eliminate(band, stride, shape, size, exits, pivots)

        # The rows of the level above are those that pass this one by, and then E, this level's last states.
        passing = slot = 0
        while passing < len(upper) and upper[passing] < start:
            while own[slot] != upper[passing]:
                slot += 1
            slots[passing] = slot
            passing += 1
        ups = len(upper) - passing
        v_width, c_width, first_up = _width(count), _width(ups), size - ups
        first_v = _enter_directly(first, targets, rates, order, places, start, size, own, v)
        first_c = size
        clear(c, 0, size * c_width)
        for i in range(starts[n + 2] - end if len(upper) else 0):
            state, stored = order[end + i], offsets[n + 1] + i * len(upper)
            for edge in range(first[state], first[state + 1]):
                j, rate = places[np.uint32(targets[edge])] - start, rates[edge]
                if j < size:
                    first_c = min(first_c, j)
                    for row in range(passing):
                        v[j * v_width + slots[row]] += rate * times[stored + row]
                    to, source = np.uint64(j * c_width), np.uint64(stored + passing)
                    for e in range(np.uint64(ups)):
                        c[to + e] += rate * times[source + e]
        if count:
            forward(band, stride, shape, min(first_v, first_c) if passing else first_v, size, v, v_width)

        if ups:
            # The small system: where an excursion from each state of E next goes up, or that it goes down.
            forward(band, stride, shape, first_c, size, c, c_width)
            absorb(band, stride, shape, size, pivots, down)
            clear(small_exits, 0, c_width)
            _add_product(small_exits, 0, 1, down, 0, size, c, c_width)
            _flows_up(band, stride, shape, first_up, size, pivots, up, c, c_width, spare)
            clear(small, MARGIN, MARGIN + ups * (ups + PAD))
            for e in range(ups):
                for to_e in range(ups):
                    small[MARGIN + e * (ups + PAD) + to_e] = spare[(first_up + to_e) * c_width + e]
            full_shape(small_shape, ups)
            lost += eliminate(small, ups + PAD, small_shape, ups - (n == 0), small_exits, small_pivots)
        if n == 0:
            if ups == 0:  # the only level, whose last pivot is rightly 0
                x[size - 1], pivots[size - 1], lost = 1.0, 1.0, lost - 1
            elif not _bottom_inflow(small, small_shape, ups, small_pivots, weights, powers, c, size, x):
                return False
            return lost <= 1 and scaled_backward(band, stride, shape, size, pivots, x, powers)
        if lost:
            return False

        if ups:
            _flows_up(band, stride, shape, first_up, size, pivots, up, v, v_width, spare)
            k = spare[first_up * v_width :]
            forward(small, ups + PAD, small_shape, 0, ups, k, v_width)
            backward(small, ups + PAD, small_shape, 0, ups, small_pivots, k, v_width)
            _add_product(v, first_c, size, c, c_width, ups, k, v_width)
        backward(band, stride, shape, 0, size, pivots, v, v_width)
        for j in range(size):
            to, source = np.uint64(offsets[n] + j * count), np.uint64(j * v_width)
            for e in range(np.uint64(count)):
                times[to + e] = v[source + e]
    return True


@bare_kernel
def _enter_directly(
    first: Ints,
    targets: Indices,
    rates: Floats,
    order: Indices,
    places: Indices,
    start: int,
    size: int,
    rows: Indices,
    v: Floats,
) -> int:
    """Set V to the rates of the rows' own edges into the level, and give the first state entered."""
    width, entered = _width(len(rows)), size
    clear(v, 0, size * width)
    for row in range(len(rows)):
        state = order[rows[row]]
        for edge in range(first[state], first[state + 1]):
            j = places[targets[edge]] - start
            if 0 <= j < size:
                v[j * width + row] += rates[edge]
                entered = min(entered, j)
    return entered


@bare_kernel
def _flows_up(
    band: Floats,
    stride: int,
    shape: Ints,
    first_up: int,
    size: int,
    pivots: Floats,
    up: Floats,
    swept: Floats,
    width: int,
    flows: Floats,
) -> None:
    """For inflows that have had their forward sweep, the flow up from each state of E."""
    for i in range(np.uint64(first_up * width), np.uint64(size * width)):
        flows[i] = swept[i]
    backward(band, stride, shape, first_up, size, pivots, flows, width)
    for j in range(first_up, size):
        rate = up[j]
        for i in range(np.uint64(j * width), np.uint64((j + 1) * width)):
            flows[i] *= rate


@bare_kernel
def _add_product(
    c: Floats, first: int, end: int, a: Floats, a_row: int, count: int, b: Floats, width: int
) -> None:
    """C[first:end] += A[first:end, :count] B, where the rows of B and C have this width."""
    for i in range(first, end, 1 if width == 1 else 32):
        if width == 1:
            total = 0.0
            for k in range(np.uint64(count)):
                total += a[np.uint64(i * a_row) + k] * b[k]
            c[i] += total
        else:
            to, factors = address(c, i * width), address(a, i * a_row)
            multiply_add(min(32, end - i), count, width, to, width, factors, a_row, 1, address(b, 0), width)


@bare_kernel
def _bottom_inflow(
    small: Floats,
    shape: Ints,
    ups: int,
    pivots: Floats,
    law: Floats,
    powers: Ints,
    c: Floats,
    size: int,
    x: Floats,
) -> bool:
    """Put in `x` the returns from above, weighted by the stationary law of the small system."""
    clear(law, 0, ups)
    law[ups - 1], powers[ups - 1] = 1.0, 0
    sound = scaled_backward(small, ups + PAD, shape, ups - 1, pivots, law, powers)
    for e in range(ups):
        law[e] = math.ldexp(law[e], max(-4000, powers[e] - powers[0]))
    _add_product(x, 0, size, c, _width(ups), ups, law, 1)
    return sound


@bare_kernel
def _refill(
    first: Ints,
    targets: Indices,
    rates: Floats,
    order: Indices,
    places: Indices,
    starts: Ints,
    below: Ints,
    above: Ints,
    row_starts: Ints,
    rows: Indices,
    band: Floats,
    shape: Ints,
    vectors: Floats,
    x: Floats,
    powers: Ints,
    highest: int,
    lowest: int,
) -> None:
    """Each level's probabilities from all that flows into it: from its rows, and from the level above."""
    exits, up, pivots = vectors[_EXITS], vectors[_UP], vectors[_PIVOTS]
    for n in range(highest, max(lowest, 1) - 1, -1):
        start, end, count = starts[n], starts[n + 1], row_starts[n + 1] - row_starts[n]
        size, stride, inflow = end - start, stride_for(end - start, below[n], above[n]), x[start:end]
        load_band(first, targets, rates, order, places, start, size, band, stride, shape, exits, up)
        for i in range(size):
            exits[i], inflow[i] = exits[i] + up[i], 0.0
        eliminate(band, stride, shape, size, exits, pivots)
        for k in range(count + starts[min(n + 2, len(starts) - 1)] - end):
            place = rows[row_starts[n] + k] if k < count else end + k - count
            mass = math.ldexp(x[place], max(-4000, powers[place] - powers[start]))
            for edge in range(first[order[place]], first[order[place] + 1]):
                if start <= places[targets[edge]] < end:
                    inflow[places[targets[edge]] - start] += mass * rates[edge]
        forward(band, stride, shape, 0, size, inflow, 1)
        backward(band, stride, shape, 0, size, pivots, inflow, 1)
