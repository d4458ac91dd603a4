"""A station's numbers as the arrays that its kernel reads.

Time is counted in *ticks*, chosen so that fixed times such as 0.1 and 0.3 are whole numbers. Sums of them
are then exact, and events that should coincide do.
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from orbitq.arrays import Floats
from orbitq.model.laws import Duration
from orbitq.simulation import randomness
from orbitq.simulation.randomness import Records
from orbitq.simulation.station.records import MANY, RULES, STREAM
from orbitq.stations.layout import Layout, Stream

_FINEST = 1_000_000  # ticks in a unit of time


def durations(layout: Layout) -> list[Duration]:
    laws = (layout.service, layout.patience, layout.delay, *(each.interarrival for each in layout.streams))
    return [law for law in laws if law is not None]


def ticks_per_unit(layouts: Sequence[Layout], moments: Iterable[float]) -> float:
    """The least number that makes the fixed times whole, and as many of `moments` as it can."""
    laws = [law for layout in layouts for law in durations(layout) if law.law != "uniform"]
    fixed = [np.unique(law.values)[:1000].tolist() for law in laws if law.values is not None]
    ticks = 1
    for values in [*sorted(fixed, key=len), *([moment] for moment in moments)] if fixed else ():
        finer = ticks
        for value in values:
            fraction = Fraction(value).limit_denominator(_FINEST)
            finer = math.lcm(finer, fraction.denominator)
            if finer > _FINEST or not math.isclose(fraction, value, rel_tol=1e-14):
                break
        else:
            ticks = finer
    return float(ticks)


def in_ticks(time: float, ticks: float) -> float:
    """A time in ticks, made whole if only rounding keeps it from being so."""
    scaled = time * ticks
    return float(round(scaled)) if scaled < 2**53 and abs(round(scaled) - scaled) < 2e-14 * scaled else scaled


def phase_shares(stream: Stream) -> Floats:
    """The long-run share of time in each phase of a MAP."""
    assert stream.d0 is not None
    assert stream.d1 is not None
    rates = stream.d0 + stream.d1
    np.fill_diagonal(rates, 0)
    balance = (rates - np.diag(rates.sum(axis=1))).T / (rates.max() or 1)
    balance[-1] = 1
    shares = np.maximum(np.linalg.solve(balance, np.eye(len(rates))[-1]), 0)
    return shares / shares.sum()


def stream_rate(stream: Stream) -> float:
    """Customers per unit of time."""
    if stream.interarrival is not None:
        return stream.mean_batch / stream.interarrival.mean
    assert stream.d1 is not None
    return stream.mean_batch * float(phase_shares(stream) @ stream.d1.sum(axis=1))


class Encoder:
    """Writes laws and streams into one `table`."""

    def __init__(self, ticks: float) -> None:
        self.ticks = ticks
        self.table: list[float] = []

    def choice(self, weights: Floats, outcomes: Sequence[int]) -> int:
        at, possible = len(self.table), np.flatnonzero(weights)
        shares = np.cumsum(weights[possible]) / (weights.sum() or 1)
        shares[-1:] = 1
        self.table.append(len(possible))
        for share, k in zip(shares.tolist(), possible.tolist(), strict=True):
            self.table += [share, outcomes[k]]
        return at

    def phases(self, rates: Floats, outcomes: Sequence[int], initial: Floats | None = None) -> int:
        at = len(self.table)
        self.table += [0.0] * (2 * len(rates))
        if initial is not None:
            self.choice(initial, range(len(initial)))
        for phase, row in enumerate(rates):
            self.table[at + 2 * phase] = self.ticks / row.sum() if row.any() else math.inf
            self.table[at + 2 * phase + 1] = self.choice(row, outcomes)
        return at

    def law(self, law: Duration | None) -> tuple[int, int, int, float, float]:
        if law is None:
            return randomness.NEVER, 0, 0, 0, 0
        mean = law.mean * self.ticks
        if law.is_exponential:
            return randomness.EXPONENTIAL, 0, 1, mean, 0
        if law.phases is not None:
            rates, size = np.column_stack([law.phases.moves, law.phases.exits]), len(law.phases.exits)
            return randomness.PHASES, self.phases(rates, [*range(size), -1], law.phases.initial), size, 0, 0
        if law.law == "gamma":
            return randomness.GAMMA, 0, 0, 1 / law.scv, mean * law.scv
        if law.values is None:
            variance = math.log1p(law.scv)
            return randomness.LOGNORMAL, 0, 0, math.log(mean) - variance / 2, math.sqrt(variance)
        values = [in_ticks(value, self.ticks) for value in law.values.tolist()]
        if law.law == "uniform":
            return randomness.UNIFORM, 0, 0, values[0], values[1] - values[0]
        if len(values) == 1:
            return randomness.FIXED, 0, 0, values[0], 0
        self.table += values
        return randomness.EMPIRICAL, len(self.table) - len(values), len(values), 0, 0

    def gaps(self, stream: Stream) -> tuple[int, int, int, float, float]:
        """The outcome of a MAP's choice is twice the next phase, plus 1 if a batch comes."""
        if stream.d0 is None or stream.d1 is None:
            return self.law(stream.interarrival)
        size = len(stream.d0)
        if size == 1:
            rate = float(stream.d1[0, 0])
            return randomness.EXPONENTIAL, 0, 1, self.ticks / rate if rate else math.inf, 0
        rates = np.hstack([stream.d0 - np.diag(stream.d0.diagonal()), stream.d1])
        return (
            randomness.PHASES,
            self.phases(rates, [*range(0, 2 * size, 2), *range(1, 2 * size, 2)]),
            size,
            0,
            0,
        )

    def first_phase(self, stream: Stream) -> int:
        """At time 0 a renewal stream begins a gap, and any other is in the long-run law of its phases."""
        gap = stream.interarrival
        chances = phase_shares(stream) if gap is None else gap.phases.initial if gap.phases else np.ones(1)
        return self.choice(chances, range(len(chances)))

    def laws(self, layout: Layout) -> Records:
        delay = None if layout.delay is None or layout.delay.is_exponential else layout.delay
        rows = [*map(self.law, (layout.service, layout.patience, delay)), *map(self.gaps, layout.streams)]
        return np.array(rows, randomness.LAW)

    def streams(self, layout: Layout) -> Records:
        rows = [
            (
                self.choice(stream.batch, range(1, len(stream.batch) + 1)),
                min(stream.shut_at, MANY),
                min(stream.reopen_below, MANY),
            )
            for stream in layout.streams
        ]
        return np.array(rows, STREAM)

    def rules(self, layout: Layout) -> Records:
        rules = np.zeros(1, RULES)
        for name in ("servers", "queue_places", "orbit_places"):
            rules[name] = min(getattr(layout, name), MANY)
        for name in ("feedback", "after_block", "after_retry", "after_abandon", "after_service"):
            rules[name] = getattr(layout, name)
        for name in ("constant_rate", "abandon_rate", "negative_rate"):
            rules[name] = getattr(layout, name) / self.ticks
        if layout.delay is not None and layout.delay.is_exponential:
            rules["retrial_rate"] = 1 / (layout.delay.mean * self.ticks)
        rules["has_queue"] = layout.station.queue is not None
        rules["gated"] = any(stream.shut_at < math.inf for stream in layout.streams)
        rules["largest_batch"] = max(len(stream.batch) for stream in layout.streams)
        rules["rebase_at"] = 2**20 * self.ticks * min(law.mean for law in durations(layout))
        return rules
