"""The best policy where choices cannot be undone: the best end component that is surely reached."""

from collections.abc import Iterator

import numpy as np

from orbitq.arrays import Flags, Floats, Ints
from orbitq.errors import NotApplicableError
from orbitq.markov.decisions.actions import ActionSpace
from orbitq.markov.decisions.iteration import Optimal, PolicyIteration


class Optimizer:
    """The search from state 0 of any space, for any costs."""

    def __init__(self, space: ActionSpace) -> None:
        self.space, self._parts = space, list(_components(space))

    def solve(self, costs: Floats, guess: Ints, tolerance: float) -> Optimal:
        """As `PolicyIteration.solve`."""
        space, size = self.space, len(guess)
        found = [(part, search.solve(costs[:, part], guess[part], tolerance)) for part, search in self._parts]
        if len(found[0][0]) == size:
            return found[0][1]
        found.sort(key=lambda pair: pair[1].gain)
        bound, rounds = min(each.bound for _, each in found), sum(each.rounds for _, each in found)
        for place, (part, best) in enumerate(found):
            goal = np.isin(np.arange(size), part)
            allowed = space.surely_reaching(goal)
            if not allowed[:, 0].any():
                continue
            if place and best.gain > found[0][1].gain + tolerance:
                bound = _best_gamble(space, [(part, each.bound) for part, each in found])
                if bound < best.bound - 1e-7 * abs(best.bound) - tolerance:
                    break
            policy, law = space.heading_for(goal, allowed), np.zeros(size)
            ties = (np.arange(len(costs))[:, None] == policy) | ~allowed.any(axis=0)
            policy[part], law[part], ties[:, part] = best.policy, best.law, best.ties
            return Optimal(policy, law, best.gain, min(bound, best.bound), ties, rounds)
        raise NotApplicableError(
            "under the best policy the chain has several closed classes, so where it ends up is a matter of "
            "chance. Add an event that leads out of them, or give a `start` inside one."
        )


def _components(space: ActionSpace) -> Iterator[tuple[Ints, PolicyIteration]]:
    allowed: Flags = np.ones((space.members.shape[1], space.generator.size), dtype=bool)
    if space.generator.all_return() or space.generator.classes()[1] == 1:
        yield np.arange(space.generator.size), PolicyIteration(space, allowed)
        return
    labels, allowed = space.end_components()
    for label in np.unique(labels[labels >= 0]).tolist():
        part = labels == label
        yield np.flatnonzero(part), PolicyIteration(space.among(part), allowed[:, part])


def _best_gamble(space: ActionSpace, gains: list[tuple[Ints, float]]) -> float:
    """The least expected gain from state 0, given that of each end component, by a linear program."""
    from scipy import sparse
    from scipy.optimize import linprog

    size = space.generator.size
    highs = np.full(size, max(gain for _, gain in gains))
    for part, gain in gains:
        highs[part] = gain
    rows = [-space.with_edges(has[space.kinds]).matrix() for has in space.members.T]
    bounds = np.column_stack([np.full(size, highs.min()), highs])
    found = linprog(-np.eye(1, size)[0], sparse.vstack(rows), np.zeros(size * len(rows)), bounds=bounds)
    return float(-found.fun if found.success else highs.min())
