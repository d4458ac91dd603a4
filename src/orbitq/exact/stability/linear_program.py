"""The weights of a Lyapunov function, by linear programming. What is found here is checked elsewhere."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from orbitq.arrays import Flags, Floats
from orbitq.exact.stability.inequalities import Inequalities

Bounds = tuple[float, float]


def term_columns(rows: Inequalities, leaving: Floats, arriving: Floats) -> Any:
    """The matrix that takes h to Σ over each row's edges of arriving × h[target] − leaving × h[node]."""
    edges = rows.edges
    places = (np.tile(edges.row, 2), np.concatenate([edges.target, rows.node[edges.row]]))
    return sparse.csr_array((np.concatenate([arriving, -leaving]), places), (len(rows.node), rows.nodes))


def joined(blocks: Sequence[Any]) -> Any:
    return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")


def stacked(blocks: Sequence[Any]) -> Any:
    return sparse.vstack(blocks, format="csr")


def most_slack(
    matrix: Any, strict: Flags, bounds: Sequence[Bounds], unit: Floats, positive: Sequence[int] = ()
) -> tuple[Floats, float] | None:
    """The x with matrix · x ≤ 0 that keeps the `strict` rows furthest below 0, and how far, for their size.

    `bounds` and `unit` are about the first entries of x, the weights, and unit · x is 1. The weights at
    `positive` must be at least the slack too. None if no x exists, or the solver cannot tell.
    """
    sizes = np.asarray(abs(matrix).sum(axis=1)).ravel()
    scaled = sparse.diags_array(1 / np.where(sizes > 0, sizes, 1)) @ matrix
    count, free = matrix.shape[1], matrix.shape[1] - len(bounds)
    floors = -sparse.eye_array(count, format="csr")[list(positive)]
    constraints = joined([stacked([scaled, floors]), np.append(strict, np.ones(len(positive)))[:, None]])
    found = linprog(
        np.append(np.zeros(count), -1),
        A_ub=constraints,
        b_ub=np.zeros(constraints.shape[0]),
        A_eq=np.append(unit, np.zeros(free + 1))[None],
        b_eq=[1],
        bounds=[*bounds, *[(-np.inf, np.inf)] * free, (-np.inf, 1)],
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return (found.x[:-1], float(found.x[-1])) if found.status == 0 else None
