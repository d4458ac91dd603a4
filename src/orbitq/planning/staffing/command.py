"""`staff`: from a forecast to the agents needed in each interval."""

import math
import statistics
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from orbitq import progress
from orbitq.errors import InputError, located
from orbitq.planning.names import FORECAST, says
from orbitq.planning.reading import Unit, open_table
from orbitq.planning.staffing.carrying import EMPTY, carry
from orbitq.planning.staffing.forecast import MOST_AGENTS, Forecast, read_forecast
from orbitq.planning.staffing.needs import SLACK, Goal, Need, Performance, need, outcome
from orbitq.planning.staffing.retrial_queue import Traffic
from orbitq.planning.staffing.staffed import Plan
from orbitq.sheets.instants import read_window
from orbitq.sheets.reading import Source
from orbitq.sheets.sheet import stem
from orbitq.sheets.values import TimeSpan, seconds, share

_ROUGH = 1e-4  # an error in the service level that is worth a warning

_SETTINGS = {
    "shrinkage": "--shrinkage",
    "patience": "--patience",
    "redial": "--redial",
    "maxoccupancy": "--max-occupancy",
    "within": "--within",
}


def staff(
    forecast: Source,
    *,
    answer: float | str = 0.8,
    within: TimeSpan = 20,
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
    """The fewest agents in each interval that answer the share `answer` of all callers `within` a time.

    Durations are seconds, or text such as "3m". Shares are numbers such as 0.8, or text such as "80%".

    Args:
        forecast: A file, a pair (file name, bytes), a data frame, a mapping of columns, or "sample_forecast",
            with the start, the first attempts and the handle time of each interval, and perhaps its agents.
        answer: The share of callers to answer in time.
        within: The longest wait that counts as in time.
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
        queue: The one queue to plan for, in a forecast with several.
        format: The product that wrote the forecast, such as "genesys", or "table". By default it is found.
        unit: Of the handle times that are plain numbers, such as "ms"; or a mapping from columns to units.

    Returns:
        The agents and the service that they give in each interval, and the totals.

    Examples:
        >>> forecast = {"start": ["09:00", "09:30"], "calls": [100, 200], "handle_time": [180, 180]}
        >>> orbitq.staff(forecast, answer="80%", within="20s")["agents"].tolist()
        [14, 24]
    """
    goal = Goal(
        share("--answer", answer, zero=False, one=False),
        seconds("--within", within, zero=True),
        share("--max-occupancy", max_occupancy, zero=False),
    )
    absent = share("--shrinkage", shrinkage, one=False)
    length, handling = _optional("--interval", interval), _optional("--handle-time", handle_time)
    mean_patience = None if patience in ("inf", math.inf) else _optional("--patience", patience)
    chance, delay = share("--redial", redial), _optional("--redial-delay", redial_delay)
    if chance and mean_patience is None:
        raise InputError(
            "--redial: only callers who hang up redial. Give their mean --patience too, such as 3m."
        )
    if chance and delay is None:
        raise InputError(
            "--redial: give the mean --redial-delay too, such as 5m. `orbitq fit` estimates both."
        )
    opening = None if open is None else read_window("--open", open)
    sheet = open_table(forecast, FORECAST, columns, format, remarks=True)
    for column in sheet.frame.columns:
        if flag := _SETTINGS.get(stem(column)):
            sheet.warn(f"The column '{column}' is not read. Give {flag}, which holds for every interval.")
    if delay and not chance:
        sheet.warn("--redial-delay has no effect, since --redial is 0.")
    habits = (1 / (mean_patience or math.inf), chance, 1 / delay if chance and delay else 0.0)
    with located(sheet.name):
        table = read_forecast(
            sheet,
            given=columns or {},
            order=dates,
            interval=length,
            handle_time=handling,
            unit=unit,
            queue=queue,
            hours=opening,
        )
        rates, times = (table.calls / table.lengths).tolist(), table.handle_times.tolist()
        traffic = [Traffic(rate, 1 / time, *habits) for rate, time in zip(rates, times, strict=True)]
        rows = _planned(table, traffic, goal, absent, sheet.warnings)
        if table.agents is not None:
            _add_given(rows, table, traffic, goal)
    if absent and (people := table.columns.get("agents")) and not says(people, "available phone duty"):
        sheet.warn(
            f"--shrinkage is not applied to '{people}', which counts as agents on the phones. If it is a "
            f"headcount, its service is overstated: multiply it by {1 - absent:.4g}."
        )
    lengths = table.lengths.tolist()
    for row, each, name in zip(rows, lengths, table.queues, strict=True):
        row |= {"interval_length": each, "queue": name}
    settings = {
        "interval": statistics.mode(lengths),
        "answer": goal.answer,
        "within": goal.within,
        "patience": mean_patience,
        "redial": chance,
        "redial_delay": delay,
        "shrinkage": absent,
        "max_occupancy": goal.occupancy,
    }
    hours = {"agent_hours": "agents", "scheduled_hours": "scheduled", "erlang_c_hours": "erlang_c_agents"}
    totals = {
        name: sum(row[key] * row["interval_length"] for row in rows) / 3600 for name, key in hours.items()
    }
    return Plan(
        source=sheet.name,
        intervals=rows,
        settings=settings,
        totals={"calls": float(table.calls.sum()), **totals},
        columns=table.columns,
        reading=table.reading,
        warnings=sheet.warnings + _flags(rows),
    )


def _optional(flag: str, value: TimeSpan | None) -> float | None:
    return None if value is None else seconds(flag, value)


def scheduled(agents: int, shrinkage: float) -> int:
    """The people to schedule so that `agents` of them are on the phones."""
    return math.ceil(agents / (1 - shrinkage) * (1 - SLACK / 1000))


def _planned(
    table: Forecast, traffic: list[Traffic], goal: Goal, shrinkage: float, warnings: list[str]
) -> list[dict[str, Any]]:
    known: dict[Traffic, Need] = {}
    rows, needs, found, classic = [], [], None, None
    for place, each in enumerate(traffic):
        progress.report("Staffing", place / len(traffic))
        with located(f"line {table.lines[place]}"):
            if each.load / goal.occupancy > MOST_AGENTS:
                raise InputError(
                    f"it would take over {MOST_AGENTS:,.0f} agents. Check --unit and --interval."
                )
            patient = Traffic(each.arrival_rate, each.service_rate)
            found = known[each] = known.get(each) or need(each, goal, found)
            classic = known[patient] = known.get(patient) or need(patient, goal, classic)
        needs.append(found)
        calls = float(table.calls[place])
        rows.append(
            {
                "start": table.labels[place],
                "calls": calls,
                "handle_time": float(table.handle_times[place]) if calls else math.nan,
                "load": each.load,
                "fractional_agents": found.fractional,
                "agents": found.agents,
                "scheduled": scheduled(found.agents, shrinkage),
                "erlang_c_agents": classic.agents,
                **_measures(found.outcome),
            }
        )
    levels = _carried(table, traffic, [each.agents for each in needs], [each.outcome for each in needs], goal)
    for row, level in zip(rows, levels, strict=True):
        row |= {"carryover_service_level": level, "status": _status(level, goal)}
    error = max(each.outcome.error for each in needs)
    if error > _ROUGH:
        warnings.append(f"With such redials, service levels may be off by {error:.1g}.")
    return rows


def _measures(each: Performance) -> dict[str, float]:
    names = ("service_level", "abandon_probability", "loss_probability", "mean_wait", "occupancy")
    return {name: float(getattr(each, name)) for name in names}


def _status(level: float, goal: Goal) -> str:
    return "ok" if level >= goal.answer - 1e-6 else "misses"


def _carried(
    table: Forecast, traffic: list[Traffic], agents: Sequence[int], steady: list[Performance], goal: Goal
) -> list[float]:
    """The service level of each interval with carry-over. The center is empty after a gap in the forecast."""
    state, levels = EMPTY, []
    for place, each in enumerate(traffic):
        with located(f"line {table.lines[place]}"):
            before = state if table.follows[place] else EMPTY
            state, level = carry(
                before, each, agents[place], steady[place], float(table.lengths[place]), goal.within
            )
        levels.append(level if each.arrival_rate else 1.0)
    return levels


def _add_given(rows: list[dict[str, Any]], table: Forecast, traffic: list[Traffic], goal: Goal) -> None:
    """Add the service that the forecast's own agents give. Where a cell is empty, the plan's stand in."""
    assert table.agents is not None
    given = table.agents.tolist()
    agents = [
        row["agents"] if math.isnan(count) else int(count) for row, count in zip(rows, given, strict=True)
    ]
    served, steady = cache(outcome), []
    for place, each in enumerate(traffic):
        progress.report("Checking the given agents", place / len(traffic))
        with located(f"line {table.lines[place]}"):
            steady.append(served(each, agents[place], goal.within))
    levels = _carried(table, traffic, agents, steady, goal)
    for place, (row, service) in enumerate(zip(rows, steady, strict=True)):
        status = (
            "overloaded" if service.overloaded else _status(min(levels[place], service.service_level), goal)
        )
        found = {
            "agents": agents[place],
            **_measures(service),
            "carryover_service_level": levels[place],
            "status": status,
        }
        row |= {f"given_{name}": None if math.isnan(given[place]) else value for name, value in found.items()}


def _flags(rows: list[dict[str, Any]]) -> list[str]:
    problems = (
        ("status", "misses", "With carry-over, the plan misses the goal at"),
        ("given_status", "overloaded", "The given agents are overloaded, so the queue only grows, at"),
    )
    flags, several = [], len({row["queue"] for row in rows}) > 1
    for key, status, problem in problems:
        if starts := [
            row["start"] + f" ({row['queue']})" * several for row in rows if row.get(key) == status
        ]:
            flags.append(
                f"{problem} {', '.join(starts[:6])}{f' and {len(starts) - 6} more' * (len(starts) > 6)}."
            )
    return flags
