"""The law of service.

Service gets a phase-type law with the sample's mean: the exponential, unless the sample's squared
coefficient of variation (SCV) differs from 1 beyond chance. Above 1 it is the mixture of two exponentials
with that mean and SCV that has the greatest likelihood, and below 1 the smallest mixture of Erlang laws.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc

from orbitq.arrays import Floats
from orbitq.planning.fitting.estimating import TOLERATED, Check, Z
from orbitq.result import Estimate
from orbitq.sheets.values import resolution

MOST_PHASES = 5
_SHARES = np.array([0.1, 0.25, 0.5, 0.75, 0.9, 0.99])


@dataclass(frozen=True, eq=False)
class Mixture:
    """A law of mean 1: with `chances[i]`, an Erlang law of `phases[i]` phases of rate `rates[i]`."""

    chances: Floats
    phases: Floats
    rates: Floats

    def below(self, times: Floats) -> Floats:
        return gammainc(self.phases, times[:, None] * self.rates) @ self.chances

    def quantiles(self, shares: Floats) -> Floats:
        times = np.geomspace(1e-9, 50 / self.rates.min(), 4000)
        return np.interp(shares, self.below(times), times)


@dataclass(frozen=True, eq=False)
class Service:
    """`law_scv` is the SCV of `law`, which is 1 for the exponential."""

    mean: Estimate
    scv: Estimate
    law: Mixture
    law_scv: float
    check: Check

    @property
    def name(self) -> str:
        if self.law_scv >= 1:
            return "exponential" if self.law_scv == 1 else "hyperexponential, 2 phases"
        return f"Erlang mixture, {int(self.law.phases.max())} phases"


def fit_service(times: Floats) -> Service:
    """The law of two or more positive times."""
    count, mean = len(times), float(times.mean())
    scaled = np.sort(times) / mean
    scv = float(scaled.var(ddof=1))
    influence = scaled**2 - 2 * (1 + scv) * scaled
    scv_error = Z * float(influence.std(ddof=1)) / math.sqrt(count)
    places = np.linspace(0, 1, 201)[1:-1]
    places = np.append(places, 1 - np.geomspace(0.004, 1e-4, 8))
    edges = np.unique(scaled[(places * count).astype(int)]) + min(resolution(times), 1) / (2 * mean)
    observed = np.searchsorted(scaled, edges, "right") / count
    # The SCV of n exponential times has the variance 4 / n; the Bayesian criterion asks for z² > log n.
    law_scv = 1.0 if count * (scv - 1) ** 2 / 4 < max(math.log(count), Z**2) else max(scv, 1 / MOST_PHASES)
    law = _two_branches(law_scv, edges, observed) if law_scv > 1 else _erlangs(law_scv)
    distance, complaint = float(np.abs(law.below(edges) - observed).max()), None
    if distance > max(TOLERATED, 1.63 / math.sqrt(count)):
        kept = "its mean" if law_scv != scv else "its mean and SCV"
        complaint = (
            f"The law of service fits poorly: it misplaces up to {distance:.0%} of the times, though it "
            f"keeps {kept}. To try the times themselves, simulate with an empirical law."
        )
    check = Check(_SHARES, mean * np.quantile(scaled, _SHARES), mean * law.quantiles(_SHARES), complaint)
    return Service(
        Estimate(mean, Z * mean * math.sqrt(scv / count)), Estimate(scv, scv_error), law, law_scv, check
    )


def service_of_moments(mean: Estimate, scv: Estimate, law_scv: float) -> Service:
    """The law where no single time is known. Above an SCV of 1, its branches share the mean equally."""
    law_scv = max(law_scv, 1 / MOST_PHASES)
    law = _erlangs(min(law_scv, 1))
    if law_scv > 1:
        chances = (1 + np.array([1, -1]) * math.sqrt((law_scv - 1) / (law_scv + 1))) / 2
        law = Mixture(chances, np.ones(2), 2 * chances)
    return Service(mean, scv, law, law_scv, Check(np.empty(0), np.empty(0), np.empty(0)))


def _erlangs(scv: float) -> Mixture:
    phases = math.ceil(1 / scv - 1e-9)
    if phases == 1:
        return Mixture(np.ones(1), np.ones(1), np.ones(1))
    short = max(0, (phases * scv - math.sqrt(max(0, phases * (1 + scv - phases * scv)))) / (1 + scv))
    return Mixture(np.array([short, 1 - short]), np.array([phases - 1.0, phases]), np.full(2, phases - short))


def _two_branches(scv: float, edges: Floats, observed: Floats) -> Mixture:
    """The branches have the means 1 - d and 1 + v / d, where v = (scv - 1) / 2; d is free."""

    def mixture(drop: float) -> Mixture:
        rise = (scv - 1) / (2 * drop)
        return Mixture(np.array([rise, drop]) / (rise + drop), np.ones(2), 1 / np.array([1 - drop, 1 + rise]))

    def likelihood(law: Mixture) -> float:
        chances = np.diff(law.below(edges), prepend=0, append=1)
        return float(np.diff(observed, prepend=0, append=1) @ np.log(np.maximum(chances, 1e-300)))

    return max(map(mixture, np.linspace(0.05, 0.995, 190).tolist()), key=likelihood)
