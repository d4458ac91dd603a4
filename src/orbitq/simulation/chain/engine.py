"""The engine that runs a chain event by event (Gillespie's direct method).

The rates in a state are worked out when it is first met, and kept on the table with the rows of the states
that have followed it. A small chain soon runs from that table alone; a vast one merely wipes it often.
Events that leave the state as it is are skipped.
"""

import math
from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.model.expressions.tape import run
from orbitq.model.expressions.terms import Term
from orbitq.model.process import Process
from orbitq.simulation.engines import (
    ARRIVED,
    CALL_WORK,
    FAULTY,
    MOST_ROWS,
    PAUSED,
    SLOTS,
    TABLE_FULL,
    Histograms,
    StateError,
    VisitTable,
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

_ENTRIES = 1 << 20  # on a table
_TIME, _CHOICE = range(2)
_STATUS = np.dtype([("now", "f8"), ("events", "i8"), ("work", "i8"), ("resting", "i8"), ("fault", "i8")])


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
        self.program, self.start = process.program, process.start
        self.ranges = ranges
        self.families, names = jump_families(process)
        self.counts = 2 * len(names)
        self.cost = 4 + (len(self.program.tape.code) + 2 * len(self.families) + 4 * len(self.start)) // 5

    def table(self) -> VisitTable:
        jumps, variables = len(self.families), len(self.start)
        rows = min(MOST_ROWS, max(16, _ENTRIES // (jumps + variables)))
        return VisitTable(
            rows,
            variables,
            0,
            sums=np.empty((rows, jumps + 1)),
            onward=np.empty((rows, jumps), np.int32),
            registers=self.program.tape.registers(1),
        )

    def begin(self, key: Key) -> ChainPath:
        return ChainPath(self.start.copy(), np.zeros(1, _STATUS), new_generators(key, 2))

    def adopt(self, path: ChainPath, table: VisitTable) -> None:
        """Nothing in a chain has a memory."""

    def advance(self, path: ChainPath, table: VisitTable, until: float, most: float) -> int:
        program, extras = self.program, table.extras
        jumps: Records = (program.rates, program.first_update, program.positions, program.values, self.ranges)
        notes: Records = (
            table.slots,
            table.states,
            table.times,
            table.firsts,
            table.used,
            extras["sums"],
            extras["onward"],
        )
        tape = (program.tape.code, program.tape.tables, extras["registers"])
        reason = _advance(  # type: ignore[call-arg]
            *tape, *jumps, *notes, path.state, path.status, path.generators, until, int(most), self.cost
        )
        path.work += int(path.status["work"][0]) + CALL_WORK
        if reason == FAULTY:
            raise StateError(path.state, jump=int(path.status["fault"][0]))
        return reason

    def collect(self, table: VisitTable) -> tuple[Floats, Histograms]:
        counts = np.zeros((2, self.counts // 2))
        _count_firings(table.extras["sums"], table.times[: table.used[0]], self.families, counts)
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
def _add_rates(
    values_now: Floats, rates: Ints, first: Ints, positions: Ints, values: Ints, ranges: Floats, sums: Floats
) -> int:
    """Fill in the running sums of the rates that change the state. Returns a jump that is faulty, or -1."""
    sums[0] = 0.0
    for jump in range(len(rates)):
        rate, moves = values_now[rates[jump], 0], False
        for k in range(first[jump], first[jump + 1] if rate > 0 else 0):
            value, position = values_now[values[k], 0], positions[k]
            if not (ranges[position, 0] <= value <= ranges[position, 1] and value == np.floor(value)):
                return jump
            moves |= value != values_now[position, 0]
        sums[jump + 1] = sums[jump] + (rate if moves else 0.0)
        if not (0 <= rate < math.inf and sums[jump + 1] < math.inf):
            return jump
    return -1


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
    code: Ints,
    tables: Floats,
    registers: Floats,
    rates: Ints,
    first: Ints,
    positions: Ints,
    values: Ints,
    ranges: Floats,
    slots: Records,
    states: Ints,
    times: Floats,
    firsts: Floats,
    used: Ints,
    sums: Floats,
    onward: Records,
    state: Ints,
    status: Records,
    generators: Generators,
    until: float,
    most: int,
    cost: int,
) -> int:
    """`state` is up to date only while `row` is -1. The registers hold the formulas of the row `loaded`."""
    s = status[0]
    row = loaded = source = jump = -1
    reason, s.work = PAUSED, 0
    while row < 0 or s.work < most:
        if row < 0:
            slot = _slot(slots, states, state)
            if not slots[slot]:
                if used[0] == len(times):
                    return TABLE_FULL
                loaded = used[0]
                for position in range(len(state)):
                    registers[position, 0] = states[loaded, position] = state[position]
                run(code, tables, registers, np.int64(1))  # type: ignore[arg-type]
                s.work += cost
                s.fault = _add_rates(registers, rates, first, positions, values, ranges, sums[loaded])
                if s.fault >= 0:
                    return FAULTY
                times[loaded], firsts[loaded] = 0.0, s.now
                for k in range(len(rates)):
                    onward[loaded, k] = -1
                used[0] += 1
                slots[slot] = used[0]
            row = np.int64(slots[slot]) - 1  # type: ignore[assignment]
            if source >= 0:
                onward[source, jump] = row
        total = sums[row, len(rates)]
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
                registers[position, 0] = state[position] = states[source, position]
            if loaded != source:
                run(code, tables, registers, np.int64(1))  # type: ignore[arg-type]
                loaded = source
                s.work += cost // 2
            for k in range(first[jump], first[jump + 1]):
                state[positions[k]] = int(registers[values[k], 0])
    for position in range(len(state)):
        state[position] = states[row, position]
    return reason
