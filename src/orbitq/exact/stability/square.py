"""Lyapunov functions with a square in them: V = N² + N g(cell) + k(cell), where N is the variables' sum.

They settle what no linear function can: a drift that dies away as 1 / N (Lamperti's case), and one that is an
average over fast jumps which undo each other, as retries and collisions do.
"""

import numpy as np

from orbitq.arrays import Flags, Floats
from orbitq.exact.stability.inequalities import BOUNDED, ROUNDING, STEEP, Inequalities

_NO_CHANGE = 1e-9


def square_falls(rows: Inequalities) -> bool:
    """Whether some g and k make V fall in every far state."""
    return _slopes(rows, 1, rows.timed) is not None


def square_rises(rows: Inequalities) -> bool:
    """Whether some g and k keep V from falling in any far state, and V is not shaken too hard.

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
    from orbitq.exact.stability.linear_program import joined, most_slack, stacked, term_columns

    edges, real = rows.edges, np.flatnonzero(rows.real)
    assert edges.before is not None
    assert edges.after is not None
    of_g, of_k = term_columns(rows, edges.before, edges.after), term_columns(rows, edges.rate, edges.rate)
    drifts = joined([sign * rows.gains, of_g, of_k])
    # A choice must be as high as its options both in g and in k.
    choices = of_k[np.flatnonzero(~rows.real)]
    empty, no_weight = 0 * choices, np.zeros((choices.shape[0], 1))
    matrix = stacked([drifts[real], joined([no_weight, choices, empty]), joined([no_weight, empty, choices])])
    found = most_slack(matrix, np.pad(rows.timed[real], (0, 2 * choices.shape[0])), [(1.0, 1.0)], np.ones(1))
    if found is None:
        return None
    g, k = map(rows.with_choices_made, np.split(found[0][1:], 2))
    x = np.concatenate([[1], g, k])
    return g if rows.hold(drifts @ x, ROUNDING * (abs(drifts) @ np.maximum(np.abs(x), 1)), strict) else None
