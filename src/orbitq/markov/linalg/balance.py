"""The balance equations of a chain too wide to eliminate, and the iterations that mend an imbalance.

The unknowns are flows: each state's probability times its rate out. With the states in lexicographic order,
L and U hold the chances of the jumps into each state from earlier and from later ones, and the flows y
balance if y = (L + U) y. Every sum is taken on one thread in a fixed order, so that the digits do not depend
on the number of cores.
"""

import math
from functools import partial

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel, inline, kernel
from orbitq.markov.linalg.levels import spans_of
from orbitq.markov.statespace.generator import SparseGenerator, starts_of

_PATIENCE = 100  # steps without a new least residual
# A kernel that may not regroup its terms, which could underflow. Rows are too short to gain by it anyway.
_in_order = partial(kernel, _nrt=False, fastmath={"contract"})


class Balance:
    """The equations. `order[place]` is a state, and `places` is the inverse. Vectors go by place.

    Attributes:
        parts: L and U, listed by the place entered.
        totals: The rate out of each place.
        passes: How often all the edges have been gone through.
    """

    def __init__(self, generator: SparseGenerator, states: Ints) -> None:
        size = generator.size
        self._size, self.passes = size, 0
        progress.report(self.task)
        self.order, self.places = _lexicographic(states), np.empty(size, dtype=np.int32)
        self.places[self.order] = np.arange(size, dtype=np.int32)
        counts, self.totals = np.zeros((size, 2), dtype=np.int64), np.empty(size)
        outgoing = SparseGenerator(
            starts_of(np.diff(generator.first)[self.order]), *map(np.empty_like, generator[1:])
        )
        _renumber(generator, self.places, outgoing, self.totals, counts)
        self.parts = lower, upper = [
            SparseGenerator(first, np.empty(first[-1], dtype=np.int32), np.empty(first[-1]))
            for first in map(starts_of, counts.T)
        ]
        _split(outgoing, lower, upper, counts)
        self._zero = np.zeros(size)

    @property
    def task(self) -> str:
        """The words for a report of progress."""
        return f"Solving {self._size:,} states by iteration: step {self.passes:,}"

    def inflows(self, flow: Floats) -> Floats:
        """The flow into each state, given the flow out of each."""
        inflow = np.empty_like(flow)
        _gather(self.parts[0], self._zero, flow, inflow, False)
        _gather(self.parts[1], inflow, flow, inflow, False)
        self._count(1)
        return inflow

    def sweep(self, flow: Floats, source: Floats | None = None, times: int = 1) -> None:
        """Symmetric Gauss-Seidel, in place, for y = source + (L + U) y."""
        (lower, upper), source = self.parts, self._zero if source is None else source
        known = np.empty_like(flow)
        _gather(upper, source, flow, known, False)
        for _ in range(times):
            _relax(lower, source, known, flow, False)
            _relax(upper, source, known, flow, True)
            self._count(1)

    @np.errstate(all="ignore")
    def correction(self, scale: Floats, imbalance: Floats, reduction: float, passes: int = 1000) -> Floats:
        """Solve (I - L - U) y = imbalance, until the residual over `scale` has fallen by `reduction`.

        This is BiCGSTAB (van der Vorst) on (I - L)^-1 (I - L - U) (I - U)^-1, by Eisenstat's trick. It may
        stop short, with the best that it found, so the caller must look at the new imbalance.
        """
        (lower, upper), weights = self.parts, 1 / scale
        x, best, direction, v, t, spare = np.zeros((6, len(scale)))

        def product(given: Floats, into: Floats) -> None:
            _gather(upper, given, spare, spare, True)
            _finish_product(lower, given, spare, into)
            self._count(1)

        # Flow is conserved, so only an imbalance that sums to 0 can be mended. The rest is rounding.
        residual = imbalance - imbalance.sum() / scale.sum() * scale
        _gather(lower, residual, residual, residual, False)
        shadow, direction[:] = residual.copy(), residual
        rho = _dots(shadow, residual, weights)[0]
        least, goal, idle = math.inf, reduction**2 * rho, 0
        for _ in range(passes // 2):
            product(direction, v)
            alpha = np.float64(rho) / _dots(shadow, v, weights)[0]
            _combine(residual, 1.0, -alpha, v, 0.0, v)
            product(residual, t)
            across, along = _dots(residual, t, weights)
            omega = np.float64(across) / along if along else 0.0
            _combine(x, 1.0, alpha, direction, omega, residual)
            _combine(residual, 1.0, -omega, t, 0.0, t)
            previous, (rho, size) = rho, _dots(shadow, residual, weights)
            idle += 1
            if size < least / 2 or size <= goal:
                least, idle, best[:] = size, 0, x
            if not goal < size < math.inf or idle > _PATIENCE:
                break
            beta = np.float64(rho) / previous * alpha / omega
            _combine(direction, beta, 1.0, residual, -beta * omega, v)
        change = np.empty_like(best)
        _gather(upper, best, change, change, True)
        return change

    def _count(self, passes: int) -> None:
        self.passes += passes
        progress.report(self.task)


def _lexicographic(states: Ints) -> Ints:
    """The order of the states by their first variable, then their second, and so on."""
    spans = spans_of(states).tolist()
    if math.prod(spans) >= 2**62:
        return np.lexsort(states.T[::-1])
    strides = np.array([math.prod(spans[k + 1 :]) for k in range(len(spans))])
    return (states @ strides - states[0] @ strides).argsort()


@bare_kernel
def _renumber(
    generator: SparseGenerator, places: Indices, outgoing: SparseGenerator, totals: Floats, counts: Ints
) -> None:
    """Fill in the chances of the jumps by place, and count the edges into each from before and after it."""
    first, targets, rates = generator
    for state in range(len(places)):
        place, total = places[state], 0.0
        for edge in range(first[state], first[state + 1]):
            total += rates[edge]
        totals[place], shift = total, outgoing.first[place] - first[state]
        for edge in range(first[state], first[state + 1]):
            outgoing.targets[edge + shift] = places[np.uint32(targets[edge])]
            outgoing.rates[edge + shift] = rates[edge] / total
    for place in range(len(places)):
        for edge in range(outgoing.first[place], outgoing.first[place + 1]):
            counts[outgoing.targets[edge], int(outgoing.targets[edge] <= place)] += 1


@bare_kernel
def _split(outgoing: SparseGenerator, lower: SparseGenerator, upper: SparseGenerator, left: Ints) -> None:
    for place in range(len(left)):
        for edge in range(outgoing.first[place], outgoing.first[place + 1]):
            target = outgoing.targets[edge]
            if target > place:
                slot = lower.first[target + 1] - left[target, 0]
                lower.targets[slot], lower.rates[slot] = place, outgoing.rates[edge]
                left[target, 0] -= 1
            else:
                slot = upper.first[target] + left[target, 1] - 1
                upper.targets[slot], upper.rates[slot] = place, outgoing.rates[edge]
                left[target, 1] -= 1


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
    """Solve y = known + part y, and make `known` source + part y, for the sweep the other way."""
    for step in range(len(y)):
        place = len(y) - 1 - step if backward else step
        inflow = _entering(part, place, y)
        y[place], known[place] = known[place] + inflow, source[place] + inflow


@_in_order
def _finish_product(lower: SparseGenerator, x: Floats, upper: Floats, y: Floats) -> None:
    """y = upper + (I - L)^-1 (x - upper). It overwrites `upper`."""
    for place in range(len(y)):
        solved = x[place] - upper[place] + _entering(lower, place, upper)
        y[place], upper[place] = upper[place] + solved, solved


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
