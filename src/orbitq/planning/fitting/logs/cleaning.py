"""What exporting does to a log: rows that are there twice, and -1 for a time that there is none of."""

import numpy as np
import polars as pl

from orbitq.arrays import Floats
from orbitq.planning.columns import Columns
from orbitq.planning.fitting.logs.finding import LENGTHS, STAMPS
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
