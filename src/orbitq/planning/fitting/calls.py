"""A log as arrays: when each call came, how long it waited and was served, how it ended and who made it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from orbitq.arrays import Floats, Ints
from orbitq.errors import InputError
from orbitq.planning import columns as roles
from orbitq.sheets.instants import DAY, WANTED, Instants, instants
from orbitq.sheets.sheet import Mask, Sheet, key
from orbitq.sheets.values import durations, each_distinct

SERVED, ABANDONED, BLOCKED, UNREAL = range(4)

_OUTCOMES = {
    word: outcome
    for outcome, words in enumerate(
        (
            "served agent answered answer handled completed complete completeagent completecaller connected "
            "transferred transfer resolved accepted success succeeded successful ok done finished "
            "200 201 204",
            "abandoned abandon aband abandonedinqueue hang hangup hungup callerhungup noanswer notanswered "
            "unanswered missed lost dropped reneged gaveup canceled cancelled timeout timedout 408 499 504",
            "blocked busy rejected refused congestion shed throttled 429 503",
            "phantom test",
        )
    )
    for word in words.split()
}
_YES, _NO = ("1", "10", "y", "yes", "t", "true", "x"), ("0", "00", "n", "no", "f", "false")
_ANONYMOUS = r"(?i)^(0*|anonymous|unknown|withheld|private|restricted|unavailable|blocked|hidden|nocallerid)$"
_LONGEST = 1e9  # seconds; a longer wait or service is a slip


@dataclass(frozen=True)
class LeftOut:
    """Rows that were not used, why, and the lines of the first few."""

    reason: str
    rows: int
    lines: list[int]


@dataclass(eq=False)
class Calls:
    """In order of arrival. Times are seconds. An unknown wait or service is NaN, an unknown caller 0."""

    arrivals: Floats
    waits: Floats
    services: Floats
    outcomes: Ints
    callers: Ints
    columns: dict[str, str] = field(default_factory=dict)
    left_out: list[LeftOut] = field(default_factory=list)

    @property
    def ends(self) -> Floats:
        return self.arrivals + np.nan_to_num(self.waits) + np.nan_to_num(self.services)


class _Rows:
    """Which rows are still in use."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.kept = sheet, np.ones(sheet.frame.height, bool)
        aside = {"malformed (wrong number of cells)": sheet.malformed, "total or remark": sheet.skipped}
        self.left_out = [LeftOut(reason, len(lines), lines[:5]) for reason, lines in aside.items() if lines]
        if sheet.malformed:
            self._warn(self.left_out[0])

    def drop(self, rows: Mask, reason: str, *, faulty: bool = True) -> None:
        lines = self.sheet.lines[rows & self.kept]
        if len(lines):
            self.left_out.append(LeftOut(reason, len(lines), lines[:5].tolist()))
            self.kept &= ~rows
            if faulty:
                self._warn(self.left_out[-1])

    def _warn(self, entry: LeftOut) -> None:
        more = f" and {entry.rows - 1:,} more" * (entry.rows > 1)
        self.sheet.warn(f"Left out line {entry.lines[0]}{more}: {entry.reason}.")


def read_calls(
    sheet: Sheet, given: Mapping[str, str] | None, order: str | None, words: Mapping[int, Sequence[str]]
) -> Calls:
    """The calls in a table. `words` adds to the usual words for each outcome."""
    columns = roles.assign(sheet, roles.LOG, given)
    column = roles.require(sheet, columns, "arrival", "the times of arrival")
    arrivals = instants(sheet, column, columns.get("date"), order)
    if np.isnan(arrivals.seconds).mean() > 0.5:
        sheet.refuse(np.isnan(arrivals.seconds), column, f"{WANTED}, or give {roles.flag('arrival')}")
    rows = _Rows(sheet)
    rows.drop(np.isnan(arrivals.seconds), "no readable time of arrival")
    waits, services = _lengths(rows, columns, arrivals, order)
    outcomes = _outcomes(rows, columns, services, words)
    rows.drop((outcomes == ABANDONED) & (waits == 0), "hung up before joining the queue", faulty=False)
    services[(outcomes != SERVED) | (services == 0)] = np.nan
    kept = np.flatnonzero(rows.kept)
    kept = kept[np.argsort(arrivals.seconds[kept], kind="stable")]
    if len(kept) < 2 or arrivals.seconds[kept[0]] == arrivals.seconds[kept[-1]]:
        reasons = "".join(f" Left out {entry.rows:,}: {entry.reason}." for entry in rows.left_out)
        raise InputError(f"a rate needs calls at two or more different times.{reasons}")
    callers = _callers(sheet.frame[columns["caller"]]) if "caller" in columns else np.zeros(len(waits), int)
    times = (arrivals.seconds[kept], waits[kept], services[kept])
    return Calls(*times, outcomes[kept].astype(np.int64), callers[kept], columns, rows.left_out)


