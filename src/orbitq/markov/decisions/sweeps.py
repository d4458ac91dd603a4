"""Gauss-Seidel sweeps of value iteration, which let one evaluation of a policy look many jumps ahead.

Plain policy iteration carries the news of a better action only as far as the policy's own bias shows it. A
sweep costs far less than an evaluation, and carries it on. Starting from a policy's gain g and bias, the
values only fall, and so the policy that results has a gain of at most g.
"""

import numpy as np

from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.decisions.actions import ActionSpace
from orbitq.markov.statespace.generator import SparseGenerator


def look_ahead(
    space: ActionSpace, excess: Floats, bias: Floats, policy: Ints, slack: Floats, sweeps: int
) -> Ints:
    """A better policy. `excess` is the cost less the gain. An action must gain `slack` to replace another."""
    policy, values, by_state = policy.copy(), bias.copy(), np.ascontiguousarray(excess.T)
    weights, drifts = space.members.astype(float), np.empty(len(excess))
    for sweep in range(sweeps):
        edges = (space.generator, space.kinds, weights)
        _sweep(edges, space.stays, by_state, slack, values, policy, drifts, sweep % 2 == 1)
    return policy


@bare_kernel
def _sweep(
    edges: tuple[SparseGenerator, Indices, Floats],
    stays: Floats,
    excess: Floats,
    slack: Floats,
    values: Floats,
    policy: Ints,
    drifts: Floats,
    backward: bool,
) -> None:
    (first, targets, rates), kinds, weights = edges
    size, actions = np.uint64(len(values)), np.uint64(len(drifts))
    for step in range(size):
        state = size - np.uint64(1) - step if backward else step
        here, own = values[state], np.uint64(policy[state])
        for action in range(actions):
            drifts[action] = excess[state, action] + (0.0 if action == own else slack[state])
        for edge in range(np.uint64(first[state]), np.uint64(first[state + np.uint64(1)])):
            flow, kind = rates[edge] * (values[np.uint32(targets[edge])] - here), np.uint32(kinds[edge])
            for action in range(actions):
                drifts[action] += flow * weights[kind, action]
        least, best = 0.0, own
        for action in range(actions):
            if drifts[action] * stays[state, action] < least:
                least, best = drifts[action] * stays[state, action], np.uint64(action)
        values[state], policy[state] = here + least, best
