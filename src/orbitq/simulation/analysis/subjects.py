"""A model made ready for simulation: its engine, what to measure, and how sums become statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.errors import InputError, NotApplicableError, OrbitqError
from orbitq.model.expressions.ranges import Range, ranges_of
from orbitq.model.expressions.scope import Scope
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import Scalar, explain, total, variables_of
from orbitq.model.measures import MeasurePlan, Statistic
from orbitq.model.process import Observable
from orbitq.simulation.analysis.tallies import Meter
from orbitq.simulation.engines import Engine, StateError

LARGEST = 2.0**53
ENOUGH_SWITCHES = 100


@dataclass(frozen=True)
class Doubt:
    """A reason to distrust the intervals, which a run `factor` times as long would remove.

    A `vital` one is worth the whole budget, even if that will not be enough.
    """

    factor: float
    text: str
    vital: bool = False


class Subject:
    """The base of `StationSubject` and `ChainSubject`.

    The meter's formulas are the reported variables, then those under quantiles, then the other statistics'.
    """

    engine: Engine
    quiet_engine: Engine  # keeps no log
    follows_customers = False
    wait_bits = 0
    overload_size = 0.0  # a crowd that runs from overload should reach, if the model suggests one
    can_surge = True
    period = 0.0  # the longest mean gap of the streams that have a rhythm

    def __init__(
        self,
        scope: Scope,
        plan: MeasurePlan,
        observables: Mapping[str, Observable],
        variables: Mapping[str, Range],
        start: Ints,
        flows: Mapping[str, Scalar],
    ) -> None:
        self.scope, self.plan, self.observables, self.variables = scope, plan, observables, variables
        self.terms: list[Scalar] = [each.term for each in observables.values()]
        self.columns: dict[int, int] = {}  # the meter's formula for each statistic that has one
        listed = len(self.terms) + sum(each.kind == "quantile" for each in plan.statistics)
        for k, each in sorted(enumerate(plan.statistics), key=lambda pair: pair[1].kind != "quantile"):
            if each.kind in ("mean", "var", "quantile") or each.flow in flows:
                self.columns[k] = len(self.terms)
                self.terms.append(flows.get(each.flow, each.term))
        timed = [k for k, each in enumerate(plan.statistics) if each.kind.endswith("_quantile")]
        self.histograms = {
            k: listed + place for place, k in enumerate(timed)
        }  # their places among a batch's laws
        self.meter = Meter.of(self.terms, listed, start)
        self.first_count = 1 + 2 * len(self.terms)

    def split_meter(self, more: Sequence[set[int]]) -> list[list[int]]:
        """The groups of variables that the meter's formulas, and `more`, need.

        The meter then reads by them.
        """
        needed, groups = [variables_of([term]) for term in self.terms], list[set[int]]()
        for each in sorted([*needed, *more], key=len, reverse=True):
            if not any(each <= group for group in groups):
                groups.append(each)
        if groups[1:]:
            places = [next(k for k, group in enumerate(groups) if each <= group) for each in needed]
            self.meter = replace(self.meter, groups=np.array(places))
        return [sorted(group) for group in groups]

    @cached_property
    def crowd(self) -> Scalar:
        """How full the model is: the sum of its reported variables, each from its least value."""
        return total(
            self.observables[name].term - float(self.observables[name].low) for name in self._crowding
        )

    @property
    def _crowding(self) -> list[str]:
        return list(self.observables)

    @cached_property
    def _crowd_tape(self) -> Tape:
        return Tape([self.crowd], len(self.variables))

    def crowds(self, states: Ints) -> Floats:
        return self._crowd_tape.evaluate(states)[0]

    def usual_crowd(self, sums: Floats) -> float:
        """A crowd that the runs with these sums are below for most of the time."""
        [means], [variances] = self.moments(sums[None])
        places = [list(self.observables).index(name) for name in self._crowding]
        lows = sum(self.observables[name].low for name in self._crowding)
        return float((means + 2 * np.sqrt(variances))[places].sum()) - lows + 1

    def range_of(self, term: Scalar) -> Range:
        return ranges_of([term], list(self.variables.values()))[0]

    def moments(self, sums: Floats) -> tuple[Floats, Floats]:
        """The means and variances of the meter's formulas, a row for each row of sums."""
        size = len(self.terms)
        offsets = sums[:, 1 : 1 + size] / sums[:, :1]
        squares = sums[:, 1 + size : self.first_count] / sums[:, :1]
        return self.meter.centers + offsets, np.maximum(squares - offsets**2, 0)

    def statistics(self, sums: Floats) -> Floats:
        """A row of statistics for each row of sums, with 0 for the quantiles and passage times."""
        means, variances = self.moments(sums)
        values = np.zeros((len(sums), len(self.plan.statistics)))
        for k, each in enumerate(self.plan.statistics):
            if k in self.columns:
                values[:, k] = (variances if each.kind == "var" else means)[:, self.columns[k]]
            elif each.kind == "rate" or each.kind.endswith("_within"):
                values[:, k] = self.counted(each, sums[:, self.first_count :], sums[:, 0])
        return values

    def counted(self, statistic: Statistic, counts: Floats, times: Floats) -> Floats:
        """A statistic that comes from the engine's counts."""
        raise NotImplementedError

    def unseen_size(self, statistic: Statistic, value: float) -> float:
        """The size that a counted statistic might have if it has shown no variation but could; else 0."""
        raise NotImplementedError

    def doubts(self, sums: Floats) -> list[Doubt]:
        """What the model's slow or rare parts ask of the run's length."""
        raise NotImplementedError

    def demands(self, sums: Floats) -> Floats:
        """For each row of sums, the rate at which customers came; or 1 if that depends on the state."""
        return np.ones(len(sums))

    def event_rates(self) -> dict[str, Scalar]:
        """The rate of each kind of event that the model could make rare, by its key."""
        raise NotImplementedError

    def known_stable(self) -> bool:
        """Whether the drift shows a steady state. Raises `UnstableError` if it shows that there is none."""
        raise NotImplementedError

    def regime_beyond(self, highest: Floats) -> str | None:
        """A place that attracts the model, past the `highest` values of its variables that the runs met."""
        return None

    def refusal(self, error: StateError) -> OrbitqError:
        statistic = next(self.plan.statistics[k] for k, place in self.columns.items() if place == error.term)
        return self.no_value(statistic.text, self.terms[error.term], error.state)

    def describe(self, state: Ints) -> str:
        pairs = zip(self.variables, state, strict=True)
        return f"({', '.join(f'{name} = {value}' for name, value in pairs if not name.startswith('_'))})"

    def no_value(self, text: str, term: Scalar, state: Ints) -> InputError:
        return InputError(
            f"measures: {text} has no value in the state {self.describe(state)}: {explain(term, state)}. "
            "Guard it, as in `a / b if b > 0 else 0`."
        )


def align(subjects: Sequence[Subject]) -> None:
    """Make the sums of a schedule's rows such that they can be added, or refuse the schedule."""
    kinds = [[(s.kind, s.text, s.flow, s.klass) for s in subject.plan.statistics] for subject in subjects]
    if any(each != kinds[0] for each in kinds):
        raise NotApplicableError(
            "the schedule changes which means or rates the measures call for, so they cannot be averaged "
            "over its rows. Move the choice inside the function, as in mean(a if c else b)."
        )
    for subject in subjects:
        subject.meter = replace(subject.meter, centers=subjects[0].meter.centers)


def listing(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
