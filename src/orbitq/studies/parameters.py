"""What a study varies: parameters or entries of lists, each over some values or an interval."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np

from orbitq.errors import InputError, NotWholeError, did_you_mean, located
from orbitq.limits import current_limits, over_limit
from orbitq.loading import AnyModel, parse_value
from orbitq.model.expressions.scope import Scope
from orbitq.stations.compiling import measure_plan

Point = dict[str, Any]

_ENTRY = re.compile(r"([^\[\]]+)((?:\[\d+\])*)")


@dataclass(frozen=True)
class Interval:
    """All real numbers from `low` to `high`."""

    low: float
    high: float


def entries(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Each number in a parameter's value, under a name such as `rates[0]`."""
    if isinstance(value, list | tuple):
        for index, item in enumerate(value):
            yield from entries(f"{name}[{index}]", item)
    else:
        yield name, value


def split_name(name: str) -> tuple[str, list[int]]:
    """The parameter and the indices in `rates[0]`."""
    match = _ENTRY.fullmatch(name)
    return (match[1], [int(index) for index in re.findall(r"\d+", match[2])]) if match else (name, [])


def value_of(parameters: Mapping[str, Any], name: str) -> Any:
    """The value of a parameter or of one of its entries."""
    whole, indices = split_name(str(name))
    if whole not in parameters:
        advice = did_you_mean(whole, parameters) if parameters else "Declare it under [parameters] first."
        raise InputError(f"there is no parameter '{whole}' to vary. {advice}")
    value = parameters[whole]
    for index in indices:
        if not isinstance(value, list | tuple) or index >= len(value):
            raise InputError(f"'{whole}' has no entry {name}. The first entry of a list has the index 0.")
        value = value[index]
    return value


def at_point(model: AnyModel, point: Mapping[str, Any]) -> AnyModel:
    """The model with these parameters or entries replaced."""
    model = model.set(**{name: value for name, value in point.items() if "[" not in name})
    for name, value in point.items():
        if "[" in name:
            model = model.set(**parameters_at(model, {name: value}))
    return model


def is_whole(model: AnyModel, name: str, span: Interval) -> bool:
    """Whether the model refuses a fraction for this parameter."""
    try:
        measure_plan(at_point(model, {name: span.low + (span.high - span.low) / math.pi}))
    except NotWholeError:
        return True
    return False


def parameters_at(model: AnyModel, point: Mapping[str, Any]) -> dict[str, Any]:
    """The model's parameters as stated, with these parameters or entries replaced but not worked out."""
    parameters, worked_out = dict(model.parameters), model._scope().parameters
    for name, value in point.items():
        whole, indices = split_name(name)
        value_of(worked_out, name)
        parameters[whole] = _with_entry(parameters[whole], worked_out[whole], indices, value)
    return parameters


def _with_entry(source: Any, worked_out: Any, indices: list[int], value: Any) -> Any:
    """The other entries stay expressions where they were, so that they still follow what they use."""
    if not indices:
        return value
    items = list(source if isinstance(source, tuple | list) else worked_out)
    items[indices[0]] = _with_entry(items[indices[0]], worked_out[indices[0]], indices[1:], value)
    return items


def read_ranges(model: AnyModel, over: Any, *, intervals: bool) -> dict[str, list[Any] | Interval]:
    """The values or interval of each parameter in `over`, from text as `--over` takes it or from Python."""
    if not isinstance(over, Mapping) or not over:
        raise InputError(
            "name a parameter to vary, as in --over speed=1:2:0.1 (in Python, over={'speed': [1, 1.5, 2]})."
        )
    scope = model._scope()
    ranges: dict[str, list[Any] | Interval] = {}
    for name, stated in over.items():
        value_of(scope.parameters, name)
        with located(f"over {name}"):
            if isinstance(stated, str):
                ranges[name] = _from_text(scope, stated, intervals)
            elif intervals and isinstance(stated, tuple) and len(stated) == 2:
                ranges[name] = _interval(*(scope.number("an end", _plain(end)) for end in stated))
            elif isinstance(stated, Iterable) and not isinstance(stated, Mapping):
                ranges[name] = _listed(model, name, stated)
            else:
                raise InputError(f"give a list of values, or text such as '1:2:0.1', not {stated!r}.")
    return ranges


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def _listed(model: AnyModel, name: str, stated: Iterable[Any]) -> list[Any]:
    values = []
    for value in stated:
        values.append(_checked(model._scope() if isinstance(value, str) else Scope({}), _plain(value)))
        if len(values) > current_limits().items:
            raise over_limit("items", f"{name} has too many values")
    if not values:
        raise InputError("there are no values. Give at least one.")
    return values


