"""Linear level reduction: block GTH elimination of the levels from the top down.

The chain may be a level-dependent quasi-birth-and-death process (QBD), or may jump up by several levels at
once (M/G/1 type). The stationary distribution (`ascent`) and the Poisson equation (`fundamental`) both start
from this elimination.

Let A be a level's diagonal block, in which every move to another level is an exit. The level's *rows* are the
lower states with an edge to it or past it. V holds the rates at which they enter it, at once or after an
excursion above. C holds the same for the level's own states E that go up, at total rates u. The time spent in
the level for each unit of time in a row, which in a QBD is Neuts's rate matrix R, is

    X = (V + K C) (-A)^-1,    where    K (diag(u) - C (-A)^-1 [:, E] diag(u)) = V (-A)^-1 [:, E] diag(u).

That takes one elimination of a band, and one of the *censored* chain on E. X times the rates down gives the
next level's V and C. At the bottom, the censored chain has a stationary distribution, in which whatever leaks
starts again in that level. For the fundamental matrix of a chain that leaks, C is instead appended to V, so
that X also has the time that follows the excursions from E.
"""

import math
from typing import NamedTuple

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel, inline
from orbitq.markov.linalg.blocks import LevelBlocks, load_level
from orbitq.markov.linalg.gth import (
    MARGIN,
    Band,
    absorb,
    backward,
    eliminate,
    forward,
    full_shape,
    scaled_backward,
)
from orbitq.markov.linalg.levels import Levels
from orbitq.markov.linalg.products import PAD, address, aligned, clear, multiply_add, padded
from orbitq.markov.statespace.generator import starts_of

_WORK_PER_CALL = 2e9
_INVERSE_STEPS = 3  # any number gives a valid restart
_FEW_STATES = 2000  # which take one call, whatever their levels are


class Reduction(NamedTuple):
    """What the elimination leaves.

    Attributes:
        row_starts, rows: The places of each level's rows, in CSR form.
        ups: The size of each level's E. Those are its last states.
        widths, offsets, times: Level n's X, transposed, starts at `times[offsets[n]]`. It has `widths[n]`
            numbers for each of the level's states, but only those of the last `kept[n]` states are kept.
        x, powers: x * 2 ** powers is proportional to the stationary distribution at the places of level 0.
            They are empty in a reduction for the fundamental matrix.
    """

    row_starts: Ints
    rows: Indices
    ups: Ints
    widths: Ints
    offsets: Ints
    times: Floats
    kept: Ints
    x: Floats
    powers: Ints


class _Scratch(NamedTuple):
    """Room for the transposes of V, C and K, and for the censored chain.

    `leaks` gathers the rate at which each place loses mass to a leak on an excursion above.
    """

    v: Floats
    c: Floats
    k: Floats
    censored: Band
    slots: Ints
    leaks: Floats


def reduce_levels(blocks: LevelBlocks, task: str, *, fundamental: bool = False) -> Reduction | None:
    """Eliminate every level. None if a step leaves the range of floating point."""
    levels = blocks.levels
    sizes, counts, size = levels.sizes, levels.row_counts, blocks.generator.size
    row_starts, ups = starts_of(counts), np.zeros(len(sizes), dtype=np.int64)
    rows = np.empty(row_starts[-1], dtype=np.int32)
    _list_rows(levels, row_starts.copy(), rows, ups)
    kept, widths = (sizes, counts[:-1] + ups) if fundamental else (levels.kept, counts[:-1])
    # Each level's X is written over all of the one above but its kept part.
    offsets = (kept * widths).cumsum() - sizes * widths
    offsets -= offsets.min()
    times, solved = np.empty(offsets[-1] + sizes[-1] * widths[-1]), 0 if fundamental else size
    x, powers = np.zeros(solved), np.zeros(solved, dtype=np.int64)
    reduction = Reduction(row_starts, rows, ups, widths, offsets, times, kept, x, powers)

    most, panel = int(counts.max()) + PAD, int((sizes * (np.maximum(widths, ups) + PAD)).max())
    entries, shape = aligned(MARGIN + most * (most + 2 * PAD)), np.empty((4, most), dtype=np.int64)
    censored = Band(entries, shape, np.empty(most), np.empty(most), 0, 0)
    slots, leaks = np.empty(most, dtype=np.int64), np.zeros(len(blocks.leaks))
    scratch = _Scratch(aligned(panel), aligned(panel), aligned(panel), censored, slots, leaks)
    for lowest, end, done in stages(levels):
        progress.report(task, done)
        if not _descend(blocks, reduction, scratch, lowest, end):
            return None
    return reduction


