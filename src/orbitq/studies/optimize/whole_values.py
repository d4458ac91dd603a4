"""Intervals of parameters that feed a count, such as the number of servers, and so cannot be searched freely.

If the count is a linear formula of the parameter, the values that make it whole are evenly spaced, and all of
them can be listed: `count = "10 * share"` turns 0.1:1 into 0.1, 0.2, ..., 1. For any other formula the search
takes the interval's whole numbers, which may not be all.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from orbitq.errors import InputError, NotWholeError
from orbitq.limits import current_limits, over_limit
from orbitq.loading import AnyModel
from orbitq.model.expressions.evaluation import Value, evaluate
from orbitq.model.expressions.syntax import spelling
from orbitq.model.expressions.terms import Term, affine, substitute, variable, variables_of
from orbitq.studies.optimize.local_search import along
from orbitq.studies.parameters import Interval, at_point, parameters_at
from orbitq.studies.points import measure_plan

Ranges = dict[str, list[Any] | Interval]

_ROUNDING = 1e-9


def list_whole_values(model: AnyModel, ranges: Ranges) -> tuple[list[str], bool]:
    """Replace each such interval by a list. Gives a note for each, and whether the lists lack no value."""
    refusals = {name: error for name in ranges if (error := _refusal(model, name, ranges[name]))}
    counts = {name: _formula(model, ranges, error.formula) for name, error in refusals.items()}
    notes, complete = [], True
    # A count that rests on several parameters comes last, when the values of the others are known.
    for name in sorted(refusals, key=lambda name: len(variables_of([counts[name] or 0.0]))):
        interval, key = ranges[name], refusals[name].key or "a formula"
        assert isinstance(interval, Interval)
        line = _line(counts[name], name, ranges)
        ranges[name] = values = _crossings(name, interval, *(line or (1.0, 0.0)))
        stated = f"{name} = {interval.low:g}:{interval.high:g}"
        if line and not values:
            raise InputError(f"{key} must be a whole number, and is not for any {stated}. Widen the range.")
        if not line and len(values) < 2:
            raise InputError(
                f"{refusals[name]} So {stated} cannot be searched as an interval. List the values to try, "
                "as a,b,c or start:stop:step."
            )
        step = f"{values[1] - values[0]:.10g}" if len(values) > 1 else "1"
        taken = f"{values[0]:.10g}:{values[-1]:.10g}:{step}"
        if line == (1.0, 0.0):
            notes.append(f"{name} must be a whole number, so it was taken as {taken}.")
        else:
            doubt = "" if line else " Other values may do too; list them to have them tried."
            notes.append(f"{key} must be a whole number, so {name} was taken as {taken}.{doubt}")
        complete = complete and line is not None
    return notes, complete


def _refusal(model: AnyModel, name: str, values: list[Any] | Interval) -> NotWholeError | None:
    """The model's refusal of a fractional value from the interval, if it needs a whole number there."""
    if isinstance(values, Interval):
        for share in (math.sqrt(0.3), math.sqrt(0.002), math.sqrt(0.9)):
            try:
                measure_plan(at_point(model, {name: along(values, share)}))
            except NotWholeError as error:
                return error
            except InputError:
                continue  # this value is wrong for another reason, which may hide the one sought
    return None


def _formula(model: AnyModel, ranges: Ranges, source: Any) -> Term | None:
    """`source` as a formula in which variable i stands for the i-th varied parameter."""
    stand_ins = {name: f"varied__{place}" for place, name in enumerate(ranges)}
    names: dict[str, Value] = {each: variable(place) for place, each in enumerate(stand_ins.values())}
    with suppress(InputError):  # such as the range() of a varied parameter
        for name, stated in parameters_at(model, stand_ins).items():
            names[spelling(name)] = evaluate(stated, names)
        formula = evaluate(source, names)
        return formula if isinstance(formula, Term) else None
    return None


def _line(count: Term | None, name: str, ranges: Ranges) -> tuple[float, float] | None:
    """The count's slope and intercept in one parameter, if it is linear and the others add whole amounts."""
    if count is None or count not in affine([count]):
        return None

    def at(values: Mapping[str, float]) -> float:
        [value] = substitute([count], {place: values.get(each, 0.0) for place, each in enumerate(ranges)})
        return value if isinstance(value, float) else math.nan

    intercept = at({})
    for other, values in ranges.items():
        slope = 0.0 if other == name else at({other: 1.0}) - intercept
        if slope and (isinstance(values, Interval) or not all(_is_whole(slope * each) for each in values)):
            return None
    slope = at({name: 1.0}) - intercept
    return (slope, intercept) if slope and math.isfinite(slope) else None


def _is_whole(value: float) -> bool:
    return math.isfinite(value) and abs(value - round(value)) < _ROUNDING


def _crossings(name: str, interval: Interval, slope: float, intercept: float) -> list[Any]:
    """The values in the interval at which slope * value + intercept is whole, in rising order."""
    least, most = sorted(slope * end + intercept for end in (interval.low, interval.high))
    if most - least > current_limits().items:
        raise over_limit("items", f"{name} has too many values")
    counts = range(math.ceil(least - _ROUNDING), math.floor(most + _ROUNDING) + 1)
    values = sorted(float(f"{(count - intercept) / slope:.15g}") for count in counts)
    return [int(value) for value in values] if all(value.is_integer() for value in values) else values
