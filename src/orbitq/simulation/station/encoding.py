"""A model's numbers as the arrays that the kernel reads. Each part's file fills in its own.

Time is counted in *ticks*, chosen so that fixed times such as 0.1 and 0.3 are whole numbers. Sums of them
are then exact, and events that should coincide do.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from orbitq.arrays import Floats
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import Scalar, Term
from orbitq.model.laws import Duration
from orbitq.simulation import randomness
from orbitq.simulation.randomness import Records
from orbitq.simulation.station import records
from orbitq.stations.frame import BUSY, Counter, Flow
from orbitq.stations.layout import AnyPart, Layout

_FINEST = 1_000_000  # ticks in a unit of time

LawRow = tuple[int, int, int, float, float]


def ticks_per_unit(laws: Iterable[Duration], moments: Iterable[float]) -> float:
    """The least number that makes the fixed times whole, and as many of `moments` as it can."""
    fixed = [
        np.unique(law.values)[:1000].tolist()
        for law in laws
        if law.values is not None and law.law != "uniform"
    ]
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


def whole(count: float) -> int:
    return int(min(count, records.MANY))


class Encoder:
    """Collects the records of one layout. `rows` are the layouts of all rows of a schedule.

    `groups` are the sets of counters whose joint values the visit table must tell apart.

    Attributes:
        flows: What each of the kernel's counts is of.
        durations: Each law that was encoded, by its key.
    """

    def __init__(
        self, layout: Layout, rows: Sequence[Layout], ticks: float, groups: Sequence[Sequence[int]]
    ) -> None:
        self.layout, self.frame, self.rows, self.ticks = layout, layout.frame, rows, ticks
        frame, classes = layout.frame, len(layout.frame.classes)
        self.status = np.zeros(1, records.STATUS)
        self.nodes = np.zeros(len(frame.nodes), records.NODE)
        self.cells = np.zeros(len(frame.nodes) * classes, records.CELL)
        self.streams = np.zeros(frame.streams, records.STREAM)
        self.absences: list[Records] = []
        self.clients: list[Records] = []
        self.callers = self.history = 0  # the lengths of those arrays
        self.fixed_times: list[float] = []
        self.hazards: list[tuple[Any, ...]] = []
        self.first_phases: list[int] = []
        self.flows: list[list[Flow]] = []
        self.durations: dict[str, Duration] = {}
        self.laws: list[LawRow] = [(randomness.NEVER, 0, 0, 0, 0)]
        self.table: list[float] = []
        self.lists: list[int] = [0, *(each for group in groups for each in (len(group), *group))]
        self.groups = len(groups)
        self.bags = 0
        self.sources = int(records.PER_STREAM * frame.streams + records.PER_NODE * len(frame.nodes))
        # Numbers are known by their order here until `finish` puts their registers in those places.
        self._numbers: list[Scalar] = [0.0]
        self._in_lists: list[int] = []
        self.nodes["source"] = records.PER_STREAM * frame.streams + records.PER_NODE * np.arange(
            len(self.nodes)
        )
        self.nodes["orbit_node"], self.nodes["lifo_from"] = [site.orbit for site in frame.nodes], records.MANY
        self.cells["queue_bag"] = self.cells["orbit_bag"] = -1
        for index, cell in enumerate(self.cells):
            node, klass = cell["node"], cell["klass"] = divmod(index, classes)
            views = [Counter(BUSY, *view) for view in ((node, None), (None, klass), (node, klass))]
            cell["views"] = self.listed(
                [frame.counters[each].data for each in views if each in frame.counters]
            )
            cell["counts"] = self.counted(
                *([Flow(name, node, klass)] for name in records.FLOWS + records.CLIENT_FLOWS)
            )

    @property
    def reads_state(self) -> bool:
        return any(isinstance(each, Term) for each in self._numbers)

    def cells_at(self, node: int) -> Records:
        classes = len(self.frame.classes)
        return self.cells[node * classes : (node + 1) * classes]

    def peers(self, part: AnyPart) -> list[AnyPart]:
        """The same part in every row of the schedule."""
        return [row.parts[self.layout.parts.index(part)] for row in self.rows]  # type: ignore[misc]

    def counted(self, *flows: list[Flow]) -> int:
        """The place of the first of some new counts, each of which is of all the flows in its list."""
        self.flows += flows
        return len(self.flows) - len(flows)

    def new_source(self) -> int:
        self.sources += 1
        return self.sources - 1

    def new_bag(self) -> int:
        self.bags += 1
        return self.bags - 1

    def number(self, value: Scalar) -> int:
        self._numbers.append(value)
        return len(self._numbers) - 1

    def rate(self, value: Scalar) -> int:
        return self.number(value * (1 / self.ticks))

    def fixed(self, time: float) -> float:
        """A fixed time that is no law, in ticks."""
        self.fixed_times += [time] * (0 < time < math.inf)
        return in_ticks(time, self.ticks)

    def hazard(self, kind: int, subject: int, rate: Scalar = 0.0) -> None:
        self.hazards.append((kind, subject, self.rate(rate), self.new_source(), 0.0, 0.0))

    def listed(self, items: Sequence[int]) -> int:
        """The place of a new list. The empty one is at 0."""
        self.lists += [len(items), *items] * bool(items)
        return (len(self.lists) - len(items) - 1) * bool(items)

    def pairs(self, numbers: Mapping[int, Scalar]) -> int:
        """The place of a list in which each key is followed by the place of its number."""
        at = self.listed([each for key, value in numbers.items() for each in (key, self.number(value))])
        self._in_lists += range(at + 2, at + 1 + 2 * len(numbers), 2)
        return at

    def choice(self, weights: Floats, outcomes: Sequence[int]) -> int:
        at, possible = len(self.table), np.flatnonzero(weights)
        shares = np.cumsum(weights[possible]) / (weights.sum() or 1)
        shares[-1:] = 1
        self.table.append(len(possible))
        for share, k in zip(shares.tolist(), possible.tolist(), strict=True):
            self.table += [share, outcomes[k]]
        return at

    def phases(self, rates: Floats, outcomes: Sequence[int], initial: Floats | None = None) -> LawRow:
        at = len(self.table)
        self.table += [0.0] * (2 * len(rates))
        if initial is not None:
            self.choice(initial, range(len(initial)))
        for phase, row in enumerate(rates):
            self.table[at + 2 * phase] = self.ticks / row.sum() if row.any() else math.inf
            self.table[at + 2 * phase + 1] = self.choice(row, outcomes)
        return randomness.PHASES, at, len(rates), 0, 0

    def law(self, key: str, law: Duration | None) -> int:
        """The place of a law. That at 0 never ends."""
        if law is None:
            return 0
        self.durations[key] = law
        self.laws.append(self._row(law))
        return len(self.laws) - 1

    def _row(self, law: Duration) -> LawRow:
        mean = law.mean * self.ticks
        if law.is_exponential:
            return randomness.EXPONENTIAL, 0, 1, mean, 0
        if law.phases is not None:
            rates = np.column_stack([law.phases.moves, law.phases.exits])
            return self.phases(rates, [*range(len(rates)), -1], law.phases.initial)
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

    def finish(self, *others: Records) -> Tape:
        """The tape of all the numbers. Their places in the records, and in `others`, become its registers."""
        tape = Tape(self._numbers, len(self.frame.counters))
        for at in self._in_lists:
            self.lists[at] = int(tape.outputs[self.lists[at]])
        for array in (self.nodes, self.cells, self.streams, *others):
            for name in records.NUMBERS.intersection(array.dtype.names):
                array[name] = tape.outputs[array[name]]
        return tape
