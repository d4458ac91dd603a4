"""Reusing an explored space for a process that differs from its own in the rates alone."""

from dataclasses import replace
from typing import Any

import numpy as np

from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import kernel
from orbitq.markov.statespace.exploring import Space, bounds_of
from orbitq.model.expressions.tape import run
from orbitq.model.process import Process


def with_rates(space: Space, process: Process) -> Space | None:
    """`space` with the rates of `process`, which has other parameters; None if its structure differs."""
    program = process.program
    if space.states.shape[1] != len(process.axes):
        return None
    rates, cut_rates = np.empty_like(space.generator.rates), np.empty_like(space.cut_rates)
    tape, generator = program.tape, space.generator
    formulas = (tape.code, tape.tables, tape.registers(128), program.rates)
    updates = (program.first_update, program.positions, program.values)
    edges = (space.states, generator.first, generator.targets, space.jumps, space.cuts)
    arguments: Any = (*formulas, *updates, bounds_of(process, space.cutoffs), *edges, rates, cut_rates)
    if not _rerate(*arguments):
        return None
    return replace(space, generator=replace(generator, rates=rates), cut_rates=cut_rates)


@kernel
def _rerate(
    code: Ints,
    tables: Floats,
    registers: Floats,
    rate_registers: Ints,
    first_update: Ints,
    positions: Ints,
    values: Ints,
    bounds: Ints,
    states: Ints,
    first: Ints,
    targets: Indices,
    jumps: Indices,
    cuts: Ints,
    rates: Floats,
    cut_rates: Floats,
) -> bool:
    """Fill in new rates, checking that each state makes the same jumps to the same places."""
    edge = cut = 0
    width = states.shape[1]
    for base in range(0, len(states), registers.shape[1]):
        count = min(registers.shape[1], len(states) - base)
        for column in range(count):
            for position in range(width):
                registers[position, column] = value = states[base + column, position]
                if not bounds[0, position] <= value <= bounds[1, position]:
                    return False
        run(code, tables, registers, count)
        for column in range(count):
            source = base + column
            for jump in range(len(rate_registers)):
                rate = registers[rate_registers[jump], column]
                if rate == 0:
                    continue
                if not 0 < rate < np.inf:
                    return False
                listed = edge < first[source + 1] and jumps[edge] == jump
                target = targets[edge] if listed else source
                differing, same, beyond = 0, True, False
                for position in range(width):
                    differing += states[target, position] != states[source, position]
                for update in range(first_update[jump], first_update[jump + 1]):
                    position, new = positions[update], registers[values[update], column]
                    differing -= new != states[source, position]
                    same &= new == states[target, position]
                    beyond |= bounds[2, position] < new <= bounds[1, position]
                if listed and same and differing == 0:
                    rates[edge] = rate
                    edge += 1
                elif beyond and cut < len(cuts) and cuts[cut, 0] == source and cuts[cut, 2] == jump:
                    cut_rates[cut] = rate
                    cut += 1
                elif listed or not same:
                    return False
    return edge == len(rates) and cut == len(cuts)
