"""A table as LaTeX that needs only the booktabs package, and fits the page of the `article` class.

A table that is too wide is cut into blocks of columns, each of which repeats the labels. What is too long for
one page goes on in another float. Widths are estimates in ems, which err on the wide side.
"""

import math
import re
import textwrap
from collections.abc import Iterator, Sequence

from orbitq.present.latex_text import BREAK, LETTER_MACRO, escaped
from orbitq.present.tables import Table, tables_of
from orbitq.result import Document

_PAGE_WIDTH, _PAGE_LINES = 38.5, 42  # in \footnotesize type, at any of the class's three sizes
_CAPTION_SCALE = 1.25  # how much larger the caption's type is
_GAP = 1.0  # between two columns
_WIDEST_LABELS, _WIDEST_COLUMN = 20.0, 15.0  # a cell that is wider is wrapped
_LONGEST_PARAGRAPH = 250.0  # ems
_MOST_FLOATS = 12  # that wait for their place at one time; LaTeX fails if too many do
_SIGNS_BY_WIDTH = {0.28: ".,:;!'il[]", 0.34: " -fj", 0.4: "()rst_", 0.5: "0123456789*aceo", 1.03: "mwMW%@"}
_WIDTHS = {sign: width for width, signs in _SIGNS_BY_WIDTH.items() for sign in signs}

_Fragment = tuple[list[str], int]  # LaTeX, and the lines that it takes on the page


def as_latex(document: Document) -> str:
    return "".join(map(latex, tables_of(document)))


def latex(table: Table) -> str:
    """One `table` environment or more, with the title as the caption and the notes beneath."""
    title, *rest = _paragraphs(table.title) or [""]
    notes = [*rest, *(part for note in (*table.above, *table.below) for part in _paragraphs(note))]
    short = escaped(title, plain=True)  # the list of tables is read before the macro is defined
    caption = rf"\caption{f'[{{{short}}}]' * (short != escaped(title))}{{{escaped(title)}}}"
    room = _PAGE_LINES - math.ceil(_CAPTION_SCALE * _lines(title, _PAGE_WIDTH / _CAPTION_SCALE - 4)) - 1
    floats, used = [[caption, r"\smallskip"]], 0
    for lines, height in (*_tabulars(table, max(room, 10)), *map(_note, notes)):
        if used and used + height > room:
            floats.append([r"(continued)\par\medskip"])
            used = 0
        floats[-1] += lines
        used += height
    body = ""
    for place, lines in enumerate(floats):
        body += "\\clearpage\n" * (place > 0 and place % _MOST_FLOATS == 0)
        opening = [r"\begin{table}", r"\centering\footnotesize\setlength{\tabcolsep}{0.5em}"]
        body += "\n".join([*opening, *lines, "\\end{table}\n"])
    macro = f"{LETTER_MACRO}\n" * (r"\orbitqletter{" in body)
    return f"% Needs \\usepackage{{booktabs}}\n{macro}{body}"


def _paragraphs(text: str) -> list[str]:
    most = math.ceil(_LONGEST_PARAGRAPH * (1 + len(text)) / (1 + _width(text)))
    return textwrap.wrap(text, most, break_on_hyphens=False)


def _note(text: str) -> _Fragment:
    return [rf"{{\raggedright {escaped(text)}\par}}\smallskip"], _lines(text, _PAGE_WIDTH) + 1


def _width(text: str) -> float:
    """Each of LaTeX's commands counts as one capital letter."""
    printed = re.sub(r"\\[A-Za-z]+", "X", escaped(text.strip(), plain=True).replace(BREAK, ""))
    signs = re.sub(r"[\\${}]", "", printed)
    return sum(_WIDTHS.get(sign, 0.56 if sign.islower() else 0.8) for sign in signs)


def _lines(text: str, width: float) -> int:
    """How many lines `text` takes. A wrapped line is seldom full."""
    return 1 if _width(text) <= width else math.ceil(1.2 * _width(text) / width)


def _tabulars(table: Table, room: int) -> Iterator[_Fragment]:
    natural = [max(map(_width, cells)) for cells in zip(table.header, *table.rows, strict=True)]
    labels = range(table.labels)
    crowded = sum(natural[column] for column in labels) > _WIDEST_LABELS
    widest_label = _WIDEST_LABELS / len(labels) if crowded else _WIDEST_LABELS
    widths = [min(width, widest_label if k in labels else _WIDEST_COLUMN) for k, width in enumerate(natural)]

    def row(cells: Sequence[str], columns: list[int]) -> _Fragment:
        texts = (
            rf"\parbox[t]{{{widths[k]:.1f}em}}{{\raggedright {escaped(cells[k])}\strut}}"
            if widths[k] < natural[k]
            else escaped(cells[k])
            for k in columns
        )
        return [" & ".join(texts) + r" \\"], max(_lines(cells[k], widths[k]) for k in columns)

    for block in _blocks(table, widths):
        columns = [*labels, *block]
        header, taken = row(table.header, columns)
        top = [
            rf"\begin{{tabular}}{{{'l' * len(labels)}{'r' * len(block)}}}",
            r"\toprule",
            *header,
            r"\midrule",
        ]
        bottom = [r"\bottomrule", r"\end{tabular}\par\medskip"]
        body: list[str] = []
        used = taken + 2
        for lines, height in (row(cells, columns) for cells in table.rows):
            if body and used + height > room:
                yield [*top, *body, *bottom], used
                body, used = [], taken + 2
            body, used = body + lines, used + height
        yield [*top, *body, *bottom], used


def _blocks(table: Table, widths: list[float]) -> list[list[int]]:
    """The columns that stand together beside the labels. A column of errors stays with the one before it."""
    groups: list[list[int]] = []
    for column in range(table.labels, len(widths)):
        if groups and column in table.attached:
            groups[-1].append(column)
        else:
            groups.append([column])

    def fits(columns: list[int]) -> bool:
        return sum(widths[k] + _GAP for k in (*range(table.labels), *columns)) <= _PAGE_WIDTH

    blocks: list[list[int]] = [[]]
    for group in groups:
        for columns in [group] if fits(group) else [[column] for column in group]:
            if blocks[-1] and not fits(blocks[-1] + columns):
                blocks.append([])
            blocks[-1] += columns
    return blocks
