"""Forecasts that are laid out for the eye, rearranged into a row for each interval of each queue."""

import re

import numpy as np
import polars as pl

from orbitq.limits import require_memory
from orbitq.planning.names import FORECAST
from orbitq.planning.staffing.forecasts.clocks import CLOCK, weekday_in
from orbitq.sheets.delimited import column_names
from orbitq.sheets.sheet import TOTAL, Sheet

LABEL_OF_TOTAL = rf"{TOTAL}:?$|^all( queues| skills)?$"

_DATE = (
    r"\d{4}-\d\d-\d\d(?: 00:00:00)?|\d\d?[-/.]\d\d?(?:[-/.]\d{2,4})?\.?|\d\d?[- ][A-Za-z]{3}(?:[- ]\d{2,4})?"
)
_TIME = rf"(?i)(?=.*[:m]){CLOCK}(\s*(-|–|to)\s*{CLOCK})?"
_MEANINGS = {"start": "times of day", "day": "days", "queue": "queues"}

# For each header that holds a cell of the table: that cell, and the rest, as "17/03 AHT" has a day and "AHT".
Heads = dict[str, tuple[str, str]]


def reshape(sheet: Sheet) -> None:
    """Rearrange a table that has its times of day, its days or its queues across the columns."""
    _join_dates(sheet)
    headers = sheet.frame.columns
    times = {column: (column, "") for column in headers if re.fullmatch(_TIME, column[:60])}
    days = {column: head for column in headers if column not in times and (head := _day_in(column))}
    if times and not days:
        if not _transpose(sheet, list(times)):
            _unfold(sheet, "start", times)
    elif not times:
        _unfold(sheet, *(("day", days) if days else ("queue", _queues_in(headers))))


def _join_dates(sheet: Sheet) -> None:
    """Make one column of a year, a month and a day of the month."""
    year, month, day = (sheet.find([name]) for name in ("year", "month", "day"))
    if year and month and day and sheet.texts(day).str.contains(r"^\d\d?$").all():
        dates = pl.concat_str([sheet.texts(column) for column in (year, month, day)], separator="-")
        sheet.frame = sheet.frame.with_columns(dates.alias(day)).drop(year, month)


def _day_in(column: str) -> tuple[str, str] | None:
    words = re.split(r"[\s_,()]+", column[:60].removesuffix(" 00:00:00").replace(" 00:00:00 ", " "))
    dates = [word for word in words if re.fullmatch(_DATE, word)]
    days = dates or [word for word in words if weekday_in(word) is not None]
    rest = " ".join(word for word in words if word not in dates and weekday_in(word) is None).strip()
    if re.fullmatch(r"\d\d?( [^\W\d]{3,9})?|[^\W\d]{3,9} \d\d?", rest):  # as in "Mon 17 Mar"
        rest = ""
    return (days[0], rest) if days else None


def _queues_in(headers: list[str]) -> Heads:
    """Headers such as "Sales Calls" and "Sales AHT", if no column has the calls of all queues."""
    counts = [FORECAST[role] for role in ("calls", "handled")]
    if any(role.rank(column) for role in counts for column in headers):
        return {}
    heads = {}
    for column in headers:
        match = re.fullmatch(r"(.+?)[\s_:-]+(\S+|\S+ \(\w+\))", column[:80])
        if match and FORECAST["calls"].rank(match[2]):
            heads[column] = match[1]
    if any(role.rank(column) for column in heads for role in FORECAST.values()):
        return {}  # "Abandoned Calls" is no queue
    found = {
        column: (queue, column[len(queue) :].strip(" _:-"))
        for queue in sorted(set(heads.values()), key=len)
        for column in headers
        if re.match(rf"{re.escape(queue)}[\s_:-]+\S", column)
    }
    return {column: found[column] for column in headers if column in found}


def _transpose(sheet: Sheet, times: list[str]) -> bool:
    """Turn a table with a row for the calls, one for the handle time and so on. Says whether it is one."""
    if sheet.frame.height > len(FORECAST) or sheet.frame.columns[0] in times:
        return False
    labels = column_names(["start", *sheet.texts(sheet.frame.columns[0])])
    measures = ("calls", "handled", "handle_time", "talk")
    if sum(any(FORECAST[role].rank(label) for label in labels[1:]) for role in measures) < 2:
        return False
    cells = [[column, *sheet.texts(column)] for column in times]
    sheet.frame = pl.DataFrame(cells, dict.fromkeys(labels, pl.String), orient="row")
    sheet.lines = np.full(len(times), sheet.lines[0])
    sheet.note(f"The columns '{times[0]}' to '{times[-1]}' were read as {_MEANINGS['start']}.")
    return True


def _is_sum(column: str) -> bool:
    """Whether a column adds up those beside it."""
    return bool(
        re.match(LABEL_OF_TOTAL, column) or (re.match(TOTAL, column) and FORECAST["calls"].rank(column))
    )


def _unfold(sheet: Sheet, name: str, heads: Heads) -> None:
    """Give the table a row for each cell in `heads`, which go to a new column `name`."""
    cells = list(dict.fromkeys(cell for cell, _ in heads.values()))
    measures = list(dict.fromkeys(rest or "calls" for _, rest in heads.values()))
    beside = sheet.frame.select(
        each for each in sheet.frame if each.name not in {*heads, *measures, name} and not _is_sum(each.name)
    )
    if len(cells) < 2 or not beside.width or len(set(heads.values())) < len(heads):
        return
    require_memory(
        32 * len(cells) * sheet.frame.height * (beside.width + len(measures)), "the unfolded table"
    )
    blocks = []
    for cell in cells:
        own = [
            sheet.texts(column).alias(rest or "calls")
            for column, (each, rest) in heads.items()
            if each == cell
        ]
        blocks.append(beside.with_columns(pl.lit(cell).alias(name), *own))
    frame, lines = pl.concat(blocks, how="diagonal"), np.tile(sheet.lines, len(cells))
    order = np.argsort(lines, kind="stable") if name == "start" else np.arange(len(lines))
    sheet.frame, sheet.lines = frame[order], lines[order]
    sheet.note(f"The columns '{cells[0]}' to '{cells[-1]}' were read as {_MEANINGS[name]}.")
