"""Numbers and durations as people write them. A cell that cannot be read gives NaN."""

import math
import re
from collections.abc import Callable
from datetime import date, timedelta
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from orbitq.arrays import Floats
from orbitq.errors import InputError
from orbitq.sheets.sheet import UNITS, Sheet

TimeSpan = float | str | timedelta

_STEPS = (3600, 1800, 900, 300, 60, 1, 0.1, 0.01, 0.001)
_LARGEST = 1e50  # a number beyond this, or below its reciprocal, is a slip, and could make sums overflow
_AMOUNT = r"(\d+(?:[.,]\d*)?|[.,]\d+)"
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(?:(\d+):)?(\d*):([0-5]?\d(?:[.,]\d+)?)")
_EARLY = (
    r"^(?P<date>1899-12-3[01]|190[04]-[0-9]{2}-[0-9]{2}|1/[0-9]{1,2}/1900)[ T]"
    r"(?P<hours>[0-9]{1,2})(?P<rest>:[0-9:.]+)$"
)


def _grouped(mark: str) -> str:
    return rf"^[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+$"


def each_distinct(cells: pl.Series, read: Callable[[str], float]) -> Floats:
    """`read` of each cell, called once for each distinct text."""
    distinct = cells.drop_nulls().unique()
    values = pl.Series([read(text) for text in distinct], dtype=pl.Float64)
    if not len(distinct):
        return np.full(len(cells), np.nan)
    return cells.replace_strict(distinct, values, default=None, return_dtype=pl.Float64).to_numpy(
        writable=True
    )


def elapsed(cells: pl.Series) -> pl.Series:
    """`cells` with times such as 25:30:00 in place of a spreadsheet's first days.

    A spreadsheet keeps a time as a fraction of a day, counted from the end of 1899 or the start of 1904. So a
    duration, or a time that was filled down past midnight, comes out as a date.
    """
    early = cells.str.contains(_EARLY).fill_null(False)
    if not early.any():
        return cells
    parts = cells.str.extract_groups(_EARLY).struct.unnest()
    dates = parts["date"].replace("1/0/1900", "1899-12-31").str.replace(r"^1/(\d+)/1900$", "1900-01-${1}")
    days = (dates.str.to_date("%Y-%m-%d", strict=False) - date(1899, 12, 31)).dt.total_days()
    # Spreadsheets count a 29 February 1900, and 1904 starts on their day 1462.
    days = (days.clip(0) + (days >= 60).cast(pl.Int64)) % 1462
    hours = 24 * days + parts["hours"].cast(pl.Int64)
    times = hours.cast(pl.String).str.zfill(2) + parts["rest"]
    return times.zip_with(times.is_not_null(), cells).alias(cells.name)


def _decimal_mark(cells: pl.Series) -> str | None:
    """The decimal mark, if some cell shows it beyond doubt."""
    for mark, other in (",.", ".,"):
        decimal = cells.str.contains(rf"^[-+]?[\d{other}]*\{mark}\d+([eE][-+]?\d+)?$")
        if (decimal & ~cells.str.contains(_grouped(mark))).any():
            return mark
    return None


def numbers(sheet: Sheet, column: str) -> Floats:
    """The numbers in a column, with a decimal point or comma, separated thousands or a percent sign."""
    values = _numbers(sheet, column)
    sizes = np.abs(values)
    values[(sizes > 0) & (sizes < 1 / _LARGEST) | (sizes > _LARGEST) & (sizes < np.inf)] = np.nan
    return values


def _numbers(sheet: Sheet, column: str) -> Floats:
    cells = sheet.frame[column]
    if cells.dtype.is_temporal():
        return np.full(len(cells), np.nan)
    values = cells.cast(pl.Float64, strict=False)
    if cells.dtype != pl.String or (values.null_count() == cells.null_count() and sheet.separator != ";"):
        return values.to_numpy(writable=True)
    cells = cells.str.replace_all(r"^'|['’\s](\d{3})", "${1}").str.replace("−", "-", literal=True)
    percent = cells.str.ends_with("%").fill_null(False).to_numpy()
    cells = cells.str.strip_chars_end("% \u00a0")
    mark = _decimal_mark(cells) or _usual_mark(sheet, column, cells)
    other = "." if mark == "," else ","
    if cells.str.contains(other, literal=True).any():
        whole = cells.str.replace(rf"\{mark}\d*$", "").str.contains(_grouped(other)).fill_null(False)
        cells = cells.str.replace_all(other, "", literal=True).zip_with(whole, cells)
    values = cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    return values.to_numpy() / np.where(percent, 100, 1)


