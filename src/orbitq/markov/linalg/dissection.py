"""The stationary law of a chain without narrow levels, by nested dissection.

The states are cut in two along a variable, with the states that join the halves last, and so on within
each half. Each part is then removed in a dense front that holds it and the later states that it touches,
by the same elimination without subtraction that the levels use.
"""

from dataclasses import dataclass

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.linalg.gth import MARGIN, TINY, eliminate, full_shape, normalized, scaled_backward
from orbitq.markov.linalg.products import PAD
from orbitq.markov.statespace.generator import SparseGenerator

_LEAF = 96
_DWARFS = 400  # a well of unknown depth does no harm if all around it is this many powers of 2 rarer
_OVERHEAD = 1e6  # the cost of one front, in multiplications


@dataclass(frozen=True, eq=False)
class _Front:
    """Removes the places from `start` to `end`. It touches the places `border`, and follows `children`."""

    start: int
    end: int
    border: Indices
    children: int


@dataclass(frozen=True, eq=False)
class Dissection:
    order: Indices
    places: Indices
    fronts: list[_Front]
    incoming: SparseGenerator
    work: float
    memory: float


def dissect(generator: SparseGenerator, states: Ints, most_work: float) -> Dissection | None:
    """The plan, or None as soon as it is plain that it takes more than `most_work` multiplications."""
    order, scratch = np.arange(generator.size, dtype=np.int32), np.empty(generator.size, dtype=np.int32)
    marks = np.zeros(generator.size, dtype=np.int32)
    pending, parts = [(0, generator.size)], []
    while pending:
        start, end = pending.pop()
        lower = upper = 0
        if end - start > _LEAF:
            lower, upper = _split(
                generator.first, generator.targets, states, order, start, end, marks, scratch
            )
        halves = [(a, a + size) for a, size in ((start, lower), (start + lower, upper)) if size]
        parts.append((start + lower + upper, end, len(halves)))
        if (end - start - lower - upper) ** 3 * (4 if len(parts) == 1 else 1) > most_work:
            return None
        pending.extend(halves)
        if len(parts) % 1024 == 0:
            progress.report(f"Ordering {generator.size:,} states")
    places = np.empty_like(order)
    places[order] = np.arange(generator.size, dtype=np.int32)
    incoming = generator.reversed()
    fronts: list[_Front] = []
    waiting: list[Indices] = []
    work = stored = largest = 0.0
    for start, end, children in reversed(parts):
        inherited = np.concatenate([order[:0], *(waiting.pop() for _ in range(children))])
        links = (generator.first, generator.targets, incoming.first, incoming.targets)
        border = np.sort(scratch[: _border(*links, order, places, start, end, inherited, marks, scratch)])
        waiting.append(border)
        fronts.append(_Front(start, end, border, children))
        size = end - start + len(border)
        work += (size**3 - len(border) ** 3) / 3 + _OVERHEAD
        stored, largest = stored + size * (end - start), max(largest, size)
    return Dissection(order, places, fronts, incoming, work, 8 * (stored + 3 * largest**2))


def assemble_front(
    generator: SparseGenerator,
    plan: Dissection,
    front: _Front,
    slots: Indices,
    leftovers: list[tuple[Indices, Floats]],
) -> Floats:
    """A front's matrix: its own rates, and what its children left at the end of `leftovers`."""
    own = front.end - front.start
    size = own + len(front.border)
    storage = np.zeros(MARGIN + size * (size + PAD))
    a = storage[MARGIN:].reshape(size, size + PAD)
    slots[front.start : front.end], slots[front.border] = np.arange(own), np.arange(own, size)
    for links, inward in ((generator, False), (plan.incoming, True)):
        edges = (links.first, links.targets, links.rates)
        _assemble(*edges, plan.order, plan.places, front.start, front.end, slots, inward, a)
    for _ in range(front.children):
        _extend(*leftovers.pop(), slots, a)
    return storage


