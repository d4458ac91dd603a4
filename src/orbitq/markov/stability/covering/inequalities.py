"""The drift of a Lyapunov function in all far states, as finitely many linear forms.

The function is V = w·x + h(cell): a weight for each long variable, and a term for the cell. Its drift in a
state is the sum, over the jumps, of the rate times the change in V. On a box that is a ratio of polynomials
(see `ratios`), and each monomial's coefficient is a *row*:

    gains · w + Σ over the row's edges of rate × (h[target] − h[node])

In any state of the box the drift is a sum of rows with weights that are not negative, and the same weights
make the rows' `time` add up to 1. So if every row is at most 0, and below 0 where it has time, the drift is
below some −ε in the whole box. A row without time stands for rates that grow with a variable.

Where a jump may land in several cells, its edge leads to a *choice* node, which has a row for each of them.
Those rows make its h at least as high as any of theirs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import accumulate, pairwise

import numpy as np

from orbitq.arrays import Flags, Floats, Ints
from orbitq.markov.stability.covering.cells import MOST_ENTRIES, Cells, Moves
from orbitq.markov.stability.covering.ratios import Monomial, Ratio, TooLargeError, constant, only_where
from orbitq.markov.statistics import finite_or_zero
from orbitq.model.expressions.terms import Scalar

Face = tuple[int, ...]  # variables that are all far out; the others may have any value

BOUNDED, STEEP = -1, -2
ROUNDING = 2e-14  # a sum this small beside its terms counts as 0
_MOST_ROUNDING = 1e-7  # of a row's size: with more, a row that seems to be 0 shows nothing


@dataclass(frozen=True, eq=False)
class Edges:
    """Edge e belongs to `row[e]`. `least` and `most` bound its change in each weighted variable.

    For a function with a square in it, `before` and `after` are the rate times the sum of those variables,
    as the jump begins and as it ends.
    """

    row: Ints
    target: Ints
    rate: Floats
    least: Floats
    most: Floats
    before: Floats | None = None
    after: Floats | None = None


@dataclass(frozen=True, eq=False)
class Inequalities:
    """The rows for some faces. Nodes are the cells (a copy for each face if `apart`), then the choices.

    Attributes:
        axes: The variables that have weights.
        node, face, time: For each row. `face` is its place in `faces`, or -1 in the row of a choice.
        gains: For each row, the rate at which each weighted variable changes.
        growth: How a row's weight may grow: BOUNDED, in proportion to the variable at this position, or
            STEEP.
        extras: For each row, its part of each further formula that was asked for.
    """

    axes: list[int]
    faces: Sequence[Face]
    apart: bool
    nodes: int
    node: Ints
    face: Ints
    time: Floats
    gains: Floats
    growth: Ints
    extras: Floats
    edges: Edges

    def by_row(self, values: Floats) -> Floats:
        """For each row, the sum of a value over its edges."""
        return np.bincount(self.edges.row, values, len(self.node)).astype(float, copy=False)

    @cached_property
    def sizes(self) -> Floats:
        """The scale of each row."""
        return self.by_row(self.edges.rate) + self.time + np.abs(self.gains).sum(axis=1)

    @cached_property
    def timed(self) -> Flags:
        return self.time > 0

    @cached_property
    def real(self) -> Flags:
        """The rows that are not those of choices."""
        return self.face >= 0

    @property
    def finite_steps(self) -> bool:
        return bool(np.isfinite(self.edges.least).all() and np.isfinite(self.edges.most).all())

    def rewards(self, weights: Floats) -> tuple[Floats, Floats]:
        """`gains · w` for each row, and the size of the terms in it. `weights` has a row for each face."""
        own = weights[self.face] * self.real[:, None]
        steps, gains = np.abs(finite_or_zero(self.edges.most) * own[self.edges.row]), self.gains * own
        return gains.sum(axis=1), self.by_row(self.edges.rate * steps.sum(axis=1)) + np.abs(gains).sum(axis=1)

    def drifts(self, rewards: Floats, terms: Floats, h: Floats) -> tuple[Floats, Floats]:
        """The value of each row, and how much of that may be rounding."""
        there, here, rate = h[self.edges.target], h[self.node][self.edges.row], self.edges.rate
        rounding = ROUNDING * (terms + self.by_row(rate * (np.abs(there) + np.abs(here))))
        return rewards + self.by_row(rate * (there - here)), rounding

    def hold(self, drifts: Floats, rounding: Floats, strict: Flags) -> bool:
        """Whether the strict rows are below 0, and the others are not above it."""
        level = (drifts <= rounding) & (rounding <= _MOST_ROUNDING * self.sizes)
        return bool(((drifts < -rounding) | (level & ~strict) | ~self.real).all())

    def with_choices_made(self, h: Floats) -> Floats:
        """`h`, where each choice has the highest value among its options."""
        if self.real.all():
            return h
        options = ~self.real[self.edges.row]
        choices, made = self.node[self.edges.row[options]], h.copy()
        made[choices] = -np.inf
        np.maximum.at(made, choices, h[self.edges.target[options]])
        return made

    def among(self, keep: Flags) -> "Inequalities":
        """The rows in `keep`."""
        kept = keep[self.edges.row]
        columns = {name: value[kept] for name, value in vars(self.edges).items() if value is not None}
        edges = Edges(**columns | {"row": (keep.cumsum() - 1)[columns["row"]]})
        names = ("node", "face", "time", "gains", "growth", "extras")
        return replace(self, edges=edges, **{name: getattr(self, name)[keep] for name in names})

    def on_faces(self, faces: Sequence[Face]) -> "Inequalities":
        """The rows of these faces alone."""
        return self.among(np.array([face in faces for face in self.faces] + [True])[self.face])

    def same_as(self, other: "Inequalities") -> bool:
        pairs = [(self.gains, other.gains), (self.node, other.node)]
        pairs += [(self.edges.rate, other.edges.rate), (self.edges.target, other.edges.target)]
        return all(np.array_equal(*pair) for pair in pairs)


def inequalities(
    cells: Cells,
    faces: Sequence[Face],
    far: Mapping[int, float],
    *,
    apart: bool = False,
    square: bool = False,
    extras: Sequence[Scalar] = (),
) -> Inequalities | None:
    """The rows for the states of each face, in which its variables are at least as high as in `far`.

    None if some rate or step cannot be enclosed. With `square`, `gains` has the one column of the square of
    the weighted variables' sum.
    """
    members, lows = [], []
    for face in faces:
        floors = [far[axis] for axis in face]
        members.append(np.flatnonzero((cells.highs[:, face] >= floors).all(axis=1)))
        lows.append(cells.lows[members[-1]])
        lows[-1][:, face] = np.maximum(lows[-1][:, face], floors)
    cell, face_of = np.concatenate(members), np.arange(len(faces)).repeat([len(each) for each in members])
    moves, axes = (
        Moves(cells.process, np.concatenate(lows), cells.highs[cell], cells.spans, extras),
        cells.ranged,
    )
    steps, least, most = zip(*map(moves.steps, axes), strict=True)
    formulas = _squared(moves, axes, steps) if square else [[_gain(moves, each) for each in steps]]
    monomials, time, (rates, further, gains, *weighted) = _coefficients(
        moves, [moves.rates, moves.extras, *formulas]
    )
    if not np.isfinite(gains).all() or not np.isfinite(rates).all():
        return None

    # There is a row for each box and monomial that is not empty, and an edge for each move with a rate in it.
    used = (time > 0) | gains.any(axis=0) | rates.any(axis=0)
    for each in weighted:
        used |= each.any(axis=0)
    box, monomial = used.T.nonzero()
    rows = np.zeros(used.shape, dtype=np.int64)
    rows[monomial, box] = np.arange(len(box))
    by_move = [each[moves.jump, :, moves.box] for each in (rates, *weighted)]
    move, power = reduce(np.logical_or, by_move).nonzero()

    offsets = face_of * len(cells) * apart
    first_choice = len(cells) * (len(faces) if apart else 1)
    targets, choices, options = _targets(cells, moves, offsets, first_choice)
    row, count = rows[power, moves.box[move]], len(choices)
    order = row.argsort(kind="stable")
    move, power = move[order], power[order]

    def with_choices(values: np.ndarray, filler: float) -> np.ndarray:
        if not count:
            return values
        return np.concatenate([values, np.full((count, *values.shape[1:]), filler, dtype=values.dtype)])

    edges = Edges(
        np.concatenate([row[order], len(box) + np.arange(count)]),
        np.concatenate([targets[move], options]),
        with_choices(by_move[0][move, power], 1.0),
        *(with_choices(np.array(bounds).T[move], 0.0) for bounds in (least, most)),
        *(with_choices(each[move, power], 0.0) for each in by_move[1:]),
    )
    return Inequalities(
        axes=axes,
        faces=faces,
        apart=apart,
        nodes=int(choices.max(initial=first_choice - 1)) + 1,
        node=np.concatenate([(offsets + cell)[box], choices]),
        face=with_choices(face_of[box], -1),
        time=with_choices(time[monomial, box], 0.0),
        gains=with_choices(gains[:, monomial, box].T, 0.0),
        growth=with_choices(_growth(moves, monomials, time)[monomial, box], BOUNDED),
        extras=with_choices(further[:, monomial, box].T, 0.0),
        edges=edges,
    )


def _flow(moves: Moves, jump: int, amount: Ratio) -> Ratio:
    """A jump's rate times an amount, which may have no value where the jump is off."""
    rate = moves.rates[jump]
    return only_where(sum(rate.numerator.values()) > 0, moves.algebra.multiply(rate, amount))


