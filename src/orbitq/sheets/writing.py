"""Writing a table as CSV, TSV, xlsx or Parquet, whole or not at all. Text never becomes a formula."""

import math
import os
from io import BytesIO

import polars as pl

from orbitq.errors import InputError
from orbitq.files import PathLike, ending_of, for_excel, write_file

FORMATS = ("csv", "tsv", "xlsx", "parquet")

_FORMULA = r"^\s*[=+\-@]|^[\t\r]"
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_MOST_ROWS, _MOST_COLUMNS, _MOST_CHARACTERS = 1_048_575, 16_384, 32_767


def table_format(path: PathLike) -> str:
    """The format that a file's ending asks for."""
    return ending_of(path, FORMATS, "table")


def spare(source: PathLike, *targets: PathLike | None) -> None:
    """Refuse to write a result over the table that it comes from."""
    for target in targets:
        if target and os.path.exists(target) and os.path.exists(source) and os.path.samefile(source, target):
            raise InputError(f"{target} is the file being read, and would be lost. Write to another name.")


def write_table(frame: pl.DataFrame, path: PathLike) -> None:
    """Write `frame` in the format that the ending of `path` names."""
    write_file(path, table_bytes(frame, table_format(path)))


def table_bytes(frame: pl.DataFrame, kind: str) -> bytes:
    """The content of a file in one of the `FORMATS`."""
    buffer = BytesIO()
    if kind == "parquet":
        frame.write_parquet(buffer)
    elif kind == "xlsx":
        _write_workbook(_flat(frame), buffer)
    else:
        frame = pl.DataFrame([_inert(column) for column in _flat(frame)])
        frame.columns = _inert(pl.Series(frame.columns, dtype=pl.String)).to_list()
        return for_excel(frame.write_csv(separator="," if kind == "csv" else "\t")).encode()
    return buffer.getvalue()


def _flat(frame: pl.DataFrame) -> pl.DataFrame:
    """`frame` with text in place of all that is neither a number nor a truth value."""
    return frame.with_columns(
        pl.Series(column.name, [None if item is None else str(item) for item in column.to_list()], pl.String)
        for column in frame
        if not (column.dtype.is_numeric() or column.dtype in (pl.String, pl.Boolean))
    )


def _inert(column: pl.Series) -> pl.Series:
    """`column` with an apostrophe before any text that a spreadsheet would run."""
    if column.dtype != pl.String:
        return column
    runs = (column.str.contains(_FORMULA) & ~column.str.contains(_NUMBER)).fill_null(False)
    return ("'" + column).zip_with(runs, column).alias(column.name)


def _write_workbook(frame: pl.DataFrame, buffer: BytesIO) -> None:
    from xlsxwriter import Workbook

    long = any((text.str.len_chars() > _MOST_CHARACTERS).any() for text in frame if text.dtype == pl.String)
    if frame.height > _MOST_ROWS or frame.width > _MOST_COLUMNS or long:
        raise InputError("the table is too large for a workbook. Write it as .csv or .parquet.")
    with Workbook(buffer, {"in_memory": True}) as book:
        sheet, bold = book.add_worksheet(), book.add_format({"bold": True})
        sheet.freeze_panes(1, 0)
        for place, column in enumerate(frame):
            sheet.write_string(0, place, column.name, bold)
            sheet.set_column(place, place, min(40, max(17 if place == 0 else 10, len(column.name) + 2)))
            for row, value in enumerate(column.to_list(), 1):
                if isinstance(value, bool):
                    sheet.write_boolean(row, place, value)
                elif isinstance(value, str) or value in (math.inf, -math.inf):
                    sheet.write_string(row, place, str(value))
                elif value is not None and not math.isnan(value):
                    sheet.write_number(row, place, value)
