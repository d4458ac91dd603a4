"""A forecast as arrays: the start, calls, handle time and agents of each interval, in order of time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from orbitq.arrays import Floats
from orbitq.errors import InputError
from orbitq.planning import columns as roles
from orbitq.sheets.instants import DAY, WANTED, instants, label
from orbitq.sheets.schedule import past_midnight
from orbitq.sheets.sheet import Sheet
from orbitq.sheets.values import durations, numbers

USUAL_INTERVAL = 1800.0
MOST_AGENTS = 1e6

_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_WEEKDAY = rf"(?i)^({'|'.join(_WEEKDAYS)})[a-z]*\.?"


@dataclass(frozen=True, eq=False)
class Forecast:
    """`follows[i]` says that interval i starts when the one before it ends. Agents not given are NaN."""

    labels: list[str]
    lines: list[int]
    calls: Floats
    handle_times: Floats
    agents: Floats | None
    follows: list[bool]
    interval: float
    columns: dict[str, str]


def read_forecast(
    sheet: Sheet,
    given: Mapping[str, str] | None,
    order: str | None,
    interval: float | None,
    handle_time: float | None,
) -> Forecast:
    sheet.refuse_malformed()
    columns = roles.assign(sheet, roles.FORECAST, given)
    roles.require(sheet, columns, "start", "the start of each interval")
    roles.require(sheet, columns, "calls", "the number of calls")
    _drop_unlabeled_total(sheet, columns)
    calls = numbers(sheet, columns["calls"])
    sheet.refuse(~((calls >= 0) & (calls < 1e12)), columns["calls"], "a number of calls, 0 or more")
    if handle_time is not None:
        columns.pop("handle_time", None)
    handle_times = (
        _handle_times(sheet, columns, calls) if handle_time is None else np.full(len(calls), handle_time)
    )
    agents = _agents(sheet, columns["agents"]) if "agents" in columns else None
    starts, labels, timed = _starts(sheet, columns, order)
    rows = np.argsort(starts, kind="stable")
    lines, gaps = sheet.lines[rows], np.round(np.diff(starts[rows]), 3 if timed else 12)
    if not gaps.all():
        place = int(np.argmin(gaps))
        raise InputError(
            f"lines {lines[place]} and {lines[place + 1]} both start at {labels[rows[place]]}. "
            "Add their calls together, or add a column of dates."
        )
    interval = _interval(sheet, gaps, timed, interval)
    return Forecast(
        labels=[labels[row] for row in rows],
        lines=lines.tolist(),
        calls=calls[rows],
        handle_times=handle_times[rows],
        agents=None if agents is None else agents[rows],
        follows=[False, *((gaps < interval + 1.5) | (not timed)).tolist()],
        interval=interval,
        columns=columns,
    )


def _drop_unlabeled_total(sheet: Sheet, columns: dict[str, str]) -> None:
    """Drop a last row whose start is empty or words, and whose calls are the sum of the others'."""
    calls = numbers(sheet, columns["calls"])
    start = str(sheet.frame[columns["start"]][-1]) if sheet.frame[columns["start"]].dtype == pl.String else ""
    timeless = not sheet.filled(columns["start"])[-1] or (start and not any(map(str.isdigit, start)))
    if len(calls) > 1 and timeless and np.isclose(calls[-1], calls[:-1].sum(), rtol=0.01):
        sheet.keep(np.arange(len(calls)) < len(calls) - 1)


def _handle_times(sheet: Sheet, columns: dict[str, str], calls: Floats) -> Floats:
    """An interval without calls needs none, and gets that of the last interval with one."""
    column = roles.require(sheet, columns, "handle_time", "the handle time, and --handle-time is not given")
    times = durations(sheet, column)
    sound = (times >= 1e-9) & (times <= 1e9)
    sheet.refuse(~sound & (calls > 0), column, "a duration above 0, such as 180, 3m or 0:03:00")
    if (
        (times[sound] < 15).all()
        and sound.any()
        and np.array_equal(times, numbers(sheet, column), equal_nan=True)
    ):
        sheet.warn(f"'{column}' was read as seconds. If it holds minutes, name it '{column} (min)'.")
    return pl.Series(np.where(sound, times, np.nan), nan_to_null=True).forward_fill().fill_null(1).to_numpy()


