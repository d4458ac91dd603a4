"""The exports of phone systems and web servers that are known by their content.

Each TOML file in this folder describes one product, and each `[[export]]` in it one kind of file, with the
attributes of `ExportFormat`. To add one, add an entry here and a sample in tests/data/sources.
"""

import tomllib
from collections.abc import Iterable
from functools import cache
from importlib.resources import files

import polars as pl

from orbitq.errors import InputError, did_you_mean
from orbitq.sheets.export_format import ExportFormat
from orbitq.sheets.sheet import Sheet, key, words_of

PLAIN = "table"  # the format that stands for no product


def marks_in(export: ExportFormat, sheet: Sheet) -> int:
    """How many of the marks the header has."""
    return sum(column_in(sheet, mark) is not None for mark in export.marks)


def prepare(export: ExportFormat, sheet: Sheet) -> None:
    """Mark `sheet` as that export, drop the rows that are of no use, and add the derived columns."""
    sheet.export = export
    for rule in export.leave_out:
        if column := column_in(sheet, rule["column"]):
            found = sheet.texts(column).str.contains(f"(?i){rule.get('when') or rule['unless']}")
            rows = found.fill_null(False).to_numpy() == ("when" in rule)
            if not rows.all():
                sheet.leave_out(rows, rule["reason"])
    for name, (origin, pattern) in export.derive.items():
        if (column := column_in(sheet, origin)) and name not in sheet.frame.columns:
            cells: pl.Series = sheet.texts(column).str.extract(pattern)
            sheet.frame = sheet.frame.with_columns(cells.alias(name))


def column_in(sheet: Sheet, names: str) -> str | None:
    """The first of the columns "a|b" that the sheet has."""
    return sheet.find([key(name) for name in names.split("|")])


@cache
def known_exports() -> tuple[ExportFormat, ...]:
    paths = sorted((path for path in files(__name__).iterdir() if path.name.endswith(".toml")), key=str)
    return tuple(
        ExportFormat(product=path.name.removesuffix(".toml"), **entry)
        for path in paths
        for entry in tomllib.loads(path.read_text("utf-8"))["export"]
    )


def formats(holds: Iterable[str] = ("calls", "requests", "intervals")) -> list[str]:
    """What `--format` takes."""
    kinds = set(holds)
    return [*dict.fromkeys(each.product for each in known_exports() if each.holds in kinds), PLAIN]


def exports_named(name: str) -> tuple[ExportFormat, ...]:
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
