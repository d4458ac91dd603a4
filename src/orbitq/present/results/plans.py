"""The tables and the figure of a staffing plan."""

import math
import re
import statistics
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from orbitq.planning.staffing.staffed import Plan
from orbitq.present.canvas import COLORS, Axes, Figure, new_figure
from orbitq.present.tables import Table
from orbitq.present.timelines import Timeline

_MOST_QUEUES = 6  # in a figure
_COLUMNS = {
    "queue": ("queue", "{}"),
    "day": ("day", "{}"),
    "start": ("start", "{}"),
    "interval_length": ("min", "{:g}"),
    "calls": ("calls", "{:.6g}"),
    "fractional_agents": ("need", "{:.2f}"),
    "agents": ("agents", "{}"),
    "agent_hours": ("agent hours", "{:.10g}"),
    "erlang_c_agents": ("Erlang C", "{}"),
    "fractional_scheduled": ("gross", "{:.2f}"),
    "scheduled": ("scheduled", "{}"),
    "service_level": ("service", "{:.1%}"),
    "speed_of_answer": ("ASA", "{:.1f}"),
    "abandon_probability": ("abandon", "{:.1%}"),
    "occupancy": ("occupancy", "{:.1%}"),
    "carryover_service_level": ("carried", "{:.1%}"),
    "given_agents": ("given", "{}"),
    "given_service_level": ("service", "{:.1%}"),
    "given_speed_of_answer": ("ASA", "{:.1f}"),
    "given_abandon_probability": ("abandon", "{:.1%}"),
    "given_carryover_service_level": ("carried", "{:.1%}"),
    "rostered": ("rostered", "{}"),
    "rostered_hours": ("rostered hours", "{:.10g}"),
    "rostered_carryover_service_level": ("carried", "{:.1%}"),
}
_MEASURE = re.compile(r"(given_|)(service_level|speed_of_answer|abandon_probability|occupancy)")


def _hours(value: float) -> str:
    return f"{round(value, 2):.10g}"


def _cell(row: dict[str, Any], key: str, style: str) -> str:
    value = row[key]
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if key == "given_service_level" and row["given_status"] == "overloaded":
        return "overloaded"
    if key.endswith("_hours"):
        return _hours(value)
    text = style.format(
        value / 60 if key == "interval_length" else round(value, 1) if key == "calls" and value > 1 else value
    )
    if key.endswith("carryover_service_level"):
        text += "  " if row[key.replace("carryover_service_level", "status")] == "ok" else " !"
    return text


def _goal(settings: dict[str, Any]) -> str:
    aims = []
    if settings["answer"]:
        aims.append(f"{100 * settings['answer']:g}% answered within {settings['within']:g} s")
    if settings["asa"]:
        aims.append(f"an average speed of answer of at most {settings['asa']:g} s")
    if settings["max_abandon"]:
        aims.append(f"at most {100 * settings['max_abandon']:g}% abandoned")
    if settings["whole_day"]:
        aims[-1] += " over each day"
        if settings["floor"]:
            aims.append(f"at least {100 * settings['floor']:g}% in time in every interval")
    if settings["max_occupancy"] < 1:
        aims.append(f"occupancy at most {100 * settings['max_occupancy']:g}%")
    return f"Goal: {', '.join(aims)}{', with carry-over' * settings['carry_over']}."


def assumptions(plan: Plan) -> list[str]:
    """How the input was read, the goal, and how callers behave."""
    settings, goal = plan.settings, _goal(plan.settings)
    if len({row["interval_length"] for row in plan.intervals}) == 1:
        goal += f" Intervals of {settings['interval'] / 60:g} min."
    if settings["shrinkage"]:
        goal += f" Shrinkage {100 * settings['shrinkage']:g}%."
    if settings["concurrency"] > 1:
        goal += f" An agent handles {settings['concurrency']:g} chats at once."
    callers = "Callers never hang up (Erlang C)."
    if settings["patience"]:
        callers = f"Callers hang up after {settings['patience']:.4g} s on average"
        delay = settings["redial_delay"] or 0
        redials = f"; {100 * settings['redial']:.4g}% then redial, after {round(delay, 1):g} s on average."
        callers += redials if settings["redial"] else " (Erlang A)."
    if _simulated(plan):
        callers = f"For the long run: {callers[0].lower()}{callers[1:]}"
    return [*(plan.reading.lines(plan.columns) if plan.columns else []), *plan.notes, goal, callers]


