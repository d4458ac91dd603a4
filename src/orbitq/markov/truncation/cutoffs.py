"""Raising the cut-offs until every measure meets the tolerance."""

import math
from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import LimitError, NotApplicableError
from orbitq.limits import current_limits, too_large
from orbitq.markov.stability import Outlook, Reach
from orbitq.markov.statespace.exploring import Space, explore
from orbitq.markov.statespace.recurrence import recurrent_part
from orbitq.markov.statespace.survey import affordable
from orbitq.markov.stationary import BOUNDED, StationaryDistribution, stationary
from orbitq.markov.statistics import Tally, finite_or_zero, quantiles, tally_statistics
from orbitq.markov.truncation.accuracy import (
    UNDERFLOW,
    Steady,
    require_tolerance,
    rounding_errors,
    shortfalls,
)
from orbitq.markov.truncation.forecast import is_costly, require_within_reach
from orbitq.markov.truncation.tails import Tail, estimate_tail
from orbitq.model.expressions.terms import variables_of
from orbitq.model.measures import TIMED
from orbitq.model.process import Process


@dataclass(frozen=True, eq=False)
class Attempt:
    """One solution within given cut-offs. `truncation` is each cut-off's part in the errors."""

    steady: Steady
    counted: Tally
    tails: dict[int, Tail]
    truncation: dict[int, Floats]
    rounding: Floats

    def excesses(self, tolerance: float, likely: bool = False) -> dict[int, float]:
        """For each cut-off, its part of the error as a multiple of what is allowed.

        If none is above 1, the multiples may be understated. `likely` takes the tails' likely errors in place
        of the worst.
        """
        process, values = self.steady.process, self.steady.values
        # A ratio or a condition can depend on a statistic that is still 0, so its parts must be right too.
        parts = process.measures.inside_formulas(process.model.measures)
        allowed = np.fmax(tolerance * self.counted.magnitudes[parts], self.rounding[parts]) + UNDERFLOW
        share, errors, excesses = tolerance / (2 * len(self.tails) or 1), dict(self.truncation), {}
        for axis, tail in self.tails.items():
            errors[axis] = np.minimum(errors[axis], tail.likely) if likely else errors[axis]
            excesses[axis] = max((0, tail.mass / tolerance, *errors[axis][parts] / allowed))
        if max(excesses.values(), default=0) <= 1 and self.steady.meets(share):
            return excesses
        for axis, own in errors.items():
            ratios = shortfalls(process, values, own, share)
            if max(ratios.values(), default=0) > 1:
                # A measure that cancels to 0 is done once the cut-off matters less than rounding does.
                floors = shortfalls(process, values, self.rounding, share)
                ratios = {
                    name: _over(each, floors[name], own, self.rounding) for name, each in ratios.items()
                }
            excesses[axis] = max((*ratios.values(), excesses[axis]))
        return excesses

    def accepted(self, tolerance: float) -> Steady:
        """The steady state, with a warning or a refusal if rounding keeps it from `tolerance`."""
        steady, sizes = self.steady, self.counted.magnitudes
        if not steady.meets(tolerance):
            steady.warnings = require_tolerance(
                steady.process, steady.values, steady.errors, sizes, tolerance
            )
        return steady


def _over(ratio: float, floor: float, errors: Floats, rounding: Floats) -> float:
    """An error `ratio` over the one that rounding alone gives, if that `floor` is above 1."""
    if floor < math.inf:
        return ratio / max(1.0, floor)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.nan_to_num(errors / rounding, nan=0, posinf=np.inf).max())


def converge(process: Process, outlook: Outlook, tolerance: float, bounded: bool = False) -> Steady:
    """The steady state to `tolerance`, with cut-offs past every region that attracts the chain.

    `bounded` allows iteration with a bound, for as long as that bound is tight enough.
    """
    survey, stable, reach = outlook.survey, outlook.stable, Reach(process, outlook)
    space, cutoffs = survey.space, reach.first_cutoffs()
    previous: Attempt | None = None
    doubts = 0
    if is_costly(process, space, cutoffs) and (pilot := recurrent_part(process, space, final=False)):
        law = stationary(pilot[0].generator, pilot[0].states, bounded=bounded)
        require_within_reach(process, survey, pilot[0], law.probabilities, tolerance)
    while True:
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
        if _too_loose(current, tolerance):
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


@np.errstate(all="ignore")
def attempt(
    process: Process,
    space: Space,
    axes: list[int],
    law: StationaryDistribution | None = None,
    previous: Attempt | None = None,
    bounded: bool = False,
) -> Attempt:
    """Solve on a closed class that is cut along `axes`, and estimate the errors."""
    states, cutoffs = space.states, {axis: space.cutoffs[axis] for axis in axes}
    law = law or stationary(space.generator, states, bounded=bounded)
    counted = tally_statistics(process, states, law.probabilities)
    if axes and not np.isfinite(counted.means).all():
        text = process.measures.statistics[np.isfinite(counted.means).argmin()].text
        raise LimitError(f"{text} may be infinite: its formula passes the largest number, 1.8e308.")
    rounding = finite_or_zero(rounding_errors(counted, len(states)))
    if law.check is not None:
        values = counted.tape.evaluate(states)
        gap = np.abs(law.probabilities - law.check)
        rounding += 10 * (np.abs(values - counted.means[:, None]) @ gap) + 30 * rounding
    tails = {axis: estimate_tail(process, space, law.probabilities, cutoffs, axis, counted) for axis in axes}
    values = counted.means.copy()
    truncation = {axis: tail.worst.copy() for axis, tail in tails.items()}
    for axis, tail in tails.items():
        if previous and axis in previous.tails and previous.tails[axis].mass > 100 * tail.mass:
            # The change since a much lower cut-off shows whether the worst case is at all near.
            change = np.abs(counted.means - previous.counted.means)
            truncation[axis] = np.minimum(tail.worst, np.maximum(tail.likely, change))
    for k, statistic in enumerate(process.measures.statistics):
        if statistic.kind in TIMED:
            values[k] = np.nan
        elif statistic.kind == "quantile":
            share, rounding[k] = statistic.argument, 0.0
            if share == 1 and variables_of([statistic.term]) & set(axes):
                raise NotApplicableError(
                    f"measures: {statistic.text} of an unbounded variable. Use a p below 1."
                )
            # A missing mass too small to move a share in floating point counts as none.
            shifts = [0.0, *(sign * tail.mass for tail in tails.values() for sign in (-1, 1))]
            shares = [share if share in (0, 1) or abs(shift) < 1e-15 else share + shift for shift in shifts]
            values[k], *ends = quantiles(statistic.term, states, law.probabilities, shares)
            for axis, low, high in zip(tails, ends[::2], ends[1::2], strict=True):
                tails[axis].likely[k] = truncation[axis][k] = high - low
    errors = rounding + sum(truncation.values())
    beyond = min(1.0, sum(tail.mass for tail in tails.values()))
    steady = Steady(process, states, law, space, cutoffs, beyond, values, errors)
    return Attempt(steady, counted, tails, truncation, rounding)


def _too_loose(current: Attempt, tolerance: float) -> bool:
    """Whether the bound of an iteration takes so much of the tolerance that another solver is needed."""
    steady, law = current.steady, current.steady.law
    if law.solver != BOUNDED or law.check is None:
        return False
    if 10 * np.abs(law.check - law.probabilities).sum() > tolerance:
        return True
    try:
        share = tolerance / 2 if current.tails else tolerance
        require_tolerance(steady.process, steady.values, current.rounding, current.counted.magnitudes, share)
    except LimitError:
        return True
    return False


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
