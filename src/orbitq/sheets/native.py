"""A script that decodes a workbook or a Parquet file: `python native.py KIND MEMORY < FILE`.

The native decoders can end their whole process on a damaged file, so they get one of their own. It writes a
pickled list of (sheet name, frame), and imports nothing of orbitq.
"""

import contextlib
import pickle
import sys
from collections.abc import Iterator
from io import BytesIO

import polars as pl

TOO_LARGE = 4
_HEADROOM = 2**31  # for the threads and arenas of the decoders


def _parquet(data: bytes, memory: int) -> Iterator[tuple[str, pl.DataFrame]]:
    scan = pl.scan_parquet(BytesIO(data))
    if scan.select(pl.len()).collect().item() * len(scan.collect_schema()) * 16 > memory:
        sys.exit(TOO_LARGE)
    yield "", scan.collect()


def _workbook(data: bytes) -> Iterator[tuple[str, pl.DataFrame]]:
    """The cells of each visible sheet as text, from its first row on."""
    import fastexcel

    book = fastexcel.read_excel(data)
    for place, name in enumerate(book.sheet_names):
        sheet = book.load_sheet(place, header_row=None, skip_rows=0, dtypes="string")
        if sheet.visible == "visible" and sheet.width:
            numbers = book.load_sheet(place, header_row=None, skip_rows=0, dtypes="float").to_polars()
            yield name, pl.DataFrame(list(map(_in_full, sheet.to_polars(), numbers)))


def _in_full(texts: pl.Series, numbers: pl.Series) -> pl.Series:
    """`texts` with all the digits of the numbers, which the workbook reader rounds when it makes text."""
    rounded = texts.cast(pl.Float64, strict=False)
    return numbers.cast(pl.String).zip_with((rounded != numbers).fill_null(False), texts).alias(texts.name)


def _main(kind: str, memory: int) -> None:
    with contextlib.suppress(ImportError, OSError, ValueError, OverflowError):  # not every system has limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (memory + _HEADROOM, memory + _HEADROOM))
    data = sys.stdin.buffer.read()
    sheets = list(_parquet(data, memory) if kind == "parquet" else _workbook(data))
    texts = (column for _, frame in sheets for column in frame if column.dtype == pl.String)
    if 4 * sum(column.str.len_bytes().cast(pl.Int64).sum() for column in texts) > memory:
        sys.exit(TOO_LARGE)
    pickle.dump(sheets, sys.stdout.buffer)


if __name__ == "__main__":
    _main(sys.argv[1], int(sys.argv[2]))
