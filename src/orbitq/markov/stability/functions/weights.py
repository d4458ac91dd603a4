"""The weights of a Lyapunov function, by cutting planes.

With given weights, an h exists unless the function rises on average in some closed class of some policy (see
`policy_iteration`). Each such class is one linear condition on the weights. So a small linear program
proposes weights, policy iteration finds classes that they fail in, and those join the program.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from orbitq.arrays import Flags, Floats, Ints
from orbitq.markov.stability.covering.inequalities import ROUNDING, Inequalities
from orbitq.markov.stability.functions.linear import Rise, falls, rises
from orbitq.markov.stability.functions.policy_iteration import cell_term

_NO_SLACK = 1e-9  # what the linear program's own tolerances may leave of a slack of 0
_WIDTHS = (10.0, 1e6)  # bounds on a weight whose sign is free, the second for when the first is too tight
_MOST_ROUNDS = 60
_SHORT = ((0.2, 1), (0.01, 2), (_NO_SLACK, 3), (_NO_SLACK, 6), (_NO_SLACK, 17))  # least share, and digits


class _Planes:
    """The cutting planes found so far. Face f gives the variable `axes[i]` the weight x[columns[f, i]]."""

    def __init__(self, rows: Inequalities, columns: Ints, signs: Floats, unit: Floats) -> None:
        self._rows, self._columns, self._signs, self._unit = rows, columns, signs, unit
        self._gains, self._times = np.zeros((0, len(unit))), np.zeros(0)

    def proposals(
        self, strict: Flags, positive: Sequence[int] = (), steepest: bool = False
    ) -> Iterator[Floats]:
        """Weights that fail in no class: well inside the conditions, or else those that fall the `steepest`.

        `signs` says which must be at least 0 (1), at most 0 (-1) or may be either. Those at `positive` are
        above 0.
        """
        from orbitq.markov.stability.functions.linear_program import most_slack

        rows, widths = self._rows, list(_WIDTHS)
        floors = -np.eye(len(self._unit))[list(positive)]
        for _ in range(_MOST_ROUNDS):
            speeds = self._times / np.fmax(np.abs(self._gains).sum(axis=1), 1e-300)
            margins = speeds if steepest else 1.0 * ((speeds > 0) | strict[rows.real].all())
            scale = margins.max(initial=0) or 1.0
            bounds = [(-widths[0] * (sign <= 0), widths[0] * (sign >= 0)) for sign in self._signs]
            matrix = np.vstack([self._gains, floors])
            found = most_slack(matrix, np.append(margins / scale, np.ones(len(floors))), bounds, self._unit)
            if found is None or found[1] < (_NO_SLACK if len(floors) else -_NO_SLACK):
                if len(widths) == 1 or (self._unit > 0).all():
                    return
                del widths[0]
                continue
            weights = np.clip(found[0], *np.transpose(bounds))
            wanted = 0.999 * found[1] / scale * (steepest and len(self._times) > 0)
            if not self._add_failures(weights, strict, wanted):
                yield weights
                return

    def _add_failures(self, weights: Floats, strict: Flags, fall: float) -> bool:
        """Add the classes in which the function falls no faster than `fall`, and say whether any was new."""
        rows = self._rows
        rewards, terms = rows.rewards(weights[self._columns])
        classes = cell_term(rows, rewards + fall * rows.time, terms, rows.sizes * strict).classes
        labels, own, shares, count = classes.labels, classes.rows, classes.shares, classes.total
        gains, flows = np.zeros((2, count, len(weights)))
        places = (labels[:, None], self._columns[rows.face[own]])
        np.add.at(gains, places, shares[:, None] * rows.gains[own])
        np.add.at(flows, places, shares[:, None] * np.abs(rows.gains[own]))
        gains[np.abs(gains) <= ROUNDING * flows] = 0
        times = np.bincount(labels, shares * rows.time[own], count)
        scales = np.fmax(np.abs(gains).sum(axis=1), 1e-300)
        fails = gains @ weights + fall * times > -_NO_SLACK * scales
        known = {row.tobytes() for row in self._gains}
        new = np.array([row.any() and row.tobytes() not in known for row in gains], dtype=bool)
        self._gains, self._times = np.vstack([self._gains, gains[new]]), np.append(self._times, times[new])
        return bool((new & fails).any())


def falling_weights(rows: Inequalities, endless: Sequence[int]) -> Floats | None:
    """Weights, positive for the `endless` variables, with which the function falls.

    If the faces are apart, a variable has its common weight only in the faces where it is far out. In the
    others it is in equilibrium and has no drift, so any weight will do, and each face gets its own.
    """
    count = len(rows.axes)
    columns = np.tile(np.arange(count), (len(rows.faces), 1))
    own = np.array([[rows.apart and axis not in face for axis in rows.axes] for face in rows.faces])
    columns[own] = count + np.arange(np.count_nonzero(own))
    positive = [rows.axes.index(axis) for axis in endless] or list(range(count))
    unit = np.bincount(positive, minlength=count + np.count_nonzero(own)).astype(float)
    planes = _Planes(rows, columns, unit, unit)
    for strict in [rows.real] if rows.apart or (rows.timed == rows.real).all() else [rows.real, rows.timed]:
        for weights in planes.proposals(strict, positive):
            if (weights[positive] > 0).all() and falls(rows, weights[columns]):
                return weights[:count]
    return None


def rising_weights(
    rows: Inequalities, growing: Sequence[int], endless: Sequence[int], may_be_level: bool
) -> Rise | None:
    """Weights with which the function `rises`. No endless variable outside `growing` has a positive one."""
    unit = np.array([1.0 * (axis in growing) for axis in rows.axes])
    signs = unit - np.array([axis in endless and axis not in growing for axis in rows.axes])
    columns = np.tile(np.arange(len(unit)), (len(rows.faces), 1))
    planes = _Planes(replace(rows, gains=-rows.gains), columns, signs, unit)
    for found in chain(planes.proposals(rows.timed, steepest=True), planes.proposals(rows.real)):
        # Few and short weights make a message that can be read, and are often the exact ones.
        for least, digits in _SHORT:
            kept = np.where(np.abs(found) > least * found.max(), found, 0)
            short = np.array([float(f"{weight:.{digits}g}") for weight in kept / kept[kept > 0].min()])
            if (short * unit).any() and (rise := rises(rows, short, endless, may_be_level)):
                return rise
    return None
