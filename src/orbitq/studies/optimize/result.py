"""What `optimize` returns."""

from dataclasses import dataclass
from typing import Any

from orbitq.result import Estimate, Result
from orbitq.studies.parameters import Point


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Optimum(Result):
    """The result at the best point, and how that was found.

    Attributes:
        point: The best values of the parameters that were varied.
        objective: The measure or expression that was optimized.
        sense: "minimize" or "maximize".
        value: The objective there.
        kind: "grid" if every point was tried, "bound" if a real parameter ends at the end of its interval or
            of the solvable region, else "local".
        bounds: "low" or "high" for each parameter that is at an end of its range.
        constraints: For each, its `condition`, its `margin`, and whether it is `active` (met with equality).
        runners_up: The next best points, each with its `point`, `value` and `status`.
        curves: For each parameter, the same along it with the others at their best.
        evaluations: How many points were solved.
    """

    point: Point
    objective: str
    sense: str
    value: Estimate
    kind: str
    bounds: dict[str, str]
    constraints: list[dict[str, Any]]
    runners_up: list[dict[str, Any]]
    curves: dict[str, list[dict[str, Any]]]
    evaluations: int

    def to_dict(self) -> dict[str, Any]:
        sought = self._plain("point", "objective", "sense")
        search = self._plain("kind", "bounds", "constraints", "runners_up", "curves", "evaluations")
        return {**super().to_dict(), "optimum": sought | self.value.to_dict() | search}
