"""From the best actions in every state to a short table that reads as few variables as it can."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from orbitq.arrays import Flags, Ints
from orbitq.markov.statespace.grouping import grouped, row_keys
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import variables_of
from orbitq.policies.policy import DRAW, Policy
from orbitq.studies.control.problem import DecisionProblem, Truncation

_MOST_PAIRED, _GLANCE = 16, 1000  # variables; states, on which most sets of variables already fail


def equivalent_actions(within: Truncation, policy: Ints) -> Flags:
    """The actions whose jumps and costs are those of the policy's own, told by a random function's drift."""
    space, random = within.space, np.random.default_rng(0)
    parts = [space.drifts(random.random(len(policy))), within.overflow, *within.costs]
    same = np.ones(within.overflow.shape, dtype=bool)
    for part, size in zip(parts, [space.totals, *(np.abs(x).max(axis=0) for x in parts[1:])], strict=True):
        same &= np.abs(part - part[policy, np.arange(len(policy))]) <= 1e-14 * size
    return same


def tabulate(problem: DecisionProblem, states: Ints, allowed: Sequence[Flags]) -> Policy:
    """A policy that takes an allowed action in each state. There is one array of them for each draw."""
    names = list(problem.features)
    values = Tape(list(problem.features.values()), states.shape[1]).evaluate(states).astype(np.int64)
    columns = dict(zip(names, values, strict=True))
    spans = {name: int(np.ptp(column)) for name, column in columns.items()}
    barred = ~np.vstack(allowed)

    def merged(read: list[str], most: int | None = None) -> tuple[Ints, Flags] | None:
        """A state for each combination of these variables, and the actions that suit all like it."""
        firsts, groups = grouped(row_keys(np.column_stack([columns[name][:most] for name in read])))
        fits = np.array([np.bincount(groups, row[:most], len(firsts)) == 0 for row in barred])
        fits = fits.reshape(len(allowed), -1, len(firsts))
        return (firsts, fits) if fits.any(axis=1).all() else None

    axes = [axis.name for axis in problem.process.axes]
    # The plainest are tried first, alone and in pairs, and dropped last: variables, then sums, then phases.
    parts = {name: len(variables_of([term])) for name, term in problem.features.items()}
    rank = {n: (n in problem.phases, parts[n], n not in axes, -spans[n]) for n in names}.__getitem__
    plainest = sorted(names, key=rank)
    # Of variables that are equal in all states, such as a total and its only part, one is enough.
    plainest = list({columns[name].tobytes(): name for name in reversed(plainest)}.values())
    plainest.sort(key=rank)
    few = [[name] for name in plainest] + [list(pair) for pair in combinations(plainest[:_MOST_PAIRED], 2)]
    few.sort(
        key=lambda some: (any(n in problem.phases for n in some), len(some), sum(parts[n] for n in some))
    )
    read = next((some for some in few if merged(some, _GLANCE) and merged(some)), plainest)
    for name in reversed(plainest) if read[2:] else ():
        if merged(fewer := [other for other in read if other != name]) if read[1:] else None:
            read = fewer
    read.sort(key=lambda name: (spans[name], names.index(name)))
    firsts, fits = merged(read)  # type: ignore[misc]
    rows = np.column_stack([columns[name][firsts] for name in read])
    order = np.lexsort(rows.T[::-1])
    rows = rows[order]
    actions = np.concatenate([_longest_runs(rows, each[:, order]) for each in fits])
    if len(allowed) > 1:
        draws = np.arange(len(allowed)).repeat(len(rows))
        rows, read = np.column_stack([draws, np.tile(rows, (len(allowed), 1))]), [DRAW, *read]
    return Policy(tuple(read), problem.decisions, rows, problem.actions[actions])


def _longest_runs(rows: Ints, fits: Flags) -> Ints:
    """An action that fits each row, with as few changes along the last variable as there can be."""
    new_line = np.append(True, (rows[1:, :-1] != rows[:-1, :-1]).any(axis=1))
    starts = np.flatnonzero(new_line | np.append(True, (fits[:, 1:] != fits[:, :-1]).any(axis=0))).tolist()
    actions, begun, common = np.zeros(len(rows), dtype=np.int64), 0, fits[:, 0]
    for start in starts[1:]:
        if new_line[start] or not (common & fits[:, start]).any():
            actions[begun:start], begun, common = common.argmax(), start, fits[:, start]
        common = common & fits[:, start]
    actions[begun:] = common.argmax()
    return actions
