"""The events of a chain, one after another (Gillespie's direct method).

The rates in a state are worked out when it is first met, and kept on the table with the rows of the states
that have followed it. A small chain soon runs from that table alone; a vast one merely wipes it often.
Events that leave the state as it is are skipped.
"""

import math

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.model.expressions.tape import Machine, run
from orbitq.simulation.engines import ARRIVED, CROSSED, FAULTY, PAUSED, SLOTS, TABLE_FULL
from orbitq.simulation.native.programs import World
from orbitq.simulation.native.translation import step
from orbitq.simulation.randomness import exponential, uniform
from orbitq.simulation.trials import follow_up, is_done, launch, leaves

_TIME, _CHOICE = range(2)
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def count_firings(w: World, until: float, most: int) -> int:
    """For each family of jumps: its expected firings in the table's times, and the time it could fire for."""
    for row in range(w.used[0]):
        last = -1
        for jump in range(len(w.families) if w.times[row] > 0 else 0):
            rate = w.sums[row, jump + 1] - w.sums[row, jump]
            w.firings[0, w.families[jump]] += rate * w.times[row]
            if rate > 0 and w.families[jump] != last:
                last = w.families[jump]
                w.firings[1, last] += w.times[row]
    return PAUSED


def _slot(w: World) -> int:
    """The slot that holds the state, or the empty one where it belongs."""
    mixed = np.uint64(0)
    for position in range(len(w.state)):
        mixed = (mixed + np.uint64(w.state[position])) * _MIXER
        mixed ^= mixed >> 32
    slot = int(mixed & (SLOTS - 1))
    while w.slots[slot]:
        same = True
        for position in range(len(w.state)):
            same &= w.states[w.slots[slot] - 1, position] == w.state[position]
        if same:
            break
        slot = (slot + 1) & (SLOTS - 1)
    return slot


def _add_rates(w: World, sums: Floats) -> int:
    """Fill in the running sums of the rates that change the state. Returns a jump that is faulty, or -1."""
    sums[0], now = 0.0, w.formulas.registers
    for jump in range(len(w.rates)):
        rate, moves, growth = now[w.rates[jump], 0], False, 0.0
        for k in range(w.first[jump], w.first[jump + 1] if rate > 0 else 0):
            value, position = now[w.values[k], 0], w.positions[k]
            if not (w.ranges[position, 0] <= value <= w.ranges[position, 1] and value == np.floor(value)):
                return jump
            moves |= value != now[position, 0]
            growth += value - now[position, 0]
        sums[jump + 1] = sums[jump] + (rate * (w.settings[0].surge if growth > 0 else 1.0) if moves else 0.0)
        if not (0 <= rate < math.inf and sums[jump + 1] < math.inf):
            return jump
    return -1


def _work_out(machine: Machine, state: Ints) -> None:
    for position in range(len(state)):
        machine.registers[position, 0] = state[position]
    run(machine.code, machine.tables, machine.registers, 1)


def _add_row(w: World, row: int) -> None:
    """Work out the present state, and put it in this row."""
    _work_out(w.formulas, w.state)
    w.work += w.settings[0].cost
    w.fault = _add_rates(w, w.sums[row])
    if w.settings[0].scoring:
        _work_out(w.gauge, w.state)
        w.scores[row] = w.gauge.registers[w.gauge.outputs[0], 0]
    w.times[row], w.firsts[row] = 0.0, w.now
    for position in range(len(w.state)):
        w.states[row, position] = w.state[position]
    for jump in range(len(w.rates)):
        w.onward[row, jump] = -1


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
        jump += sums[row, low + k] < target
    return jump


@step
def _recall(w: World, row: int) -> None:
    for position in range(len(w.state)):
        w.state[position] = w.states[row, position]


def run_chain(w: World, until: float, most: int) -> int:
    """The state is up to date only while `row` is -1. The registers hold the formulas of the row `loaded`."""
    row = loaded = source = jump = -1
    reason, w.work = PAUSED, 0
    while row < 0 or w.work < most:
        if row < 0:
            slot = _slot(w)
            if not w.slots[slot]:
                loaded = w.used[0]
                if loaded == len(w.times):
                    return TABLE_FULL
                _add_row(w, loaded)
                if w.fault >= 0:
                    return FAULTY
                w.used[0] = w.slots[slot] = loaded + 1
            row = w.slots[slot] - 1
            if source >= 0:
                w.onward[source, jump] = row
        if w.settings[0].scoring and leaves(w.band[0], w.scores[row]):
            reason = CROSSED
            break
        total = w.sums[row, len(w.rates)]
        stay = exponential(w.generators, _TIME) / total
        if w.now + stay >= until:
            w.times[row] += until - w.now
            w.now, w.resting, reason = until, total == 0, ARRIVED
            break
        w.times[row] += stay
        w.now += stay
        w.events += 1
        w.work += 1
        source, jump = row, _pick(w.sums, row, total * uniform(w.generators, _CHOICE))
        row = w.onward[source, jump]
        if row < 0:
            _recall(w, source)
            if loaded != source:
                _work_out(w.formulas, w.state)
                loaded = source
                w.work += w.settings[0].cost // 2
            for k in range(w.first[jump], w.first[jump + 1]):
                w.state[w.positions[k]] = int(w.formulas.registers[w.values[k], 0])
    _recall(w, row)
    return reason


def run_chain_trials(w: World, until: float, most: int) -> int:
    while not is_done(w):
        if not w.progress[0].under_way:
            launch(w)
        reason = run_chain(w, until, most)
        if not follow_up(w, reason, 4 + w.work, most):
            return PAUSED if reason == CROSSED else reason
    return CROSSED
