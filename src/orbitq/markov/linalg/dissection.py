"""The stationary distribution of a chain without narrow levels, by nested dissection.

The states are split in two along a variable, with the separator between the halves last, and so on within
each half. Each part is then removed by GTH elimination in a dense *front*, which holds it and the later
states that it touches. This is the multifrontal method.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.linalg.gth import (
    MARGIN,
    TINY,
    Band,
    dense,
    eliminate,
    normalized,
    scaled_backward,
    zero_matrix,
)
from orbitq.markov.statespace.generator import SparseGenerator

_LEAF = 96
_DWARFS = (
    400  # a pivot that underflowed does no harm if all else is this many powers of 2 rarer than its state
)
_OVERHEAD = 1e6  # the cost of one front, in multiplications


class _Ordering(NamedTuple):
    """`order[place]` is a state, and `places` is the inverse. The other two arrays are scratch."""

    order: Indices
    places: Indices
    marks: Indices
    scratch: Indices


@dataclass(frozen=True, eq=False)
class Front:
    """A front eliminates the places from `start` to `end`, which touch the later places in `border`.

    It takes in the Schur complements of the last `children` fronts that have no parent yet.
    """

    start: int
    end: int
    border: Indices
    children: int


@dataclass(frozen=True, eq=False)
class Dissection:
    """An order of elimination, with the transposed generator, and its cost in multiplications and bytes."""

    order: Indices
    places: Indices
    fronts: list[Front]
    incoming: SparseGenerator
    work: float
    memory: float


def dissect(generator: SparseGenerator, states: Ints, most_work: float) -> Dissection | None:
    """The plan, or None as soon as it is plain that it takes more than `most_work` multiplications."""
    order, places = np.arange(generator.size, dtype=np.int32), np.empty(generator.size, dtype=np.int32)
    ordering = _Ordering(order, places, np.zeros_like(order), np.empty_like(order))
    pending, parts = [(0, generator.size)], []
    while pending:
        start, end = pending.pop()
        lower, upper = _split(generator, states, ordering, start, end) if end - start > _LEAF else (0, 0)
        halves = [(a, a + size) for a, size in ((start, lower), (start + lower, upper)) if size]
        parts.append((start + lower + upper, end, len(halves)))
        if (end - start - lower - upper) ** 3 * (4 if len(parts) == 1 else 1) > most_work:
            return None
        pending.extend(halves)
        if len(parts) % 1024 == 0:
            progress.report(f"Ordering {generator.size:,} states")
    places[order] = np.arange(generator.size, dtype=np.int32)
    incoming = generator.reversed()
    fronts: list[Front] = []
    waiting: list[Indices] = []
    work = stored = largest = 0.0
    for start, end, children in reversed(parts):
        inherited = np.concatenate([order[:0], *(waiting.pop() for _ in range(children))])
        border = np.sort(ordering.scratch[: _border(generator, incoming, ordering, start, end, inherited)])
        waiting.append(border)
        fronts.append(Front(start, end, border, children))
        size = end - start + len(border)
        work += (size**3 - len(border) ** 3) / 3 + _OVERHEAD
        stored, largest = stored + size * (end - start), max(largest, size)
    return Dissection(order, places, fronts, incoming, work, 8 * (stored + 3 * largest**2))


def eliminated_fronts(
    generator: SparseGenerator, plan: Dissection, leaks: Floats, task: str
) -> Iterator[tuple[Front, Band, int]]:
    """Each front in turn, its matrix after elimination, and the number of pivots that underflowed.

    `leaks` has the exit rate of each place. If all are 0, the last state is not eliminated.
    """
    slots, pivots = np.empty(generator.size, dtype=np.int32), np.empty(generator.size)
    updates: list[tuple[Indices, Floats]] = []  # the Schur complements that wait for their parent front
    work, leaking = 0.0, leaks.any()
    for front in plan.fronts:
        start, end, own = front.start, front.end, front.end - front.start
        band = zero_matrix(own + len(front.border), leaks[start:end], pivots[start:end])
        a = band.entries[MARGIN:].reshape(band.size, band.stride)
        slots[start:end], slots[front.border] = np.arange(own), np.arange(own, band.size)
        _assemble(generator, plan.incoming, plan.order[start:end], plan.places, start, slots, a)
        for _ in range(front.children):
            _extend_add(*updates.pop(), slots, a)
        lost = eliminate(band, own - (end == generator.size and not leaking))
        if leaking:
            leaks[front.border] += a[own:, :own] @ band.exits
        updates.append((front.border, a[own:, own : band.size].copy()))
        work += (band.size**3 - len(front.border) ** 3) / 3 + _OVERHEAD
        if band.size > 300:
            progress.report(task, work / plan.work)
        yield front, band, lost


def stationary_by_dissection(generator: SparseGenerator, plan: Dissection) -> Floats | None:
    """The stationary distribution of an irreducible chain. None if it leaves the range of floating point."""
    x, powers = np.zeros(generator.size), np.zeros(generator.size, dtype=np.int64)
    columns = []
    traps: list[bool] = []  # for each part that awaits its parent, whether a pivot in it underflowed
    for front, band, lost in eliminated_fronts(
        generator, plan, x, f"Solving {len(x):,} states by dissection"
    ):
        below = sum(traps.pop() for _ in range(front.children))
        if below > 1:  # there is no telling which of two such traps holds more of the probability
            return None
        traps.append(bool(lost or below))
        entries = np.concatenate([band.entries[:MARGIN], band.matrix[:, : len(band.pivots)].ravel()])
        columns.append((front, entries, band.pivots))
    x[-1], peak = 1, 0
    for front, entries, pivots in reversed(columns):
        own, given = len(pivots), front.border
        base = powers[given].max() if len(given) else 0
        values = np.concatenate([x[front.start : front.end], np.ldexp(x[given], powers[given] - base)])
        shifts, count = np.zeros(len(values), dtype=np.int64), own - (front.end == generator.size)
        if not scaled_backward(dense(len(values), own, entries, pivots[:0], pivots), count, values, shifts):
            return None
        highest = base + shifts.max(initial=0)
        if highest < peak + _DWARFS and (pivots[:count] == TINY).any():
            return None
        peak = max(peak, highest)
        x[front.start : front.end], powers[front.start : front.end] = values[:own], shifts[:own] + base
    return normalized(x, powers)[plan.places]


_LOWER, _UPPER, _TOUCHES = 1, 2, 4


@bare_kernel
def _split(
    generator: SparseGenerator, states: Ints, ordering: _Ordering, start: int, end: int
) -> tuple[int, int]:
    """Reorder a part as its lower half, its upper half and what separates them; give the halves' sizes."""
    (first, targets, _), (order, _, marks, scratch) = generator, ordering
    axis, widest, middle = 0, -1.0, 0.0
    for candidate in range(states.shape[1]):
        total = squares = 0.0
        origin = states[order[start], candidate]
        for place in range(start, end):
            value = float(states[order[place], candidate] - origin)
            total += value
            squares += value * value
        mean = total / (end - start)
        if squares - total * mean > widest:
            axis, widest, middle = candidate, squares - total * mean, origin + mean
    if widest <= 0:
        return 0, 0
    for place in range(start, end):
        marks[order[place]] = _LOWER if states[order[place], axis] <= middle else _UPPER
    for place in range(start, end):
        state = order[place]
        for edge in range(first[state], first[state + 1]):
            if (marks[state] | marks[targets[edge]]) & 3 == _LOWER | _UPPER:
                marks[state] |= _TOUCHES
                marks[targets[edge]] |= _TOUCHES
    balance = 0
    for place in range(start, end):
        if marks[order[place]] & _TOUCHES:
            balance += 1 if marks[order[place]] & _LOWER else -1
    separator = _TOUCHES | (_LOWER if balance < 0 else _UPPER)
    filled = lower = upper = 0
    for group in range(3):
        for place in range(start, end):
            mark = marks[order[place]]
            if (2 if mark == separator else (mark & 3) - 1) == group:
                scratch[filled] = order[place]
                filled += 1
        lower, upper = (filled, 0) if group == 0 else (lower, filled - lower if group == 1 else upper)
    for place in range(start, end):
        order[place] = scratch[place - start]
        marks[order[place]] = 0
    return (lower, upper) if max(lower, upper) < end - start else (0, 0)


