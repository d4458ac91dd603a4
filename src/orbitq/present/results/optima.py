"""An optimum as tables, and the objective's curves through it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from orbitq.present.canvas import COLORS, Axes, Figure, log_scale, new_figure
from orbitq.present.results.sweeps import positions
from orbitq.present.tables import Table, cell_text, parameter_text, result_table
from orbitq.studies.optimize.result import Optimum

_CURVE_ROWS = 9
_KINDS = {
    "grid": "It is proven on the grid: every point was tried",
    "local": "It is a local optimum, the best of the points tried",
    "bound": "It lies on a bound, and is the best of the points tried",
}


def _number(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else parameter_text(value)


def _best_text(optimum: Optimum) -> str:
    return ", ".join(f"{name} = {_number(value)}" for name, value in optimum.point.items())


def _constraint_text(constraint: dict[str, Any]) -> str:
    how = "with equality" if constraint["active"] else f"by {abs(constraint['margin']):.3g}"
    return f"{constraint['condition']} holds {how}."


def optimum_tables(optimum: Optimum) -> list[Table]:
    """The verdict with the measures, the runners-up, and each curve."""
    measures = result_table(optimum)
    extreme = "least" if optimum.sense == "minimize" else "greatest"
    value = cell_text(optimum.value.value, optimum.value.error)
    verdict = [
        f"Best: {_best_text(optimum)}, where {optimum.objective} is {extreme}, {value}.",
        f"{_KINDS[optimum.kind]} ({optimum.evaluations:,} solved).",
        *(f"{name} is at the {end} end of its range." for name, end in optimum.bounds.items()),
        *(_constraint_text(each) for each in optimum.constraints),
    ]
    tables = [replace(measures, above=[*measures.above, *verdict])]
    if optimum.runners_up:
        rows = [
            [
                *map(_number, each["point"].values()),
                cell_text(each["value"]),
                f"{each['value'] - optimum.value.value:+.3g}",
            ]
            for each in optimum.runners_up
        ]
        tables.append(Table("Runners-up", [*optimum.point, optimum.objective, "difference"], rows, labels=0))
    tables.extend(_curve_table(optimum, name) for name, curve in optimum.curves.items() if len(curve) > 1)
    return tables


def _curve_table(optimum: Optimum, name: str) -> Table:
    curve = optimum.curves[name]
    stride = math.ceil((len(curve) - 1) / _CURVE_ROWS)
    rows = []
    for place, each in enumerate(curve):
        best = each["point"] == optimum.point
        if best or place % stride == 0 or place == len(curve) - 1:
            status = each["status"] if each["status"] in ("ok", "infeasible", "unstable") else "failed"
            rows.append([_number(each["point"][name]), cell_text(each["value"]), "best" if best else status])
    return Table(f"Along {name}", [name, optimum.objective, "status"], rows, labels=0)


def optimum_figure(optimum: Optimum) -> Figure:
    """The objective along each parameter, with the others at their best."""
    names = [name for name, curve in optimum.curves.items() if len(curve) > 1] or list(optimum.curves)
    figure, panels = new_figure(optimum.title, len(names))
    for axes, name in zip(panels, names, strict=True):
        _curve(axes, optimum, name)
    entries = {
        label: handle
        for axes in panels
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=min(len(entries), 3))
    return figure


def _curve(axes: Axes, optimum: Optimum, name: str) -> None:
    curve = optimum.curves[name]
    x = positions(axes, "x", name, [each["point"][name] for each in curve])
    curve, x = [curve[place] for place in np.argsort(x)], np.sort(x)
    y = np.array([math.nan if each["value"] is None else each["value"] for each in curve])
    statuses = np.array([each["status"] for each in curve])
    good = statuses == "ok"
    axes.plot(x, np.where(good, y, math.nan), color=COLORS[0], marker="o", markersize=3)
    if (missed := ~good & np.isfinite(y)).any():
        axes.plot(x, y, color="#999999", linestyle=":", linewidth=1.2, zorder=1)
        style: dict[str, Any] = {"color": "#777777", "markerfacecolor": "white", "markersize": 4}
        axes.plot(x[missed], y[missed], "o", label="misses a constraint", **style)
    if (unstable := statuses == "unstable").any():
        floor = axes.get_xaxis_transform()
        axes.plot(
            x[unstable],
            np.full(unstable.sum(), 0.03),
            "x",
            color="#777777",
            transform=floor,
            label="unstable",
        )
    best = [each["point"] for each in curve].index(optimum.point)
    axes.plot(x[best], y[best], "*", color=COLORS[1], markersize=12, label=f"best: {_best_text(optimum)}")
    axes.set_ylabel(optimum.objective if len(optimum.objective) <= 36 else "objective")
    known = y[np.isfinite(y)]
    if len(known) and known.min() > 0 and known.max() > 20 * known.min():
        log_scale(axes)
