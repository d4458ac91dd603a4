"""The roles of a forecast's columns, and the rows that are no intervals."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from orbitq.errors import InputError
from orbitq.planning.columns import Columns, flag, median
from orbitq.planning.names import AVERAGE, FORECAST, SUMMED, says
from orbitq.planning.staffing.forecasts.clocks import weekday_in
from orbitq.planning.staffing.forecasts.shapes import LABEL_OF_TOTAL, reshape
from orbitq.sheets.sheet import TOTAL, Sheet, key
from orbitq.sheets.values import numbers

LENGTHS = ["handle_time", "talk", "hold", "wrap_up"]

_COUNTS = ["calls", "handled", "abandoned", "held", "agents", "minute"]


def find_columns(sheet: Sheet, given: Mapping[str, str], order: str | None) -> Columns:
    if not sheet.find([key(str(given.get("calls")))]):  # naming one day's column asks for that day alone
        reshape(sheet)
    columns = Columns(sheet, FORECAST, given, order)
    if "handle_time" in given:  # the column that the user names is the whole handle time
        columns.closed |= {"talk", "hold", "wrap_up"}
    _find_start(columns)

    def suits(role: str, column: str) -> bool:
        content = columns.content(column)
        if role in _COUNTS:
            return content == "number" and not _is_share(columns, column)
        if role in LENGTHS:
            return content in ("number", "clock", "duration") and not _is_share(columns, column)
        return role != "end" or content in ("clock", "stamp", "number")

    for role in LENGTHS:  # an average before a column that may be a total, and that before a total
        named = (
            [] if role in columns.closed else [each for each in columns.named_like(role) if suits(role, each)]
        )
        if named:
            columns[role] = min(named, key=lambda each: (not says(each, AVERAGE), says(each, SUMMED)))
    columns.find([*_COUNTS, "date", "end", "length", "queue", "channel"], suits)
    _find_unnamed(columns)
    for role, stand_in in (("calls", "handled"), ("handle_time", "talk")):
        if not {role, stand_in} & {*columns, *columns.closed} or (
            role == "calls" and not {role, stand_in} & {*columns}
        ):
            for column in columns.named_like(role)[:1] if role not in columns.given else ():
                columns[role] = column  # it cannot be read, which will be said
    _require_calls(columns)
    if (name := columns.get("calls")) and f"{name} again" in columns.free:
        sheet.warn(f"Only the first column named '{name}' was read. Put a day or a queue in each one's name.")
    _drop_others(columns)
    return columns


def _is_share(columns: Columns, column: str) -> bool:
    return "%" in column or bool(columns.texts(column).str.ends_with("%").any())


def _require_calls(columns: Columns) -> None:
    """A log's column such as `answered` marks each call with 0 or 1, and must not pass for a count."""
    column = columns.get("calls") or columns.get("handled") or columns.require("calls", "the number of calls")
    starts = columns.instants(columns["start"]).seconds
    steps = np.diff(np.unique(starts[np.isfinite(starts)]))
    uneven = (
        len(np.unique(steps)) > 3
        and len(starts) > 10
        and (starts % 300 > 0).mean() > 0.5
        and np.median(steps) > 1
    )
    marks = "calls" not in columns or np.nanmax(columns.numbers(column), initial=0) <= 1
    if uneven and (marks or steps.min() < 60) and not {"calls", "handled"} & columns.given:
        raise InputError(
            f"seems to have a row for each call, at times that follow no step. If '{column}' counts "
            f"the calls of an interval, say so with {flag('calls')}."
        )


def _times_of_day(columns: Columns, column: str) -> bool:
    """Whether a column has the times at which intervals might start or end."""
    if columns.content(column) not in ("clock", "stamp") or any(
        FORECAST[role].rank(column) for role in LENGTHS
    ):
        return bool(
            columns.texts(column).str.contains(r"(?i)^\d\d?\s*([ap]m)?\s*(-|–|to)\s*\d\d?\s*([ap]m)?$").all()
        )
    times = columns.instants(column).seconds
    return not np.nansum(np.round(times) % 60) and median(times) >= 3600


