"""A solved steady state with the errors of its statistics, and whether they meet a tolerance."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.errors import LimitError
from orbitq.markov.stability.certificates import Stable
from orbitq.markov.statespace.exploring import Space
from orbitq.markov.stationary import StationaryDistribution
from orbitq.markov.statistics import EPSILON, Tally
from orbitq.model.expressions.terms import variables_of
from orbitq.model.measures import TIMED
from orbitq.model.process import Process

UNDERFLOW = 1e-280  # an absolute error that counts as none


@dataclass(eq=False)
class Steady:
    """The stationary distribution of a process, and the value and absolute error of each of its statistics.

    `law.probabilities` belongs to `states`, which are those of the closed class. `space` has their jumps,
    unless a matrix-geometric tail gave the distribution, or they are `pruned` to the likely ones. `cutoffs`
    has the variables that were cut, and `beyond` bounds the probability that is missing. Timed statistics are
    NaN. `assumed` says that there is no proof of stability, neither by a `certificate` nor by the chain being
    finite.
    """

    process: Process
    states: Ints
    law: StationaryDistribution
    space: Space | None
    cutoffs: dict[int, int]
    beyond: float
    values: Floats
    errors: Floats
    warnings: list[str] = field(default_factory=list)
    certificate: Stable | None = None
    assumed: bool = False
    pruned: bool = False

    @cached_property
    def untimed_measures(self) -> tuple[Floats, Floats]:
        """The values and errors of the measures that are not timed. One that has no value is NaN."""
        return self.process.measures.without(TIMED).with_errors(self.values, self.errors, strict=False)

    def meets(self, tolerance: float) -> bool:
        """Whether all of those measures are within `tolerance`."""
        return bool((_error_ratios(*self.untimed_measures, tolerance) <= 1).all())


def rounding_errors(counted: Tally, states: int, per_step: float = 2.0) -> Floats:
    """The error in each mean from a few roundings in each rate and pivot, compounded from state to state."""
    with np.errstate(invalid="ignore"):
        compounded = np.minimum(counted.spreads[:, :-1].sum(axis=1), states * counted.spreads[:, -1])
        return EPSILON * (per_step * (compounded + 8 * counted.spreads[:, -1]) + 4 * counted.magnitudes)


@np.errstate(all="ignore")
def _error_ratios(measures: Floats, errors: Floats, tolerance: float) -> Floats:
    ratios = np.fmin(errors / (tolerance * np.abs(measures)), np.inf)
    return np.where((errors <= UNDERFLOW) | np.isnan(measures), 0.0, ratios)


def shortfalls(process: Process, values: Floats, errors: Floats, tolerance: float) -> dict[str, float]:
    """For each measure that is not timed, its error as a multiple of what the tolerance allows."""
    plan = process.measures.without(TIMED)
    ratios = _error_ratios(*plan.with_errors(values, errors, strict=False), tolerance)
    return dict(zip(plan.formulas, ratios.tolist(), strict=True))


def require_tolerance(
    process: Process, values: Floats, errors: Floats, magnitudes: Floats, tolerance: float
) -> list[str]:
    """Refuse if rounding keeps a measure from the tolerance, unless that is because it cancels to about 0."""
    warnings = []
    for name, ratio in shortfalls(process, values, errors, tolerance).items():
        if ratio <= 1:
            continue
        parts = list(variables_of([process.measures.formulas[name]]))
        if (
            name not in process.model.measures
            or (errors[parts] > tolerance * magnitudes[parts] + UNDERFLOW).any()
        ):
            advice = (
                f"Use --tolerance {min(0.1, 2 * ratio * tolerance):.0e} or more." if ratio < np.inf else ""
            )
            raise LimitError(
                f"rounding error keeps {name} from the tolerance {tolerance:g}: it is known only to "
                f"{ratio * tolerance:.1e} of its value. {advice}".strip()
            )
        warnings.append(
            f"{name} is a small difference of larger numbers, or sits on a jump. They meet the tolerance; "
            "for its own accuracy, see its error."
        )
    return warnings
