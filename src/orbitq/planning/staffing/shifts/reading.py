"""The table of shifts that a planner may use."""

import math
import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from orbitq.arrays import Floats
from orbitq.errors import InputError, located
from orbitq.planning.names import Role
from orbitq.planning.reading import open_table
from orbitq.planning.staffing.forecasts.clocks import weekday_in, with_colon
from orbitq.sheets.instants import DAY, HOUR, clock_in, instants, label
from orbitq.sheets.reading import Source
from orbitq.sheets.sheet import Sheet, key, unit_of
from orbitq.sheets.values import duration_in, numbers

Span = tuple[float, float]

_NAMES = {
    "name": "name shift shiftname label id code",
    "start": "start starttime shiftstart from begin begins starts",
    "end": "end endtime shiftend to until finish ends",
    "cost": "cost shiftcost costpershift price pay",
    "breaks": "breaks break lunch breaklength breaktime breakduration",
    "break_start": "breakstart lunchstart breakfrom",
    "break_end": "breakend lunchend breakto breakuntil",
    "days": "days day weekdays weekday",
    "min": "min minimum atleast fewest",
    "max": "max maximum atmost most",
}
_ROLES = {role: Role("words", names) for role, names in _NAMES.items()}
_DASH = r"\s*(?:-|–|—|\bto\b)\s*"
_BREAKS = (
    "breaks within the shift that do not overlap, such as 12:00-12:30; 15:00-15:15, or one length like 30m"
)


@dataclass(frozen=True)
class Shift:
    """Times are seconds from the midnight before its start, so a night shift ends after a day's worth.

    `loose_break` is the length of a break whose time is left to the roster, and `days` are the weekdays on
    which it may start, from 0 for Monday.
    """

    name: str
    start: float
    end: float
    cost: float
    breaks: tuple[Span, ...]
    loose_break: float
    days: frozenset[int] | None
    fewest: float
    most: float


def span_text(span: Span) -> str:
    return "-".join(label(time % DAY, "clock") for time in span)


def read_shifts(source: Source) -> tuple[list[Shift], bool, list[str]]:
    """The shifts, whether they state their costs, and warnings. Without costs, a shift costs its hours."""
    sheet = open_table(source, _ROLES, None, "table", remarks=True)
    with located(sheet.name):
        sheet.refuse_malformed()
        columns = _columns(sheet)
        starts, ends = (_clocks(sheet, columns[role]) for role in ("start", "end"))
        for role, times in (("start", starts), ("end", ends)):
            sheet.refuse(np.isnan(times), columns[role], "a time of day, such as 08:30")
        sheet.refuse(
            starts == ends, columns["end"], "an end other than the start; a whole day is 00:00 to 24:00"
        )
        starts %= DAY
        ends = starts + DAY - (starts - ends) % DAY
        costs = _amounts(
            sheet, columns.get("cost"), math.nan, "the cost of one person on this shift, 0 or more"
        )
        fewest, most = (
            _amounts(sheet, columns.get(role), usual, "a whole number of people", whole=True)
            for role, usual in (("min", 0), ("max", math.inf))
        )
        if "cost" in columns:
            sheet.refuse(np.isnan(costs), columns["cost"], "a cost for every shift, or for none")
        sheet.refuse(fewest > most, columns.get("max", ""), "a number no lower than the shift's minimum")
        shifts: list[Shift] = []
        for row, (start, end) in enumerate(zip(starts.tolist(), ends.tolist(), strict=True)):
            own = sheet.part(np.array([row]))
            name = _cell(own, columns.get("name")) or span_text((start, end))
            breaks, loose = _breaks(own, columns, start, end)
            hours = (end - start - loose - sum(to - since for since, to in breaks)) / HOUR
            cost = float(costs[row]) if "cost" in columns else hours
            days = _days(own, columns.get("days"))
            for other, line in zip(shifts, sheet.lines, strict=False):
                if other.name == name and not (days and other.days and days.isdisjoint(other.days)):
                    raise InputError(f"lines {line} and {own.lines[0]} are both named '{name}'. Rename one.")
            if end - start > 16 * HOUR and end > DAY:
                sheet.warn(f"The shift '{name}' lasts {(end - start) / HOUR:g} hours. Write 5 PM as 17:00.")
            shifts.append(Shift(name, start, end, cost, breaks, loose, days, fewest[row], most[row]))
    return shifts, "cost" in columns, [f"{sheet.name}: {warning}" for warning in sheet.warnings]


