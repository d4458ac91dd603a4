"""One history of a station: the arrays that hold its state, and making room in them."""

import math
from dataclasses import dataclass, field

import numpy as np

from orbitq.arrays import Ints
from orbitq.limits import require_memory
from orbitq.simulation.engines import pack
from orbitq.simulation.native.kinds import Addresses
from orbitq.simulation.randomness import Records
from orbitq.simulation.station import records
from orbitq.simulation.station.records import PathArrays

LOG_ROWS = 1 << 16


def copied(array: Records) -> Records:
    """NumPy copies records field by field, which is far slower than copying their bytes."""
    return array.view(np.uint8).copy().view(array.dtype) if array.size and array.dtype.names else array.copy()


@dataclass(eq=False)
class StationPath:
    ticks: float
    arrays: PathArrays
    work: float = 0.0
    events: int = 0
    entries: list[Records] = field(default_factory=list)  # of the log, not yet written
    own_constants: tuple[tuple[str, int], ...] = ()  # see `tailoring`
    reported: int = 0  # its events when it last counted towards a kernel of its model's own
    _known: tuple[PathArrays, Addresses] | None = None

    @property
    def status(self) -> Records:
        return self.arrays.status

    @property
    def addresses(self) -> Addresses:
        if self._known is None or self._known[0] is not self.arrays:
            self._known = self.arrays, Addresses(self.arrays, flat=("timers", "bags"))
        return self._known[1]

    @property
    def time(self) -> float:
        return float(self.status["origin"][0] + self.status["now"][0]) / self.ticks

    @property
    def state(self) -> Ints:
        return self.arrays.state.copy()

    @property
    def resting(self) -> bool:
        return bool(self.status["resting"][0])

    @property
    def undecided(self) -> int:
        """How many of the customers who count are still followed."""
        return int(self.status["undecided"][0])

    @property
    def debt(self) -> float:
        return float(self.arrays.callers["spent"].sum())

    def postpone(self, time: float) -> None:
        """Let a path that has just begun have begun this much later."""
        self.status["origin"] += time * self.ticks

    def present(self) -> Records:
        customers = self.arrays.customers
        places = (records.IN_SERVICE, records.IN_QUEUE, records.IN_ORBIT, records.ASKING)
        return customers[
            np.isin(customers["where"], places) & (customers["owner"] == np.arange(len(customers)))
        ]

    def note_present(self) -> None:
        """Add those who have not left to the log."""
        present = self.present()
        entries = np.zeros(len(present), records.ENTRY)
        for name in ("serial", "stream", "services", "retries", "futile"):
            entries[name] = present[name]
        entries["futile"] += (present["where"] == records.IN_ORBIT) * self.arrays.cells["futile"][
            present["cell"]
        ]
        for name in ("born", "started"):
            entries[name] = present[name] + self.status["origin"]
        entries["outcome"] = records.PRESENT
        self.entries.append(entries[np.argsort(entries["serial"])])

    def packed(self) -> Ints:
        """Move all but the generators into one row of words, and give that."""
        memory, arrays = pack(self.arrays._replace(generators=self.arrays.generators[:0]))
        self.arrays = PathArrays(*arrays)._replace(generators=self.arrays.generators)
        return memory

    def enlarged(self, rows: Ints) -> Ints:
        """Packed paths like this one, with twice the room. This one becomes the last of them."""
        small, larger = self.arrays, []
        for row in rows:
            self.arrays = small
            self.packed()[:] = row
            self.enlarge(2 * len(self.arrays.customers))
            larger.append(self.packed())
        return np.array(larger)

    def enlarge(self, size: int) -> None:
        """Make room for `size` records, in every heap and every bag."""
        old, status = self.arrays, self.status
        known, stride = len(old.customers), old.timers.shape[1]
        each = records.CUSTOMER.itemsize + records.TIMER.itemsize * (len(old.timers) + 2) + 8 * len(old.bags)
        require_memory(16 * size * each, "following the customers")
        customers, spots = np.zeros(size, records.CUSTOMER), np.zeros(records.TIMERS * size, records.SPOT)
        timers, bags = (
            np.zeros((len(old.timers), size + 1), records.TIMER),
            np.zeros((len(old.bags), size + 1), np.int64),
        )
        requests = np.zeros(size * status["has_clients"][0], records.REQUEST)
        customers["where"], customers["next"], timers["time"] = (
            records.UNUSED,
            np.arange(1, size + 1),
            math.inf,
        )
        customers["next"][-1] = status["free"][0]
        if known:
            for new, kept in (
                (customers, old.customers),
                (requests, old.requests),
                (spots, old.spots),
                (timers, old.timers),
                (bags, old.bags),
            ):
                words = kept.view(np.int64)
                new.view(np.int64)[..., : words.shape[-1]] = words
            spots["place"] += spots["place"] // stride * (size + 1 - stride)
        status["free"], status["stride"] = max(known, 1), size + 1
        status["crowd"] = size - 4 - 2 * status["largest_batch"][0]
        log, logged = (
            np.empty(LOG_ROWS + 2 * size if status["logging"][0] else 0, records.ENTRY),
            status["logged"][0],
        )
        log[:logged] = old.log[:logged]
        self.arrays = old._replace(
            customers=customers, requests=requests, spots=spots, timers=timers, bags=bags, log=log
        )
