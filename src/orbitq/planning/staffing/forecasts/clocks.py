"""Starts as planners write them, rewritten as plain times: days by name, ranges, and bare numbers."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
import polars as pl

from orbitq.arrays import Floats
from orbitq.errors import InputError
from orbitq.planning.names import says
from orbitq.sheets.instants import DAY, HOUR
from orbitq.sheets.sheet import Sheet
from orbitq.sheets.values import each_distinct, numbers

CLOCK = r"\d{1,2}(?:[:.h]?\d\d)?(?::\d\d)?\s*(?:[ap]\.?m\.?)?"
DATED = 1000 * DAY  # a later time counts from 1970, and an earlier one from the first day in its table
YEARLESS = r"\d\d?[-/]\d\d?|\d\d?\.\d\d?\.|\d\d?[- ][A-Za-z]{3,9}|[A-Za-z]{3,9}[- ]\d\d?"

_WEEKDAYS = (
    "mon monday mo montag lundi lunes пн понедельник 月 月曜 月曜日",
    "tue tues tuesday di dienstag mardi martes вт вторник 火 火曜 火曜日",
    "wed weds wednesday mi mittwoch mercredi miércoles ср среда 水 水曜 水曜日",
    "thu thur thurs thursday do donnerstag jeudi jueves чт четверг 木 木曜 木曜日",
    "fri friday fr freitag vendredi viernes пт пятница 金 金曜 金曜日",
    "sat saturday sa samstag samedi sábado сб суббота 土 土曜 土曜日",
    "sun sunday so sonntag dimanche domingo вс воскресенье 日 日曜 日曜日",
)
WEEKDAY_NAMES = [names[:3].title() for names in _WEEKDAYS]
_WEEKDAY_OF = {name: day for day, names in enumerate(_WEEKDAYS) for name in names.split()}
_NAMED_DAY = r"^([^\W\d]+)\.?,?\s*(\d\d?(?::.*|\s*(?i:[ap]m).*))?$"
_RANGE = re.compile(rf"(?i)(.*[\s,])??({CLOCK})\s*(?:-|–|—|~|〜|to)\s*(?(1)(?:\S+[-/.]\S+\s+)?)({CLOCK})")


def weekday_in(text: str) -> int | None:
    """The day that a word names, from 0 for Monday."""
    return _WEEKDAY_OF.get(text.strip(" .,").lower())


def weekday_of(day: int) -> int:
    """That of a day that is counted from 1 January 1970, a Thursday."""
    return (day + 3) % 7


def _put(sheet: Sheet, column: str, cells: Iterable[str | None]) -> None:
    sheet.frame = sheet.frame.with_columns(pl.Series(column, list(cells), pl.String))


def take_day_names(sheet: Sheet, column: str, day: str | None) -> tuple[Floats, list[str]] | None:
    """The days since the first row and their names, if they are weekdays or dates without a year.

    The names are taken out of their cells.
    """
    for name in filter(None, (column, day)):
        cells = sheet.texts(name)
        words, rest = cells.str.extract_groups(_NAMED_DAY).struct.unnest()
        weekdays = each_distinct(words, lambda text: _WEEKDAY_OF.get(text.lower(), np.nan))
        if np.isfinite(weekdays).all():
            _put(sheet, name, rest)
            steps = np.diff(weekdays, prepend=weekdays[0]) % 7
            in_blocks = (steps > 0).mean() < 0.6 or name == column  # and so perhaps for several weeks
            passed = np.cumsum(steps) if in_blocks else (weekdays - weekdays[0]) % 7
            return passed, [WEEKDAY_NAMES[int(each)] for each in weekdays]
        if name == day and cells.str.contains(f"^(?:{YEARLESS})$").fill_null(False).all():
            places = {text: place for place, text in enumerate(dict.fromkeys(cells))}
            _put(sheet, name, [None] * len(cells))
            return np.array([places[text] for text in cells], float), cells.to_list()
    return None


def with_colon(text: str) -> str:
    """9, 930, 9.30 or 9h30 as a time with a colon."""
    match = re.fullmatch(r"(?i)(\d{1,2}?)(?:[.h]?(\d\d))?(\s*[ap]\.?m\.?)?", text.strip())
    return f"{match[1]}:{match[2] or '00'}{match[3] or ''}" if match else text.strip()


def take_ends(sheet: Sheet, column: str) -> pl.Series | None:
    """The ends, if the cells are ranges such as 9:00-9:30. Only their starts stay in the column."""
    matches = [_RANGE.fullmatch((text or "")[:80]) for text in sheet.texts(column)]
    found = [match for match in matches if match and not re.fullmatch(r"\d{4}-\d\d", match[0])]
    if len(found) < len(matches):
        return None
    if all(match[1] and re.search(r"\d-[01]\d:?[03]0$", match[0]) for match in found):
        starts, ends = ({match[side] for match in found} for side in (2, 3))
        if len(ends) < len(starts) or all(start.count(":") == 2 for start in starts):
            return None  # what follows the dash is a time zone
    _put(sheet, column, [(match[1] or "") + with_colon(match[2]) for match in found])
    return pl.Series([with_colon(match[3]) for match in found])


def spell_numbers(sheet: Sheet, columns: Mapping[str, str], *, dated: bool, interval: float | None) -> bool:
    """Rewrite starts that are plain numbers as times of day, if that is what they are."""
    column = columns["start"]
    values = numbers(sheet, column)
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() <= 2400):
        return False
    steps, hundredths = np.diff(np.unique(values)), np.round(values % 1 * 100)
    fifths = values * 288  # of five minutes each, if the values are days
    in_days = values.max() < 2 and hundredths.any() and np.abs(fifths - np.round(fifths)).max() < 0.03
    hourly = "minute" in columns or (
        says(column, "hour hr час stunde heure hora 時") and not says(column, "half")
    )
    counted = says(column, "period slot interval half") and not says(column, "start")
    daytime = values.min() >= 5 and interval in (None, HOUR * steps.min(initial=1))
    if in_days and (dated or not len(steps) or steps.min() < 0.05):
        seconds, meaning = np.round(fifths) * 300, "fractions of a day"
    elif values.max() <= 24 and (hourly or daytime or (dated and not counted)):
        in_minutes = np.isin(hundredths, (0, 15, 30, 45)).all()  # as in 9.30, where 9.5 is a fraction
        seconds, meaning = values // 1 * HOUR + hundredths * (60 if in_minutes else 36), "hours of the day"
        if "minute" in columns:
            seconds += 60 * np.nan_to_num(numbers(sheet, columns["minute"]))
    elif (
        values.max() >= 100
        and np.isin(values % 100, (0, 15, 30, 45)).all()
        and (dated or (steps % 300).any())
    ):
        seconds, meaning = values // 100 * HOUR + values % 100 * 60, "hours and minutes"
    elif not dated:
        return False
    elif interval is None or steps.min(initial=1) != 1:
        raise InputError(
            f"'{column}' holds plain numbers beside the days. Write times such as 08:30. If they count the "
            "intervals since midnight, give the length of one with --interval, such as 30m."
        )
    else:
        seconds, meaning = (values - min(1, values.min())) * interval, "counting the intervals since midnight"
    _put(sheet, column, (f"{time // 3600:.0f}:{time // 60 % 60:02.0f}:{time % 60:02.0f}" for time in seconds))
    sheet.note(f"'{column}' was read as {meaning}.")
    return True
