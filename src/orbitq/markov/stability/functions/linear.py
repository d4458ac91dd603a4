"""Lyapunov functions that prove a chain stable, or unstable. docs/background/exact.md states the theorems.

Each search may guess, or lean on a solver that is only nearly right. Its function counts only once every row
has been checked.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Flags, Floats
from orbitq.markov.stability.covering.inequalities import BOUNDED, ROUNDING, Inequalities
from orbitq.markov.stability.functions.policy_iteration import cell_term
from orbitq.markov.statespace.grouping import grouped

_FEW_CELLS = 99  # on larger matrices LAPACK starts threads, which cost more than they save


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
    guess = _guessed_term(rows, rewards[0], rows.sizes * strict)
    if guess is not None and rows.hold(*rows.drifts(*rewards, guess), strict):
        return True
    if rows.hold(rewards[0], ROUNDING * rewards[1], strict):  # with h = 0
        return True
    term = cell_term(rows, *rewards, rows.sizes * strict)
    return term.h is not None and rows.hold(*rows.drifts(*rewards, rows.with_choices_made(term.h)), strict)


def _guessed_term(rows: Inequalities, rewards: Floats, margins: Floats) -> Floats | None:
    """For a few cells, the h with which the first row of each falls by the same multiple of its margin.

    That is the Poisson equation of the first policy. A dense solve is quicker than policy iteration, and
    often enough.
    """
    (own, _), edges = grouped(rows.node), rows.edges
    if not 0 < len(own) <= _FEW_CELLS or len(rows.node) * rows.nodes > 1e5 or not rows.real.all():
        return None
    nodes, matrix, h = rows.node[own], np.zeros((len(rows.node), rows.nodes)), np.zeros(rows.nodes)
    np.add.at(matrix, (edges.row, edges.target), edges.rate)
    matrix[own, nodes] -= rows.by_row(edges.rate)[own]
    matrix[:, nodes[0]] = margins  # h is 0 in the first cell, and the multiple is the unknown in its place
    with suppress(np.linalg.LinAlgError):
        h[nodes[1:]] = np.linalg.solve(matrix[own][:, nodes], -rewards[own])[1:]
        return h if np.isfinite(h).all() else None
    return None


def rises(rows: Inequalities, weights: Floats, endless: Sequence[int], may_be_level: bool) -> Rise | None:
    """Whether some h keeps the function with these weights from falling in any far state.

    Where it only stays level, its variance must be limited too: rates that move it both ways may grow no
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
