"""Solving x Q = -w and Q h = -f for the generator Q of an irreducible chain.

Q is singular, so one state z is given a leak at the rate κ. Then N = (-Q + κ e_z e_z')^-1 holds the time
spent in each state before the leak is taken. Where w sums to 0, w N solves the first system, and where f has
the mean 0, N f solves the second. Rounding errors grow with the time that it takes to reach z, so z is the
state with the most traffic: never the empty state, whose probability may be 1e-300.

Each inverse keeps the order in which the stationary law was found.
"""

from typing import Protocol

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Indices, Ints
from orbitq.limits import current_limits
from orbitq.markov.linalg.dissection import Dissection, assemble_front, dissect
from orbitq.markov.linalg.gth import (
    MARGIN,
    backward,
    eliminate,
    forward,
    full_shape,
    gather_earlier,
    gather_later,
)
from orbitq.markov.linalg.level_inverse import LevelInverse, memory_for
from orbitq.markov.linalg.products import PAD
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.stationary import StationaryDistribution


class Inverse(Protocol):
    """Both methods work in place on columns, whose number is a multiple of `PAD`."""

    sound: bool

    def left(self, w: Floats) -> None: ...

    def right(self, f: Floats) -> None: ...


def invert(generator: SparseGenerator, states: Ints, law: StationaryDistribution) -> Inverse | None:
    """N; None if the law came from iteration, or the factors do not fit in memory or in floating point."""
    rates_out = np.bincount(generator.sources, generator.rates, generator.size)
    leak = int(np.argmax(law.probabilities * rates_out))
    rate = float(rates_out[leak]) or 1.0
    inverse: Inverse | None = None
    if law.levels is not None:
        if memory_for(law.levels) <= current_limits().memory:
            inverse = LevelInverse(generator, law.levels, leak, rate)
    elif law.check is None:
        plan = dissect(generator, states, np.inf)
        if plan is not None and 2 * plan.memory <= current_limits().memory:
            inverse = _FrontInverse(generator, plan, leak, rate)
    return inverse if inverse is not None and inverse.sound else None


class _FrontInverse:
    """The factors of nested dissection: each front's own block, and those to and from its border."""

    def __init__(self, generator: SparseGenerator, plan: Dissection, leak: int, rate: float) -> None:
        self._plan, self.sound = plan, True
        largest = max(front.end - front.start + len(front.border) for front in plan.fronts)
        self._shape, self._pivots = np.empty((4, largest), dtype=np.int64), np.empty(generator.size)
        self._blocks: list[tuple[Floats, Floats, Floats]] = []
        slots, leaks = np.empty(generator.size, dtype=np.int32), np.zeros(generator.size)
        leaks[plan.places[leak]] = rate
        leftovers: list[tuple[Indices, Floats]] = []
        for front in plan.fronts:
            own = front.end - front.start
            size = own + len(front.border)
            storage = assemble_front(generator, plan, front, slots, leftovers)
            a = storage[MARGIN:].reshape(size, size + PAD)
            full_shape(self._shape, size)
            exits = leaks[front.start : front.end]
            self.sound &= not eliminate(
                storage, size + PAD, self._shape, own, exits, self._pivots[front.start :]
            )
            leaks[front.border] += a[own:, :own] @ exits
            leftovers.append((front.border, a[own:, own:size].copy()))
            block = np.concatenate([storage[:MARGIN], a[:own, :own].ravel()])
            self._blocks.append((block, a[:own, own:size].copy(), a[own:, :own].copy()))
            progress.report(f"Differentiating {generator.size:,} states")

    def left(self, w: Floats) -> None:
        self._sweep(w, left=True)

    def right(self, f: Floats) -> None:
        self._sweep(f, left=False)

    def _sweep(self, columns: Floats, left: bool) -> None:
        values, width, shape = columns[self._plan.order], columns.shape[1], self._shape
        fronts = [pair for pair in zip(self._plan.fronts, self._blocks, strict=True) if pair[1][1].shape[0]]
        for front, (block, outward, inward) in fronts:
            part, own = values[front.start : front.end], front.end - front.start
            full_shape(shape, own)
            if left:
                forward(block, own, shape, 0, own, part.ravel(), width)
            else:
                gather_earlier(block, own, shape, own, self._pivots[front.start :], part.ravel(), width)
            values[front.border] += (outward.T if left else inward) @ part
        for front, (block, outward, inward) in reversed(fronts):
            part, own = values[front.start : front.end], front.end - front.start
            part += (inward.T if left else outward) @ values[front.border]
            full_shape(shape, own)
            if left:
                backward(block, own, shape, 0, own, self._pivots[front.start :], part.ravel(), width)
            else:
                gather_later(block, own, shape, own, part.ravel(), width)
        columns[self._plan.order] = values
