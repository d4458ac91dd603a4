"""The engine that runs a chain event by event (Gillespie's direct method).

The rates in a state are worked out when it is first met, and kept on the table with the rows of the states
that have followed it. A small chain soon runs from that table alone; a vast one merely wipes it often.
Events that leave the state as it is are skipped.
"""

import math
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.model.expressions.tape import Machine, Tape, run
from orbitq.model.expressions.terms import Scalar, Term
from orbitq.model.process import Process
from orbitq.simulation.engines import (
    ARRIVED,
    CALL_WORK,
    CROSSED,
    FAULTY,
    MOST_ROWS,
    PAUSED,
    SLOTS,
    TABLE_FULL,
    Histograms,
    StateError,
    VisitTable,
    pack,
)
from orbitq.simulation.randomness import (
    Generators,
    Key,
    Records,
    exponential,
    new_generators,
    routine,
    step,
    uniform,
)
from orbitq.simulation.trials import TrialSet, follow_up, is_done, launch, leaves

_ENTRIES = 1 << 20  # on a table
_TIME, _CHOICE = range(2)
_STATUS = np.dtype([("now", "f8"), ("events", "i8"), ("work", "i8"), ("resting", "i8"), ("fault", "i8")])


class _Jumps(NamedTuple):
    """The chain's `Program`. Working out a state is `cost` work. Jumps that add are `surge` times as fast."""

    rates: Ints
    first: Ints
    positions: Ints
    values: Ints
    ranges: Floats
    cost: int
    surge: float
    scoring: bool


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
    formulas: Machine
    gauge: Machine


