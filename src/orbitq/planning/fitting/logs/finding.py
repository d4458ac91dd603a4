"""The roles of a log's columns. A name proposes a role, and the values must bear it out."""

import re
from collections.abc import Mapping

import numpy as np
import polars as pl

from orbitq.arrays import Floats
from orbitq.errors import InputError
from orbitq.planning.columns import Columns, flag, median
from orbitq.planning.names import FORECAST, LOG, says
from orbitq.sheets.instants import DAY, time_between
from orbitq.sheets.sheet import Sheet, words_of
from orbitq.sheets.values import resolution

STAMPS = ["queued", "answered", "end", "wrap_up_end"]
LENGTHS = [role for role in LOG if LOG[role].kind == "duration"]

# One who names the column for a role, or none, wants no other added to it or put in its place.
_OVERRULED = {"service": ("talk", "hold", "wrap_up", "wrap_up_end"), "wait": ("ring", "menu", "queued")}


def find_columns(sheet: Sheet, given: Mapping[str, str], order: str | None) -> Columns:
    """The columns of times and of ids. That of outcomes is chosen later, by its words."""
    columns = Columns(sheet, LOG, given, order)
    for role, others in _OVERRULED.items():
        for other in {*others} - columns.given if role in given else ():
            columns.pop(other, None)
            columns.closed.add(other)
    if given.get("service") == "none":
        columns.closed.add("duration")
    if sheet.export and sheet.export.holds == "requests":
        columns.closed |= set(LOG) - {"arrival"}
    _find_arrival(columns)
    first = columns.get("arrival") or columns["end"]
    if columns.content(first) not in ("stamp", "date"):
        _find_date(columns)
    _read_plain_clocks(columns, [first])

    def suits(role: str, column: str) -> bool:
        if role in STAMPS:
            return _follows(columns, first, column) and not _repeats(columns, first, column)
        content = columns.content(column)
        if role in LENGTHS:
            timed = content in ("clock", "duration") or (
                content == "number" and _has_length(columns, role, column)
            )
            either = content == "clock" and any(LOG[stamp].rank(column) for stamp in STAMPS)
            return timed and not (either and _follows(columns, first, column))
        return content in ("words", "number")

    columns.find([*STAMPS, *LENGTHS, "caller", "call", "queue"], suits)
    _read_plain_clocks(columns, [columns[role] for role in STAMPS if role in columns])
    if not {*LENGTHS, "answered"} & set(columns):
        _find_unnamed_stamps(columns, first)
    if not {*LENGTHS, "answered"} & set(columns) and "service" not in columns.closed:
        for column in [*columns.named_like("service"), *columns.named_like("talk")][:1]:
            columns["service"] = column  # it cannot be read, which will be said
    return columns


def _has_length(columns: Columns, role: str, column: str) -> bool:
    """Whether numbers are durations: not those of a queue, counts of holds, or stamps since 1970."""
    if role == "wait" and LOG["queue"].rank(column) and columns.texts(column).n_unique() < 10:
        return False
    if role in ("hold", "ring", "menu", "wrap_up") and np.nanmax(columns.numbers(column), initial=0) <= 5:
        return says(column, "time dur sec min ms len") or bool((columns.numbers(column) % 1 > 0).any())
    return columns.instants(column).kind != "date" or role == "duration"


def _find_arrival(columns: Columns) -> None:
    if "arrival" in columns:
        return
    named = [] if "arrival" in columns.closed else columns.named_like("arrival")
    timed = [column for column in named if _tells_time(columns, column)]
    if not timed and "arrival" not in columns.closed:
        ends = columns.named_like("end")
        unnamed = [
            column for column in columns.free if column not in ends and _is_time_of_day(columns, column)
        ]
        if ends and _tells_time(columns, ends[0]) and not unnamed:
            columns.setdefault("end", ends[0])
            return
        timed = sorted(unnamed, key=lambda column: median(columns.instants(column).seconds))
        if len(timed) > 1:
            timed.sort(key=lambda column: -sum(_follows(columns, column, other) for other in unnamed))
            if not says(timed[0], "start"):
                columns.sheet.warn(
                    f"'{timed[0]}' was taken for the arrival, as the earliest time. If it is not, give "
                    f"{flag('arrival')}."
                )
    if timed or named:
        columns["arrival"] = first = (timed or named)[0]
        for column in timed[1:]:  # a bare timestamp may be the moment at which the row was written
            if says(column, "start begin") and _precedes(columns, column, first):
                columns["arrival"] = column
    elif "end" not in columns:
        if re.search(r"\d:\d\d:\d\d|^#", columns.sheet.frame.columns[0]):  # a line of a log, and no header
            raise InputError(
                "is neither a table with a header nor a known kind of log. Have it written as JSON lines, or "
                "as CSV with a header."
            )
        columns.require("arrival", "the times of arrival")


def _tells_time(columns: Columns, column: str) -> bool:
    """Whether a column with a suitable name has instants, and not dates alone or the lengths of calls."""
    content = columns.content(column)
    if content == "number" and LOG["date"].rank(column):
        return bool((columns.numbers(column) % 1 > 0).any() or median(columns.numbers(column)) > 1e8)
    if content in ("clock", "number", "duration") and LOG["duration"].rank(column):
        return (
            len(columns.free) == 1
            or median(columns.instants(column).seconds) > 3600
            or _rises(columns, column)
        )
    return content not in ("date", "words")


