"""Foreseeing that the cut-offs will need too many states, before minutes go into solving smaller ones.

With three long variables or more, each raising of the cut-offs multiplies the states. The forecasts here err
on the low side, so that what they refuse would have been refused in the end.
"""

import math

import numpy as np

from orbitq.arrays import Floats
from orbitq.limits import current_limits, too_large
from orbitq.markov.statespace.census import surely_more_than
from orbitq.markov.statespace.exploring import Space, first_states, jump_table
from orbitq.markov.statespace.survey import Survey, affordable, cuttable
from orbitq.model.process import Process

_MANY_AXES = 3
_TOO_MANY_TO_SURVEY = 8
_LEAST_CUTOFF = 8  # no solve cuts a variable off sooner
_FEW = 20_000  # states
_SETTLED = 0.01  # with less probability than this at each cut-off, the cut-offs hardly bend the tails


def require_room(process: Process) -> None:
    """Refuse a process with so many long variables that even the lowest cut-offs hold too many states."""
    axes = cuttable(process)
    if len(axes) < _TOO_MANY_TO_SURVEY:
        return
    tops = {axis: max(process.axes[axis].start, process.axes[axis].low + _LEAST_CUTOFF) for axis in axes}
    table, known = jump_table(process, tops), first_states(process, tops, _FEW)
    if len(known) >= _FEW and surely_more_than(
        current_limits().states, process, known, table.lows, table.tops
    ):
        raise too_large("states", "the model has too many states")


def is_costly(process: Process, space: Space, cutoffs: dict[int, int]) -> bool:
    """Whether it pays to solve within `space` for a forecast, before going on to these cut-offs."""
    if len(space.cut_axes) < _MANY_AXES:
        return False
    return box_size(process, space, cutoffs) > max(affordable(), 5 * len(space.states))


def require_within_reach(
    process: Process, survey: Survey, space: Space, probabilities: Floats, tolerance: float
) -> None:
    """Refuse if the tails of this distribution on `space` need more states than the limit."""
    if len(space.cut_axes) < _MANY_AXES:
        return
    axes = [
        axis
        for axis in space.cut_axes
        if (growth := survey.growing.get(axis)) is not None
        and growth.regular
        and growth.breakpoints.max(initial=0) < space.cutoffs[axis]
    ]
    # The states multiply only if the variables can all be large at once.
    corner = (space.states[:, axes] >= [space.cutoffs[axis] - 1 for axis in axes]).all(axis=1)
    if len(axes) < _MANY_AXES or not corner.any():
        return
    laws = {
        a: np.bincount(space.states[:, a] - process.axes[a].low, probabilities).astype(float) for a in axes
    }
    settled = all(law[-1] < _SETTLED for law in laws.values())
    needed = dict(space.cutoffs)
    for axis, law in laws.items():
        further = _levels_needed(law, tolerance / 10, geometric=settled and survey.growing[axis].homogeneous)
        needed[axis] = int(min(space.cutoffs[axis] + further, process.axes[axis].high))
    size = box_size(process, space, needed)
    if size <= 1.2 * current_limits().states:
        return
    names = ", ".join(process.axes[axis].name for axis in axes)
    about = float(f"{size:.1g}")
    raise too_large("states", f"following {names} to {tolerance:g} takes about {about:,.0f} states or more")


def _levels_needed(law: Floats, least: float, geometric: bool) -> int:
    """How many more levels hold a probability above `least`.

    Unless the tail is known to be geometric, it is taken to steepen as fast as a Poisson law's.
    """
    if len(law) < 4 or not law[-3:].all():
        return 0
    ratio, mass = min(law[-1] / law[-2], law[-2] / law[-3], 1.0), min(law[-2:])
    if geometric and ratio < 1:
        return max(0, math.floor(math.log(least / mass) / math.log(ratio)))
    further = 0
    while (mass := mass * ratio * (len(law) - 1) / (len(law) + further)) > least:
        further += 1
    return further


def box_size(process: Process, space: Space, cutoffs: dict[int, int]) -> float:
    """About how many states lie within these cut-offs."""
    spans = [(cutoffs[a], space.cutoffs[a], process.axes[a].low - 1) for a in space.cut_axes]
    return len(space.states) * math.prod((new - below) / (old - below) for new, old, below in spans)
