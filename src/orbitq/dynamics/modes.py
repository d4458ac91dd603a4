"""Noticing a distribution with two separate modes, between which its mean says little."""

import numpy as np

from orbitq.arrays import Floats
from orbitq.model.process import Process

_DEPTH = 3.0  # each mode is at least this many times as high as the valley between them
_LEAST_SHARE = 1e-3  # of the probability on each side of the valley
_TELLING_SHARE = 0.1  # or of the mean, above it
_FEWEST_VALUES = 6


def two_modes(process: Process, distributions: dict[str, Floats]) -> list[str]:
    """A warning for the variable whose modes are most clearly apart, if there is one."""
    names = [name for name in distributions if not process.observables[name].lumps]
    splits = [(*split, name) for name in names if (split := _split(distributions[name]))]
    if not splits:
        return []
    _, lower, valley, upper, name = max(splits)
    law, low = distributions[name], process.observables[name].low
    mean, below, above = law @ np.arange(len(law)) + low, law[: valley + 1].sum(), law[valley + 1 :].sum()
    return [
        f"The distribution of {name} has two separate modes, at {lower + low} and {upper + low}, with the "
        f"probabilities {below:.3g} and {above:.3g} on their sides of {valley + low}. Its mean, {mean:.4g}, "
        "mixes them and may be typical of neither. See how long each lasts with time_to() or "
        "`orbitq transient`."
    ]


def _split(law: Floats) -> tuple[float, int, int, int] | None:
    """How deep the deepest valley is, and the values at the mode below it, at it, and at the mode above."""
    values = np.flatnonzero(law > 0)
    if len(values) < _FEWEST_VALUES:
        return None
    if law[values[1]] <= law[values[2]]:
        values = values[1:]  # a lone spike at the least value is a code, such as 0 for idle
    masses = law[values]
    # Batches may make every other value rare, so a valley must be three values wide.
    floors = np.maximum(np.maximum(masses[:-2], masses[1:-1]), masses[2:])
    peaks = np.minimum(np.maximum.accumulate(masses), np.maximum.accumulate(masses[::-1])[::-1])[1:-1]
    moments = masses * (values - values[0])
    below = np.cumsum(masses)[1:-1]
    above, weight = (np.cumsum(each[::-1])[::-1][2:] / each.sum() for each in (masses, moments))
    matters = (below >= _LEAST_SHARE) & ((above >= _LEAST_SHARE) | (weight >= _TELLING_SHARE))
    depths = np.where(matters, np.log(peaks) - np.log(floors), 0)
    valley = int(depths.argmax()) + 1
    if depths[valley - 1] < np.log(_DEPTH):
        return None
    lower, upper = values[masses[:valley].argmax()], values[valley + masses[valley:].argmax()]
    return float(depths[valley - 1]), int(lower), int(values[valley]), int(upper)
