"""The steady state of a chain that stands for a model ever better as it is refined."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from orbitq.errors import LimitError, UnstableError, located, unlocated
from orbitq.markov.statistics import distributions, finite_or_zero, tally_statistics
from orbitq.markov.truncation.accuracy import UNDERFLOW, Steady, require_tolerance
from orbitq.model.process import Process

_MARGIN = (
    100  # a gap is mostly the coarser solution's error, so it is reported only from so many tolerances on
)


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
    if (gap := _gap(coarse, fine)) > _MARGIN * tolerance:
        steady.warnings.append(
            "The measures meet the tolerance, but a probability in the distributions may be off by "
            f"{gap:.0e}, "
            "since the far tail of the law of service is simplified. For an exact one, add prob() as a "
            "measure."
        )
    if process.far_states_differ and not steady.assumed and (steady.cutoffs or steady.space is None):
        steady.assumed, steady.certificate = True, None
        steady.warnings.append(
            f"Stability is assumed, not proven: {process.far_states_differ}. With that approximation it is "
            "proven."
        )
    return steady


def _gap(*pair: Steady) -> float:
    """The most by which a probability differs between two solutions' distributions."""
    first, second = (distributions(each.process, each.states, each.law.probabilities)[0] for each in pair)
    shared = {name: min(len(first[name]), len(second[name])) for name in first.keys() & second.keys()}
    return max(
        (float(np.abs(first[name][:n] - second[name][:n]).max()) for name, n in shared.items()), default=0.0
    )
