"""The engine that runs a chain event by event: its paths and tables, and the calls to its kernel."""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.model.expressions.tape import Machine, Tape
from orbitq.model.expressions.terms import Scalar, Term
from orbitq.model.process import Process
from orbitq.simulation.chain.kernel import count_firings, run_chain, run_chain_trials
from orbitq.simulation.engines import (
    CALL_WORK,
    FAULTY,
    MOST_ROWS,
    Histograms,
    StateError,
    VisitTable,
    pack,
)
from orbitq.simulation.native.kinds import Addresses
from orbitq.simulation.native.programs import call
from orbitq.simulation.randomness import Generators, Key, Records, new_generators
from orbitq.simulation.trials import TrialSet

_ENTRIES = 1 << 20  # on a table
# Working out a state is `cost` work. Jumps that add to the variables are `surge` times as fast.
_SETTINGS = np.dtype([("cost", "i8"), ("scoring", "i8"), ("surge", "f8")])
_STATUS = np.dtype([("now", "f8"), ("events", "i8"), ("work", "i8"), ("resting", "i8"), ("fault", "i8")])


class _Jumps(NamedTuple):
    """The chain's `Program`, and the `settings` of its engine."""

    rates: Ints
    first: Ints
    positions: Ints
    values: Ints
    ranges: Floats
    families: Ints
    settings: Records


class _PathArrays(NamedTuple):
    state: Ints
    status: Records
    generators: Generators


class _Notes(NamedTuple):
    """A visit table. Each row also has the running `sums` of its rates, the rows `onward`, and its score."""

    slots: Records
    states: Ints
    times: Floats
    firsts: Floats
    used: Ints
    sums: Floats
    onward: Records
    scores: Floats
    band: Records
    firings: Floats
    formulas: Machine
    gauge: Machine


@dataclass(eq=False)
class ChainPath:
    addresses: Addresses
    work: float = 0.0
    debt = 0.0

    @property
    def status(self) -> Records:
        return self.addresses.group.status

    @property
    def state(self) -> Ints:
        return np.array(self.addresses.group.state)

    @property
    def time(self) -> float:
        return float(self.status["now"][0])

    @property
    def events(self) -> int:
        return int(self.status["events"][0])

    @property
    def resting(self) -> bool:
        return bool(self.status["resting"][0])

    def packed(self) -> Ints:
        """Move all but the generators into one row of words, and give that."""
        memory, arrays = pack(self.addresses.group[:2])
        self.addresses = Addresses(_PathArrays(arrays[0], arrays[1], self.addresses.group.generators))
        return memory


def jump_families(process: Process) -> tuple[Ints, list[str]]:
    """The family of each jump, and the families' names.

    The jumps of one event are a family, but one that sets a variable to a constant (a switch) stands alone.
    """
    names: dict[str, int] = {}
    families = []
    for jump in process.jumps:
        switch = any(not isinstance(value, Term) for value in jump.updates.values())
        families.append(names.setdefault(jump.label if switch else jump.label.split(" (")[0], len(names)))
    return np.array(families, dtype=np.int64), list(names)


class ChainEngine:
    """It counts the expected firings of each family of jumps, then the time for which each could fire."""

    ticks = 1.0

    def __init__(self, process: Process, ranges: Floats) -> None:
        program, self.start = process.program, process.start
        self.families, names = jump_families(process)
        self.counts = 2 * len(names)
        self._tape, self._gauge = program.tape, Tape([0.0], len(self.start))
        cost = 4 + (len(program.tape.code) + 2 * len(self.families) + 4 * len(self.start)) // 5
        arrays = program.rates, program.first_update, program.positions, program.values, ranges
        self._jumps = Addresses(_Jumps(*arrays, self.families, np.array([(cost, 0, 1)], _SETTINGS)))

    def _variant(self, setting: str, value: float) -> "ChainEngine":
        twin, settings = copy(self), self._jumps.group.settings.copy()
        settings[setting] = value
        twin._jumps = Addresses(self._jumps.group._replace(settings=settings))
        return twin

    def without_visits(self) -> "ChainEngine":
        """The table is what makes a chain quick."""
        return self

    def surging(self, factor: float) -> "ChainEngine":
        return self._variant("surge", factor)

    def scoring(self, score: Scalar) -> "ChainEngine":
        twin = self._variant("scoring", True)
        twin._gauge = Tape([score], len(self.start))
        return twin

    def table(self) -> VisitTable:
        jumps, variables = len(self.families), len(self.start)
        rows = min(MOST_ROWS, max(16, _ENTRIES // (jumps + variables)))
        table = VisitTable(rows, variables, 0)
        visits = table.slots, table.states, table.times, table.firsts, table.used
        known = np.empty((rows, jumps + 1)), np.empty((rows, jumps), np.int32), np.empty(rows)
        machines = self._tape.machine(1), self._gauge.machine(1)
        table.notes = Addresses(
            _Notes(*visits, *known, table.band, np.zeros((2, self.counts // 2)), *machines)
        )
        return table

    def begin(self, key: Key) -> ChainPath:
        return ChainPath(
            Addresses(_PathArrays(self.start.copy(), np.zeros(1, _STATUS), new_generators(key, 2)))
        )

    def adopt(self, path: ChainPath, table: VisitTable) -> None:
        """Nothing in a chain has a memory."""

    def advance(self, path: ChainPath, table: VisitTable, until: float, most: float) -> int:
        reason = call(run_chain, [path.addresses, self._jumps, table.notes], until, most)
        path.work += int(path.status["work"][0]) + CALL_WORK
        return self._checked(reason, path)

    def run_trials(
        self, path: ChainPath, table: VisitTable, trials: TrialSet, until: float, most: float
    ) -> int:
        tables = [path.addresses, self._jumps, table.notes, Addresses(trials)]
        return self._checked(call(run_chain_trials, tables, until, most), path)

    def _checked(self, reason: int, path: ChainPath) -> int:
        if reason == FAULTY:
            raise StateError(path.state, jump=int(path.status["fault"][0]))
        return reason

    def collect(self, table: VisitTable, histograms: bool = True) -> tuple[Floats, Histograms]:
        table.notes.group.firings.fill(0)
        call(count_firings, [self._jumps, table.notes], 0.0, 0)
        return table.notes.group.firings.flatten(), []
