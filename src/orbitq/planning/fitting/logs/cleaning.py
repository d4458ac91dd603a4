"""What exporting does to a log: rows that are there twice, -1 for no time, and a clock without its PM."""

from dataclasses import replace

import numpy as np
import polars as pl

from orbitq.arrays import Floats
from orbitq.planning.columns import Columns
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.logs.finding import LENGTHS, STAMPS
from orbitq.sheets.instants import DAY, HOUR, Instants, in_utc, label
from orbitq.sheets.sheet import Mask
from orbitq.sheets.values import numbers

_RUN = 20  # successive rows that chance does not repeat equally often


def copies(columns: Columns, arrivals: Floats) -> Mask:
    """The rows that repeat another in every cell, as where two exports overlap.

    In a busy log with coarse times, rows are also alike by chance. So copies count only in a stretch of
    time whose rows are all there equally often, though they differ among themselves in length or id.
    """
    frame, found = columns.sheet.frame, np.zeros(len(arrivals), bool)
    telling = columns.only({*LENGTHS, *STAMPS, "call"}).values()
    hashes = frame.hash_rows()
    if not telling or len(hashes) - hashes.n_unique() < _RUN:
        return found
    _, firsts, originals, counts = np.unique(
        hashes.to_numpy(), return_index=True, return_inverse=True, return_counts=True
    )
    order = np.lexsort((firsts, arrivals[firsts]))
    edges = np.flatnonzero(np.diff(counts[order], prepend=0, append=0))
    copied = np.zeros(len(firsts), bool)
    for run in np.flatnonzero((np.diff(edges) >= _RUN) & (counts[order[edges[:-1]]] > 1)):
        rows = order[edges[run] : edges[run + 1]]
        copied[rows] = any(frame[column].gather(firsts[rows]).n_unique() >= _RUN / 4 for column in telling)
    found = copied[originals]
    found[firsts] = False
    return found


def empty_placeholders(columns: Columns) -> None:
    """Empty the cells that hold -1, in each column of times that has several and no other negative one."""
    sheet = columns.sheet
    for column in columns.only({*LENGTHS, *STAMPS}).values():
        if columns.content(column) == "number":
            values = numbers(sheet, column)
            if (values == -1).sum() == (values < 0).sum() > 2:
                columns.replace(sheet.frame[column].set(pl.Series(values == -1), None))
                sheet.note(f"In '{column}', -1 was read as an empty cell.")


def with_afternoons(calls: Calls, columns: Columns, stamps: Instants) -> Calls:
    """`calls` on a 24-hour clock, if the log has a 12-hour one without AM and PM.

    Its times then lie between 1:00 and 12:59, and the closed hours part the afternoon from the morning.
    """
    sheet, column = columns.sheet, columns.get("arrival") or columns["end"]
    written = stamps.seconds[np.isfinite(stamps.seconds)]
    clock = np.sort(written % DAY)
    if stamps.kind not in ("date", "clock") or len(clock) < 30 or clock[-1] >= 13 * HOUR:
        return calls
    if not (HOUR <= clock[0] < 2.5 * HOUR and clock[-1] > 11.5 * HOUR) or in_utc(sheet, column):
        return calls
    if columns.texts(column).str.contains(r"(?i)[ap]\.?m\b|:\d\d\s*[-+]\d\d:?\d\d$").any():
        return calls
    gaps, steps = np.diff(clock), np.abs(np.diff(written))
    last = int(gaps.argmax())
    if (
        gaps[last] >= max(HOUR, 20 * gaps.mean())
        and 0.05 < last / len(clock) < 0.95
        and clock[last + 1] > 5 * HOUR
    ):
        sheet.warn(
            f"'{column}' seems to have a 12-hour clock without AM and PM, so its times from "
            f"{label(clock[0], 'clock')} to {label(clock[last], 'clock')} were taken to be in the afternoon. "
            "If they are at night, write AM after them."
        )
        arrivals = calls.arrivals + 12 * HOUR * (calls.arrivals % DAY < clock[last] + gaps[last] / 2)
        return replace(calls, arrivals=arrivals).take(np.argsort(arrivals, kind="stable"))
    if ((steps > 11 * HOUR) & (steps < 12 * HOUR) & (np.diff(written // DAY) == 0)).any():
        sheet.warn(
            f"'{column}' may have a 12-hour clock without AM and PM. Its mornings cannot be told from its "
            "evenings, so the calls by time of day would then be wrong. Export it with a 24-hour clock."
        )
    return calls