def stages(levels: Levels) -> list[tuple[int, int, float | None]]:
    """Ranges of levels from the top down, and the share of the work that is done before each, if any.

    A kernel takes one range at a time, so that a long solve shows its progress and can be interrupted.
    """
    count = len(levels.below)
    if len(levels.order) <= _FEW_STATES:
        return [(0, count, None)]
    done, finished, ranges = np.cumsum(levels.work[::-1]), 0, []
    while finished < count:
        until = min(count, int(np.searchsorted(done, done[finished] + _WORK_PER_CALL)) + 1)
        ranges.append((count - until, count - finished, done[finished - 1] / done[-1] if finished else None))
        finished = until
    return ranges


@bare_kernel
def _list_rows(levels: Levels, cursor: Ints, rows: Indices, ups: Ints) -> None:
    for n in range(len(ups)):
        for place in range(levels.starts[n], levels.starts[n + 1]):
            ups[n] += levels.reach[levels.order[place]] > n
            for above in range(n + 1, levels.reach[levels.order[place]] + 1):
                rows[cursor[above]] = place
                cursor[above] += 1


@inline
def _width(count: int) -> int:
    return count if count <= 1 else padded(count)


@bare_kernel
def _descend(blocks: LevelBlocks, reduction: Reduction, scratch: _Scratch, lowest: int, end: int) -> bool:
    """Eliminate the levels from `end` - 1 down to `lowest`. False if a pivot underflowed."""
    (first, targets, rates), order, places = blocks.generator, blocks.levels.order, blocks.levels.places
    row_starts, rows, times, starts = (
        reduction.row_starts,
        reduction.rows,
        reduction.times,
        blocks.levels.starts,
    )
    v, c, k, room, slots, leaks = scratch
    leaking, fundamental = len(blocks.leaks) > 0, len(reduction.x) == 0
    for n in range(end - 1, lowest - 1, -1):
        band = load_level(blocks, n)
        lost = eliminate(band, band.size)
        start, size, ups, columns = starts[n], band.size, reduction.ups[n], reduction.widths[n]
        own, upper = rows[row_starts[n] : row_starts[n + 1]], rows[row_starts[n + 1] : row_starts[n + 2]]
        v_width, c_width, first_up = _width(columns), _width(ups), size - ups

        # V starts with the rows' own edges. `first_v` and `first_c` are the first states that are entered.
        first_v = first_c = size
        clear(v, 0, size * v_width)
        clear(c, 0, size * c_width)
        for row in range(len(own)):
            for edge in range(first[order[own[row]]], first[order[own[row]] + 1]):
                j = places[targets[edge]] - start
                if 0 <= j < size:
                    v[j * v_width + row] += rates[edge]
                    first_v = min(first_v, j)
        # The rows of the level above are those that pass this one by, whose returns go to V, and then E.
        passing, slot = len(upper) - ups, 0
        for row in range(passing):
            while own[slot] != upper[row]:
                slot += 1
            slots[row] = slot
        for i in range(starts[n + 2] - start - size if len(upper) else 0):
            state, stored = order[start + size + i], reduction.offsets[n + 1] + i * reduction.widths[n + 1]
            for edge in range(first[state], first[state + 1]):
                j, rate = places[np.uint32(targets[edge])] - start, rates[edge]
                if j < size:
                    first_c = min(first_c, j)
                    for row in range(passing):
                        v[j * v_width + slots[row]] += rate * times[stored + row]
                    to, source = np.uint64(j * c_width), np.uint64(stored + passing)
                    for e in range(np.uint64(ups)):
                        c[to + e] += rate * times[source + e]
        if len(own):
            forward(band, min(first_v, first_c) if passing else first_v, v, v_width)

        # The censored chain says where an excursion from each state of E next goes up, or that it goes down.
        censored = Band(room.entries, room.shape, room.exits, room.pivots, ups, ups + PAD)
        if ups:
            forward(band, first_c, c, c_width)
            absorb(band, blocks.down)
            clear(censored.exits, 0, c_width)
            _add_product(censored.exits, 0, 1, blocks.down, 0, size, c, c_width)
            _flows_up(band, first_up, blocks.up, c, c_width, k)
            clear(censored.entries, MARGIN, MARGIN + ups * censored.stride)
            for e in range(ups):
                censored.exits[e] += leaks[start + first_up + e] if leaking else 0.0
                for to_e in range(ups):
                    censored.entries[MARGIN + e * censored.stride + to_e] = k[(first_up + to_e) * c_width + e]
            full_shape(censored.shape, ups)
            lost += eliminate(censored, ups - (n == 0 and not leaking))
        if n == 0 and not fundamental:
            solved = _solve_bottom(band, censored, leaking, c, k, reduction.x, reduction.powers)
            return solved and lost <= 1 + (ups == 0)
        if lost:
            return False

        for j in range(first_c if fundamental else size, size):
            for e in range(ups):
                v[j * v_width + len(own) + e] = c[j * c_width + e]
        if ups:
            _flows_up(band, first_up, blocks.up, v, v_width, k)
            forward(censored, 0, k[first_up * v_width :], v_width)
            backward(censored, 0, k[first_up * v_width :], v_width)
            _add_product(v, first_c, size, c, c_width, ups, k[first_up * v_width :], v_width)
        backward(band, 0, v, v_width)
        for j in range(size):
            to, source = np.uint64(reduction.offsets[n] + j * columns), np.uint64(j * v_width)
            for e in range(np.uint64(columns)):
                times[to + e] = v[source + e]
        for j in range(size if leaking else 0):
            leak = leaks[start + j] + blocks.leaks[start + j]
            for row in range(len(own) if leak else 0):
                leaks[own[row]] += v[j * v_width + row] * leak
    return True


