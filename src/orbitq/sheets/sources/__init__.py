"""The exports of phone systems and web servers that are known by their content.

Each TOML file in this folder describes one product, and each `[[export]]` in it one kind of file, with the
attributes of `Export`. To add one, add an entry here and a sample in tests/data/sources.
"""

import re
import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Literal

import polars as pl

from orbitq.errors import InputError, did_you_mean
from orbitq.sheets.sheet import Sheet, key, words_of

PLAIN = "table"  # the format that stands for no product


@dataclass(frozen=True, eq=False, kw_only=True)
class Export:
    """One kind of file. It is known by `marks`, by `cells` or by `line`.

    Where a column is named, "a|b" means the first of the two that the file has.

    Attributes:
        product: The name of its TOML file, which is what `--format` takes.
        holds: What a row is: a call or a part of one, a request, or an interval.
        marks: Columns that the header must have.
        fields: The columns of a file without a header, in order. It may have fewer or more.
        cells: For such a file, a pattern that each of some columns matches.
        line: For a file that is no table, a pattern whose named groups are the columns.
        columns: The column for a role, or "none". In calls and intervals, others are found as in any table.
        unit: Of the durations that are plain numbers, unless the values show another.
        stamp: Whether the time of a request is that of its start or of its end.
        hold_in_talk: Whether the talk time includes the time on hold, unless the values show otherwise.
        outcomes: The product's own words for each outcome.
        leave_out: Rules that drop rows, with `reason`, `column`, and a pattern under `when` or `unless`.
            A rule that would drop every row does not apply.
        derive: Further columns, each as the column that it is cut from and a pattern with one group.
        caution: A warning for a log in which hardly anyone seems to wait.
    """

    product: str
    title: str
    holds: Literal["calls", "requests", "intervals"]
    marks: list[str] = field(default_factory=list)
    fields: list[str] = field(default_factory=list)
    cells: dict[str, str] = field(default_factory=dict)
    line: str = ""
    columns: dict[str, str] = field(default_factory=dict)
    unit: str = "s"
    stamp: Literal["start", "end"] = "start"
    hold_in_talk: bool = False
    outcomes: dict[str, list[str]] = field(default_factory=dict)
    leave_out: list[dict[str, str]] = field(default_factory=list)
    derive: dict[str, list[str]] = field(default_factory=dict)
    caution: str = ""

    def marks_in(self, sheet: Sheet) -> int:
        """How many of the marks the header has."""
        return sum(column_in(sheet, mark) is not None for mark in self.marks)

    def fits(self, row: Sequence[str]) -> bool:
        """Whether `row` could be one of this export's, in a file without a header."""
        cells = dict(zip(self.fields, row, strict=False))
        return bool(self.cells) and all(
            name in cells and re.fullmatch(pattern, cells[name].strip()[:200], re.IGNORECASE)
            for name, pattern in self.cells.items()
        )

    def prepare(self, sheet: Sheet) -> None:
        """Mark `sheet` as this export, drop the rows that are of no use, and add the derived columns."""
        sheet.export = self
        for rule in self.leave_out:
            if column := column_in(sheet, rule["column"]):
                found = sheet.texts(column).str.contains(f"(?i){rule.get('when') or rule['unless']}")
                rows = found.fill_null(False).to_numpy() == ("when" in rule)
                if not rows.all():
                    sheet.leave_out(rows, rule["reason"])
        for name, (origin, pattern) in self.derive.items():
            if (column := column_in(sheet, origin)) and name not in sheet.frame.columns:
                cells: pl.Series = sheet.texts(column).str.extract(pattern)
                sheet.frame = sheet.frame.with_columns(cells.alias(name))


def column_in(sheet: Sheet, names: str) -> str | None:
    """The first of the columns "a|b" that the sheet has."""
    return sheet.find([key(name) for name in names.split("|")])


@cache
def known_exports() -> tuple[Export, ...]:
    paths = sorted((path for path in files(__name__).iterdir() if path.name.endswith(".toml")), key=str)
    return tuple(
        Export(product=path.name.removesuffix(".toml"), **entry)
        for path in paths
        for entry in tomllib.loads(path.read_text("utf-8"))["export"]
    )


def formats(holds: Iterable[str] = ("calls", "requests", "intervals")) -> list[str]:
    """What `--format` takes."""
    kinds = set(holds)
    return [*dict.fromkeys(each.product for each in known_exports() if each.holds in kinds), PLAIN]


def exports_named(name: str) -> tuple[Export, ...]:
    """The exports that `--format name` means: those of a product, or with those words in their title."""
    if key(name) in (PLAIN, "csv", "tsv", "json", "jsonl"):
        return ()
    words = set(words_of(name))
    named = tuple(
        each for each in known_exports() if words and words <= {each.product, *words_of(each.title)}
    )
    if not named:
        raise InputError(f"--format: there is no format '{name}'. {did_you_mean(name, formats())}")
    return named
