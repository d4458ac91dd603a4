"""Workbooks and Parquet files. Their size when unpacked is checked before a native reader sees them."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from io import BytesIO

import polars as pl

from orbitq.errors import InputError
from orbitq.limits import require_memory

_CELL_BYTES = 64
_MOST_PACKING = 200  # workbooks of real data unpack to about ten times their size
_DAMAGED = "Save it again, or as CSV."
_POLARS_FAULTS = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError, OverflowError)


def read_parquet(data: bytes) -> pl.DataFrame:
    try:
        scan = pl.scan_parquet(BytesIO(data))
        rows = scan.select(pl.len()).collect().item()
        require_memory(rows * len(scan.collect_schema()) * 16, "the table")
        return scan.collect()
    except _POLARS_FAULTS as error:
        raise InputError(f"not a sound Parquet file ({str(error)[:100]}). {_DAMAGED}") from None


def worksheets(data: bytes) -> Iterator[tuple[str, pl.DataFrame]]:
    """The name and the cells, as text, of each visible sheet, from its first row on."""
    import fastexcel

    _check_archive(data)
    try:
        book = fastexcel.read_excel(data)
        for place, name in enumerate(book.sheet_names):
            sheet = book.load_sheet(place, header_row=None, skip_rows=0, dtypes="string")
            if sheet.visible == "visible" and sheet.width:
                numbers = book.load_sheet(place, header_row=None, skip_rows=0, dtypes="float").to_polars()
                yield name, pl.DataFrame(list(map(_in_full, sheet.to_polars(), numbers)))
    except (fastexcel.FastExcelError, RuntimeError, *_POLARS_FAULTS) as error:
        raise InputError(f"not a sound xlsx workbook ({str(error)[:100]}). {_DAMAGED}") from None
    except BaseException as error:
        # Each native library has a class of its own for a panic, and this one does not export it.
        if type(error).__name__ != "PanicException":
            raise
        raise InputError(f"not a sound xlsx workbook. {_DAMAGED}") from None


def _in_full(texts: pl.Series, numbers: pl.Series) -> pl.Series:
    """`texts` with all the digits of the numbers, which the workbook reader rounds when it makes text."""
    rounded = texts.cast(pl.Float64, strict=False)
    return numbers.cast(pl.String).zip_with((rounded != numbers).fill_null(False), texts).alias(texts.name)


def _check_archive(data: bytes) -> None:
    try:
        with zipfile.ZipFile(BytesIO(data)) as archive:
            members = archive.infolist()
            if not any(member.filename.lower().endswith("workbook.xml") for member in members):
                raise InputError(
                    "is an archive, but not an xlsx workbook. Unpack it, or save it as xlsx or CSV."
                )
            size = sum(member.file_size for member in members)
            require_memory(4 * size, "the unpacked workbook")
            if size > 2**24 + _MOST_PACKING * len(data):
                raise InputError(
                    f"unpacks to {size:,} bytes, far more than any workbook of its size. {_DAMAGED}"
                )
            for member in members:
                with archive.open(member) as file:
                    _check_extent(file.read(member.file_size + 1))
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        raise InputError(f"not a sound xlsx workbook ({str(error)[:100]}). {_DAMAGED}") from None


def _check_extent(part: bytes) -> None:
    """Refuse a sheet whose far corner, or a count that a part declares, would fill the memory."""
    place = rb"""\sr\s*=\s*["']"""
    letters = set(re.findall(place + rb"([A-Za-z]{1,9})", part))
    columns = max((sum((c % 32) * 26**i for i, c in enumerate(word[::-1])) for word in letters), default=1)
    rows = max(map(int, set(re.findall(place + rb"[A-Za-z]*0*(\d{1,18})", part))), default=0)
    declared = max(map(int, re.findall(rb"""uniqueCount\s*=\s*["']0*(\d{1,18})""", part)), default=0)
    require_memory(_CELL_BYTES * max(rows * columns, declared), "a sheet, out to its farthest cell,")
