"""Certificates of stability and of instability, and finding them on given cells."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.markov.stability.covering.cells import MOST_CELLS, Cells
from orbitq.markov.stability.covering.enclosure import Spans
from orbitq.markov.stability.covering.inequalities import Face, Inequalities, inequalities
from orbitq.markov.stability.covering.ratios import TooLargeError
from orbitq.markov.stability.functions.linear import climbs, falls, rises
from orbitq.markov.stability.functions.quadratic import square_falls, square_rises
from orbitq.markov.stability.functions.weights import falling_weights, rising_weights
from orbitq.model.process import Process

Far = Mapping[int, int]  # for each long variable, the value from which it counts as far out

_BUDGET, _LEAST_COST = 60_000, 200  # in rows for which weights are sought
_ALL_SETS = 4  # with more variables, an escape is sought in each alone and in all together


class Budget:
    """What one search may spend. It counts rows, not seconds, so that all machines agree."""

    def __init__(self) -> None:
        self.left = _BUDGET

    def pay(self, rows: Inequalities, price: float = 1.0) -> Inequalities:
        if self.left <= 0:
            raise TooLargeError
        self.left -= int(price * max(_LEAST_COST, len(rows.node)))
        return rows


@dataclass(frozen=True, eq=False)
class Stable:
    """A Lyapunov function falls wherever some long variable is at least as high as in `far`.

    `weights` are those of the cells' ranged variables, or None if the function has a square in it.
    """

    cells: Cells
    far: Far
    weights: Floats | None

    def holds_from(self, far: Far) -> bool:
        """Whether some such function falls from `far` on."""
        return self._within(far) or self._like(self.cells, far) is not None

    def covers(self, process: Process, far: Far) -> bool:
        """Whether this very certificate proves the same of `process`, from `far` on."""
        return self._within(far) and self.cells.serve(process)

    def _within(self, far: Far) -> bool:
        return all(far[axis] >= level for axis, level in self.far.items())

    def carried_over(self, process: Process, far: Far, spans: Spans | None = None) -> "Stable | None":
        """A certificate from `far` on for the model with other parameters, and all constants in `spans`."""
        with suppress(TooLargeError), np.errstate(all="ignore"):
            cells = Cells(process, self.cells.starts, self.cells.corners, MOST_CELLS, spans)
            return self._like(cells, far) if cells.ranged == self.cells.ranged else None
        return None

    @np.errstate(all="ignore")
    def _like(self, cells: Cells, far: Far) -> "Stable | None":
        with suppress(TooLargeError):
            trial = Candidates(cells, far, Budget())
            if self.weights is None:
                return None if cells.spans else trial.stable_by_square()
            return trial.stable_with(self.weights) or (None if cells.spans else trial.stable_by_program())
        return None


@dataclass(frozen=True, eq=False)
class Unstable:
    """w·x does not fall on average wherever a `growing` variable is at least as high as in `far`.

    `critical` says that it need not rise either, and is None if the proof does not tell.
    """

    cells: Cells
    far: Far
    weights: Floats
    critical: bool | None

    @property
    def growing(self) -> list[int]:
        """The endless variables whose weights are positive."""
        return [axis for axis in self.cells.endless if self.weights[self.cells.ranged.index(axis)] > 0]

    def is_reached(self, explored: Ints) -> bool:
        """Whether the chain can get as far out as it likes from the `explored` states."""
        cells, axes = self.cells, self.cells.ranged
        known = (explored[:, axes] @ self.weights).max()
        highest = np.where(self.weights > 0, cells.highs[:, axes], cells.lows[:, axes]) @ self.weights
        rows = inequalities(cells, [()], self.far)
        return rows is not None and climbs(rows, self.weights, highest >= known - 1e-9 * abs(known))


class Candidates:
    """The kinds of Lyapunov function that can be tried on some cells, in the states from `far` on.

    A drift of 0 is trusted only if those states begin `near`: further out, rates that grow leave too much
    rounding.
    """

    def __init__(self, cells: Cells, far: Far, budget: Budget, near: bool = False) -> None:
        self.cells, self.far, self.near, self._budget = cells, far, near, budget
        self._axes = [axis for axis in cells.ranged if cells.highs[:, axis].max() >= far.get(axis, np.inf)]
        self._faces: list[Face] = [(axis,) for axis in self._axes]
        self.rows = inequalities(cells, self._faces, far) if self._axes else None
        if self.rows is not None:
            budget.pay(self.rows, 1 / 8)

    def stable_with(self, weights: Floats) -> Stable | None:
        """Try the linear function with these weights."""
        nothing_far = not self._axes
        if nothing_far or (self.rows and falls(self.rows, weights[None].repeat(len(self._faces), axis=0))):
            return Stable(self.cells, self.far, weights)
        return None

    def stable_by_program(self) -> Stable | None:
        """Seek weights by linear programming: first for one function, and then for one on each face."""
        if self.rows is None or len(self.rows.axes) == 1:
            return None
        weights = falling_weights(self._budget.pay(self.rows), self.cells.endless)
        few_faces = len(self.cells) * 2.0 ** len(self._axes) < 50 * MOST_CELLS
        if weights is None and self.rows.finite_steps and few_faces:
            faces = [face for size in range(len(self._axes)) for face in combinations(self._axes, size + 1)]
            if rows := inequalities(self.cells, faces, self.far, apart=True):
                weights = falling_weights(self._budget.pay(rows), self.cells.endless)
        return None if weights is None else Stable(self.cells, self.far, weights)

    def stable_by_square(self) -> Stable | None:
        rows = self._square_rows
        return Stable(self.cells, self.far, None) if rows and square_falls(self._budget.pay(rows)) else None

    @cached_property
    def _square_rows(self) -> Inequalities | None:
        return inequalities(self.cells, self._faces, self.far, square=True) if self._axes else None

    def plain_escapes(self) -> Iterator[Unstable]:
        """The escapes of each variable alone, and of the sum of all."""
        endless, axes = self.cells.endless, self.cells.ranged
        guesses = [([axis], [axis]) for axis in endless] + [(endless, axes)] * (len(axes) > 1)
        for growing, counted in guesses if self.rows and endless else ():
            weights = np.isin(axes, counted).astype(float)
            if rise := rises(self._rows_of(growing), weights, endless, self.near):
                yield Unstable(self.cells, self.far, *rise)

    def weighted_escapes(self) -> Iterator[Unstable]:
        """The escapes of weighted sums, whose weights come from a linear program."""
        endless = self.cells.endless
        sizes = range(1, len(endless) + 1) if len(endless) <= _ALL_SETS else (1, len(endless))
        for size in sizes if self.rows and len(self.rows.axes) > 1 else ():
            for growing in combinations(endless, size):
                rows = self._budget.pay(self._rows_of(growing))
                if rise := rising_weights(rows, growing, endless, self.near):
                    yield Unstable(self.cells, self.far, *rise)

    def square_escapes(self) -> Iterator[Unstable]:
        rows = self._square_rows if self.near and self.cells.endless else None
        if rows and square_rises(self._budget.pay(rows)):
            yield Unstable(self.cells, self.far, np.ones(len(rows.axes)), None)

    def _rows_of(self, growing: Sequence[int]) -> Inequalities:
        assert self.rows is not None
        return self.rows.on_faces([(axis,) for axis in growing])
