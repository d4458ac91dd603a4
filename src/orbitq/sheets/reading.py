"""The one reader of tables: CSV, TSV, xlsx and Parquet, from a file, from bytes or from a data frame.

It finds the encoding, the separator and the header, and sets aside the rows that are not data.
What the cells mean is left to `values` and `instants`.
"""

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import polars as pl

from orbitq.arrays import Ints
from orbitq.errors import InputError, located
from orbitq.files import PathLike, decode, read_bytes
from orbitq.limits import current_limits, require_memory
from orbitq.sheets import binary
from orbitq.sheets.sheet import Sheet, key, stem

Source = PathLike | bytes | tuple[str, bytes] | pl.DataFrame | Mapping[str, Any]
Row = Sequence[str | None]

_TOP = 60  # rows in which the header is looked for
_MOST_COLUMNS = 2000
_BLANKS = " \t\n\u00a0\u202f\u200b\ufeff"
_MISSING = ["", "-", "--", "–", "—", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "NaN", "nan", "\\N"]
_TOTAL = (
    r"(?i)^((grand|sub|daily|day|weekly)[ -]?)?"
    r"(totals?|totale|totaal|sum|summe|summary|gesamt|average|avg|mean|overall)\b"
)


def source_name(source: Source, otherwise: str = "the table") -> str:
    if isinstance(source, str | os.PathLike):
        return str(source)
    return str(source[0]) if isinstance(source, tuple) and source else otherwise


def read_table(source: Source, expected: Collection[str] = ()) -> Sheet:
    """The table in a file, in bytes, in a pair (file name, bytes), in a frame or in a mapping of columns.

    `expected` holds the keys of the usual headers, which tell the header from a title above it.
    """
    name = source_name(source)
    if isinstance(source, str | os.PathLike):
        if "\0" in name:
            raise InputError(f"{name!r} is not the name of a file.")
        source = read_bytes(source, int(current_limits().memory) // 4 + 1)
    elif isinstance(source, tuple) and len(source) == 2:
        source = source[1]
    with located(name):
        if isinstance(source, bytes | bytearray):
            sheet = _from_bytes(name, bytes(source), expected)
        else:
            sheet = _from_frame(name, _as_frame(source))
        _tidy(sheet)
        if not sheet.frame.height:
            sheet.refuse_malformed()
            raise InputError("there are no rows under the header. Give a header and at least one row.")
    return sheet


def _as_frame(source: Any) -> pl.DataFrame:
    if isinstance(source, pl.DataFrame):
        return source
    if not hasattr(source, "items"):
        kind = type(source).__name__
        raise InputError(f"must be a file's name, a data frame or a mapping of columns, not {kind}.")
    try:
        columns = {
            str(name): [cells]
            if isinstance(cells, str)
            else cells
            if isinstance(cells, np.ndarray)
            else list(cells)
            for name, cells in source.items()
        }
        return pl.DataFrame(columns, strict=False)
    except (pl.exceptions.PolarsError, TypeError, ValueError, OverflowError):
        raise InputError("each column must be a list of numbers or text, and all of one length.") from None


def _from_frame(name: str, frame: pl.DataFrame) -> Sheet:
    plain = [
        column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Enum, pl.Boolean, pl.Null) else column
        for column in frame
    ]
    for place, column in enumerate(plain):
        if not (column.dtype.is_numeric() or column.dtype.is_temporal() or column.dtype == pl.String):
            plain[place] = pl.Series(column.name, [f"<{column.dtype.base_type()}>"] * len(column), pl.String)
    return Sheet(name, pl.DataFrame(plain), np.arange(frame.height) + 2)


def _from_bytes(name: str, data: bytes, expected: Collection[str]) -> Sheet:
    require_memory(4 * len(data), "the table")
    if data.startswith(b"PAR1"):
        return _from_frame(name, binary.read_parquet(data))
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(name, data, expected)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old (.xls) or password-protected workbook. Save it as plain xlsx or CSV.")
    if data.startswith(b"\x1f\x8b"):
        raise InputError("is compressed with gzip. Unpack it first.")
    text, warning = decode(data)
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} holds a NUL byte, as no text does. Give CSV, TSV, xlsx or Parquet.")
    sheet = _from_text(name, text, expected)
    if warning:
        sheet.warn(warning)
    return sheet


def _from_workbook(name: str, data: bytes, expected: Collection[str]) -> Sheet:
    found = [
        (_find_header(cells.head(_TOP).rows(), expected), title, cells)
        for title, cells in binary.worksheets(data)
    ]
    if not found:
        raise InputError("the workbook is empty.")
    (_, row), title, cells = max(found, key=lambda entry: entry[0][0])
    frame = cells.slice(row + 1)
    frame.columns = _names(cells.row(row))
    sheet = Sheet(name, frame, np.arange(frame.height) + row + 2)
    if len(found) > 1:
        sheet.warn(f"The workbook has {len(found)} sheets, of which only '{title}' was read.")
    return sheet


