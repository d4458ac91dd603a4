"""The M/M/1 retrial queue with a finite orbit and a changeable service rate.

The model is that of Bratiichuk, Chechelnitsky and Usar. A service that begins with i customers in the system
runs at the rate μᵢ. πᵢⱼ is the chance that the server is in phase i (0 when idle) with j in orbit.

Theorem 1 gives πᵢⱼ = π₀₀ βᵢ^(j−i+1) Aᵢ / ((i − 1)! μᵢ), with βᵢ = λ / (λ + μᵢ) and Aᵢ from the recursion (9).
That recursion alternates in sign and its factorials overflow. Here it is run on π at (i, i − 1), which is Aᵢ
with those factors divided out, and arranged by the paper's equations (2) so that every term is positive:

    jν π₀ⱼ (1 − βⱼ) = λ βⱼ π₀,ⱼ₋₁ + λ Σ πₖ,ⱼ₋₁ (k < j),      πⱼ,ⱼ₋₁ = (λ π₀,ⱼ₋₁ + jν π₀ⱼ) / (λ + μⱼ).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats
from orbitq.formulas import checks


@dataclass(frozen=True, eq=False)
class VariableRate:
    """The long run of the retrial queue with a finite orbit.

    Attributes:
        joint: Theorem 1: `joint[i, j]` is the chance of phase i (0 when idle) with j customers in orbit.
    """

    joint: Floats

    @property
    def idle(self) -> Floats:
        """Corollary 1: the chance of an idle server with j in orbit."""
        return self.joint[0]

    @property
    def busy(self) -> Floats:
        """Corollary 1: the chance of a busy server with j in orbit."""
        return self.joint[1:].sum(axis=0)

    @property
    def mean_orbit(self) -> float:
        """The mean number in orbit."""
        return float(self.joint.sum(axis=0) @ np.arange(self.joint.shape[1]))


def variable_rate(
    *, arrival_rate: float, retrial_rate: float, service_rates: Sequence[float]
) -> VariableRate:
    """Theorem 1 and Corollary 1 of Bratiichuk, Chechelnitsky and Usar: one server and an orbit of m places.

    Args:
        arrival_rate: λ, the rate of the Poisson arrivals.
        retrial_rate: ν, the retries per unit of time by each customer in orbit.
        service_rates: μ₁, ..., μₘ₊₁: the rate of a service that begins with 1, 2, ... customers in the
            system.

    Returns:
        The joint distribution of the server's phase and the orbit.

    Examples:
        >>> law = orbitq.formulas.variable_rate(arrival_rate=1, retrial_rate=1, service_rates=[2, 3, 4])
        >>> round(law.mean_orbit, 4)
        0.6058
    """
    arrival = checks.positive("arrival_rate", arrival_rate)
    retrial = checks.positive("retrial_rate", retrial_rate)
    speeds = checks.positive_rates("service_rates", service_rates)
    places = len(speeds) - 1
    checks.length("the joint law", (places + 2) * (places + 1))
    overtaken = arrival / (arrival + speeds)
    levels = np.zeros((places + 1, places + 2))
    exponents = np.zeros(places + 1, dtype=np.int64)  # level j is kept divided by 2 ** exponents[j]
    levels[0, 0] = 1.0
    for orbit in range(places):
        level, above = levels[orbit], levels[orbit + 1]
        speed = speeds[orbit]
        retries = arrival * (arrival * level[0] + (arrival + speed) * level[1:].sum()) / speed
        level[orbit + 1] = (arrival * level[0] + retries) / (arrival + speed)
        above[0] = retries / ((orbit + 1) * retrial)
        above[1:] = level[1:] * (overtaken if orbit + 1 < places else arrival / speeds)
        shift = np.frexp(above.max())[1]
        above[:] = np.ldexp(above, -shift)
        exponents[orbit + 1] = exponents[orbit] + shift
    levels[places, places + 1] = levels[places, 0] * arrival / speeds[places]
    joint = np.ldexp(levels.T, exponents - exponents.max())
    return VariableRate(joint / joint.sum())
