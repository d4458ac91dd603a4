"""The table and the figure of simulated measures over time."""

import math
from collections.abc import Iterable

import numpy as np

from orbitq.present.canvas import COLORS, Axes, Figure, new_figure
from orbitq.present.tables import Table, result_table, with_error
from orbitq.result import Estimate
from orbitq.simulation.analysis.replications import Curves
from orbitq.simulation.answer import Course

_MOST_SHOWN = 6
_FIRST, _DERIVED = (
    ("goodput", "attempt_rate"),
    ("mean_in_system", "utilization", "loss_probability", "mean_wait"),
)
_EXACT = 1e-5  # an error below this share of a value, or of 1, does not show in five digits


def _shown(course: Course) -> list[str]:
    """Some of the measures that change, or of all if none does. Those of clients come first."""
    measures = course.transient.measures
    moving = [name for name, values in measures.items() if (values != values[0]).any()] or list(measures)
    moving.sort(key=lambda name: (name not in _FIRST) + (name in _DERIVED))
    return moving[:_MOST_SHOWN]


def curves_table(curves: Curves, names: list[str], places: Iterable[int]) -> Table:
    """These measures, at the times that have these places."""

    def cell(name: str, k: int) -> str:
        value, error = float(curves.measures[name][k]), float(curves.errors[name][k])
        if math.isnan(value):
            return "-"
        if error < _EXACT * max(abs(value), 1):
            return f"{value if abs(value) > error else 0:.5g}"
        return with_error(Estimate(value, error))

    rows = [(f"{curves.times[k]:.6g}", *(cell(name, k) for name in names)) for k in places]
    below = ["The JSON has the other measures."] if len(names) < len(curves.measures) else []
    return Table("Over time", ("time", *names), rows, below=below, labels=0)


def course_tables(course: Course) -> list[Table]:
    curves = course.transient
    return [result_table(course), curves_table(curves, _shown(course), range(len(curves.times)))]


def draw_curve(axes: Axes, curves: Curves, name: str, color: str, label: str = "") -> None:
    """A measure over time, in the band of its interval."""
    values, errors = curves.measures[name], np.nan_to_num(curves.errors[name], posinf=np.nan)
    low = values - errors
    low = low if (values < 0).any() else np.maximum(low, 0)
    axes.fill_between(curves.times, low, values + errors, color=color, alpha=0.25, linewidth=0)
    marker = "o" if len(values) <= 30 else ""
    axes.plot(curves.times, values, color=color, marker=marker, markersize=3, label=label)


def course_figure(course: Course) -> Figure:
    names = _shown(course)
    figure, panels = new_figure(course.title, len(names))
    for name, axes in zip(names, panels, strict=True):
        draw_curve(axes, course.transient, name, COLORS[0])
        axes.set(xlabel="time", ylabel=name)
    handles = panels[0].collections[0], panels[0].lines[0]
    figure.legend(handles, ("95% interval", "simulated"), loc="outside lower center", ncols=2)
    return figure