def eliminate_fronts(generator: SparseGenerator, plan: Dissection) -> Floats | None:
    """The stationary law of an irreducible chain, or None if a step leaves the range of floating point."""
    largest = max(front.end - front.start + len(front.border) for front in plan.fronts)
    shape, slots = np.empty((4, largest), dtype=np.int64), np.empty(generator.size, dtype=np.int32)
    pivots, exits = np.empty(generator.size), np.zeros(largest)
    leftovers: list[tuple[Indices, Floats]] = []
    columns, work = [], 0.0
    wells: list[bool] = []  # whether each leftover's part holds a place whose way out underflowed
    for front in plan.fronts:
        own = front.end - front.start
        size = own + len(front.border)
        storage = assemble_front(generator, plan, front, slots, leftovers)
        a = storage[MARGIN:].reshape(size, size + PAD)
        full_shape(shape, size)
        lost = eliminate(
            storage, size + PAD, shape, own - (front.end == generator.size), exits, pivots[front.start :]
        )
        below = sum(wells.pop() for _ in range(front.children))
        if below > 1:  # there is no telling which of two such wells is the deeper
            return None
        wells.append(bool(lost or below))
        leftovers.append((front.border, a[own:, own:size].copy()))
        columns.append(np.concatenate([storage[:MARGIN], a[:, :own].ravel()]))
        work += (size**3 - len(front.border) ** 3) / 3 + _OVERHEAD
        if size > 300:
            progress.report(f"Solving {generator.size:,} states by dissection", work / plan.work)
    x, powers = np.zeros(generator.size), np.zeros(generator.size, dtype=np.int64)
    x[-1], peak = 1, 0
    for front, a in zip(reversed(plan.fronts), reversed(columns), strict=True):
        own, given = front.end - front.start, front.border
        base = powers[given].max() if len(given) else 0
        values = np.concatenate([x[front.start : front.end], np.ldexp(x[given], powers[given] - base)])
        shifts = np.zeros(len(values), dtype=np.int64)
        full_shape(shape, len(values))
        count = own - (front.end == generator.size)
        if not scaled_backward(a, own, shape, count, pivots[front.start :], values, shifts):
            return None
        highest = base + shifts.max(initial=0)
        if highest < peak + _DWARFS and (pivots[front.start : front.start + count] == TINY).any():
            return None
        peak = max(peak, highest)
        x[front.start : front.end], powers[front.start : front.end] = values[:own], shifts[:own] + base
    return normalized(x, powers)[plan.places]


_LOWER, _UPPER, _TOUCHES = 1, 2, 4


@bare_kernel
def _split(
    first: Ints,
    targets: Indices,
    states: Ints,
    order: Indices,
    start: int,
    end: int,
    marks: Indices,
    scratch: Indices,
) -> tuple[int, int]:
    """Reorder a part as its lower half, its upper half and what separates them; give the halves' sizes."""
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
    first: Ints,
    targets: Indices,
    first_in: Ints,
    sources: Indices,
    order: Indices,
    places: Indices,
    start: int,
    end: int,
    inherited: Indices,
    marks: Indices,
    border: Indices,
) -> int:
    count = 0
    for place in inherited:
        if place >= end and not marks[place]:
            marks[place], border[count] = 1, place
            count += 1
    for state in order[start:end]:
        for neighbors in (
            targets[first[state] : first[state + 1]],
            sources[first_in[state] : first_in[state + 1]],
        ):
            for neighbor in neighbors:
                place = places[neighbor]
                if place >= end and not marks[place]:
                    marks[place], border[count] = 1, place
                    count += 1
    for place in border[:count]:
        marks[place] = 0
    return count


@bare_kernel
def _assemble(
    first: Ints,
    others: Indices,
    rates: Floats,
    order: Indices,
    places: Indices,
    start: int,
    end: int,
    slots: Indices,
    inward: bool,
    a: Floats,
) -> None:
    for place in range(start, end):
        state = order[place]
        for edge in range(first[state], first[state + 1]):
            other = places[others[edge]]
            if inward and other >= end:
                a[slots[other], place - start] += rates[edge]
            elif not inward and other >= start:
                a[place - start, slots[other]] += rates[edge]


@bare_kernel
def _extend(border: Indices, leftover: Floats, slots: Indices, a: Floats) -> None:
    for i in range(len(border)):
        row = a[slots[border[i]]]
        for j in range(len(border)):
            row[np.uint32(slots[np.uint32(border[j])])] += leftover[i, j]
