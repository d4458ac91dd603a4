"""Where the intervals of one queue lie in time: their order, their lengths, and the opening hours."""

import re
from dataclasses import dataclass, replace

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.errors import InputError
from orbitq.limits import require_memory
from orbitq.planning.columns import Columns, flag
from orbitq.planning.identities import length_text
from orbitq.planning.staffing.forecasts.clocks import DATED, weekday_in
from orbitq.planning.staffing.forecasts.starts import Starts
from orbitq.sheets.instants import DAY, Window, label
from orbitq.sheets.sheet import Sheet, lines_text

USUAL_INTERVAL = 1800.0


@dataclass(frozen=True, eq=False)
class Intervals:
    """One queue's intervals in order. Each has the share `shares[i]` of the calls in row `rows[i]`.

    `clock` is the time of day at which each starts, or NaN.
    """

    rows: Ints
    labels: list[str]
    starts: Floats
    lengths: Floats
    shares: Floats
    clock: Floats


def on_the_wall(parts: list[Intervals]) -> Floats:
    """The starts with any change of the clock undone, and with the weekdays of all queues counted alike."""
    starts, weekdays = [], []
    for part in (part for part in parts if len(part.rows)):
        own = np.round((part.starts - part.clock) / DAY) * DAY + part.clock
        named = weekday_in(part.labels[0].partition(" ")[0])
        if named is not None and own[0] < DATED:
            weekdays.append(named)
            own += ((named - weekdays[0]) % 7 - own[0] // DAY) * DAY
        starts.append(own)
    return np.concatenate(starts)


def follows_on(part: Intervals) -> list[bool]:
    return [False, *(np.diff(part.starts) < part.lengths[:-1] + 1.5).tolist()][: len(part.rows)]


def place_intervals(
    columns: Columns,
    rows: Ints,
    starts: Starts,
    interval: float | None,
    least: float,
    hours: Window | None,
    calls: Floats,
) -> Intervals:
    """`least` is the least step between the starts of any queue."""
    sheet, order = columns.sheet, np.argsort(starts.seconds, kind="stable")
    rows, seconds, labels = rows[order], starts.seconds[order], [starts.labels[place] for place in order]
    gaps = np.round(np.diff(seconds), 3 if starts.timed else 12)
    if not gaps.all():
        place = int(np.argmin(gaps))
        lacking = [f"their queues ({flag('queue')})"] + ["their dates"] * bool(seconds.max() < 2 * DAY)
        raise InputError(
            f"lines {sheet.lines[rows[place]]} and {sheet.lines[rows[place + 1]]} both start at "
            f"{labels[place]}. Add their calls together, or tell them apart by a column of "
            f"{' or of '.join(lacking)}."
        )
    clock = np.full(len(rows), np.nan) if starts.clock is None else starts.clock[order]
    found = Intervals(rows, labels, seconds, starts.lengths[order], np.ones(len(rows)), clock)
    if starts.daily and (hours or interval is None):
        return _open_days(columns, found, interval, hours)
    if interval is None and np.isfinite(found.lengths).all():
        overlaps = np.append(found.lengths[:-1] > gaps + 1.5, False) | (found.lengths <= 0)
        sheet.part(rows).refuse(overlaps, columns["start"], "an interval that ends by the start of the next")
    else:
        length = _interval(sheet, gaps if starts.timed else gaps[:0], least, interval)
        found = replace(found, lengths=np.full(len(rows), length))
    if not starts.timed:
        found = replace(found, starts=np.cumsum(found.lengths))
    if found.lengths.min() < 120:
        cause = "--interval counts seconds, so write 30m for half an hour." if interval else (
            f"If '{columns['start']}' is not in seconds, write its times as 08:30."
        )  # fmt: skip
        sheet.warn(f"An interval of {length_text(found.lengths.min())} is too short to staff for. {cause}")
    return found if hours is None else _within(columns, found, hours, calls)


def _interval(sheet: Sheet, gaps: Floats, least: float, interval: float | None) -> float:
    if len(gaps) and (interval or (len(gaps) > 2 and np.ptp(gaps) == 0)):
        least = float(gaps.min())
    if least == np.inf:
        if interval is None:
            sheet.warn(
                "The starts do not show how long an interval is, so it is 30m. Give --interval if not."
            )
        return interval or USUAL_INTERVAL
    if interval is None:
        if (len(gaps) and np.median(gaps) > 1.5 * least) or least > 3600:
            sheet.warn(
                f"An interval was taken to last {least / 60:g}m, the least step. Give --interval if not."
            )
        elif ((gaps[1:] == gaps[:-1]) & (gaps[1:] > 1.5 * least) & (gaps[1:] <= 3600)).any():
            sheet.warn(
                f"Each interval was taken to last {least / 60:g}m, though some rows are further apart. If "
                "those last longer, write each start as a range, such as 18:00-19:00."
            )
        return least
    if len(gaps) and least < interval - 1.5:
        raise InputError(
            f"rows are {least / 60:g}m apart, but --interval is {interval / 60:g}m. Correct it, or omit it."
        )
    if len(gaps) and least > interval + 1.5:
        sheet.warn(f"Rows are at least {least / 60:g}m apart, but --interval is {interval / 60:g}m.")
    return interval


def _open_days(columns: Columns, days: Intervals, interval: float | None, hours: Window | None) -> Intervals:
    """Each day's calls, spread evenly over the opening hours."""
    sheet, steps = columns.sheet, np.diff(days.starts)
    if len(steps) > 1 and steps.min() > 6 * DAY:
        if hours is None:
            raise InputError(
                "rows are a week or more apart. Give a row for each interval, or one for each day with "
                "--open."
            )
        sheet.warn("Rows are a week or more apart, but each was taken to hold the calls of one day.")
    if hours is None:
        raise InputError(
            "has a total for each day, and staffing depends on the hours in which those calls come. Give the "
            "opening hours, as in --open 08:00-17:00, or a row for each interval."
        )
    length = (hours[1] - hours[0]) % DAY or DAY
    count = length / (interval or length)
    if count % 1:
        raise InputError(
            f"--interval: does not divide the {length / 3600:g} hours of --open. Use 15m, 30m or 1h."
        )
    require_memory(2000 * count * len(days.rows), "a plan with so many intervals")
    sheet.warn(
        "Each day's calls were spread evenly over the opening hours (--open). The busy hours need more "
        "agents than this, and the quiet ones fewer."
    )
    offsets = hours[0] + np.arange(count) * length / count
    names = [re.sub(r"[ T]\d\d?:\d\d.*", "", text) for text in days.labels]
    size = len(names) * len(offsets)
    return Intervals(
        np.repeat(days.rows, len(offsets)),
        [f"{name} {label(offset, 'clock')}" for name in names for offset in offsets],
        np.add.outer(days.starts // DAY * DAY, offsets).ravel(),
        np.full(size, length / count),
        np.full(size, 1 / count),
        np.tile(offsets % DAY, len(names)),
    )


def _within(columns: Columns, found: Intervals, hours: Window, calls: Floats) -> Intervals:
    """The parts of the intervals that lie within the opening hours, each with its share of the calls."""
    if np.isnan(found.clock).any():
        raise InputError(
            f"--open: '{columns['start']}' has no times of day. Write them as 08:30, or leave out --open."
        )
    sheet, span = columns.sheet, (hours[1] - hours[0]) % DAY
    if not span:
        return found
    since_opening = (found.clock - hours[0]) % DAY
    delays = np.where(since_opening < span, 0, DAY - since_opening)
    lengths = np.clip(span - (since_opening + delays) % DAY, 0, np.maximum(found.lengths - delays, 0))
    shares, inside = lengths / found.lengths, lengths > 0
    if lost := float(calls[found.rows] @ (1 - shares)):
        where = f" ({lines_text(sheet.lines[found.rows[shares < 1]])})" * bool(sheet.lines.any())
        cut = (
            " An interval that is partly open keeps that share of its calls. If they all come while it is "
            "open, write its start as a range, such as 08:30-09:00."
        ) * bool((inside & (shares < 1)).any())
        sheet.warn(
            f"{round(lost, 1):,.10g} calls outside the hours of --open{where} are not staffed for.{cut}"
        )
    clock = (found.clock + delays) % DAY
    labels = [
        re.sub(r"\d\d?:\d\d.*", label(time, "clock"), text) if delay else text
        for text, time, delay, kept in zip(found.labels, clock, delays, inside, strict=True)
        if kept
    ]
    arrays = (found.starts + delays, lengths, found.shares * shares, clock)
    return Intervals(found.rows[inside], labels, *(each[inside] for each in arrays))
