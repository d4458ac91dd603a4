"""Dates and times as people write them, as seconds on the clock of the place where they were written."""

import math
import re
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from typing import Literal

import numpy as np
import polars as pl

from orbitq.arrays import Floats
from orbitq.errors import InputError
from orbitq.sheets.sheet import Sheet, words_of
from orbitq.sheets.values import duration_in, each_distinct, elapsed, numbers

Window = tuple[float, float]  # seconds after midnight

HOUR, DAY = 3600.0, 86400.0
ORDERS = ("dmy", "mdy", "ymd")
WANTED = "a time such as 08:30 or 2025-03-17 08:30:00"

_EPOCH = datetime(1970, 1, 1)
_SERIAL_EPOCH = 25569  # the day number that spreadsheets give to 1970-01-01
_MONTHS = {
    name: number
    for number, names in enumerate(
        ("jan", "feb", "mar mär", "apr", "may mai", "jun", "jul", "aug", "sep", "oct okt", "nov", "dec dez"),
        1,
    )
    for name in names.split()
}
_CLOCK = r"(?i)(?:^|[\sT_,:])(\d{1,3}:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?|\d{1,2}\s*[ap]m)"
_ZONE = r"(?i)^\s*(?:z|utc|gmt|[a-z]{1,3}[sd]t|cet)?\s*(?:([-+])(\d\d):?(\d\d)?)?$"


class DateOrderError(InputError):
    """No row shows whether the day or the month comes first. `doubt` says so without the advice."""

    def __init__(self, doubt: str, advice: str = "Give --dates dmy or --dates mdy.") -> None:
        super().__init__(f"{doubt} {advice}".strip())
        self.doubt = doubt

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (str(self), "")


@dataclass(frozen=True, eq=False)
class Instants:
    """Seconds since 1970 ("date"), since midnight ("clock") or since any origin; NaN where unreadable.

    `doubtful` says that day and month may be swapped, which changes no difference between two rows.
    """

    seconds: Floats
    kind: Literal["number", "duration", "clock", "date"]
    doubtful: bool = False


def label(seconds: float, kind: str) -> str:
    """An instant as text, to the minute if that is exact."""
    if kind in ("number", "duration"):
        return f"{seconds:.12g}"
    moment = _EPOCH + timedelta(seconds=round(seconds))
    return moment.isoformat(" ", "seconds" if moment.second else "minutes")[0 if kind == "date" else 11 :]


def instants(sheet: Sheet, column: str, date_column: str | None = None, order: str | None = None) -> Instants:
    """The instants in a column, on the days in `date_column` if there is one."""
    if order is not None and order not in ORDERS:
        raise InputError(f"--dates: must be dmy, mdy or ymd, but is {order!r}.")
    times = _instants(sheet, column, order)
    if date_column is not None and times.kind != "date":
        days = _days(sheet, date_column, order)
        midnights = days.seconds // DAY * DAY
        clock = _within_dates(times.seconds, midnights) if times.kind == "clock" else times.seconds
        times = Instants(midnights + clock, "date", days.doubtful)
    low, high = (-3e10, 2e11) if times.kind == "date" else (-1e11, 1e11)
    sound = (times.seconds > low) & (times.seconds < high)
    return Instants(np.where(sound, times.seconds, np.nan), times.kind, times.doubtful)


def time_between(earlier: Instants, later: Instants) -> Floats:
    """The seconds between two instants of each row. Without its date, the later is within a day."""
    passed = later.seconds - earlier.seconds
    dateless = later.kind == "clock" or (earlier.kind == "date") != (later.kind == "date")
    return np.round((passed + 3600) % DAY - 3600 if dateless else passed, 6)


def _within_dates(clock: Floats, midnights: Floats) -> Floats:
    """Times that were filled down past 24:00, less the whole days that their dates already count."""
    if not (clock >= DAY).any():
        return clock
    rows = pl.DataFrame({"clock": clock, "date": midnights}, nan_to_null=True)
    return clock - rows.select(pl.col("clock").min().over("date")).to_series().to_numpy() // DAY * DAY


