"""The table and the figure of simulated measures over time."""

import numpy as np

from orbitq.present.canvas import Figure, new_figure
from orbitq.present.tables import Table, error_text, result_table, value_text
from orbitq.result import Estimate
from orbitq.simulation.answer import Course

_MOST_SHOWN = 6


def _shown(course: Course) -> list[str]:
    """The measures that change, or all if none does."""
    measures = course.transient.measures
    moving = [name for name, values in measures.items() if (values != values[0]).any()] or list(measures)
    derived = [name for name in ("mean_in_system", "utilization") if name in moving]
    return [name for name in moving if name not in derived or len(moving) <= _MOST_SHOWN][:_MOST_SHOWN]


def course_tables(course: Course) -> list[Table]:
    curves, names = course.transient, _shown(course)

    def cell(name: str, k: int) -> str:
        estimate = Estimate(float(curves.measures[name][k]), float(curves.errors[name][k]))
        return f"{value_text(estimate)} ± {error_text(estimate.error)}"

    rows = [(f"{time:.6g}", *(cell(name, k) for name in names)) for k, time in enumerate(curves.times)]
    below = ["The JSON has the other measures."] if len(names) < len(curves.measures) else []
    return [result_table(course), Table("Over time", ("time", *names), rows, below=below, labels=0)]


def course_figure(course: Course) -> Figure:
    curves, names = course.transient, _shown(course)
    figure, panels = new_figure(course.title, len(names))
    for name, axes in zip(names, panels, strict=True):
        values, errors = curves.measures[name], np.nan_to_num(curves.errors[name], posinf=np.nan)
        low = values - errors
        low = np.maximum(low, 0) if (values >= 0).all() else low
        axes.fill_between(curves.times, low, values + errors, alpha=0.25, linewidth=0, label="95% interval")
        axes.plot(
            curves.times, values, marker="o" if len(values) <= 30 else "", markersize=3, label="simulated"
        )
        axes.set(xlabel="time", ylabel=name)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
