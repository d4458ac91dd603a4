"""The likelihood of the times to callers' next calls, in the terms of `redial_estimation`.

A point is (p, log d) for one kind of redial with the mean delay d, and (p, log d₁, log d₂, the share of
the second kind) for two.
"""

import math

import numpy as np
from scipy.optimize import minimize

from orbitq.arrays import Floats, Ints
from orbitq.planning.fitting.estimating import Z, half_width
from orbitq.planning.fitting.hazards import Spells, Watch, slopes, some_of
from orbitq.sheets.instants import DAY
from orbitq.sheets.sheet import Mask

_POOLED = 6  # h₁ is constant in each bin, and h₀ in each run of this many
_PRIOR = 0.01  # of a new call in each such run, which keeps h₀ above 0


def delay_law(point: Floats) -> tuple[Floats, Floats]:
    """The chance and the mean of each branch of the delay."""
    return np.array([1 - point[3], point[3]] if len(point) > 2 else [1.0]), np.exp(point[1:3])


def summary(point: Floats) -> Floats:
    """p, the fields of `Branches` for the delay and then, if there are two kinds, the chance of each."""
    chances, means = delay_law(point)
    kinds = [chances[1], *(point[0] * chances)] if len(point) > 2 else []
    return np.array([point[0], chances @ means, *means, *kinds])


class _Group:
    """The served or the unserved calls. Arrays have a row for each, and totals one for each stratum."""

    def __init__(
        self, spells: Spells, rows: Mask, strata: Ints, callers: Ints, edges: Floats, activity: Watch
    ) -> None:
        chosen = some_of(rows)
        self.spells, self.strata, self.callers = spells.take(chosen), strata[chosen], callers[chosen]
        self._members = (np.arange(strata.max() + 1)[:, None] == self.strata).astype(float)
        self.events, self.offered = self.spells.events(edges), self.spells.exposures(edges, activity)

    def total(self, rows: Floats | Mask) -> Floats:
        return self._members @ rows


