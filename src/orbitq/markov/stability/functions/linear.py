"""Lyapunov functions that prove a chain stable, or unstable. docs/background/exact.md states the theorems.

Each search may guess, or lean on a solver that is only nearly right. Its function counts only once every row
has been checked.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Flags, Floats
from orbitq.markov.stability.covering.inequalities import BOUNDED, ROUNDING, Inequalities
from orbitq.markov.stability.functions.policy_iteration import cell_term


class Rise(NamedTuple):
    """The weights of a sum that does not fall on average when large. If `critical`, it may stay level."""

    weights: Floats
    critical: bool


def falls(rows: Inequalities, weights: Floats) -> bool:
    """Whether some h makes the function with these weights (a row for each face) fall in every far state.

    Functions that differ from face to face must fall at every kind of jump, and take steps of bounded length.
    """
    if rows.apart and not rows.finite_steps:
        return False
    strict, rewards = rows.real if rows.apart else rows.timed, rows.rewards(weights)
    if rows.hold(rewards[0], ROUNDING * rewards[1], strict):
        return True
    term = cell_term(rows, *rewards, rows.sizes * strict)
    return term.h is not None and rows.hold(*rows.drifts(*rewards, rows.with_choices_made(term.h)), strict)


def rises(rows: Inequalities, weights: Floats, endless: Sequence[int], may_be_level: bool) -> Rise | None:
    """Whether some h keeps the function with these weights from falling in any far state.

    A row in which it only stays level must not shake it too hard: rates that move it both ways may grow no
    faster than the function itself.
    """
    if not rows.finite_steps:
        return None
    edges, scaled = rows.edges, weights / np.abs(weights).max()
    rewards = rows.rewards(np.tile(-scaled, (len(rows.faces), 1)))
    by_axis = {axis: weights[rows.axes.index(axis)] for axis in endless}
    bounding = [axis for axis in endless if by_axis[axis] > 0] if min(by_axis.values()) >= 0 else []
    gentle = np.isin(rows.growth, [BOUNDED, *bounding])
    for strict in (rows.timed, rows.timed | ~gentle):
        term = cell_term(rows, *rewards, rows.sizes * strict)
        if term.h is None or (term.slack == 0 and not may_be_level):
            return None
        h = rows.with_choices_made(term.h)
        there, here = h[edges.target], h[rows.node[edges.row]]
        drops = there - here - edges.least @ scaled > ROUNDING * (np.abs(there) + np.abs(here) + 1)
        one_way = rows.by_row(drops | (edges.least != edges.most).any(axis=1)) == 0
        if rows.hold(*rows.drifts(*rewards, h), (rows.timed & (term.slack > 0)) | ~(gentle | one_way)):
            return Rise(weights, critical=term.slack == 0)
    return None


def climbs(rows: Inequalities, weights: Floats, starts: Flags) -> bool:
    """Whether w·x can be raised from every state of the cells in `starts`, by jumps that are surely possible.

    It is a game: an opponent picks one of the cell's rows with time, and we pick one of that row's edges.
    """
    edges, playing = rows.edges, rows.timed | ~rows.real
    gains = np.minimum(weights * edges.least, weights * edges.most).sum(axis=1)
    gains = np.nan_to_num(gains, nan=-np.inf, neginf=-np.inf)
    enough, best = 1e-9 * np.abs(weights).max(), np.zeros(rows.nodes)
    ceiling = 64 * np.abs(gains[np.isfinite(gains)]).max(initial=0)
    for _ in range(rows.nodes + 64):
        by_row = np.zeros(len(rows.node))
        np.maximum.at(by_row, edges.row, gains + best[edges.target])
        new = np.full(rows.nodes, ceiling)
        np.minimum.at(new, rows.node[playing], by_row[playing])
        if (new[: len(starts)][starts] > enough).all():
            return True
        if np.array_equal(new, best):
            break
        best = new
    return False
