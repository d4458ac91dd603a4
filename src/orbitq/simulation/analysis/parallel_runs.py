"""Independent long runs of one model, side by side, each cut into batches of the same length of time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from orbitq.arrays import Floats
from orbitq.simulation.analysis.effort import Order
from orbitq.simulation.analysis.subjects import Subject
from orbitq.simulation.analysis.tallies import Batch, Meter, add_to, merged
from orbitq.simulation.engines import ARRIVED, CALL_WORK, PAUSED, Engine
from orbitq.simulation.workers import SLICE


@dataclass(eq=False)
class _Lane:
    """A path in the batch at `place`, on its way to the end of the `count`th. It gives up at `cap` work."""

    engine: Engine
    meter: Meter
    path: Any
    width: float = 0.0
    place: int = 0
    count: int = 0
    cap: float = 0.0
    slice: float = SLICE
    fresh: list[tuple[int, Batch]] = field(default_factory=list)

    @property
    def finished(self) -> bool:
        return self.place >= self.count or self.path.work >= self.cap

    def work_a_slice(self) -> None:
        table, end = self.engine.table(), self.path.work + self.slice
        while not self.finished and self.path.work < end:
            reason = PAUSED
            while reason == PAUSED and self.path.work < end:
                reason = self.engine.advance(
                    self.path, table, (self.place + 1) * self.width, end - self.path.work
                )
            self.path.work += CALL_WORK
            self.fresh.append((self.place, self.meter.read(self.engine, table)))
            self.place += reason == ARRIVED


class ParallelRuns:
    """`batches[lane][place]` covers the time from `place` to `place + 1` times `width`."""

    def __init__(self, subject: Subject, order: Order, family: int, lanes: int, width: float) -> None:
        engine = subject.engine if order.logbook else subject.quiet_engine
        self.subject, self.order, self.width, self.count = subject, order, width, 0
        self._lanes = [
            _Lane(engine, subject.meter, engine.begin((order.seed, family, k))) for k in range(lanes)
        ]
        self.batches: list[dict[int, Batch]] = [{} for _ in range(lanes)]

    @property
    def paths(self) -> list[Any]:
        return [lane.path for lane in self._lanes]

    @property
    def work(self) -> float:
        return sum(path.work for path in self.paths)

    @property
    def events(self) -> int:
        return sum(path.events for path in self.paths)

    def extend(self, count: int, cap: float, tell: Callable[[float], None]) -> bool:
        """Whether all lanes reach `count` batches within `cap` work in all. `tell` gets the share done."""
        for lane in self._lanes:
            lane.width, lane.count, lane.cap = self.width, count, cap / len(self._lanes)
            lane.slice = SLICE / 8 if self.order.logbook else SLICE
        self.count = count

        def after_slice(k: int) -> None:
            if k >= 0:
                lane = self._lanes[k]
                for place, batch in lane.fresh:
                    add_to(self.batches[k], place, batch)
                lane.fresh.clear()
                if self.order.logbook:
                    self.order.logbook.take(k, lane.path.entries)
            tell(min(1.0, sum(path.time for path in self.paths) / (len(self._lanes) * count * self.width)))

        self.order.workers.finish(self._lanes, after_slice)
        return all(lane.place >= count for lane in self._lanes)

    def widen(self, factor: int) -> None:
        """Join each `factor` batches into one. The last may be left to be filled up."""
        self.width *= factor
        for lane, batches in zip(self._lanes, self.batches, strict=True):
            lane.place //= factor
            old = list(batches.values())
            batches.clear()
            batches.update(enumerate(merged(old[k : k + factor]) for k in range(0, len(old), factor)))

    def close_log(self) -> None:
        for k, path in enumerate(self.paths if self.order.logbook else ()):
            assert self.order.logbook is not None
            path.note_present()
            self.order.logbook.take(k, path.entries)

    def levels(self) -> Floats:
        """The mean of each reported variable, by [lane, batch, variable]."""
        sums = np.array([batches[place].sums for batches in self.batches for place in range(self.count)])
        with np.errstate(all="ignore"):
            means = self.subject.moments(sums)[0][:, : len(self.subject.observables)]
        return means.reshape(len(self.batches), self.count, -1)

    def after(self, warm_up: int, lanes: Iterable[int]) -> list[Batch]:
        return [self.batches[lane][place] for lane in lanes for place in range(warm_up, self.count)]
