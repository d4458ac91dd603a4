"""A law that is not phase-type, as the stages that it has when it is counted in Poisson ticks.

Let N be the number of ticks, at the rate L, that fall within a time. Stage k lasts from the k-th tick to the
next, and the time ends in it at the rate L P(N = k) / P(N > k). The mean stay in stage k is then P(N > k) /
L, as it truly is. `stations.embedding` says why that is all that a steady state needs.

N has no upper bound, so the stages close with a tail of ordinary phases. It is one phase with the right mean,
which is reached only with a negligible chance. A lognormal law would need thousands of stages for that, but
far out it is a mixture of exponential laws, and these make its tail.
"""

import math
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import LimitError
from orbitq.model.laws import Duration

MOST_STAGES = 1900  # a variable with a longer range might be given a cut-off
_HEAVY = 0.25  # the SCV from which a lognormal law's tail is taken as a mixture
_TINY = 1e-250


class TickStages(NamedTuple):
    """For each stage, the rates of going on and of ending. The first `counted` stages go on with a tick."""

    onward: Floats
    exits: Floats
    counted: int


class _Tail(NamedTuple):
    """With each of the `chances`, the counted stages are followed by an exponential time of that mean."""

    chances: Floats
    means: Floats


def stages_of(key: str, law: Duration, rate: float, digits: float, merged: float) -> TickStages:
    """The stages for ticks at `rate`. Their tail misplaces a share of about 10 ** -digits of the time.

    Of a lognormal law, the longest times are `merged` into one phase, up to that share of all the time.
    """
    ticks = rate * law.mean  # below, the law's mean is the unit of time
    if law.law == "lognormal" and law.scv >= _HEAVY:
        chances, tail = _with_mixed_tail(key, law, ticks, digits, merged)
    else:
        chances, tail = _with_short_tail(key, law, ticks, digits)
    above = np.append(chances[1:], tail.chances.sum())[::-1].cumsum()[::-1]
    # Stability turns on the mean, so the last digits of P(N = 0) are chosen to make it exact.
    none = above.sum() / ticks + tail.chances @ tail.means - above[0]
    chances[0] = none if abs(none - chances[0]) < 10**-digits * 1e3 * chances[0] else chances[0]
    onward, exits = _in_series(tail)
    return TickStages(
        np.append(np.full(len(chances), rate), onward / law.mean),
        np.append(rate * np.where(chances > _TINY, chances / above, 0.0), exits / law.mean),
        len(chances),
    )


def _too_many(key: str, law: Duration) -> LimitError:
    return LimitError(
        f"{key}: so much can happen during one service that this {law.law} law needs over {MOST_STAGES:,} "
        'stages. Run `orbitq simulate`, or match it by law = "moments".'
    )