def _agents(sheet: Sheet, column: str) -> Floats:
    agents = numbers(sheet, column)
    wrong = ~((agents >= 0) & (agents <= MOST_AGENTS)) & sheet.filled(column)
    sheet.refuse(wrong, column, f"a number of agents from 0 to {MOST_AGENTS:,.0f}")
    whole = np.floor(agents + 1e-9)
    if (agents > whole + 1e-9).any():
        sheet.warn(f"Fractions in '{column}' were rounded down.")
    return whole


def _starts(sheet: Sheet, columns: dict[str, str], order: str | None) -> tuple[Floats, list[str], bool]:
    """The starts, their labels, and whether they are in seconds and not just numbered."""
    column, day = columns["start"], columns.get("date")
    weekdays = None
    for name, pattern in ((column, rf"{_WEEKDAY},?\s+\d+:"), (day, f"{_WEEKDAY}$")):
        if name and sheet.frame[name].dtype == pl.String and sheet.frame[name].str.contains(pattern).all():
            weekdays, day = sheet.frame[name].forward_fill().str.extract(_WEEKDAY).str.to_titlecase(), None
            sheet.frame = sheet.frame.with_columns(sheet.frame[name].str.replace(rf"{_WEEKDAY},?\s*", ""))
    if day:  # merged cells give the date on a day's first row only
        sheet.frame = sheet.frame.with_columns(sheet.frame[day].forward_fill())
    read = instants(sheet, column, None, order)
    sheet.refuse(np.isnan(read.seconds), column, WANTED)
    if day and read.kind == "number":
        raise InputError(
            f"'{column}' holds plain numbers beside the dates in '{day}'. Write times such as 08:30."
        )
    if day:
        clock, read = read, instants(sheet, column, day, order)
        sheet.refuse(np.isnan(read.seconds), day, "a date such as 2025-03-17")
        if read.doubtful or read.seconds.max() < 1000 * DAY:  # days as they were written or numbered
            days = sheet.frame[day].cast(pl.String)
            labels = [
                f"{name} {label(time % DAY, 'clock')}" for name, time in zip(days, clock.seconds, strict=True)
            ]
            return read.seconds, labels, True
    starts = read.seconds
    labels = (
        sheet.frame[column].to_list()
        if read.doubtful
        else [label(time, read.kind) for time in starts.tolist()]
    )
    if weekdays is not None:
        places = np.array([_WEEKDAYS.index((name or "mon").lower()) for name in weekdays])
        starts = starts + DAY * ((places - places[0]) % 7)
        labels = [f"{name} {text}" for name, text in zip(weekdays, labels, strict=True)]
    elif read.kind == "clock":
        again = np.diff(starts, prepend=starts[0]) < 0
        repeats = again.any() and (starts[again] == starts[0]).all() and not again[-1]
        starts = starts + DAY * np.cumsum(again) if repeats else past_midnight(starts)
    steps = np.diff(np.unique(starts))
    in_seconds = len(steps) > 0 and steps.min() >= 300 and not (steps % 300).any()
    return starts, labels, read.kind != "number" or in_seconds


def _interval(sheet: Sheet, gaps: Floats, timed: bool, interval: float | None) -> float:
    if not timed or not len(gaps):
        if interval is None:
            sheet.warn(
                "The starts do not show how long an interval is, so it is 30m. Give --interval if not."
            )
        return interval or USUAL_INTERVAL
    least = float(gaps.min())
    if interval is None:
        if np.median(gaps) > 1.5 * least or 3600 < least < DAY:
            sheet.warn(
                f"An interval was taken to last {least / 60:g}m, the least step. Give --interval if not."
            )
        return least
    if least < interval - 1.5:
        raise InputError(
            f"rows are {least / 60:g}m apart, but --interval is {interval / 60:g}m. Correct it, or omit it."
        )
    if least > interval + 1.5:
        sheet.warn(f"Rows are at least {least / 60:g}m apart, but --interval is {interval / 60:g}m.")
    return interval
