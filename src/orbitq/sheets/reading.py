"""The one reader of tables: CSV, TSV, xlsx, Parquet, JSON and logs, from a file, bytes or a data frame.

It finds the kind of file and its header, and sets aside the rows that are not data.
What the cells mean is left to `values` and `instants`.
"""

import os
import re
from collections.abc import Container, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from orbitq.errors import InputError, located
from orbitq.files import PathLike, read_bytes
from orbitq.limits import current_limits, require_memory
from orbitq.sheets import binary, records
from orbitq.sheets.delimited import TOP, IsUsual, column_names, find_header, from_text, grouped
from orbitq.sheets.encodings import table_text
from orbitq.sheets.export_format import ExportFormat
from orbitq.sheets.sheet import BLANKS, TOTAL, Mask, Sheet, key, stem
from orbitq.sheets.sources import marks_in, prepare

Source = PathLike | bytes | tuple[str, bytes] | pl.DataFrame | Mapping[str, Any]

_MISSING = ["", "-", "--", "–", "—", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "NaN", "nan", "\\N"]


def source_name(source: Source, otherwise: str = "the table") -> str:
    if isinstance(source, str | os.PathLike):
        return str(source)
    return str(source[0]) if isinstance(source, tuple) and source else otherwise


def read_table(
    source: Source,
    expected: Container[str] = (),
    exports: Sequence[ExportFormat] = (),
    *,
    remarks: bool = False,
    totals: bool = True,
) -> Sheet:
    """The table in a file, in bytes, in a pair (file name, bytes), in a frame or in a mapping of columns.

    Args:
        expected: The keys of the usual headers, which tell the header from a title above it.
        exports: The known exports that the table may be.
        remarks: Whether words past the last column are a remark, and not a sign of a malformed row.
        totals: Whether a row that starts with a word such as "Total" may be one, and is then set aside.
    """

    @cache
    def is_usual(cell: str) -> bool:
        return key(cell) in expected or stem(cell) in expected

    name = source_name(source)
    if isinstance(source, str | os.PathLike):
        if "\0" in name:
            raise InputError(f"{name!r} is not the name of a file.")
        source = read_bytes(source, int(current_limits().memory) // 4 + 1)
    elif isinstance(source, tuple) and len(source) == 2:
        source = source[1]
    with located(name):
        if isinstance(source, bytes | bytearray):
            sheet, export = _from_bytes(name, bytes(source), is_usual, exports, remarks)
        else:
            sheet, export = _from_frame(name, _as_frame(source)), None
        del source
        _tidy(sheet, totals)
        if not sheet.frame.height:
            sheet.refuse_malformed()
            raise InputError("there are no rows under the header. Give a header and at least one row.")
        marked = [each for each in exports if each.marks and marks_in(each, sheet) == len(each.marks)]
        if export := export or max(marked, key=lambda each: len(each.marks), default=None):
            prepare(export, sheet)
    return sheet


def _as_frame(source: Any) -> pl.DataFrame:
    if isinstance(source, pl.DataFrame):
        return source
    if not hasattr(source, "items"):
        kind = type(source).__name__
        raise InputError(f"must be a file's name, a data frame or a mapping of columns, not {kind}.")
    try:
        return pl.DataFrame({str(name): _as_column(cells) for name, cells in source.items()}, strict=False)
    except (pl.exceptions.PolarsError, TypeError, ValueError, OverflowError):
        raise InputError("each column must be a list of numbers or text, and all of one length.") from None


def _as_column(cells: Any) -> Any:
    if isinstance(cells, str):
        return [cells]
    if not isinstance(cells, np.ndarray):
        cells = list(cells)
        if not (cells and isinstance(cells[0], np.datetime64 | np.timedelta64)):
            return cells
        cells = np.array(cells)
    if cells.dtype.kind in "Mm":  # Polars takes only a few of NumPy's units
        return cells.astype(f"{cells.dtype.kind}8[us]")
    return cells.tolist() if cells.dtype == object else cells


def _from_frame(name: str, frame: pl.DataFrame) -> Sheet:
    plain = [
        column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Enum, pl.Boolean, pl.Null) else column
        for column in frame
    ]
    for place, column in enumerate(plain):
        if not (column.dtype.is_numeric() or column.dtype.is_temporal() or column.dtype == pl.String):
            plain[place] = pl.Series(column.name, [f"<{column.dtype.base_type()}>"] * len(column), pl.String)
    return Sheet(name, pl.DataFrame(plain), np.arange(frame.height) + 2)


