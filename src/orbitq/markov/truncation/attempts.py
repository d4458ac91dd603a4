"""One solution on a part of the states, with the errors of its statistics."""

import math
from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.errors import LimitError, NotApplicableError
from orbitq.markov.statespace.exploring import Space
from orbitq.markov.stationary import BOUNDED, StationaryDistribution, stationary
from orbitq.markov.statistics import Tally, finite_or_zero, quantiles, tally_statistics, weighted_deviations
from orbitq.markov.truncation.accuracy import (
    UNDERFLOW,
    Steady,
    require_tolerance,
    rounding_errors,
    shortfalls,
)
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

    def too_loose(self, tolerance: float) -> bool:
        """Whether the bound of an iteration takes so much of the tolerance that another solver is needed."""
        steady, law = self.steady, self.steady.law
        if law.solver != BOUNDED or law.check is None:
            return False
        if law.errors.sum() > tolerance:
            return True
        try:
            share = tolerance / 2 if self.tails else tolerance
            require_tolerance(steady.process, steady.values, self.rounding, self.counted.magnitudes, share)
        except LimitError:
            return True
        return False


def _over(ratio: float, floor: float, errors: Floats, rounding: Floats) -> float:
    """An error `ratio` over the one that rounding alone gives, if that `floor` is above 1."""
    if floor < math.inf:
        return ratio / max(1.0, floor)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.nan_to_num(errors / rounding, nan=0, posinf=np.inf).max())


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
    require_finite(process, counted, cutoffs)
    tails = {axis: estimate_tail(process, space, law.probabilities, cutoffs, axis, counted) for axis in axes}
    current = with_errors(process, states, law, counted, cutoffs, tails, previous)
    current.steady.space = space
    return current


def require_finite(process: Process, counted: Tally, cutoffs: dict[int, int]) -> None:
    """Refuse a mean that overflows on a chain that is cut off."""
    if cutoffs and not np.isfinite(counted.means).all():
        text = process.measures.statistics[np.isfinite(counted.means).argmin()].text
        raise LimitError(f"{text} may be infinite: its formula passes the largest number, 1.8e308.")


@np.errstate(all="ignore")
def with_errors(
    process: Process,
    states: Ints,
    law: StationaryDistribution,
    counted: Tally,
    cutoffs: dict[int, int],
    tails: dict[int, Tail],
    previous: Attempt | None = None,
) -> Attempt:
    """The statistics of a distribution, with their errors from rounding and from what `tails` leave out."""
    rounding = finite_or_zero(rounding_errors(counted, len(states)))
    if law.check is not None:
        rounding += weighted_deviations(counted, states, law.errors) + 30 * rounding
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
            if share == 1 and variables_of([statistic.term]) & set(cutoffs):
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
    steady = Steady(process, states, law, None, cutoffs, beyond, values, errors)
    return Attempt(steady, counted, tails, truncation, rounding)
