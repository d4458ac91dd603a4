"""Reading users' text in whatever encoding it was saved, and writing files whole or not at all."""

import codecs
import errno
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from orbitq.errors import FileInUseError, InputError

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, most: int = -1) -> bytes:
    """The file's content, or its first `most` bytes."""
    try:
        with open(path, "rb") as file:
            return file.read(most)
    except OSError as error:
        held = isinstance(error, PermissionError) and sys.platform == "win32" and os.path.isfile(path)
        advice = ". If another program, such as Excel, has it open, close it there." * held
        raise InputError(f"cannot read {path}: {error.strerror}{advice}") from None


def decode(data: bytes) -> tuple[str, str | None]:
    """The text with plain line ends, and a warning if its code page had to be guessed."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    warning = None
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(f"byte {error.start} is not valid {encoding}. Save the file as UTF-8.") from None
        # The second byte of a Japanese character may be a backslash, which must not be read as one.
        page = "932" if re.search(rb"[\x81-\x9f]\\", data) else "1252"
        text = data.decode(f"cp{page}", errors="replace")
        warning = (
            f"The file is not UTF-8 and was read as Windows-{page}. If text looks wrong, save it as UTF-8."
        )
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff"), warning


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path to write to, which takes the place of `path` only if the block ends well."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot write {path}: it is not an ordinary file. Give the name of a file.")
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{os.urandom(6).hex()}{target.suffix}")
    with _writing(path):
        scratch.touch(exist_ok=False)
        try:
            yield scratch
            with open(scratch, "rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                scratch.chmod(target.stat().st_mode)
            with _unless_in_use(path):
                scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def write_file(path: PathLike, content: str | bytes) -> None:
    """Write `content` (text as UTF-8) atomically."""
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def append_file(path: PathLike, text: str) -> None:
    """Add `text` to the end of a file in one write."""
    with _writing(path), _unless_in_use(path), open(path, "ab") as file:
        file.write(text.encode())


def ending_of(path: PathLike, endings: Sequence[str], noun: str) -> str:
    """Which of the `endings`, such as "csv", the name of a file for a `noun` has. Any other is refused."""
    ending = Path(path).suffix.lower().lstrip(".")
    if ending not in endings:
        listed = " or .".join(filter(None, [", .".join(endings[:-1]), endings[-1]]))
        raise InputError(f"{path}: a {noun}'s file must end in .{listed}.")
    return ending


def for_excel(csv: str) -> str:
    """CSV text with the byte-order mark without which Excel garbles letters such as λ.

    Plain ASCII needs none, and gets none, as some programs read the mark as a part of the first name.
    """
    return csv if csv.isascii() else f"\ufeff{csv}"


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


@contextmanager
def _unless_in_use(path: PathLike) -> Iterator[None]:
    """Windows gives the same error for a file that is open elsewhere as for one that is read-only."""
    try:
        yield
    except OSError as error:
        if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
            raise
        raise FileInUseError(
            f"cannot write {path}: another program, such as Excel, holds it open, or it is read-only. "
            "Close it there, or write to another name."
        ) from None
