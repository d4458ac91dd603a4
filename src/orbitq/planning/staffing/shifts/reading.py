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
from orbitq.planning.staffing.forecasts.clocks import weekday_in
from orbitq.planning.staffing.shifts.breaks import Breaks, cell, read_breaks
from orbitq.planning.staffing.shifts.times import DASH, clocks, span_text, spell_decimals, split_ranges
from orbitq.sheets.instants import DAY, HOUR
from orbitq.sheets.reading import Source
from orbitq.sheets.sheet import TOTAL, Sheet, key, lines_text, stem
from orbitq.sheets.values import numbers

_PEOPLE = ("", "staff", "people", "agents", "headcount", "count", "employees", "workers")
_PAY = ("cost", "pay", "rate", "wage", "price")
_NAMES = {
    "name": "name shift shiftname label id code",
    "start": "start starttime shiftstart from begin begins starts",
    "end": "end endtime shiftend to until finish ends",
    "cost": "cost shiftcost costpershift paypershift shiftpay price pay",
    "rate": " ".join(
        f"hourly{each} {each}perhour {each}perhr {each}hour {each}hr {each}perh" for each in _PAY
    )
    + " hourly wage wages payrate rate",
    "break_start": "breakstart lunchstart breakfrom",
    "break_end": "breakend lunchend breakto breakuntil",
    "days": "days day weekdays weekday",
    "min": " ".join(f"min{each} minimum{each}" for each in _PEOPLE) + " atleast fewest",
    "max": " ".join(f"max{each} maximum{each}" for each in _PEOPLE) + " atmost most",
}
_ROLES = {role: Role("words", names) for role, names in (_NAMES | {"breaks": "breaks break lunch"}).items()}
_BREAK = r"(first|second|third|am|pm)?(breaks?|lunch(break)?|meal(break)?)\d?(length|time|duration)?"
_INITIALS = {"m": 0, "t": 1, "tu": 1, "w": 2, "we": 2, "th": 3, "r": 3, "f": 4, "su": 6}


@dataclass(frozen=True)
class Shift:
    """Times are seconds from the midnight before its start, so a night shift ends after a day's worth.

    `days` are the weekdays on which it may start, from 0 for Monday.
    """

    name: str
    start: float
    end: float
    cost: float
    breaks: Breaks
    days: frozenset[int] | None
    fewest: float
    most: float


def read_shifts(source: Source) -> tuple[list[Shift], bool, list[str]]:
    """The shifts, whether they state their costs, and warnings. Without costs, a shift costs its hours."""
    sheet = open_table(source, _ROLES, None, "table", remarks=True, totals=False)
    with located(sheet.name):
        sheet.refuse_malformed()
        columns, listed = _columns(sheet)
        spell_decimals(sheet, [columns[role] for role in columns if role.endswith(("start", "end"))])
        _drop_totals(sheet, columns)
        starts, ends = (clocks(sheet, columns[role]) for role in ("start", "end"))
        for role, times in (("start", starts), ("end", ends)):
            sheet.refuse(np.isnan(times), columns[role], "a time of day, such as 08:30")
        sheet.refuse(
            starts == ends, columns["end"], "an end other than the start; a whole day is 00:00 to 24:00"
        )
        starts %= DAY
        short = -ends % 900  # 11:59 PM stands for midnight
        ends = np.where(np.isin(short, (1, 60)), ends + short, ends)
        ends = starts + DAY - (starts - ends) % DAY
        paid = columns.get("cost") or columns.get("rate")
        costs = _amounts(sheet, paid, 1.0 if paid is None else math.nan, "the cost of one person, 0 or more")
        fewest, most = (
            _amounts(sheet, columns.get(role), usual, "a whole number of people", whole=True)
            for role, usual in (("min", 0), ("max", math.inf))
        )
        sheet.refuse(np.isnan(costs), paid or "", "a cost for every shift, or for none")
        sheet.refuse(fewest > most, columns.get("max", ""), "a number no lower than the shift's minimum")
        shifts: list[Shift] = []
        for row, (start, end) in enumerate(zip(starts.tolist(), ends.tolist(), strict=True)):
            own = sheet.part(np.array([row]))
            name = cell(own, columns.get("name")) or span_text((start, end))
            breaks = read_breaks(
                own, listed, columns.get("break_start"), columns.get("break_end"), (start, end)
            )
            cost = float(costs[row]) * (1 if "cost" in columns else (end - start - breaks.length) / HOUR)
            days = _days(own, columns.get("days"))
            for other, line in zip(shifts, sheet.lines, strict=False):
                if other.name == name and not (days and other.days and days.isdisjoint(other.days)):
                    raise InputError(f"lines {line} and {own.lines[0]} are both named '{name}'. Rename one.")
            if end - start > 16 * HOUR and end > DAY:
                sheet.warn(f"The shift '{name}' lasts {(end - start) / HOUR:g} hours. Write 5 PM as 17:00.")
            shifts.append(Shift(name, start, end, cost, breaks, days, fewest[row], most[row]))
    return shifts, paid is not None, [f"{sheet.name}: {warning}" for warning in sheet.warnings]


