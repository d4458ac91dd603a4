"""The part of an explored space that holds the probability for now, and ways to move a distribution on it.

A window has *inner* states, which keep all their jumps, and a *rim* of the states that those jumps lead out
to. The rim absorbs. What it holds after a step bounds the error of leaving the other states out (the finite
state projection of Munsky and Khammash, 2006), and shows where the window must grow.

With Λ the greatest rate out of a state and P = I + Q / Λ, which is a stochastic matrix,

    p exp(Q t) = sum over k of Poisson(k; Λ t) p P^k                    (uniformization)

has no subtraction, so that small probabilities keep their digits. It takes about Λ t products. A small window
can instead square the matrix exp(Q t / 2^s), which does not subtract either, s = log2(Λ t) times.
"""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orbitq import progress
from orbitq.arrays import Flags, Floats
from orbitq.kernels import bare_kernel
from orbitq.markov.statespace.generator import SparseGenerator, starts_of
from orbitq.markov.statistics import EPSILON

_EDGES_PER_CALL = 100_000_000
_UNTHREADED = 60
_SAME_TIME = 1e-13


@dataclass(frozen=True, eq=False)
class Step:
    """The masses after a step.

    `slack` bounds the sum of their absolute errors, the rim aside, and `rounding` the relative error of each.
    """

    masses: Floats
    slack: float = 0.0
    rounding: float = 0.0


class Window:
    """The states of a finite state projection. `members` has the `inner` ones first, then the rim."""

    def __init__(self, whole: SparseGenerator, inside: Flags) -> None:
        inner = np.flatnonzero(inside)
        counts = whole.first[inner + 1] - whole.first[inner]
        first = starts_of(counts)
        edges = np.arange(first[-1]) + np.repeat(whole.first[inner] - first[:-1], counts)
        targets, rim = whole.targets[edges], np.zeros(whole.size, dtype=bool)
        rim[targets] = True
        self.inner, self.members = len(inner), np.append(inner, np.flatnonzero(rim & ~inside))
        self.size = len(self.members)
        places = np.empty(whole.size, dtype=np.int32)
        places[self.members] = np.arange(self.size)
        first = np.pad(first, (0, self.size - self.inner), "edge")
        self.generator = SparseGenerator(first, places[targets], whole.rates[edges])
        self.totals = self.generator.totals
        self.fastest = float(self.totals.max(initial=0))
        self._squared: tuple[float, Floats] | None = None

    @cached_property
    def _incoming(self) -> SparseGenerator:
        """The transpose of P, less its diagonal."""
        return self.generator._replace(rates=self.generator.rates / self.fastest).reversed()

    def uniformized(self, masses: Floats, duration: float, allowed: float, task: str) -> Step:
        """A step by uniformization, whose series is cut where its tails weigh a small part of `allowed`."""
        weights, omitted = poisson_weights(self.fastest * duration, allowed / 20)
        stays = (self.fastest - self.totals) / self.fastest
        powers, total = np.stack([masses, masses]), weights[0] * masses
        batch = max(8, _EDGES_PER_CALL // (len(self.generator.rates) + self.size))
        for first in range(1, len(weights), batch):
            _multiply(self._incoming, stays, weights[: first + batch], first, powers, total)
            progress.report(task)
        total *= masses.sum() / total.sum()
        return Step(total, 2 * omitted * masses.sum(), EPSILON * (len(weights) / 2 + 4))

    def has_square(self, duration: float) -> bool:
        return self._squared is not None and abs(self._squared[0] - duration) <= _SAME_TIME * duration

    def squared(self, masses: Floats, duration: float) -> Step:
        """A step by scaling and squaring. The matrix is kept for further steps of the same length."""
        halvings = max(0, math.ceil(math.log2(self.fastest) + math.log2(duration))) + 6
        if not self.has_square(duration):
            chances: Floats = np.diag(self.fastest - self.totals)
            np.add.at(chances, (self.generator.sources, self.generator.targets), self.generator.rates)
            chances *= math.ldexp(duration, -halvings)
            self._squared = duration, _power(chances, halvings)
        assert self._squared is not None
        mistimed = abs(self._squared[0] - duration) / duration
        return Step(masses @ self._squared[1], 0.0, EPSILON * (8 * halvings + 2 * self.size) + mistimed)


def _power(exponent: Floats, squarings: int) -> Floats:
    """exp(exponent) squared so many times, with each row scaled to sum to 1."""
    from threadpoolctl import threadpool_limits

    # Idle BLAS threads would spin between products this small.
    with threadpool_limits(1) if len(exponent) > _UNTHREADED else nullcontext():
        matrix = identity = np.eye(len(exponent))
        for order in range(12, 0, -1):
            matrix = identity + exponent @ matrix / order
        for _ in range(squarings):
            matrix = matrix / matrix.sum(axis=1)[:, None]
            matrix = matrix @ matrix
    return matrix / matrix.sum(axis=1)[:, None]


def poisson_weights(mean: float, allowed: float) -> tuple[Floats, float]:
    """Poisson probabilities from 0 up, with tails of at most `allowed` in all set to 0, and their weight."""
    depth, mode = 5 - math.log(allowed), int(mean)
    above = np.arange(mode + 1, mode + depth + math.sqrt(2 * depth * mean) + 2)
    weights = np.concatenate([np.cumprod(np.arange(mode, 0, -1) / mean)[::-1], [1], np.cumprod(mean / above)])
    weights /= weights.sum()
    low, high = np.cumsum(weights) < allowed / 2, np.cumsum(weights[::-1])[::-1] < allowed / 2
    return np.where(low, 0.0, weights)[~high], float(weights[low | high].sum())


@bare_kernel
def _multiply(
    incoming: SparseGenerator, stays: Floats, weights: Floats, start: int, powers: Floats, total: Floats
) -> None:
    """Add the terms of the series from `start` on to `total`. `powers` holds p P^k for the last two k."""
    first, sources, chances = incoming
    size = np.uint64(len(stays))
    for term in range(start, len(weights)):
        old, new = powers[1 - term % 2], powers[term % 2]
        edge = np.uint64(0)
        for state in range(size):
            mass, last = stays[state] * old[state], np.uint64(first[state + np.uint64(1)])
            while edge < last:
                mass += chances[edge] * old[np.uint32(sources[edge])]
                edge += np.uint64(1)
            new[state] = mass
        weight = weights[term]
        if weight > 0:
            for state in range(size):
                total[state] += weight * new[state]
