"""Text whose cells are set apart by a separator, and the header of any grid of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice, repeat

import numpy as np
import polars as pl

from orbitq.arrays import Ints
from orbitq.errors import InputError
from orbitq.limits import require_memory
from orbitq.sheets.export_format import ExportFormat
from orbitq.sheets.sheet import BLANKS, TOTAL, Mask, Sheet

Row = Sequence[str | None]
IsUsual = Callable[[str], bool]

TOP = 60  # rows in which the header is looked for
_MOST_COLUMNS = 2000


def _is_data(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d[\d\s.,:/TZ+-]*", cell[:100].strip()))


def _heads_a_grid(row: Row, below: Row) -> bool:
    """Whether `row` has dates or times of day as the names of columns of numbers."""
    heads = {place: cell.strip() for place, cell in enumerate(row) if cell and _is_data(cell)}
    return (
        len(set(heads.values())) == len(heads) > 1
        and 0 not in heads
        and all(re.match(r"\d+([-/:]\d|\.\d+\.)", head) for head in heads.values())
        and all(re.fullmatch(r"[\d\s.,-]*", cell or "") for place, cell in enumerate(below) if place in heads)
        and any(below)
    )


def find_header(rows: Sequence[Row], is_usual: IsUsual) -> tuple[tuple[int, int], int]:
    """How good the best header is (the usual names in it, and its width), and its place among `rows`."""
    filled = [[cell for cell in row if cell and cell.strip(BLANKS)] for row in rows]
    widths = Counter(len(cells) for cells in filled if cells)
    usual = widths.most_common(1)[0][0] if widths else 0
    best, place = (-1, 0), 0
    for index, (cells, below) in enumerate(zip(filled, [*rows[1:], ()], strict=False)):
        if cells and (not any(map(_is_data, cells)) or _heads_a_grid(rows[index], below)):
            known = sum(map(is_usual, cells[:_MOST_COLUMNS]))
            if (score := (known, min(len(cells), usual))) > best:
                best, place = score, index
        elif cells and best[0] > 0 and best[1] >= usual:
            break
    return best, place


def grouped(header: Row, above: Row) -> Row:
    """`header`, with the cells above it put before names that repeat, as in "Mon" over "Calls, AHT"."""
    names = [(cell or "").strip(BLANKS) for cell in header]
    counts, group, joined = Counter(names), "", []
    for name, over in zip(names, chain(above, repeat(None)), strict=False):
        group = (over or "").strip(BLANKS) or group  # a merged cell is stored in its first column
        joined.append(f"{group} {name}".strip() if name and counts[name] > 1 else name)
    told_apart = len(set(joined) - {""}) == sum(map(bool, names))
    return joined if told_apart and joined[:1] == names[:1] else header  # a title starts in the first column


def column_names(header: Row) -> list[str]:
    if len(header) > _MOST_COLUMNS:
        raise InputError(f"has {len(header):,} columns. Keep at most {_MOST_COLUMNS:,}.")
    names: dict[str, None] = {}
    for place, cell in enumerate(header, 1):
        # Polars reads a name between ^ and $ as a pattern, and * as all columns.
        name = (cell or "").strip(BLANKS).lstrip("^*") or f"column {place}"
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


def from_text(
    name: str, text: str, is_usual: IsUsual, exports: Sequence[ExportFormat], remarks: bool
) -> tuple[Sheet, ExportFormat | None]:
    """The table in `text`, and the export that it is if that one has no header."""
    top = text[:100_000]
    choices = []
    for separator in ",\t;|":
        records = list(islice(((line, row) for line, row in _records(top, separator) if any(row)), TOP))
        rows = [row for _, row in records]
        for export in exports:
            if (found := _first_row_of(export, rows, is_usual)) is not None:
                names = column_names([*export.fields, *[""] * (max(map(len, rows)) - len(export.fields))])
                sheet, widths = _split(name, text, records[found][0] - 1, separator, names)
                needed = max(map(export.fields.index, export.cells)) + 1
                _set_aside(sheet, widths < needed)
                return sheet, export
        choices.append((*find_header(rows, is_usual), separator, records))
    score, place, separator, records = max(choices, key=lambda choice: choice[0])
    if not records:
        raise InputError("the file is empty.")
    line, header = records[place]
    if score[0] < 0 or (score[0] == 0 and place > 0 and _is_data(records[0][1][0])):
        if any(len(choice[-1][0][1]) > 1 for choice in choices if choice[-1]):
            raise InputError("there is no header. Add a first row that names the columns.")
        line, header = 0, ["time"]
    else:
        line += sum(cell.count("\n") for cell in header)
    names = column_names(grouped(header, records[place - 1][1] if place else ()))
    sheet, widths = _split(name, text, line, separator, names)
    if remarks and (widths > sheet.frame.width).any():
        widths[_has_remark(sheet, text, widths)] = sheet.frame.width
    _set_aside_ragged(sheet, widths)
    return sheet, None


def _first_row_of(export: ExportFormat, rows: list[list[str]], is_usual: IsUsual) -> int | None:
    """The place of the first row, if most are the export's and no header stands above them."""
    fitting = [place for place, row in enumerate(rows) if export.fits(row)]
    if len(fitting) <= len(rows) / 2 or any(sum(map(is_usual, row)) > 1 for row in rows[: fitting[0]]):
        return None
    return fitting[0]


