"""The code page of a table that is not in Unicode."""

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
    "cp949": "Windows-949",
    "gb18030": "GBK",
}
_ALIKE = ("euc_jp", "cp949", "gb18030")  # in which the same pairs of bytes are valid
_USUAL_FINALS = (0, 1, 4, 8, 16, 17, 21)  # how most Korean syllables end: in no consonant, ㄱㄴㄹㅁㅂ or ㅇ
_SAMPLE = 20_000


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
    page = best.encoding if best and best.encoding in _PAGES else "cp1252"
    return _east_asian(foreign) if page in _ALIKE else page


def _east_asian(text: bytes) -> str:
    """Tell Japanese, Korean and Chinese apart by where each standard keeps its common characters."""
    pairs = re.findall(rb"(?s)[\x81-\xfe].", text)
    leads = [pair[0] for pair in pairs if not 0xA1 <= pair[0] <= 0xA3]  # those rows hold punctuation
    if sum(lead < 0xA1 for lead in leads) > len(leads) / 2:
        return "cp932"
    if sum(lead in (0xA4, 0xA5) for lead in leads) > len(leads) / 10:  # kana
        return "euc_jp"
    syllables = [ord(each) - ord("가") for each in re.findall("[가-힣]", text.decode("euc_kr", "replace"))]
    if sum(each % 28 in _USUAL_FINALS for each in syllables) >= 0.85 * len(leads):
        return "cp949"
    # The common kanji end with the row CF, and a fifth of the common Chinese characters lie beyond it.
    return "euc_jp" if len(set(pairs)) >= 16 and max(leads) <= 0xCF else "gb18030"
