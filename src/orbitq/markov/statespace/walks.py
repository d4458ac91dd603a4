"""Random paths of a process, for searching where its states are too many to list."""

from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.statespace.exploring import JumpTable
from orbitq.model.expressions.tape import run_on

# A walker with an aim takes a jump that gains nothing, or that loses, with these odds against one that gains.
_NEUTRAL, _BACKWARD = 0.02, 0.001


class Paths(NamedTuple):
    """Walker w is in `states[k, w]` after k steps, and stays there for a mean time of `stays[k, w]`.

    That is infinite where there is no jump, and NaN where a rate or the chosen jump is not valid. The walker
    then goes no further.
    """

    states: Ints
    stays: Floats


def walk(
    table: JumpTable, starts: Ints, steps: int, random: np.random.Generator, aims: Ints | None = None
) -> Paths:
    """Follow the chain from each of the `starts`, whatever the table's cut-offs.

    A row of `aims` is a variable and a value. That walker ignores how large the rates are, and takes any
    possible jump that brings the variable nearer to the value. It stops there, and passes no cut-off.
    """
    paths = Paths(np.empty((steps + 1, *starts.shape), dtype=np.int64), random.random((steps, len(starts))))
    paths.states[0] = starts
    aims = np.zeros((0, 2), dtype=np.int64) if aims is None else aims
    _walk(table, paths.states.reshape(-1, starts.shape[1]), paths.stays, aims, np.empty(len(table.rates)))
    return paths


@bare_kernel
def _walk(table: JumpTable, states: Ints, stays: Floats, aims: Ints, odds: Floats) -> None:
    """Fill in the paths, step by step. Each of the `stays` comes in as the random number for its step."""
    machine, rates, first_update, positions, values, lows, highs, tops = table
    registers, walkers = machine.registers, stays.shape[1]
    for step in range(len(stays)):
        column = registers.shape[1]
        for walker in range(walkers):
            here, column = step * walkers + walker, column + 1
            if column >= registers.shape[1]:
                run_on(machine, states, here, (step + 1) * walkers)
                column = 0
            total = running = 0.0
            for jump in range(len(rates)):
                weight = rate = registers[rates[jump], column]
                total += rate
                if len(aims) and rate > 0:
                    axis, aim, weight = aims[walker, 0], aims[walker, 1], _NEUTRAL
                    gap, allowed = abs(states[here, axis] - aim), True
                    for update in range(first_update[jump], first_update[jump + 1]):
                        position, value = positions[update], registers[values[update], column]
                        allowed &= not max(tops[position], states[here, position]) < value <= highs[position]
                        if position == axis and abs(value - aim) != gap:
                            weight = 1.0 if abs(value - aim) < gap else _BACKWARD
                    weight = weight if allowed and gap > 0 else 0.0
                running += weight
                odds[jump] = running
            drawn, jump, valid = stays[step, walker] * running, 0, 0 <= total < np.inf
            for other in range(len(rates) - 1):
                jump += odds[other] <= drawn
            for position in range(len(lows)):
                states[here + walkers, position] = states[here, position]
            if valid and running > 0:
                for update in range(first_update[jump], first_update[jump + 1]):
                    position, value = positions[update], registers[values[update], column]
                    valid = valid and lows[position] <= value <= highs[position] and value == int(value)
                for update in range(first_update[jump], first_update[jump + 1] if valid else 0):
                    states[here + walkers, positions[update]] = int(registers[values[update], column])
            stays[step, walker] = 1 / total if valid else np.nan
