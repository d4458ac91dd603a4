"""What the two engines have in common: a path that they advance, and a visit table in which they note it.

The table holds the time spent in each state lately visited. It has a fixed size, and is read and wiped when
it is full, so any formula of the state can be measured with no cut-off and in constant memory.

A network has far more states than the table holds. So an engine may keep the times apart for several *groups*
of variables. A row then stands for all states that agree with it in the variables of its group.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.model.expressions.terms import Scalar
from orbitq.simulation.randomness import Key, Records

# Why a kernel returned.
ARRIVED, PAUSED, TABLE_FULL, CROWDED, FAULTY, CROSSED = range(6)
MOST_ROWS = 1 << 14
SLOTS = 4 * MOST_ROWS
BAND = np.dtype([(name, "f8") for name in ("floor", "ceiling", "score", "peak")])
CALL_WORK = 200  # a call from Python takes about as long as this many events

Histograms = list[tuple[Floats, Floats]]  # for each quantile of a time: values, and how often each was seen


class VisitTable:
    """Row r < `used[0]` is a state, with the time spent in it and the time at which it was first entered.

    `slots` is a hash table of row numbers plus 1. `counts` holds what an engine counts beside the states.
    An engine that scores its states stops where the score leaves the `band`.
    """

    def __init__(self, rows: int, variables: int, counts: int, groups: int = 1, slots: int = SLOTS) -> None:
        self.slots, self.groups = np.zeros(slots, np.uint16), groups
        self.group_of = np.zeros(rows, np.int64)
        self.states = np.empty((rows, variables), np.int64)
        self.times = np.empty(rows)
        self.firsts = np.empty(rows)
        self.used = np.zeros(1, np.int64)
        self.counts = np.zeros(counts)
        self.band = np.array([(-np.inf, np.inf, 0.0, 0.0)], BAND)
        self.notes: Any = None  # the same arrays and more, as the engine's kernel takes them

    @property
    def is_full(self) -> bool:
        return bool(self.used[0] + self.groups > len(self.times))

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

    @property
    def debt(self) -> float:
        """What is used up, and shows in no variable: the tokens that the clients' budgets lack."""


class Engine(Protocol):
    """A model as arrays, which can be sent to another process. A table counts `ticks` to a unit of time."""

    ticks: float
    counts: int  # how many `collect` returns

    def table(self) -> VisitTable: ...

    def begin(self, key: Key) -> Any:
        """A path at time 0, with the random numbers of `key`."""

    def adopt(self, path: Any, table: VisitTable) -> None:
        """Take over a path from the engine of the row before in a schedule."""

    def advance(self, path: Any, table: VisitTable, until: float, most: float) -> int:
        """Go on to the time `until` (ARRIVED), or for about `most` work (PAUSED), or until TABLE_FULL."""

    def collect(self, table: VisitTable, histograms: bool = True) -> tuple[Floats, Histograms]:
        """Take the counts off the table, and unless they are not wanted, the histograms."""

    def without_visits(self) -> "Engine":
        """A quicker twin, whose tables need not hold the time spent in each state."""

    def surging(self, factor: float) -> "Engine":
        """A twin in which all that adds customers is this many times as fast."""

    def scoring(self, score: Scalar) -> "Engine":
        """A twin that can run trials, by this formula of the state."""

    def run_trials(self, path: Any, table: VisitTable, trials: Any, until: float, most: float) -> int:
        """Run trials in a packed path, until they are done (CROSSED) or `advance` would return."""


def pack(arrays: Sequence[Records]) -> tuple[Ints, list[Records]]:
    """One row of words that holds copies of these arrays, and those copies."""
    memory = np.concatenate([each.ravel().view(np.int64) for each in arrays])
    ends = np.cumsum([each.nbytes // 8 for each in arrays])
    parts = zip(np.split(memory, ends[:-1]), arrays, strict=True)
    return memory, [part.view(each.dtype).reshape(each.shape) for part, each in parts]


@dataclass(eq=False)
class StateError(Exception):
    """A jump, or else the formula `term`, is not valid in a state. The model's owner words the refusal."""

    state: Ints
    jump: int = -1
    term: int = -1
    row: int = 0  # of the schedule
    value: float = 0.0  # that a variable was to take

    def __reduce__(self) -> tuple[Any, ...]:
        return StateError, (self.state, self.jump, self.term, self.row, self.value)