def _checked(scope: Scope, value: Any) -> Any:
    """A number or list of numbers. An expression is worked out with the model's own parameters."""
    if isinstance(value, list):
        return [_checked(scope, item) for item in value]
    number = scope.number("a value", value)
    if isinstance(value, str):
        return int(number) if number.is_integer() and abs(number) < 2**53 else number
    return int(value) if isinstance(value, bool) else value


def _from_text(scope: Scope, text: str, intervals: bool) -> list[Any] | Interval:
    values: list[Any] = []
    pieces = _pieces(text)
    for piece in pieces:
        parts = piece.split(":")
        if len(parts) > 3 or not all(part.strip() for part in parts):
            raise InputError(f"cannot read '{text}'. Write start:stop:step or a,b,c.")
        if len(parts) == 1:
            values.append(_checked(scope, parse_value(piece)))
            continue
        ends = [_checked(scope, parse_value(part)) for part in parts]
        if not all(isinstance(end, int | float) and math.isfinite(end) for end in ends):
            raise InputError(f"the parts of '{piece}' must be finite numbers. List inf on its own: 1:9:1,inf")
        if len(ends) == 3:
            values.extend(_steps(*ends))
        elif intervals and len(pieces) == 1:
            return _interval(*ends)
        else:
            raise InputError(f"'{piece}' has no step. Write start:stop:step, as in {piece}:1.")
    return values


def _pieces(text: str) -> list[str]:
    """`text` cut at the commas that are outside brackets."""
    pieces, depth = [""], 0
    for letter in text:
        depth += (letter in "[(") - (letter in "])")
        if letter == "," and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += letter
    return pieces


def _interval(low: float, high: float) -> Interval | list[Any]:
    if not (low <= high and math.isfinite(high - low)):
        raise InputError(f"an interval needs finite ends with the lower first, not {low:g}:{high:g}.")
    return Interval(float(low), float(high)) if low < high else [low]


def _steps(start: float, stop: float, step: float) -> list[Any]:
    """In decimal arithmetic, so that 0.1:0.3:0.1 ends at 0.3 and not beside it."""
    first, last, stride = (Fraction(repr(number)) for number in (start, stop, step))
    if stride == 0 or (last - first) / stride < 0:
        raise InputError(f"a step of {step:g} does not lead from {start:g} to {stop:g}.")
    span, slack = (last - first) / stride, Fraction(1, 10**9)
    count = math.floor(span + slack) + 1
    if count > current_limits().items:
        raise over_limit("items", f"steps of {step:g} from {start:g} to {stop:g} are too many")
    kind = int if isinstance(start, int) and isinstance(step, int) else float
    values = [kind(first + place * stride) for place in range(count)]
    if abs(span - (count - 1)) < slack:
        values[-1] = kind(last)
    return values


def count_points(ranges: Mapping[str, list[Any]]) -> int:
    return math.prod(map(len, ranges.values()))


def grid(ranges: Mapping[str, list[Any]]) -> tuple[list[Point], list[int]]:
    """Every combination, the last name changing fastest, and the order in which to solve them.

    In that order whole numbers change slowest, since they are the ones that tend to change the states.
    """
    if count_points(ranges) > current_limits().items:
        raise over_limit("items", f"the grid has {count_points(ranges):,} points")
    points = [dict(zip(ranges, values, strict=True)) for values in product(*ranges.values())]
    fractional = [
        any(isinstance(value, float) and value % 1 > 0 for value in each) for each in ranges.values()
    ]
    places = np.arange(len(points)).reshape([len(values) for values in ranges.values()])
    return points, places.transpose(np.argsort(fractional, kind="stable")).ravel().tolist()


def point_text(point: Mapping[str, Any]) -> str:
    """A point, for a message."""
    return ", ".join(
        f"{name} = {value if isinstance(value, list) else format(value, '.10g')}"
        for name, value in point.items()
    )
