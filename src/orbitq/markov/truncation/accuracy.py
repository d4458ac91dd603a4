"""A solved steady state with the errors of its statistics, and whether they meet a tolerance."""

from dataclasses import dataclass, field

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


@dataclass(frozen=True, eq=False)
class Steady:
    """The stationary law of a process, and the value and absolute error of each of its statistics.

    `law.probabilities` belongs to `states`, which are those of the closed class. `space` has their jumps,
    unless a matrix-geometric tail gave the law. `cutoffs` has the variables that were cut, and `beyond`
    bounds the probability that is missing. Timed statistics are NaN. `assumed` says that there is no proof of
    stability, neither by a `certificate` nor by the chain being finite.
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


def rounding_errors(counted: Tally, states: int, per_step: float = 2.0) -> Floats:
    """A few roundings in each rate and in each step of elimination, which compound from state to state."""
    with np.errstate(invalid="ignore"):
        compounded = np.minimum(counted.spreads[:, :-1].sum(axis=1), states * counted.spreads[:, -1])
        return EPSILON * (per_step * (compounded + 8 * counted.spreads[:, -1]) + 4 * counted.magnitudes)


def shortfalls(process: Process, values: Floats, errors: Floats, tolerance: float) -> dict[str, float]:
    """For each measure that is not timed, its error as a multiple of what the tolerance allows."""
    plan = process.measures.without(TIMED)
    measures, spans = plan.with_errors(values, errors, strict=False)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratios = np.where(
            (spans <= UNDERFLOW) | np.isnan(measures), 0.0, spans / (tolerance * np.abs(measures))
        )
    return dict(zip(plan.formulas, np.where(np.isnan(ratios), np.inf, ratios).tolist(), strict=True))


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
