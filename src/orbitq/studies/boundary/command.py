"""`boundary`: its arguments, and the search in one parameter or along a second."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from orbitq.errors import InputError, LimitError, UnstableError, located
from orbitq.files import PathLike
from orbitq.loading import AnyModel, as_model
from orbitq.markov.steady_state import check_tolerance
from orbitq.model.chain import Chain
from orbitq.stations.station import Station
from orbitq.studies.boundary.result import Boundary
from orbitq.studies.boundary.search import Edge, EdgeSearch
from orbitq.studies.parameters import Interval, at_point, is_whole, read_ranges

_REGION_POINTS = 17
_REGION_TOLERANCE = 1e-4  # enough for a picture, where the second parameter's values are not listed


def boundary(
    model: Station | Chain | PathLike, over: Mapping[str, Any], *, tolerance: float = 1e-9
) -> Boundary:
    """The value of a parameter at which stability ends, from the drift.

    Args:
        model: A model, its file, or the name of a bundled example.
        over: The parameter and its range, as `(low, high)` or "low:high". A second parameter, with a range
            or a list of values, adds the stable region in the two.
        tolerance: The relative error allowed in the value.

    Returns:
        The `value`, its `error`, and on which side the model is `stable`.

    Raises:
        InputError: The model is stable at every value that was tried.
        UnstableError: It is stable at none.
        LimitError: The drift does not settle the matter.

    Examples:
        >>> edge = orbitq.boundary("call_center", {"speed": (0.1, 2)})
        >>> round(edge.value, 8), edge.stable
        (0.72, 'above')
    """
    check_tolerance(tolerance)
    model = as_model(model)
    if not isinstance(over, Mapping) or len(over) not in (1, 2):
        raise InputError("name a parameter and its range, as in --over load=0:2. A second adds the region.")
    with located(model._source):
        (name, span), *others = read_ranges(model, over, intervals=True).items()
        if not isinstance(span, Interval):
            raise InputError(f"over {name}: give a range with the lower end first, as in {name}=0:2.")
        whole = is_whole(model, name, span)
        ends = (float(math.ceil(span.low)), float(math.floor(span.high))) if whole else (span.low, span.high)
        if ends[0] >= ends[1]:
            raise InputError(f"over {name}: it is a whole number, so the range must hold at least two.")
        edge = EdgeSearch(model, name, whole, tolerance).between(*ends)
        if edge.value is None and not others:
            raise _no_edge(edge, name, *ends)
        region, warnings = None, [*model._scope().warnings, *edge.warnings]
        if model.decisions:
            warnings.append(
                f"This is the edge with {' and '.join(model.decisions)} always at the first value listed. "
                "Another policy may be stable beyond it."
            )
        for second, values in others:
            if isinstance(values, Interval):
                values, tolerance = _spread(model, second, values), max(tolerance, _REGION_TOLERANCE)
            region = {"parameter": second, "points": []}
            for at in values:
                try:
                    there = EdgeSearch(at_point(model, {second: at}), name, whole, tolerance).between(*ends)
                except LimitError as error:
                    there = Edge("unknown", warnings=[str(error)])
                point = {"at": at, "value": there.value, "error": there.error, "stable": there.stable}
                region["points"].append(point)  # type: ignore[attr-defined]
                warnings += [f"At {second} = {at}: {each}" for each in there.warnings]
    return Boundary(
        title=model.title,
        parameters=model._scope().parameters,
        parameter=name,
        value=edge.value,
        error=edge.error,
        stable=edge.stable,
        proven=edge.proven,
        whole=whole,
        range=ends,
        region=region,
        warnings=warnings,
    )


def _spread(model: AnyModel, name: str, span: Interval) -> list[Any]:
    values = np.linspace(span.low, span.high, _REGION_POINTS)
    if is_whole(model, name, span):
        return np.unique(values.round().clip(math.ceil(span.low), span.high // 1)).astype(int).tolist()
    return [float(f"{value:.12g}") for value in values]


def _no_edge(edge: Edge, name: str, low: float, high: float) -> Exception:
    tried = f"at every value of {name} that was tried, from {low:g} to {high:g}"
    if edge.stable == "nowhere":
        return UnstableError(f"no steady state {tried}. Widen the range, or change another parameter.")
    return InputError(f"the model is stable {tried}, so there is no edge to find. Widen the range.")