class NextCalls:
    """Next calls and time at risk, binned by the time since a call ended. `usable` marks the calls to count.

    h₀ is `usual` times the `activity`. `opened` and `visible` give v.
    """

    def __init__(
        self,
        spells: Spells,
        usable: Mask,
        unserved: Mask,
        strata: Ints,
        callers: Ints,
        edges: Floats,
        activity: Watch,
        opened: Watch,
        visible: Watch,
    ) -> None:
        self.edges, self._widths = edges, np.diff(edges)
        self._served, self._unserved = served, lost = [
            _Group(spells, usable & rows, strata, callers, edges, activity) for rows in (~unserved, unserved)
        ]
        self._exposures = lost.spells.exposures(edges)
        self._events, self._exposure = lost.total(lost.events), lost.total(self._exposures)
        self._offered = lost.total(lost.offered) + 1e-9
        watched = self._exposure.sum(axis=0) + 1e-9
        self._open, self._visible = (
            np.clip((lost.spells.exposures(edges, watch).sum(axis=0) + 1e-9) / watched, 1e-3, 1)
            for watch in (opened, visible)
        )
        pools = np.arange(len(self._widths)) // _POOLED
        self._pool = (pools[:, None] == pools).astype(float)  # a product with it sums over each bin's run
        self._new = served.total(served.events) @ self._pool + _PRIOR
        offered = served.total(served.offered) @ self._pool
        # Where no served caller is there to compare with, new calls are taken to be rare.
        self._served_offered = np.where(offered > 0, offered, self._offered @ self._pool + 1)

    def _extra(self, point: Floats) -> Floats:
        """h₁ in each bin."""
        shown = point[0] * np.cumsum(self._visible * self._delays(point))
        return -np.diff(np.log1p(-shown), prepend=0) / self._widths

    def _delays(self, point: Floats) -> Floats:
        """The chance that a delay falls in each bin."""
        chances, means = delay_law(point)
        return -np.diff(np.exp(-self.edges[:, None] / means) @ chances)

    def _usual(self, point: Floats) -> Floats:
        """The likeliest h₀ for each stratum and bin, by expectation-maximization, which always converges."""
        redials = self._exposure * self._extra(point)
        offered = self._served_offered + self._offered @ self._pool
        usual = self._new / self._served_offered
        while True:
            new = self._events * usual * self._offered / (usual * self._offered + redials)
            before, usual = usual, (self._new + new @ self._pool) / offered
            if not (np.abs(usual - before) * offered).max() > 1e-3:
                return usual

    def _loss(self, point: Floats, usual: Floats) -> float:
        expected = usual * self._offered + self._exposure * self._extra(point)
        return float(expected.sum() - np.vdot(self._events, np.log(expected)))

    def _profile(self, point: Floats) -> tuple[float, Floats]:
        """Minus the log likelihood of all calls under the likeliest h₀, and its gradient."""
        usual = self._usual(point)
        served = (usual * self._served_offered - self._new * np.log(usual)) / self._pool.sum(axis=0)
        expected = usual * self._offered + self._exposure * self._extra(point)
        pull = (self._exposure * (1 - self._events / expected)).sum(axis=0)
        return self._loss(point, usual) + float(served.sum()), slopes(self._extra, point, len(point)) @ pull

    def likeliest(self, single: Floats | None = None) -> tuple[Floats, float]:
        """The best point with one kind of redial or, given that, with two; and twice its log likelihood.

        That is counted from the one of no redials.
        """
        delay = math.log(self.edges[1] / 4), math.log(self.edges[-1])
        if single is None:
            starts = [[p, d] for p in (0.02, 0.1, 0.3, 0.6, 0.9) for d in np.linspace(*delay, 16)]
        else:
            p, d = single
            starts = [
                [p * more, d - down, d + up, share]
                for more in (1, 1.3)
                for down in (0.2, 1, 2)
                for up in (0.3, 1.5, 3)
                for share in (0.1, 0.4, 0.8)
            ]
            # A kind of redial that mostly comes beyond the horizon would be guessed, not seen.
            delay = delay[0], max(d, delay[1] - math.log(2))
        bounds = [(1e-9, 1 - 1e-6), delay, delay, (1e-3, 1 - 1e-3)][: len(starts[0])]
        usual = self._new / self._served_offered
        points = np.clip(starts, *np.transpose(bounds))
        start = min(points, key=lambda point: self._loss(point, usual))
        options = {"ftol": 1e-12, "maxiter": math.inf, "maxfun": math.inf}
        found = minimize(self._profile, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        point = found.x
        if len(point) > 2 and point[1] > point[2]:
            point = np.array([point[0], point[2], point[1], 1 - point[3]])
        return point, 2 * (self._profile(np.zeros(2))[0] - float(found.fun))

    def errors(self, point: Floats, free: int) -> Floats:
        """The half-widths of `summary(point)`, if only the first `free` coordinates were fitted."""
        usual, extra = self._usual(point), self._extra(point)
        expected = usual * self._offered + self._exposure * extra
        changes = slopes(self._extra, point, free)[:, None] * self._exposure
        # What a change in h₀ could explain as well is taken out of the scores.
        firmness = (self._offered**2 / expected) @ self._pool + self._served_offered / usual
        shared = (changes * self._offered / expected) @ self._pool / firmness
        scores = (changes - shared * self._offered) / expected
        information = np.einsum("isb,jsb->ij", scores, changes) + np.eye(free) / 100
        outputs = slopes(summary, point, free)
        weights = np.linalg.solve(information, outputs)
        lost, served = groups = self._unserved, self._served
        residuals = (
            lost.events - usual[lost.strata] * lost.offered - extra * self._exposures,
            served.events - usual[served.strata] * served.offered,
        )
        pulls = [
            [(residual * score[group.strata]).sum(axis=1) for score in own]
            for group, residual, own in zip(groups, residuals, (scores, -shared / usual), strict=True)
        ]
        days = np.concatenate([group.spells.starts for group in groups]) // DAY
        callers = np.concatenate([group.callers for group in groups])
        robust = [half_width(influences, days, callers) for influences in weights.T @ np.hstack(pulls)]
        return np.maximum(robust, Z * np.sqrt(np.abs((weights * outputs).sum(axis=0))))

    def redial_chances(self, point: Floats, gaps: Floats, strata: Ints) -> Floats:
        """The chance that a call which follows an unserved one by each gap is a redial."""
        redials = self._exposure * self._extra(point)
        chances = np.pad(redials / (redials + self._usual(point) * self._offered), ((0, 0), (0, 1)))
        return chances[strata, np.searchsorted(self.edges, gaps, "right") - 1]

    def hidden(self, point: Floats) -> float:
        """The share of redials that come while the center is open, but without an id."""
        return float(self._delays(point) @ (self._open - self._visible))

    def redialed(self, point: Floats) -> tuple[Floats, Floats]:
        """The share who have redialed by the end of each bin, by Nelson and Aalen, and its standard error."""
        at_risk = np.maximum(self._exposure.sum(axis=0) / self._widths, 1)
        net = (self._events - self._usual(point) * self._offered).sum(axis=0) / at_risk
        left = np.exp(-np.maximum(np.cumsum(net), 0))
        noise = left * np.sqrt(np.cumsum((self._events.sum(axis=0) + 1) / (at_risk * self._visible) ** 2))
        return np.cumsum(-np.diff(left, prepend=1) / self._visible), noise
