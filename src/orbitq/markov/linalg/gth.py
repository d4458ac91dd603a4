"""GTH elimination (Grassmann, Taksar and Heyman, 1985): Gaussian elimination without subtraction.

Removing state k from a chain with rates a and exit rates e leaves the chain censored to the later states:

    pivot[k] = e[k] + sum over j > k of a[k, j]        a[i, j] += a[i, k] a[k, j] / pivot[k]

The pivot is a sum where Gauss takes a difference, so every result is accurate relative to its own size.
Afterwards the upper triangle holds the probabilities a[k, j] / pivot[k], and the lower one the rates a[i, k].
The time x spent in each state for inflows w, which solves x (-A) = w, follows by substitution:

    forward    f[j] = w[j] + sum over k < j of f[k] a[k, j]
    backward   x[k] = (f[k] + sum over i > k of x[i] a[i, k]) / pivot[k]

The substitutions take `width` right-hand sides at once, in a flat array with one row for each state.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel, inline
from orbitq.markov.linalg.products import PAD, address, multiply_add, padded

LEFT, RIGHT, TOP, BOTTOM = range(4)
MARGIN = 8 * PAD  # scratch at the head of every matrix
TINY = 1e-290  # a smaller pivot has lost digits to underflow, and is replaced by this
_NARROW = 6  # a band no wider than this is not worth taking in blocks
_DEEP, _ROWS = 64, 64  # the states and rows of one update, which then stays in the cache


class Band(NamedTuple):
    """The rates among `size` states, as a band or a dense matrix. `eliminate` factors it in place.

    Entry (i, j) is `entries[MARGIN + i * stride + j]`. `shape` is the envelope of the entries that are not
    zero: row i runs from column `shape[LEFT, i]` to `shape[RIGHT, i]`, and column j from row `shape[TOP, j]`
    to `shape[BOTTOM, j]`, ends excluded. `exits` has each state's rate of leaving the set.
    """

    entries: Floats
    shape: Ints
    exits: Floats
    pivots: Floats
    size: int
    stride: int

    @property
    def matrix(self) -> Floats:
        """A view of the entries of a dense matrix."""
        return self.entries[MARGIN:].reshape(self.size, self.stride)[:, : self.size]


def dense(size: int, stride: int, entries: Floats, exits: Floats, pivots: Floats) -> Band:
    """A matrix in which any entry may be other than zero."""
    band = Band(entries, np.empty((4, size), dtype=np.int64), exits, pivots, size, stride)
    full_shape(band.shape, size)
    return band


def zero_matrix(size: int, exits: Floats, pivots: Floats) -> Band:
    """A dense matrix that is ready to be filled in and eliminated."""
    return dense(size, size + PAD, np.zeros(MARGIN + size * (size + PAD)), exits, pivots)


def banded(rows: Indices, columns: Indices, rates: Floats, exits: Floats) -> Band:
    """The band with these entries, for substitutions of width 1. A narrow one has no room for tiles."""
    size, steps = len(exits), columns - rows
    below, above = -int(steps.min(initial=0)), int(steps.max(initial=0))
    stride = below + above if above <= _NARROW else stride_for(size, below, above)
    entries = np.bincount(MARGIN + rows * np.int64(stride) + columns, rates, storage_for(size, stride))
    shape = np.arange(size) + np.array([[-below], [above + 1], [-above], [below + 1]])
    return Band(
        entries.astype(float, copy=False), shape.clip(0, size, out=shape), exits, np.empty(size), size, stride
    )


@inline
def stride_for(size: int, below: int, above: int) -> int:
    """The stride for a matrix with this many diagonals on each side, with room for whole tiles."""
    return min(size + PAD, below + above + 3 * PAD)


@inline
def storage_for(size: int, stride: int) -> int:
    return MARGIN + size * (stride + 1) + 3 * PAD


@bare_kernel
def complete_shape(shape: Ints, size: int) -> None:
    """Widen the rows' LEFT and RIGHT bounds to hold the fill-in, and set the columns' bounds to match."""
    for i in range(size):
        shape[BOTTOM, i] = i + 1
    for i in range(size):
        shape[BOTTOM, shape[LEFT, i]] = i + 1
    top = 0
    for i in range(1, size):
        shape[RIGHT, i] = max(shape[RIGHT, i], shape[RIGHT, i - 1])
        shape[BOTTOM, i] = max(shape[BOTTOM, i], shape[BOTTOM, i - 1])
    for j in range(size):
        while shape[RIGHT, top] <= j:
            top += 1
        shape[TOP, j] = top


@bare_kernel
def full_shape(shape: Ints, size: int) -> None:
    for i in range(size):
        shape[LEFT, i] = shape[TOP, i] = 0
        shape[RIGHT, i] = shape[BOTTOM, i] = size


@inline
def _dot(a: Floats, start: int, x: Floats, first: int, end: int) -> float:
    total = 0.0
    for j in range(np.uint64(first), np.uint64(end)):
        total += a[np.uint64(start) + j] * x[j]
    return total


@inline
def _add_multiple(factor: float, a: Floats, start: int, x: Floats, first: int, end: int) -> None:
    for j in range(np.uint64(first), np.uint64(end)):
        x[j] += factor * a[np.uint64(start) + j]


@bare_kernel
def eliminate(band: Band, count: int) -> int:
    """Eliminate the first `count` states, and say how many pivots were below `TINY`.

    `band.exits[k]` becomes the probability of an exit from k before any later state is reached.
    """
    a, stride, shape, exits, pivots = band.entries, band.stride, band.shape, band.exits, band.pivots
    lost = start = opened = fence = 0
    while start < count:
        blocked = count - start >= PAD and shape[RIGHT, start + PAD - 1] - start > PAD + _NARROW
        end = start + (PAD if blocked else 1)
        right, bottom = shape[RIGHT, end - 1], shape[BOTTOM, end - 1]
        if start >= fence:
            # In a large full matrix, what lies beyond the fence is updated once for many blocks.
            full = shape[RIGHT, 0] == shape[BOTTOM, 0] == shape[RIGHT, count - 1] == shape[BOTTOM, count - 1]
            deep = blocked and full and right - start > 3 * _DEEP
            opened, fence = start, start + min(_DEEP, (count - start) // PAD * PAD) if deep else end
        for k in range(start, end):
            row = MARGIN + k * stride
            if k > start:
                _update(a, stride, k, k + 1, start, k, end, right)
            leaving = exits[k] + _dot(a, row, exits, shape[LEFT, k], k)
            pivot = leaving
            for j in range(np.uint64(row + k + 1), np.uint64(row + right)):
                pivot += a[j]
            if not pivot >= TINY:
                pivot = TINY
                lost += 1
            scale = 1 / pivot
            pivots[k], exits[k] = pivot, leaving * scale
            for j in range(np.uint64(row + k + 1), np.uint64(row + right)):
                a[j] *= scale
            for i in range(k + 1, end if blocked else bottom):
                other = MARGIN + i * stride
                factor = a[other + k]
                for j in range(k + 1, end if blocked else right):
                    a[np.uint64(other + j)] += factor * a[np.uint64(row + j)]
        if blocked:
            _finish_columns(a, stride, start, bottom)
            _update(a, stride, end, fence, start, end, end, right)
            _update(a, stride, fence, bottom, start, end, end, fence)
            if end == fence:
                _update(a, stride, fence, bottom, opened, fence, fence, right)
        start = end
    return lost


@bare_kernel
def _update(
    a: Floats, stride: int, top: int, bottom: int, start: int, end: int, left: int, right: int
) -> None:
    """Add to a[top:bottom, left:right] the paths through the removed states from `start` to `end`."""
    onward, width = address(a, MARGIN + start * stride + left), padded(right - left)
    for first in range(top, bottom, _ROWS):
        row = MARGIN + first * stride
        to, factors = address(a, row + left), address(a, row + start)
        multiply_add(
            min(_ROWS, bottom - first), end - start, width, to, stride, factors, stride, 1, onward, stride
        )


@bare_kernel
def _finish_columns(a: Floats, stride: int, start: int, bottom: int) -> None:
    """Add the paths within the block at `start` to the rates into it from later states."""
    # The scratch gets the probability of passing from one state of the block to another.
    for k in range(PAD - 1, -1, -1):
        row = MARGIN + (start + k) * stride + start
        for j in range(PAD):
            a[k * PAD + j] = a[row + j] if j > k else 0.0
        to, factors = address(a, k * PAD), address(a, row + k + 1)
        multiply_add(1, PAD - k - 1, PAD, to, 0, factors, 0, 1, to + 8 * PAD, PAD)
    panel = address(a, MARGIN + (start + PAD) * stride + start)
    multiply_add(bottom - start - PAD, PAD, PAD, panel, stride, panel, stride, 1, address(a, 0), PAD)


@bare_kernel
def absorb(band: Band, exits: Floats) -> None:
    """Turn the rates of one kind of exit into probabilities, as `eliminate` did for all exits together."""
    for k in range(band.size):
        earlier = _dot(band.entries, MARGIN + k * band.stride, exits, band.shape[LEFT, k], k)
        exits[k] = (exits[k] + earlier) / band.pivots[k]


@bare_kernel
def forward(band: Band, first: int, w: Floats, width: int) -> None:
    """Forward substitution, where the rows of `w` before `first` are zero. `width` is 1, or padded."""
    a, stride, shape, size = band.entries, band.stride, band.shape, band.size
    if width == 1:
        for k in range(first, size):
            _add_multiple(w[k], a, MARGIN + k * stride, w, k + 1, shape[RIGHT, k])
        return
    for start in range(first, size, 4):
        rows, top = min(4, size - start), max(first, shape[TOP, start])
        to, factors = address(w, start * width), address(a, MARGIN + top * stride + start)
        multiply_add(rows, start - top, width, to, width, factors, 1, stride, address(w, top * width), width)
        for i in range(1, rows):
            factors = address(a, MARGIN + start * stride + start + i)
            multiply_add(1, i, width, to + 8 * i * width, 0, factors, 0, stride, to, width)


@bare_kernel
def backward(band: Band, first: int, w: Floats, width: int) -> None:
    """Back substitution, from the last state down to the state `first`."""
    a, stride, shape, size, pivots = band.entries, band.stride, band.shape, band.size, band.pivots
    if width == 1:
        for k in range(size - 1, first - 1, -1):
            w[k] /= pivots[k]
            _add_multiple(w[k], a, MARGIN + k * stride, w, max(first, shape[LEFT, k]), k)
        return
    for end in range(size, first, -4):
        start = max(first, end - 4)
        to, factors = address(w, start * width), address(a, MARGIN + end * stride + start)
        count = shape[BOTTOM, end - 1] - end
        multiply_add(end - start, count, width, to, width, factors, 1, stride, address(w, end * width), width)
        for k in range(end - 1, start - 1, -1):
            to = address(w, k * width)
            if k < end - 1:
                factors = address(a, MARGIN + (k + 1) * stride + k)
                multiply_add(1, end - k - 1, width, to, 0, factors, 0, stride, to + 8 * width, width)
            scale = 1 / pivots[k]
            for j in range(np.uint64(k * width), np.uint64((k + 1) * width)):
                w[j] *= scale


@bare_kernel
def forward_rewards(band: Band, f: Floats, width: int) -> None:
    """Forward substitution for (-A) h = f: the reward earned from each state until a later one is reached."""
    for k in range(band.size):
        left, to = band.shape[LEFT, k], address(f, k * width)
        factors = address(band.entries, MARGIN + k * band.stride + left)
        multiply_add(1, k - left, width, to, 0, factors, 0, 1, address(f, left * width), width)
        for j in range(k * width, (k + 1) * width):
            f[j] /= band.pivots[k]


@bare_kernel
def backward_rewards(band: Band, f: Floats, width: int) -> None:
    """Back substitution for (-A) h = f, which adds the reward earned from that later state on."""
    for k in range(band.size - 2, -1, -1):
        to, factors = address(f, k * width), address(band.entries, MARGIN + k * band.stride + k + 1)
        multiply_add(1, band.shape[RIGHT, k] - k - 1, width, to, 0, factors, 0, 1, to + 8 * width, width)


@bare_kernel
def scaled_backward(band: Band, count: int, x: Floats, powers: Ints) -> bool:
    """Back substitution for one inflow, whose answer x[k] * 2 ** powers[k] may span any range.

    The states from `count` on are given, at the power 0. False if the answer depends on a pivot that
    underflowed.
    """
    a, stride, shape, pivots = band.entries, band.stride, band.shape, band.pivots
    power, sound = 0, True
    for k in range(count - 1, -1, -1):
        total = x[k] if power == 0 or x[k] == 0 else math.ldexp(x[k], -power)
        largest = total
        for i in range(k + 1, shape[BOTTOM, k]):
            total += x[i] * a[MARGIN + i * stride + k]
            largest = max(largest, x[i])
        if pivots[k] == TINY and total <= 1e-150 * largest:
            sound = False
        if largest > 0 and not (1e-9 < largest < 1e9 and total < 1e9 * pivots[k]):
            shift = math.frexp(largest)[1]
            if total > 0:
                shift = max(shift, math.frexp(total)[1] - math.frexp(pivots[k])[1])
            power += shift
            total = math.ldexp(total, -shift)
            for i in range(k + 1, shape[BOTTOM, k]):
                x[i], powers[i] = math.ldexp(x[i], -shift), power
        x[k], powers[k] = total / pivots[k], power
    return sound


def normalized(x: Floats, powers: Ints) -> Floats:
    """x * 2 ** powers, scaled to sum to 1, in the place of x."""
    _align(x, powers)
    return np.divide(x, x.sum(), out=x)


@bare_kernel
def _align(x: Floats, powers: Ints) -> None:
    peak = -(2**62)
    for i in range(len(x)):
        peak = max(peak, powers[i]) if x[i] > 0 else peak
    power, factor = peak, 1.0
    for i in range(len(x)):
        if powers[i] != power:
            power, factor = powers[i], math.ldexp(1.0, max(-4000, min(0, powers[i] - peak)))
        x[i] *= factor


def as_columns(vectors: Sequence[Floats] | Floats) -> Floats:
    """Right-hand sides side by side, padded with zeros to a multiple of `PAD`."""
    columns = np.zeros((len(vectors[0]), -(-len(vectors) // PAD) * PAD))
    for place, vector in enumerate(vectors):
        columns[:, place] = vector
    return columns


def sojourn(rates: Floats, exits: Floats, inflows: Floats) -> Floats:
    """Solve x (-A) = w for each row w of `inflows`, where A has these off-diagonal rates and exit rates."""
    band, w = zero_matrix(len(rates), exits.copy(), np.empty(len(rates))), as_columns(inflows)
    band.matrix[:] = rates
    eliminate(band, band.size)
    forward(band, 0, w.ravel(), w.shape[1])
    backward(band, 0, w.ravel(), w.shape[1])
    return w[:, : len(inflows)].T
