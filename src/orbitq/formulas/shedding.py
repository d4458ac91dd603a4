"""The M₂ˣ/M/n queue with hysteretic control of the input (Zhernovyi and Kopytko).

Two Poisson streams bring batches to n servers. The second shuts when h₂ customers are present and reopens
when fewer than h₁ are. pᵢ is the chance of i customers with it open, qᵢ with it shut. Aᵢ and Bᵢ are the
chances that a batch of the first or second stream has more than i customers. Equations carry the paper's
numbers.

Each recurrence equates the flows up and down between i and i + 1 customers. Between the thresholds the
paper's (8), (9) and (13) subtract, and lose every digit when the thresholds are far apart. Here the same
equations are solved by counting only the flow up that comes back down with the stream still open, which
needs no subtraction.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import InputError, UnstableError
from orbitq.formulas import checks

_TAIL = 1e-17


@dataclass(frozen=True, eq=False, kw_only=True)
class Hysteresis:
    """The long run of the queue. Arrays are indexed by the number of customers present.

    Attributes:
        normal: pᵢ, the chance of i customers with the second stream open.
        overload: qᵢ, the same with it shut. The arrays stop where less than 1e-16 is left.
        mean_queue: E(Q).
        mean_in_system: E(N).
        mean_wait: E(W), among the customers who enter.
        throughput: Customers served per unit of time.
        loss_probability: π, the share of all customers who are turned away.
        second_loss_probability: π₂, the share of the second stream's.
    """

    normal: Floats
    overload: Floats
    mean_queue: float
    mean_in_system: float
    mean_wait: float
    throughput: float
    loss_probability: float
    second_loss_probability: float

    @property
    def distribution(self) -> Floats:
        """The law of the number of customers present."""
        return self.normal + self.overload


@dataclass(frozen=True, eq=False)
class _System:
    """`first[k]` and `second[k]` are the chances of a batch of k + 1."""

    servers: int
    first_rate: float
    second_rate: float
    service_rate: float
    low: int
    high: int
    first: Floats
    second: Floats

    @property
    def full_rate(self) -> float:
        return self.servers * self.service_rate

    @property
    def spare_rate(self) -> float:
        """nμ − λ₁a₍₁₎: how fast the queue drains while the second stream is shut."""
        return self.full_rate - self.first_rate * float(_beyond(self.first).sum())


def _beyond(sizes: Floats) -> Floats:
    """Entry i is the weight of the batches of more than i customers."""
    return np.cumsum(sizes[::-1])[::-1]


def _system(
    servers: int,
    rates: tuple[float, float, float],
    thresholds: tuple[int, int],
    batches: tuple[Sequence[float], Sequence[float]],
) -> _System:
    servers = checks.whole("servers", servers, 1)
    low, high = checks.whole("reopen_below", thresholds[0]), checks.whole("shut_at", thresholds[1])
    if not servers <= low <= high:
        raise InputError(
            f"the formulas need servers <= reopen_below <= shut_at, not {servers}, {low} and {high}. "
            "orbitq.solve takes any thresholds."
        )
    first = checks.probabilities("first_batch", batches[0])
    second = checks.probabilities("second_batch", batches[1])
    largest = max(len(first), len(second))
    system = _System(
        servers,
        checks.rate("first_rate", rates[0]),
        checks.rate("second_rate", rates[1]),
        checks.positive("service_rate", rates[2]),
        low,
        checks.length("the law up to shut_at", high),
        np.pad(first, (0, largest - len(first))),
        np.pad(second, (0, largest - len(second))),
    )
    if system.spare_rate <= 0:
        raise UnstableError(
            f"no steady state: the first stream alone brings {system.full_rate - system.spare_rate:.6g} "
            f"customers per unit of time, and the servers finish at most {system.full_rate:.6g}."
        )
    return system


def hysteresis(
    servers: int,
    *,
    first_rate: float,
    second_rate: float,
    service_rate: float,
    reopen_below: int,
    shut_at: int,
    first_batch: Sequence[float] = (1,),
    second_batch: Sequence[float] = (1,),
) -> Hysteresis:
    """The law by the recurrences (5)–(13) of Zhernovyi and Kopytko, and the means by their (19)–(20).

    Args:
        servers: n, the number of servers.
        first_rate: λ₁, the rate of the stream that is always open.
        second_rate: λ₂, the rate of the stream that is shut in overload.
        service_rate: μ, one over the mean service time.
        reopen_below: h₁: the second stream reopens when fewer customers are present. At least `servers`.
        shut_at: h₂: it shuts when this many are present. At least `reopen_below`.
        first_batch: The chances that an arrival of the first stream brings 1, 2, ... customers.
        second_batch: The same for the second stream.

    Returns:
        The distribution of the number of customers present, and its measures.

    Raises:
        UnstableError: The first stream alone overloads the servers.

    Examples:
        >>> rates = {"first_rate": 0.5, "second_rate": 4, "service_rate": 1}
        >>> queue = orbitq.formulas.hysteresis(3, reopen_below=7, shut_at=12, **rates)
        >>> round(queue.mean_queue, 4)
        5.0058
    """
    rates = (first_rate, second_rate, service_rate)
    system = _system(servers, rates, (reopen_below, shut_at), (first_batch, second_batch))
    normal = _normal(system)
    entries = _entries(system, normal)
    mass, excess = _overload_moments(system, entries)
    return _summary(system, normal, _overload(system, entries), mass, excess)


def _normal(system: _System) -> Floats:
    """pᵢ up to a factor: (6), (7), and in place of (8), (9) and (13) the flows that come back."""
    sizes = system.first_rate * system.first + system.second_rate * system.second
    largest = len(sizes)
    # falls[i] is the logarithm of the chance of going from i customers to i − 1 before the stream shuts.
    falls = np.concatenate([np.zeros(system.high), np.full(largest, -np.inf)])
    for count in range(system.high - 1, system.low - 1, -1):
        escapes = -np.expm1(np.cumsum(falls[count + 1 : count + 1 + largest]))
        falls[count] = -math.log1p(sizes @ escapes / system.full_rate)
    crossing = _beyond(sizes)
    weights = np.zeros(system.high)
    weights[0], live = 1.0, 0
    for count in range(1, system.high):
        if count >= system.low:
            returns = np.exp(np.cumsum(falls[count : count + largest]))
            crossing = np.correlate(sizes, returns, "full")[largest - 1 :]
        below = weights[max(0, count - largest) : count][::-1]
        weights[count] = below @ crossing[: len(below)] / (min(count, system.servers) * system.service_rate)
        if weights[count] > 1e50:
            weights[live : count + 1] /= weights[count]
            live += int(np.argmax(weights[live : count + 1] > 0))
    return weights


def _entries(system: _System, normal: Floats) -> Floats:
    """Entry j is the flow from the normal mode to overload with h₂ + j customers. Their sum gives (10)."""
    top = normal[::-1][: len(system.first)]
    entries = system.first_rate * np.correlate(system.first, top, "full")[len(top) - 1 :]
    entries[0] += system.second_rate * (top @ _beyond(system.second)[: len(top)])
    return entries


def _overload_moments(system: _System, entries: Floats) -> tuple[float, float]:
    """Σ qᵢ and Σ (i − h₁) qᵢ: (19) and (20) at z = 1, with the common factor 1 − z cancelled."""
    depths = system.high - system.low + 1 + np.arange(len(entries))
    mass = float(entries @ depths) / system.spare_rate
    feeding = system.first_rate * float(_beyond(system.first) @ np.arange(1, len(system.first) + 1))
    return mass, (float(entries @ (depths * (depths - 1) / 2)) + mass * feeding) / system.spare_rate


def _overload(system: _System, entries: Floats) -> Floats:
    """qᵢ from i = h₁ up, by (10), (11) and (12), which are a linear filter."""
    from scipy.signal import lfilter

    sources = np.concatenate([np.full(system.high - system.low, entries.sum()), _beyond(entries)])
    recurrence = np.concatenate([[system.full_rate], -system.first_rate * _beyond(system.first)])
    extra = 4 * len(recurrence)
    while True:
        checks.length("the law of the queue", system.high + extra)
        weights = lfilter([1.0], recurrence, np.pad(sources, (0, extra)))
        if weights[-extra // 2 :].sum() <= _TAIL * weights.sum():
            return weights
        extra *= 2


def hysteresis_single(
    servers: int,
    *,
    first_rate: float,
    second_rate: float,
    service_rate: float,
    reopen_below: int,
    shut_at: int,
) -> Hysteresis:
    """The explicit form of the paper's section 5, for customers who arrive one at a time.

    With γ = (λ₁ + λ₂)/nμ and γ₁ = λ₁/nμ, pₖ is that of M/M/n below h₁. From there it is p at h₁ − 1 times
    the share of 1 + γ + ... + γ^(h₂−h₁) in its terms from γ^(k+1−h₁) on. qₖ is p at h₂ − 1 times
    γ (1 + γ₁ + ... + γ₁^(k−h₁)) up to h₂, and then falls by the factor γ₁.

    Args:
        servers: n, the number of servers.
        first_rate: λ₁, the rate of the stream that is always open.
        second_rate: λ₂, the rate of the stream that is shut in overload.
        service_rate: μ, one over the mean service time.
        reopen_below: h₁: the second stream reopens when fewer customers are present. At least `servers`.
        shut_at: h₂: it shuts when this many are present. At least `reopen_below`.

    Returns:
        The distribution of the number of customers present, and its measures.

    Raises:
        UnstableError: The first stream alone overloads the servers.

    Examples:
        >>> rates = {"first_rate": 0.5, "second_rate": 4, "service_rate": 1}
        >>> queue = orbitq.formulas.hysteresis_single(3, reopen_below=7, shut_at=12, **rates)
        >>> round(queue.mean_queue, 4)
        5.0058
    """
    system = _system(servers, (first_rate, second_rate, service_rate), (reopen_below, shut_at), ([1], [1]))
    band, first_load = system.high - system.low, system.first_rate / system.full_rate
    load = (system.first_rate + system.second_rate) / system.full_rate
    with np.errstate(divide="ignore"):
        steps = np.log(load * system.servers / np.minimum(np.arange(1, system.low), system.servers))
        powers = np.cumsum(np.concatenate([[0], np.full(band, np.log(load))]))
    sums = np.logaddexp.accumulate(powers[::-1])[::-1]
    logs = np.cumsum(np.concatenate([[0], steps]))
    logs = np.concatenate([logs, logs[-1] + sums[1:] - sums[0]])
    normal = np.exp(logs - logs.max())
    rising = load * normal[-1] * np.cumsum(first_load ** np.arange(band + 1))
    tail = rising[-1] * first_load / (1 - first_load)
    mass = float(rising.sum() + tail)
    excess = float(rising @ np.arange(band + 1) + tail * (band + 1 / (1 - first_load)))
    extra = checks.length("the law of the queue", math.log(_TAIL) / math.log(first_load or _TAIL) + 1)
    overload = np.concatenate([rising, rising[-1] * first_load ** np.arange(1, extra)])
    return _summary(system, normal, overload, mass, excess)


def _summary(system: _System, normal: Floats, overload: Floats, mass: float, excess: float) -> Hysteresis:
    """The measures of the paper's section 4. Dividing by the total weight is (5)."""
    total = float(normal.sum()) + mass
    normal, overload, mass, excess = normal / total, overload / total, mass / total, excess / total
    counts = np.arange(system.high)
    waiting = float(normal @ np.maximum(counts - system.servers, 0))
    waiting += excess + mass * (system.low - system.servers)
    busy = float(normal @ np.minimum(counts, system.servers)) + mass * system.servers
    # cut[r] is the mean number turned away from a batch of the second stream that finds room for r.
    cut = _beyond(_beyond(system.second))
    top = normal[::-1][: len(cut) - 1]
    lost = float(mass * cut[0] + top @ cut[1 : len(top) + 1])
    offered = system.first_rate * float(_beyond(system.first).sum()) + system.second_rate * float(cut[0])
    return Hysteresis(
        normal=np.pad(normal, (0, system.low + len(overload) - system.high)),
        overload=np.pad(overload, (system.low, 0)),
        mean_queue=waiting,
        mean_in_system=waiting + busy,
        mean_wait=waiting / (busy * system.service_rate) if busy else 0.0,
        throughput=busy * system.service_rate,
        loss_probability=system.second_rate * lost / offered if offered else 0.0,
        second_loss_probability=lost / float(cut[0]),
    )
