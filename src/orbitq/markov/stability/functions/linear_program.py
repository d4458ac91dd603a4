"""The one linear program of the search. What it finds is checked elsewhere."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from orbitq.arrays import Floats

Bounds = tuple[float, float]


def most_slack(
    matrix: Any, margins: Floats, bounds: Sequence[Bounds], unit: Floats
) -> tuple[Floats, float] | None:
    """The x with unit · x = 1 and matrix · x + slack × margins ≤ 0 that has the most slack, and that slack.

    Each row is first scaled, without its margin, to the size 1. None if there is no x, or the solver cannot
    tell.
    """
    matrix = sparse.csr_array(matrix)
    sizes = abs(matrix).sum(axis=1)
    scaled = sparse.diags_array(1 / np.where(sizes > 0, sizes, 1)) @ matrix
    if not np.isfinite(scaled.data).all():
        return None
    found = linprog(
        np.append(np.zeros(len(unit)), -1),
        A_ub=sparse.hstack([scaled, sparse.csr_array(margins[:, None])]),
        b_ub=np.zeros(len(margins)),
        A_eq=np.append(unit, 0)[None],
        b_eq=[1],
        bounds=[*bounds, (-np.inf, 1)],
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return (found.x[:-1], float(found.x[-1])) if found.status == 0 else None
