"""The balance equations of a chain too wide to eliminate, and the iterations that mend an imbalance.

The unknowns are flows: each state's probability times its rate out. The states are in lexicographic order,
and a large chain is cut into two blocks, one for each thread. L and U hold the chances of the jumps into each
state from earlier and from later ones of its block, and X those from other blocks. The flows y balance if
y = (L + U + X) y.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel, inline, kernel
from orbitq.markov.linalg.levels import spans_of
from orbitq.markov.linalg.threads import on_each, pieces_of
from orbitq.markov.statespace.generator import SparseGenerator, starts_of

_SAMPLE = 10_000
_PATIENCE = 100  # steps without a new least residual
# A kernel that may not regroup its terms, which could underflow. Rows are too short to gain by it anyway.
_in_order = partial(kernel, _nrt=False, fastmath={"contract"})


class Block(NamedTuple):
    """The rows of L, U and X for the places in `span`, listed by the place entered.

    L and U number their sources within the block, and X within the whole chain.
    """

    span: slice
    lower: SparseGenerator
    upper: SparseGenerator
    across: SparseGenerator


class Balance:
    """The equations. `order[place]` is a state, and `places` is the inverse. Vectors go by place.

    Attributes:
        totals: The rate out of each place.
        passes: How often all the edges have been gone through.
    """

    def __init__(self, generator: SparseGenerator, states: Ints) -> None:
        size, spans = generator.size, pieces_of(generator.size)
        self._size, self.passes = size, 0
        progress.report(self.task)
        self.order, self.places = _ordered(generator, states, len(spans) > 1), np.empty(size, dtype=np.int32)
        self.places[self.order] = np.arange(size, dtype=np.int32)
        self.totals, self._zero = np.empty(size), np.zeros(size)
        outgoing = SparseGenerator(
            starts_of(np.diff(generator.first)[self.order]), *map(np.empty_like, generator[1:])
        )
        on_each(
            lambda span: _renumber(generator, span.start, span.stop, self.places, outgoing, self.totals),
            spans,
        )
        self.blocks = on_each(partial(_block, outgoing), spans)

    @property
    def task(self) -> str:
        """The words for a report of progress."""
        return f"Solving {self._size:,} states by iteration: step {self.passes:,}"

    @property
    def terms(self) -> Ints:
        """The number of jumps into each place."""
        return np.concatenate([sum(np.diff(part.first) for part in block[1:]) for block in self.blocks])

    def inflows(self, flow: Floats) -> Floats:
        """The flow into each state, given the flow out of each."""
        inflow = np.empty_like(flow)

        def gather(block: Block) -> None:
            own = inflow[block.span]
            _gather(block.across, self._zero, flow, own, False)
            _gather(block.lower, own, flow[block.span], own, False)
            _gather(block.upper, own, flow[block.span], own, False)

        on_each(gather, self.blocks)
        self._count(1)
        return inflow

    def sweep(self, flow: Floats, source: Floats | None = None, times: int = 1) -> None:
        """Symmetric Gauss-Seidel within each block, in place, for y = source + (L + U + X) y."""
        given, (known, outer) = self._zero if source is None else source, np.empty((2, len(flow)))

        def relax(block: Block, first: bool) -> None:
            span = block.span
            if first:
                _gather(block.upper, self._zero, flow[span], known[span], False)
            _relax(block.lower, outer[span], known[span], flow[span], False)
            _relax(block.upper, outer[span], known[span], flow[span], True)

        for time in range(times):
            on_each(
                lambda block: _gather(block.across, given[block.span], flow, outer[block.span], False),
                self.blocks,
            )
            on_each(partial(relax, first=time == 0), self.blocks)
            self._count(1)

    @np.errstate(all="ignore")
    def correction(self, scale: Floats, imbalance: Floats, reduction: float, passes: int = 1000) -> Floats:
        """Solve (I - L - U - X) y = imbalance, until the residual over `scale` has fallen by `reduction`.

        This is BiCGSTAB (van der Vorst) on (I - L)^-1 (I - L - U - X) (I - U)^-1, by Eisenstat's trick. It
        may stop short, with the best that it found, so the caller must look at the new imbalance.
        """
        weights, (x, best, direction, v, t, spare, solved) = 1 / scale, np.zeros((7, len(scale)))

        def combine(block: Block, y: Floats, keep: float, a: float, u: Floats, b: float, w: Floats) -> None:
            _combine(y[block.span], keep, float(a), u[block.span], float(b), w[block.span])

        def dots(block: Block, a: Floats, b: Floats) -> tuple[float, float]:
            return _dots(a[block.span], b[block.span], weights[block.span])

        def product(given: Floats, update: _Update, into: Floats, against: Floats) -> Floats:
            """Update `given`, multiply it, and give the result's products with `against` and with itself."""

            def backward(block: Block) -> None:
                combine(block, given, *update)
                _gather(block.upper, given[block.span], spare[block.span], spare[block.span], True)

            def forward(block: Block) -> tuple[float, float]:
                span = block.span
                _finish_product(
                    block.lower, block.across, given[span], spare, span.start, solved[span], into[span]
                )
                return dots(block, against, into)

            on_each(backward, self.blocks)
            self._count(1)
            return np.asarray(np.sum(on_each(forward, self.blocks), axis=0))

        def advance(block: Block, alpha: float, omega: float) -> tuple[float, float]:
            combine(block, x, 1.0, alpha, direction, omega, residual)
            combine(block, residual, 1.0, -omega, t, 0.0, t)
            return dots(block, shadow, residual)

        # Flow is conserved, so only an imbalance that sums to 0 can be mended. The rest is rounding.
        residual = imbalance - imbalance.sum() / scale.sum() * scale
        on_each(lambda block: _substitute(block.lower, residual[block.span], False), self.blocks)
        shadow = residual.copy()
        rho = np.float64(_dots(shadow, residual, weights)[0])
        least, goal, idle, beta, omega = math.inf, reduction**2 * rho, 0, 0.0, 0.0
        for _ in range(passes // 2):
            alpha = rho / product(direction, (beta, 1.0, residual, -beta * omega, v), v, shadow)[0]
            across, along = product(residual, (1.0, -alpha, v, 0.0, v), t, residual)
            omega = across / along if along else 0.0
            sums = np.sum(on_each(partial(advance, alpha=alpha, omega=omega), self.blocks), axis=0)
            previous, (rho, size), idle = rho, sums, idle + 1
            if size < least / 2 or size <= goal:
                least, idle, best[:] = size, 0, x
            if not goal < size < math.inf or idle > _PATIENCE:
                break
            beta = float(rho / previous * alpha / omega)
        change = best.copy()
        on_each(lambda block: _substitute(block.upper, change[block.span], True), self.blocks)
        return change

    def _count(self, passes: int) -> None:
        self.passes += passes
        progress.report(self.task)


# To turn y into keep × y + a × u + b × w.
_Update = tuple[float, float, Floats, float, Floats]


def _substitute(part: SparseGenerator, y: Floats, backward: bool) -> None:
    """Solve a triangular system in place."""
    _gather(part, y, y, y, backward)


def _block(outgoing: SparseGenerator, span: slice) -> Block:
    counts = np.zeros((3, span.stop - span.start), dtype=np.int64)
    _count_entering(outgoing, span.start, counts)
    lower, upper, across = (
        SparseGenerator(first, np.empty(first[-1], dtype=np.int32), np.empty(first[-1]))
        for first in map(starts_of, counts)
    )
    _split(outgoing, span.start, lower, upper, across, counts)
    return Block(span, lower, upper, across)


def _ordered(generator: SparseGenerator, states: Ints, halved: bool) -> Ints:
    """The order of the states by their first variable, then their second, and so on.

    If they are to be `halved`, that is done first, along the variable across which the fewest jumps lead.
    """
    spans = spans_of(states).tolist()
    if (box := math.prod(spans)) >= 2**61:
        return np.lexsort(states.T[::-1])
    strides = np.array([math.prod(spans[k + 1 :]) for k in range(len(spans))])
    keys = states @ strides - states[0] @ strides
    if halved:
        edges = np.linspace(0, len(generator.rates) - 1, _SAMPLE).astype(np.int64)
        sources = generator.first.searchsorted(edges, "right") - 1
        before, after = (
            states[ends] + keys[ends, None] / (2 * box) for ends in (sources, generator.targets[edges])
        )
        step = len(states) // _SAMPLE + 1
        middles = np.median(states[::step] + keys[::step, None] / (2 * box), axis=0)
        axis = (generator.rates[edges] @ ((before > middles) != (after > middles))).argmin()
        keys += 2 * box * (states[:, axis] + keys / (2 * box) > middles[axis])
    return keys.argsort()


@bare_kernel
def _renumber(
    generator: SparseGenerator,
    start: int,
    end: int,
    places: Indices,
    outgoing: SparseGenerator,
    totals: Floats,
) -> None:
    """Fill in the chances of the jumps by place, for the states from `start` up to `end`."""
    first, targets, rates = generator
    for state in range(start, end):
        place, total = places[state], 0.0
        for edge in range(first[state], first[state + 1]):
            total += rates[edge]
        totals[place], shift = total, outgoing.first[place] - first[state]
        for edge in range(first[state], first[state + 1]):
            outgoing.targets[edge + shift] = places[np.uint32(targets[edge])]
            outgoing.rates[edge + shift] = rates[edge] / total


@bare_kernel
def _count_entering(outgoing: SparseGenerator, start: int, counts: Ints) -> None:
    """Count the edges of L, U and X into each place of the block at `start`."""
    size = counts.shape[1]
    for place in range(len(outgoing.first) - 1):
        source = place - start
        for edge in range(outgoing.first[place], outgoing.first[place + 1]):
            target = outgoing.targets[edge] - start
            if 0 <= target < size:
                counts[int(target <= source) if 0 <= source < size else 2, target] += 1


@bare_kernel
def _split(
    outgoing: SparseGenerator,
    start: int,
    lower: SparseGenerator,
    upper: SparseGenerator,
    across: SparseGenerator,
    left: Ints,
) -> None:
    """List those edges. The nearest source comes last, since a sweep has only just found its value."""
    size = left.shape[1]
    for place in range(len(outgoing.first) - 1):
        source = place - start
        for edge in range(outgoing.first[place], outgoing.first[place + 1]):
            target = outgoing.targets[edge] - start
            if not 0 <= target < size:
                continue
            if not 0 <= source < size:
                slot = across.first[target + 1] - left[2, target]
                across.targets[slot], across.rates[slot] = place, outgoing.rates[edge]
                left[2, target] -= 1
            elif target > source:
                slot = lower.first[target + 1] - left[0, target]
                lower.targets[slot], lower.rates[slot] = source, outgoing.rates[edge]
                left[0, target] -= 1
            else:
                slot = upper.first[target] + left[1, target] - 1
                upper.targets[slot], upper.rates[slot] = source, outgoing.rates[edge]
                left[1, target] -= 1


@inline
def _entering(part: SparseGenerator, place: int, x: Floats) -> float:
    total, edge, end = 0.0, np.uint64(part.first[place]), np.uint64(part.first[place + 1])
    while edge < end:
        total += part.rates[edge] * x[np.uint32(part.targets[edge])]
        edge += np.uint64(1)
    return total


@_in_order
def _gather(part: SparseGenerator, b: Floats, x: Floats, y: Floats, backward: bool) -> None:
    """y = b + part x. Where y is x, this solves the triangular system."""
    for step in range(len(y)):
        place = len(y) - 1 - step if backward else step
        y[place] = b[place] + _entering(part, place, x)


@_in_order
def _relax(part: SparseGenerator, source: Floats, known: Floats, y: Floats, backward: bool) -> None:
    """Solve y = source + known + part y, and make `known` part y, for the sweep the other way."""
    for step in range(len(y)):
        place = len(y) - 1 - step if backward else step
        inflow = _entering(part, place, y)
        y[place], known[place] = (source[place] + known[place]) + inflow, inflow


@_in_order
def _finish_product(
    lower: SparseGenerator,
    across: SparseGenerator,
    x: Floats,
    upper: Floats,
    start: int,
    solved: Floats,
    y: Floats,
) -> None:
    """y = upper + (I - L)^-1 (x - upper - X upper), for the block at `start`. `upper` is for all blocks."""
    for place in range(len(y)):
        own = upper[start + place]
        solved[place] = x[place] - own - _entering(across, place, upper) + _entering(lower, place, solved)
        y[place] = own + solved[place]


@_in_order
def _dots(a: Floats, b: Floats, weights: Floats) -> tuple[float, float]:
    """The products a b and b b, after each vector is multiplied by the weights."""
    across = along = 0.0
    for i in range(len(a)):
        weighted = b[i] * weights[i]
        across += (a[i] * weights[i]) * weighted
        along += weighted * weighted
    return across, along


@bare_kernel
def _combine(x: Floats, keep: float, a: float, u: Floats, b: float, v: Floats) -> None:
    for i in range(len(x)):
        x[i] = keep * x[i] + a * u[i] + b * v[i]
