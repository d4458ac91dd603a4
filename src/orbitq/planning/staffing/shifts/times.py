"""Times of day in a table of shifts, as they are typed or as a spreadsheet stores them."""

import math
import re

import numpy as np
import polars as pl

from orbitq.arrays import Floats
from orbitq.planning.staffing.forecasts.clocks import with_colon
from orbitq.sheets.instants import DAY, clock_in, instants, label
from orbitq.sheets.sheet import Sheet
from orbitq.sheets.values import numbers

Span = tuple[float, float]

DASH = r"\s*(?:-|–|—|\bto\b)\s*"


def span_text(span: Span) -> str:
    return "-".join(label(time % DAY, "clock") for time in span)


def clock(text: str) -> float:
    time = clock_in(with_colon(text[:40]))
    return time if time <= 2 * DAY else math.nan


def clocks(sheet: Sheet, column: str) -> Floats:
    values = numbers(sheet, column)
    if _are_days(values):
        return np.where(values >= 0, np.round(values * DAY / 60) * 60, np.nan)
    typed = np.array([clock(text or "") for text in sheet.texts(column)])
    if np.isnan(typed[sheet.filled(column)]).any():
        read = instants(sheet, column, None, "ymd")
        # A spreadsheet's bare time has a day around 1900. A real date would say more than a time of day.
        if read.kind == "clock" or (read.kind == "date" and np.nanmax(read.seconds, initial=0) <= DAY):
            return np.where(np.isnan(typed), np.round(read.seconds) % DAY, typed)
    return typed


def _are_days(values: Floats) -> bool:
    """Whether numbers are fractions of a day."""
    return bool(0 < np.nanmax(values, initial=0) <= 1.5 and (values > np.floor(values)).any())


def spell_decimals(sheet: Sheet, columns: list[str]) -> None:
    """Rewrite numbers such as 9.3, which a spreadsheet makes of 9.30, or 9.5, which is also half past nine.

    The decimals of all the columns together show whether they are minutes or fractions of an hour.
    """
    columns = [column for column in columns if not _are_days(numbers(sheet, column))]
    found = {
        text: (match[1], int(match[2].ljust(2, "0")))
        for column in columns
        for text in sheet.texts(column).drop_nulls()
        if (match := re.fullmatch(r"(\d{1,4})[.,](\d\d?)", text))
    }
    decimals = {decimal for _, decimal in found.values()}
    typed = all(re.search(r"[.,][0-5]\d$", text) for text in found)  # as 9.50 is, with both digits
    fractions = decimals <= {0, 25, 50, 75} and not typed
    spelled = {
        text: f"{hour}:{round(0.6 * decimal) if fractions else decimal:02}" if decimal else hour
        for text, (hour, decimal) in found.items()
        if fractions or decimal < 60
    }
    if not decimals <= {0, 15, 30, 45} and (doubtful := [text for text in spelled if found[text][1] % 15]):
        sheet.warn(
            f"The time {doubtful[0]} was read as {spelled[doubtful[0]]}. If that is wrong, write a colon."
        )
    for column in columns if spelled else ():
        sheet.frame = sheet.frame.with_columns(sheet.texts(column).replace(spelled))


def split_ranges(sheet: Sheet, taken: list[str]) -> tuple[str, str] | None:
    """New columns of starts and ends, in place of one whose cells are such as 8:00-16:00, if there is one."""
    for column in (each for each in sheet.frame.columns if each not in taken):
        parts = [re.split(DASH, (text or "")[:80]) for text in sheet.texts(column)]
        ranges = sum(len(each) == 2 and not np.isnan([*map(clock, each)]).any() for each in parts)
        if ranges > len(parts) / 2 or ranges == len(parts) - 1 > 0:
            names = f"{column} (start)", f"{column} (end)"
            sheet.frame = sheet.frame.drop(column).with_columns(
                pl.Series(names[0], [each[0] or None for each in parts], pl.String),
                pl.Series(names[1], [each[1] if len(each) == 2 else None for each in parts], pl.String),
            )
            return names
    return None