def _lengths(rows: _Rows, columns: dict[str, str], arrivals: Instants, order: str | None) -> list[Floats]:
    """Waits and services, from their own columns or else from the times of answer and end."""
    sheet = rows.sheet
    unknown = np.full(sheet.frame.height, np.nan)
    if "wait" in columns:
        columns.pop("answered", None)
        if "service" in columns:
            columns.pop("end", None)
    elif "answered" not in columns and "service" not in columns:
        columns.pop("end", None)  # the time from arrival to end does not tell waiting from service
    read = {}
    for role in ("wait", "service", "answered", "end"):
        if role in columns:
            column = columns[role]
            values = (
                durations(sheet, column)
                if role in ("wait", "service")
                else _since(sheet, column, arrivals, order)
            )
            unread = ~(np.abs(values) < _LONGEST) & sheet.filled(column)
            if unread.sum() > sheet.filled(column).sum() / 2:
                wanted = "a duration such as 180, 3m or 0:03:00" if role in ("wait", "service") else WANTED
                sheet.refuse(unread, column, f"{wanted}, or give {roles.flag(role)} another name or none")
            rows.drop(unread, f"'{column}' cannot be read")
            rows.drop(
                values < 0,
                f"'{column}' is {'negative' if role in ('wait', 'service') else 'before the arrival'}",
            )
            read[role] = np.where(unread, np.nan, values)
    waits, whole = read.get("wait", read.get("answered", unknown)), read.get("end", unknown)
    services = read.get("service", whole - waits)
    if "wait" not in read:
        waits = np.where(np.isnan(waits), whole - np.nan_to_num(services), waits)
    rows.drop((waits < -1e-5) | (services < -1e-5), "ends before it is answered")
    return [np.maximum(waits, 0), np.maximum(services, 0)]


def _since(sheet: Sheet, column: str, arrivals: Instants, order: str | None) -> Floats:
    later = instants(sheet, column, None, order)
    passed = later.seconds - arrivals.seconds
    return np.round((passed + 3600) % DAY - 3600 if later.kind == "clock" else passed, 6)


def _outcomes(
    rows: _Rows, columns: dict[str, str], services: Floats, words: Mapping[int, Sequence[str]]
) -> Floats:
    sheet = rows.sheet
    if "outcome" not in columns:
        if any(words.values()):
            roles.require(sheet, columns, "outcome", "the outcomes that --served and --abandoned speak of")
        unserved = np.zeros(len(services), bool)
        if "answered" in columns:
            unserved = ~sheet.filled(columns["answered"])
        elif "wait" in columns and "service" in columns:
            unserved = ~(services > 0)
        if unserved.any():
            sheet.warn(
                f"With no outcome column, calls without service ({unserved.sum():,}) count as abandoned."
            )
        return np.where(unserved, ABANDONED, SERVED).astype(float)
    column = columns["outcome"]
    cells = sheet.frame[column].cast(pl.String, strict=False)
    known = dict(_OUTCOMES)
    meaning = _OUTCOMES.get(key(column).removeprefix("is").removesuffix("flag"))
    if meaning in (SERVED, ABANDONED):  # a column of yes and no
        known |= dict.fromkeys(_YES, meaning) | dict.fromkeys(_NO, SERVED + ABANDONED - meaning)
        cells = cells.fill_null("no")
    known |= {key(word): outcome for outcome, each in words.items() for word in each}
    outcomes = each_distinct(cells, lambda text: known.get(key(text), np.nan))
    if (strange := np.isnan(outcomes)).any():
        found = cells.filter(pl.Series(strange)).fill_null("").unique(maintain_order=True).head(5)
        listing = ", ".join(f"'{word[:30]}'" for word in found)
        advice = "say what it means with --served or --abandoned"
        if strange.mean() > 0.5:
            raise InputError(f"'{column}' holds {listing}: {advice}, or give {roles.flag('outcome')} none.")
        rows.drop(strange, f"unknown outcome ({listing}); {advice}")
    rows.drop(outcomes == UNREAL, "not a real call", faulty=False)
    return np.nan_to_num(outcomes)


def _callers(cells: pl.Series) -> Ints:
    if cells.dtype.is_temporal():
        return np.zeros(len(cells), int)
    texts = cells.cast(pl.String).fill_null("").str.replace_all(r"\.0$|[\s()+-]", "")
    numbers = (texts.hash().to_numpy() >> np.uint64(1)).astype(np.int64) | 1
    return np.where(texts.str.contains(_ANONYMOUS).to_numpy(), 0, numbers)
