"""First guesses at the best policy. They save rounds of policy iteration, and do not change its answer."""

from contextlib import suppress

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.errors import NotApplicableError
from orbitq.markov.decisions.components import Optimizer
from orbitq.markov.statespace.grouping import grouped, row_keys
from orbitq.studies.control.problem import Truncation

_CORNER = 1 / 16  # of the states


def plain_guess(within: Truncation, costs: Floats) -> Ints:
    """The policy that heads most quickly for the cheapest state, and away from the cut-offs.

    Squares make it even out long queues, which most often keeps it from a jam at a far end.
    """
    states = within.space.states
    values = ((states - states[costs.min(axis=0).argmin()]) ** 2.0).sum(axis=1)
    values += sum((states[:, axis] - states[:, axis].min()) ** 2.0 for axis in within.rims)
    tie_break = 1e-9 * costs / (np.abs(costs).max() or 1.0)
    return (within.space.drifts(values) + within.overflow * values.max() + tie_break).argmin(axis=0)


def extended(known: Ints, policy: Ints, states: Ints, otherwise: Ints) -> Ints:
    """The action of the nearest `known` state, where there is one."""
    nearest = states.clip(known.min(axis=0), known.max(axis=0))
    groups = grouped(row_keys(np.vstack([known, nearest])))[1]
    actions = np.full(groups.max() + 1, -1)
    actions[groups[: len(known)]] = policy
    found = actions[groups[len(known) :]]
    return np.where(found < 0, otherwise, found)


def from_a_corner(within: Truncation, costs: Floats, guess: Ints) -> Ints:
    """The best policy among the states nearest the start, extended to all."""
    space = within.space
    distances = np.abs(space.states - space.states[0]).max(axis=1)
    reach = np.quantile(distances, _CORNER)
    near = distances <= reach
    if reach < 16 or near.mean() > 4 * _CORNER:
        return guess
    leaving = space.summed(space.generator.rates * ~near[space.generator.targets])[:, near]
    fine = np.ptp(costs[:, near]) * reach / np.median(leaving[leaving > 0]) if leaving.any() else 0.0
    with suppress(NotApplicableError):  # the corner may fall apart where the whole does not
        best = Optimizer(space.among(near)).solve(costs[:, near] + fine * leaving, guess[near], 0.0)
        inner = distances[near] <= 0.7 * reach
        return extended(space.states[near][inner], best.policy[inner], space.states, guess)
    return guess
