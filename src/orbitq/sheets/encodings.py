"""The encodings of tables. This module needs no Polars, so that a sweep can write CSV without loading it."""

import codecs
import re
from collections.abc import Callable

from orbitq.files import decode

_PAGES = {
    "cp1252": "Windows-1252",
    "cp932": "Windows-932",
    "cp1251": "Windows-1251",
    "koi8_r": "KOI8-R",
    "cp866": "DOS-866",
    "euc_jp": "EUC-JP",
}
_SAMPLE = 20_000


def csv_bytes(content: str | bytes) -> bytes:
    """The content of a CSV file in UTF-8, with a byte-order mark unless it is plain ASCII.

    Without the mark, Excel reads the file in the machine's code page and garbles Greek letters.
    """
    data = content.encode() if isinstance(content, str) else content
    return data if data.isascii() else codecs.BOM_UTF8 + data


def table_text(data: bytes, is_usual: Callable[[str], bool]) -> tuple[str, str | None]:
    """The text of a table, and a warning if its code page had to be guessed.

    A header is too short for statistics, so the page in which most of its cells are usual names wins.
    """
    text, warning = decode(data)
    if warning is None:
        return text, None
    top = data[:_SAMPLE]

    def usual_names(page: str) -> int:
        cells = set(re.split(r'[,;|\t\r\n"]', top.decode(page, "replace")))
        return sum(not cell.isascii() and is_usual(cell) for cell in cells)

    page = max(_PAGES, key=usual_names)
    if not usual_names(page):
        page = _likeliest(top)
    text = decode(data.decode(page, "replace").encode())[0]
    return (
        text,
        f"The file is not UTF-8 and was read as {_PAGES[page]}. If text looks wrong, save it as UTF-8.",
    )


def _likeliest(top: bytes) -> str:
    """Western text has its accents one or two at a time. Other scripts fill whole words."""
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f][\x40-\xfc]){2}|[\x81-\x9f]\\", top):
        return "cp1252"
    from charset_normalizer import from_bytes

    foreign = b"\n".join(
        line for line in top.splitlines()[: -1 if len(top) == _SAMPLE else None] if not line.isascii()
    )
    best = from_bytes(foreign, cp_isolation=list(_PAGES)).best()
    return best.encoding if best and best.encoding in _PAGES else "cp1252"