def _split(name: str, text: str, above: int, separator: str, names: list[str]) -> tuple[Sheet, Ints]:
    """The table in all but the first `above` lines, and the number of cells in each row."""
    body = "".join(text.split("\n", above)[above:])
    require_memory(16 * len(names) * body.count("\n"), "the table")
    split = _split_quoted if '"' in body else _split_plain
    frame, lines, widths = split(body, separator, names, above + 1)
    return Sheet(name, frame, lines, separator=separator), widths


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
    if (frame := _split_regular(body, separator, names)) is not None:
        return frame, np.arange(frame.height) + first, np.full(frame.height, frame.width)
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


def _split_regular(body: str, separator: str, names: list[str]) -> pl.DataFrame | None:
    """The cells by Polars, which is far quicker, if every line is one well-quoted row of the same width."""
    width = len(next(_records(body[:100_000], separator))[1])
    if not 1 < width <= min(len(names), 100):
        return None
    mark = f"\\x{ord(separator):02x}"
    cell = f'(?:"(?:[^"\\n]|"")*"|[^"\\n{mark}]*)'
    row = f"{cell}(?:{mark}{cell}){{{width - 1}}}"
    if not pl.Series([body]).str.contains(rf"\A{row}(?:\n{row})*\n?\z")[0]:
        return None
    schema = dict.fromkeys(names[:width], pl.String)
    frame = pl.read_csv(body.encode(), has_header=False, separator=separator, schema=schema)
    return frame.with_columns(pl.lit(None, pl.String).alias(name) for name in names[width:])


def _has_remark(sheet: Sheet, text: str, widths: Ints) -> Mask:
    """The rows that are too long only because words were typed beside the table.

    A separator within a cell would have pushed a number past the last column, or into one of words.
    """
    size, lines = sheet.frame.width, text.split("\n")
    last = sheet.frame.to_series(size - 1).str.strip_chars(BLANKS).fill_null("")
    numeric, regular = last.str.contains(r"^[\d:]").to_numpy(), (widths == size) & (last != "").to_numpy()
    usual = numeric[regular].mean() > 0.5 if regular.any() else True
    found = np.zeros(len(widths), bool)
    for row in np.flatnonzero((widths > size) & (usual | ~numeric)):
        beside = "".join(next(_records(lines[sheet.lines[row] - 1], sheet.separator))[1][size:])
        found[row] = bool(re.match(r"\W*[^\W\d]", beside))
    return found


def _set_aside_ragged(sheet: Sheet, widths: Ints) -> None:
    """Rows that are too long are malformed. So are short ones, unless this file omits empty last cells."""
    size = sheet.frame.width
    first = sheet.frame.to_series(0).str.strip_chars(BLANKS).fill_null("")
    prose = (first.str.contains(TOTAL) | (pl.Series(widths <= 1) & ~first.str.contains(r"^\d"))).to_numpy()
    short = (widths < size) & ~prose
    note = first.str.starts_with("#").to_numpy() & (widths != size)
    wrong = ((widths > size) | (short & (short.sum() < 0.1 * len(short)))) & ~note
    sheet.skipped = sheet.lines[note].tolist()
    _set_aside(sheet, wrong, note)


def _set_aside(sheet: Sheet, malformed: Mask, also: Mask | bool = False) -> None:
    if (malformed | also).any():
        cells = sheet.frame.filter(pl.Series(malformed))
        written = cells.select(pl.any_horizontal(pl.all().str.strip_chars(BLANKS) != "")).to_series()
        sheet.malformed = sheet.lines[malformed][written.fill_null(False).to_numpy()].tolist()
        sheet.keep(~(malformed | also))
