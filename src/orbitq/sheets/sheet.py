"""A table that has been read: its cells, the line of each row, and how to find a column by its name."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import polars as pl
from numpy.typing import NDArray

from orbitq.arrays import Ints
from orbitq.errors import InputError, did_you_mean
from orbitq.sheets.export_format import ExportFormat

Mask = NDArray[np.bool_]

BLANKS = " \t\n\u00a0\u202f\u200b\ufeff"
TOTAL = (
    r"(?i)^((grand|sub|daily|day|weekly)[ -]?)?"
    r"(totals?|totale|totaal|sum|summe|summary|gesamt|average|avg|mean|overall|итого|всего|合計|計)\b"
)
UNITS = {
    word: seconds
    for seconds, words in (
        (1e-9, "ns nanos nanosecond nanoseconds"),
        (1e-6, "us µs μs usec micros microsecond microseconds"),
        (1e-3, "ms msec msecs millis millisecond milliseconds мс ミリ秒"),
        (1.0, "s sec secs second seconds sek sekunden seg segundos secondes с сек 秒"),
        (60.0, "m min mins minute minutes minuten minutos мин 分"),
        (3600.0, "h hr hrs hour hours"),
        (86400.0, "d day days"),
    )
    for word in words.split()
}
_LEADING_UNITS = ("secs", "seconds", "millis", "milliseconds", "mins", "minutes")  # "Min Wait" is a minimum


def words_of(header: str) -> list[str]:
    """The words of a header, in lower case."""
    text = unicodedata.normalize("NFKC", header[:200])
    joined_unit = r"(?i:(?:(?<=time)|(?<=duration)|(?<=latency))(?=(?:ms|secs?|mins?)$))"
    return re.findall(r"[^\W_]+", re.sub(rf"(?<=[a-z])(?=[A-Z])|{joined_unit}", " ", text).lower())


@lru_cache(4096)
def key(header: str) -> str:
    """A header without its letter case, spaces and punctuation."""
    return "".join(words_of(header))


def unit_of(header: str) -> float | None:
    """The seconds in the unit with which a header ends or starts, as in `wait_ms` or `Mins Waiting`."""
    words = words_of(header)
    return _last_unit(words) or (UNITS[words[0]] if _starts_with_unit(words) else None)


def _starts_with_unit(words: list[str]) -> bool:
    return len(words) > 1 and words[0] in _LEADING_UNITS


def _last_unit(words: list[str]) -> float | None:
    if len(words) < 2 or words[-2] in ("of", "per", "mm", "half") or words[-1] in ("day", "hour"):
        return None
    return UNITS.get(words[-1])


@lru_cache(4096)
def stem(header: str) -> str:
    """The key of a header without its unit or a remark in brackets."""
    words = words_of(re.sub(r"[(\[].*", "", header[:200]))
    if _last_unit(words) or words[-1:] == ["utc"]:
        words = words[: -2 if words[-2:-1] == ["in"] else -1]
    return "".join(words[1:] if _starts_with_unit(words) else words)


@dataclass(frozen=True)
class LeftOut:
    """Rows that were not used, why, and the lines of the first few."""

    reason: str
    rows: int
    lines: list[int]


@dataclass(eq=False)
class Sheet:
    """The rows under a header. Cells are trimmed text or null, or typed where the source has types.

    Attributes:
        lines: The line of the file on which each row starts.
        malformed: The lines of the rows that have the wrong number of cells. They are not in `frame`.
        skipped: The lines of totals, repeated headers and footnotes.
        separator: Of the cells, if the source is text.
        export: The known export that the table is.
        units: The seconds in a plain number, for columns whose unit was given or found from their values.
        notes: How the table was understood, where that is more than taking a column as it stands.
    """

    name: str
    frame: pl.DataFrame
    lines: Ints
    malformed: list[int] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)
    separator: str = ""
    export: ExportFormat | None = None
    units: dict[str, float] = field(default_factory=dict)
    left_out: list[LeftOut] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def named(self, name: str, flag: str) -> str:
        """The column that the user means by `name`."""
        if name in self.frame.columns:
            return name
        found = self.find([key(str(name))])
        if found is None:
            advice = did_you_mean(str(name), self.frame.columns)
            raise InputError(f"{flag}: there is no column '{name}'. {advice}")
        return found

    def find(self, names: Sequence[str], taken: Iterable[str] = ()) -> str | None:
        """The column with the earliest of `names`, which are keys."""
        free = [column for column in self.frame.columns if column not in set(taken)]
        spellings = {spell(column): column for spell in (stem, key) for column in reversed(free)}
        return next((spellings[name] for name in names if name in spellings), None)

    def listing(self) -> str:
        columns = self.frame.columns
        return ", ".join(f"'{name[:40]}'" for name in columns[:25]) + (", ..." if len(columns) > 25 else "")

    def refuse_malformed(self) -> None:
        if self.malformed:
            raise InputError(
                f"line {self.malformed[0]}: the row does not have one cell for each of the "
                f"{self.frame.width} columns. Mend it, and put quotes around a cell that holds the separator."
            )

    def refuse(self, wrong: Mask, column: str, wanted: str) -> None:
        """Raise for the first row that is `wrong`."""
        if wrong.any():
            row = int(np.argmax(wrong))
            cell = self.frame[column].slice(row, 1).cast(pl.String, strict=False)[0]
            shown = "is empty" if cell is None else f"holds '{cell[:60]}'"
            raise InputError(f"line {self.lines[row]}: '{column}' {shown}. Write {wanted}.")

    def filled(self, column: str) -> Mask:
        return self.frame[column].is_not_null().to_numpy()

    def texts(self, column: str) -> pl.Series:
        cells = self.frame[column]
        return cells.dt.to_string() if cells.dtype == pl.Duration else cells.cast(pl.String)

    def unit(self, column: str) -> float | None:
        """The seconds in a plain number of this column, if that is known."""
        return self.units.get(column) or unit_of(column)

    def keep(self, rows: Mask) -> None:
        self.frame, self.lines = self.frame.filter(pl.Series(rows)), self.lines[rows]

    def part(self, rows: Ints) -> "Sheet":
        """Some of the rows. Its units, notes and warnings are those of the whole."""
        return replace(self, frame=self.frame[rows], lines=self.lines[rows])

    def count_out(self, lines: Ints, reason: str, *, faulty: bool = False) -> None:
        """Record that these lines are not used. A fault, unlike a choice, gets a warning."""
        if len(lines):
            self.left_out.append(LeftOut(reason, len(lines), np.sort(lines)[:5].tolist()))
            if faulty:
                self.warn(f"Left out {lines_text(lines)}: {reason}.")

    def leave_out(self, rows: Mask, reason: str) -> None:
        if rows.any():
            self.count_out(self.lines[rows], reason)
            self.keep(~rows)

    def note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)


def lines_text(lines: Ints) -> str:
    """The first of some lines, and how many follow."""
    return f"line {lines.min()}" + f" and {len(lines) - 1:,} more" * (len(lines) > 1)