def _from_bytes(
    name: str, data: bytes, is_usual: IsUsual, exports: Sequence[ExportFormat], remarks: bool
) -> tuple[Sheet, ExportFormat | None]:
    """The table, and the export that it is if its lines show that without a header."""
    require_memory(4 * len(data), "the table")
    if data.startswith(b"\x1f\x8b"):
        data = binary.gunzip(data)
    if data.startswith(b"PAR1"):
        return _from_frame(name, binary.read_parquet(data)), None
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(name, data, is_usual), None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old (.xls) or password-protected workbook. Save it as plain xlsx or CSV.")
    text, warning = table_text(data, is_usual)
    del data
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} holds a NUL byte, as no text does. Give CSV, TSV, xlsx or Parquet.")
    if records.is_json(text):
        sheet, export = records.from_json(name, text), None
    elif extended := records.from_w3c(name, text):
        sheet, export = extended, None
    else:
        sheet, export = records.patterned(name, text, exports) or from_text(
            name, text, is_usual, exports, remarks
        )
    if warning:
        sheet.warn(warning)
    return sheet, export


def _from_workbook(name: str, data: bytes, is_usual: IsUsual) -> Sheet:
    found = [
        (find_header(cells.head(TOP).rows(), is_usual), title, cells)
        for title, cells in binary.worksheets(data)
    ]
    if not found:
        raise InputError("the workbook is empty.")
    (_, row), title, cells = max(found, key=lambda entry: entry[0][0])
    frame = cells.slice(row + 1)
    frame.columns = column_names(grouped(cells.row(row), cells.row(row - 1) if row else ()))
    sheet = Sheet(name, frame, np.arange(frame.height) + row + 2)
    if len(found) > 1:
        sheet.warn(f"The workbook has {len(found)} sheets, of which only '{title}' was read.")
    return sheet


def _narrow_digits(cells: pl.Series) -> pl.Series:
    """Numbers and times that were typed in full width, as Japanese keyboards do, in ASCII."""
    if not cells.str.contains("[\uff10-\uff19]").any():
        return cells
    narrow = list("0123456789:.,/-")
    plain = cells.str.replace_many([chr(ord(each) + 0xFEE0) for each in narrow], narrow)
    return cells.zip_with(cells.str.contains(r"\p{L}").fill_null(True), plain)


def _only_named_so(frame: pl.DataFrame, label: pl.Series, like_totals: Mask) -> Mask:
    """The rows whose name merely starts as a total's does, as a queue "Total Care" may.

    They stand in a column of names, have a time of day, and fill every cell that all other rows fill.
    """
    others = pl.Series(~like_totals & (label != "").to_numpy())
    if not like_totals.any() or label.filter(others).str.contains(r"^\d").any():
        return np.zeros(frame.height, bool)
    rows, found = (
        frame.filter(pl.Series(like_totals)),
        like_totals & ~label.str.contains(f"{TOTAL}:?$").to_numpy(),
    )
    timed = np.zeros(rows.height, bool)
    for whole, own in zip(frame, rows, strict=True):
        if not whole.filter(others).null_count():
            found[like_totals] &= own.is_not_null().to_numpy()
        if own.dtype in (pl.String, pl.Time, pl.Datetime):
            timed |= own.cast(pl.String).str.contains(r"(^|[ T])\d\d?:\d\d").fill_null(False).to_numpy()
    found[like_totals] &= timed
    return found


def _tidy(sheet: Sheet, totals: bool) -> None:
    """Trim the cells, and drop empty rows and columns, totals, repeated headers and footnotes."""
    names = column_names(sheet.frame.columns)
    columns = []
    for name, column in zip(names, sheet.frame, strict=True):
        if column.dtype == pl.String:
            column = column.str.strip_chars(BLANKS)
            missing = column.is_in(_MISSING).fill_null(False)
            column = _narrow_digits(column.set(missing, None) if missing.any() else column)
        if column.null_count() < len(column) or not re.fullmatch(r"column \d+", name):
            columns.append(column.alias(name))
    sheet.frame = frame = pl.DataFrame(columns)
    if not frame.height:
        return
    filled = frame.select(pl.sum_horizontal(pl.all().is_not_null())).to_series().to_numpy()
    other = np.zeros(frame.height, bool)
    if texts := [column for column in frame if column.dtype == pl.String]:
        label = pl.DataFrame(texts).select(pl.coalesce(pl.all())).to_series().fill_null("")
        places = np.cumsum(filled > 0)
        at_edge = (places == 1) | (places > places[-1] - 3)
        other = label.str.contains(TOTAL).to_numpy() & totals
        other &= ~_only_named_so(frame, label, other) & (at_edge | (filled < frame.width))
        if len(texts) == frame.width:
            other |= (label == frame.columns[0]).to_numpy()
            alone = (filled <= min(1, frame.width - 1)) & ~label.str.contains(r"^[-+]?\d").to_numpy()
            other |= np.logical_and.accumulate((alone | other)[::-1])[::-1] & (filled > 0)
    sheet.skipped += sheet.lines[other].tolist()
    if (other | (filled == 0)).any():
        sheet.keep(~other & (filled > 0))