def _rises(columns: Columns, column: str) -> bool:
    return bool((np.diff(columns.instants(column).seconds) >= 0).all())


def _is_time_of_day(columns: Columns, column: str) -> bool:
    content = columns.content(column)
    if content == "clock":
        return median(columns.instants(column).seconds) > 3600 and not any(
            LOG[r].rank(column) for r in LENGTHS
        )
    if content == "number":  # since 1970
        return says(column, "time stamp epoch") and columns.instants(column).kind == "date"
    return content == "stamp"


def _find_date(columns: Columns) -> None:
    columns.find(["date"], lambda role, column: columns.content(column) != "words")
    first = columns.get("arrival") or columns["end"]
    if "date" not in columns and "date" not in columns.closed and columns.content(first) == "clock":
        dates = [column for column in columns.free if columns.content(column) == "date"]
        if len(dates) == 1:
            columns["date"] = dates[0]


def _read_plain_clocks(columns: Columns, names: list[str]) -> None:
    """Numbers that stand for times of day: a spreadsheet's fractions of a day, or 93015 beside a date."""
    sheet = columns.sheet
    for column in names:
        if columns.content(column) != "number" or sheet.unit(column):
            continue
        values = columns.numbers(column)
        values = values[np.isfinite(values)]
        if len(set(values)) < 10 or values.min() < 0:
            continue
        whole_seconds = np.abs(values * DAY - np.round(values * DAY)).max() < 0.1 and not resolution(
            values * 10
        )
        if values.max() < 2 and ("date" in columns or whole_seconds):
            sheet.units[column] = DAY
        elif "date" in columns and _are_hhmmss(values):
            digits = sheet.frame[column].cast(pl.Float64, strict=False).cast(pl.Int64, strict=False)
            padded = digits.cast(pl.String).str.zfill(6 if values.max() >= 2400 else 4)
            columns.replace(padded.str.replace_all(r"(\d\d)", "${1}:").str.strip_suffix(":"))


def _are_hhmmss(values: Floats) -> bool:
    sound = (values < 240_000) & (values % 1 == 0) & (values % 100 < 60) & (values // 100 % 100 < 60)
    return bool(sound.all())


def _follows(columns: Columns, first: str, column: str) -> bool:
    """Whether `column` holds instants soon after those in `first`."""
    content = columns.content(column)
    if content in ("words", "date"):
        return False
    if content == "number" and columns.sheet.units.get(first) == DAY:
        return median(columns.numbers(column) - columns.numbers(first)) >= 0
    earlier, later = columns.instants(first), columns.instants(column)
    if content == "stamp" and earlier.kind != "date":
        return False
    if content == "duration" and earlier.kind in ("date", "clock"):
        return False
    if content == "number" and (earlier.kind == "date") != (later.kind == "date"):
        return False
    passed = np.where(later.seconds > 0, time_between(earlier, later), np.nan)
    if np.isnan(passed).all():
        return content == "stamp"
    if later.kind == "clock":
        return 0 <= median(passed) < median(later.seconds[later.seconds > 0]) / 2
    return bool((passed >= 0).sum() >= 0.9 * np.isfinite(passed).sum())


def _repeats(columns: Columns, first: str, column: str) -> bool:
    """Whether `column` is the arrival once more, as `start_epoch` is beside `call_date`."""
    passed = time_between(columns.instants(first), columns.instants(column))
    waits = "wait" in columns or bool(columns.named_like("wait"))  # without them, nobody may have waited
    return waits and bool(LOG["arrival"].rank(column)) and not np.nansum(np.abs(passed))


def _precedes(columns: Columns, column: str, other: str) -> bool:
    earlier, later = columns.instants(column), columns.instants(other)
    return earlier.kind == later.kind == "date" and 0 < median(later.seconds - earlier.seconds) < DAY


def _find_unnamed_stamps(columns: Columns, first: str) -> None:
    """Two later instants, whatever their names, are the answer and the end. One alone must say "end"."""
    if {"answered", "end"} & columns.closed:
        return
    later = [
        each for each in columns.free if _is_time_of_day(columns, each) and _follows(columns, first, each)
    ]
    later += [columns["end"]] if "end" in columns and "arrival" in columns else []
    if len(later) == 1 and "end" in words_of(later[0]):
        columns["end"] = later[0]
    elif len(later) == 2:
        answered, end = later if _follows(columns, *later) else later[::-1]
        columns.update(answered=answered, end=end)
        columns.sheet.warn(
            f"'{answered}' was taken for the answer and '{end}' for the end, by their order. If that is "
            f"wrong, give {flag('answered')} and {flag('end')}."
        )


def refuse_intervals(columns: Columns) -> None:
    """Refuse a table whose rows count calls, which would pass for one call each."""
    sheet = columns.sheet
    if "arrival" in columns.given or "arrival" not in columns:
        return
    counts = [
        each for each in columns.free if FORECAST["calls"].rank(each) and median(columns.numbers(each)) > 1
    ]
    times = columns.instants(columns["arrival"])
    regular = times.kind in ("date", "clock") and resolution(times.seconds[np.isfinite(times.seconds)]) >= 300
    if (sheet.export and sheet.export.holds == "intervals") or (counts and regular):
        raise InputError(
            "has a row for each interval, and `fit` needs one for each call. Give it to `orbitq staff`. "
            f"If each row is a call after all, give {flag('arrival')}."
        )