def _days(sheet: Sheet, column: str, order: str | None) -> Instants:
    cells = sheet.frame[column]
    if cells.dtype.is_numeric():
        cells = cells.cast(pl.Int64, strict=False).cast(pl.String)
    if cells.dtype == pl.String and cells.str.contains(r"^(\d{6}|\d{8})$").any():
        padded = cells.str.zfill(6).zip_with(cells.str.contains(r"^\d+$").fill_null(False), cells)
        return _dates(sheet, column, padded, order)
    days = _instants(sheet, column, order)
    if days.kind == "number":  # a spreadsheet's day numbers, or days counted from 1
        return Instants((days.seconds - _SERIAL_EPOCH * (days.seconds > 20_000)) * DAY, "date")
    return days


def _instants(sheet: Sheet, column: str, order: str | None) -> Instants:
    cells = sheet.frame[column]
    if cells.dtype.is_temporal():
        return _typed(cells)
    sample = cells.drop_nulls().gather_every(max(1, len(cells) // 200))
    if cells.dtype != pl.String or _most(sample, r"^[-+]?[\d\s']*([.,]\d+)?([eE][-+]?\d+)?$|^[\d,]+\.\d+$"):
        return _numeric(sheet, column)
    if _most(sample, r"(?i)^(pt)?([\d.,]+\s*(ms|[smhd]|(sec|min|hour|hr|day)[a-z]*)\s*)+$|^0$"):
        return Instants(
            each_distinct(cells, lambda text: 0 if text == "0" else duration_in(text)), "duration"
        )
    if _most(sample, r"^(19[7-9]|2\d\d)\d-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d:\d\d)?$"):
        zone = sample.str.extract(r"([-+]\d\d:\d\d)$")[0] or "Z"
        plain = cells.str.strip_suffix(zone).str.replace("T", " ", literal=True)
        stamps = plain.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", time_unit="us", strict=False, cache=False)
        if stamps.null_count() == cells.null_count():
            return _typed(stamps)
    distinct = cells.drop_nulls().unique(maintain_order=True)
    if len(distinct) < 1000 or len(distinct) > len(cells) / 2:
        return _spelled(sheet, column, order)
    once = _spelled(replace(sheet, frame=distinct.to_frame()), column, order)  # a busy log repeats its stamps
    seconds = cells.replace_strict(distinct, once.seconds, default=None, return_dtype=pl.Float64)
    return replace(once, seconds=seconds.to_numpy())


def _most(sample: pl.Series, pattern: str) -> bool:
    return sample.str.contains(pattern).sum() > len(sample) / 2


def _typed(cells: pl.Series) -> Instants:
    if cells.dtype == pl.Time:
        return Instants(cells.to_physical().to_numpy() / 1e9, "clock")
    if cells.dtype == pl.Duration:
        return Instants(cells.dt.total_microseconds().to_numpy() / 1e6, "duration")
    if cells.dtype == pl.Date:
        return Instants(cells.to_physical().to_numpy() * DAY, "date")
    return Instants(cells.dt.replace_time_zone(None).dt.epoch("us").to_numpy() / 1e6, "date")


def _numeric(sheet: Sheet, column: str) -> Instants:
    values = numbers(sheet, column)
    values[~(np.abs(values) < 1e20)] = np.nan
    if np.isnan(values).all():
        return Instants(values, "number")
    low, high = np.nanmin(values), np.nanmax(values)
    happened = values[values > 0]  # 0 or -1 stands for a thing that did not, such as an answer
    early, middle = np.quantile(happened, [0.1, 0.5]) if len(happened) else (0, 0)
    for digits, pattern in ((14, "%Y%m%d%H%M%S"), (12, "%Y%m%d%H%M")):
        if 1.97 < middle / 10 ** (digits - 1) < 2.1:
            texts = pl.Series(values).cast(pl.Int64, strict=False).cast(pl.String)
            return _typed(texts.str.to_datetime(pattern, time_unit="us", strict=False))
    for scale in (1, 1e3, 1e6, 1e9):
        if 6e8 < middle / scale < 5e9 and high - low < middle * 1.01 and early > middle / 2:
            return Instants(np.where(values > middle / 2, values / scale, np.nan), "date")
    if unit := sheet.unit(column):
        return Instants(values * unit, "duration")
    if 32_000 < low <= high < min(low + 400, 60_000) and (values % 1 > 0).any():
        sheet.warn(f"'{column}' was read as a spreadsheet's day numbers. If it is not, end its name in (s).")
        return Instants(np.round((values - _SERIAL_EPOCH) * DAY, 3), "date")
    return Instants(values, "number")


def _spelled(sheet: Sheet, column: str, order: str | None) -> Instants:
    cells = sheet.frame[column]
    if (
        cells.head(200)
        .str.contains(r"\d:\d\d\s*(?i:[ap]m)?(\s*(–|to)\s*|\s+-\s+)\d|^\d\d?:\d\d-\d\d?:\d\d$")
        .any()
    ):
        cells = cells.str.replace(
            r"\s*(-|–|to)\s*\d\d?:\d\d(:\d\d)?\s*(?i:[ap]m)?$", ""
        )  # a range: its start
    cells = elapsed(cells.str.replace(r"^(\d\d?)[h時](\d\d)分?$", "${1}:${2}"))
    if cells.str.contains(r"^\d+:\d\d(:\d\d)?$").all():
        return Instants(each_distinct(cells, clock_in), "clock")
    parts = cells.str.replace(_CLOCK, "\0${1}\0").str.split_exact("\0", 2).struct.unnest()
    before, clock, after = parts
    fractions = clock.str.extract(r"[.,](\d+)")
    seconds = each_distinct(clock.str.replace(r"[.,]\d+", ""), clock_in)
    seconds += ("0." + fractions).cast(pl.Float64, strict=False).fill_null(0).to_numpy()
    offsets = each_distinct(after, _offset_in)
    days = before + (" " + after).fill_null("").set(pl.Series(~np.isnan(offsets)), "")
    if (days.str.strip_chars() == "").sum() > (len(days) - days.null_count()) / 2:
        return Instants(np.where((days == "").fill_null(False).to_numpy(), seconds, np.nan), "clock")
    seconds[clock.is_null().to_numpy()] = 0
    zones, counts = np.unique(offsets[~np.isnan(offsets)], return_counts=True)
    if len(zones) > 1:
        seconds += np.nan_to_num(zones[counts.argmax()] - offsets)
        sheet.warn(f"'{column}' mixes time zones. All were put on the clock of the commonest.")
    dates = _dates(sheet, column, days, order)
    return Instants(dates.seconds + seconds, "date", dates.doubtful)


def clock_in(text: str) -> float:
    """The seconds since midnight in 8:30, 08:30:15, 8:30 PM, 8pm or noon."""
    text = text.strip().lower()
    if named := re.fullmatch(r"(?:12(?::00)?\s*)?(noon|midday|midnight)", text):
        return 0.0 if named[1] == "midnight" else 12 * HOUR
    match = re.fullmatch(r"(\d{1,3})(?::([0-5]\d)(?::([0-5]\d|60))?)?\s*(?:([ap])\.?m\.?)?", text)
    if not match or (match[4] and int(match[1]) > 12):
        return math.nan
    hours = int(match[1]) % 12 + 12 * (match[4] == "p") if match[4] else int(match[1])
    return 3600.0 * hours + 60 * int(match[2] or 0) + int(match[3] or 0)


def read_window(flag: str, text: str) -> tuple[Window, list[str]]:
    """An argument that is a part of the day, and a warning if it could mean another, as 9-5 can."""
    parts = [part.strip() for part in re.split(r"-|–| to ", str(text))]
    ends = [clock_in(part) for part in parts]
    if len(ends) != 2 or not all(0 <= end <= DAY for end in ends) or ends[0] == ends[1]:
        raise InputError(f"{flag}: '{text}' is not a part of the day. Write one such as 10:00-12:00.")
    start, end = ends
    # An hour with a leading zero is on a 24-hour clock.
    bare = [bool(re.fullmatch(r"[1-9][\d:]*", part)) for part in parts]
    if HOUR <= end < start < min(13 * HOUR, end + 12 * HOUR) and re.fullmatch(r"[\d:]+", parts[1]):
        end += 12 * HOUR * bare[1]
    elif bare[0] and start < 6 * HOUR and start + 12 * HOUR < end and "p" in parts[1].lower():
        start += 12 * HOUR
    else:
        return (start, end), []
    return (start, end), [
        f"{flag} {text} was read as {label(start, 'clock')}-{label(end % DAY, 'clock')}, which is "
        f"{(end - start) % DAY / HOUR:.4g} hours. If that is wrong, write AM or PM after both times."
    ]


def in_utc(sheet: Sheet, column: str) -> bool:
    """Whether a column of instants says that it is in UTC, or counts from 1970, which comes to the same."""
    cells = sheet.frame[column].drop_nulls().head(200)
    if "utc" in words_of(column):
        return True
    if isinstance(cells.dtype, pl.Datetime):
        return cells.dtype.time_zone == "UTC"
    return _most(cells.cast(pl.String), r"(?i)\d\s*(z|utc|gmt|\+00:?00)$|^1\d{9}(\d{3})*(\.\d+)?$")


def _offset_in(text: str) -> float:
    match = re.match(_ZONE, text[:40])
    if not match:
        return math.nan
    return (-1 if match[1] == "-" else 1) * (3600.0 * int(match[2] or 0) + 60 * int(match[3] or 0))


def _date_in(text: str, order: str) -> float:
    """The midnight that starts a date. A month's name or a year of four digits overrides `order`."""
    text = text[:80].strip().lower()
    if re.fullmatch(r"\d{6}|\d{8}", text):
        cuts = (4, 6) if len(text) == 8 and order == "ymd" else (2, 4)
        text = f"{text[: cuts[0]]} {text[cuts[0] : cuts[1]]} {text[cuts[1] :]}"
    fields = re.findall(r"\d+", text)
    months = [_MONTHS[word[:3]] for word in re.findall(r"[^\W\d]+", text) if word[:3] in _MONTHS]
    if months and len(fields) == 2:
        year, day = fields if len(fields[0]) == 4 else fields[::-1]
        month = str(months[-1])
    elif len(fields) == 3 and not (len(fields[2]) == 4 and order == "ymd"):
        order = "ymd" if len(fields[0]) == 4 else order
        year, month, day = (fields[order.index(letter)] for letter in "ymd")
    else:
        return math.nan
    century = 0 if len(year) > 2 else 1900 if int(year) >= 69 else 2000
    try:
        return (date(int(year) + century, int(month), int(day)) - _EPOCH.date()).days * DAY
    except (ValueError, OverflowError):
        return math.nan


def _dates(sheet: Sheet, column: str, texts: pl.Series, order: str | None) -> Instants:
    doubtful = False
    if order is None:
        distinct = texts.drop_nulls().unique(maintain_order=True).head(5000).to_list()
        readings = {each: np.array([_date_in(text, each) for text in distinct]) for each in ORDERS}
        read = {each: int(np.isfinite(days).sum()) for each, days in readings.items()}
        best = [each for each in ORDERS if read[each] == max(read.values())]
        if distinct and distinct[0].isdigit() and "ymd" in best:
            best = ["ymd"]
        elif distinct and re.search(r"\d\.\s?\d+\.", distinct[0]) and "dmy" in best:
            best = ["dmy"]  # nobody who writes dates with points puts the month first
        order = best[0]
        if best[:2] == ["dmy", "mdy"]:
            shifts = readings["dmy"] - readings["mdy"]
            known = shifts[np.isfinite(shifts)]
            if len(set(known)) > 1:
                example = distinct[int(np.nanargmax(np.abs(shifts)))].strip()
                raise DateOrderError(
                    f"in '{column}', {example} may have the day or the month first, and no row settles it."
                )
            doubtful = bool(known.any())
    chosen = order
    return Instants(each_distinct(texts, lambda text: _date_in(text, chosen)), "date", doubtful)