def _simulated(plan: Plan) -> bool:
    return "carryover_error" in plan.intervals[0]


def _service(plan: Plan, prefix: str) -> str:
    totals = plan.totals
    lost = totals[f"{prefix}abandon_probability"]
    return (
        f"{totals[f'{prefix}service_level']:.1%} within {plan.settings['within']:g} s, "
        f"ASA {totals[f'{prefix}speed_of_answer']:.1f} s{f', {lost:.1%} abandoned' * (lost > 0)}"
    )


def findings(plan: Plan) -> list[str]:
    """The hours, and the service to all callers together."""
    totals, settings = plan.totals, plan.settings
    hours = f"Agent hours: {_hours(totals['agent_hours'])}"
    if settings["answer"] or settings["asa"]:
        hours += f" (Erlang C: {_hours(totals['erlang_c_hours'])})"
    if settings["shrinkage"]:
        hours += f"; {_hours(totals['scheduled_hours'])} to schedule"
    lines = [f"{hours}."]
    if len(plan.intervals) > 1:
        span = "day" if len({day["day"] for day in plan.days}) == 1 else "period"
        lines.append(f"The whole {span}, with carry-over: {_service(plan, 'carryover_')}.")
    if _simulated(plan):
        errors = [row["carryover_error"] for row in plan.intervals if row["calls"]] or [0]
        lines.append(
            f"Simulated service levels are within {100 * statistics.median(errors):.1f} points in a typical "
            f"interval, and {100 * max(errors):.1f} at most (95%). More --runs narrow that."
        )
    return lines


def roster_findings(plan: Plan) -> list[str]:
    if plan.roster is None:
        return []
    roster = plan.roster
    proof = (
        "proven the least"
        if roster["proven"]
        else f"not proven the least, which is {roster['bound']:,.10g} or more"
    )
    cost = f"{'Cost' if roster['priced'] else 'Hours on duty'}: {round(roster['cost'], 2):,.10g}"
    return [
        f"{cost}, {proof}. People on shifts: {sum(each['count'] for each in plan.shifts):,}.",
        f"Under this roster, with carry-over: {_service(plan, 'rostered_carryover_')}.",
    ]


def breaks_text(shift: dict[str, Any]) -> str:
    several = len(shift["breaks"]) > 1
    return "; ".join(f"{each['count']} at " * several + each["times"] for each in shift["breaks"])


def _table(plan: Plan, title: str, rows: list[dict[str, Any]], **notes: Any) -> Table:
    """A plan that is made for the day as it runs through shows that service in place of the long run's."""
    settings = plan.settings
    hidden = ["fractional_scheduled", "scheduled"] * (not settings["shrinkage"])
    hidden += ["abandon_probability", "given_abandon_probability"] * (not settings["patience"])
    hidden += ["erlang_c_agents"] * (not settings["answer"] and not settings["asa"])
    hidden += ["fractional_agents", "fractional_scheduled"] * settings["whole_day"]
    hidden += ["rostered"] * (plan.roster is None)
    hidden += [key for key in ("queue", "day", "interval_length") if len({row.get(key) for row in rows}) == 1]
    if settings["carry_over"] or (len(plan.intervals) == 1 and not _simulated(plan)):
        hidden += ["carryover_service_level", "given_carryover_service_level"]
    columns = []
    for key, (header, style) in _COLUMNS.items():
        if key in rows[0] and key not in hidden:
            match = _MEASURE.fullmatch(key) if settings["carry_over"] else None
            header = "service" if settings["carry_over"] and header == "carried" else header
            columns.append((f"{match[1]}carryover_{match[2]}" if match else key, header, style))
    return Table(
        title,
        [header for _, header, _ in columns],
        [[_cell(row, key, style) for key, _, style in columns] for row in rows],
        labels=sum(key in ("queue", "day", "start") for key, _, _ in columns),
        **notes,
    )


