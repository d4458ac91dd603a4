"""Finding levels that make a generator block Hessenberg, as that of a quasi-birth-and-death process (QBD) is.

A level is a value of one variable (or a run of values), numbered so that no edge goes down by more than one.
Edges may go up by any number. The cost of the reduction grows with a level's *rows*: the lower states with an
edge to it or past it. So the variable and direction with the fewest rows per level are chosen. Within a level
the states are in reverse Cuthill-McKee order from those that go up, which makes its block a band.
"""

from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel
from orbitq.limits import current_limits
from orbitq.markov.linalg.threads import on_each, pieces_of
from orbitq.markov.statespace.generator import SparseGenerator, starts_of

_MOST_CANDIDATES = 6
_ROOMY = 6e7  # numbers that are stored without a second thought


class Levels(NamedTuple):
    """An order of the states, level by level, and what the reduction will need.

    `order[place]` is a state and `places` its inverse. Level n has the places from `starts[n]` up to
    `starts[n + 1]`. `reach[state]` is the highest level that the state has an edge to, or its own. Level n
    has `row_counts[n]` rows, and `below[n]` and `above[n]` diagonals in its band.
    """

    order: Indices
    places: Indices
    starts: Ints
    reach: Indices
    row_counts: Ints
    below: Ints
    above: Ints

    @property
    def sizes(self) -> Ints:
        return self.starts[1:] - self.starts[:-1]

    @property
    def kept(self) -> Ints:
        """For how many of each level's last states the reduction stores its result.

        That is all of them, unless much memory is saved by keeping only those that go up.
        """
        sizes, rows = self.sizes, self.row_counts[:-1]
        few, whole = np.minimum(self.row_counts[1:], sizes), float(sizes @ rows)
        large = whole > min(_ROOMY, current_limits().memory / 16)
        return few if large and whole > 8 * float(few @ rows) else sizes

    @property
    def work(self) -> Floats:
        """Roughly, the multiplications for each level, with an allowance for each state's overhead."""
        rows, ups = self.row_counts[:-1].astype(float), np.minimum(self.row_counts[1:], self.sizes) + 0.0
        band = (self.below + self.above) / 2
        per_state = self.below * (self.above + 0.0) + band * (rows + ups) + rows * ups + 1000
        return self.sizes * per_state + ups * ups * (ups + rows)

    @property
    def memory(self) -> float:
        """The bytes for what is stored of each level, and for the level that is being eliminated."""
        sizes, rows = self.sizes.astype(float), self.row_counts
        in_hand = sizes * (np.minimum(sizes, self.below + self.above) + 4 * rows.max() + 64)
        return 8 * float(
            self.kept @ rows[:-1] + in_hand.max() + min(rows.max(), sizes.max()) ** 2 + rows.sum() / 2
        )


def spans_of(states: Ints) -> Ints:
    """How many values each variable has, from its least to its greatest."""
    least, greatest = states[0].copy(), states[0].copy()
    _find_extremes(states, least, greatest)
    return greatest - least + 1


def level_choices(generator: SparseGenerator, states: Ints) -> list[tuple[float, int, int]]:
    """(rows per level, variable, step) for the promising ways to cut levels, the best first.

    A level spans `step` values of the variable; a negative step counts them from the top.
    """
    spans = spans_of(states)
    widest = np.argsort(-spans, kind="stable")[:_MOST_CANDIDATES]

    def count(span: slice) -> Ints:
        counts = np.zeros((2, len(widest), 2), dtype=np.int64)
        _count_crossings(generator, states, span.start, span.stop, widest, counts[0], counts[1])
        return counts

    counts = np.array(on_each(count, pieces_of(len(states))))
    longest, crossings = counts[:, 0].max(axis=0), counts[:, 1].sum(axis=0)
    choices = []
    for k, axis in enumerate(widest.tolist()):
        for side, sign in enumerate((1, -1)):
            step = max(1, int(longest[k, 1 - side]))
            # Each cut between two values is crossed by `crossings / span` rows, whatever the step.
            rows = crossings[k, side] / max(1, spans[axis] - 1)
            if spans[axis] > step:
                choices.append(((rows + step - 1) * (1.0 if sign > 0 else 1.3), axis, sign * step))
    return sorted(choices, key=lambda choice: choice[0])  # of equals, the one with the most levels


