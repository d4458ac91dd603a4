"""The columns that name something: the caller, the call, the agent, the type of call and its priority."""

import numpy as np
import polars as pl

from orbitq.arrays import Ints
from orbitq.planning.columns import Columns
from orbitq.sheets.sheet import Mask

LABELS = ("agent", "type", "priority")
MOST_VALUES = 1000  # a column with more is no list of types or priorities

_ANONYMOUS = r"(?i)^(0*|anonymous|unknown|withheld|private|restricted|unavailable|blocked|hidden|nocallerid)$"
_NOBODY = r"(?i)^[\W_]*(|none|null|nan|n/?a|unknown|unassigned|nobody|no[\W_]*(agent|server|one|user))[\W_]*$"
_BLANK = {"agent": _NOBODY, "type": "^$", "priority": "^$"}


def find_labels(columns: Columns) -> None:
    """Choose their columns. Call it last, so that they take no column that the times or outcomes need."""

    def suits(role: str, column: str) -> bool:
        return columns.content(column) in ("words", "number") and not columns.is_timed(column)

    # One column may hold both directions and types, as in "sales", "support" and "outbound".
    direction = columns.pop("direction", None)
    columns.find(["type"], suits)
    if direction:
        columns["direction"] = direction
    columns.find(["agent", "priority"], suits)


def ids(columns: Columns, role: str) -> Ints:
    """A number for each distinct value of a role, the same in every log, and 0 for an unknown one."""
    if role not in columns or columns.sheet.frame[columns[role]].dtype.is_temporal():
        return np.zeros(columns.sheet.frame.height, np.int64)
    return _numbered(_texts(columns, role), role)


def names(columns: Columns) -> dict[int, str]:
    """The types and priorities as the log spells them, by their numbers."""
    found: dict[int, str] = {}
    for role in columns.only({"type", "priority"}):
        texts = _texts(columns, role).unique()
        if len(texts) <= MOST_VALUES:
            found |= dict(zip(_numbered(texts, role).tolist(), texts, strict=True))
    return found


def without_placeholders(agents: Ints, served: Mask) -> Ints:
    """`agents`, less any name that stands for nobody: it is on most unserved calls, and on few others."""
    values, counts = np.unique(agents[~served], return_counts=True)
    if not len(values) or counts.max() <= 0.5 * counts.sum():
        return agents
    named = agents == values[counts.argmax()]
    return np.where(named, 0, agents) if served[named].mean() < 0.2 else agents


def _texts(columns: Columns, role: str) -> pl.Series:
    texts = columns.sheet.texts(columns[role]).fill_null("")
    if role == "caller":
        return texts.str.replace_all(r"\.0$|[\s()+-]", "")
    return texts.str.strip_chars().str.strip_suffix(".0") if role in LABELS else texts


def _numbered(texts: pl.Series, role: str) -> Ints:
    numbers = (texts.hash().to_numpy() >> np.uint64(1)).astype(np.int64) | 1
    return np.where(texts.str.contains(_BLANK.get(role, _ANONYMOUS)).to_numpy(), 0, numbers)
