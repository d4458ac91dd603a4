"""A shift's breaks: those at stated times, and where those with only a length may lie."""

import math
import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from orbitq.planning.staffing.shifts.times import DASH, Span, clock, clocks
from orbitq.sheets.instants import DAY, HOUR, clock_in, label
from orbitq.sheets.sheet import Sheet, key, unit_of
from orbitq.sheets.values import duration_in

_WANTED = "breaks within the shift that do not overlap, such as 12:00-12:30; 15:00-15:15, or 2x15m; 30m"
_WORDS = r"(?i)\b(lunch|meal|breaks?)\b"
_MOST = 8  # breaks in a shift whose times are left to the roster


@dataclass(frozen=True)
class Breaks:
    """`fixed` are at stated times. `loose` has the spans to choose from for each of the others."""

    fixed: tuple[Span, ...]
    loose: tuple[tuple[Span, ...], ...]

    @property
    def length(self) -> float:
        return sum(end - start for start, end in (*self.fixed, *(each[0] for each in self.loose)))


def cell(row: Sheet, column: str | None) -> str:
    return (row.texts(column)[0] or "") if column else ""


def read_breaks(row: Sheet, listed: list[str], begins: str | None, ends: str | None, shift: Span) -> Breaks:
    """The breaks in the `listed` columns of one row, and the one from `begins` to `ends`."""
    spans: list[Span] = []
    lengths: list[float] = []
    # The length that goes with "lunch start" is that under "lunch", so that column comes last.
    for column in sorted(listed, key=lambda each: key(each)[:4] == key(begins or "")[:4]):
        for part in map(str.strip, re.split(r"[;&+]|,(?!\d{1,2}\b[^:.x×-]*$)|\band\b", cell(row, column))):
            part = re.sub(_WORDS, "", part).strip()
            if len(times := re.split(DASH, part)) == 2:
                since, until = (_within(clock(text), text, shift) for text in times)
                spans.append((since, until))
            elif part.lower() not in ("", "no", "none"):
                repeated = re.fullmatch(r"(?i)([1-9])\s*[x×*]\s*(.+)", part)
                length = _length(row, column, repeated[2] if repeated else part, shift)
                lengths += [length] * (int(repeated[1]) if repeated else 1) * bool(length)
    if begins and (cell(row, begins) or cell(row, ends)):
        since = _within(float(clocks(row, begins)[0]), cell(row, begins), shift)
        if ends and cell(row, ends):
            spans.append((since, _within(float(clocks(row, ends)[0]), cell(row, ends), shift)))
        else:
            spans.append((since, since + (lengths.pop() if lengths else math.nan)))
    spans.sort()
    edges = [shift[0], *(time for span in spans for time in span), shift[1]]
    fits = (np.diff(edges) >= 0).all() and all(a < b for a, b in spans)
    fits &= all(each >= 300 for each in lengths) and sum(lengths) <= (shift[1] - shift[0]) / 2
    loose = _placings(lengths, spans, shift) if fits and len(lengths) <= _MOST else [()]
    fits = all(loose) and all(one[-1][1] <= other[0][0] for one, other in pairwise(loose))
    filled = [column for column in (*listed, begins, ends) if column and cell(row, column)]
    if not fits:
        row.refuse(np.array([True]), filled[0], _WANTED + "".join(f", with '{each}'" for each in filled[1:]))
    return Breaks(tuple(spans), tuple(loose))


def _within(time: float, text: str, shift: Span) -> float:
    """A time of day from the shift's start on. Without AM or PM, it is in the half of the day that fits."""
    start, end = shift
    placed, other = (start + (time + more - start) % DAY for more in (0, 12 * HOUR))
    bare = time < 13 * HOUR and not re.search("[a-z]", text.lower())
    return other if bare and other <= end < placed else placed


def _length(row: Sheet, column: str, text: str, shift: Span) -> float:
    """A plain number is in its header's unit, or else minutes; 0:30 is half an hour."""
    if re.fullmatch(r"\d+([.,]\d+)?", text):
        return float(text.replace(",", ".")) * (unit_of(column) or 60)
    if ":" not in text:
        return duration_in(text)
    length = clock_in(text) if re.fullmatch(r"[\d:]+", text) else math.nan
    moment = _within(length, text, shift)
    said = unit_of(column) or re.search("length|duration", key(column))
    if length >= HOUR and moment < shift[1] and not said:  # it could be the time at which the break starts
        start, minutes = label(moment % DAY, "clock"), f"{length / 60:g}m"
        wanted = f"a break's times, such as {start}-{label((moment + 1800) % DAY, 'clock')}"
        row.refuse(
            np.array([length >= 2 * HOUR]), column, f"{wanted}, or a length with its unit, such as 30m"
        )
        row.warn(f"In '{column}', {text} was read as a length, {minutes}. If it is a start, write {wanted}.")
    return length


def _placings(lengths: list[float], fixed: list[Span], shift: Span) -> list[tuple[Span, ...]]:
    """The spans that each loose break may take, in steps of 15 or 30 minutes.

    Even marks divide the shift, one for each break, and the longest break gets the middle one. A break stays
    nearer to its own mark than to another or to an end, so a single one lies in the middle half.
    """
    start, count = shift[0], len(lengths)
    part, ranked = (shift[1] - start) / (count + 1), sorted(lengths, reverse=True)
    found = []
    for mark, length in enumerate([*ranked[1::2][::-1], *ranked[::2]], 1):
        step = 900 if length % 1800 else 1800
        first, last = math.ceil((mark - 0.5) * part / step), math.floor(((mark + 0.5) * part - length) / step)
        offsets: list[float] = [step * each for each in range(first, last + 1)] or [mark * part - length / 2]
        spans = [(start + offset, start + offset + length) for offset in offsets]
        found.append(tuple((a, b) for a, b in spans if not any(a < d and c < b for c, d in fixed)))
    return found
