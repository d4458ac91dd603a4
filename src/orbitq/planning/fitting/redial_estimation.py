"""The chance and the delay of redialing, and which calls are first attempts.

People also call again for new reasons. The hazard h₀(t) of doing so, a time t after a call ends, is read
from the callers who were served. One who was not served has that hazard too and, with the chance p, a
redial after an exponential delay of mean d. So their next call has the hazard

    h₀(t) + h₁(t),  where  exp(−∫h₁) = 1 − p + p exp(−t/d).

p and d maximize the likelihood of the times to the next call, cut off at the end of the log. Their errors
include those of h₀. A call that follows an unserved one by t is a redial with the chance h₁ / (h₀ + h₁).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from orbitq.arrays import Floats, Ints
from orbitq.planning.fitting.estimating import Check, Z
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.logs.outcomes import SERVED
from orbitq.result import Estimate
from orbitq.sheets.instants import DAY
from orbitq.sheets.sheet import Mask
from orbitq.sheets.values import resolution

FEWEST = 10  # unserved calls with a known caller
_BINS, _POOLED = 48, 6  # h₁ is constant in each bin, and h₀ in each run of this many
_EVIDENCE = 12.0  # twice the gain in log likelihood below which redials may be chance
_SHARES = np.array([0.25, 0.5, 0.75, 0.9])


@dataclass(frozen=True, eq=False)
class Redials:
    """`delay` is None where unserved callers call again no more than served ones.

    `first` marks the first attempts. `guessed` is the number of unserved calls whose redial, if any, could
    not be seen, and was taken out of the arrivals at the rate p.
    """

    probability: Estimate
    delay: Estimate | None
    first: Mask
    guessed: float = 0.0
    check: Check | None = None


class _Hazards:
    """Next calls and time at risk, binned by the time since a call ended. A point is (p, log d)."""

    def __init__(self, gaps: Floats, called: Mask, unserved: Mask, edges: Floats) -> None:
        self.edges, self.widths = edges, np.diff(edges)
        self.events, self.exposure = self._count(gaps[unserved], called[unserved])
        events, exposure = self._count(gaps[~unserved], called[~unserved])
        self.pools = np.arange(len(events)) // _POOLED
        events, exposure = (np.bincount(self.pools, each).astype(float) for each in (events, exposure))
        exposure = np.maximum(exposure, np.bincount(self.pools, self.exposure) * (exposure == 0))
        exposure = np.maximum(exposure, np.bincount(self.pools, self.widths))
        self.pooled, self.variances = (events + 0.1) / exposure, (events + 0.1) / exposure / exposure
        self.usual = self.pooled[self.pools]

    def _count(self, gaps: Floats, called: Mask) -> tuple[Floats, Floats]:
        size = len(self.edges)
        bins = np.searchsorted(self.edges, gaps, "right") - 1
        passing = len(gaps) - np.cumsum(np.bincount(bins, minlength=size))[:-1]
        partial = np.bincount(bins, gaps - self.edges[bins], size)[:-1]
        return np.bincount(bins[called], minlength=size)[:-1].astype(float), passing * self.widths + partial

    def extra(self, point: Floats) -> Floats:
        """h₁ in each bin."""
        chance, delay = point[0], math.exp(point[1])
        return -np.diff(np.log(1 - chance + chance * np.exp(-self.edges / delay))) / self.widths

    def loss(self, point: Floats) -> float:
        extra = self.extra(point)
        return float(self.exposure @ extra - self.events @ np.log1p(extra / self.usual))

    def best(self) -> Floats:
        low, high = math.log(self.edges[1] / 4), math.log(self.edges[-1])
        starts = [np.array([p, d]) for p in (0.02, 0.1, 0.3, 0.6, 0.9) for d in np.linspace(low, high, 16)]
        bounds = [(0, 1 - 1e-6), (low, high)]
        options = {"xatol": 1e-6, "fatol": 1e-6, "maxiter": 10_000}
        return minimize(
            self.loss, min(starts, key=self.loss), method="Nelder-Mead", bounds=bounds, options=options
        ).x

    def covariance(self, point: Floats, free: int = 2) -> Floats:
        """Of the first `free` of (p, log d)."""
        steps = 1e-7 * np.eye(2)[:free]
        slopes = np.array([(self.extra(point) - self.extra(point - step)) / 1e-7 for step in steps])
        weighted = slopes * self.exposure / (self.usual + self.extra(point))
        inverse = np.linalg.pinv(weighted @ slopes.T)
        pull = inverse @ np.array([np.bincount(self.pools, row) for row in weighted])
        return inverse + (pull * self.variances) @ pull.T


def fit_redials(calls: Calls) -> Redials | None:
    """None if too few of the unserved callers are known."""
    ends, last = calls.ends, calls.arrivals[-1]
    following = _following(calls.callers)
    called = following >= 0
    gaps = np.where(called, calls.arrivals[following], last) - ends
    step = min(resolution(calls.arrivals), 60)
    usable = (calls.callers != 0) & (gaps >= -2 * step) & (called | (gaps > 0))
    gaps, unserved = np.maximum(gaps, 0), calls.outcomes != SERVED
    if (usable & unserved).sum() < FEWEST:
        return None
    longest = min(DAY, (last - calls.arrivals[0]) / 2)
    returns = gaps[usable & unserved & called & (gaps > 0)]
    horizon = min(3600, longest)
    while True:
        edges = _edges(float(np.quantile(returns, 0.02)) if len(returns) else horizon, horizon, step)
        hazards = _Hazards(gaps[usable], called[usable], unserved[usable], edges)
        point = hazards.best()
        evident = -2 * hazards.loss(point) > _EVIDENCE
        if not evident or math.exp(point[1]) < horizon / 5 or horizon >= longest:
            break
        horizon = min(3 * horizon, longest)
    chance, delay = float(point[0]), math.exp(point[1])
    if not evident:
        bound = chance + Z * math.sqrt(hazards.covariance(point, 1)[0, 0]) + 3 / (usable & unserved).sum()
        return Redials(Estimate(0.0, min(1.0, float(bound))), None, np.ones(len(gaps), bool))
    errors = Z * np.sqrt(np.diag(hazards.covariance(point)))

    seen = np.where(usable, gaps, 0)[unserved]
    waiting = chance * np.exp(-seen / delay)
    pending = waiting / (1 - chance + waiting)
    usual = hazards.usual[np.minimum(np.searchsorted(edges, seen, "right"), len(edges) - 1) - 1]
    linked = (usable & called)[unserved] * pending / (pending + usual * delay)
    first = np.ones(len(gaps), bool)
    first[following[unserved][_systematic(linked)]] = False
    unseen = pending * (1 - linked)
    _remove_unseen(first, calls.arrivals, (ends[unserved] + seen)[_systematic(unseen)], delay)
    probability, mean_delay = Estimate(chance, float(errors[0])), Estimate(delay, delay * float(errors[1]))
    return Redials(
        probability, mean_delay, first, float(unseen.sum()) / chance, _check(hazards, chance, delay)
    )


def _following(callers: Ints) -> Ints:
    """The place of the same caller's next call, or -1."""
    known = np.flatnonzero(callers)
    order = known[np.argsort(callers[known], kind="stable")]
    same = callers[order[1:]] == callers[order[:-1]]
    following = np.full(len(callers), -1)
    following[order[:-1][same]] = order[1:][same]
    return following