def _extra(digits: float) -> int:
    """Makes more digits give more stages, even where each stage is a thousand times rarer than the last."""
    return max(int(digits) // 3 - 3, 0)


def _with_short_tail(key: str, law: Duration, ticks: float, digits: float) -> tuple[Floats, _Tail]:
    """P(N = k) until the rest is negligible, and one phase for that rest."""
    least, length = 10**-digits * min(ticks, 1.0), 64
    longest = ticks * (1.0 if law.values is None else law.values.max() / law.mean)
    while length <= 8 * MOST_STAGES and longest < MOST_STAGES:
        if length > longest and (chances := _tick_chances(law, ticks, length))[-1] < 1e-8 * least:
            reaching = chances[::-1].cumsum()[::-1]  # P(N >= k)
            excess = reaching[:0:-1].cumsum()[::-1]  # the mean of max(N - k, 0)
            count = max(int(np.argmax(excess < least)), 1) + _extra(digits)
            count = min(count, int(np.count_nonzero(excess > _TINY)) - 1)
            if count > MOST_STAGES:
                break
            return chances[:count], _Tail(reaching[[count]], excess[[count]] / reaching[count] / ticks)
        length *= 2
    raise _too_many(key, law)


def _tick_chances(law: Duration, ticks: float, length: int) -> Floats:
    """P(N = k) for each k below `length`, where N has the mean `ticks`."""
    from scipy.special import gammaln, xlogy

    k = np.arange(length)
    if law.law == "gamma":  # N is negative binomial
        scale = ticks * law.scv
        ratios = np.log((k[:-1] * scale + ticks) / (k[1:] * (1 + scale)))
        return np.exp(np.append(0.0, ratios.cumsum()) - math.log1p(scale) / law.scv)
    times, weights = _quadrature(law, ticks, length)
    chances = np.zeros(length)
    for first in range(0, len(times), 512):
        means = ticks * times[first : first + 512, None]
        chances += weights[first : first + 512] @ np.exp(xlogy(k, means) - means - gammaln(k + 1))
    return chances


def _quadrature(law: Duration, ticks: float, length: int) -> tuple[Floats, Floats]:
    """Times, in units of the mean, and weights that average Poisson chances over the law to full accuracy."""
    if law.values is None:  # lognormal: the trapezoidal rule in the logarithm
        spread = math.sqrt(math.log1p(law.scv))
        step = 0.5 / math.hypot(1, spread * math.sqrt(length + 16))
        z = np.arange(-math.ceil(30 / step), 36 / step) * step
        weights = np.exp(-z * z / 2)
        return np.exp(spread * z - spread**2 / 2), weights / weights.sum()
    if law.law == "uniform":  # Gauss-Legendre, on pieces that hold a few ticks each
        low, high = law.values / law.mean
        pieces = 1 + int(ticks * (high - low) / 32)
        nodes, weights = np.polynomial.legendre.leggauss(64)
        shares = (np.arange(pieces)[:, None] + (nodes + 1) / 2).ravel() / pieces
        return low + (high - low) * shares, np.tile(weights, pieces) / (2 * pieces)
    values, counts = np.unique(law.values, return_counts=True)
    return values / law.mean, counts / counts.sum()


def _with_mixed_tail(
    key: str, law: Duration, ticks: float, digits: float, merged: float
) -> tuple[Floats, _Tail]:
    """For a lognormal law: P(N = k) until the exponential laws with negative weights have died out."""
    means, weights = _exponential_mixture(math.log1p(law.scv), digits)
    least, lasting = 10**-digits, -np.log1p(1 / (ticks * means))  # the log of the chance to outlast a tick
    first = int(np.flatnonzero(weights <= 0).max(initial=0)) + 1
    # What is dropped after k ticks weighs with about (k / ticks)² in the second moment.
    k = np.arange(1, MOST_STAGES)
    dropped = np.exp(np.outer(k, lasting[:first])) @ np.abs(weights[:first]) * (1 + k / ticks) ** 2
    count = 1 + int(k[dropped >= least].max(initial=0))
    chances, means = (weights * np.exp(count * lasting))[first:], means[first:]
    # The longest times are rare. One phase, with a part of the last that is kept, stands for them all. It
    # keeps their chance and first two moments (Gauss-Radau), so it misplaces far less than its own share.
    kept = max(1, int(np.count_nonzero((chances * means)[::-1].cumsum() >= merged)))
    kept = min(kept + _extra(digits), len(means) - 2)
    if count + kept >= MOST_STAGES:
        raise _too_many(key, law)
    rare, gaps = chances[kept:], means[kept:] - means[kept - 1]
    gap = rare @ gaps**2 / (rare @ gaps)
    chance = rare @ gaps / gap
    tail = _Tail(np.append(chances[:kept], chance), np.append(means[:kept], means[kept - 1] + gap))
    tail.chances[-2] += rare.sum() - chance
    return _tick_chances(law, ticks, count), tail


def _exponential_mixture(variance: float, digits: float) -> tuple[Floats, Floats]:
    """The means and weights of exponential laws that add up to a lognormal one. The first weights alternate.

    If the time is exp(Y) times a standard exponential one, then Y has the moment generating function
    exp(variance (s² - s) / 2) / Γ(1 + s). That is inverted along the line through its saddle point, which
    keeps the smallest weights accurate. The spacing of Y's values is such that Γ damps their aliasing by
    `digits`.
    """
    from scipy.special import loggamma

    def exponent(s: np.ndarray, y: Floats) -> np.ndarray:
        return variance * (s * s - s) / 2 - loggamma(1 + s) - s * y[:, None]

    spread, depth = math.sqrt(variance), digits * math.log(10)
    step = math.pi**2 / (depth + 8 + math.pi**2 / (2 * variance))
    top = 1.5 * variance + spread * (math.sqrt(2 * depth) + 3)
    y = step * np.arange(math.floor((-6 - 1.5 * variance) / step), top / step)
    tilts = max(1 / variance - 0.5, 0.0) + np.arange(0, top + 8, 0.05) / variance
    saddles = tilts[exponent(tilts, y).argmin(axis=1)]
    width = 0.05 / max(1.0, spread)
    heights = 1j * width * (np.arange((12 / spread + 4 / variance) / width) + 0.5)
    density = np.exp(exponent(saddles[:, None] + heights, y)).real.sum(axis=1) * width / math.pi
    return np.exp(y), step * density


def _in_series(tail: _Tail) -> tuple[Floats, Floats]:
    """The rates of going on and of ending in the Coxian form of a mixture, whose means must be rising."""
    rates, chances = 1 / tail.means, tail.chances
    onward, exits = np.zeros((2, len(rates)))
    for phase, rate in enumerate(rates):
        chances = chances / chances.sum()
        exits[phase] = chances @ rates[phase:]
        chances = chances[1:] * (rate - rates[phase + 1 :])
        onward[phase] = chances.sum()
    return onward, exits
