"""The derivatives of a model's measures in its parameters.

By the chain rule, a parameter moves a measure directly, through the measure's formula under a fixed
stationary law π, and indirectly, through the generator Q, which moves π by π′Q = −πQ′. The formulas and the
rates are differenced, which takes no solve, and `markov.derivatives` solves for π′. Whole solves are
differenced only where that cannot serve: for waits and passage times, at the end of a parameter's range, and
where the stationary equations are too ill-conditioned.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from orbitq import methods, progress
from orbitq.arrays import Floats
from orbitq.errors import InputError, LimitError, NotWholeError, OrbitqError
from orbitq.loading import AnyModel
from orbitq.markov.derivatives import Response, jacobian, net_inflow
from orbitq.markov.statespace.rate_update import with_rates
from orbitq.markov.statistics import EPSILON, statistic_values
from orbitq.markov.steady_state import measure_estimates, steady_state
from orbitq.markov.truncation.accuracy import Steady
from orbitq.markov.warm_start import WarmStart
from orbitq.model.measures import TIMED
from orbitq.model.process import Process
from orbitq.stations.embedding import compile_steady
from orbitq.studies.parameters import at_point, value_of
from orbitq.studies.points import refused
from orbitq.studies.sensitivity.finite_differences import Slopes, formula_slopes, solution_slopes

_BATCH = 8
_STEPS = "the measures jump or turn a corner at this value, as at a threshold. Sweep it instead."


@dataclass
class ParameterEffect:
    """The derivative of each measure in one parameter: a column of the Jacobian, as it is being worked out.

    Attributes:
        values: The derivatives, with NaN where there is none.
        reason: Why the parameter has no derivatives at all, if it has none.
        inflow: πQ′, until the response of π to it has been added to the values.
        rate_slope: The greatest relative derivative of a transition rate.
        rate_error: The greatest error of such a relative derivative.
        needs_solves: Whether whole solves must be differenced instead.
    """

    values: Floats
    errors: Floats
    reason: str = ""
    notes: list[str] = field(default_factory=list)
    inflow: Floats | None = None
    rate_slope: float = 0.0
    rate_error: float = 0.0
    needs_solves: bool = False


def steady_state_with_generator(process: Process, tolerance: float) -> Steady:
    """The steady state with its generator, unless only a matrix-geometric tail fits the limits."""
    try:
        return steady_state(process, tolerance, with_space=True)
    except LimitError:
        return steady_state(process, tolerance)


class Differentiator:
    """Derivatives at one steady state, of the `measures` in that order. None may rest on a quantile."""

    def __init__(self, model: AnyModel, steady: Steady, measures: Sequence[str], tolerance: float) -> None:
        self.model, self.steady, self.measures, self.tolerance = model, steady, list(measures), tolerance
        plan = steady.process.measures
        self._places = [list(plan.formulas).index(name) for name in measures]
        self._timed = np.isin(self.measures, plan.needing(TIMED))
        self._jacobian = jacobian([plan.formulas[name] for name in measures], steady.values)
        self._jacobian[self._timed] = 0
        self._reusable = steady.space is not None and with_rates(steady.space, steady.process) is not None

    def columns(self, names: Sequence[str], insist: Collection[str] = ()) -> dict[str, ParameterEffect]:
        """The effect of each of the parameters `names`.

        An entry of a list that is 0 and whose rise would add transitions is skipped, unless in `insist`.
        """
        columns: dict[str, ParameterEffect] = {}
        response = None
        for first in range(0, len(names), _BATCH):
            batch = {name: self._direct(name, name in insist) for name in names[first : first + _BATCH]}
            if moving := [column for column in batch.values() if column.inflow is not None]:
                response = response or Response(self.steady, len(names))
                self._add_responses(response, moving)
            for name, column in batch.items():
                if not column.reason and (column.needs_solves or self._timed.any()):
                    self._by_solving(name, column)
                if (
                    not column.reason
                    and np.isnan(column.values).any()
                    and not np.nansum(np.abs(column.values))
                ):
                    column.reason = _STEPS
                progress.report("Differentiating", (first + 1) / (len(names) + 1))
            columns.update(batch)
        return columns

    def _direct(self, name: str, insist: bool) -> ParameterEffect:
        """All that takes no solve: the slopes of the rates, and of the measures under a fixed law."""
        column = ParameterEffect(*np.zeros((2, len(self.measures))))
        at, refusals = float(value_of(self.steady.process.scope.parameters, name)), []

        @cache
        def process_at(value: float) -> Process | None:
            try:
                return compile_steady(at_point(self.model, {name: value}), like=self.steady.process)
            except OrbitqError as error:
                refusals.append(error)
                return None

        tried: dict[float, bool | None] = {}  # whether the rates stayed the same; None if the jumps did not

        def rates_at(value: float) -> Floats | None:
            process, space = process_at(value), self.steady.space
            other = with_rates(space, process) if process and space and self._reusable else None
            if process:
                tried[value] = np.array_equal(other.generator.rates, rates) if other else None
            return other.generator.rates if other else None

        rates = self.steady.space.generator.rates if self.steady.space else np.zeros(0)
        slopes = formula_slopes(rates_at, at, rates)
        if not tried:
            column.reason = f"it cannot change alone: {refused(refusals[0], self.model).status}"
            if isinstance(refusals[0], NotWholeError):
                column.reason = "it must be a whole number, or sets one."
        elif slopes is None and set(tried.values()) == {True, None}:
            column.reason = _STEPS
        elif slopes is None and "[" in name and at == 0 and not insist:
            column.reason = "it is an entry that is 0. Name it to get its derivative from above."
        elif slopes is None:
            column.needs_solves = True
        elif not slopes.smooth.all():
            column.reason = _STEPS
        else:
            self._fill(column, slopes, rates, self._measure_slopes(process_at, at))
        some = next((process_at(value) for value in tried), None)
        if some and some.scope.warnings != self.steady.process.scope.warnings and not column.reason:
            if not column.needs_solves and column.inflow is None and not column.values.any():
                column.reason = "it follows from the other entries of its row."
            column.notes.append("the probabilities are rescaled, or the diagonal follows, to keep the sum")
        return column

    def _fill(self, column: ParameterEffect, rates: Slopes, base: Floats, direct: Slopes | None) -> None:
        if direct is None:
            column.needs_solves = True
            return
        column.values = np.where(direct.smooth, direct.values, np.nan)
        column.errors = direct.errors
        if rates.values.any():
            column.inflow = net_inflow(self.steady, rates.values)
            column.rate_slope = float(np.abs(rates.values / base).max())
            column.rate_error = float((rates.errors / base).max())

    def _under_fixed_law(self, process: Process | None) -> Floats | None:
        """The measures of `process` under the law of the steady state."""
        if process is None:
            return None
        try:
            statistics = statistic_values(process, self.steady.states, self.steady.law.probabilities)
        except InputError:
            return None
        return np.where(self._timed, 0.0, process.measures.values(statistics[None])[0, self._places])

    def _measure_slopes(self, process_at: Callable[[float], Process | None], at: float) -> Slopes | None:
        noise = (
            8 * EPSILON * np.nan_to_num(np.abs(self._jacobian)) @ np.nan_to_num(np.abs(self.steady.values))
        )
        return formula_slopes(lambda value: self._under_fixed_law(process_at(value)), at, self._base, noise)

    @cached_property
    def _base(self) -> Floats:
        base = self._under_fixed_law(self.steady.process)
        assert base is not None
        return base

    def _add_responses(self, response: Response, columns: list[ParameterEffect]) -> None:
        inflows = [column.inflow for column in columns if column.inflow is not None]
        rows = response.to(inflows) if response.sound else np.full((len(columns), 1), np.nan)
        # What the cut-offs leave out is as many steps away as they are high, and each step feels the change.
        lever = 1 + sum(top - self.steady.process.axes[axis].low for axis, top in self.steady.cutoffs.items())
        for column, row in zip(columns, rows, strict=True):
            column.inflow, column.needs_solves = None, bool(np.isnan(row).any())
            if not column.needs_solves:
                errors = column.rate_slope * (response.rounding + lever * np.nan_to_num(self.steady.errors))
                errors += column.rate_error * response.scales
                with np.errstate(invalid="ignore"):
                    column.values += np.where(row == 0, 0, self._jacobian * row).sum(axis=1)
                    column.errors += np.where(errors == 0, 0, np.abs(self._jacobian) * errors).sum(axis=1)

    def _solved(self, process: Process) -> Floats:
        steady = WarmStart(self.tolerance, self.steady).solve(process)
        estimates = measure_estimates(methods.finish(steady, self.tolerance))
        return np.array([estimates[name].value for name in self.measures])

    @cached_property
    def _solved_base(self) -> Floats:
        return self._solved(self.steady.process)

    def _by_solving(self, name: str, column: ParameterEffect) -> None:
        wanted = self._timed | column.needs_solves
        try:
            slopes = solution_slopes(
                lambda value: self._solved(compile_steady(at_point(self.model, {name: value})))[wanted],
                float(value_of(self.steady.process.scope.parameters, name)),
                self._solved_base[wanted],
            )
        except OrbitqError as error:
            column.reason = (
                f"the model cannot be solved beside this value: {refused(error, self.model).status}"
            )
            return
        column.values[wanted] = np.where(slopes.smooth, slopes.values, np.nan)
        column.errors[wanted] = slopes.errors
        if slopes.side:
            column.notes.append(
                f"the range ends here, so this is the slope from {'above' if slopes.side > 0 else 'below'}"
            )
