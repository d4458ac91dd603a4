"""The engine that follows a station's customers: the calls to its kernel."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import NotApplicableError
from orbitq.limits import require_memory
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import Scalar
from orbitq.model.measures import Statistic
from orbitq.simulation.engines import (
    CALL_WORK,
    CROWDED,
    FAULTY,
    MOST_ROWS,
    Histograms,
    StateError,
    VisitTable,
)
from orbitq.simulation.native.kinds import Addresses
from orbitq.simulation.native.programs import Entry, call
from orbitq.simulation.randomness import LAW, Key, Records, new_generators
from orbitq.simulation.station import cloning, kernel, records
from orbitq.simulation.station.encoding import Encoder, in_ticks
from orbitq.simulation.station.parts import (
    absences,
    arrivals,
    client,
    negative,
    orbit,
    queue,
    servers,
    variables,
)
from orbitq.simulation.station.path import LOG_ROWS, StationPath, copied
from orbitq.simulation.station.records import Notes, PathArrays, Rules
from orbitq.simulation.station.tailoring import Constants, chosen_constants, shared_constants
from orbitq.simulation.trials import TrialSet
from orbitq.stations.frame import BUSY, ORBIT, QUEUE
from orbitq.stations.layout import Layout
from orbitq.stations.start import Opening

_OCTAVES = 80  # of waits, around the mean service time
# Each row of these arrays holds rules and state, all of one size, so the rules can be copied as whole
# columns.
_RULE_COLUMNS = {
    name: np.array([k for k, each in enumerate(kind.names or ()) if each not in own])
    for name, (kind, own) in records.PATH_FIELDS.items()
}
_ENCODERS: dict[type, Callable[[Any, Encoder], None]] = {
    each.encode.__annotations__["part"]: each.encode
    for each in (arrivals, servers, queue, orbit, client, negative, absences, variables)
}


def encoded(
    layout: Layout, rows: Sequence[Layout], ticks: float, groups: Sequence[Sequence[int]] = ()
) -> Encoder:
    """Every part of a layout, encoded. One that the simulator does not know is refused."""
    encoder = Encoder(layout, rows, ticks, groups)
    for part in layout.parts:
        if type(part) not in _ENCODERS:
            raise NotApplicableError(
                f"{part.key}: the simulator does not know this part. Run `orbitq solve`."
            )
        _ENCODERS[type(part)](part, encoder)
    return encoder


class StationEngine:
    """A model's rules until the time `pause`.

    Args:
        bounds: The least and greatest value of each counter.
        tagged: The statistics of waits, response times and retries.
        wait_bits: The binary digits to which times are kept for quantiles.
        closing: The waits of those who come later are not counted.
    """

    def __init__(
        self,
        encoder: Encoder,
        opening: Opening,
        bounds: Floats,
        *,
        tagged: Sequence[Statistic],
        wait_bits: int,
        logging: bool,
        pause: float = math.inf,
        closing: float = math.inf,
    ) -> None:
        frame, self.ticks, self.flows = encoder.frame, encoder.ticks, encoder.flows
        self.groups, self.wait_bits, self.bins = encoder.groups, wait_bits, _OCTAVES << wait_bits
        self.counts, self.sources = len(self.flows) + 2 * len(tagged), encoder.sources
        self._timed = [
            k for k, flows in enumerate(self.flows) if flows[0].name in ("shut", "worked", "wasted")
        ]
        hazards, away = np.array(encoder.hazards, records.HAZARD), np.array(encoder.absences, records.ABSENCE)
        self._tape = encoder.finish(hazards, away)
        tallies = self._tallies(tagged)
        laws, lists = np.array(encoder.laws, LAW), np.array(encoder.lists, np.int64)
        clients = np.array(encoder.clients, records.CLIENT)
        require_memory(
            16 * (encoder.callers * records.CALLER.itemsize + 8 * encoder.history),
            "keeping each client's budget",
        )
        present = [
            np.tile(
                [(BUSY, QUEUE, ORBIT).index(kind), (node or 0) * len(frame.classes) + (klass or 0)], number
            )
            for (kind, node, klass, _), number in opening.customers.items()
        ]
        first, table = (
            np.concatenate([encoder.first_phases, *present]).astype(np.int64),
            np.array(encoder.table, float),
        )
        self.rules = Rules(laws, table, lists, away, clients, tallies, bounds.ravel(), first)
        self._rules = Addresses(self.rules)
        encoder.cells["skips"] &= not (tallies["quantity"] == records.RETRIES).any()
        encoder.nodes["pace"] = encoder.nodes["slowness"] = 1
        means = [law.mean * self.ticks for law in encoder.durations.values()]
        self._base = (int(np.float64(means[0]).view(np.int64)) >> 52 - wait_bits) - self.bins // 2
        status = encoder.status
        for name, value in {
            "nodes_count": len(frame.nodes),
            "classes": len(frame.classes),
            "streams_count": frame.streams,
            "hazards_count": len(hazards),
            "tallies_count": len(tallies),
            "groups": self.groups,
            "width": len(frame.counters),
            "varying": encoder.reads_state,
            "scheduled": len(encoder.rows) > 1,
            "follows_to_end": (tallies["quantity"] != records.WAIT).any(),
            "logging": logging,
            "wait_shift": 52 - wait_bits,
            "wait_base": self._base,
            "bins": self.bins,
            "pause": in_ticks(pause, self.ticks),
            "closing": in_ticks(closing, self.ticks),
            "surge": 1.0,
            "rebase_at": 2**20 * min(means),
        }.items():
            status[name] = value
        state = np.zeros(len(frame.counters), np.int64)
        state[[frame.counters[counter].data for counter in opening.own]] = [*opening.own.values()]
        self._empty = PathArrays(
            status=status,
            state=state,
            nodes=encoder.nodes,
            cells=encoder.cells,
            streams=encoder.streams,
            hazards=hazards,
            callers=np.zeros(encoder.callers, records.CALLER),
            history=np.zeros(encoder.history, np.int64),
            generators=np.zeros(0, np.uint64),
            customers=np.zeros(0, records.CUSTOMER),
            requests=np.zeros(0, records.REQUEST),
            spots=np.zeros(0, records.SPOT),
            timers=np.zeros((1 + len(frame.nodes), 0), records.TIMER),
            bags=np.zeros((encoder.bags, 0), np.int64),
            log=np.zeros(0, records.ENTRY),
        )
        self._gauge, self._constants = Tape([0.0], len(state)), shared_constants(status)
        # Nothing is noted while a path begins, so any number of paths can share these.
        self._no_notes = self._notes(VisitTable(0, len(state), self.counts, slots=0), 0)
        self._present = sum(opening.customers.values())
        self._prepared: StationPath | None = None

    def _tallies(self, tagged: Sequence[Statistic]) -> Records:
        tallies, self._histograms = np.zeros(len(tagged), records.TALLY), 0
        for k, (tally, each) in enumerate(zip(tallies, tagged, strict=True)):
            tally["quantity"] = ("wait", "response", "retries").index(each.quantity)
            tally["klass"], tally["counts"] = (
                -1 if each.klass is None else each.klass,
                len(self.flows) + 2 * k,
            )
            tally["limit"] = (
                each.argument if each.quantity == "retries" else in_ticks(each.argument, self.ticks)
            )
            tally["histogram"] = self._histograms * self.bins if each.kind.endswith("quantile") else -1
            self._histograms += each.kind.endswith("quantile")
        return tallies

    def _variant(self, **status: float) -> "StationEngine":
        twin = copy(self)
        twin._empty, twin._prepared = self._empty._replace(status=copied(self._empty.status)), None
        for name, value in status.items():
            twin._empty.status[name] = value
        twin._constants = shared_constants(twin._empty.status)
        return twin

    def without_log(self) -> "StationEngine":
        return self._variant(logging=False)

    def without_visits(self) -> "StationEngine":
        return self._variant(groups=0)

    def surging(self, factor: float) -> "StationEngine":
        return self._variant(surge=factor, groups=0)

    def scoring(self, score: Scalar) -> "StationEngine":
        # A service goes phase by phase, so that a copy of the path can go on from the phase that it is in.
        twin = self._variant(scoring=True, groups=0, tallies_count=0, stepwise=True, logging=False)
        twin._gauge = Tape([score], len(self._empty.state))
        return twin

    def table(self) -> VisitTable:
        table = VisitTable(MOST_ROWS, len(self._empty.state), self.counts, self.groups)
        table.notes = self._notes(table, self._histograms * self.bins)
        return table

    def _notes(self, table: VisitTable, bins: int) -> Addresses:
        before, after = self._tape.machine(1), self._tape.machine(1)
        keys, waits = np.empty(len(table.times), np.uint64), np.zeros(bins)
        visits = (table.slots, keys, table.states, table.group_of, table.times, table.firsts, table.used)
        machines = before, after, self._gauge.machine(1)
        return Addresses(
            Notes(*visits, table.counts, waits, before.registers, *machines, table.band), flat=("numbers",)
        )

    def begin(self, key: Key) -> StationPath:
        if self._prepared is None:
            prepared = StationPath(self.ticks, PathArrays(*map(copied, self._empty)))
            batch = int(prepared.status["largest_batch"][0])
            prepared.enlarge((128 if len(self.rules.clients) else 32) + 2 * (batch + self._present))
            self._prepared = prepared
        log = self._prepared.arrays.log  # which is large, and as yet empty
        arrays = PathArrays(*map(copied, self._prepared.arrays._replace(log=log[:0])))
        own = {"generators": new_generators(key, self.sources), "log": np.empty_like(log)}
        path = StationPath(self.ticks, arrays._replace(**own))
        self._call(kernel.take_over, path, [self._no_notes], 0.0, 1)
        path.work += self._present
        return path

    def adopt(self, path: StationPath, table: VisitTable) -> None:
        for name, columns in _RULE_COLUMNS.items():
            ours, theirs = getattr(self._empty, name), getattr(path.arrays, name)
            shape = len(ours), ours.itemsize // 8
            theirs.view(np.int64).reshape(shape)[:, columns] = ours.view(np.int64).reshape(shape)[:, columns]
        self._call(kernel.take_over, path, [table.notes], 0.0, 0)
        path.own_constants, path.reported = (), path.events
        path.work += CALL_WORK + int(path.status["live"][0])

    def _call(
        self,
        entry: Entry,
        path: StationPath,
        notes: list[Addresses],
        until: float,
        most: float,
        constants: Constants = (),
    ) -> int:
        reason = call(entry, [path.addresses, self._rules, *notes], until, most, constants)
        if reason == FAULTY:
            before = notes[0].group.numbers[: len(path.arrays.state), 0].astype(np.int64)
            raise StateError(
                before, jump=max(int(path.status["fault"][0]), 0), value=float(path.status["wrong_value"][0])
            )
        return reason

    def advance(self, path: StationPath, table: VisitTable, until: float, most: float) -> int:
        until = until if self.ticks == 1 else in_ticks(until, self.ticks)
        logging = len(path.arrays.log) > 0
        most = max(1, int(min(most, LOG_ROWS) if logging else most))
        while True:
            constants = chosen_constants(path, self._constants)
            reason = self._call(kernel.advance, path, [table.notes], until, max(most, 1), constants)
            events = int(path.status["events"][0])
            most -= events - path.events
            path.work += events - path.events + CALL_WORK
            path.events = events
            if reason != CROWDED:
                break
            path.enlarge(2 * len(path.arrays.customers))
        if logging:
            path.entries.append(path.arrays.log[: path.status["logged"][0]].copy())
            path.status["logged"] = 0
        return reason

    def run_trials(
        self, path: StationPath, table: VisitTable, trials: TrialSet, until: float, most: float
    ) -> int:
        notes, until = [table.notes, Addresses(trials)], in_ticks(until, self.ticks)
        return self._call(cloning.run_trials, path, notes, until, most, self._constants)

    def collect(self, table: VisitTable, histograms: bool = True) -> tuple[Floats, Histograms]:
        counts, laws = table.counts.copy(), []
        table.counts.fill(0)
        counts[self._timed] /= self.ticks
        for waits in table.notes.group.waits.reshape(-1, self.bins) if histograms else ():
            [bins] = (waits > 0).nonzero()
            values = ((bins + self._base) << 52 - self.wait_bits).view(float) / self.ticks
            laws.append((np.where(bins > 0, values, 0.0), waits[bins]))
            waits[bins] = 0
        return counts, laws

    def stranded(self, path: StationPath) -> Floats:
        """Counts in which each customer who is still followed is above every limit."""
        counts, present = np.zeros(self.counts), path.present()
        classes = path.arrays.cells["klass"][present["cell"]]
        for tally in self.rules.tallies:
            followed = (present["services"] == 0) | (tally["quantity"] != records.WAIT)
            counts[tally["counts"] + 1] = np.count_nonzero(
                present["counted"] * followed * ((classes == tally["klass"]) | (tally["klass"] < 0))
            )
        return counts
