"""The edge of stability as a table, and the stable region as a picture."""

import math
from typing import Any

import numpy as np

from orbitq.present.canvas import COLORS, Figure, new_figure
from orbitq.present.tables import Table, error_text, parameter_text, parameters_line, value_text
from orbitq.result import Estimate
from orbitq.studies.boundary.result import Boundary
from orbitq.studies.parameters import value_of

_STABLE, _UNSTABLE = "#cfe4f2", "#f7dfcc"


def _cells(value: float | None, error: float | None, stable: str) -> list[str]:
    if value is None:
        return ["", "", stable]
    return [value_text(Estimate(value, error)), error_text(error), stable]


def boundary_tables(edge: Boundary) -> list[Table]:
    cells = _cells(edge.value, edge.error, edge.stable)
    sign = {"below": "<", "above": ">"}.get(edge.stable, "") + "=" * edge.whole
    verdict = f"Stable while {edge.parameter} {sign} {float(cells[0] or 0):.8g}."
    if edge.value is None:
        verdict = f"Stable {edge.stable} from {edge.parameter} = {edge.range[0]:g} to {edge.range[1]:g}."
    method = (
        "a Lyapunov function on each side"
        if edge.proven
        else "the drift far out, with an estimate of the error"
    )
    tables = [
        Table(
            edge.title,
            ["parameter", "edge", "error", "stable"],
            [[edge.parameter, *cells]],
            above=[parameters_line(edge.parameters), verdict],
            below=[f"Method: {method}."],
        )
    ]
    if edge.region:
        second = edge.region["parameter"]
        rows = [
            [parameter_text(each["at"]), *_cells(each["value"], each["error"], each["stable"])]
            for each in edge.region["points"]
        ]
        tables.append(Table(f"Along {second}", [second, edge.parameter, "error", "stable"], rows, labels=0))
    return tables


def boundary_figure(edge: Boundary) -> Figure:
    """The stable region, with the model's own parameters marked."""
    figure, [axes] = new_figure(edge.title)
    (low, high), own = edge.range, value_of(edge.parameters, edge.parameter)
    here = {"value": edge.value, "stable": edge.stable}
    points: list[dict[str, Any]] = edge.region["points"] if edge.region else [here]
    places: list[Any] = [each.get("at") for each in points]
    if not all(isinstance(place, int | float) and math.isfinite(place) for place in places):
        places = list(range(len(points)))
        axes.set_yticks(places, [parameter_text(each["at"]) if edge.region else "" for each in points])
        mine = None if edge.region else 0
    else:
        assert edge.region
        mine = value_of(edge.parameters, edge.region["parameter"])
    order = np.argsort(places)
    y, points = np.array(places, dtype=float)[order], [points[k] for k in order]
    if len(points) == 1:
        y, points = y + np.array([-0.5, 0.5]), points * 2
    # A row with no edge is filled from the same side as those that have one.
    above = any(each["stable"] == "above" for each in points)
    empty = (high, high) if above else (low, low)
    spans = [
        {"below": (low, each["value"]), "above": (each["value"], high), "everywhere": (low, high)}.get(
            each["stable"], empty
        )
        for each in points
    ]
    known = [each["stable"] != "unknown" for each in points]
    axes.fill_betweenx(y, low, high, where=known, color=_UNSTABLE, linewidth=0, label="unstable")
    lefts, rights = np.array(spans, dtype=float).T
    axes.fill_betweenx(y, lefts, rights, where=known, color=_STABLE, linewidth=0, label="stable")
    values = [math.nan if each["value"] is None else each["value"] for each in points]
    label = "edge" if edge.region else f"edge: {edge.value:.6g}"
    axes.plot(values, y, color=COLORS[0], marker="o" if edge.region else "", markersize=3, label=label)
    if isinstance(mine, int | float) and low <= own <= high and y[0] <= mine <= y[-1]:
        axes.plot(own, mine, "*", color=COLORS[6], markersize=10, clip_on=False, label="the model")
    axes.set(xlabel=edge.parameter, xlim=(low, high), ylabel=edge.region["parameter"] if edge.region else "")
    axes.margins(y=0)
    axes.grid(False)
    if not edge.region:
        figure.set_figheight(1.9)
    figure.legend(loc="outside lower center", ncols=4)
    return figure
