"""A fast server, and a slow one for rework and overflow: the merged law of Melikov, Aliyeva and Sztrik.

The state is (n, k, r): the phase of the stream, and the calls at the fast and the slow server. Space merging
approximates its law by π(n) π(r | n) ρ(k | n, r), and each factor is that of a birth and death chain:

- k rises at λₙ, or at λₙ(1 − σ) from the threshold M on while r = 0, and falls at μ_f α: (10) and (11).
- r rises at the mean, under ρ, of the rates of rework and of diversion, and falls at μ_s β: (17).

The constants are derived from these, since those printed in (17), (25), (29) and (30) do not follow from
them. A call sent to a full slow buffer is dropped, so there k falls at the whole of μ_f.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import InputError, NotApplicableError
from orbitq.formulas import checks


class _BirthDeath:
    """The law of a birth–death chain on 0..top whose ratio is `first` for `steps` steps, and then `later`."""

    def __init__(self, first: float, steps: int, later: float, top: float) -> None:
        ratios = np.full(checks.length("the law of a buffer", steps if top == math.inf else top), later)
        ratios[:steps] = first
        with np.errstate(divide="ignore"):
            logs = np.cumsum(np.concatenate([[0], np.log(ratios)]))
        self._ratio = later if top == math.inf else 0.0
        self._head = np.exp(logs - logs.max())
        self._head /= self.at_least(0)

    def at(self, count: float) -> float:
        last = len(self._head) - 1
        return float(
            self._head[int(count)] if count <= last else self._head[-1] * self._ratio ** (count - last)
        )

    def at_least(self, count: int) -> float:
        return float(self._head[count:].sum()) + self.at(max(count, len(self._head))) / (1 - self._ratio)

    @property
    def mean(self) -> float:
        size = len(self._head)
        tail = self.at_least(size) * (size - 1 + 1 / (1 - self._ratio))
        return float(self._head @ np.arange(size)) + tail


@dataclass(frozen=True, eq=False)
class _Phase:
    """The laws in one phase: of r, and of k while the slow server is idle, busy, or busy with no room."""

    slow: _BirthDeath
    fast: tuple[_BirthDeath, _BirthDeath, _BirthDeath]
    slow_places: float

    def shares(self) -> Floats:
        full = self.slow.at(self.slow_places)
        return np.array([self.slow.at(0), max(0.0, self.slow.at_least(1) - full), full])


@dataclass(frozen=True, eq=False, kw_only=True)
class Feedback:
    """The merged approximation.

    Attributes:
        mean_fast: L_p, the mean number of calls at the fast server: (22).
        mean_slow: L_s, the same at the slow one: (23).
        diverted_rate: R_ps, primary calls sent to the slow server per unit of time: (24) with its λₙ.
        loss_probability: P_p, the share of primary calls that find the fast buffer full and are lost.
    """

    mean_fast: float
    mean_slow: float
    diverted_rate: float
    loss_probability: float
    _law: Floats = field(repr=False)
    _phases: list[_Phase] = field(repr=False)

    def probability(self, phase: int, fast: int, slow: int) -> float:
        """The chance of one state. Phases count from 0."""
        phase = checks.whole("phase", phase)
        fast, slow = checks.whole("fast", fast), checks.whole("slow", slow)
        if phase >= len(self._phases):
            raise InputError(f"phase: is {phase}, but the last is {len(self._phases) - 1}.")
        laws = self._phases[phase]
        given = laws.fast[(slow > 0) + (slow == laws.slow_places)]
        return float(self._law[phase]) * laws.slow.at(slow) * given.at(fast)


def feedback(
    *,
    arrival_rates: Sequence[float],
    generator: Sequence[Sequence[float]] | None = None,
    fast_rate: float,
    slow_rate: float,
    fast_done: float,
    slow_done: float,
    divert: float,
    threshold: int,
    fast_places: float = math.inf,
    slow_places: float = math.inf,
) -> Feedback:
    """The merged closed forms of Melikov, Aliyeva and Sztrik, for finite or infinite buffers.

    Args:
        arrival_rates: λₙ, the rate of arrivals in each phase of the stream.
        generator: Σ. The generator of the phases of the arrival stream. A single arrival rate needs none.
        fast_rate: The service rate of the fast server.
        slow_rate: The service rate of the slow server.
        fast_done: α, the chance that a fast service needs no repeat.
        slow_done: β, the same for a slow one.
        divert: σ, the chance that an arrival takes the idle slow server once the threshold is reached.
        threshold: M, the number of calls at the fast server from which arrivals may be diverted.
        fast_places: The places at the fast server, that in service included.
        slow_places: The same at the slow server.

    Returns:
        The approximate means and state probabilities.

    Raises:
        NotApplicableError: (21) fails, so the approximation has no steady state.

    Examples:
        >>> servers = {"fast_rate": 60, "slow_rate": 45, "fast_done": 0.8, "slow_done": 0.4}
        >>> merged = orbitq.formulas.feedback(arrival_rates=[12], divert=0, threshold=2, **servers)
        >>> round(merged.mean_fast, 4)
        0.3333
    """
    arrivals = checks.rates("arrival_rates", arrival_rates)
    _, law = checks.modulation(generator, len(arrivals))
    fast_rate, divert = checks.positive("fast_rate", fast_rate), checks.probability("divert", divert)
    leaving = fast_rate * checks.positive("fast_done", checks.probability("fast_done", fast_done))
    slow_exit = checks.positive("slow_done", checks.probability("slow_done", slow_done))
    slow_exit *= checks.positive("slow_rate", slow_rate)
    threshold = checks.whole("threshold", threshold)
    fast_places = checks.places("fast_places", fast_places, max(1, threshold))
    slow_places = checks.places("slow_places", slow_places, 1)
    rework = fast_rate - leaving
    phases, sums = [], np.zeros(4)
    for chance, arrival in zip(law.tolist(), arrivals.tolist(), strict=True):
        load = arrival / leaving
        _require_below_one(load, fast_places, "fast", arrival)
        idle = _BirthDeath(load, threshold, load * (1 - divert), fast_places)
        busy, full = (_BirthDeath(ratio, 0, ratio, fast_places) for ratio in (load, arrival / fast_rate))
        diverting = arrival * divert * idle.at_least(threshold)
        slow_load = rework * busy.at_least(1) / slow_exit
        _require_below_one(slow_load, slow_places, "slow", arrival)
        slow = _BirthDeath((rework * idle.at_least(1) + diverting) / slow_exit, 1, slow_load, slow_places)
        phases.append(phase := _Phase(slow, (idle, busy, full), slow_places))
        shares = phase.shares()
        mean_fast = shares @ [each.mean for each in phase.fast]
        lost = arrival * (shares * [1 - divert, 1, 1]) @ [each.at(fast_places) for each in phase.fast]
        sums += chance * np.array([mean_fast, slow.mean, shares[0] * diverting, lost])
    return Feedback(
        mean_fast=float(sums[0]),
        mean_slow=float(sums[1]),
        diverted_rate=float(sums[2]),
        loss_probability=float(sums[3] / (law @ arrivals)) if sums[3] else 0.0,
        _law=law,
        _phases=phases,
    )


def _require_below_one(load: float, places: float, server: str, arrival: float) -> None:
    if load >= 1 and places == math.inf:
        raise NotApplicableError(
            f"the merged approximation has no steady state: in the phase with arrival rate {arrival:g} it "
            f"loads the {server} server to {load:.4g}. The system may have one; orbitq.solve will tell."
        )