def _gain(moves: Moves, steps: Mapping[int, Ratio]) -> Ratio:
    return moves.algebra.total(_flow(moves, jump, step) for jump, step in steps.items())


def _squared(moves: Moves, axes: list[int], steps: Sequence[Mapping[int, Ratio]]) -> list[list[Ratio]]:
    """With N the variables' sum above their `min`: the drift of N², and each rate times the old and new N."""
    algebra = moves.algebra
    floor = constant(-float(sum(moves.process.axes[axis].low for axis in axes)))
    size = algebra.total([floor, *(moves.enclosure[axis] for axis in axes)])
    squares, before, after = {}, [], []
    for jump in range(len(moves.rates)):
        step = algebra.total(each[jump] for each in steps if jump in each)
        new = algebra.add(size, step)
        squares[jump] = algebra.multiply(step, algebra.add(size, new))
        before.append(_flow(moves, jump, size))
        after.append(_flow(moves, jump, new))
    return [[_gain(moves, squares)], before, after]


def _coefficients(moves: Moves, groups: list[list[Ratio]]) -> tuple[list[Monomial], Floats, list[Floats]]:
    """Over one denominator: the monomials, its coefficients, and each group's by [ratio, monomial, box]."""
    algebra = moves.algebra
    numerators, factors = algebra.over_one_denominator([ratio for group in groups for ratio in group])
    polynomials = [algebra.denominator(factors), *numerators]
    monomials = sorted({key for polynomial in polynomials for key in polynomial})
    if len(polynomials) * len(monomials) * algebra.size > MOST_ENTRIES:
        raise TooLargeError
    table = np.zeros((len(polynomials), len(monomials), algebra.size))
    places = {key: place for place, key in enumerate(monomials)}
    for rows, polynomial in zip(table, polynomials, strict=True):
        for key, value in polynomial.items():
            rows[places[key]] = value
    ends = accumulate([1, *map(len, groups)])
    return monomials, table[0], [table[start:end] for start, end in pairwise(ends)]


