"""The steady state of a chain that stands for a model ever better as it is refined."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from orbitq.errors import LimitError, UnstableError, located, unlocated
from orbitq.markov.statistics import finite_or_zero, tally_statistics
from orbitq.markov.truncation.accuracy import UNDERFLOW, Steady, require_tolerance
from orbitq.model.process import Process


def refine(process: Process, tolerance: float, solve: Callable[[Process, float], Steady]) -> Steady:
    """`solve` ever finer chains, until two in a row agree. Twice their difference is added to the error."""
    try:
        coarse = solve(process, tolerance)
    except UnstableError as error:
        if not process.far_states_differ:
            raise
        with located(process.source):
            raise LimitError(
                f"cannot decide whether there is a steady state: {process.far_states_differ}. With that "
                f"approximation there is none: {unlocated(error, process.source)}"
            ) from None
    while True:
        with located(process.source):
            process = process.refined()
        fine = solve(process, tolerance)
        change = finite_or_zero(np.abs(fine.values - coarse.values))
        steady = replace(fine, errors=fine.errors + 2 * change)
        sizes = tally_statistics(process, fine.states, fine.law.probabilities).magnitudes
        # A ratio or a condition can hide a statistic that is still wrong, so each must have settled.
        allowed = np.fmax(coarse.errors + fine.errors, tolerance / 4 * sizes) + UNDERFLOW
        if (change <= allowed).all() and steady.meets(tolerance):
            break
        if (change <= coarse.errors + fine.errors + UNDERFLOW).all():  # more stages would gain nothing
            with located(process.source):
                notes = require_tolerance(process, steady.values, steady.errors, sizes, tolerance)
            steady.warnings = list(dict.fromkeys([*steady.warnings, *notes]))
            break
        coarse = fine
    if process.far_states_differ and not steady.assumed and (steady.cutoffs or steady.space is None):
        steady.assumed, steady.certificate = True, None
        steady.warnings.append(
            f"Stability is assumed, not proven: {process.far_states_differ}. With that approximation it is "
            "proven."
        )
    return steady
