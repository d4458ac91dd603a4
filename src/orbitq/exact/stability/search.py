"""The search for a certificate either way: from coarse cells to fine, near to far, and cheap to dear."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.errors import LimitError
from orbitq.exact.eventually import eventually
from orbitq.exact.space import explore
from orbitq.exact.stability.cells import Cells
from orbitq.exact.stability.inequalities import Face, Inequalities, inequalities
from orbitq.exact.stability.lyapunov import climbs, falling_weights, falls, rises, rising_weights
from orbitq.exact.stability.ratios import TooLargeError
from orbitq.exact.stability.square import square_falls, square_rises
from orbitq.exact.survey import Survey
from orbitq.model.process import Process

Levels = Mapping[int, int]  # a value for each long variable

_MOST_CELLS = 200_000
_MOST_FINE_CELLS = 20_000
_MOST_LANDMARKS = 16
_LONGEST_STEP = 64  # up to which the values before a landmark get a cell each
_SCALES = (1, 2**6, 2**12, 2**24, 2**40)  # of the explored range: where "far" is tried to begin
_NEAR = 2**12  # up to this scale, rounding cannot hide a drift behind rates that grow
_BUDGET, _LEAST_COST = 50_000, 200  # in rows of linear programs
_ALL_SETS = 4  # with more variables, an escape is sought in each alone and in all together


@dataclass(frozen=True, eq=False)
class Stable:
    """A Lyapunov function falls wherever some long variable is at least as high as in `far`.

    `weights` has a row for each face, or is None for a function with a square in it.
    """

    cells: Cells
    far: Levels
    weights: Floats | None
    apart: bool = False

    def holds_from(self, far: Levels) -> bool:
        """Whether a function of the same kind falls from `far` on."""
        return all(far[axis] >= level for axis, level in self.far.items()) or bool(
            self._like(self.cells, far)
        )

    def carried_over(self, process: Process, far: Levels) -> "Stable | None":
        """A certificate of the same kind, from `far` on, for the same model with other parameters."""
        with suppress(TooLargeError), np.errstate(all="ignore"):
            cells = Cells(process, self.cells.starts, self.cells.corners, _MOST_CELLS)
            return self._like(cells, far) if cells.ranged == self.cells.ranged else None
        return None

    def _like(self, cells: Cells, far: Levels) -> "Stable | None":
        found = replace(self, cells=cells, far=far)
        with suppress(TooLargeError):
            if not (faces := _faces(cells, far, self.apart)):
                return found
            rows = inequalities(cells, faces, far, apart=self.apart, square=self.weights is None)
            if rows is None or self.weights is None:
                return found if rows is not None and square_falls(rows) else None
            if not self.apart and falls(rows, np.tile(self.weights[0], (len(faces), 1))):
                return found
            if len(rows.axes) > 1 and (weights := falling_weights(rows, cells.endless)) is not None:
                return replace(found, weights=weights)
        return None


@dataclass(frozen=True, eq=False)
class Unstable:
    """w·x does not fall on average wherever a `growing` variable is at least as high as in `far`.

    `critical` says that it need not rise either, and is None if the proof does not tell.
    """

    cells: Cells
    far: Levels
    weights: Floats
    critical: bool | None

    @property
    def growing(self) -> list[int]:
        """The endless variables whose weights are positive."""
        return [axis for axis in self.cells.endless if self.weights[self.cells.ranged.index(axis)] > 0]


class _Distance(NamedTuple):
    far: Levels
    near: bool
    rows: Inequalities


def _faces(cells: Cells, far: Levels, apart: bool = False) -> list[Face]:
    """Each variable that can be far out, and if `apart`, each set of them."""
    axes = [axis for axis in cells.ranged if cells.highs[:, axis].max() >= far[axis]]
    if apart and len(cells) * 2.0 ** len(axes) > 50 * _MOST_CELLS:
        raise TooLargeError
    return [face for size in range(1, 1 + (len(axes) if apart else 1)) for face in combinations(axes, size)]


def find_certificate(process: Process, survey: Survey, wanted: Levels) -> Stable | Unstable | None:
    """A certificate, if one is found. That of stability is first sought from the cut-offs in `wanted` on."""
    search = _Search(process, survey, wanted)
    for cells in search.ever_finer_cells():
        with suppress(TooLargeError):
            if certificate := search.on(cells):
                return certificate
    return None


class _Search:
    def __init__(self, process: Process, survey: Survey, wanted: Levels) -> None:
        self._process, self._survey, self._wanted = process, survey, wanted
        self._landmarks = {axis: self._landmarks_of(axis) for axis in survey.space.cutoffs}
        self._budget = _BUDGET

    def _landmarks_of(self, axis: int) -> Ints:
        """The values at which the formulas change, and those from which a step up passes them."""
        process, states = self._process, self._survey.space.states
        if growth := self._survey.growing.get(axis):
            marks, rise = growth.landmarks, min(growth.rise, _LONGEST_STEP)
        else:
            some = states[:: 1 + len(states) // 200]
            marks, rise = eventually(process.program.tape, axis, some, len(process.jumps)).landmarks, 1
        if len(marks) > _MOST_LANDMARKS:
            marks = np.append(marks[: _MOST_LANDMARKS // 2], marks[-_MOST_LANDMARKS // 2 :])
        return (marks[:, None] + np.arange(-rise, 2)).ravel()

    def ever_finer_cells(self) -> Iterator[Cells]:
        """Cells that tell more and more of the low values apart: of all long variables, then of one."""
        axes = list(self._landmarks)
        plans = [dict.fromkeys(axes, depth) for depth in (1, 4, 16)]
        if len(axes) > 1:
            plans += [{**plans[0], axis: depth} for depth in (32, 256, 2048) for axis in axes]
        for number, depths in enumerate(plans):
            if self._budget > 0:
                with suppress(TooLargeError, LimitError):
                    yield self._cells(depths, _MOST_FINE_CELLS if number else _MOST_CELLS)

    def _cells(self, depths: Levels, most: int) -> Cells:
        process, space = self._process, self._survey.space
        starts, tops = {}, {}
        for axis, depth in depths.items():
            stated = process.axes[axis]
            tops[axis] = stated.low + depth
            if axis not in self._survey.growing:  # it may never pass what was seen of it
                tops[axis] = max(tops[axis], int(space.states[:, axis].max()) + 1)
            if tops[axis] - stated.low > most:
                raise TooLargeError
            values = np.union1d(np.arange(stated.low, tops[axis] + 1), self._landmarks[axis])
            starts[axis] = values[(stated.low <= values) & (values <= min(stated.high, 2.0**53))]
        seeds = space.states
        if any(top > 2 * space.cutoffs[axis] for axis, top in tops.items()):
            # Exploring finds the cells of a long range much sooner than their own jumps would.
            deeper = {axis: max(top + 1, process.axes[axis].start + 2) for axis, top in tops.items()}
            growth = math.prod(
                len(starts[axis]) / min(len(starts[axis]), top + 1)
                for axis, top in space.cutoffs.items()
                if top > 0
            )
            if growth * len(seeds) > 200 * most:
                raise TooLargeError
            seeds = np.vstack([seeds, explore(process, deeper).states])
        cells = Cells(process, starts, seeds, most)
        self._budget -= len(cells) * (most == _MOST_FINE_CELLS)
        return cells

    def _distances(self) -> Iterator[tuple[Levels, bool]]:
        """Where "far" may begin, and whether that is near enough to trust a drift of 0."""
        explored, axes = self._survey.space.cutoffs, self._process.axes
        if self._wanted != explored:
            yield self._wanted, False
        for scale in _SCALES:
            far = {axis: axes[axis].low + (top - axes[axis].low) * scale for axis, top in explored.items()}
            if scale > 1:
                far = {
                    axis: int(self._landmarks[axis].max(initial=min(top, 2**50))) for axis, top in far.items()
                }
            yield far, scale <= _NEAR

    def _afford(self, rows: Inequalities) -> Inequalities:
        """Charge a linear program to the budget."""
        if self._budget <= 0:
            raise TooLargeError
        self._budget -= max(_LEAST_COST, len(rows.node))
        return rows

    def on(self, cells: Cells) -> Stable | Unstable | None:
        tried: list[_Distance] = []
        for far, near in self._distances():
            if not (faces := _faces(cells, far)):
                return Stable(cells, far, np.ones((1, len(cells.ranged))))
            rows = inequalities(cells, faces, far)
            self._budget -= len(rows.node) // 8 if rows else 0
            if rows is None or (tried and rows.same_as(tried[-1].rows) and tried[-1].near >= near):
                continue
            if stable := self._stable(cells, far, rows):
                return stable
            tried.append(_Distance(far, near, rows))
            if unstable := self._first_reached(cells, _plain_escapes(cells, tried[-1])):
                # A quantity that merely stays level may hide one that grows, which says more.
                others = self._weighted_escapes(cells, tried[-1:]) if unstable.critical else ()
                return self._first_reached(cells, chain([unstable], others))
        return self._first_reached(cells, self._weighted_escapes(cells, tried)) or self._by_square(cells)

    def _stable(self, cells: Cells, far: Levels, rows: Inequalities) -> Stable | None:
        """Equal weights, then any weights, then a function for each face."""
        equal = np.ones((len(rows.faces), len(rows.axes)))
        with suppress(TooLargeError):
            if falls(rows, equal):
                return Stable(cells, far, equal)
        if len(rows.axes) == 1:
            return None
        if (weights := falling_weights(self._afford(rows), cells.endless)) is not None:
            return Stable(cells, far, weights)
        with suppress(TooLargeError):
            apart = (
                inequalities(cells, _faces(cells, far, True), far, apart=True) if rows.finite_steps else None
            )
            if apart and (weights := falling_weights(self._afford(apart), cells.endless)) is not None:
                return Stable(cells, far, weights, apart=True)
        return None

    def _weighted_escapes(self, cells: Cells, tried: list[_Distance]) -> Iterator[Unstable]:
        endless = cells.endless
        sizes = range(1, len(endless) + 1) if len(endless) <= _ALL_SETS else (1, len(endless))
        for far, near, rows in tried if len(cells.ranged) > 1 else ():
            for growing in (each for size in sizes for each in combinations(endless, size)):
                some = self._afford(rows.on_faces([(axis,) for axis in growing]))
                if rise := rising_weights(some, growing, endless, near):
                    yield Unstable(cells, far, *rise)

    def _by_square(self, cells: Cells) -> Stable | Unstable | None:
        for far, near in self._distances():
            if near and (rows := inequalities(cells, _faces(cells, far), far, square=True)):
                if square_falls(self._afford(rows)):
                    return Stable(cells, far, None)
                if cells.endless and square_rises(self._afford(rows)):
                    return self._first_reached(cells, [Unstable(cells, far, np.ones(len(rows.axes)), None)])
        return None

    def _first_reached(self, cells: Cells, escapes: Iterable[Unstable]) -> Unstable | None:
        """The first escape that nothing bars on the way out. One that grows goes before one that stays level."""
        axes, level = cells.ranged, None
        with suppress(TooLargeError):
            for escape in escapes:
                weights = escape.weights
                explored = (self._survey.space.states[:, axes] @ weights).max()
                highest = np.where(weights > 0, cells.highs[:, axes], cells.lows[:, axes]) @ weights
                rows = inequalities(cells, [()], escape.far)
                if rows and climbs(rows, weights, highest >= explored - 1e-9 * abs(explored)):
                    if not escape.critical:
                        return escape
                    level = level or escape
        return level


def _plain_escapes(cells: Cells, distance: _Distance) -> Iterator[Unstable]:
    """Escapes of one variable, or of the sum of all."""
    (far, near, rows), endless = distance, cells.endless
    guesses = [([axis], [axis]) for axis in endless]
    guesses += [(endless, rows.axes)] if endless and len(rows.axes) > 1 else []
    for growing, counted in guesses:
        some = rows.on_faces([(axis,) for axis in growing])
        if rise := rises(some, 1.0 * np.isin(rows.axes, counted), endless, near):
            yield Unstable(cells, far, *rise)
