"""Checks on the arguments of the formulas. Each returns the value in the form that the formulas use."""

import math
from numbers import Real
from typing import Any

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import InputError
from orbitq.limits import current_limits, over_limit

_ROUNDING = 1e-9


def _number(name: str, value: Any, low: float, high: float, wanted: str) -> float:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name}: must be {wanted}, but is {value!r}.")
    return float(value)


def rate(name: str, value: Any) -> float:
    return _number(name, value, 0, 1e100, "a finite number, at least 0")


def positive(name: str, value: Any) -> float:
    return _number(name, value, 1e-100, 1e100, "a finite number above 0")


def probability(name: str, value: Any) -> float:
    return _number(name, value, 0, 1, "a number from 0 to 1")


def whole(name: str, value: Any, low: int = 0) -> int:
    wanted = f"a whole number from {low} to 1e10"
    if not _number(name, value, low, 1e10, wanted).is_integer():
        raise InputError(f"{name}: must be {wanted}, but is {value!r}.")
    return int(value)


def places(name: str, value: Any, low: int) -> float:
    """A count that may be inf."""
    return math.inf if isinstance(value, float) and value == math.inf else whole(name, value, low)


def length(what: str, count: float) -> int:
    """`count`, if a table with that many entries is within the limits."""
    if count > current_limits().states:
        raise over_limit("states", f"{what} would have {count:,.0f} entries")
    return int(count)


def _array(name: str, values: Any, dimensions: int, wanted: str) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: must be {wanted}.") from None
    if array.ndim != dimensions or not array.size or not np.isfinite(array).all():
        raise InputError(f"{name}: must be {wanted}.")
    return array


def rates(name: str, values: Any) -> Floats:
    array = _array(name, values, 1, "a list of one or more finite numbers")
    if array.min() < 0:
        raise InputError(f"{name}: holds {array.min():g}, but none may be negative.")
    return array


def positive_rates(name: str, values: Any) -> Floats:
    array = rates(name, values)
    positive(f"each of {name}", float(array.min()))
    return array


def probabilities(name: str, values: Any) -> Floats:
    array = rates(name, values)
    if abs(array.sum() - 1) > _ROUNDING:
        raise InputError(f"{name}: the probabilities sum to {array.sum():.12g}. Make them sum to 1.")
    return array / array.sum()


def modulation(generator: Any, phases: int) -> tuple[Floats, Floats]:
    """The generator of a stream's phases, and its stationary law. None stands for a single phase."""
    wanted = f"{phases} rows of {phases} finite numbers, one for each arrival rate"
    matrix = _array("generator", [[0.0]] if generator is None else generator, 2, wanted)
    if matrix.shape != (phases, phases):
        raise InputError(f"generator: must be {wanted}.")
    moves = matrix - np.diag(matrix.diagonal())
    if moves.min() < 0 or (np.abs(matrix.sum(axis=1)) > _ROUNDING * moves.sum(axis=1)).any():
        raise InputError("generator: each row must sum to 0, and only the diagonal may be negative.")
    # The GTH algorithm (Grassmann, Taksar and Heyman), which never subtracts.
    for last in range(phases - 1, 0, -1):
        if not moves[last, :last].any():
            raise InputError("generator: not every phase leads to every other. Add rates that join them.")
        moves[:last, last] /= moves[last, :last].sum()
        moves[:last, :last] += np.outer(moves[:last, last], moves[last, :last])
    law = np.ones(phases)
    for phase in range(1, phases):
        law[phase] = law[:phase] @ moves[:phase, phase]
    return matrix, law / law.sum()
