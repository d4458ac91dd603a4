"""The best policy under constraints, by Lagrange multipliers that a small linear program finds.

The long-run averages of all policies form a polytope, whose corners are the policies that do not randomize.
The program mixes the corners that are known. Its dual values price the constraints, and policy iteration
then finds the corner that is best at those prices (Dantzig and Wolfe's column generation). With k
constraints, the best mixture has at most k + 1 corners.
"""

from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Flags, Floats, Ints
from orbitq.errors import LimitError
from orbitq.markov.decisions.components import Optimizer
from orbitq.markov.decisions.iteration import Optimal

_MOST_CORNERS = 200
SLACK = 1e-10  # by which a constraint may be missed, relative to its limit


@dataclass(frozen=True, eq=False)
class PolicyMix:
    """Policies with their shares of the time, and a `bound` below the cost of all that meet the constraints.

    If it is not `feasible`, then `value` and `bound` are about the least violation instead. `ties` is as in
    `Optimal`, at the `multipliers`.
    """

    policies: list[Ints]
    shares: Floats
    law: Floats
    value: float
    bound: float
    multipliers: Floats
    ties: Flags
    rounds: int
    feasible: bool = True


def best_mixture(optimizer: Optimizer, costs: Floats, guess: Ints, tolerance: float) -> PolicyMix:
    """The least average of `costs[0]`, with that of every other at most 0."""
    every = np.arange(len(guess))
    corners: list[Optimal] = []
    averages: list[Floats] = []

    def corner(weights: Floats) -> Optimal:
        start = corners[-1].policy if corners else guess
        step = tolerance if weights[0] else SLACK / 100
        corners.append(optimizer.solve(np.tensordot(weights, costs, 1), start, step))
        averages.append(costs[:, corners[-1].policy, every] @ corners[-1].law)
        return corners[-1]

    last = corner(np.eye(len(costs))[0])
    shares, prices, value, feasible = np.ones(1), np.zeros(len(costs) - 1), last.gain, True
    for seeking in (True, False) if (averages[0][1:] > SLACK).any() else ():
        while True:
            shares, prices, value = _mixed(np.array(averages), seeking)
            if seeking and value <= SLACK:
                break
            last = corner(np.append(0.0 if seeking else 1.0, prices))
            known = any(np.allclose(averages[-1], each, rtol=1e-13, atol=0) for each in averages[:-1])
            if known or last.gain >= value - (SLACK / 10 if seeking else tolerance):
                break
            if len(corners) > _MOST_CORNERS:
                raise LimitError(
                    f"the multipliers did not settle in {_MOST_CORNERS} steps. Drop a constraint."
                )
        if seeking and value > SLACK:
            feasible = False
            break
    used = [k for k in np.argsort(-shares).tolist() if shares[k] > 1e-12]
    # A corner is best only in the states that it visits. Elsewhere it follows the one found last.
    policies = [np.where(last.ties[corners[k].policy, every], corners[k].policy, last.policy) for k in used]
    policies = [
        np.where(corners[k].law > 1e-6 * SLACK, corners[k].policy, each) if feasible else each
        for k, each in zip(used, policies, strict=True)
    ]
    law = shares[used] @ np.array([corners[k].law for k in used])
    rounds = sum(each.rounds for each in corners)
    return PolicyMix(policies, shares[used], law, value, last.bound, prices, last.ties, rounds, feasible)


def _mixed(averages: Floats, seeking: bool) -> tuple[Floats, Floats, float]:
    """The corners' shares, the constraints' prices and the cost: the worst violation, if `seeking`."""
    from scipy.optimize import linprog

    count, scale = len(averages), float(np.abs(averages[:, 0]).min()) or 1.0
    objective = np.append(np.zeros(count), 1) if seeking else np.append(averages[:, 0] / scale, 0)
    rows = np.column_stack([averages[:, 1:].T, -np.ones(averages.shape[1] - 1)])
    for slack in (0.0, 2 * SLACK):
        found = linprog(
            objective,
            rows,
            np.zeros(len(rows)),
            [np.append(np.ones(count), 0)],
            [1.0],
            [(0, None)] * count + [(-1, None) if seeking else (slack, slack)],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if found.success:
            scale = 1.0 if seeking else scale
            return found.x[:-1], np.fmax(0, -found.ineqlin.marginals) * scale, float(found.fun) * scale
    raise LimitError(f"the linear program for the constraints failed: {found.message}")
