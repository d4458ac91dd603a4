"""Finding equal values and equal states. On short arrays these take a fraction of `np.unique`'s time."""

import numpy as np

from orbitq.arrays import Flags, Ints

_MULTIPLIER = 0x2545F4914F6CDD1D


def _run_starts(ordered: np.ndarray) -> Flags:
    new, differs = np.empty(len(ordered), dtype=bool), ordered[1:] != ordered[:-1]
    new[:1], new[1:] = True, differs if ordered.ndim == 1 else differs.any(axis=1)
    return new


def distinct(values: np.ndarray) -> np.ndarray:
    """The values in increasing order, each once."""
    ordered = np.sort(values, axis=None)
    return ordered[_run_starts(ordered)]


def grouped(keys: np.ndarray) -> tuple[Ints, Ints]:
    """The position of the first of each distinct key, in increasing order of keys, and each key's group."""
    order = keys.argsort(kind="stable")
    return _groups(order, _run_starts(keys[order]))


def row_keys(states: Ints) -> Ints:
    """A 64-bit hash of each row."""
    return states @ np.array([_MULTIPLIER] * states.shape[1], dtype=np.int64).cumprod()


def unique_rows(rows: Ints) -> tuple[Ints, Ints]:
    """What `grouped` gives, for rows in lexicographic order."""
    order = np.lexsort(rows.T[::-1]) if rows.shape[1] else np.arange(len(rows))
    return _groups(order, _run_starts(rows[order]))


def _groups(order: Ints, new: Flags) -> tuple[Ints, Ints]:
    groups = np.empty(len(order), dtype=np.int64)
    groups[order] = new.cumsum() - 1
    return order[new], groups