def _edges(shortest: float, horizon: float, step: float) -> Floats:
    edges = np.geomspace(max(min(shortest, horizon / 100), horizon * 1e-9), horizon, _BINS)
    if step:
        edges = (np.maximum(np.floor(edges / step), 1) + 0.5) * step
    return np.unique(np.append(0.0, edges))


def _systematic(chances: Floats) -> Mask:
    """A choice of items, each with its chance, in which the number chosen is the sum of the chances."""
    return np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0


def _remove_unseen(first: Mask, arrivals: Floats, since: Floats, delay: float) -> None:
    """Unmark one call for each redial that cannot be traced: the next to come after a typical delay."""
    spread = (np.arange(1, len(since) + 1) * (math.sqrt(5) - 1) / 2) % 1
    free = np.flatnonzero(first)
    places = np.searchsorted(arrivals[free], np.sort(since - delay * np.log(spread)))
    ranks = np.arange(len(places))
    places = np.maximum.accumulate(places - ranks) + ranks
    first[free[places[(places > 0) & (places < len(free))]]] = False


def _check(hazards: _Hazards, chance: float, delay: float) -> Check:
    """The share who have redialed by each time, with no law assumed, beside the fit."""
    at_risk = np.maximum(hazards.exposure / hazards.widths, 1)
    net = np.cumsum(hazards.events / at_risk - hazards.usual * hazards.widths * (hazards.exposure > 0))
    times = hazards.edges[1:]
    observed, fitted = -np.expm1(-np.maximum(net, 0)), -chance * np.expm1(-times / delay)
    noise = 3 * (1 - fitted) * np.sqrt(np.cumsum((hazards.events + 1) / at_risk**2))
    distances, complaint = np.abs(observed - fitted), None
    if (beyond := distances > np.maximum(0.15 * chance, noise)).any():
        worst = int(np.argmax(distances * beyond))
        complaint = (
            f"An exponential delay fits the redials poorly: {observed[worst]:.0%} of those not served redial "
            f"within {times[worst]:.0f} s, where it gives {fitted[worst]:.0%}."
        )
    reached = np.maximum.accumulate(observed) / chance
    shares = _SHARES[reached[-1] >= _SHARES]
    return Check(shares, np.interp(shares, reached, times), -delay * np.log1p(-shares), complaint)
