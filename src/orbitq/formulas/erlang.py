"""Erlang's formulas for n exponential servers fed by a Poisson stream.

With the load a = λ/μ, Erlang B is the chance of finding all servers busy when there is no queue:

    1 / B(n, a) = Σ n! / ((n − k)! aᵏ),  k = 0..n.

With a queue in which each customer abandons at rate θ (Erlang A; θ = 0 is Erlang C), the wait V that a
customer of endless patience would have is 0 with a chance proportional to 1, and otherwise has a density
proportional to

    λ B(n − 1, a) exp(λ H(v) − nμv),  where H(v) = (1 − exp(−θv)) / θ.

Every measure is an integral against this density. It is log-concave, so Gauss's rule around its peak gives
them without overflow at any size, where series and incomplete gamma functions fail for patient customers.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import UnstableError
from orbitq.formulas import checks

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_NEGLIGIBLE = 45.0  # a fall in the logarithm of the density, beyond which nothing is left to count


def erlang_b(servers: int, load: float) -> float:
    """Erlang's loss formula, for the M/G/n/n system.

    Args:
        servers: The number of servers.
        load: The offered load λ/μ, in Erlangs.

    Returns:
        The share of customers who find all servers busy and are lost.

    Examples:
        >>> round(orbitq.formulas.erlang_b(2, 1), 6)
        0.2
    """
    servers, load = checks.whole("servers", servers), checks.rate("load", load)
    if servers == 0:
        return 1.0
    spread = 10 * math.sqrt(load) + 100
    if load == 0 or servers - load > 5 * spread:
        return 0.0
    terms = int(min(servers, max(servers - load, 0) + spread))
    with np.errstate(over="ignore"):
        return float(1 / (1 + np.cumprod((servers - np.arange(terms)) / load).sum()))


@dataclass(frozen=True)
class _OfferedWait:
    """The density of the offered wait V where V > 0, scaled to be 1 at its peak."""

    arrival_rate: float
    total_rate: float
    abandon_rate: float

    @property
    def peak(self) -> float:
        excess = self.arrival_rate - self.total_rate
        return math.log1p(excess / self.total_rate) / self.abandon_rate if excess > 0 else 0.0

    def spent(self, times: Floats) -> Floats:
        """H: the mean time in the queue of a customer who would be served at each of `times`."""
        return -np.expm1(-self.abandon_rate * times) / self.abandon_rate if self.abandon_rate else times

    def log_density(self, times: Floats) -> Floats:
        offsets = times - self.peak
        return min(self.arrival_rate, self.total_rate) * self.spent(offsets) - self.total_rate * offsets

    def rule(self, until: float = math.inf) -> tuple[Floats, Floats]:
        """Times, and the weights that integrate a smooth function against the density from 0 to `until`."""
        steps = 2.0 ** np.arange(-2, 200) / self.total_rate
        ends = []
        for times in (np.maximum(self.peak - steps, 0), self.peak + steps):
            ends.append(times[np.argmax((self.log_density(times) < -_NEGLIGIBLE) | (times == 0))])
        edges = np.linspace(ends[0], ends[1], 33)
        if self.abandon_rate:
            edges = np.concatenate([edges, np.arange(0, _NEGLIGIBLE, 2) / self.abandon_rate])
        edges = np.unique(np.minimum(np.clip(edges, *ends), until))
        halves = np.diff(edges)[:, None] / 2
        times = (edges[:-1, None] + halves * (1 + _NODES)).ravel()
        return times, (halves * _WEIGHTS).ravel() * np.exp(self.log_density(times))


@dataclass(frozen=True, kw_only=True)
class Waiting:
    """The long run of a queue, first come first served.

    Attributes:
        wait_probability: The share of customers who find all servers busy.
        abandon_probability: The share who abandon.
        mean_wait: The mean time in the queue of all customers, served or not.
        speed_of_answer: The mean time in the queue of those who are served, which call centers call the ASA.
        mean_queue: The mean number waiting.
        utilization: The share of time that a server is busy.
    """

    wait_probability: float
    abandon_probability: float
    mean_wait: float
    speed_of_answer: float
    mean_queue: float
    utilization: float
    _wait: _OfferedWait = field(repr=False)
    _at_once: float = field(repr=False)
    _height: float = field(repr=False)

    def service_level(self, within: float) -> float:
        """The share of all customers whose service starts within this time of their arrival."""
        times, weights = self._wait.rule(within if within == math.inf else checks.rate("within", within))
        later = self._height * float(weights @ np.exp(-self._wait.abandon_rate * times))
        return min(1.0, self._at_once + later)


def erlang_c(servers: int, *, arrival_rate: float, service_rate: float) -> Waiting:
    """The M/M/n queue, in which nobody abandons.

    Args:
        servers: The number of servers.
        arrival_rate: λ, the rate of the Poisson arrivals.
        service_rate: μ, one over the mean service time.

    Returns:
        The chance of waiting, the mean wait and the service level.

    Raises:
        UnstableError: λ is not below nμ.

    Examples:
        >>> queue = orbitq.formulas.erlang_c(2, arrival_rate=1, service_rate=1)
        >>> round(queue.wait_probability, 4), round(queue.service_level(1), 4)
        (0.3333, 0.8774)
    """
    return erlang_a(servers, arrival_rate=arrival_rate, service_rate=service_rate, abandon_rate=0)


def erlang_a(servers: int, *, arrival_rate: float, service_rate: float, abandon_rate: float) -> Waiting:
    """The M/M/n+M queue, in which those who wait may abandon.

    Args:
        servers: The number of servers.
        arrival_rate: λ, the rate of the Poisson arrivals.
        service_rate: μ, one over the mean service time.
        abandon_rate: θ, one over the mean patience.

    Returns:
        The chances of waiting and of abandoning, the mean wait and the service level.

    Examples:
        >>> queue = orbitq.formulas.erlang_a(1, arrival_rate=1, service_rate=1, abandon_rate=1)
        >>> round(queue.abandon_probability, 4)
        0.3679
    """
    servers = checks.whole("servers", servers, 1)
    arrival_rate = checks.rate("arrival_rate", arrival_rate)
    service_rate = checks.positive("service_rate", service_rate)
    wait = _OfferedWait(arrival_rate, servers * service_rate, checks.rate("abandon_rate", abandon_rate))
    if arrival_rate >= wait.total_rate and not wait.abandon_rate:
        raise UnstableError(
            f"no steady state: customers arrive at rate {arrival_rate:.6g}, and {servers} servers finish at "
            f"most {wait.total_rate:.6g}. Use at least {math.floor(arrival_rate / service_rate) + 1} servers."
        )
    at_once = math.exp(wait.log_density(np.zeros(1))[0])
    height = arrival_rate * erlang_b(servers - 1, arrival_rate / service_rate)
    times, weights = wait.rule()
    total = at_once + height * float(weights.sum())
    at_once, height = at_once / total, height / total
    mean_wait = height * float(weights @ wait.spent(times))
    staying = weights * np.exp(-wait.abandon_rate * times)
    served = at_once + height * float(staying.sum())
    return Waiting(
        wait_probability=min(1.0, height * float(weights.sum())),
        abandon_probability=wait.abandon_rate * mean_wait,
        mean_wait=mean_wait,
        speed_of_answer=height * float(staying @ times) / served if served else math.inf,
        mean_queue=arrival_rate * mean_wait,
        utilization=min(1.0, arrival_rate * served / wait.total_rate),
        _wait=wait,
        _at_once=at_once,
        _height=height,
    )