def _columns(sheet: Sheet) -> tuple[dict[str, str], list[str]]:
    """The column of each role, and the columns of breaks."""
    columns: dict[str, str] = {}
    for role, names in _NAMES.items():
        if (column := sheet.find(names.split(), columns.values())) and sheet.filled(column).any():
            columns[role] = column
    listed = [each for each in sheet.frame.columns if re.fullmatch(_BREAK, stem(each))]
    others = [*listed, *(column for role, column in columns.items() if role not in ("name", "start"))]
    if "end" not in columns and (split := split_ranges(sheet, others)):
        columns = {role: column for role, column in columns.items() if column in sheet.frame.columns}
        columns["start"], columns["end"] = split
    for role in ("start", "end"):
        if role not in columns:
            raise InputError(
                f"no column holds the {role} of each shift. Name the columns name, start and end, and "
                f"perhaps cost, breaks, days, min and max; there are {sheet.listing()}."
            )
    if "break_end" in columns and "break_start" not in columns:
        raise InputError(f"'{columns['break_end']}' needs a column break_start beside it.")
    _settle_pay(sheet, columns)
    for column in sheet.frame.columns:
        if column not in (*columns.values(), *listed) and sheet.filled(column).any():
            sheet.warn(
                f"The column '{column}' is not read. Shifts have a name, start, end, cost or hourly rate, "
                "breaks, days, min and max."
            )
    return columns, listed


def _settle_pay(sheet: Sheet, columns: dict[str, str]) -> None:
    """Keep one column of pay, by the shift or by the hour, and say which it is unless its name does."""
    if "cost" in columns and re.search("hour|hr$|perh$", key(columns["cost"])):
        columns["rate"] = columns.pop("cost")
    if "cost" in columns:
        columns.pop("rate", None)
        if key(columns["cost"]) == "pay":
            sheet.warn(
                f"'{columns['cost']}' was read as the cost of a whole shift. If it is by the hour, name it "
                "'hourly rate'."
            )
    elif "rate" in columns:
        sheet.warn(
            f"A shift costs '{columns['rate']}' times its hours, less breaks. To give the cost of a whole "
            "shift, name the column 'cost'."
        )


def _drop_totals(sheet: Sheet, columns: dict[str, str]) -> None:
    """A row named "Total" is a shift if it has a start and an end."""
    first = sheet.frame.select(pl.coalesce(pl.all().cast(pl.String))).to_series()
    totals = first.str.contains(TOTAL).fill_null(False).to_numpy()
    totals = totals & np.isnan(clocks(sheet, columns["start"]) + clocks(sheet, columns["end"]))
    if totals.any() and not totals.all():
        sheet.warn(f"Left out {lines_text(sheet.lines[totals])}: a total, without a start and an end.")
        sheet.keep(~totals)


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


def _days(row: Sheet, column: str | None) -> frozenset[int] | None:
    text = cell(row, column).lower()
    if text in ("", "all", "any", "daily", "every day"):
        return None
    days: set[int] = set()
    text = re.sub("weekends?", "sat-sun", re.sub("weekdays?", "mon-fri", text))
    for part in filter(None, re.split(r"[\s,;/&+]+", re.sub(DASH, "-", text))):
        ends = [_INITIALS.get(word, weekday_in(word)) for word in part.split("-")]
        row.refuse(
            np.array([None in ends or len(ends) > 2]), column or "", "weekdays, such as Mon-Fri or Sat, Sun"
        )
        first, last = ends[0] or 0, ends[-1] or 0
        days |= {(first + step) % 7 for step in range((last - first) % 7 + 1)}
    return frozenset(days)
