"""A whole batch offered in one step, so that its transitions number in proportion to its largest size.

Offering its customers one after another means the same, but every one of them would split the transition.
"""

import numpy as np

from orbitq.arrays import Floats
from orbitq.limits import current_limits, over_limit
from orbitq.model.expressions.terms import Scalar, apply, total
from orbitq.stations.builder import Builder
from orbitq.stations.layout import Part
from orbitq.stations.transitions import (
    ARRIVING,
    OUTSIDE,
    Branches,
    Group,
    Transition,
    at_least_0,
    entry,
    least,
)


def offer_batch(build: Builder, t: Transition, group: Group, batch: Floats, limit: Scalar) -> Branches:
    """A batch fills the room, up to `limit`. Of those who do not fit, each may choose the orbit.

    `batch[k]` is the chance of the size k + 1, and `group` is still empty.
    """
    node, klass, largest = group.node, group.klass, len(batch)
    assert node is not None and klass is not None
    rooms = [(part, at_least_0(room)) for part, room in build.room(t, node, klass)]
    room = least(total(room for _, room in rooms), at_least_0(limit), float(largest))
    for size, chance in enumerate(batch.tolist(), 1):
        fits = t.times(chance * apply(">=", room, float(size)))
        if fits.rate != 0:
            yield from _admit(fits.move(OUTSIDE, group, float(size)), group, float(size), size, rooms)
    returning = build.return_chance(build.frame.nodes[node].orbit, klass, ARRIVING)
    assert isinstance(returning, float)
    for joining, (chances, excess) in enumerate(zip(*_overflow(batch, returning), strict=True)):
        overflows = t.times(entry(chances, room))._replace(name="overflow")
        if overflows.rate != 0:
            # The number who are lost changes no state, so its mean stands for it.
            overflows = overflows.move(OUTSIDE, group, room + entry(excess, room))
            for branch in _admit(overflows, group, room, largest - 1, rooms):
                yield from build.send_to_orbit(branch, group, node, float(joining))


def _admit(
    t: Transition, group: Group, number: Scalar, most: int, rooms: list[tuple[Part, Scalar]]
) -> Branches:
    """`number` (at most `most`) of a group, for whom there is room, fill each part's room in turn."""
    if not rooms or number == 0:
        yield t
        return
    (part, room), rest = rooms[0], rooms[1:]
    taken = least(number, room) if rest else number
    for branch in part.admit(t, group, taken, most, False):
        yield from _admit(branch, group, 0.0 if taken is number else number - taken, most, rest)


def _overflow(batch: Floats, returning: float) -> tuple[Floats, Floats]:
    """By [j, room]: the chance that a batch does not fit and j choose the orbit, and the mean excess then."""
    sizes = np.arange(len(batch) + 1)
    if len(sizes) ** 2 > current_limits().items:
        raise over_limit("items", f"batches of up to {len(batch)} need tables of that size squared")
    binomial, excess = np.zeros((2, len(sizes), len(sizes)))
    binomial[0, 0] = 1
    for n in sizes:
        excess[n, 1 : len(sizes) - n] = batch[n:]
        if n:
            binomial[n] = binomial[n - 1] * (1 - returning)
            binomial[n, 1:] += binomial[n - 1, :-1] * returning
    chances = excess @ binomial
    lost = excess @ (binomial * np.subtract.outer(sizes, sizes))
    return chances.T, (sizes + lost / np.where(chances > 0, chances, 1)).T
