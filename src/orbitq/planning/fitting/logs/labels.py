"""The columns that name something: the caller, the call, the agent, the type of call and its priority."""

import numpy as np
import polars as pl

from orbitq.arrays import Ints
from orbitq.planning.columns import Columns
from orbitq.sheets.sheet import Mask, key

LABELS = ("agent", "type", "priority")
MOST_VALUES = 1000  # a column with more is no list of types or priorities

_ANONYMOUS = r"(?i)^(0*|anonymous|unknown|withheld|private|restricted|unavailable|blocked|hidden|nocallerid)$"
_NOBODY = r"(?i)^[\W_]*(|none|null|nan|n/?a|unknown|unassigned|nobody|no[\W_]*(agent|server|one|user))[\W_]*$"
_BLANK = {"agent": _NOBODY, "type": "^$", "priority": "^$"}


def find_labels(columns: Columns) -> None:
    """Choose their columns. Call it last, so that they take no column that the times or outcomes need."""

    def suits(role: str, column: str) -> bool:
        if role == "agent" and _is_user(column) and not _has_few_names(columns, column):
            return False
        return columns.content(column) in ("words", "number") and not columns.is_timed(column)

    # A phone system's "User" is who answered, where a website's is who asked.
    user = columns.get("caller", "")
    guessed = not {"caller", "agent"} & columns.closed and not columns.named_like("agent")
    if guessed and "talk" in columns and _is_user(user) and _has_few_names(columns, user):
        columns["agent"] = columns.pop("caller")

    # One column may hold both directions and types, as in "sales", "support" and "outbound".
    direction = columns.pop("direction", None)
    columns.find(["type"], suits)
    if direction:
        columns["direction"] = direction
    columns.find(["agent", "priority"], suits)


def _is_user(column: str) -> bool:
    return key(column) in ("user", "username", "userid")


def _has_few_names(columns: Columns, column: str) -> bool:
    """Whether each name is on many calls, as an agent's is and a caller's is not."""
    cells = columns.sheet.frame[column].drop_nulls()
    return cells.n_unique() <= len(cells) / 10


def ids(columns: Columns, role: str) -> Ints:
    """A number for each distinct value of a role, the same in every log, and 0 for an unknown one."""
    if role not in columns or columns.sheet.frame[columns[role]].dtype.is_temporal():
        return np.zeros(columns.sheet.frame.height, np.int64)
    return _numbered(_texts(columns, role), role)


def names(columns: Columns) -> dict[int, str]:
    """The types and priorities as the log spells them, by their numbers."""
    found: dict[int, str] = {}
    for role in columns.only({"type", "priority"}):
        counts = _texts(columns, role).alias("text").value_counts()
        texts = counts.sort("count", "text", descending=[False, True])["text"]  # the commonest spelling wins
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
    return (
        texts.str.replace_all(r"\s\s+", " ").str.strip_chars().str.strip_suffix(".0")
        if role in LABELS
        else texts
    )


def _numbered(texts: pl.Series, role: str) -> Ints:
    alike = texts.str.to_lowercase() if role in LABELS else texts
    numbers = (alike.hash().to_numpy() >> np.uint64(1)).astype(np.int64) | 1
    return np.where(texts.str.contains(_BLANK.get(role, _ANONYMOUS)).to_numpy(), 0, numbers)