def _usual_mark(sheet: Sheet, column: str, cells: pl.Series) -> str:
    """The decimal mark that the other columns show, or else the one that goes with the separator."""
    doubtful = cells.filter(cells.str.contains(r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"))
    if not len(doubtful):
        return "," if cells.str.contains(_grouped(".")).any() else "."
    mark = _decimal_mark(pl.concat([each for each in sheet.frame.head(1000) if each.dtype == pl.String]))
    if mark is None:
        mark = "," if sheet.separator == ";" else "."
        read = doubtful[0].replace("." if mark == "," else ",", "").replace(",", ".")
        sheet.warn(
            f"In '{column}', {doubtful[0]} was read as {float(read):g}. If that is wrong, save the file with "
            "decimal points and without separators of thousands."
        )
    return mark


def duration_in(text: str) -> float:
    """The seconds in 3m, 1h 30m, PT3M, 0:03:00, 3:00 (minutes and seconds) or :45."""
    text = text.strip().lower()
    if len(text) > 60:
        return math.nan
    sign, text = (-1, text[1:]) if text.startswith("-") else (1, text)
    if match := _CLOCK.fullmatch(text):
        days, hours, minutes = (int(field or 0) for field in match.groups()[:3])
        return sign * (86400 * days + 3600 * hours + 60 * minutes + float(match[4].replace(",", ".")))
    part = rf"{_AMOUNT}\s*([^\W\d_]+)\s*"
    text = text.removeprefix("pt")
    if not re.fullmatch(f"(?:{part})+", text):
        return math.nan
    parts = re.findall(part, text)
    return sign * sum(float(amount.replace(",", ".")) * UNITS.get(unit, math.nan) for amount, unit in parts)


def _as_header_states(sheet: Sheet, column: str) -> Floats | None:
    """The seconds under a header that says mm.ss or hh:mm, if the cells are written that way."""
    if re.search(r"(?i)\b(mm?|min)[.,](ss|sec)\b", column):
        minutes, hundredths = np.divmod(np.round(100 * numbers(sheet, column), 6), 100)
        if np.isfinite(minutes).any() and not (hundredths >= 60).any():
            return 60 * minutes + hundredths
    elif re.search(r"(?i)\bhh?:mm(?!:)\b", column):
        cells = sheet.texts(column)
        if cells.str.contains(r"^\d+:\d\d$").all():
            return 60 * each_distinct(cells, duration_in)
    return None


def durations(sheet: Sheet, column: str) -> Floats:
    """The seconds in a column. Plain numbers are in the column's unit, or else in seconds."""
    cells = sheet.frame[column]
    if (sheet.unit(column) or 1) == 1 and (stated := _as_header_states(sheet, column)) is not None:
        return stated
    if cells.dtype == pl.Duration:
        return cells.dt.total_microseconds().to_numpy() / 1e6
    if cells.dtype == pl.Time:
        return cells.to_physical().to_numpy() / 1e9
    if cells.dtype == pl.Datetime:
        return each_distinct(elapsed(cells.cast(pl.String)), duration_in)
    if cells.dtype != pl.String:
        return numbers(sheet, column) * (sheet.unit(column) or 1)
    if cells.str.contains(":", literal=True).sum() == len(cells) - cells.null_count():
        return each_distinct(elapsed(cells), duration_in)
    values = numbers(sheet, column) * (sheet.unit(column) or 1)
    spelled = np.isnan(values)
    values[spelled] = each_distinct(elapsed(cells.filter(pl.Series(spelled))), duration_in)
    return values


def resolution(values: Floats) -> float:
    """The step to which a log has rounded `values`, or 0."""
    sample = values[:: max(1, len(values) // 2000)]
    for step in _STEPS:
        if (np.abs(sample / step - np.round(sample / step)) * step < 1e-6).all():
            return step
    return 0.0


def seconds(flag: str, value: Any, *, zero: bool = False) -> float:
    """An argument that is a duration."""
    amount = math.nan
    if isinstance(value, timedelta):
        amount = value.total_seconds()
    elif isinstance(value, Real | str) and not isinstance(value, bool):
        try:
            amount = float(value)
        except (ValueError, OverflowError):
            amount = duration_in(str(value))
    if not (0 if zero else 1e-9) <= amount <= 1e12:
        least = "0 or more" if zero else "above 0"
        raise InputError(
            f"{flag}: {value!r} is not a duration {least}. Write one such as 20s, 3m or 0:03:00."
        )
    return amount


def share(flag: str, value: Any, *, zero: bool = True, one: bool = True) -> float:
    """An argument that is a share, as 0.8 or "80%". `zero` and `one` say whether the ends are allowed."""
    try:
        amount = float(value[:-1]) / 100 if isinstance(value, str) and value.endswith("%") else float(value)
    except (TypeError, ValueError, OverflowError):
        amount = math.nan
    if not (0 < amount < 1 or (zero and amount == 0) or (one and amount == 1)):
        bounds = f"{'at least' if zero else 'above'} 0 and {'at most' if one else 'below'} 1"
        raise InputError(f"{flag}: must be {bounds}, as in 0.8 or 80%, but is {value}.")
    return amount
