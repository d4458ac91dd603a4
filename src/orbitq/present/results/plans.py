"""The table and the figure of a staffing plan."""

import math
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from orbitq.planning.staffing.staffed import Plan
from orbitq.present.canvas import COLORS, Axes, Figure, new_figure
from orbitq.present.tables import Table

_MOST_QUEUES = 6  # in a figure
_COLUMNS = {
    "queue": ("queue", "{}"),
    "start": ("start", "{}"),
    "interval_length": ("min", "{:g}"),
    "calls": ("calls", "{:.6g}"),
    "fractional_agents": ("need", "{:.2f}"),
    "agents": ("agents", "{}"),
    "erlang_c_agents": ("Erlang C", "{}"),
    "scheduled": ("scheduled", "{}"),
    "service_level": ("service", "{:.1%}"),
    "abandon_probability": ("abandon", "{:.1%}"),
    "occupancy": ("occupancy", "{:.1%}"),
    "carryover_service_level": ("carried", "{:.1%}"),
    "given_agents": ("given", "{}"),
    "given_service_level": ("service", "{:.1%}"),
    "given_abandon_probability": ("abandon", "{:.1%}"),
    "given_carryover_service_level": ("carried", "{:.1%}"),
}


def _cell(row: dict[str, Any], key: str) -> str:
    value = row[key]
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if key == "given_service_level" and row["given_status"] == "overloaded":
        return "overloaded"
    text = _COLUMNS[key][1].format(value / 60 if key == "interval_length" else value)
    if key.endswith("carryover_service_level"):
        text += "  " if row[key.replace("carryover_service_level", "status")] == "ok" else " !"
    return text


def _assumptions(settings: dict[str, Any], even: bool) -> list[str]:
    goal = f"Goal: {100 * settings['answer']:g}% answered within {settings['within']:g} s"
    if settings["max_occupancy"] < 1:
        goal += f", occupancy at most {100 * settings['max_occupancy']:g}%"
    goal += f". Intervals of {settings['interval'] / 60:g} min." if even else "."
    if settings["shrinkage"]:
        goal += f" Shrinkage {100 * settings['shrinkage']:g}%."
    callers = "Callers never hang up (Erlang C)."
    if settings["patience"]:
        callers = f"Callers hang up after {settings['patience']:g} s on average"
        delay = settings["redial_delay"] or 0
        redials = f"; {100 * settings['redial']:g}% then redial, after {delay:g} s on average."
        callers += redials if settings["redial"] else " (Erlang A)."
    return [goal, callers]


def plan_table(plan: Plan) -> Table:
    hidden = ["scheduled"] * (not plan.settings["shrinkage"])
    hidden += ["abandon_probability", "given_abandon_probability"] * (not plan.settings["patience"])
    hidden += [key for key in ("queue", "interval_length") if len({row[key] for row in plan.intervals}) == 1]
    keys = [key for key in _COLUMNS if key in plan.intervals[0] and key not in hidden]
    totals = plan.totals
    hours = f"Agent hours: {totals['agent_hours']:.10g} (Erlang C: {totals['erlang_c_hours']:.10g})"
    if plan.settings["shrinkage"]:
        hours += f"; {totals['scheduled_hours']:.10g} to schedule"
    return Table(
        f"Staffing for {plan.source}",
        [_COLUMNS[key][0] for key in keys],
        [[_cell(row, key) for key in keys] for row in plan.intervals],
        above=[*plan.reading.lines(plan.columns), *_assumptions(plan.settings, "interval_length" in hidden)],
        below=[
            f"{hours}.",
            "carried: the service level with carry-over between intervals; ! misses the goal.",
        ],
        labels=keys.index("start") + 1,
    )


def plan_figure(plan: Plan) -> Figure:
    queues = list(dict.fromkeys(row["queue"] for row in plan.intervals))
    shown = queues[:_MOST_QUEUES]
    title = f"Staffing for {PurePath(plan.source).name}"
    title += f" (the first {len(shown)} of {len(queues)} queues)" * (len(shown) < len(queues))
    figure, panels = new_figure(title, 2 * len(shown), 1)
    figure.set_figwidth(8.5)
    for queue, staff, service in zip(shown, panels[::2], panels[1::2], strict=True):
        _draw(
            staff, service, replace(plan, intervals=[row for row in plan.intervals if row["queue"] == queue])
        )
        if len(queues) > 1:
            staff.set_title(queue[:60])
    return figure


def _draw(staff: Axes, service: Axes, plan: Plan) -> None:
    shrinks, patient = plan.settings["shrinkage"], plan.settings["patience"]
    _steps(staff, plan, "agents", "Agents", COLORS[0], "-")
    for key, name, color, dash, wanted in (
        ("erlang_c_agents", "Erlang C", COLORS[4], "--", patient),
        ("scheduled", "Scheduled", COLORS[2], ":", shrinks),
        ("given_agents", "Given", COLORS[3], "-.", "agents" in plan.columns),
    ):
        if wanted:
            _steps(staff, plan, key, name, color, dash)
    staff.set(ylabel="Agents", ylim=(0, None))
    _steps(service, plan, "service_level", "Long run", COLORS[5], "--", 100)
    _steps(service, plan, "carryover_service_level", "With carry-over", COLORS[0], "-", 100)
    if "agents" in plan.columns:
        _steps(service, plan, "given_carryover_service_level", "Given, with carry-over", COLORS[3], "-.", 100)
    service.axhline(100 * (plan.settings["answer"] or 0), color=COLORS[6], linewidth=0.8, label="Goal")
    if len(missed := np.flatnonzero(plan["status"] == "misses")):
        levels = 100 * plan["carryover_service_level"][missed]
        service.plot(missed + 0.5, levels, "v", color=COLORS[1], markersize=5, label="Plan misses")
    service.set(xlabel="Start of interval", ylabel=f"Answered within {plan.settings['within']:g} s (%)")
    count = len(plan.intervals)
    step = next((step for step in (1, 2, 4, 6, 12, 24, 48, 96) if count <= 8 * step), count // 7 + 1)
    starts = [row["start"][:30].replace(" ", "\n") for row in plan.intervals[::step]]
    for axes in (staff, service):
        axes.set_xticks(range(0, count, step), starts)
        axes.set_xlim(0, count)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _steps(axes: Axes, plan: Plan, key: str, name: str, color: str, dash: str, scale: float = 1) -> None:
    values = scale * np.array([row[key] for row in plan.intervals], float)
    axes.stairs(values, baseline=None, label=name, color=color, linestyle=dash, linewidth=1.6)
