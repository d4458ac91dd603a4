"""A table that has been read: its cells, the line of each row, and how to find a column by its name."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from orbitq.arrays import Ints
from orbitq.errors import InputError, did_you_mean

Mask = NDArray[np.bool_]

UNITS = {
    word: seconds
    for seconds, words in (
        (1e-9, "ns"),
        (1e-6, "us µs μs"),
        (1e-3, "ms msec millis milliseconds"),
        (1.0, "s sec secs second seconds"),
        (60.0, "m min mins minute minutes"),
        (3600.0, "h hr hrs hour hours"),
        (86400.0, "d day days"),
    )
    for word in words.split()
}


def _words(header: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", header[:200]))
    return re.findall(r"[^\W_]+", spaced.lower())


def key(header: str) -> str:
    """A header without its letter case, spaces and punctuation."""
    return "".join(_words(header))


def unit_of(header: str) -> float | None:
    """The seconds in the unit with which a header ends, as in `AHT (min)` or `wait_ms`."""
    words = _words(header)
    if len(words) < 2 or words[-2] in ("of", "per", "mm", "half") or words[-1] in ("day", "hour"):
        return None
    return UNITS.get(words[-1])


def stem(header: str) -> str:
    """The key of a header without its unit or a remark in brackets."""
    words = _words(re.sub(r"[(\[].*", "", header[:200]))
    if unit_of(" ".join(words)) or words[-1:] == ["utc"]:
        words = words[: -2 if words[-2:-1] == ["in"] else -1]
    return "".join(words)


@dataclass(eq=False)
class Sheet:
    """The rows under a header. Cells are trimmed text or null, or typed where the source has types.

    Attributes:
        lines: The line of the file on which each row starts.
        malformed: The lines of the rows that have the wrong number of cells. They are not in `frame`.
        skipped: The lines of totals, repeated headers and footnotes.
        separator: Of the cells, if the source is text.
    """

    name: str
    frame: pl.DataFrame
    lines: Ints
    malformed: list[int] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)
    separator: str = ""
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

    def keep(self, rows: Mask) -> None:
        self.frame, self.lines = self.frame.filter(pl.Series(rows)), self.lines[rows]

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)