def _columns(sheet: Sheet) -> dict[str, str]:
    columns: dict[str, str] = {}
    for role, names in _NAMES.items():
        if (column := sheet.find(names.split(), columns.values())) and sheet.filled(column).any():
            columns[role] = column
    for role in ("start", "end"):
        if role not in columns:
            raise InputError(
                f"no column holds the {role} of each shift. Name the columns name, start and end, and "
                f"perhaps cost, breaks, days, min and max; there are {sheet.listing()}."
            )
    if "break_end" in columns and "break_start" not in columns:
        raise InputError(f"'{columns['break_end']}' needs a column break_start beside it.")
    if "cost" in columns and re.search("hour|hr$|perh$", key(columns["cost"])):
        raise InputError(f"'{columns['cost']}' is by the hour. Give the cost of a whole shift, as 'cost'.")
    for column in sheet.frame.columns:
        if column not in columns.values() and sheet.filled(column).any():
            sheet.warn(
                f"The column '{column}' is not read. Shifts have a name, start, end, cost, breaks, "
                "days, min and max."
            )
    return columns


def _cell(row: Sheet, column: str | None) -> str:
    return (row.texts(column)[0] or "") if column else ""


def _clock(text: str) -> float:
    time = clock_in(with_colon(text[:40]))
    return time if time <= 2 * DAY else math.nan


def _clocks(sheet: Sheet, column: str) -> Floats:
    """Times of day as they are typed, or as a spreadsheet stores them."""
    values = numbers(sheet, column)
    if 0 < np.nanmax(values, initial=0) <= 1.5 and (values != np.floor(values)).any():
        return np.where(values >= 0, np.round(values * DAY / 60) * 60, np.nan)
    typed = np.array([_clock(text or "") for text in sheet.texts(column)])
    if np.isnan(typed[sheet.filled(column)]).any():
        read = instants(sheet, column, None, "ymd")
        # A spreadsheet's bare time has a day around 1900. A real date would say more than a time of day.
        if read.kind == "clock" or (read.kind == "date" and np.nanmax(read.seconds, initial=0) <= DAY):
            return np.where(np.isnan(typed), np.round(read.seconds) % DAY, typed)
    return typed


def _amounts(sheet: Sheet, column: str | None, usual: float, wanted: str, *, whole: bool = False) -> Floats:
    if column is None:
        return np.full(sheet.frame.height, usual, float)
    if sheet.frame[column].dtype == pl.String:  # a cost may have its currency's sign
        sheet.frame = sheet.frame.with_columns(sheet.frame[column].str.strip_chars("$€£¥₹₽ "))
    values, filled = numbers(sheet, column), sheet.filled(column)
    sheet.refuse(
        filled & ~((values >= 0) & (values <= 1e9) & ((values == np.floor(values)) | (not whole))),
        column,
        wanted,
    )
    return np.where(filled, values, usual)


def _length(text: str, column: str) -> float:
    """A break's length. A plain number is in its header's unit, or else minutes; 0:30 is half an hour."""
    if re.fullmatch(r"\d+([.,]\d+)?", text):
        return float(text.replace(",", ".")) * (unit_of(column) or 60)
    return clock_in(text) if ":" in text else duration_in(text)


def _breaks(row: Sheet, columns: dict[str, str], start: float, end: float) -> tuple[tuple[Span, ...], float]:
    """The breaks at stated times, and the length of one at any time."""
    spans, lengths, column = [], [], columns.get("breaks", "")
    for part in filter(
        None, map(str.strip, re.split(r"[;&+]|,(?!\d{1,2}\b[^:.-]*$)|\band\b", _cell(row, column)))
    ):
        times = re.split(_DASH, part)
        if len(times) == 2:
            spans.append((_clock(times[0]), _clock(times[1])))
        elif part.lower() not in ("0", "no", "none"):
            lengths.append(_length(part, column))
    if _cell(row, columns.get("break_start")) or _cell(row, columns.get("break_end")):
        since = float(_clocks(row, columns["break_start"])[0])
        if _cell(row, columns.get("break_end")):
            spans.append((since, float(_clocks(row, columns["break_end"])[0])))
        else:
            spans.append((since, since + (lengths.pop() if lengths else math.nan)))
        column = column or columns["break_start"]
    placed = sorted((begin := start + (a - start) % DAY, begin + (b - a) % DAY) for a, b in spans)
    edges = [start, *(time for span in placed for time in span), end]
    loose = sum(lengths)
    fits = (np.diff(edges) >= 0).all() and all(a < b for a, b in placed)
    fits &= not loose or (len(lengths) == 1 and not placed and 300 <= loose <= (end - start) / 2)
    row.refuse(np.array([not fits]), column, _BREAKS)
    return tuple(placed), loose


def _days(row: Sheet, column: str | None) -> frozenset[int] | None:
    text = _cell(row, column).lower()
    if text in ("", "all", "any", "daily", "every day"):
        return None
    days: set[int] = set()
    text = re.sub("weekends?", "sat-sun", re.sub("weekdays?", "mon-fri", text))
    for part in filter(None, re.split(r"[\s,;/&+]+", re.sub(_DASH, "-", text))):
        ends = [weekday_in(word) for word in part.split("-")]
        row.refuse(
            np.array([None in ends or len(ends) > 2]), column or "", "weekdays, such as Mon-Fri or Sat, Sun"
        )
        first, last = ends[0] or 0, ends[-1] or 0
        days |= {(first + step) % 7 for step in range((last - first) % 7 + 1)}
    return frozenset(days)