def _is_data(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d[\d\s.,:/TZ+-]*", cell[:100].strip()))


def _find_header(rows: Sequence[Row], expected: Collection[str]) -> tuple[tuple[int, int], int]:
    """How good the best header is (the usual names in it, and its width), and its place among `rows`."""
    filled = [[cell for cell in row if cell and cell.strip(_BLANKS)] for row in rows]
    widths = Counter(len(cells) for cells in filled if cells)
    usual = widths.most_common(1)[0][0] if widths else 0
    best, place = (-1, 0), 0
    for index, cells in enumerate(filled):
        if cells and not any(map(_is_data, cells)):
            known = sum(key(cell) in expected or stem(cell) in expected for cell in cells[:_MOST_COLUMNS])
            if (score := (known, min(len(cells), usual))) > best:
                best, place = score, index
        elif cells and best[0] > 0 and best[1] >= usual:
            break
    return best, place


def _names(header: Row) -> list[str]:
    if len(header) > _MOST_COLUMNS:
        raise InputError(f"has {len(header):,} columns. Keep at most {_MOST_COLUMNS:,}.")
    names: dict[str, None] = {}
    for place, cell in enumerate(header, 1):
        # Polars reads a name between ^ and $ as a pattern, and * as all columns.
        name = (cell or "").strip(_BLANKS).lstrip("^*") or f"column {place}"
        while name in names:
            name += " again"
        names[name] = None
    return list(names)


def _records(text: str, separator: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """The line on which each record starts, and its cells."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            yield line, cells
            line = first_line + reader.line_num
    except csv.Error:
        raise InputError(f"line {line}: a cell runs on and on. Close its quotation mark.") from None


def _from_text(name: str, text: str, expected: Collection[str]) -> Sheet:
    top = text[:100_000]
    choices = []
    for separator in ",\t;|":
        records = list(islice(((line, row) for line, row in _records(top, separator) if any(row)), _TOP))
        choices.append((*_find_header([row for _, row in records], expected), separator, records))
    score, place, separator, records = max(choices, key=lambda choice: choice[0])
    if not records:
        raise InputError("the file is empty.")
    line, header = records[place]
    if score[0] < 0 or (score[0] == 0 and place > 0 and _is_data(records[0][1][0])):
        if len(records[0][1]) > 1:
            raise InputError("there is no header. Add a first row that names the columns.")
        line, header = 0, ["time"]
    else:
        line += sum(cell.count("\n") for cell in header)
    names = _names(header)
    body = "".join(text.split("\n", line)[line:])
    require_memory(16 * len(names) * body.count("\n"), "the table")
    split = _split_quoted if '"' in body else _split_plain
    frame, lines, widths = split(body, separator, names, line + 1)
    sheet = Sheet(name, frame, lines, separator=separator)
    _set_aside_ragged(sheet, widths)
    return sheet


def _split_plain(body: str, separator: str, names: list[str], first: int) -> tuple[pl.DataFrame, Ints, Ints]:
    """The cells, and the line and the width of each row. Empty cells past the last column do not count."""
    rows = pl.Series([body]).str.split("\n")[0]
    widths = rows.str.count_matches(separator, literal=True).to_numpy().astype(np.int64) + 1
    if widths.max() > len(names):
        used = rows.str.strip_chars_end(separator + " ").str.count_matches(separator, literal=True)
        widths = np.minimum(widths, np.maximum(used.to_numpy() + 1, len(names)))
    frame = rows.str.split_exact(separator, len(names) - 1).struct.unnest()
    frame.columns = names
    return frame, np.arange(len(rows)) + first, widths


def _split_quoted(body: str, separator: str, names: list[str], first: int) -> tuple[pl.DataFrame, Ints, Ints]:
    size, frames, lines, widths = len(names), [], [], []
    records = _records(f"{body}\n\0", separator, first)
    while chunk := list(islice(records, 20_000)):
        lines += [line for line, _ in chunk]
        widths += [len(row) if any(map(str.strip, row[size:])) else min(len(row), size) for _, row in chunk]
        rows = [row if len(row) == size else (row + [""] * size)[:size] for _, row in chunk]
        columns = zip(names, zip(*rows, strict=True), strict=True)
        frames.append(pl.DataFrame([pl.Series(name, cells, pl.String) for name, cells in columns]))
        last = chunk[-1]
    if last[1] != ["\0"]:
        raise InputError(f"line {last[0]}: a quotation mark is never closed. Close it, or remove it.")
    return pl.concat(frames, rechunk=True).head(-1), np.array(lines[:-1], int), np.array(widths[:-1], int)


def _set_aside_ragged(sheet: Sheet, widths: Ints) -> None:
    """Rows that are too long are malformed. So are short ones, unless this file omits empty last cells."""
    size = sheet.frame.width
    first = sheet.frame.to_series(0).str.strip_chars(_BLANKS).fill_null("")
    prose = (first.str.contains(_TOTAL) | (pl.Series(widths <= 1) & ~first.str.contains(r"^\d"))).to_numpy()
    short = (widths < size) & ~prose
    note = first.str.starts_with("#").to_numpy() & (widths != size)
    wrong = ((widths > size) | (short & (short.sum() < 0.1 * len(short)))) & ~note
    sheet.malformed, sheet.skipped = sheet.lines[wrong].tolist(), sheet.lines[note].tolist()
    if (wrong | note).any():
        sheet.keep(~(wrong | note))


def _tidy(sheet: Sheet) -> None:
    """Trim the cells, and drop empty rows and columns, totals, repeated headers and footnotes."""
    names = _names(sheet.frame.columns)
    columns = []
    for name, column in zip(names, sheet.frame, strict=True):
        if column.dtype == pl.String:
            column = column.str.strip_chars(_BLANKS)
            missing = column.is_in(_MISSING).fill_null(False)
            column = column.set(missing, None) if missing.any() else column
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
        other = label.str.contains(_TOTAL).to_numpy() & (at_edge | (filled < frame.width))
        if len(texts) == frame.width:
            other |= (label == frame.columns[0]).to_numpy()
            alone = (filled <= min(1, frame.width - 1)) & ~label.str.contains(r"^[-+]?\d").to_numpy()
            other |= np.logical_and.accumulate((alone | other)[::-1])[::-1] & (filled > 0)
    sheet.skipped += sheet.lines[other].tolist()
    if (other | (filled == 0)).any():
        sheet.keep(~other & (filled > 0))
