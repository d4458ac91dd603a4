"""Weighted sums of variables that no jump changes, such as the population of a closed network.

They rule out boxes of states that would otherwise seem possible, and bound variables that state no `max`.
"""

import numpy as np

from orbitq.arrays import Floats
from orbitq.model.expressions.terms import Scalar, Term
from orbitq.model.process import Process

_ZERO = 1e-9


def _step(value: Scalar, axis: int) -> float:
    """The number that an update adds to its variable; NaN if it does anything else."""
    if not isinstance(value, Term):
        return np.nan
    if value.operation == "variable":
        return 0.0 if value.data == axis else np.nan
    if value.operation in ("+", "-"):
        left, right = value.arguments
        if not isinstance(right, Term):
            return _step(left, axis) + (right if value.operation == "+" else -right)
        if not isinstance(left, Term) and value.operation == "+":
            return left + _step(right, axis)
    return np.nan


def conserved_sums(process: Process) -> Floats:
    """A row of weights for each independent sum: the null space of the jumps' steps."""
    steps = np.zeros((len(process.jumps), len(process.axes)))
    for row, jump in zip(steps, process.jumps, strict=True):
        for axis, value in jump.updates.items():
            row[axis] = _step(value, axis)
    sums = np.eye(len(process.axes))[np.isfinite(steps).all(axis=0)]
    for step in np.where(np.isfinite(steps), steps, 0):
        changes = sums @ step
        if not len(sums):
            break
        pivot = np.abs(changes).argmax()
        if abs(changes[pivot]) > _ZERO:
            sums = np.delete(sums - np.outer(changes / changes[pivot], sums[pivot]), pivot, axis=0)
    return np.where(np.abs(sums) > _ZERO, sums, 0)


def tighten(sums: Floats, start: Floats, lows: Floats, highs: Floats) -> None:
    """Shrink each box to the states in which every sum can keep its first value. It may become empty."""
    for weights in sums:
        axes = np.flatnonzero(weights)
        for axis in axes:
            others, ratios = axes[axes != axis], -weights[axes[axes != axis]] / weights[axis]
            ends = [(bound[:, others] - start[others]) * ratios for bound in (lows, highs)]
            least, most = (start[axis] + extreme(*ends).sum(axis=1) for extreme in (np.minimum, np.maximum))
            lows[:, axis] = np.fmax(lows[:, axis], np.ceil(least - _ZERO * (1 + np.abs(least))))
            highs[:, axis] = np.fmin(highs[:, axis], np.floor(most + _ZERO * (1 + np.abs(most))))
