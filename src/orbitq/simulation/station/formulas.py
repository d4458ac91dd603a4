"""Reading the numbers that may depend on the state, and updating the model's own variables."""

import math

import numpy as np

from orbitq.model.expressions.tape import Machine, run
from orbitq.simulation.native.programs import World
from orbitq.simulation.native.translation import step
from orbitq.simulation.randomness import happens, uniform

INVALID_NUMBER = -1  # as `w.fault`. A fault above 0 is 1 plus the position of a variable that left its range


def evaluate(w: World, machine: Machine) -> None:
    for position in range(w.width):
        machine.registers[position, 0] = w.state[position]
    run(machine.code, machine.tables, machine.registers, 1)


@step
def rate_at(w: World, place: int) -> float:
    """A rate in the state before the event. Only a number that is used has to be valid."""
    rate = w.numbers[place]
    if w.varying and not 0 <= rate < math.inf:
        w.fault = INVALID_NUMBER
        return 0.0
    return rate


@step
def chance_at(w: World, place: int) -> float:
    chance = w.numbers[place]
    if w.varying and not 0 <= chance <= 1:
        w.fault = INVALID_NUMBER
    return chance


@step
def by_chance(w: World, source: int, place: int) -> bool:
    return happens(w.generators, source, chance_at(w, place))


def follow_route(w: World, source: int, route: int) -> int:
    """One of a list of pairs of a station and the place of its chance, by those chances."""
    size, chosen = w.lists[route], w.lists[route + 1]
    if size > 2 or w.varying:
        share = uniform(w.generators, source)
        for at in range(route + 1, route + size, 2):
            chance = chance_at(w, w.lists[at + 1])
            if share >= 0 and chance > 0:
                chosen = w.lists[at]
            share -= chance
    return chosen


def update(w: World, machine: Machine, updates: int) -> None:
    """Apply a list of pairs of a variable and the register that holds its new value."""
    for at in range(updates + 1, updates + w.lists[updates], 2):
        position, value = w.lists[at], machine.registers[w.lists[at + 1], 0]
        if w.bounds[2 * position] <= value <= w.bounds[2 * position + 1] and value == np.floor(value):
            w.state[position] = int(value)
        elif not w.fault:
            w.fault, w.wrong_value = 1 + position, value


@step
def update_now(w: World, updates: int) -> None:
    """The same, with the values read in the present state. The list at 0 is empty."""
    if updates:
        evaluate(w, w.after)
        update(w, w.after, updates)
