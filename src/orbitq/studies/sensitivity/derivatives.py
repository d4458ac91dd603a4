"""The derivatives of a model's measures in its parameters.

A parameter reaches a measure in two ways: through the formulas while the law stands still, and through the
rates, which move the law. The formulas and rates are differenced, which costs no solve, and the law's
response comes from `exact.derivatives`. Whole solves are differenced only where that cannot serve: for timed
measures, at the end of a parameter's range, and where the stationary equations are too ill-conditioned.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from orbitq import methods, progress
from orbitq.arrays import Floats
from orbitq.errors import InputError, LimitError, NotWholeError, OrbitqError
from orbitq.markov.derivatives import Response, jacobian, net_inflow
from orbitq.markov.statespace.rate_update import with_rates
from orbitq.markov.statistics import EPSILON, TIMED, statistic_values
from orbitq.markov.steady_state import measure_estimates, steady_state
from orbitq.markov.truncation.accuracy import Steady
from orbitq.markov.warm_start import WarmStart
from orbitq.model.chain import Chain
from orbitq.model.process import Process
from orbitq.stations.compiling import compile_model
from orbitq.stations.station import Station
from orbitq.studies.parameters import at_point, value_of
from orbitq.studies.points import refused
from orbitq.studies.sensitivity.finite_differences import Slopes, formula_slopes, solution_slopes

_BATCH = 8
_STEPS = "the measures jump or turn a corner at this value, as at a threshold. Sweep it instead."


@dataclass
class Column:
    """The derivative of each measure in one parameter, NaN where there is none; or `reason` for all."""

    values: Floats
    errors: Floats
    reason: str = ""
    notes: list[str] = field(default_factory=list)
    inflow: Floats | None = None
    boldness: float = 0.0  # the greatest relative slope of a rate
    blur: float = 0.0  # and the greatest relative error in such a slope
    resolve: bool = False


def spacious_steady_state(process: Process, tolerance: float) -> Steady:
    """The steady state with its jumps, unless only a matrix-geometric tail reaches it."""
    try:
        return steady_state(process, tolerance, with_space=True)
    except LimitError:
        return steady_state(process, tolerance)


class Differentiator:
    """Derivatives at one steady state, of the `measures` in that order. None may rest on a quantile."""

    def __init__(
        self, model: Station | Chain, steady: Steady, measures: Sequence[str], tolerance: float
    ) -> None:
        self.model, self.steady, self.measures, self.tolerance = model, steady, list(measures), tolerance
        plan = steady.process.measures
        self._places = [list(plan.formulas).index(name) for name in measures]
        self._timed = np.isin(self.measures, plan.needing(TIMED))
        self._jacobian = jacobian([plan.formulas[name] for name in measures], steady.values)
        self._jacobian[self._timed] = 0
        self._reusable = steady.space is not None and with_rates(steady.space, steady.process) is not None

    def columns(self, names: Sequence[str], insist: Collection[str] = ()) -> dict[str, Column]:
        """An entry of a list that is 0 and would add jumps is left out unless it is in `insist`."""
        columns: dict[str, Column] = {}
        response = None
        for first in range(0, len(names), _BATCH):
            batch = {name: self._direct(name, name in insist) for name in names[first : first + _BATCH]}
            if moving := [column for column in batch.values() if column.inflow is not None]:
                response = response or Response(self.steady, len(names))
                self._add_responses(response, moving)
            for name, column in batch.items():
                if not column.reason and (column.resolve or self._timed.any()):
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

    def _direct(self, name: str, insist: bool) -> Column:
        """All that takes no solve: the slopes of the rates, and of the measures under a fixed law."""
        column = Column(*np.zeros((2, len(self.measures))))
        at, refusals = float(value_of(self.steady.process.scope.parameters, name)), []

        @cache
        def process_at(value: float) -> Process | None:
            try:
                return compile_model(at_point(self.model, {name: value}))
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
            column.resolve = True
        elif not slopes.smooth.all():
            column.reason = _STEPS
        else:
            self._fill(column, slopes, rates, self._measure_slopes(process_at, at))
        some = next((process_at(value) for value in tried), None)
        if some and some.scope.warnings != self.steady.process.scope.warnings and not column.reason:
            if not column.resolve and column.inflow is None and not column.values.any():
                column.reason = "it follows from the other entries of its row."
            column.notes.append("the probabilities are rescaled, or the diagonal follows, to keep the sum")
        return column

    def _fill(self, column: Column, rates: Slopes, base: Floats, direct: Slopes | None) -> None:
        if direct is None:
            column.resolve = True
            return
        column.values = np.where(direct.smooth, direct.values, np.nan)
        column.errors = direct.errors
        if rates.values.any():
            column.inflow = net_inflow(self.steady, rates.values)
            column.boldness = float(np.abs(rates.values / base).max())
            column.blur = float((rates.errors / base).max())

    def _standing(self, process: Process | None) -> Floats | None:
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
        return formula_slopes(lambda value: self._standing(process_at(value)), at, self._base, noise)

    @cached_property
    def _base(self) -> Floats:
        base = self._standing(self.steady.process)
        assert base is not None
        return base

    def _add_responses(self, response: Response, columns: list[Column]) -> None:
        inflows = [column.inflow for column in columns if column.inflow is not None]
        rows = response.to(inflows) if response.sound else np.full((len(columns), 1), np.nan)
        # What the cut-offs leave out is as many steps away as they are high, and each step feels the change.
        lever = 1 + sum(top - self.steady.process.axes[axis].low for axis, top in self.steady.cutoffs.items())
        for column, row in zip(columns, rows, strict=True):
            column.inflow, column.resolve = None, bool(np.isnan(row).any())
            if not column.resolve:
                errors = column.boldness * (response.rounding + lever * np.nan_to_num(self.steady.errors))
                errors += column.blur * response.scales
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

    def _by_solving(self, name: str, column: Column) -> None:
        wanted = self._timed | column.resolve
        try:
            slopes = solution_slopes(
                lambda value: self._solved(compile_model(at_point(self.model, {name: value})))[wanted],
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
