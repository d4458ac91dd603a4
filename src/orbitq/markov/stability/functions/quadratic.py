"""Lyapunov functions with a square in them: V = N² + N g(cell) + k(cell), where N is the variables' sum.

They settle what no linear function can: a drift that dies away as 1 / N (Lamperti's case), and one that is an
average over fast jumps which undo each other, as retries and collisions do.
"""

from typing import Any

import numpy as np

from orbitq.arrays import Flags, Floats
from orbitq.markov.stability.covering.inequalities import BOUNDED, ROUNDING, STEEP, Inequalities

_NO_CHANGE = 1e-9
_MOST_ROWS = 3000  # g and k come from one linear program, whose solver is not reliable on larger ones


def square_falls(rows: Inequalities) -> bool:
    """Whether some g and k make V fall in every far state."""
    return _slopes(rows, 1, rows.timed) is not None


def square_rises(rows: Inequalities) -> bool:
    """Whether some g and k keep V from falling in any far state, with a limited variance.

    A jump whose rate grows may do so only in proportion to a variable, and must change V by a bounded amount.
    """
    slopes = _slopes(rows, -1, np.zeros_like(rows.timed)) if rows.finite_steps else None
    if slopes is None:
        return False
    edges = rows.edges
    changes = slopes[edges.target] - slopes[rows.node[edges.row]] - 2 * edges.most.sum(axis=1)
    known = (edges.least == edges.most).all(axis=1) & ~np.isin(edges.target, rows.node[~rows.real])
    gentle = known & (np.abs(changes) < _NO_CHANGE) & (rows.growth != STEEP)[edges.row]
    return bool((gentle | (rows.growth == BOUNDED)[edges.row] | (edges.rate == 0)).all())


def _slopes(rows: Inequalities, sign: int, strict: Flags) -> Floats | None:
    """A g with which, for some k, sign × N² + N g + k has no row above 0, and the strict ones below it."""
    from scipy import sparse

    from orbitq.markov.stability.functions.linear_program import most_slack

    edges, real, choices = rows.edges, np.flatnonzero(rows.real), np.flatnonzero(~rows.real)
    if len(rows.node) > _MOST_ROWS or edges.before is None or edges.after is None:
        return None

    def columns(leaving: Floats, arriving: Floats) -> Any:
        """Takes a term to Σ over each row's edges of arriving × its new value − leaving × its old."""
        places = (np.tile(edges.row, 2), np.concatenate([edges.target, rows.node[edges.row]]))
        return sparse.csr_array((np.concatenate([arriving, -leaving]), places), (len(rows.node), rows.nodes))

    of_k = columns(edges.rate, edges.rate)
    blocks = [sparse.csr_array(sign * rows.gains), columns(edges.before, edges.after), of_k]
    # A choice must be as high as its options both in g and in k.
    matrix = sparse.block_array(
        [[each[real] for each in blocks], [None, of_k[choices], None], [None, None, of_k[choices]]]
    )
    margins = np.pad(1.0 * rows.timed[real], (0, 2 * len(choices)))
    unit = np.eye(1, 1 + 2 * rows.nodes)[0]
    if (found := most_slack(matrix, margins, [(-np.inf, np.inf)] * len(unit), unit)) is None:
        return None
    g, k = map(rows.with_choices_made, np.split(found[0][1:], 2))
    x, drifts = np.concatenate([[1], g, k]), sparse.hstack(blocks)
    return g if rows.hold(drifts @ x, ROUNDING * (abs(drifts) @ np.maximum(np.abs(x), 1)), strict) else None