@bare_kernel
def _flows_up(band: Band, first_up: int, up: Floats, inflows: Floats, width: int, flows: Floats) -> None:
    """The flow up from each state of E, for `inflows` that have been through forward substitution."""
    for i in range(np.uint64(first_up * width), np.uint64(band.size * width)):
        flows[i] = inflows[i]
    backward(band, first_up, flows, width)
    for j in range(first_up, band.size):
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
def _solve_bottom(
    band: Band, censored: Band, leaking: bool, c: Floats, weights: Floats, x: Floats, powers: Ints
) -> bool:
    """Solve level 0, whose inflow is C weighted by the stationary distribution of the censored chain."""
    ups = censored.size
    if ups == 0:  # the only level, whose last pivot is rightly 0
        x[band.size - 1] = band.pivots[band.size - 1] = 1.0
    elif leaking:
        # Inverse iteration: what leaks starts again where the rest is, and not in some unlikely corner.
        for e in range(ups):
            weights[e] = 1 / ups
        for _ in range(_INVERSE_STEPS):
            forward(censored, 0, weights, 1)
            backward(censored, 0, weights, 1)
            total = 0.0
            for e in range(ups):
                total += weights[e]
            for e in range(ups):
                weights[e] /= total
    else:
        clear(weights, 0, ups)
        weights[ups - 1] = 1.0
        if not scaled_backward(censored, ups - 1, weights, powers):
            return False
        for e in range(ups):
            weights[e] = math.ldexp(weights[e], max(-4000, powers[e] - powers[0]))
    if ups:
        _add_product(x, 0, band.size, c, _width(ups), ups, weights, 1)
    return scaled_backward(band, band.size, x, powers)