def _find_start(columns: Columns) -> None:
    """Prefer a column of times to one of numbers, and that to one of days."""
    if "start" not in columns and "start" not in columns.closed:
        several = columns.sheet.frame.height > 1

        def coarseness(column: str) -> int:
            content, cells = columns.content(column), columns.texts(column)
            days = content == "date" or all(weekday_in(text) is not None for text in cells.unique())
            if days or FORECAST["date"].rank(column):
                return 0 if content == "stamp" else 3
            return 2 if several and cells.n_unique() == 1 else int(content in ("number", "duration"))

        named = sorted(columns.named_like("start"), key=coarseness)
        unnamed = [each for each in columns.free if each not in named and _times_of_day(columns, each)]
        dated = [each for each in columns.free if columns.content(each) == "date"]
        found = (
            named
            if named and coarseness(named[0]) < 3
            else [*unnamed, *named, *columns.named_like("date"), *dated]
        )
        if found:
            columns["start"] = found[0]
    columns.require("start", "the start of each interval")


def _find_unnamed(columns: Columns) -> None:
    """Dates, and the ends of intervals, are known by their values whatever their names."""
    start = columns["start"]
    if columns.content(start) not in ("stamp", "date") and not {"date"} & {*columns, *columns.closed}:
        for column in columns.free:
            if columns.content(column) == "date" or all(
                weekday_in(text) is not None for text in columns.texts(column)
            ):
                columns["date"] = column
                break
    if not {"end"} & {*columns, *columns.closed}:
        starts = columns.instants(start).seconds
        for column in columns.free:
            if _times_of_day(columns, column) and len(starts) > 1:
                ends = columns.instants(column).seconds
                if ((ends[:-1] - starts[1:]) % 43200 == 0).mean() >= 0.5 and (ends != starts).all():
                    columns["end"] = column
                    break


def _drop_others(columns: Columns) -> None:
    """Drop totals and remarks, and fill in the cells that a spreadsheet merges with those above them."""
    sheet = columns.sheet
    labels = [sheet.texts(columns[role]) for role in ("start", "date", "queue") if role in columns]
    calls = numbers(sheet, columns.get("calls") or columns["handled"])
    digits = labels[0].str.contains(r"\d").fill_null(False).to_numpy()
    totals = np.any(
        [cells.str.contains(LABEL_OF_TOTAL).fill_null(False).to_numpy() for cells in labels], axis=0
    )
    totals |= labels[0].str.contains(TOTAL).fill_null(False).to_numpy()
    for cells in labels:  # a pivot table's "Sales Total" stands in the place of a start, or beside none
        subtotals = cells.str.contains(r"(?i)\s(sub)?total$") & (labels[0].is_null() | (cells == labels[0]))
        totals |= subtotals.fill_null(False).to_numpy()
    remarks = ~digits & np.isnan(calls) & digits.any()
    if len(calls) > 1 and not digits[-1] and weekday_in(labels[0][-1] or "") is None:
        totals[-1] |= bool(np.isclose(calls[-1], np.nansum(calls[:-1][~totals[:-1]]), rtol=0.01))
    for role in ("date", "queue", "channel"):
        if role in columns:
            sheet.frame = sheet.frame.with_columns(sheet.frame[columns[role]].forward_fill())
    if not (totals | remarks).all():
        sheet.keep(~(totals | remarks))


def queue_names(columns: Columns) -> list[pl.Series]:
    """The columns that tell apart the rows with one start: the queue, the channel, or any other."""
    sheet = columns.sheet
    if "channel" in columns and sheet.frame[columns["channel"]].n_unique() == 1:
        del columns["channel"]
    named = [columns[role] for role in ("queue", "channel") if role in columns]
    when = [columns[role] for role in ("start", "date", "minute") if role in columns]
    for column in [] if "queue" in columns.given else columns.free:
        distinct, cells = sheet.frame.select(*when, *named).n_unique(), sheet.frame[column]
        if distinct == len(cells):
            break
        if (
            columns.content(column) == "words"
            and not cells.null_count()
            and cells.n_unique() < max(3, len(cells))
            and sheet.frame.select(*when, *named, column).n_unique() > 1.3 * distinct
        ):
            named.append(column)
            columns.setdefault("queue", column)
            totals = cells.str.contains(LABEL_OF_TOTAL).to_numpy()
            sheet.keep(~totals | totals.all())
            sheet.note(f"Rows with the same start differ in '{column}', so each of its values has a plan.")
    return [sheet.texts(column).fill_null("") for column in named]
