"""What the two engines have in common: a path that they advance, and a sheet on which they note it.

The sheet holds the time spent in each state lately visited. It has a fixed size, and is read and wiped when
it is full, so any formula of the state can be measured with no cut-off and in constant memory.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.simulation.randomness import Key

# Why a kernel returned.
ARRIVED, PAUSED, SHEET_FULL, CROWDED, FAULTY = range(5)
MOST_ROWS = 1 << 14
SLOTS = 4 * MOST_ROWS
CALL_WORK = 200  # a call from Python takes about as long as this many events


class VisitTable:
    """Row r < `used[0]` is a state, with the time spent in it and the time at which it was first entered.

    `slots` is a hash table of row numbers plus 1. `counts` holds what an engine counts beside the states.
    """

    def __init__(self, rows: int, variables: int, counts: int, **extras: Any) -> None:
        self.slots = np.zeros(SLOTS, np.uint16)
        self.states = np.empty((rows, variables), np.int64)
        self.times = np.empty(rows)
        self.firsts = np.empty(rows)
        self.used = np.zeros(1, np.int64)
        self.counts = np.zeros(counts)
        self.extras = extras

    def wipe(self) -> None:
        self.slots.fill(0)
        self.used[0] = 0


class Path(Protocol):
    """One history of the model. `work` is its events, and other effort counted as so many events."""

    work: float

    @property
    def time(self) -> float: ...
    @property
    def events(self) -> int: ...
    @property
    def state(self) -> Ints: ...
    @property
    def resting(self) -> bool:
        """Whether nothing can ever happen again."""


class Engine(Protocol):
    """A model as arrays, which can be sent to another process. A sheet counts `ticks` to a unit of time."""

    ticks: float
    counts: int  # how many `collect` returns

    def sheet(self) -> VisitTable: ...

    def begin(self, key: Key) -> Any:
        """A path at time 0, with the random numbers of `key`."""

    def adopt(self, path: Any, sheet: VisitTable) -> None:
        """Take over a path from the engine of the row before in a schedule."""

    def advance(self, path: Any, sheet: VisitTable, until: float, most: float) -> int:
        """Go on to the time `until` (ARRIVED), or for about `most` work (PAUSED), or until SHEET_FULL."""

    def collect(self, sheet: VisitTable) -> tuple[Floats, tuple[Floats, Floats] | None]:
        """Take the counts off the sheet, and the waits with how often each was seen, if those are kept."""


@dataclass(eq=False)
class StateError(Exception):
    """A jump, or else the formula `term`, is not valid in a state. The model's owner words the refusal."""

    state: Ints
    jump: int = -1
    term: int = -1
    row: int = 0  # of the schedule

    def __reduce__(self) -> tuple[Any, ...]:
        return StateError, (self.state, self.jump, self.term, self.row)
