"""The Poisson equation Q h = -f and its dual x Q = -w, for the generator Q of an irreducible chain.

Q is singular, so one state z is given a leak at the rate κ. The fundamental matrix N = (-Q + κ e_z e_z')^-1
then holds the time spent in each state before the leak is taken. If f has the mean 0, N f solves the first
equation, and if w sums to 0, w N solves the second. Rounding errors grow with the time that it takes to reach
z, so z is the state with the most traffic: never the empty state, whose probability may be 1e-300.

N is factored in the order in which the stationary distribution was found.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Indices, Ints
from orbitq.errors import LimitError
from orbitq.limits import current_limits, require_memory
from orbitq.markov.linalg.blocks import level_blocks
from orbitq.markov.linalg.dissection import Dissection, Front, dissect, eliminated_fronts
from orbitq.markov.linalg.fundamental import LevelInverse
from orbitq.markov.linalg.gth import (
    MARGIN,
    Band,
    backward,
    backward_rewards,
    dense,
    forward,
    forward_rewards,
)
from orbitq.markov.linalg.levels import Levels, arrange_by
from orbitq.markov.linalg.reduction import reduce_levels
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.stationary import BORDERED, StationaryDistribution, suitable_levels

_MOST_WORK = 2e12  # multiplications, for a factorization that is repeated


class _Factors(NamedTuple):
    """The factors of one front: its own block with its pivots, and the blocks to and from its border."""

    front: Front
    band: Band
    outward: Floats
    inward: Floats


class FrontInverse(NamedTuple):
    """N, by nested dissection."""

    order: Indices
    factors: list[_Factors]

    def multiply(self, columns: Floats, left: bool) -> None:
        """Replace each column w by w N if `left`, and else by N w. Their number is a multiple of `PAD`."""
        values, width = columns[self.order], columns.shape[1]
        for each in self.factors:
            part = values[each.front.start : each.front.end]
            if left:
                forward(each.band, 0, part.ravel(), width)
            else:
                forward_rewards(each.band, part.ravel(), width)
            values[each.front.border] += (each.outward.T if left else each.inward) @ part
        for each in reversed(self.factors):
            part = values[each.front.start : each.front.end]
            part += (each.inward.T if left else each.outward) @ values[each.front.border]
            if left:
                backward(each.band, 0, part.ravel(), width)
            else:
                backward_rewards(each.band, part.ravel(), width)
        columns[self.order] = values


def invert(
    generator: SparseGenerator, states: Ints, law: StationaryDistribution
) -> LevelInverse | FrontInverse | None:
    """N. None if `law` came from iteration, or if the factors cost too much or leave floating point."""
    most_work = _MOST_WORK / 100 if law.solver == BORDERED else np.inf  # far jumps may make dissection dense
    order = law.levels or (dissect(generator, states, most_work) if law.check is None else None)
    if order is None or _bytes_for(generator, order) > current_limits().memory:
        return None
    leak = int(np.argmax(law.probabilities * generator.totals))
    return invert_in_order(generator, order, leak, f"Differentiating {generator.size:,} states")


def _bytes_for(generator: SparseGenerator, order: Levels | Dissection) -> float:
    return 2 * order.memory + 64.0 * generator.size * isinstance(order, Levels)


def elimination_order(generator: SparseGenerator, states: Ints) -> Levels | Dissection:
    """An order in which to factor N, for any generator with these edges."""
    order = suitable_levels(generator, states) or dissect(generator, states, _MOST_WORK)
    if order is None or np.sum(order.work) > _MOST_WORK:
        raise LimitError(f"{generator.size:,} states are too many to eliminate. Make the model smaller.")
    require_memory(_bytes_for(generator, order), f"eliminating {generator.size:,} states")
    return order


def for_fewer_edges(
    order: Levels | Dissection, generator: SparseGenerator, states: Ints
) -> Levels | Dissection:
    """An order for a generator that has only some of the edges for which `order` was made."""
    if not isinstance(order, Levels):
        return replace(order, incoming=generator.reversed())
    level = np.arange(len(order.sizes), dtype=np.int32).repeat(order.sizes)[order.places]
    return arrange_by(generator, states, level)


def invert_in_order(
    generator: SparseGenerator, plan: Levels | Dissection, leak: int, task: str
) -> LevelInverse | FrontInverse | None:
    """N, with the leak in a state that all others lead to. None if it is beyond floating point."""
    rate = float(generator.rates[generator.first[leak] : generator.first[leak + 1]].sum()) or 1.0
    if isinstance(plan, Levels):
        blocks = level_blocks(generator, plan)._replace(leaks=rate * (plan.order == leak))
        reduction = reduce_levels(blocks, task, fundamental=True)
        return None if reduction is None else LevelInverse(blocks, reduction, task)
    factors = []
    for front, band, lost in eliminated_fronts(generator, plan, rate * (plan.order == leak), task):
        if lost:
            return None
        if own := front.end - front.start:
            a = band.matrix
            entries = np.concatenate([band.entries[:MARGIN], a[:own, :own].ravel()])
            block = dense(own, own, entries, band.pivots[:0], band.pivots)
            factors.append(_Factors(front, block, a[:own, own:].copy(), a[own:, :own].copy()))
    return FrontInverse(plan.order, factors)
