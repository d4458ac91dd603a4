"""The mean drift far out, for the last digits of a boundary where no Lyapunov function is found.

The growing variables are frozen at a level L, and the others then settle into a distribution under which
their sum has a mean drift. Rates that grow with L make that drift a small difference of large flows, so L
cannot simply be huge: the limit is extrapolated in 1 / L (Richardson). Several variables are frozen in the
proportions in which they grow together.
"""

import math
from collections.abc import Sequence

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.errors import InputError
from orbitq.markov.statespace.exploring import explore
from orbitq.markov.stationary import stationary
from orbitq.markov.statistics import EPSILON
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import apply, select, substitute, total, variable
from orbitq.model.process import Jump, Process

LEVELS = (2.0**8, 2.0**14, 2.0**20, 2.0**40)  # from which an extrapolation may start
_DOUBLINGS, _MOST_TURNS = 5, 60


def far_drift(process: Process, axes: Sequence[int], seed: Ints, level: float) -> tuple[float, float]:
    """The limit of the drift of the sum of `axes`, from `level` on, and its error. That is inf if none."""
    rows, rounding = [], 0.0
    for doubling in range(_DOUBLINGS):
        flows = _along_the_ray(process, axes, seed, level * 2**doubling)
        if flows is None:
            return math.nan, math.inf
        rises, falls = flows.sum(axis=1)
        rows.append(rises - falls)
        rounding = max(rounding, 64 * EPSILON * (rises + falls))
    table, error = np.array(rows), math.inf
    for order in range(1, _DOUBLINGS):
        change = np.diff(table) / (2**order - 1)
        table, error = table[1:] + change, abs(change[-1])
    return float(table[0]), float(error + rounding)


def _along_the_ray(process: Process, axes: Sequence[int], seed: Ints, level: float) -> Floats | None:
    """Each variable's flows up and down, in the proportions at which all have the same ratio of the two."""
    levels = np.full(len(axes), level)
    for _ in range(_MOST_TURNS):
        flows = _flows(process, dict(zip(axes, levels.tolist(), strict=True)), seed)
        if flows is None or not (flows > 0).all():
            return None
        ratios = flows[0] / flows[1]
        if np.ptp(ratios) <= 1e-11 * ratios.max() or len(axes) == 1:
            return flows
        levels *= ratios
        levels *= level / levels.max()
        if levels.min() < LEVELS[0] / 16:  # one is left behind, so they do not grow together
            return None
    return None


def _flows(process: Process, levels: dict[int, float], seed: Ints) -> Floats | None:
    """A row of flows up and a row of flows down. None if the other variables settle in no single way."""
    jumps, flows = [], []
    for jump in process.jumps:
        rate, *values = substitute([jump.rate, *jump.updates.values()], levels)
        updates = {k: value for k, value in zip(jump.updates, values, strict=True) if k not in levels}
        jumps.append(Jump(jump.name, jump.label, rate, updates))
    for sign in (1.0, -1.0):
        for axis in levels:
            steps = ((j.rate, j.updates[axis] - variable(axis)) for j in process.jumps if axis in j.updates)
            flows.append(total(select(r, r * apply("max", sign * step, 0.0), 0.0) for r, step in steps))
    try:
        space = explore(
            process.with_jumps(jumps), {k: int(seed[k]) + 64 for k in process.unbounded}, seed[None]
        )
    except InputError:  # the chain itself may never reach these frozen states
        return None
    labels, count = space.generator.classes()
    closed = space.generator.closed(labels, count)
    if len(space.cuts) or closed.sum() > 1:
        return None
    space = space.among(closed[labels])
    by_state = Tape(substitute(flows, levels), len(process.axes)).evaluate(space.states)
    return (by_state @ stationary(space.generator, space.states).probabilities).reshape(2, -1)
