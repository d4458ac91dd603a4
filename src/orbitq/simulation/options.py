"""Checks on the options of a simulation. They load no engine, so a study can make them before it starts."""

import math
from numbers import Integral, Real
from typing import Any

from orbitq.errors import InputError

_MOST_POINTS = 10_000


def _within(value: Any, kind: Any, low: float, high: float) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool) and low <= value < high


def check_options(
    precision: object,
    *,
    horizon: object = None,
    budget: object = None,
    seed: object = None,
    points: object = None,
) -> None:
    """Refuse an option that is out of its range. None stands for one that is not given."""
    if not _within(precision, Real, 1e-12, 1):
        raise InputError(f"the precision must be above 0 and below 1, such as 0.01, not {precision!r}.")
    if horizon is not None and not _within(horizon, Real, 1e-100, 1e100):
        raise InputError(f"the horizon must be a finite time above 0, not {horizon!r}.")
    if budget is not None and not _within(budget, Real, 1e5, 1e18):
        raise InputError(f"the budget must be a number of events from 1e5 to 1e18, not {budget!r}.")
    if seed is not None and not _within(seed, Integral, 0, math.inf):
        raise InputError(f"the seed must be a whole number of 0 or more, not {seed!r}.")
    if points is not None and not _within(points, Integral, 2, _MOST_POINTS + 1):
        raise InputError(f"points must be a whole number from 2 to {_MOST_POINTS:,}, not {points!r}.")