def _targets(cells: Cells, moves: Moves, offsets: Ints, first_choice: int) -> tuple[Ints, Ints, Ints]:
    """The node that each move leads to, and pairs of a choice and one of its options."""
    which, corners = cells.landings(moves)
    landings = offsets[moves.box[which]] + cells.find(corners)
    if len(which) == len(moves.box):
        return landings, landings[:0], landings[:0]
    counts = np.bincount(which)
    firsts = counts.cumsum() - counts
    targets, several = landings[firsts], np.flatnonzero(counts > 1)
    # Moves with the same options share their choice. A set of options is told by the sum of its members'
    # hashes.
    hashes = (landings + 1) * 0x2545F4914F6CDD1D
    sets = np.add.reduceat((hashes ^ (hashes >> 29)) * 0x2545F4914F6CDD1D, firsts)
    _, distinct, kinds = np.unique(sets[several], return_index=True, return_inverse=True)
    targets[several] = first_choice + kinds
    listed = np.isin(which, several[distinct])
    return targets, targets[which[listed]], landings[listed]


def _growth(moves: Moves, monomials: list[Monomial], time: Floats) -> Ints:
    """`Inequalities.growth` for each monomial and box.

    A monomial of the denominator is bounded. Times a variable's unknown, it grows no faster than that
    variable.
    """
    growth = np.where(time > 0, BOUNDED, STEEP)
    for place, key in enumerate(monomials):
        for axis, unknown in moves.enclosure.unknowns.items():
            if unknown in key:
                rest = key[: key.index(unknown)] + key[key.index(unknown) + 1 :]
                if rest in monomials:
                    linear = (time[monomials.index(rest)] > 0) & np.isinf(moves.highs[:, axis])
                    growth[place, linear & (growth[place] == STEEP)] = axis
    return growth
