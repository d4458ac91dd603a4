"""Reusing an explored space for a process that differs from its own in the rates alone."""

from dataclasses import replace

import numpy as np

from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.statespace.exploring import JumpTable, Space, jump_table
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.model.expressions.tape import run_on
from orbitq.model.process import Process


def with_rates(space: Space, process: Process) -> Space | None:
    """`space` with the rates of `process`, which has other parameters. None if its transitions differ."""
    if space.states.shape[1] != len(process.axes):
        return None
    generator = space.generator._replace(rates=np.empty_like(space.generator.rates))
    table, cut_rates = jump_table(process, space.cutoffs), np.empty_like(space.cut_rates)
    if not _update_rates(table, space.states, generator, space.jumps, space.cuts, cut_rates):
        return None
    return replace(space, generator=generator, cut_rates=cut_rates)


@bare_kernel
def _update_rates(
    table: JumpTable, states: Ints, generator: SparseGenerator, jumps: Indices, cuts: Ints, cut_rates: Floats
) -> bool:
    """Fill in new rates, checking that each state makes the same jumps to the same places."""
    machine, rate_registers, first_update, positions, values, lows, highs, tops = table
    (first, targets, rates), registers = generator, machine.registers
    edge = cut = 0
    width = states.shape[1]
    for base in range(0, len(states), registers.shape[1]):
        for column in range(run_on(machine, states, base, len(states))):
            source = base + column
            for position in range(width):
                if not lows[position] <= states[source, position] <= highs[position]:
                    return False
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
                    beyond |= tops[position] < new <= highs[position]
                if listed and same and differing == 0:
                    rates[edge] = rate
                    edge += 1
                elif beyond and cut < len(cuts) and cuts[cut, 0] == source and cuts[cut, 2] == jump:
                    cut_rates[cut] = rate
                    cut += 1
                elif listed or not same:
                    return False
    return edge == len(rates) and cut == len(cuts)
