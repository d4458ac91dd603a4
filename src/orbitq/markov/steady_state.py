"""The exact steady state of a process: stability first, then the cheapest way to the tolerance."""

from functools import partial
from typing import Any

import numpy as np

from orbitq.errors import InputError, located
from orbitq.markov.refinement import refine
from orbitq.markov.stability import assess, certify
from orbitq.markov.statespace.grouping import unique_rows
from orbitq.markov.statespace.survey import Survey, cuttable, survey
from orbitq.markov.statistics import EPSILON, TIMED, distributions
from orbitq.markov.truncation.accuracy import Steady
from orbitq.markov.truncation.cutoffs import converge
from orbitq.markov.truncation.forecast import require_room
from orbitq.markov.truncation.pruning.solving import solve_pruned, wide_axes
from orbitq.model.process import Process
from orbitq.result import Estimate, Joint, Result

_MANY_PHASES = 2000  # in the top two levels together


def check_tolerance(tolerance: float) -> None:
    if not isinstance(tolerance, int | float) or not 0 < tolerance < 1:
        raise InputError(f"the tolerance must be above 0 and below 1, such as 1e-9, not {tolerance!r}.")


@np.errstate(all="ignore")
def steady_state(process: Process, tolerance: float, *, with_space: bool = False) -> Steady:
    """The stationary distribution, with every measure that is not timed within `tolerance`.

    `with_space` rules out the matrix-geometric tail, so that the answer has the jumps between its states.
    """
    check_tolerance(tolerance)
    solve = partial(_solve, with_space=with_space)
    return refine(process, tolerance, solve) if process.auxiliary else solve(process, tolerance)


def _solve(process: Process, tolerance: float, with_space: bool) -> Steady:
    with located(process.source):
        require_room(process)
        # Derivatives and waits go on from the distribution. They need all its states, and all their digits.
        bounded = prune = not with_space and not process.measures.needing(TIMED)
        if prune and not cuttable(process) and (steady := solve_pruned(process, tolerance)):
            return steady
        first = survey(process)
        # With many phases, even the drift that suggests a cut-off takes longer than the likely states do.
        early = prune and len(wide_axes(process)) > 0 and _has_many_phases(first)
        if early and (certificate := certify(process, first, first.space.cutoffs)):
            if steady := solve_pruned(process, tolerance, certificate):
                return steady
            prune = False
        outlook = assess(process, tolerance, first)
        drifts = outlook.profile
        if drifts and outlook.certificate and not with_space and first.growing[drifts.axis].homogeneous:
            from orbitq.markov.truncation.matrix_geometric import solve_geometric

            if steady := solve_geometric(process, first, outlook.cutoffs[drifts.axis], tolerance):
                return steady
        return converge(process, outlook, tolerance, bounded, prune)


def _has_many_phases(first: Survey) -> bool:
    return len(first.growing) == 1 and all(len(each.tops) > _MANY_PHASES for each in first.growing.values())


def measure_estimates(steady: Steady) -> dict[str, Estimate]:
    """The measures of a steady state whose statistics are all filled in."""
    plan = steady.process.measures
    if plan.without(TIMED) is plan and not np.isnan(steady.untimed_measures[0]).any():
        values, errors = steady.untimed_measures
    else:
        with located(steady.process.source):
            values, errors = plan.with_errors(steady.values, steady.errors)
    errors = errors + 2 * EPSILON * np.where(np.isfinite(values) & (errors > 0), np.abs(values), 0)
    return {
        name: Estimate(value + 0.0, error)
        for name, value, error in zip(plan.formulas, values.tolist(), errors.tolist(), strict=True)
    }


def exact_result(steady: Steady) -> Result:
    """The result for a steady state whose statistics are all filled in."""
    process, probabilities = steady.process, steady.law.probabilities
    measures = measure_estimates(steady)
    laws, omitted = distributions(process, steady.states, probabilities)
    cutoffs = {process.axes[axis].name: top for axis, top in steady.cutoffs.items()}
    cut = "".join(f", {name} up to {top:,}" for name, top in cutoffs.items())
    count = len(steady.states)
    noun = "likely states" if steady.pruned else "states" if count > 1 else "state"
    diagnostics: dict[str, Any] = {
        "summary": f"{count:,} {noun} by {steady.law.solver}{cut}",
        "states": count,
        "solver": steady.law.solver,
        "cutoffs": cutoffs,
        "probability_beyond": steady.beyond,
        "stability": "assumed" if steady.assumed else "proven",
    }
    return Result(
        title=process.model.title,
        method="exact",
        parameters=process.scope.parameters,
        measures=measures,
        distributions=laws,
        minimums={name: each.low for name, each in process.observables.items() if each.low},
        diagnostics=diagnostics,
        warnings=[*process.scope.warnings, *steady.warnings, *omitted],
        joint=_joint(steady),
    )


def _joint(steady: Steady) -> Joint:
    """The distribution of the model's variables, summed over any auxiliary ones."""
    process, states, probabilities = steady.process, steady.states, steady.law.probabilities
    kept = [k for k in range(len(process.axes)) if k not in process.auxiliary]
    if process.auxiliary:
        firsts, groups = unique_rows(states[:, kept])
        states, probabilities = states[firsts][:, kept], np.bincount(groups, probabilities).astype(float)
    return Joint(tuple(process.axes[k].name for k in kept), states, probabilities)
