"""Ever finer cells for one process: where each long variable's range is cut."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from orbitq.arrays import Ints
from orbitq.errors import LimitError
from orbitq.limits import current_limits
from orbitq.markov.stability.covering.cells import MOST_CELLS, Cells
from orbitq.markov.stability.covering.ratios import TooLargeError
from orbitq.markov.statespace.asymptotic_form import asymptotic_form
from orbitq.markov.statespace.exploring import explore
from orbitq.markov.statespace.grouping import distinct
from orbitq.markov.statespace.survey import Survey
from orbitq.model.process import Process

_MOST_FINE_CELLS = 20_000
_WIDE = 200
_MOST_BREAKPOINTS = 16
_LONGEST_STEP = 64  # up to which the values just below a breakpoint get a cell each


def cell_boundaries(process: Process, survey: Survey, axis: int) -> Ints:
    """The values of a variable at which the formulas change, and those from which one step passes them."""
    states, generator = survey.space.states, survey.space.generator
    if growth := survey.growing.get(axis):
        marks, rise, beyond = growth.breakpoints, growth.rise, []
    else:
        some, values = states[:: 1 + len(states) // 200], states[:, axis]
        marks = asymptotic_form(process.program.tape, axis, some, len(process.jumps)).breakpoints
        rise = int((values[generator.targets] - values[generator.sources]).max(initial=1))
        beyond = [values.max() + 1]  # it may never pass what was seen of it
    if len(marks) > _MOST_BREAKPOINTS:
        marks = np.append(marks[: _MOST_BREAKPOINTS // 2], marks[-_MOST_BREAKPOINTS // 2 :])
    around = marks[:, None] + np.arange(-min(rise, _LONGEST_STEP), 2)
    return np.append(around, np.array(beyond, dtype=np.int64))


def ever_finer_cells(process: Process, survey: Survey, turns: Mapping[int, Ints]) -> Iterator[Cells]:
    """Cells that tell more and more of the low values apart: of all the long variables, and then of each."""
    plans = [(dict.fromkeys(turns, depth), turns) for depth in (1, 4, 16)]
    if len(turns) > 1:
        plans += [({**plans[0][0], axis: depth}, turns) for depth in (64, 512) for axis in turns]
        if any(values.max(initial=0) > process.axes[axis].low + 4 for axis, values in turns.items()):
            # Far breakpoints multiply the cells, and are of no use where they belong to a sum of variables.
            plans.insert(int(len(turns) == 2), (plans[0][0], {}))
    wide = [k for k, axis in enumerate(process.axes) if k not in turns and axis.high - axis.low > _WIDE]
    if wide and len(survey.space.states) > _MOST_FINE_CELLS:
        # Too many cells would have one for each value of these variables, so they are cut into pieces too.
        more = {**turns, **{axis: cell_boundaries(process, survey, axis) for axis in wide}}
        # That comes first only if the usual cells are a great many. Pieces of two variables say little of
        # their sum.
        second = len(survey.space.states) < MOST_CELLS * (8 if len(wide) > 1 else 1)
        plans.insert(int(second), (dict.fromkeys(more, 1), more))
    for depths, cuts in plans:
        most = MOST_CELLS if max(depths.values()) == 1 else _MOST_FINE_CELLS
        with suppress(TooLargeError, LimitError):
            yield _cells(process, survey, depths, cuts, most)


def _cells(
    process: Process, survey: Survey, depths: Mapping[int, int], turns: Mapping[int, Ints], most: int
) -> Cells:
    starts, seeds = {}, survey.space.states
    for axis, depth in depths.items():
        low, high = process.axes[axis].low, min(process.axes[axis].high, 2.0**53)
        values = distinct(np.concatenate([np.arange(low, low + depth + 1), turns.get(axis, [low])]))
        starts[axis] = values[(low <= values) & (values <= high)]
    if math.prod(depths.values()) > most:
        raise TooLargeError
    tops = {axis: process.axes[axis].start + depth + 1 for axis, depth in depths.items()}
    if any(depths[axis] > 16 and top > survey.space.cutoffs[axis] for axis, top in tops.items()):
        # Exploring finds the cells of a long range much sooner than their own jumps would.
        with replace(current_limits(), states=min(10 * most, current_limits().states)):
            seeds = np.vstack([seeds, explore(process, tops).states])
    return Cells(process, starts, seeds, most)
