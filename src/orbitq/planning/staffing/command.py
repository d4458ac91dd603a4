"""`staff`: from a forecast or a log to the agents needed in each interval, and the shifts that cover them."""

import math
import statistics
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from orbitq.errors import InputError, located
from orbitq.formulas.checks import whole
from orbitq.planning.reading import Unit
from orbitq.planning.staffing import reconciling
from orbitq.planning.staffing.center import Center
from orbitq.planning.staffing.exponential.traffic import Traffic
from orbitq.planning.staffing.forecasts.forecast import MOST_AGENTS, Forecast
from orbitq.planning.staffing.forecasts.sources import Intake
from orbitq.planning.staffing.models.summary import ModelSource, summarize
from orbitq.planning.staffing.options import (
    Habits,
    doubtful_times,
    optional_time,
    read_concurrency,
    read_goal,
    read_habits,
)
from orbitq.planning.staffing.patience import observed_patience
from orbitq.planning.staffing.planner import StaffPlanner
from orbitq.planning.staffing.shifts.reading import read_shifts
from orbitq.planning.staffing.staffed import Plan
from orbitq.planning.staffing.tabulating import Tabulation
from orbitq.planning.staffing.whole_day import floor_goal
from orbitq.sheets.instants import read_window
from orbitq.sheets.reading import Source
from orbitq.sheets.values import TimeSpan, share