@dataclass(eq=False)
class ChainPath:
    state: Ints
    status: Records
    generators: Generators
    work: float = 0.0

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
        memory, [self.state, self.status] = pack([self.state, self.status])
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
        self._jumps = _Jumps(*arrays, cost, surge=1.0, scoring=False)

    def without_visits(self) -> "ChainEngine":
        """The table is what makes a chain quick."""
        return self

    def surging(self, factor: float) -> "ChainEngine":
        twin = copy(self)
        twin._jumps = self._jumps._replace(surge=float(factor))
        return twin

    def scoring(self, score: Scalar) -> "ChainEngine":
        twin = copy(self)
        twin._jumps, twin._gauge = self._jumps._replace(scoring=True), Tape([score], len(self.start))
        return twin

    def table(self) -> VisitTable:
        jumps, variables = len(self.families), len(self.start)
        rows = min(MOST_ROWS, max(16, _ENTRIES // (jumps + variables)))
        table = VisitTable(rows, variables, 0)
        visits = table.slots, table.states, table.times, table.firsts, table.used
        known = np.empty((rows, jumps + 1)), np.empty((rows, jumps), np.int32), np.empty(rows)
        table.notes = _Notes(*visits, *known, table.band, self._tape.machine(1), self._gauge.machine(1))
        return table

    def begin(self, key: Key) -> ChainPath:
        return ChainPath(self.start.copy(), np.zeros(1, _STATUS), new_generators(key, 2))

    def adopt(self, path: ChainPath, table: VisitTable) -> None:
        """Nothing in a chain has a memory."""

    def advance(self, path: ChainPath, table: VisitTable, until: float, most: float) -> int:
        reason = _advance(
            self._jumps, table.notes, path.state, path.status, path.generators, until, int(most)
        )
        path.work += int(path.status["work"][0]) + CALL_WORK
        return self._checked(reason, path)

    def run_trials(
        self, path: ChainPath, table: VisitTable, trials: TrialSet, until: float, most: float
    ) -> int:
        own = path.state, path.status, path.generators
        return self._checked(_run_trials(self._jumps, table.notes, *own, trials, until, int(most)), path)

    def _checked(self, reason: int, path: ChainPath) -> int:
        if reason == FAULTY:
            raise StateError(path.state, jump=int(path.status["fault"][0]))
        return reason

    def collect(self, table: VisitTable, histograms: bool = True) -> tuple[Floats, Histograms]:
        counts = np.zeros((2, self.counts // 2))
        _count_firings(table.notes.sums, table.times[: table.used[0]], self.families, counts)
        return counts.ravel(), []


@routine
def _count_firings(sums: Floats, times: Floats, families: Ints, counts: Floats) -> None:
    for row in range(len(times)):
        last = -1
        for jump in range(len(families) if times[row] > 0 else 0):
            rate = sums[row, jump + 1] - sums[row, jump]
            counts[0, families[jump]] += rate * times[row]
            if rate > 0 and families[jump] != last:
                last = families[jump]
                counts[1, last] += times[row]


@step
def _slot(slots: Records, states: Ints, state: Ints) -> int:
    """The slot that holds `state`, or the empty one where it belongs."""
    mixed = np.uint64(0)
    for value in state:
        mixed = (mixed + np.uint64(value)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    slot = np.int64(mixed) & (SLOTS - 1)
    while slots[slot]:
        same = True
        for position in range(len(state)):
            same &= states[slots[slot] - 1, position] == state[position]
        if same:
            break
        slot = (slot + 1) & (SLOTS - 1)
    return slot  # type: ignore[return-value]


@step
def _add_rates(jumps: _Jumps, values_now: Floats, sums: Floats) -> int:
    """Fill in the running sums of the rates that change the state. Returns a jump that is faulty, or -1."""
    sums[0], ranges = 0.0, jumps.ranges
    for jump in range(len(jumps.rates)):
        rate, moves, growth = values_now[jumps.rates[jump], 0], False, 0.0
        for k in range(jumps.first[jump], jumps.first[jump + 1] if rate > 0 else 0):
            value, position = values_now[jumps.values[k], 0], jumps.positions[k]
            if not (ranges[position, 0] <= value <= ranges[position, 1] and value == np.floor(value)):
                return jump
            moves |= value != values_now[position, 0]
            growth += value - values_now[position, 0]
        sums[jump + 1] = sums[jump] + (rate * (jumps.surge if growth > 0 else 1.0) if moves else 0.0)
        if not (0 <= rate < math.inf and sums[jump + 1] < math.inf):
            return jump
    return -1


@step
def _work_out(machine: Machine, state: Ints) -> None:
    for position in range(len(state)):
        machine.registers[position, 0] = state[position]
    run(machine.code, machine.tables, machine.registers, np.int64(1))  # type: ignore[arg-type]


@step
def _pick(sums: Floats, row: int, target: float) -> int:
    """The jump whose stretch of the running sums holds `target`."""
    low, size = 0, sums.shape[1] - 1
    while size > 16:
        half = size >> 1
        low += half * (sums[row, low + half] < target)
        size -= half
    jump = low
    for k in range(1, size):
        jump += sums[row, np.uint64(low + k)] < target
    return jump


@routine
def _advance(
    jumps: _Jumps,
    notes: _Notes,
    state: Ints,
    status: Records,
    generators: Generators,
    until: float,
    most: int,
) -> int:
    """`state` is up to date only while `row` is -1. The registers hold the formulas of the row `loaded`."""
    s, count, registers = status[0], len(jumps.rates), notes.formulas.registers
    slots, states, times, used = notes.slots, notes.states, notes.times, notes.used
    sums, onward = notes.sums, notes.onward
    row = loaded = source = jump = -1
    reason, s.work = PAUSED, 0
    while row < 0 or s.work < most:
        if row < 0:
            slot = _slot(slots, states, state)
            if not slots[slot]:
                if used[0] == len(times):
                    return TABLE_FULL
                loaded = used[0]
                _work_out(notes.formulas, state)
                s.work += jumps.cost
                s.fault = _add_rates(jumps, registers, sums[loaded])
                if s.fault >= 0:
                    return FAULTY
                if jumps.scoring:
                    _work_out(notes.gauge, state)
                    notes.scores[loaded] = notes.gauge.registers[notes.gauge.outputs[0], 0]
                times[loaded], notes.firsts[loaded] = 0.0, s.now
                for position in range(len(state)):
                    states[loaded, position] = state[position]
                for k in range(count):
                    onward[loaded, k] = -1
                used[0] += 1
                slots[slot] = used[0]
            row = np.int64(slots[slot]) - 1  # type: ignore[assignment]
            if source >= 0:
                onward[source, jump] = row
        if jumps.scoring and leaves(notes.band[0], notes.scores[row]):
            reason = CROSSED
            break
        total = sums[row, count]
        stay = exponential(generators, _TIME) / total
        if s.now + stay >= until:
            times[row] += until - s.now
            s.now, s.resting, reason = until, total == 0, ARRIVED
            break
        times[row] += stay
        s.now += stay
        s.events += 1
        s.work += 1
        source, jump = row, _pick(sums, row, total * uniform(generators, _CHOICE))
        row = onward[source, jump]
        if row < 0:
            for position in range(len(state)):
                state[position] = states[source, position]
            if loaded != source:
                _work_out(notes.formulas, state)
                loaded = source
                s.work += jumps.cost // 2
            for k in range(jumps.first[jump], jumps.first[jump + 1]):
                state[jumps.positions[k]] = int(registers[jumps.values[k], 0])
    for position in range(len(state)):
        state[position] = states[row, position]
    return reason


@routine
def _run_trials(
    jumps: _Jumps,
    notes: _Notes,
    state: Ints,
    status: Records,
    generators: Generators,
    trials: TrialSet,
    until: float,
    most: int,
) -> int:
    while not is_done(trials):
        if not trials.progress[0].under_way:
            launch(trials)
        reason = _advance(jumps, notes, state, status, generators, until, most)
        if not follow_up(trials, reason, 4 + status[0].work, most):
            return PAUSED if reason == CROSSED else reason
    return CROSSED
