"""Finite differences with an adaptive step, which tell a derivative from a corner or a jump."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Flags, Floats
from orbitq.errors import OrbitqError, UnstableError
from orbitq.markov.statistics import EPSILON

_FORMULA_STEP = 7.3e-6  # about the cube root of the rounding error, and no round number
_SOLVE_STEP = 2.1e-4
_STRAIGHT = 1e-4  # the slopes on the two sides may differ by this share, which leaves an error of its square

VectorFunction = Callable[[float], Floats | None]


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivatives of a vector function, with their errors.

    Attributes:
        smooth: Whether each derivative exists.
        side: 1 for a forward difference, -1 for a backward one, 0 for a central one.
    """

    values: Floats
    errors: Floats
    smooth: Flags
    side: int = 0


def formula_slopes(
    function: VectorFunction, at: float, base: Floats, noise: Floats | float = 0.0
) -> Slopes | None:
    """Central differences of a function that is exact but for rounding and `noise`. `base` is its value `at`.

    The step shrinks until the two sides agree. The answer is None if the function has no value on one side.
    """
    size = abs(at) or 1.0
    step = min(_FORMULA_STEP * max(size, 1.0), size / 4)
    slopes = None
    while step > 2e-9 * min(size, 1.0 if at == 0 else math.inf) and not (slopes and slopes.smooth.all()):
        exact = (at + step) - at
        above, below = function(at + exact), function(at - exact)
        step /= 32
        if above is None or below is None:
            continue
        with np.errstate(invalid="ignore", divide="ignore"):
            rise, bend = above - below, np.abs(above + below - 2 * base)
            rounding = 4 * EPSILON * np.abs(base) + noise
            allowed = (
                _STRAIGHT * (np.abs(rise) + min(exact / size, _FORMULA_STEP) * np.abs(base)) + 4 * rounding
            )
            errors = np.where(rise == 0, 0, np.minimum(bend, 4 * bend * bend / np.abs(rise)) + rounding / 4)
        found = Slopes(rise / (2 * exact), errors / exact, bend <= allowed)
        slopes = _either(slopes.smooth, slopes, found) if slopes else found
    return slopes


def _either(first: Flags, a: Slopes, b: Slopes) -> Slopes:
    pairs = ((a.values, b.values), (a.errors, b.errors), (a.smooth, b.smooth))
    values, errors, smooth = (np.where(first, x, y) for x, y in pairs)
    return Slopes(values, errors, smooth, b.side)


def solution_slopes(solve: Callable[[float], Floats], at: float, base: Floats) -> Slopes:
    """Five-point differences of the answers of whole solves; one-sided if the model's range ends `at`.

    The fourth difference measures the error, and does not shrink with the step at a corner or a jump.
    """
    size = abs(at) or 1.0
    best: Slopes | None = None
    refusal: OrbitqError | None = None
    for step in (size * _SOLVE_STEP / 8.0 ** np.arange(7)).tolist():
        try:
            found = _five_points(solve, at, base, step)
        except UnstableError as error:
            refusal = error
            continue
        better = np.ones(len(base), dtype=bool) if best is None else found.errors < best.errors / 2
        best = found if best is None else _either(~better, best, found)
        good = best.errors <= 1e-7 * np.abs(best.values) + 1e-9 * np.abs(base) / size
        if (good | ~better).all():
            break
    if best is None:
        assert refusal is not None
        raise refusal
    smooth = best.errors <= 1e-3 * np.abs(best.values) + 1e-6 * np.abs(base) / size + 1e-280
    return Slopes(best.values, best.errors, smooth, best.side)


def _five_points(solve: Callable[[float], Floats], at: float, base: Floats, step: float) -> Slopes:
    rises: dict[int, Floats] = {0: np.zeros(len(base))}
    refusals = []
    for sign in (1, -1):
        try:
            rises.update({k: solve(at + k * step) - base for k in (sign, 2 * sign)})
        except UnstableError:
            raise
        except OrbitqError as error:
            refusals.append(error)
    if len(refusals) == 2:
        raise refusals[0]
    side = 0 if not refusals else 1 if 1 in rises else -1
    if side:
        rises.update({k: solve(at + k * step) - base for k in (3 * side, 4 * side)})
    rows = np.array([rises[k * side] for k in range(5)] if side else [rises[k] for k in range(-2, 3)])
    weights = side * np.array([-25, 48, -36, 16, -3]) if side else np.array([1, -8, 0, 8, -1])
    with np.errstate(invalid="ignore"):
        errors = (np.abs(np.array([1, -4, 6, -4, 1]) @ rows) + 16 * EPSILON * np.abs(base)) / step
        return Slopes(weights @ rows / (12 * step), errors, np.isfinite(errors), side)
