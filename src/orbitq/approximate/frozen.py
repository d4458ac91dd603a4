"""The phases of a process while its orbits stand still, and how the orbits would move there.

Let π be the stationary distribution of the phases at the real levels n, and let a jump from phase i to j, at
the rate r, move the levels by the vector Δ. Their mean drift and asymptotic covariance per unit of time are

    a(n) = Σ πᵢ r Δ,        b(n) = Σ πᵢ r (Δ + hⱼ − hᵢ) (Δ + hⱼ − hᵢ)ᵀ,

where h solves the Poisson equation: Σ r (Δ + hⱼ − hᵢ) = a(n) in each phase i. For one orbit these are (20)
and (29) of Moiseev, Nazarov and Paul, whose x is σn, in a form that does not depend on their model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from orbitq import progress
from orbitq.approximate.edges import PhaseEdges
from orbitq.arrays import Flags, Floats, Ints
from orbitq.errors import NotApplicableError
from orbitq.markov.linalg.levels import Levels
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.statespace.survey import Survey
from orbitq.markov.stationary import stationary
from orbitq.model.process import Process


@dataclass(eq=False)
class _Pattern:
    """The closed class of the phases while some edges are on, and the edges that stay inside it."""

    members: Flags
    edges: Ints
    generator: SparseGenerator
    levels: Levels | None = None


class FrozenMoments(NamedTuple):
    """π, a, b and h, and for each edge Δ + hⱼ − hᵢ: all that it moves the levels by, now and later."""

    law: Floats
    drift: Floats
    covariance: Floats
    bias: Floats
    effects: Floats


class FrozenOrbits(PhaseEdges):
    """The chain of the phases, for any rates of its edges."""

    def __init__(
        self, process: Process, axes: Sequence[int], survey: Survey, cutoffs: Mapping[int, int]
    ) -> None:
        super().__init__(process, axes, survey, cutoffs)
        self._patterns: dict[bytes, _Pattern | None] = {}

    def slopes_of(self, k: int) -> Floats:
        """What a second customer in orbit k adds to each rate."""
        return self.rates_at(self.along(k, 2)) - self.rates_at(self.along(k, 1))

    def retries_of(self, k: int) -> Flags:
        """The edges on which a customer leaves orbit k, and changes the phase or joins another orbit."""
        return (self.moves[:, k] < 0) & ((self.sources != self.targets) | (self.moves > 0).any(axis=1))

    def retrial_rate_of(self, k: int) -> float:
        """σ: the greatest rate per customer in orbit k of retries, or else of anything. It may be 0."""
        slopes, retries = np.maximum(self.slopes_of(k), 0), self.retries_of(k)
        return float(self.by_phase(slopes * retries if slopes[retries].any() else slopes).max())

    def scale_of(self, k: int) -> float:
        """The level of orbit k at which the rates that grow with it have caught up with the others."""
        fastest = float(self.by_phase(self.rates_at(self.along(k, 1))).max())
        return max(1.0, fastest / (self.retrial_rate_of(k) or np.inf))

    def is_queue(self, k: int) -> bool:
        """Whether it is a waiting line: it is served at a rate of its own, and servers idle only at 0."""
        low, high = (self._pattern(self.rates_at(self.along(k, level)) > 0) for level in (0.5, 2))
        own = self.rates_at(self.along(k, 1)) > self.slopes_of(k) * (1 + 1e-9)
        served = ((self.moves[:, k] < 0) & own).any()
        return bool(served and (low is None or high is None or (low.members & ~high.members).any()))

    def by_phase(self, values: Floats) -> Floats:
        """For each phase, the sum of a value over the edges that leave it."""
        return np.bincount(self.sources, values, len(self.phases)).astype(float, copy=False)

    def _pattern(self, on: Flags) -> _Pattern | None:
        """The closed class of the phases while these edges are on, or None if there are several."""
        key = np.packbits(on).tobytes()
        if key not in self._patterns:
            edges = np.flatnonzero(on & (self.sources != self.targets))
            generator = SparseGenerator.from_edges(
                len(self.phases), self.sources[edges], self.targets[edges], edges
            )
            labels, count = generator.classes()
            closed = generator.closed(labels, count)
            inside, kept = generator.among(closed[labels])
            self._patterns[key] = _Pattern(closed[labels], edges[kept], inside) if closed.sum() == 1 else None
        return self._patterns[key]

    def settled(self, levels: Floats) -> Floats:
        """The rates at the levels, or just above them if only that gives the phases one closed class."""
        rates = self.rates_at(levels)
        return self.rates_at(levels + 1e-9) if self._pattern(rates > 0) is None else rates

    def _frozen(self, rates: Floats) -> tuple[Floats, Flags]:
        held = " and ".join(self.names)
        progress.report(f"Solving the phases with {held} held still")
        pattern = self._pattern(rates > 0)
        if pattern is None:
            raise NotApplicableError(
                f"with {held} held still, the other variables have several closed classes, so they do "
                "not settle to one law. Use exact."
            )
        law = np.zeros(len(self.phases))
        if len(pattern.edges):
            generator = pattern.generator._replace(rates=rates[pattern.edges])
            found = stationary(generator, self.phases[pattern.members], pattern.levels)
            law[pattern.members], pattern.levels = found.probabilities, found.levels
        else:
            law[pattern.members] = 1.0
        return law, pattern.members

    def law_under(self, rates: Floats) -> Floats:
        """π."""
        return self._frozen(rates)[0]

    def drift_under(self, rates: Floats) -> Floats:
        """a."""
        return (self.law_under(rates)[self.sources] * rates) @ self.moves

    def moments_under(self, rates: Floats) -> FrozenMoments:
        law, members = self._frozen(rates)
        pulls = np.column_stack([self.by_phase(rates * steps) for steps in self.moves.T])
        drift = law @ pulls
        # With h = 0 in the likeliest phase, the equations of the others are well conditioned.
        bias = self.accumulated(rates, pulls - drift, members & (np.arange(len(law)) != law.argmax()))
        effects = self.moves + bias[self.targets] - bias[self.sources]
        return FrozenMoments(law, drift, (effects.T * law[self.sources] * rates) @ effects, bias, effects)

    def accumulated(self, rates: Floats, gains: Floats, inside: Flags) -> Floats:
        """The mean integral of `gains` over time, from each phase until the phases leave `inside`."""
        size, numbers = int(inside.sum()), np.cumsum(inside) - 1
        moves = (self.sources != self.targets) & inside[self.sources]
        exits = np.bincount(numbers[self.sources[moves]], rates[moves], size)
        moves &= inside[self.targets]
        rows = np.concatenate([numbers[self.sources[moves]], np.arange(size)])
        columns = np.concatenate([numbers[self.targets[moves]], np.arange(size)])
        entries = np.concatenate([-rates[moves], exits]) / exits[rows]
        totals = np.zeros(gains.shape)
        totals[inside] = _solve(rows, columns, entries, (gains[inside].T / exits).T)
        return totals


def _solve(rows: Ints, columns: Ints, entries: Floats, right: Floats) -> Any:
    size = len(right)
    if size < 100:  # from there on, LAPACK starts threads that cost more than they save
        matrix = np.bincount(rows * size + columns, entries, size * size).reshape(size, size)
        return np.linalg.solve(matrix, right)
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    return splu(csc_array((entries, (rows, columns)), (size, size)), permc_spec="MMD_AT_PLUS_A").solve(right)
