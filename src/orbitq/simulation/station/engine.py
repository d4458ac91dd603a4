"""The engine that follows a station's customers: its paths, and the calls to its kernels."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.limits import require_memory
from orbitq.simulation.engines import CALL_WORK, CROWDED, MOST_ROWS, VisitTable
from orbitq.simulation.randomness import Key, Records, new_generators
from orbitq.simulation.station import kernel as station_kernel
from orbitq.simulation.station import records
from orbitq.simulation.station.calendar import TIMER
from orbitq.simulation.station.changes import rearrange, wind
from orbitq.simulation.station.encoding import Encoder, in_ticks
from orbitq.stations.layout import Layout

_OCTAVES = 80  # of waits, around the mean service time
_LOG_ROWS = 1 << 16
_NO_PHASES = np.zeros(0, np.int64)


@dataclass(eq=False)
class StationPath:
    ticks: float
    status: Records
    generators: Records
    clocks: Records
    customers: Records = field(default_factory=lambda: np.zeros(1, records.CUSTOMER))
    timers: Records = field(default_factory=lambda: np.zeros((3, 0), TIMER))
    work: float = 0.0
    events: int = 0
    entries: list[Records] = field(default_factory=list)  # of the log, not yet written

    @property
    def time(self) -> float:
        return float(self.status["origin"][0] + self.status["now"][0]) / self.ticks

    @property
    def state(self) -> Ints:
        return self.status.view(np.int64)[:3].copy()

    @property
    def resting(self) -> bool:
        return bool(self.status["resting"][0])

    @property
    def undecided(self) -> int:
        """How many of those whose waits count have neither begun service nor left."""
        return int(self.status["undecided"][0])

    def note_present(self) -> None:
        """Add those who have not left to the log."""
        present = self.customers[self.customers["serial"] > 0]
        entries = np.zeros(len(present), records.ENTRY)
        for name in ("serial", "stream", "services", "retries", "futile"):
            entries[name] = present[name]
        orbiting = self.customers["serial"][self.timers[records.DELAY]["who"][1 : 1 + self.state[2]]]
        entries["futile"] += np.isin(present["serial"], orbiting) * self.status["futile"]
        for name in ("born", "started"):
            entries[name] = present[name] + self.status["origin"]
        entries["outcome"] = records.PRESENT
        self.entries.append(entries[np.argsort(entries["serial"])])

    def enlarge(self, size: int) -> None:
        """Make room for `size` customers."""
        old = len(self.customers)
        require_memory(
            16 * size * (records.CUSTOMER.itemsize + 3 * TIMER.itemsize), "following the customers"
        )
        customers, timers = np.zeros(size, records.CUSTOMER), np.zeros((3, size), TIMER)
        customers.view(np.uint8)[: self.customers.nbytes] = self.customers.view(np.uint8)
        customers["next"][old:] = np.arange(old + 1, size + 1)
        customers["next"][-1], self.status["free"] = self.status["free"][0], old
        timers["time"] = math.inf
        timers.view(np.int64)[:, : 2 * self.timers.shape[1]] = self.timers.view(np.int64)
        self.customers, self.timers = customers, timers


class StationEngine:
    """A station's rules until the time `pause`.

    Args:
        opening: Busy, queue and orbit at time 0.
        limits: The times for which waits within them are counted.
        wait_bits: The binary digits to which waits are kept, or 0 if they are not.
        closing: The waits of those who come later are not counted.
    """

    def __init__(
        self,
        layout: Layout,
        opening: tuple[int, int, int],
        *,
        ticks: float,
        limits: Sequence[float],
        wait_bits: int,
        logging: bool,
        pause: float = math.inf,
        closing: float = math.inf,
    ) -> None:
        encoder = Encoder(ticks)
        self.opening, self.ticks, self.closing = opening, ticks, in_ticks(closing, ticks)
        self.rules, self.streams, self.laws = (
            encoder.rules(layout),
            encoder.streams(layout),
            encoder.laws(layout),
        )
        self.first_phases = np.array([encoder.first_phase(stream) for stream in layout.streams])
        self.table = np.array(encoder.table, dtype=float)
        self.limits = np.array([in_ticks(limit, ticks) for limit in limits], dtype=float)
        self.bins = _OCTAVES << wait_bits if wait_bits else 0
        self.wait_bits, self.shift = wait_bits, 52 - wait_bits
        self.base = (
            int(np.float64(layout.service.mean * ticks).view(np.int64)) >> self.shift
        ) - self.bins // 2
        self.rules[["wait_shift", "wait_base"]] = self.shift, self.base
        self.rules[["logging", "pause"]] = logging, in_ticks(pause, ticks)
        self.logging, self.largest = logging, int(self.rules["largest_batch"][0])
        self.counts = records.FIRST_COUNT + records.PER_STREAM * len(self.streams) + len(limits)

    def without_log(self) -> "StationEngine":
        twin = copy(self)
        twin.rules, twin.logging = self.rules.copy(), False
        twin.rules["logging"] = False
        return twin

    def sheet(self) -> VisitTable:
        log = np.zeros(_LOG_ROWS + self.largest if self.logging else 0, records.ENTRY)
        return VisitTable(MOST_ROWS, 3, self.counts, waits=np.zeros(self.bins), log=log)

    def begin(self, key: Key) -> StationPath:
        count, present = len(self.streams), sum(self.opening)
        generators = new_generators(key, records.FIRST_STREAM + 2 * count)
        path = StationPath(
            self.ticks, np.zeros(1, records.STATUS), generators, np.zeros(count, records.CLOCK)
        )
        path.enlarge(32 + self.largest + present)
        path.status["closing"] = self.closing
        wind(self.rules, self.laws, self.table, path.status, generators, path.clocks, self.first_phases)
        if present:  # they are not counted
            notes = (np.zeros(self.counts), np.zeros(0), np.zeros(0, records.ENTRY))
            rearrange(*self._arrays(path), *notes, *self.opening)  # type: ignore[call-arg]
            path.work += present
        return path

    def adopt(self, path: StationPath, sheet: VisitTable) -> None:
        wind(self.rules, self.laws, self.table, path.status, path.generators, path.clocks, _NO_PHASES)
        rearrange(*self._arrays(path), sheet.counts, sheet.extras["waits"], sheet.extras["log"], 0, 0, 0)  # type: ignore[call-arg]
        path.work += CALL_WORK + int(path.state.sum())

    def _arrays(self, path: StationPath) -> tuple[Records, ...]:
        fixed = (self.rules, self.streams, self.laws, self.table, self.limits)
        return *fixed, path.status, path.generators, path.clocks, path.customers, path.timers

    def advance(self, path: StationPath, sheet: VisitTable, until: float, most: float) -> int:
        notes = (sheet.slots, sheet.states, sheet.times, sheet.firsts, sheet.used, sheet.counts)
        waits, log = sheet.extras["waits"], sheet.extras["log"]
        until = until if self.ticks == 1 else in_ticks(until, self.ticks)
        most = max(1, int(min(most, _LOG_ROWS) if self.logging else most))
        while True:
            reason = station_kernel.advance(*self._arrays(path), *notes, waits, log, until, most)  # type: ignore[call-arg]
            events = int(path.status["events"][0])
            most -= events - path.events
            path.work += events - path.events + CALL_WORK
            path.events = events
            if reason != CROWDED:
                break
            path.enlarge(2 * len(path.customers))
        if self.logging:
            path.entries.append(log[: path.status["logged"][0]].copy())
            path.status["logged"] = 0
        return reason

    def collect(self, sheet: VisitTable) -> tuple[Floats, tuple[Floats, Floats] | None]:
        counts, waits = sheet.counts.copy(), sheet.extras["waits"]
        sheet.counts.fill(0)
        first = records.FIRST_COUNT + records.SHUT
        counts[first : first + records.PER_STREAM * len(self.streams) : records.PER_STREAM] /= self.ticks
        if not self.bins:
            return counts, None
        bins = np.flatnonzero(waits)
        values = np.where(bins > 0, ((bins + self.base) << self.shift).view(float) / self.ticks, 0.0)
        seen, waits[bins] = waits[bins], 0
        return counts, (values, seen)
