"""Replications from the start state, marched through a schedule a troop at a time.

All of a troop pass one stop before any goes on to the next, so that they share a table and its reading.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from orbitq.simulation.analysis.tallies import Batch, Meter, add_to, merged
from orbitq.simulation.engines import ARRIVED, CALL_WORK, TABLE_FULL, Engine, StateError, VisitTable
from orbitq.simulation.randomness import Key
from orbitq.simulation.workers import SLICE

MOVING, CLOSING, LATE = -1, -2, -3


class Stop(NamedTuple):
    """A time to reach under a row of the schedule.

    `kind` is the number of the point at which the state is noted, or MOVING for a mere end of a row, CLOSING
    for the horizon, or LATE for beyond it, where only the waits of those who came in time are still counted.
    If the way to it is part of the `window` in which a point's flows are counted, that is the point's number.
    """

    time: float
    row: int
    kind: int
    window: int = -1


@dataclass(eq=False)
class ReplicationGroups:
    """Runs `wanted` replications in troops of `size`, giving up at `cap` work.

    `rows`, `points`, `windows` and `late` hold the batches of each row of the schedule, of each point and its
    window, and of the time beyond the horizon. `stranded` counts the customers whose wait had still not ended
    then.
    """

    engines: list[Engine]
    meters: list[Meter]
    stops: list[Stop]
    key: Key
    logging: bool
    cap: float
    size: int = 1
    wanted: int = 0
    done: int = 0
    work: float = 0.0
    events: int = 0
    stranded: int = 0
    unfinished: Any = 0.0  # those customers, as counts
    rows: dict[int, Batch] = field(default_factory=dict)
    points: dict[int, Batch] = field(default_factory=dict)
    windows: dict[int, Batch] = field(default_factory=dict)
    late: dict[int, Batch] = field(default_factory=dict)
    entries: list[tuple[int, list[Any]]] = field(default_factory=list)  # of the log, by replication
    _paths: list[Any] = field(default_factory=list)
    _stop: int = 0
    _member: int = 0
    _adopted: bool = False

    @property
    def finished(self) -> bool:
        return self.done >= self.wanted or self.work >= self.cap

    def work_a_slice(self) -> None:
        end = self.work + (SLICE / 8 if self.logging else SLICE)
        while not self.finished and self.work < end:
            if not self._paths:
                numbers = range(self.done, min(self.done + self.size, self.wanted))
                self._paths = [self.engines[0].begin((*self.key, number)) for number in numbers]
                self.work += 4 * CALL_WORK * len(numbers)
            row = self.stops[self._stop].row
            try:
                self._march(row, end)
            except StateError as error:
                error.row = row
                raise
            if self._stop == len(self.stops):
                self.done += len(self._paths)
                self.events += sum(path.events for path in self._paths)
                for path in self._paths if self.stops[-1].kind == LATE else ():
                    if path.undecided:
                        self.stranded += path.undecided
                        self.unfinished = self.unfinished + self.engines[-1].stranded(path)  # type: ignore[attr-defined]
                self._paths, self._stop = [], 0

    def _march(self, row: int, end: float) -> None:
        """Go on to the end of a row or of the horizon, or until `end` work is done."""
        table, first = self.engines[row].table(), self.stops[self._stop]
        while self._stop < len(self.stops) and self.work < end:
            stop = self.stops[self._stop]
            if stop.row != row or (stop.kind == LATE) != (first.kind == LATE):
                break
            if stop.window != first.window:
                self._read(table, first)
                first = stop
            if not self._bring(self._paths[self._member], table, stop, end):
                continue
            self._member, self._adopted = self._member + 1, False
            if self._member == len(self._paths):
                if stop.kind >= 0:
                    states = np.array([path.state for path in self._paths])
                    batch = self.meters[row].weigh(
                        states, np.ones(len(states)), np.zeros(self.engines[row].counts)
                    )
                    add_to(self.points, stop.kind, batch)
                self._stop, self._member = self._stop + 1, 0
        self._read(table, first)

    def _bring(self, path: Any, table: VisitTable, stop: Stop, end: float) -> bool:
        """Whether the path has reached the stop."""
        engine, before, late = self.engines[stop.row], path.work, stop.kind == LATE
        if late and not path.undecided:
            return True
        if not self._adopted and self._stop and self.stops[self._stop - 1].row != stop.row:
            engine.adopt(path, table)
        self._adopted = True
        reason = engine.advance(path, table, stop.time, 500 if late else end - self.work)
        self.work += path.work - before
        if reason == TABLE_FULL:
            self._read(table, stop)
        if self.logging:
            if reason == ARRIVED and stop.kind == CLOSING:
                path.note_present()
            self.entries.append((self.done + self._member, [] if late else path.entries))
            path.entries = []
        return reason == ARRIVED

    def _read(self, table: VisitTable, stop: Stop) -> None:
        """Take off the table what was noted on the way to this stop, or to others like it."""
        self.work += 20 * CALL_WORK
        batch = self.meters[stop.row].read(self.engines[stop.row], table)
        add_to(self.late if stop.kind == LATE else self.rows, stop.row, batch)
        if stop.window >= 0:
            add_to(self.windows, stop.window, batch._replace(laws=()))

    def with_late_waits(self, batch: Batch, listed: int, tallies: int) -> Batch:
        """`batch` with the waits that ended beyond the horizon, and those that never did as too long.

        The last two counts for each of the `tallies` are of waits, and so are the laws after the `listed`.
        """
        waits, sums, first = (
            merged([batch, *self.late.values()]),
            batch.sums.copy(),
            len(batch.sums) - 2 * tallies,
        )
        sums[first:] = waits.sums[first:] + (self.unfinished[-2 * tallies :] if self.stranded else 0)
        return batch._replace(sums=sums, laws=(*batch.laws[:listed], *waits.laws[listed:]))
