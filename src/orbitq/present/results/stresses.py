"""The tables and the figure of a stress test."""

from typing import Any

import numpy as np

from orbitq.present.canvas import COLORS, MUTED, Figure, new_figure
from orbitq.present.results.simulation import curves_table, draw_curve
from orbitq.present.tables import Table, parameters_line, result_table, with_error
from orbitq.result import Estimate, plain
from orbitq.studies.stress.result import Stress

_MOST_ROWS = 11
_RESPONSES = {"response_p50": "median", "response_p99": "99th percentile"}
_LABELS = {
    "stuck_probability": "chance of being stuck",
    "attempt_rate": "attempts per unit of time",
    "mean_in_station": "backlog",
    "mean_orbit": "waiting to try again",
}


def scenario_lines(result: Stress) -> list[str]:
    """The shock, what stuck means, and what was found."""
    shock, span = result.shock, result.diagnostics.get("span")
    meaning = shock["stuck"] or f"under half of the calm goodput in the last {span:.3g}"
    lines = [
        f"Shock: {parameters_line(plain(shock['parameters']))} for {shock['for']:.6g}. "
        f"Stuck: {meaning}, at the time {shock['until']:.6g}."
    ]
    if (found := result.found) and found["value"] is not None:
        what = "the shock lasts for" if found["name"] == "for" else f"{found['name']} is"
        edge = with_error(Estimate(found["value"], found["error"])).removesuffix(" ± 0")
        side = "at most" if found["safe"] == "below" else "at least"
        lines.append(
            f"The chance of staying stuck is within {found['risk']:g} if {what} {side} {edge}. There:"
        )
    return lines


def stress_tables(result: Stress) -> list[Table]:
    table, times = result_table(result), result.transient.times
    marks = np.linspace(0, len(times) - 1, _MOST_ROWS).round().astype(int)
    rows = np.union1d(marks, np.flatnonzero(times == result.shock["for"])).tolist()
    above = [*table.above, *scenario_lines(result)]
    return [
        Table(table.title, table.header, table.rows, above=above, below=table.below),
        curves_table(result.transient, result.shown, rows),
    ]


def stress_figure(result: Stress) -> Figure:
    curves, responses = result.transient, [name for name in result.shown if name in _RESPONSES]
    singles = [name for name in result.shown if name not in responses]
    figure, panels = new_figure(result.title, len(singles) + bool(responses))
    for name, axes in zip(singles, panels, strict=False):
        draw_curve(axes, curves, name, COLORS[0])
        axes.set_ylabel(_LABELS.get(name, name))
        if name in ("goodput", "throughput"):
            axes.axhline(result["goodput_before"], color=MUTED, linestyle=":", linewidth=1)
    for name, color in zip(responses, COLORS, strict=False):
        draw_curve(panels[-1], curves, name, color, _RESPONSES[name])
        panels[-1].set_ylabel("response time of answers")
        panels[-1].legend(loc="best")
    for axes in panels:
        shaded = axes.axvspan(0, result.shock["for"], color=COLORS[4], alpha=0.18, linewidth=0)
        axes.set(xlabel="time from the start of the shock", xlim=(0, curves.times[-1]))
        if axes.dataLim.y0 >= 0:
            axes.set_ylim(bottom=-0.02 * axes.get_ylim()[1])
    panels[0].set_ylim(-0.02, 1.02)
    handles: dict[str, Any] = {"the shock": shaded}
    if result.method == "simulation":
        handles["95% interval"] = panels[0].collections[0]
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=2)
    return figure
