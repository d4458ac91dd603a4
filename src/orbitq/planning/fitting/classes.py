"""Call types and priorities as classes, each with its share, its laws and its place in the queue.

Products disagree on whether 1 is the highest priority or the lowest, and a type may have one that no column
states. So priorities are read from who overtakes whom.
"""

import re
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.planning.columns import flag
from orbitq.planning.fitting.estimating import half_width
from orbitq.planning.fitting.lengths import Service, fit_service
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.logs.outcomes import ABANDONED, SERVED
from orbitq.planning.fitting.logs.reading import Log
from orbitq.planning.fitting.patience import Patience, fit_patience
from orbitq.result import Estimate
from orbitq.sheets.instants import DAY
from orbitq.sheets.sheet import Mask

MOST_CLASSES = 8
FEWEST = 30  # calls for a class, and services or hang-ups for a law of its own
_LEAST_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class CallClass:
    """`label` is the log's name for it, and `name` the model's. A law that it lacks is that of all calls."""

    label: str
    name: str
    calls: int
    share: Estimate
    priority: int
    service: Service | None
    patience: Patience | None


@dataclass(frozen=True, eq=False)
class Sorting:
    """Calls are sorted into classes by their values for `roles`. Any not in `keys` go to the class `rest`."""

    roles: list[str]
    keys: list[int]
    rest: int

    def of(self, calls: Calls) -> Ints:
        """The class of each call."""
        keys, found = _keys(calls, self.roles), np.full(len(calls.arrivals), self.rest)
        for place, key in enumerate(self.keys):
            found[keys == key] = place
        return found


def _values(calls: Calls, role: str) -> Ints:
    return calls.types if role == "type" else calls.priorities


def _keys(calls: Calls, roles: list[str]) -> Ints:
    keys = np.zeros(len(calls.arrivals), np.int64)
    for role in roles:
        keys = keys // 2 ^ _values(calls, role)
    return keys


def fit_classes(
    log: Log, first: Mask, warnings: list[str], *, service: bool, patience: bool
) -> tuple[Sorting, list[CallClass]]:
    """The classes, largest first, or none.

    `first` marks the first attempts. `service` and `patience` say which laws the log can give.
    """
    calls = log.calls
    roles: list[str] = [
        role for role in ("type", "priority") if role in log.columns and _is_known_early(log, role, warnings)
    ]
    keys, rows, counts = np.unique(_keys(calls, roles), return_index=True, return_counts=True)
    order = np.lexsort((rows, -counts))
    large = order[counts[order] >= max(FEWEST, _LEAST_SHARE * counts.sum())]
    if len(large) < len(keys) or len(large) > MOST_CLASSES:
        large = large[: MOST_CLASSES - 1]
    labels = [
        " ".join(
            "priority " * (role == "priority") + (log.names.get(int(_values(calls, role)[row])) or "blank")
            for role in roles
        )
        for row in rows[large]
    ]
    labels += ["other"] * bool(counts.sum() - counts[large].sum() >= FEWEST)
    if len(labels) < 2:
        return Sorting([], [], 0), []
    sorting = Sorting(roles, keys[large].tolist(), len(large) if len(labels) > len(large) else 0)
    members = sorting.of(calls)
    priorities, classes = _priorities(calls, members, len(labels)), list[CallClass]()
    for place, label in enumerate(labels):
        own, among = calls.take(members == place), members[first] == place
        share = Estimate(
            float(among.mean()), half_width((among - among.mean()) / len(among), calls.arrivals[first] // DAY)
        )
        times, hang_ups = own.services[own.services >= 1e-9], (own.outcomes == ABANDONED) & (own.waits > 0)
        own_service = fit_service(times) if service and len(times) >= FEWEST else None
        own_patience = fit_patience(own) if patience and hang_ups.sum() >= FEWEST else None
        classes.append(
            CallClass(
                label,
                _name(label, roles, classes),
                len(own.arrivals),
                share,
                priorities[place],
                own_service,
                own_patience,
            )
        )
    return sorting, classes


def _name(label: str, roles: list[str], others: list[CallClass]) -> str:
    """A name that an expression can hold, and that clashes with no other."""
    words = re.findall(r"[a-z0-9]+", label.lower()[:40]) if label.isascii() else []
    name = "_".join(words if words[:1] == roles[:1] else [roles[0], *words])
    # Measures are named by adding words to it, so no name may start with another.
    clashes = any(f"{a}_".startswith(f"{b}_") for each in others for a, b in permutations((name, each.name)))
    return f"class_{len(others) + 1}" if clashes or not words else name


def _is_known_early(log: Log, role: str, warnings: list[str]) -> bool:
    """Whether a column says what a call was when it came, and not what then became of it.

    An agent may choose the type afterwards, and some systems note a priority only for calls that queue.
    """
    calls = log.calls
    values, groups, counts = np.unique(_values(calls, role), return_inverse=True, return_counts=True)
    if len(values) < 2 or not {*values.tolist()} <= {0, *log.names}:
        return False
    marks = {"are answered": calls.outcomes == SERVED, "are answered at once": calls.waits == 0}
    for words, marked in marks.items():
        own = np.bincount(groups, marked)
        expected = counts * (marked.sum() - own) / (counts.sum() - counts)
        odd = (expected >= FEWEST) & (own < expected / 8) & (counts >= _LEAST_SHARE * counts.sum())
        if odd.any():
            column, value = log.columns[role], log.names.get(int(values[np.argmax(odd * counts)]), "")
            advice = f"so it makes no classes. If it is known on arrival, give {flag(role, column)}"
            if role in log.named:
                advice = "so its classes may give away how calls ended"
            warnings.append(
                f"Hardly any calls with '{value[:30]}' in '{column}' {words}. That column seems to be "
                f"filled in later, {advice}."
            )
            return role in log.named
    return True


def _priorities(calls: Calls, members: Ints, count: int) -> list[int]:
    """A class is above another if, when the other has waited longer, it is still mostly answered first."""
    known = np.isfinite(calls.waits)
    joins = (calls.arrivals + calls.leads)[known]
    order = np.argsort(joins, kind="stable")
    joins, waits, members = joins[order], calls.waits[known][order], members[known][order]
    leaves, answered = joins + waits, (calls.outcomes[known][order] == SERVED) & (waits > 0)
    overtook, followed = np.zeros((count, count)), np.zeros((count, count))
    for other in range(count):
        theirs = members == other
        # At each answer: does one of that class wait who came earlier, or else one who came later?
        older = _last_to_leave(joins[theirs], leaves[theirs], joins[answered]) > leaves[answered]
        waiting = _last_to_leave(joins[theirs], leaves[theirs], leaves[answered]) > leaves[answered]
        overtook[:, other] = np.bincount(members[answered], older, count)
        followed[:, other] = np.bincount(members[answered], waiting & ~older, count)
    above = (overtook > followed.T) & (overtook >= FEWEST) & (overtook > 2 * overtook.T)
    # Each class stands one level over the highest that it is above.
    levels = np.zeros(count, int)
    for _ in range(count):
        levels = np.minimum((above * (levels + 1)).max(axis=1), count - 1)
    return np.unique(levels, return_inverse=True)[1].tolist()


def _last_to_leave(joins: Floats, leaves: Floats, times: Floats) -> Floats:
    """When the last of those who joined before each time left the queue."""
    return np.append(-np.inf, np.maximum.accumulate(leaves))[np.searchsorted(joins, times)]
