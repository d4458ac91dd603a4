"""What a stress test asks, and what either method answers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import InputError, LimitError, located
from orbitq.loading import AnyModel
from orbitq.model.expressions.terms import variables_of
from orbitq.model.measures import MeasurePlan, Statistic
from orbitq.result import Estimate
from orbitq.simulation.analysis.replications import Curves
from orbitq.stations.compiling import measure_plan
from orbitq.stations.station import Station
from orbitq.studies.parameters import at_point, value_of

STUCK = "stuck_probability"
TIPPED = 0.25  # a model in which this share of the runs get stuck by themselves has no lasting calm
_NOTICEABLE = 0.1  # the share of the runs that a verdict may overlook without a warning

_OF_STATIONS = {"mean_in_station": "mean(in_station)"}
_OF_SIMULATED_STATIONS = {"response_p50": "response_quantile(0.5)", "response_p99": "response_quantile(0.99)"}


class NoCalmError(LimitError):
    """The model does not settle even without the shock."""


@dataclass(frozen=True, eq=False)
class Scenario:
    """The `shock` holds from time 0 for its `duration`, and the verdict falls at the time `until`.

    `stuck` is a condition on the state, or None to judge by goodput.
    """

    model: AnyModel
    shock: Mapping[str, Any]
    duration: float
    until: float
    stuck: str | None
    points: int

    @cached_property
    def shock_values(self) -> dict[str, Any]:
        """An expression is worked out in the calm model, so that `demand = "3 * demand"` triples it."""
        scope = self.model._scope()
        return {
            name: scope.constant(f"shock {name}", value) if isinstance(value, str) else value
            for name, value in self.shock.items()
        }

    def models(self, simulated: bool) -> tuple[AnyModel, AnyModel]:
        """The calm model and the shocked one, with the measures that a stress test adds."""
        added = {STUCK: f"prob({self.stuck})"} if self.stuck else {}
        if isinstance(self.model, Station):
            added |= _OF_STATIONS | (_OF_SIMULATED_STATIONS if simulated else {})
        calm = self.model.model_copy(update={"measures": {**self.model.measures, **added}})
        with located("shock"):
            for name in self.shock:
                value_of(calm.parameters, name)
        return calm, at_point(calm, self.shock_values)

    @cached_property
    def goodput(self) -> str | None:
        """The measure of useful work: `goodput` if there is one, or else a station's `throughput`."""
        known = measure_plan(self.model).formulas
        wanted = ("goodput", "throughput") if isinstance(self.model, Station) else ("goodput",)
        name = next((name for name in wanted if name in known), None)
        if name is None and self.stuck is None:
            raise InputError(
                "stuck: this chain has no measure named goodput to judge by. Add one, or say what stuck "
                'means, as in --stuck "queue > 30".'
            )
        return name

    @cached_property
    def times(self) -> Floats:
        """The times of the curves. A fifth lie in the shock, and the rest ever farther apart after it.

        One is where the last tenth of the time after the shock begins, as runs are judged by that.
        """
        during = max(1, self.points // 5)
        after = np.linspace(0, 1, max(3, self.points - during))[1:-1] ** 1.5
        after[np.abs(after - 0.9).argmin()] = 0.9
        after *= self.until - self.duration
        inner = np.append(np.linspace(0, self.duration, during + 1)[1:-1], self.duration + after)
        # Round times read better, and three digits of the time since the shock's end keep them in order.
        ends = np.where(inner < self.duration, 0, self.duration)
        rounded = ends + np.array([float(f"{each:.3g}") for each in inner - ends])
        return np.unique([0.0, *rounded.clip(0, self.until), self.duration, self.until])

    def resolution(self, recovery: float) -> float:
        """Half the gap between the times, at twice a mean time to recover."""
        later = min(
            int(np.searchsorted(self.times, self.duration + 2 * recovery, "right")), len(self.times) - 1
        )
        return float(self.times[later] - self.times[later - 1]) / 2

    @cached_property
    def recovery_weights(self) -> Floats:
        """The time after the shock for which each of the `times` stands, by the trapezoidal rule."""
        gaps = np.diff(np.maximum(self.times, self.duration))
        return (np.append(gaps, 0) + np.append(0, gaps)) / 2


@dataclass(frozen=True, eq=False)
class StressFindings:
    """What a method has found."""

    method: str
    measures: dict[str, Estimate]
    curves: Curves
    diagnostics: dict[str, Any]
    warnings: list[str] = field(default_factory=list)


class Bounds(NamedTuple):
    """An estimate of the chance of staying stuck, and values that it is all but sure to lie between."""

    low: float
    value: float
    high: float


class Assessment(Protocol):
    """One scenario under one method. `work` is what it has taken so far, in events."""

    work: float

    def bounds(self) -> Bounds: ...

    def refine(self, half_width: float) -> bool:
        """Narrow the bounds. False if the error is down to `half_width`, or the budget is spent."""


NEVER_RECOVERS = Estimate(math.inf, math.inf)


def stuck_statistic(plan: MeasurePlan) -> Statistic:
    """That of the added measure, whose term is the condition."""
    [place] = variables_of([plan.formulas[STUCK]])
    return plan.statistics[place]


def stuck_at_the_start() -> InputError:
    return InputError("stuck: this holds in the start state, so there is no calm. Correct the condition.")


def overlooked(scenario: Scenario, calm: Floats, chances: Floats, last: Floats, passing: Floats) -> list[str]:
    """A warning if runs that do not count as stuck are far from calm at the verdict.

    The `calm` crowds have these `chances`. Each of the `last` crowds has a chance of `passing` the verdict.
    """
    order = np.argsort(calm)
    high = calm[order][min(int(np.searchsorted(np.cumsum(chances[order]), 0.99)), len(calm) - 1)]
    crowded = passing * (last > 1.5 * high + 5)
    if crowded.sum() < _NOTICEABLE:
        return []
    return [
        f"At the time {scenario.until:g}, {crowded.sum():.0%} of the runs do not count as stuck but are far "
        f"from calm: they hold {crowded @ last / crowded.sum():,.0f} on average, against "
        f"{chances @ calm:,.3g} before the shock. A storm may be yet to come, or a backlog or a starved "
        "class may last. Raise --until, or state another --stuck."
    ]


def not_calm(time: float) -> str:
    return (
        f"The model does not stay calm even without the shock: many of the runs get stuck by "
        f"themselves. So the shock comes only {time:.3g} after the start state."
    )
