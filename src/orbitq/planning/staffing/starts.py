"""When each interval of one queue's forecast starts, and how long it lasts where the row says so."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from orbitq.arrays import Floats
from orbitq.errors import InputError
from orbitq.planning.names import says
from orbitq.sheets.instants import DAY, WANTED, Instants, instants, label
from orbitq.sheets.schedule import past_midnight
from orbitq.sheets.sheet import Sheet, lines_text
from orbitq.sheets.values import duration_in, durations, each_distinct, numbers

CLOCK = r"\d{1,2}(?:[:.h]?\d\d)?(?::\d\d)?\s*(?:[ap]\.?m\.?)?"

_HOUR, _HALF_DAY = 3600.0, DAY / 2
_WEEKDAYS = (
    "mon monday mo montag lundi lunes пн понедельник 月 月曜 月曜日",
    "tue tues tuesday di dienstag mardi martes вт вторник 火 火曜 火曜日",
    "wed weds wednesday mi mittwoch mercredi miércoles ср среда 水 水曜 水曜日",
    "thu thur thurs thursday do donnerstag jeudi jueves чт четверг 木 木曜 木曜日",
    "fri friday fr freitag vendredi viernes пт пятница 金 金曜 金曜日",
    "sat saturday sa samstag samedi sábado сб суббота 土 土曜 土曜日",
    "sun sunday so sonntag dimanche domingo вс воскресенье 日 日曜 日曜日",
)
_WEEKDAY_OF = {name: day for day, names in enumerate(_WEEKDAYS) for name in names.split()}
_RANGE = re.compile(rf"(?i)(.*[\s,])??({CLOCK})\s*(?:-|–|—|~|〜|to)\s*(?(1)(?:\S+[-/.]\S+\s+)?)({CLOCK})")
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


def weekday_in(text: str) -> int | None:
    """The day that a word names, from 0 for Monday."""
    return _WEEKDAY_OF.get(text.strip(" .,").lower())


def read_starts(
    sheet: Sheet, columns: Mapping[str, str], order: str | None, interval: float | None
) -> Starts:
    column, day = columns["start"], columns.get("date")
    weekdays = _take_weekdays(sheet, column, day)
    if weekdays is not None and not sheet.filled(column).any():
        names = [_WEEKDAYS[int(each)][:3].title() for each in weekdays]
        return Starts(_days_passed(weekdays) * DAY, names, np.full(len(names), np.nan), None, True, True)
    day = None if weekdays is not None and day and not sheet.filled(day).any() else day
    ends = _split_ranges(sheet, column)
    if (
        _read_plain_clocks(sheet, columns, dated=bool(day) or weekdays is not None, interval=interval)
        and "end" in columns
    ):
        ends = pl.Series(
            [text and _clock_text(text) for text in sheet.texts(columns["end"])], dtype=pl.String
        )
    elif "end" in columns:
        ends = sheet.texts(columns["end"])
    clock = instants(sheet, column, None, order)
    sheet.refuse(np.isnan(clock.seconds), column, WANTED)
    lengths, shifts = _lengths(sheet, columns, clock, ends, order)
    if clock.kind == "clock":
        shifts += _afternoons(sheet, column, clock.seconds + shifts)
    read = instants(sheet, column, day, order) if day else clock
    if day:
        sheet.refuse(np.isnan(read.seconds), day, "a date such as 2025-03-17")
    starts = read.seconds + shifts
    starts = np.round(starts) if read.kind in ("clock", "date") else starts
    labels = _labels(sheet, column, day, replace(read, seconds=starts), clock.kind)
    times = starts % DAY if read.kind in ("clock", "date") else None
    if weekdays is not None and not day:
        starts = starts + DAY * _days_passed(weekdays)
        labels = [
            f"{_WEEKDAYS[int(each)][:3].title()} {text}" for each, text in zip(weekdays, labels, strict=True)
        ]
    elif read.kind == "clock":
        again = np.diff(starts, prepend=starts[0]) < 0
        repeats = again.any() and (starts[again] == starts[0]).all() and not again[-1] and starts[0] != _HOUR
        starts = starts + DAY * np.cumsum(again) if repeats else past_midnight(starts)
    if times is not None:
        starts, lengths = _clock_change(sheet, starts, lengths, dated=read.kind == "date")
    steps = np.diff(np.unique(starts))
    timed = read.kind != "number" or (len(steps) > 0 and steps.min() >= 300 and not (steps % 300).any())
    if read.kind == "date" and np.isnan(lengths).all():
        daily = (
            steps.min() >= DAY - _HOUR and (len(steps) > 1 or not starts[0] % DAY)
            if len(steps)
            else not starts[0] % DAY
        )
    else:
        daily = (lengths >= DAY - _HOUR).all()
    return Starts(starts, labels, lengths, times, timed, bool(daily))


def _put(sheet: Sheet, column: str, cells: list[str | None] | pl.Series) -> None:
    sheet.frame = sheet.frame.with_columns(pl.Series(column, cells, pl.String))


def _take_weekdays(sheet: Sheet, column: str, day: str | None) -> Floats | None:
    """The weekday of each row, if it has no date. The name is taken out of its cell."""
    for name in filter(None, (column, day)):
        parts = (
            sheet.texts(name)
            .str.extract_groups(r"^([^\W\d]+)\.?,?\s*(\d\d?(?::.*|\s*(?i:[ap]m).*))?$")
            .struct.unnest()
        )
        days = each_distinct(parts.to_series(0), lambda text: _WEEKDAY_OF.get(text.lower(), np.nan))
        if np.isfinite(days).all():
            _put(sheet, name, parts.to_series(1))
            return days
    return None


def _days_passed(weekdays: Floats) -> Floats:
    """Days since the first row. Where rows run through the week more than once, so do the days."""
    steps = np.diff(weekdays, prepend=weekdays[0]) % 7
    in_blocks = (steps > 0).mean() < 0.6 or len(set(weekdays)) == len(weekdays)
    return np.cumsum(steps) if in_blocks else (weekdays - weekdays[0]) % 7


def _clock_text(text: str) -> str:
    """9, 930, 9.30 and 9h30 as times with a colon."""
    match = re.fullmatch(r"(?i)(\d{1,2}?)(?:[.h]?(\d\d))?(\s*[ap]\.?m\.?)?", text.strip())
    return f"{match[1]}:{match[2] or '00'}{match[3] or ''}" if match else text.strip()


def _split_ranges(sheet: Sheet, column: str) -> pl.Series | None:
    """The ends, if the cells are ranges such as 9:00-9:30. Only their starts stay in the column."""
    matches = [_RANGE.fullmatch((text or "")[:80]) for text in sheet.texts(column)]
    found = [match for match in matches if match]
    zoned = len({match[3] for match in found}) < 3 and any(
        re.search(r":\d\d:\d\d-0\d:?[03]0$", match[0]) for match in found
    )
    monthly = any(re.fullmatch(r"\d{4}-\d\d", match[0]) for match in found)
    if len(found) < len(matches) or zoned or monthly:
        return None
    _put(sheet, column, [(match[1] or "") + _clock_text(match[2]) for match in found])
    return pl.Series([_clock_text(match[3]) for match in found])


def _read_plain_clocks(
    sheet: Sheet, columns: Mapping[str, str], *, dated: bool, interval: float | None
) -> bool:
    """Rewrite starts that are plain numbers as times of day, if they are hours, 930, or fractions of a day."""
    column = columns["start"]
    values = numbers(sheet, column)
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() <= 2400) or sheet.units.get(
        column
    ):
        return False
    steps = np.diff(np.unique(values))
    hourly = "minute" in columns or says(column, "hour hr час stunde heure hora 時")
    counted = says(column, "period slot interval half") and not says(column, "start")
    fractions = np.round(values % 1 * 100)
    if (
        values.max() < 2
        and fractions.any()
        and (np.abs(values * 288 - np.round(values * 288)) < 0.03).all()
        and (dated or len(values) == 1 or steps.min(initial=0) < 0.05)
    ):
        seconds, meaning = np.round(values * 288) * 300, "fractions of a day"
    elif values.max() <= 24 and (
        (hourly and not says(column, "half"))
        or (values.min() >= 5 and interval in (None, _HOUR))
        or (dated and not counted)
    ):
        in_minutes = fractions.any() and np.isin(fractions, (0, 15, 30, 45)).all()
        seconds = _HOUR * (values // 1) + fractions * (60 if in_minutes else 36)
        seconds += 60 * np.nan_to_num(numbers(sheet, columns["minute"])) if "minute" in columns else 0
        meaning = "hours of the day"
    elif (
        values.max() >= 100
        and np.isin(values % 100, (0, 15, 30, 45)).all()
        and (dated or (steps % 300).any())
    ):
        seconds, meaning = values // 100 * _HOUR + values % 100 * 60, "hours and minutes"
    elif dated and interval is None:
        raise InputError(
            f"'{column}' numbers the intervals of each day. Give their length with --interval, such as 30m, or "
            "write times such as 08:30."
        )
    elif dated and interval:
        seconds, meaning = (
            (values - min(1, values.min())) * interval,
            "the numbers of intervals since midnight",
        )
    else:
        return False
    _put(
        sheet, column, [f"{time // 3600:.0f}:{time % 3600 // 60:02.0f}:{time % 60:02.0f}" for time in seconds]
    )
    sheet.note(f"'{column}' was read as {meaning}.")
    return True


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
            starts.seconds % DAY < 13 * _HOUR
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
    falls = (steps < 0) & (clock >= _HOUR) & (steps + _HALF_DAY <= _HOUR)
    if clock.max() >= 13 * _HOUR or not falls.any() or sheet.texts(column).str.contains(_MERIDIEM).any():
        return np.zeros(len(clock))
    sheet.note(f"In '{column}', the times after 12:59 were taken to be in the afternoon.")
    marks = np.where(falls, 1.0, np.where(steps < 0, 0.0, np.nan))
    mornings = (steps > 0) & (clock == clock[0])  # the next day begins
    return (
        _HALF_DAY
        * pl.Series(np.where(mornings, 0, marks), nan_to_null=True).forward_fill().fill_null(0).to_numpy()
    )


def _labels(sheet: Sheet, column: str, day: str | None, read: Instants, own_kind: str) -> list[str]:
    if day and own_kind != "date" and (read.doubtful or read.seconds.max() < 1000 * DAY):
        days = sheet.texts(day)  # as they were written or numbered
        return [f"{name} {label(time % DAY, 'clock')}" for name, time in zip(days, read.seconds, strict=True)]
    if read.doubtful:
        return sheet.texts(column).to_list()
    return [label(time, read.kind) for time in read.seconds.tolist()]


def _clock_change(sheet: Sheet, starts: Floats, lengths: Floats, *, dated: bool) -> tuple[Floats, Floats]:
    """Starts on a clock that is not put back: a night's hour that occurs twice is two real hours."""
    at_night = (starts % DAY < 4 * _HOUR) | (starts % DAY >= 23 * _HOUR)
    if np.isfinite(usual := np.median(lengths)):  # the interval in which the clock jumps
        lengths = np.where(at_night & np.isin((lengths - usual) % DAY, (_HOUR, DAY - _HOUR)), usual, lengths)
    times, first, counts = np.unique(starts, return_index=True, return_counts=True)
    if counts.max() != 2 or len(times) < 2:
        return starts, lengths
    second = np.ones(len(starts), bool)
    second[first] = False
    moved = starts.copy()
    for hour in np.unique(starts[second] // _HOUR) * _HOUR:
        rows = second & (starts // _HOUR * _HOUR == hour)
        month = int(label(hour, "date")[5:7]) if dated else 10
        if not (
            at_night[rows].all() and rows.sum() * np.diff(times).min() == _HOUR and month in (3, 4, 9, 10, 11)
        ):
            return starts, lengths
        moved[rows | (starts >= hour + _HOUR)] += _HOUR
    if len(np.unique(starts[second] // DAY)) < len(np.unique(starts[second] // _HOUR)):
        return starts, lengths
    sheet.warn(
        f"An hour is there twice ({lines_text(sheet.lines[second])}), and was taken for a change of the clock."
    )
    return moved, lengths
