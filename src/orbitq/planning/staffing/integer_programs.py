"""Integer linear programs, solved by HiGHS through SciPy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Ints
from orbitq.errors import LimitError

SECONDS = 10.0  # the time that a proof may take, after which the best answer so far is given as unproven
_INFEASIBLE = 2


@dataclass(frozen=True, eq=False)
class Cheapest:
    """No `counts` cost less than `bound`, which is their own `cost` if they are `proven` the best."""

    counts: Ints
    cost: float
    bound: float
    proven: bool


def cheapest(
    costs: Floats,
    matrix: Any,
    low: Floats,
    high: Floats | float,
    fewest: Floats | float,
    most: Floats | float,
) -> Cheapest | None:
    """The cheapest whole numbers x from `fewest` to `most` with low ≤ matrix x ≤ high, if there are any."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    progress.report("Choosing the cheapest numbers")
    # HiGHS's tolerances are absolute, so the costs must not be tiny.
    unit = min(1.0, float(costs[costs > 0].min(initial=1)))
    found = milp(
        costs / unit,
        integrality=np.ones(len(costs)),
        bounds=Bounds(fewest, most),
        constraints=LinearConstraint(matrix, low, high),
        options={"mip_rel_gap": 0, "time_limit": SECONDS},
    )
    if found.status == _INFEASIBLE:
        return None
    if found.x is None:
        raise LimitError(
            f"the solver found no answer ({found.message}). Plan for fewer days or shifts at once."
        )
    counts = np.round(found.x).astype(np.int64)
    cost, proven = float(costs @ counts), found.status == 0
    return Cheapest(counts, cost, cost if proven else max(0.0, float(found.mip_dual_bound) * unit), proven)