@bare_kernel
def _border(
    outgoing: SparseGenerator,
    incoming: SparseGenerator,
    ordering: _Ordering,
    start: int,
    end: int,
    inherited: Indices,
) -> int:
    """List in the scratch the later places that a front or its children touch, and give their number."""
    order, places, marks, border = ordering
    count = 0
    for place in inherited:
        if place >= end and not marks[place]:
            marks[place], border[count] = 1, place
            count += 1
    for state in order[start:end]:
        for edges in (outgoing, incoming):
            for neighbor in edges.targets[edges.first[state] : edges.first[state + 1]]:
                place = places[neighbor]
                if place >= end and not marks[place]:
                    marks[place], border[count] = 1, place
                    count += 1
    for place in border[:count]:
        marks[place] = 0
    return count


@bare_kernel
def _assemble(
    outgoing: SparseGenerator,
    incoming: SparseGenerator,
    own: Indices,
    places: Indices,
    start: int,
    slots: Indices,
    a: Floats,
) -> None:
    """Add the rates among a front's `own` states, and those between them and its border."""
    for i, state in enumerate(own):
        for edge in range(outgoing.first[state], outgoing.first[state + 1]):
            if places[outgoing.targets[edge]] >= start:
                a[i, slots[places[outgoing.targets[edge]]]] += outgoing.rates[edge]
        for edge in range(incoming.first[state], incoming.first[state + 1]):
            if places[incoming.targets[edge]] >= start + len(own):
                a[slots[places[incoming.targets[edge]]], i] += incoming.rates[edge]


@bare_kernel
def _extend_add(border: Indices, update: Floats, slots: Indices, a: Floats) -> None:
    for i in range(len(border)):
        row = a[slots[border[i]]]
        for j in range(len(border)):
            row[np.uint32(slots[np.uint32(border[j])])] += update[i, j]
