"""Workbooks, Parquet and gzip. A small one that would unpack to fill the memory is refused."""

import gzip
import pickle
import re
import subprocess
import sys
import zipfile
import zlib
from io import BytesIO

import polars as pl

from orbitq.errors import InputError
from orbitq.limits import current_limits, over_limit, require_memory
from orbitq.sheets import native
from orbitq.sheets.values import elapsed

_CELL_BYTES = 64
_MOST_PACKING = 200  # workbooks of real data unpack to about ten times their size
_DAMAGED = "Save it again, or as CSV."


def read_parquet(data: bytes) -> pl.DataFrame:
    return _decoded("parquet", data)[0][1]


def gunzip(data: bytes) -> bytes:
    """The content of a gzip file, which must fit the limit that it would have to fit unpacked."""
    content = BytesIO()
    try:
        with gzip.GzipFile(fileobj=BytesIO(data)) as file:
            while piece := file.read(2**20):
                require_memory(4 * (content.tell() + len(piece)), "the unpacked table")
                content.write(piece)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"not a sound gzip file ({str(error)[:100]}). Copy it again, or unpack it."
        ) from None
    return content.getvalue()


def worksheets(data: bytes) -> list[tuple[str, pl.DataFrame]]:
    """The name and the cells, as text, of each visible sheet, from its first row on."""
    _check_archive(data)
    return [(title, pl.DataFrame(list(map(elapsed, cells)))) for title, cells in _decoded("xlsx", data)]


def _decoded(kind: str, data: bytes) -> list[tuple[str, pl.DataFrame]]:
    command = [sys.executable, "-P", native.__file__, kind, str(int(min(current_limits().memory, 2**60)))]
    seconds = 120 + len(data) // 50_000
    try:
        done = subprocess.run(command, input=data, capture_output=True, timeout=seconds, check=False)
    except subprocess.TimeoutExpired:
        raise InputError(f"the {kind} file was not decoded in {seconds} s. {_DAMAGED}") from None
    except OSError as error:
        raise InputError(f"cannot start the {kind} reader ({error.strerror}). Give a CSV file.") from None
    if done.returncode == native.TOO_LARGE:
        raise over_limit("memory", "the unpacked table is too large")
    if done.returncode:
        cause = re.findall(
            r"^[\w.]+(?:Error|Exception): (.{1,100})", done.stderr.decode(errors="replace"), re.M
        )
        raise InputError(f"not a sound {kind} file{f' ({cause[-1]})' if cause else ''}. {_DAMAGED}")
    return pickle.loads(done.stdout)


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
