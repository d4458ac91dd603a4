"""The search for a certificate either way: from coarse cells to fine, and from cheap functions to costly."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np

from orbitq.arrays import Ints
from orbitq.markov.stability.certificates import Budget, Candidates, Far, Stable, Unstable
from orbitq.markov.stability.covering.cells import Cells
from orbitq.markov.stability.covering.ratios import TooLargeError
from orbitq.markov.stability.covering.refinement import cell_boundaries, ever_finer_cells
from orbitq.markov.statespace.survey import Survey
from orbitq.model.process import Process

# Where "far" is tried to begin, as multiples of the explored range, and the last that counts as near.
_SCALES, _FINE_SCALES, _NEAR = (1, 2**6, 2**12, 2**24, 2**40), (1, 2**12), 2**12


def find_certificate(process: Process, survey: Survey, wanted: Far) -> Stable | Unstable | None:
    """A certificate, if one is found. That of stability is first sought from the cut-offs in `wanted` on."""
    turns = {axis: cell_boundaries(process, survey, axis) for axis in survey.space.cutoffs}
    budget = Budget()
    for attempt, cells in enumerate(ever_finer_cells(process, survey, turns)):
        distances = [(wanted, False)] * (wanted != survey.space.cutoffs and not attempt)
        for scale in _SCALES if attempt < 2 else _FINE_SCALES:
            distances.append((_scaled(process, survey, turns, scale), scale <= _NEAR))
        # Cells that lump the values of bounded variables may fail where the usual ones would not.
        account = budget if cells.starts.keys() == turns.keys() else Budget()
        with suppress(TooLargeError):
            if certificate := _on(cells, distances, account, survey.space.states):
                return certificate
        if budget.left <= 0 < attempt:
            break
    return None


def _scaled(process: Process, survey: Survey, turns: Mapping[int, Ints], scale: int) -> Far:
    """Where the far states begin: at the explored range, or at a multiple of it past every breakpoint."""
    if scale == 1:
        return survey.space.cutoffs
    far = {}
    for axis, top in survey.space.cutoffs.items():
        low = process.axes[axis].low
        far[axis] = int(turns[axis].max(initial=min(low + (top - low) * scale, 2**50)))
    return far


def _on(
    cells: Cells, distances: Sequence[tuple[Far, bool]], budget: Budget, explored: Ints
) -> Stable | Unstable | None:
    """Try each kind of function on these cells, from each distance on, the cheapest kinds first."""
    trials: list[Candidates] = []
    for far, near in distances:
        trial, last = Candidates(cells, far, budget, near), trials[-1] if trials else None
        if last and last.near >= near and trial.rows and last.rows and trial.rows.same_as(last.rows):
            continue
        trials.append(trial)
        if stable := trial.stable_with(np.ones(len(cells.ranged))):
            return stable
        if unstable := _first_reached(trial.plain_escapes(), explored):
            # A quantity that merely stays level may hide one that grows, which says more.
            others = trial.weighted_escapes() if unstable.critical else ()
            return _first_reached(chain([unstable], others), explored)
    for trial in trials:
        if certificate := trial.stable_by_program() or _first_reached(trial.weighted_escapes(), explored):
            return certificate
    for trial in trials:
        if trial.near and (
            certificate := trial.stable_by_square() or _first_reached(trial.square_escapes(), explored)
        ):
            return certificate
    return None


def _first_reached(escapes: Iterable[Unstable], explored: Ints) -> Unstable | None:
    """The first escape that the chain can reach. One that grows goes before one that stays level."""
    level = None
    with suppress(TooLargeError):
        for escape in escapes:
            if escape.is_reached(explored):
                if not escape.critical:
                    return escape
                level = level or escape
    return level