def arrange(generator: SparseGenerator, states: Ints, axis: int, step: int) -> Levels:
    """The levels of one of the `level_choices`."""
    values = states[:, axis]
    level = values - values.min() if step > 0 else values.max() - values
    return arrange_by(generator, states, (level if abs(step) == 1 else level // abs(step)).astype(np.int32))


def arrange_by(generator: SparseGenerator, states: Ints, level: Indices) -> Levels:
    """The order of the states, given the level of each."""
    starts = starts_of(np.bincount(level))
    by_state, by_level = np.empty((4, generator.size), np.int32), np.zeros((3, len(starts) + 1), np.int64)
    order, places, reach, members = by_state[0], by_state[1], by_state[2], by_state[3]
    levels = Levels(order, places, starts, reach, by_level[0, :-1], by_level[1, :-2], by_level[2, :-2])
    _group(generator, level, starts[:-1].copy(), members, reach, by_level[0])
    by_level[0].cumsum(out=by_level[0])
    _order(generator, states, level, members, levels)
    return levels


@bare_kernel
def _find_extremes(states: Ints, least: Ints, greatest: Ints) -> None:
    for state in range(len(states)):
        for axis in range(len(least)):
            least[axis] = min(least[axis], states[state, axis])
            greatest[axis] = max(greatest[axis], states[state, axis])


@bare_kernel
def _count_crossings(
    generator: SparseGenerator, states: Ints, start: int, end: int, axes: Ints, longest: Ints, sums: Ints
) -> None:
    """For each variable and direction, the greatest and the sum of the states' longest steps."""
    first, targets = generator.first, generator.targets
    for state in range(start, end):
        for k in range(len(axes)):
            here = highest = lowest = states[state, axes[k]]
            for edge in range(first[state], first[state + 1]):
                there = states[np.uint32(targets[edge]), axes[k]]
                highest, lowest = max(highest, there), min(lowest, there)
            longest[k, 0], sums[k, 0] = max(longest[k, 0], highest - here), sums[k, 0] + highest - here
            longest[k, 1], sums[k, 1] = max(longest[k, 1], here - lowest), sums[k, 1] + here - lowest


@bare_kernel
def _group(
    generator: SparseGenerator, level: Indices, cursor: Ints, members: Indices, reach: Indices, changes: Ints
) -> None:
    """List the `members` level by level. Note each state's `reach`, and the `changes` in the row counts."""
    first, targets = generator.first, generator.targets
    for state in range(len(level)):
        highest = level[state]
        for edge in range(first[state], first[state + 1]):
            highest = max(highest, level[np.uint32(targets[edge])])
        reach[state] = highest
        changes[level[state] + 1] += 1
        changes[highest + 1] -= 1
        members[cursor[level[state]]] = state
        cursor[level[state]] += 1


@bare_kernel
def _sort_states(order: Indices, start: int, end: int, states: Ints) -> None:
    """Shell sort by the variables' values."""
    gap = (end - start) // 3 + 1
    while gap > 0:
        for i in range(start + gap, end):
            state, place = order[i], i
            while place - gap >= start:
                other, axis = order[place - gap], 0
                while axis < states.shape[1] - 1 and states[other, axis] == states[state, axis]:
                    axis += 1
                if states[other, axis] <= states[state, axis]:
                    break
                order[place] = other
                place -= gap
            order[place] = state
        gap = 0 if gap == 1 else max(1, gap * 4 // 9)


@bare_kernel
def _order(
    generator: SparseGenerator, states: Ints, level: Indices, members: Indices, levels: Levels
) -> None:
    """Order each level from its end, breadth first from the states that go up, and note its bandwidths."""
    first, targets = generator.first, generator.targets
    order, places, starts, reach, _, below, above = levels
    for n in range(len(starts) - 1):
        start, end = starts[n], starts[n + 1]
        free = head = unplaced = end
        for place in range(start, end):
            state = members[place]
            places[state] = -1
            if reach[state] > n:
                free -= 1
                order[free] = state
        _sort_states(order, free, end, states)
        for place in range(free, end):
            places[order[place]] = place
        while head > start:
            if head == free:
                while places[members[unplaced - 1]] >= 0:
                    unplaced -= 1
                free -= 1
                order[free], places[members[unplaced - 1]] = members[unplaced - 1], free
            head -= 1
            state = order[head]
            for edge in range(first[state], first[state + 1]):
                target = np.uint32(targets[edge])
                if level[target] == n:
                    if places[target] < 0:
                        free -= 1
                        order[free], places[target] = target, free
                    below[n] = max(below[n], head - places[target])
                    above[n] = max(above[n], places[target] - head)
