"""When each interval of one queue's forecast starts, and how long it lasts where the row says so."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from orbitq.arrays import Floats
from orbitq.planning.names import FORECAST
from orbitq.planning.staffing.forecasts.clocks import (
    DATED,
    spell_numbers,
    take_day_names,
    take_ends,
    with_colon,
)
from orbitq.sheets.instants import DAY, HOUR, WANTED, Instants, instants, label
from orbitq.sheets.schedule import past_midnight
from orbitq.sheets.sheet import Sheet, lines_text, words_of
from orbitq.sheets.values import duration_in, durations, each_distinct, numbers

_HALF_DAY = DAY / 2
_MERIDIEM = r"(?i)[ap]\.?m\.?$"


@dataclass(frozen=True, eq=False)
class Starts:
    """`seconds` only number the rows unless they are `timed`. A length that the row does not state is NaN.

    `clock` is the time of day, if that is known. `daily` says that the rows are whole days.
    """

    seconds: Floats
    labels: list[str]
    lengths: Floats
    clock: Floats | None
    timed: bool
    daily: bool


def read_starts(
    sheet: Sheet, columns: Mapping[str, str], order: str | None, interval: float | None, back: float = 0
) -> Starts:
    """`back` is how long before the time in its row an interval starts, unless the row states its length."""
    column, day = columns["start"], columns.get("date")
    named = take_day_names(sheet, column, day)
    if days := _whole_days(sheet, column, named):
        return Starts(days[0] * DAY, days[1], np.full(len(days[1]), np.nan), None, timed=True, daily=True)
    day = day if day and sheet.filled(day).any() else None
    ends = take_ends(sheet, column)
    spelled = spell_numbers(sheet, columns, dated=bool(day or named), interval=interval)
    if "end" in columns:
        ends = sheet.texts(columns["end"])
        ends = pl.Series([text and with_colon(text) for text in ends], dtype=pl.String) if spelled else ends
    own = instants(sheet, column, None, order)
    sheet.refuse(np.isnan(own.seconds), column, WANTED)
    lengths, shifts = _lengths(sheet, columns, own, ends, order)
    if own.kind == "clock":
        shifts += _afternoons(sheet, column, own.seconds + shifts)
    read = instants(sheet, column, day, order) if day else own
    sheet.refuse(np.isnan(read.seconds), day or column, "a date such as 2025-03-17")
    if read.kind not in ("clock", "date"):
        steps = np.diff(np.unique(read.seconds))
        timed = read.kind == "duration" or (len(steps) > 0 and steps.min() >= 300 and not (steps % 300).any())
        return Starts(read.seconds, _labels(sheet, column, None, read), lengths, None, timed, daily=False)
    starts = np.round(read.seconds + shifts)
    if back:
        starts -= np.where(np.isnan(lengths), back, lengths)
        starts = starts % DAY if read.kind == "clock" else starts
    labels = _labels(sheet, column, day if own.kind != "date" else None, replace(read, seconds=starts))
    if back and read.doubtful and (own.kind == "date" or not day):  # these labels are the cells as written
        labels = [f"until {text}" for text in labels]
    clock = starts % DAY
    if named and not day:
        starts, labels = (
            starts + DAY * named[0],
            [" ".join(pair) for pair in zip(named[1], labels, strict=True)],
        )
    elif read.kind == "clock":
        starts = _over_days(starts)
    starts, lengths = _clock_change(sheet, starts, lengths, dated=read.kind == "date")
    return Starts(starts, labels, lengths, clock, timed=True, daily=_are_days(starts, lengths, read.kind))


def marks_ends(columns: Mapping[str, str], starts: list[Starts]) -> bool:
    """Whether the one column of times has the ends of the intervals, as "Hour Ending" does."""
    words = set(words_of(columns["start"]))
    named = words & {"end", "ending", "ended", "ends"} and not words & {"start", "begin", "from"}
    stated = "length" not in columns and any(np.isfinite(each.lengths).any() for each in starts)
    return bool(named) and not stated and all(each.clock is not None and not each.daily for each in starts)


def _whole_days(
    sheet: Sheet, column: str, named: tuple[Floats, list[str]] | None
) -> tuple[Floats, list[str]] | None:
    """The days and their names, if the starts are days that are named or numbered."""
    if named and not sheet.filled(column).any():
        return named
    values = numbers(sheet, column)
    if FORECAST["date"].rank(column) and (values % 1 == 0).all() and values.max() < 1e8:
        return values, [f"{value:.0f}" for value in values]
    return None


def _over_days(clock: Floats) -> Floats:
    """Times of day with a day added wherever they start over or pass midnight."""
    again = np.diff(clock, prepend=clock[0]) < 0
    repeats = again.any() and (clock[again] == clock[0]).all() and not again[-1]
    return clock + DAY * np.cumsum(again) if repeats else past_midnight(clock)


def _are_days(starts: Floats, lengths: Floats, kind: str) -> bool:
    """Whether the rows are whole days, as their lengths say, or as dates a day or more apart suggest."""
    if kind != "date" or np.isfinite(lengths).any():
        return bool((lengths >= DAY - HOUR).all())
    days = np.unique(starts)
    return bool((np.diff(days) >= DAY - HOUR).all() and (len(days) > 2 or not days[0] % DAY))


def _lengths(
    sheet: Sheet, columns: Mapping[str, str], starts: Instants, ends: pl.Series | None, order: str | None
) -> tuple[Floats, Floats]:
    """The length of each row, and what to add to its start if only its end says AM or PM."""
    lengths, shifts = np.full(sheet.frame.height, np.nan), np.zeros(sheet.frame.height)
    if "length" in columns:
        named = each_distinct(
            sheet.texts(columns["length"]), lambda text: DAY if text.lower() == "daily" else duration_in(text)
        )
        lengths = np.where(np.isnan(named), durations(sheet, columns["length"]), named)
        return np.where(lengths <= 120, 60 * lengths, lengths), shifts  # a bare 30, or 00:30, is minutes
    if ends is None or starts.kind not in ("clock", "date"):
        return lengths, shifts
    read = instants(replace(sheet, frame=ends.alias("end").to_frame()), "end", None, order)
    if read.kind not in ("clock", "date"):
        return lengths, shifts
    lengths = np.round(read.seconds - starts.seconds)
    if read.kind == "clock" or starts.kind == "clock":
        lengths %= DAY
        bare = ~sheet.texts(columns["start"]).str.contains(_MERIDIEM).to_numpy() & (
            starts.seconds % DAY < 13 * HOUR
        )
        said = ends.str.contains(_MERIDIEM).fill_null(False).to_numpy()
        halved = bare & (lengths > _HALF_DAY)
        lengths = np.where(halved, lengths - _HALF_DAY, np.where(lengths == 0, DAY, lengths))
        shifts = np.where(halved & said, np.where(starts.seconds % DAY < _HALF_DAY, _HALF_DAY, -_HALF_DAY), 0)
    short = -lengths % 300  # 9:00-9:29 and 9:00:00-9:29:59 are half an hour
    return np.where(np.isin(short, (1, 60)) & (lengths > 300), lengths + short, lengths), shifts


def _afternoons(sheet: Sheet, column: str, clock: Floats) -> Floats:
    """Twelve hours for the rows after a step from 12:30 to 1:00, on a clock that does not say PM."""
    steps = np.diff(clock, prepend=clock[0])
    falls = (steps < 0) & (clock >= HOUR) & (steps + _HALF_DAY <= HOUR)
    if clock.max() >= 13 * HOUR or not falls.any() or sheet.texts(column).str.contains(_MERIDIEM).any():
        return np.zeros(len(clock))
    sheet.note(f"In '{column}', the times after 12:59 were taken to be in the afternoon.")
    marks = np.where(falls, 1.0, np.where(steps < 0, 0.0, np.nan))
    mornings = (steps > 0) & (clock == clock[0])  # the next day begins
    return (
        _HALF_DAY
        * pl.Series(np.where(mornings, 0, marks), nan_to_null=True).forward_fill().fill_null(0).to_numpy()
    )


def _labels(sheet: Sheet, column: str, day: str | None, read: Instants) -> list[str]:
    if day and (read.doubtful or read.seconds.max() < DATED):
        days = sheet.texts(day)  # as they were written or numbered
        return [f"{name} {label(time % DAY, 'clock')}" for name, time in zip(days, read.seconds, strict=True)]
    if read.doubtful:
        return sheet.texts(column).to_list()
    return [label(time, read.kind) for time in read.seconds.tolist()]


def _clock_change(sheet: Sheet, starts: Floats, lengths: Floats, *, dated: bool) -> tuple[Floats, Floats]:
    """Starts on a clock that is not put back: a night's hour that occurs twice is two real hours."""
    at_night = (starts % DAY < 4 * HOUR) | (starts % DAY >= 23 * HOUR)
    if np.isfinite(usual := np.median(lengths)):  # the interval in which the clock jumps
        lengths = np.where(at_night & np.isin((lengths - usual) % DAY, (HOUR, DAY - HOUR)), usual, lengths)
    times, first, counts = np.unique(starts, return_index=True, return_counts=True)
    if counts.max() != 2 or len(times) < 2:
        return starts, lengths
    second = np.ones(len(starts), bool)
    second[first] = False
    moved = starts.copy()
    for hour in np.unique(starts[second] // HOUR) * HOUR:
        rows = second & (starts // HOUR * HOUR == hour)
        month = int(label(hour, "date")[5:7]) if dated else 10
        if not (
            at_night[rows].all() and rows.sum() * np.diff(times).min() == HOUR and month in (3, 4, 9, 10, 11)
        ):
            return starts, lengths
        moved[rows | (starts >= hour + HOUR)] += HOUR
    if len(np.unique(starts[second] // DAY)) < len(np.unique(starts[second] // HOUR)):
        return starts, lengths
    sheet.warn(
        f"An hour is there twice ({lines_text(sheet.lines[second])}), and was taken for a change of the "
        "clock."
    )
    return moved, lengths
