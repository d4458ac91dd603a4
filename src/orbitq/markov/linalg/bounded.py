"""The stationary distribution by iteration, with a bound on the error of every probability.

A small residual proves nothing by itself, since a weak link or a deep valley hides any error from it. But fix
the flow through the busiest state z, and let P be the chances of the jumps that do not enter z. The error of
flows with the residual r is then r (I - P)^-1, and that inverse has no negative entry. So if some v >= 0 has
v (I - P) >= |r| in every state, v bounds the error in every state.

Such a v is found by a second, rough iteration and then checked. It is about the residual times the number of
jumps since z was last visited. Where that number is huge, there is no answer, and another solver takes over.
"""

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.markov.linalg.balance import Balance
from orbitq.markov.statespace.generator import SparseGenerator

_ROUNDING = float(np.finfo(float).eps)
BOUNDED_FLOOR = 1e-285  # flows below this, relative to the greatest, are balanced to this scale only
_RESIDUAL = 2e-15  # the imbalance that is aimed at, relative to each state's flow
_SLACK = 0.25  # the share by which v (I - P) may miss its aim
_LOOSEST = 1e-8  # a bound on the probability misplaced that is of no use
_SWEEPS = 10  # between two looks at the imbalance
_SWEEPING = 0.05  # above this imbalance, the orders of magnitude are not yet known
_MOST_IDLE = 3  # corrections in a row that gain nothing


@np.errstate(all="ignore")
def iterate_with_bound(generator: SparseGenerator, states: Ints, passes: int) -> tuple[Floats, Floats] | None:
    """The probabilities and their errors. None if they take more than so many `passes` over the edges."""
    system = Balance(generator, states)
    flow = _balanced(system, passes)
    if flow is None or (bound := error_bound(system, flow, passes)) is None:
        return None
    law, bound = flow / system.totals, bound / system.totals
    total = law.sum()
    if not (misplaced := bound.sum() / total) < _LOOSEST:
        return None
    errors = (bound + misplaced * law) / (total * (1 - misplaced))
    return (law / total)[system.places], errors[system.places]


def _balanced(system: Balance, passes: int) -> Floats | None:
    """Flows that balance in every state to about rounding error.

    Sweeps find the orders of magnitude, however far apart they are. BiCGSTAB is quicker at the digits.
    """
    flow, last, best, idle = np.ones(len(system.totals)), np.inf, np.inf, 0
    system.sweep(flow, times=_SWEEPS)
    while system.passes < passes and idle <= _MOST_IDLE:
        flow = np.maximum(flow / flow.max(), BOUNDED_FLOOR * _ROUNDING)
        scale, imbalance = np.maximum(flow, BOUNDED_FLOOR), system.inflows(flow) - flow
        worst = float(np.abs(imbalance / scale).max())
        if worst < _RESIDUAL or best / 4 < worst < 30 * _RESIDUAL:
            return flow
        if not np.isfinite(worst):
            return None
        if worst > _SWEEPING or worst < last / 100 < np.inf:
            system.sweep(flow, times=_SWEEPS)
            last = worst
        else:
            reduction = max(1e-7, _RESIDUAL / 10 / worst)
            change = system.correction(scale, imbalance, reduction, passes - system.passes)
            # A flow that is far too large cancels to noise of either sign, which is a better guess at it.
            shrinks = bool((change < -0.99 * scale).any())
            idle, last = 0 if worst < best / 2 or shrinks else idle + 1, 0
            flow = np.abs(flow + change)
            system.sweep(flow, times=_SWEEPS if shrinks else 1)
        best = min(best, worst)
    return None


def error_bound(system: Balance, flow: Floats, passes: int) -> Floats | None:
    """How far any positive flows are at most from the true ones that agree with them in the busiest state."""
    scale, busiest = np.maximum(flow, BOUNDED_FLOOR * flow.max()), int(flow.argmax())
    # The rounding in a state's inflow grows with the number of its terms.
    rounding = _ROUNDING * (2 + system.terms / 2)
    inflow = system.inflows(flow)
    residual = np.abs(inflow - flow) + rounding * inflow
    # v (I - P) aims at the scale. To be solved on the whole chain, all of that is taken out again at z.
    source = scale.copy()
    source[busiest] -= scale.sum()
    v, last = np.zeros(len(flow)), np.inf
    system.sweep(v, source, _SWEEPS)
    while system.passes < passes:
        v -= v[busiest] / flow[busiest] * flow
        v[busiest] = 0
        inflow = system.inflows(v)
        excess = v - inflow - rounding * (np.abs(v) + np.abs(inflow))
        excess[busiest] = scale[busiest]
        worst = float(np.abs(excess / scale - 1).max())
        if worst < _SLACK and v.min() >= 0:
            return float((residual / excess).max()) * v
        if not worst < 1 / _ROUNDING:
            return None
        if worst < last / 3:
            system.sweep(v, source, _SWEEPS)
            last = worst
        else:
            reduction = max(1e-7, min(0.01, _SLACK / 30 / worst))
            v += system.correction(scale, source + inflow - v, reduction, passes - system.passes)
            system.sweep(v, source)
            last = 0
    return None