def staff(
    forecast: Source | None = None,
    *,
    answer: float | str | None = None,
    within: TimeSpan | None = None,
    asa: TimeSpan | None = None,
    max_abandon: float | str | None = None,
    whole_day: bool = False,
    floor: float | str | None = None,
    carry_over: bool = False,
    shifts: Source | None = None,
    calls: float | str | None = None,
    agents: int | None = None,
    model: ModelSource | None = None,
    runs: int | None = None,
    abandon_rate: float | str | None = None,
    observed_wait: TimeSpan | None = None,
    concurrency: float | str = 1,
    interval: TimeSpan | None = None,
    handle_time: TimeSpan | None = None,
    patience: TimeSpan | None = None,
    redial: float | str = 0,
    redial_delay: TimeSpan | None = None,
    shrinkage: float | str = 0,
    max_occupancy: float | str = 1,
    columns: Mapping[str, str] | None = None,
    dates: str | None = None,
    open: str | None = None,
    queue: str | None = None,
    format: str | None = None,
    unit: Unit | None = None,
) -> Plan:
    """The fewest agents in each interval that meet a goal, and the cheapest shifts that cover them.

    Durations are seconds, or text such as "3m". Shares are numbers such as 0.8, or text such as "80%". Every
    goal that is given must be met. If none is, the goal is 80% within 20 seconds.

    Args:
        forecast: A file, a pair (file name, bytes), a data frame, a mapping of columns, or "sample_forecast",
            with the start, the first attempts and the handle time of each interval, and perhaps its agents.
            Or a log with a row for each call, whose typical week is staffed.
        answer: The share of callers to answer in time.
        within: The longest wait that counts as in time.
        asa: The longest average speed of answer: the mean time on hold of those who are answered.
        max_abandon: The greatest share of calls that may be abandoned.
        whole_day: Meet the goal for each day's callers together, and not in every interval.
        floor: With `whole_day`, the least share to answer in time in any interval; by default half of
            `answer`.
        carry_over: Meet the goal as the day runs through, with each interval's queue handed on to the next.
        shifts: A table of shifts with a name, start and end, and perhaps cost, breaks, days, min and max; or
            "sample_shifts".
        calls: In place of a forecast, the calls in one interval, or with `open` in one day.
        agents: One number of agents on the phones whose service to check, in place of the column.
        model: A station or its file, as `fit` writes it, for how callers and agents behave. Its times are
            in seconds.
        runs: How often each plan is simulated, for a model that needs it; by default, from 100 to 1,000
            times.
        abandon_rate: In place of `patience`, the share of calls that was seen to be abandoned.
        observed_wait: The mean time on hold at that abandon rate. Without it, the given agents explain the
            rate.
        concurrency: The chats that an agent handles at once. It does not apply to a voice channel.
        interval: The length of an interval, if not the step between the starts.
        handle_time: One mean handle time for all intervals, in place of the column.
        patience: The mean time after which a caller hangs up. Without it nobody does, as in Erlang C.
        redial: The chance that one who hangs up calls again.
        redial_delay: The mean time until they do.
        shrinkage: The share of scheduled time that is not spent on the phones.
        max_occupancy: The greatest share of that time that agents may be busy.
        columns: The column for any role, such as start, calls, handle_time, wrap_up or queue; or "none".
        dates: "dmy", "mdy" or "ymd", where the forecast leaves it in doubt.
        open: The opening hours, as in "08:00-17:00". Daily totals are spread evenly over them.
        queue: The one queue to plan for, in a forecast or a log with several.
        format: The product that wrote the forecast, such as "genesys", or "table". By default it is found.
        unit: Of the handle times that are plain numbers, such as "ms"; or a mapping from columns to units.

    Returns:
        The agents and the service that they give in each interval, the totals, and any shifts.

    Examples:
        >>> forecast = {"start": ["09:00", "09:30"], "calls": [100, 200], "handle_time": [180, 180]}
        >>> orbitq.staff(forecast, answer="80%", within="20s")["agents"].tolist()
        [14, 24]
    """
    if (forecast is None) == (calls is None):
        raise InputError(
            "give a forecast or a log, such as sample_forecast, or else --calls with --handle-time"
            + ("." if calls is None else ", but not both.")
        )
    goal = read_goal(answer, within, asa, max_abandon, max_occupancy)
    if floor is not None and not whole_day:
        raise InputError("--floor: is for a goal over the --whole-day. Add that, or give --answer.")
    lowest = (
        floor_goal(goal, None if floor is None else share("--floor", floor, one=False)) if whole_day else None
    )
    absent, chats = share("--shrinkage", shrinkage, one=False), read_concurrency(concurrency)
    summary = None if model is None else summarize(model, goal.within)
    habits, warnings = read_habits(summary, patience, redial, redial_delay, abandon_rate, observed_wait)
    runs = None if runs is None else whole("--runs", runs, 30)
    if runs and not (summary and summary.beyond):
        warnings.append("--runs has no effect, since there is no --model that needs simulation.")
    if goal.abandon < 1 and not (habits.patience or habits.abandon_rate):
        raise InputError(
            "--max-abandon: nobody hangs up unless callers have a --patience. Give one, such as 3m."
        )
    kinds, priced, about_shifts = ([], False, []) if shifts is None else read_shifts(shifts)
    hours, about_hours = (None, []) if open is None else read_window("--open", open)
    times = {"--handle-time": handle_time, "--patience": patience, "--redial-delay": redial_delay}
    warnings += about_hours + doubtful_times(times)
    intake = Intake(
        columns={} if columns is None else columns,
        dates=dates,
        interval=optional_time("--interval", interval),
        handle_time=optional_time("--handle-time", handle_time),
        usual_handle_time=summary.service if summary else None,
        wrap_up_known=bool(summary and summary.wrap_up),
        unit=unit,
        queue=queue,
        hours=hours,
        format=format,
    )
    table = intake.number(calls) if forecast is None else intake.table(forecast)
    if agents is not None:
        table = _with_agents(table, agents)
    table, about_wrap_up = reconciling.wrap_up_once(table, summary)
    at_once, about_chats = reconciling.at_once(table, chats)
    notes = summary.notes() if summary else []
    (notes if max(at_once) > 1 else warnings).extend(about_chats)
    if len(set(table.queues)) > 1 and any(each.fewest or each.most < math.inf for each in kinds):
        about_shifts.append(
            f"Each of the {len(set(table.queues))} queues has a roster of its own, so a shift's `min` and "
            "`max` hold for each queue, and not for all together."
        )
    with located(table.source):
        if habits.abandon_rate:
            found, note = observed_patience(
                habits.abandon_rate,
                habits.observed_wait,
                table,
                lambda mean: _traffic(table, replace(habits, patience=mean), at_once),
            )
            habits, notes = replace(habits, patience=found), [*notes, note]
        planner = StaffPlanner(
            Center(table, _traffic(table, habits, at_once), goal),
            summary,
            bool(carry_over),
            lowest,
            absent,
            runs,
        )
        planned, fractional = planner.agents()
        chosen = planner.roster(kinds, planned) if kinds else None
        tabulation = Tabulation(planner, planned, fractional)
        if table.agents is not None:
            tabulation.add_given(table.agents.tolist())
        roster = tabulation.add_roster(*chosen) | {"priced": priced} if chosen else None
    settings: dict[str, Any] = {
        "interval": statistics.mode(table.lengths.tolist()),
        "answer": goal.answer or None,
        "within": goal.within,
        "asa": goal.speed_of_answer if goal.speed_of_answer < math.inf else None,
        "max_abandon": goal.abandon if goal.abandon < 1 else None,
        "whole_day": bool(whole_day),
        "floor": lowest.answer if lowest else None,
        "carry_over": bool(carry_over),
        "patience": habits.patience,
        "redial": habits.redial,
        "redial_delay": habits.delay,
        "concurrency": max(at_once),
        "shrinkage": absent,
        "max_occupancy": goal.occupancy,
    }
    return Plan(
        source=table.source,
        intervals=tabulation.finished_rows(),
        days=tabulation.days,
        shifts=chosen[0].shifts if chosen else [],
        roster=roster,
        settings=settings,
        totals=tabulation.totals,
        columns=table.columns,
        reading=table.reading,
        notes=notes,
        warnings=[
            *table.warnings,
            *warnings,
            *about_shifts,
            *about_wrap_up,
            *reconciling.doubts(table, summary, absent, habits.redial),
            *tabulation.warnings,
        ],
    )


def _with_agents(table: Forecast, agents: int) -> Forecast:
    if whole("--agents", agents) > MOST_AGENTS:
        raise InputError(f"--agents: must be at most {MOST_AGENTS:,.0f}, but is {agents}.")
    columns = {role: name for role, name in table.columns.items() if role != "agents"}
    return replace(table, agents=np.full(len(table.calls), float(agents)), columns=columns)


def _traffic(table: Forecast, habits: Habits, at_once: list[float]) -> list[Traffic]:
    retrial_rate = 1 / habits.delay if habits.redial and habits.delay else 0.0
    callers = (1 / (habits.patience or math.inf), habits.redial, retrial_rate)
    rows = zip((table.calls / table.lengths).tolist(), table.handle_times.tolist(), at_once, strict=True)
    return [Traffic(rate, 1 / (time + habits.away), *callers, count) for rate, time, count in rows]
