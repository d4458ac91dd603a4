"""Times that are seen only in part, and the laws that fit them.

A patience, a pause between two calls and the time to a redial are each a spell, which may be watched only
some of the time and need not end in the log. Spells are counted in narrow bins of their age: the number N
that end in a bin, and the time E for which they were watched in it. A law whose hazard there is h has the
log likelihood Σ (N log h − E h), however the spells were censored or truncated.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, gammaincc

from orbitq.arrays import Floats, Ints
from orbitq.planning.fitting.estimating import half_width
from orbitq.result import Estimate
from orbitq.sheets.instants import DAY
from orbitq.sheets.sheet import Mask

BINS = 48
EVIDENCE = 12.0  # twice the gain in log likelihood below which a further branch of a law may be chance
MOST_SPELLS = 50_000  # of more, this many are taken, evenly spread
_MOST_SHAPE = 100.0

# Times, and how much watching had been done by each. It is linear between them.
Watch = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class Spells:
    """When each began, how long it lasted in the log, and whether it was then seen to end."""

    starts: Floats
    lengths: Floats
    ended: Mask

    def take(self, rows: Ints) -> "Spells":
        return Spells(self.starts[rows], self.lengths[rows], self.ended[rows])

    def events(self, edges: Floats) -> Mask:
        """A row for each spell, which marks the bin that it ended in."""
        bins = np.where(self.ended, np.searchsorted(edges, self.lengths, "right") - 1, -1)
        return bins[:, None] == np.arange(len(edges) - 1)

    def exposures(self, edges: Floats, watch: Watch | None = None) -> Floats:
        """A row for each spell, with the time for which it was watched in each bin: by default, all."""
        ages = np.minimum(edges[:, None], self.lengths)
        return np.diff(ages if watch is None else np.interp(self.starts + ages, *watch), axis=0).T


def some_of(rows: Mask) -> Ints:
    """The places of at most `MOST_SPELLS` of these rows."""
    places = np.flatnonzero(rows)
    return places[np.linspace(0, len(places) - 1, min(len(places), MOST_SPELLS)).round().astype(int)]


def bin_edges(shortest: float, longest: float, step: float) -> Floats:
    """Bins that widen with age. If times are rounded to a `step`, no edge falls on one."""
    edges = np.geomspace(max(min(shortest, longest / 100), longest * 1e-9), longest, BINS)
    if step:
        edges = (np.maximum(np.floor(edges / step), 1) + 0.5) * step
    return np.unique(np.append(0.0, edges))


def slopes(function: Callable[[Floats], Floats], point: Floats, free: int) -> Floats:
    """The derivatives by the first `free` coordinates, a row for each."""
    here = function(point)
    return np.array([(here - function(point - step)) / 1e-6 for step in 1e-6 * np.eye(len(point))[:free]])


@dataclass(frozen=True, eq=False)
class Branches:
    """A law with a short branch and, with the chance `long_share`, a long one. One alone has no `long`.

    Errors allow for differences between days.
    """

    mean: Estimate
    short: Estimate
    long: Estimate | None = None
    long_share: Estimate | None = None

    @property
    def chances(self) -> Floats:
        return np.array([1 - self.long_share.value, self.long_share.value] if self.long_share else [1.0])

    @property
    def means(self) -> Floats:
        return np.array([each.value for each in (self.short, self.long) if each])

    def beyond(self, times: Floats) -> Floats:
        """The chance of outlasting each time, if the branches are exponential."""
        return np.exp(-times[:, None] / self.means) @ self.chances

    def quantiles(self, shares: Floats) -> Floats:
        times = np.geomspace(1e-4 * self.means.min(), 30 * self.means.max(), 4000)
        return np.interp(shares, 1 - self.beyond(times), times)


def fit_branches(
    spells: Spells,
    step: float,
    longest: float,
    watch: Watch | None = None,
    *,
    since: float = 0,
    shaped: bool = False,
) -> Branches:
    """The likeliest law of one branch or, if the spells clearly show them, two. Some spell must end.

    Args:
        spells: At most `MOST_SPELLS`.
        step: To which their lengths are rounded.
        longest: The most that a branch's mean may be.
        watch: When they could be seen to end.
        since: The age before which none could.
        shaped: Let each branch be a gamma law that is more regular than the exponential, so that a time
            of nearly fixed length gets its right mean.
    """
    seen = spells.lengths[spells.ended]
    edges = bin_edges(max(np.quantile(seen, 0.02), 0.01), max(spells.lengths.max() * 1.001, 1.0), step)
    edges[0] = since
    events, exposures = spells.events(edges), spells.exposures(edges, watch)
    counts = events.sum(axis=0)
    # A spell that ends at once was still watched for a moment.
    watched = np.maximum(exposures.sum(axis=0), counts * np.diff(edges) / 4)

    def hazards(point: Floats) -> Floats:
        chances, means, shapes = _parts(point)
        scaled = edges[:, None] * shapes / means
        beyond = gammaincc(shapes, scaled) @ chances
        time_beyond = gammaincc(shapes + 1, scaled) @ (chances * means) - edges * beyond
        # The chance of ending in each bin, over the mean time spent there. The floor keeps one stray spell,
        # where the law has no mass, from deciding the fit.
        return np.maximum(np.diff(beyond) / (np.diff(time_beyond) - 1e-200), 0) + 1e-3 / longest

    def loss(point: Floats) -> float:
        rates = hazards(point)
        return float(watched @ rates - counts @ np.log(rates)) / len(seen)

    def likeliest(starts: list[list[float]], bounds: list[tuple[float, float]]) -> Floats:
        points = sorted((np.clip(start, *np.transpose(bounds)) for start in starts), key=loss)[:2]
        found = [minimize(loss, point, method="L-BFGS-B", bounds=bounds) for point in points]
        return min(found, key=lambda each: each.fun).x

    size, shape = (math.log(edges[1] / 10), math.log(longest)), (0, math.log(_MOST_SHAPE) * shaped)
    mean, typical = math.log(watched.sum() / len(seen)), math.log(max(np.median(seen), edges[1] / 4))
    point = likeliest([[mean, 0]], [size, shape])
    starts = [
        [short, mean + rise, odds, regular, 0]
        for short in (typical - 1.5, typical)
        for rise in (0.3, 1.5, 3)
        for odds in (-4, -2, 0, 2)
        for regular in {0, shape[1] / 2}
    ]
    wider = likeliest(starts, [size, size, (-9, 9), shape, shape])
    if 2 * len(seen) * (loss(point) - loss(wider)) > EVIDENCE + 4 * shaped:
        point = wider if wider[0] < wider[1] else wider[[1, 0, 2, 4, 3]] * [1, 1, -1, 1, 1]
    free, rates = (1 if len(point) == 2 else 3), hazards(point)
    scores = slopes(lambda each: np.log(hazards(each)), point, free)
    # A direction in which the likelihood is flat is uncertain by about the range of the search.
    information = (scores * watched * rates) @ scores.T + np.eye(free) / 100
    weights = scores.T @ np.linalg.solve(information, slopes(_summary, point, free))
    influences, days = events @ weights - exposures @ (rates[:, None] * weights), spells.starts // DAY
    return Branches(
        *(
            Estimate(float(value), half_width(influence, days))
            for value, influence in zip(_summary(point), influences.T, strict=True)
        )
    )


def _parts(point: Floats) -> tuple[Floats, Floats, Floats]:
    """The chances, means and shapes, from the logarithms of the means, of the odds, and of the shapes."""
    if len(point) == 2:
        return np.ones(1), np.exp(point[:1]), np.exp(point[1:])
    return expit(point[2] * np.array([-1, 1])), np.exp(point[:2]), np.exp(point[3:])


def _summary(point: Floats) -> Floats:
    """The fields of `Branches`."""
    chances, means, _ = _parts(point)
    return np.array([chances @ means, *means, *chances[1:]])
