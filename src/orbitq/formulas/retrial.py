"""Retrial queues with an unbounded orbit, in which each customer retries at the rate σ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import InputError, UnstableError
from orbitq.formulas import checks
from orbitq.formulas.erlang import erlang_b


def _require_stable(load: float, capacity: float) -> None:
    if load >= capacity:
        raise UnstableError(f"no steady state: the load is {load:.6g}, and must be below {capacity:.6g}.")


@dataclass(frozen=True, kw_only=True)
class SingleServer:
    """The long run of the M/G/1 retrial queue.

    Attributes:
        utilization: ρ, the share of time that the server is busy.
        mean_orbit: The mean number in orbit.
        mean_in_system: The mean number in orbit or in service.
        mean_wait: The mean time in orbit of all customers.
    """

    utilization: float
    mean_orbit: float
    mean_in_system: float
    mean_wait: float


def mg1_retrial(
    *, arrival_rate: float, mean_service: float, service_scv: float, retrial_rate: float
) -> SingleServer:
    """The exact means for one server, with service of any law.

    With ρ = λ × mean, the mean wait is ρ (mean × (1 + scv) / 2 + 1/σ) / (1 − ρ).

    Args:
        arrival_rate: λ, the rate of the Poisson arrivals.
        mean_service: The mean service time.
        service_scv: Its squared coefficient of variation: variance / mean².
        retrial_rate: σ, the retries per unit of time by each customer in orbit.

    Returns:
        The mean orbit and the mean wait.

    Raises:
        UnstableError: The load is not below the capacity.

    Examples:
        >>> service = {"mean_service": 1, "service_scv": 1}
        >>> orbitq.formulas.mg1_retrial(arrival_rate=0.5, retrial_rate=1, **service).mean_wait
        2.0
    """
    arrival, mean = checks.rate("arrival_rate", arrival_rate), checks.positive("mean_service", mean_service)
    residual = mean * (1 + checks.rate("service_scv", service_scv)) / 2
    delay, load = 1 / checks.positive("retrial_rate", retrial_rate), arrival * mean
    _require_stable(load, 1)
    wait = load * (residual + delay) / (1 - load)
    return SingleServer(
        utilization=load, mean_orbit=arrival * wait, mean_in_system=arrival * wait + load, mean_wait=wait
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class BusyServers:
    """The servers of the M/H/N retrial queue while the orbit retries at a fixed total rate.

    Attributes:
        total_retrial_rate: That rate, x. At the fluid's rest point it is κ, and the orbit holds about κ/σ.
        drift: a(x) of (22), the mean growth of the orbit per unit of time.
        busy: The law of the number of busy servers; at κ it is R̂₁ of (54).
    """

    total_retrial_rate: float
    drift: float
    busy: Floats
    _shares: Floats = field(repr=False)

    def probability(self, *counts: int) -> float:
        """R(n₁, n₂, x) of (13): the chance that these many servers are in each phase of service."""
        if len(counts) != len(self._shares):
            raise InputError(f"give {len(self._shares)} counts, one for each phase of service.")
        whole = [checks.whole("a count", count) for count in counts]
        pairs = [(count, share) for count, share in zip(whole, self._shares, strict=True) if count]
        if sum(whole) >= len(self.busy) or not all(share for _, share in pairs):
            return 0.0
        split = sum(count * math.log(share) - math.lgamma(count + 1) for count, share in pairs)
        return float(self.busy[sum(whole)]) * math.exp(math.lgamma(sum(whole) + 1) + split)


def hyperexponential_retrial(
    servers: int,
    *,
    arrival_rate: float,
    probabilities: Sequence[float],
    rates: Sequence[float],
    total_retrial_rate: float | None = None,
) -> BusyServers:
    """(13), (14) and (22) of Moiseev, Nazarov and Paul: the limit of slow retrials.

    The servers are those of a loss system fed at the rate λ + x, so R(n₁, n₂, x) is proportional to
    ρ₁^n₁ ρ₂^n₂ / (n₁! n₂!) with ρᵢ = qᵢ(λ + x)/μᵢ.

    Args:
        servers: N, the number of servers.
        arrival_rate: λ, the rate of the Poisson arrivals.
        probabilities: qᵢ, the chance of each branch of the service law.
        rates: μᵢ, the rate of each branch.
        total_retrial_rate: x. By default it is κ, the root of the drift a(x).

    Returns:
        The distribution of the busy servers, and the drift of the orbit.

    Examples:
        >>> service = {"probabilities": [0.4, 0.6], "rates": [0.5, 3]}
        >>> limit = orbitq.formulas.hyperexponential_retrial(5, arrival_rate=4, **service)
        >>> round(limit.total_retrial_rate, 4)
        2.8375
    """
    servers = checks.length("the law of busy servers", checks.whole("servers", servers, 1))
    arrival = checks.rate("arrival_rate", arrival_rate)
    chances, speeds = (
        checks.probabilities("probabilities", probabilities),
        checks.positive_rates("rates", rates),
    )
    if len(chances) != len(speeds):
        raise InputError(f"rates: has {len(speeds)} items, but needs one for each of the probabilities.")
    mean = float((chances / speeds).sum())

    def drift(retries: float) -> float:
        load = (arrival + retries) * mean
        odds = load * erlang_b(servers - 1, load) / servers
        return (arrival * odds - retries) / (1 + odds)

    if total_retrial_rate is None:
        from scipy.optimize import brentq

        _require_stable(arrival * mean, servers)
        high = 2 * drift(0)
        while drift(high) > 0:
            high *= 2
        total_retrial_rate = brentq(drift, high / 2, high, xtol=5e-324, rtol=1e-15) if high else 0.0
    total_retrial_rate = checks.rate("total_retrial_rate", total_retrial_rate)
    return BusyServers(
        total_retrial_rate=total_retrial_rate,
        drift=drift(total_retrial_rate),
        busy=_truncated_poisson((arrival + total_retrial_rate) * mean, servers),
        _shares=chances / speeds / mean,
    )


def _truncated_poisson(load: float, top: int) -> Floats:
    """The Poisson law on 0..top, built outward from its peak so that nothing overflows."""
    peak = int(min(load, top))
    below = np.cumprod(np.arange(peak, 0, -1) / load)[::-1]
    weights = np.concatenate([below, [1], np.cumprod(load / np.arange(peak + 1, top + 1))])
    return weights / weights.sum()


def gamma_steps(shape: float, rate: float) -> tuple[int, Floats]:
    """The first i that counts, and F(i + 1) − F(i) of a gamma law from there until 1e-16 is left."""
    from scipy.special import gammainc, gammaincc, gammainccinv, gammaincinv

    first = int(gammaincinv(shape, 1e-20) / rate)
    end = first + checks.length("the law of the orbit", gammainccinv(shape, 1e-16) / rate + 1 - first)
    middle = min(end, int(shape / rate))
    rising = np.diff(gammainc(shape, rate * np.arange(first, middle + 1)))
    falling = np.diff(-gammaincc(shape, rate * np.arange(middle, end + 1)))
    return first, np.concatenate([rising, falling])


@dataclass(frozen=True, kw_only=True)
class HeavyLoad:
    """The gamma law of the orbit near capacity.

    Attributes:
        load: ρ, the mean arrival rate over the service rate.
        capacity: S, the load at which the steady state ends.
        shape: α.
        rate: β(S − ρ), so that the gamma law's mean is shape / rate.
    """

    load: float
    capacity: float
    shape: float
    rate: float

    @property
    def distribution(self) -> Floats:
        """The chance of i in orbit, taken as F(i + 1) − F(i)."""
        first, steps = gamma_steps(self.shape, self.rate)
        return np.pad(steps, (checks.length("the law of the orbit", first), 0))


def negative_customers(
    *,
    arrival_rates: Sequence[float],
    generator: Sequence[Sequence[float]] | None = None,
    service_rate: float,
    negative_rate: float,
    retrial_rate: float,
) -> HeavyLoad:
    """Theorem 1 of Fedorova, Nazarov and Farkhadov, for MMPP/M/1 retrial with negative customers.

    Let r be the law of the stream's phases, Q their generator, and Λ the arrival rates scaled to the mean μ.
    Then S = 1 + γ/μ, v solves vQ = r((γ + μ)I − SΛ) with ve = 0, β = μ / (S(vΛe + μ)), and
    α = 1 + S²μβ/σ. The paper prints S for this S².

    Args:
        arrival_rates: The rate of arrivals in each phase of the stream.
        generator: Q. The generator of the phases of the arrival stream. A single arrival rate needs none.
        service_rate: μ, one over the mean service time.
        negative_rate: γ, the rate of negative customers.
        retrial_rate: σ, the retries per unit of time by each customer in orbit.

    Returns:
        The gamma law of the orbit near capacity.

    Raises:
        UnstableError: The load is not below the capacity.

    Examples:
        >>> law = orbitq.formulas.negative_customers(
        ...     arrival_rates=[1.4], service_rate=1, negative_rate=0.5, retrial_rate=1
        ... )
        >>> law.capacity, round(law.shape, 4)
        (1.5, 2.5)
    """
    arrivals = checks.rates("arrival_rates", arrival_rates)
    moves, law = checks.modulation(generator, len(arrivals))
    service, retrial = (
        checks.positive("service_rate", service_rate),
        checks.positive("retrial_rate", retrial_rate),
    )
    capacity = 1 + checks.rate("negative_rate", negative_rate) / service
    load = checks.positive("the mean of arrival_rates", float(law @ arrivals)) / service
    _require_stable(load, capacity)
    scaled = arrivals / load
    pinned = moves - np.outer(np.ones(len(law)), law) * (np.abs(moves).max() or 1)
    deviation = np.linalg.solve(pinned.T, capacity * law * (service - scaled))
    beta = service / (capacity * (float(deviation @ scaled) + service))
    shape = 1 + capacity**2 * service * beta / retrial
    return HeavyLoad(load=load, capacity=capacity, shape=shape, rate=beta * (capacity - load))
