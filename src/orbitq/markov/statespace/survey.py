"""A first, small exploration, which shows which variables need a cut-off and how they behave when large."""

import math
from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Ints
from orbitq.limits import current_limits
from orbitq.markov.statespace.asymptotic_form import AsymptoticForm, asymptotic_form
from orbitq.markov.statespace.exploring import Space, explore
from orbitq.model.process import Process

_FAR = 2**40


@dataclass(frozen=True, eq=False)
class Growth:
    """How the process behaves at the top of a variable that reached its cut-off.

    Attributes:
        tops: The explored states nearest the cut-off.
        rise, fall: The longest steps of the variable there.
        breakpoints: Its values at which a guard or a formula changes.
        regular: Whether its steps stay bounded and the rates vary smoothly, so that drift decides stability.
        homogeneous: Whether, past the breakpoints, nothing depends on its value.
    """

    tops: Ints
    rise: int
    fall: int
    breakpoints: Ints
    regular: bool
    homogeneous: bool


@dataclass(frozen=True, eq=False)
class Survey:
    """The explored space, and the variables that outgrow it. If none do, the space is the whole chain."""

    space: Space
    growing: dict[int, Growth]


def affordable() -> float:
    """How many states may be explored as a precaution, without knowing that they are needed."""
    return min(300_000, current_limits().states / 8)


def cuttable(process: Process) -> list[int]:
    """The unbounded variables, and those with a long range if the whole would be over the limit of states."""
    spans = [axis.high - axis.low + 1 for axis in process.axes]
    box = math.prod(100 if span == math.inf else span for span in spans)
    longest = 2000 if box > current_limits().states else math.inf
    return [position for position, span in enumerate(spans) if span >= longest]


def survey(process: Process) -> Survey:
    """Explore a little way, and on past the breakpoints where that is cheap."""
    axes = cuttable(process)
    margin = (16, 16, 10, 6, 4)[min(len(axes), 5) - 1]
    cutoffs = {axis: process.axes[axis].start + margin for axis in axes}
    while True:
        space = explore(process, cutoffs)
        # One variable may be held just short of its cut-off by another's, as when y never passes x.
        pressing = [axis for axis in axes if len(space.cuts) and _presses(process, space, axis)]
        growing = {axis: _growth(process, space, axis) for axis in pressing}
        wanted, size = dict(cutoffs), float(len(space.states))
        for axis, growth in growing.items():
            low = process.axes[axis].low
            span = cutoffs[axis] - low + 1
            reach = max(affordable(), 2 * size) / size * span
            near = growth.breakpoints[growth.breakpoints - low < reach].max(initial=low)
            steps = max(growth.rise, growth.fall) if growth.regular else 1
            wanted[axis] = max(cutoffs[axis], int(near) + 3 * steps + 1)
            size *= (wanted[axis] - low + 1) / span
        if wanted == cutoffs or len(space.states) > 2 * affordable():
            return Survey(space, growing)
        # Breakpoints that move with another variable would lead on forever; a long stride soon ends that.
        cutoffs = {a: max(top, cutoffs[a] * 3 // 2) if top > cutoffs[a] else top for a, top in wanted.items()}
        if any(top > 40 * margin and len(growing) > 1 for top in cutoffs.values()) and size > affordable():
            return Survey(space, growing)


def _presses(process: Process, space: Space, axis: int) -> bool:
    """Whether a variable reaches its cut-off, or comes within one step of it."""
    near = space.cutoffs[axis] - 1
    return axis in space.cut_axes or near <= space.states[:, axis].max() < process.axes[axis].high


def _growth(process: Process, space: Space, axis: int) -> Growth:
    cuts, values = space.cuts[space.cuts[:, 1] == axis], space.states[:, axis]
    rise = int(cuts[:, 3].max(initial=1))
    tops = space.states[values >= values[cuts[:, 0]].min(initial=values.max()) - 1]
    program = process.program
    form = asymptotic_form(program.tape, axis, tops, signed=len(process.jumps))
    fall, bounded, constant = _steps(process, form, axis)
    regular = bounded and not (form.periodic and _fluctuates(process, tops, axis))
    # A breakpoint that is another growing variable's value, as in x < y, is no threshold.
    breakpoints = form.breakpoints
    for other in space.cutoffs:
        if other != axis and np.ptp(tops[:, other]) and breakpoints.max(initial=0) > 2:
            shifted = tops.copy()
            shifted[:, other] += _FAR
            fixed = asymptotic_form(program.tape, axis, shifted, signed=len(process.jumps)).breakpoints
            lowest = tops[tops[:, other] == tops[:, other].min()]
            first = asymptotic_form(program.tape, axis, lowest, signed=len(process.jumps)).breakpoints
            breakpoints = np.intersect1d(breakpoints, np.union1d(fixed, first[first != lowest[0, other]]))
    return Growth(tops, rise, fall, breakpoints, regular, bounded and constant)


def _steps(process: Process, form: AsymptoticForm, axis: int) -> tuple[int, bool, bool]:
    """The longest step down; whether all steps are bounded; whether all rates are constant."""
    updates = iter(form.polynomials[len(process.jumps) :])
    fall, bounded, constant = 1, True, True
    for jump, rate in zip(process.jumps, form.polynomials, strict=False):
        active = rate[0] != 0
        for coefficient in rate[1:]:
            active = active | (coefficient != 0)
        constant = constant and len(rate) == 1 and bool(np.isfinite(rate[0]).all())
        for position in jump.updates:
            offset, slope, *higher = (*next(updates), 0.0)
            odd = (slope != (position == axis)) | np.isnan(offset) | (sum(map(abs, higher)) != 0)
            bounded = bounded and not np.count_nonzero(odd & active)
            if position == axis and bounded:
                fall = max(fall, int(-np.where(active, offset, 0).min()))
    return fall, bounded, constant


def _fluctuates(process: Process, tops: Ints, axis: int) -> bool:
    """Whether the rates differ between far levels that are close to each other."""
    offsets = np.concatenate([np.arange(128), 7919 * np.arange(1, 128)])
    some = tops[:: max(1, len(tops) // 200)]
    probes = np.repeat(some, len(offsets), axis=0)
    probes[:, axis] = np.tile(720720 * 10**8 + offsets, len(some))
    rates = process.program.tape.evaluate(probes)[: len(process.jumps)].reshape(-1, len(offsets))
    return not np.allclose(rates, rates[:, :1], rtol=1e-6, atol=0)
