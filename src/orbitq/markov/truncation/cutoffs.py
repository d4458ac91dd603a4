"""Raising the cut-offs until every measure meets the tolerance."""

import math

import numpy as np

from orbitq.errors import LimitError
from orbitq.limits import current_limits, too_large
from orbitq.markov.stability import Outlook, Reach
from orbitq.markov.statespace.exploring import Space, explore
from orbitq.markov.statespace.recurrence import recurrent_part
from orbitq.markov.statespace.survey import affordable
from orbitq.markov.stationary import stationary
from orbitq.markov.truncation.accuracy import (
    Steady,
)
from orbitq.markov.truncation.attempts import Attempt, attempt
from orbitq.markov.truncation.forecast import box_size, is_costly, require_within_reach
from orbitq.markov.truncation.pruning.solving import LARGE, solve_pruned
from orbitq.model.process import Process


def converge(
    process: Process, outlook: Outlook, tolerance: float, bounded: bool = False, prune: bool = False
) -> Steady:
    """The steady state to `tolerance`, with cut-offs past every region that attracts the chain.

    `bounded` allows iteration with a bound, for as long as that bound is tight enough. `prune` allows one
    try at the likely states alone, once the cut-offs hold many.
    """
    survey, stable, reach = outlook.survey, outlook.stable, Reach(process, outlook)
    space, cutoffs = survey.space, reach.first_cutoffs()
    previous: Attempt | None = None
    doubts = 0
    if is_costly(process, space, cutoffs) and (pilot := recurrent_part(process, space, final=False)):
        law = stationary(pilot[0].generator, pilot[0].states, bounded=bounded)
        require_within_reach(process, survey, pilot[0], law.probabilities, tolerance)
    while True:
        if prune and outlook.certificate and box_size(process, space, cutoffs) > LARGE:
            if steady := solve_pruned(process, tolerance, outlook.certificate):
                return steady
            prune = False
        try:
            if cutoffs != space.cutoffs:
                cutoffs = _within_limits(process, space, cutoffs)
                space = explore(process, cutoffs)
            part = recurrent_part(process, space, final=doubts >= 2)
            current = None if part is None else attempt(process, *part, previous=previous, bounded=bounded)
        except LimitError as error:
            raise _gave_up(process, space, previous, stable, tolerance, str(error)) from None
        if current is None:
            doubts += 1
            cutoffs = _raised(process, cutoffs, dict.fromkeys(space.cut_axes, 2.0))
            continue
        if current.too_loose(tolerance):
            bounded = False
            continue
        factors = _factors(current, tolerance, previous)
        if not factors:
            cutoffs, warnings = reach.needed(space) if len(space.cuts) else (cutoffs, [])
            if cutoffs == space.cutoffs:
                steady = current.accepted(tolerance)
                steady.warnings, steady.certificate = [*warnings, *steady.warnings], outlook.certificate
                steady.assumed = not stable and len(space.cuts) > 0
                return steady
            previous = None
            continue
        solved = current.steady
        assert solved.space is not None
        require_within_reach(process, survey, solved.space, solved.law.probabilities, tolerance)
        stalled = any(current.tails[axis].decay <= 0 for axis in factors) and not stable
        if stalled and len(space.states) > current_limits().states / 40:
            reason = too_large("states", "a tail that long needs far more states")
            raise _gave_up(process, space, current, stable, tolerance, str(reason))
        followers = dict.fromkeys(survey.growing.keys() - current.tails.keys(), max(factors.values()))
        previous, cutoffs = current, _raised(process, cutoffs, followers | factors)


def _factors(current: Attempt, tolerance: float, previous: Attempt | None) -> dict[int, float]:
    """By how much to stretch each variable's range; nothing if the tolerance is met."""
    excesses = current.excesses(tolerance)
    if max(excesses.values(), default=0) <= 1:
        return {}
    process, likely = current.steady.process, current.excesses(tolerance, likely=True)
    most = 4.0 if len(excesses) == 1 or len(current.steady.states) < 3000 else 2.0
    factors = {}
    for axis, excess in excesses.items():
        decay, span = current.tails[axis].decay, current.steady.cutoffs[axis] - process.axes[axis].low + 1
        if excess > 0.5:
            needed = 1 + math.log(4 * excess) / (decay * span) if decay > 0 else most
            if previous and excesses.keys() == previous.tails.keys() == {axis}:
                # A decay that has not changed since the last cut-off can be followed much further.
                steady = abs(previous.tails[axis].decay - decay) < 0.02 * decay
                most = max(most, affordable() / len(current.steady.states)) if steady else most
            factors[axis] = min(max(needed, 1.15), most if likely[axis] > 1 else 1.5)
    return factors


def _raised(process: Process, cutoffs: dict[int, int], factors: dict[int, float]) -> dict[int, int]:
    raised = dict(cutoffs)
    for axis, factor in factors.items():
        low, high = process.axes[axis].low, min(process.axes[axis].high, 2**53)
        raised[axis] = int(min(high, low + math.ceil((cutoffs[axis] - low + 1) * factor)))
    if raised == cutoffs:
        raise LimitError("a variable would have to pass 9e15, the largest that can be counted exactly.")
    return raised


def _within_limits(process: Process, space: Space, cutoffs: dict[int, int]) -> dict[int, int]:
    """`cutoffs`, unless the states that they hold are plainly too many."""
    axes = space.cut_axes
    if len(axes) == 1:
        [axis] = axes
        band = max(2, (space.cutoffs[axis] - process.axes[axis].low) // 2)
        per_level = np.count_nonzero(space.states[:, axis] > space.cutoffs[axis] - band) / band
        size = len(space.states) + per_level * (cutoffs[axis] - space.cutoffs[axis])
        if size > 1.2 * current_limits().states:
            name = process.axes[axis].name
            raise too_large("states", f"reaching {name} = {cutoffs[axis]:,} takes about {int(size):,} states")
    return cutoffs


def _gave_up(
    process: Process, space: Space, last: Attempt | None, stable: bool, tolerance: float, reason: str
) -> LimitError:
    reason = reason.removeprefix(f"{process.source}: ")
    if not space.cut_axes:
        return LimitError(reason)
    excesses = last.excesses(tolerance) if last else dict.fromkeys(space.cut_axes, math.inf)
    names = " and ".join(process.axes[axis].name for axis, excess in excesses.items() if excess > 1)
    if stable or (last and all(tail.mass < 1e-3 for tail in last.tails.values())):
        return LimitError(
            f"the tolerance {tolerance:g} was not reached, as the tail of {names} is too long: {reason} "
            "If the tail falls only as a power, a mean may be infinite, and no limit will do."
        )
    return LimitError(
        "cannot decide whether there is a steady state: the drift does not settle it, and the distribution "
        f"of {names} does not die out within the limits: {reason}"
    )