def plan_table(plan: Plan) -> list[Table]:
    settings, legend = plan.settings, ["ASA: the average speed of answer, in seconds."]
    if settings["shrinkage"] and not settings["whole_day"]:
        legend.append("gross: the need after shrinkage.")
    missed = "floor" if settings["whole_day"] else "goal"
    carried = f"carried: the service level with carry-over between intervals; ! misses the {missed}."
    if settings["carry_over"]:
        carried = f"The service is that with carry-over between intervals; ! misses the {missed}."
    shown = settings["carry_over"] or len(plan.intervals) > 1 or _simulated(plan)
    below = [*findings(plan), " ".join(legend), *[carried] * shown]
    tables = [
        _table(plan, f"Staffing for {plan.source}", plan.intervals, above=assumptions(plan), below=below)
    ]
    if len(plan.days) > 1:
        tables.append(_table(plan, "Each day", plan.days))
    if plan.roster is not None:
        used = [each | {"breaks": breaks_text(each)} for each in plan.shifts if each["count"]]
        keys = [key for key in ("queue", "day") if len({each[key] for each in plan.shifts}) > 1]
        keys += ["name", "start", "end", *["breaks"] * any(each["breaks"] for each in used)]
        header = [*("shift" if key == "name" else key for key in keys), "people"]
        header.append("cost" if plan.roster["priced"] else "hours")
        rows = [
            [*(str(each[key]) for key in keys), str(each["count"]), f"{round(float(each['cost']), 2):,.10g}"]
            for each in used
        ]
        tables.append(Table("Shifts", header, rows, below=roster_findings(plan), labels=len(keys)))
    return tables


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
    given = "given_agents" in plan.intervals[0]
    line = Timeline(plan.intervals)
    line.steps(staff, "agents", "Agents", COLORS[0], "-")
    for key, name, color, dash, wanted in (
        ("erlang_c_agents", "Erlang C", COLORS[4], "--", patient),
        ("scheduled", "Scheduled", COLORS[2], ":", shrinks),
        ("given_agents", "Given", COLORS[3], "-.", given),
        ("rostered", "Rostered", COLORS[1], "-", plan.roster),
    ):
        if wanted:
            line.steps(staff, key, name, color, dash)
    staff.set(ylabel="Agents", ylim=(0, None))
    if not plan.settings["carry_over"]:
        line.steps(service, "service_level", "Long run", COLORS[5], "--", 100)
    line.steps(service, "carryover_service_level", "With carry-over", COLORS[0], "-", 100)
    if plan.roster:
        line.steps(service, "rostered_carryover_service_level", "Under the roster", COLORS[1], "-", 100)
    if given:
        line.steps(service, "given_carryover_service_level", "Given, with carry-over", COLORS[3], "-.", 100)
    if plan.settings["answer"]:
        goal = "Goal for the day" if plan.settings["whole_day"] else "Goal"
        service.axhline(100 * plan.settings["answer"], color=COLORS[6], linewidth=0.8, label=goal)
    if len(missed := np.flatnonzero(plan["status"] == "misses")):
        levels = 100 * plan["carryover_service_level"][missed]
        service.plot(
            (line.starts + line.ends)[missed] / 2,
            levels,
            "v",
            color=COLORS[1],
            markersize=5,
            label="Plan misses",
        )
    service.set(xlabel="Start of interval", ylabel=f"Answered within {plan.settings['within']:g} s (%)")
    for axes in (staff, service):
        line.mark(axes)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
