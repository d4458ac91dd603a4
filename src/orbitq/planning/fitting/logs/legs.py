"""Calls that a log has in several rows: one for each phone that rang, or for each agent who took part."""

from dataclasses import replace

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.planning.columns import Columns, flag
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.logs.outcomes import SERVED
from orbitq.sheets.sheet import Mask
from orbitq.sheets.values import resolution

_PAUSE = 60.0  # the most seconds between two legs with one id
_AT_ONCE = 2.0  # and between two with no id, which is quicker than anyone redials
_MOSTLY = 0.8


def merge_legs(calls: Calls, ids: Ints | None, columns: Columns) -> Calls:
    """`calls` with one entry for each call. Legs are known by their ids, or else by caller and time."""
    if "call" in columns.given and ids is None:
        return calls
    found = None if ids is None else _by_id(calls, ids, "call" in columns.given)
    if found is None:
        columns.pop("call", None)
        if (found := _by_caller(calls)) is None:
            return calls
        columns.sheet.warn(
            "Rows in which one caller's attempts follow each other at once were merged, as the legs of one "
            f"call. If they are redials, give {flag('call', 'none')}."
        )
    order, continues = found
    legs = calls.take(order)
    columns.sheet.count_out(legs.lines[continues], "a further leg of a call, merged into it")
    merged = _merged(legs, continues)
    return merged.take(np.argsort(merged.arrivals, kind="stable"))


def _in_turn(calls: Calls, keys: Ints) -> tuple[Ints, Mask, Floats]:
    """The order by key and time, whether each row has the key of the one before, and the pause since it."""
    order = np.lexsort((calls.outcomes == SERVED, calls.arrivals, keys))
    keys = keys[order]
    same = np.append(False, (keys[1:] == keys[:-1]) & (keys[1:] != 0))
    return order, same, calls.arrivals[order] - np.roll(calls.ends[order], 1)


def _by_id(calls: Calls, ids: Ints, certain: bool) -> tuple[Ints, Mask] | None:
    """Some products use an id again for other calls, so rows must also be close in time."""
    order, same, pauses = _in_turn(calls, ids)
    near = same & (pauses <= _PAUSE)
    if not same.any() or (not certain and near.sum() < _MOSTLY * same.sum()):
        return (order, near) if near.sum() > 0.05 * len(near) else None
    return order, same if certain else same & (pauses <= 60 * _PAUSE)


def _by_caller(calls: Calls) -> tuple[Ints, Mask] | None:
    if not calls.callers.any() or (calls.outcomes == SERVED).all() or resolution(calls.arrivals) > 1:
        return None
    order, same, pauses = _in_turn(calls, calls.callers)
    rang = (calls.outcomes != SERVED) & ~(calls.waits == 0)
    soon = same & np.roll(rang[order], 1) & (pauses <= 10 * _AT_ONCE)
    at_once = soon & (pauses <= _AT_ONCE)
    if at_once.sum() < max(5, _MOSTLY * soon.sum(), 0.1 * rang.sum()) or np.nanmedian(calls.waits[rang]) < 1:
        return None
    return order, at_once


def _merged(legs: Calls, continues: Mask) -> Calls:
    """A call waits until its first leg is answered, and its service is that of all its legs.

    Its agent is the first who talked.
    """
    starts, call = np.flatnonzero(~continues), np.cumsum(~continues) - 1
    answers, ends = legs.arrivals + legs.waits, legs.ends
    talked = np.flatnonzero((legs.outcomes == SERVED) & (legs.services > 0))
    talked = talked[np.lexsort((answers[talked], call[talked]))]
    # Legs that end together are one conversation, seen from the queue's side and from the agent's.
    again = (np.diff(call[talked]) == 0) & (np.abs(np.diff(ends[talked])) <= _AT_ONCE)
    talked = talked[np.append(~again, True)[: len(talked)]]
    services = np.bincount(call[talked], legs.services[talked], len(starts))
    answer = np.full(len(starts), np.nan)
    np.fmin.at(answer, call[talked], answers[talked])
    served = np.logical_or.reduceat(legs.outcomes == SERVED, starts)
    last = np.lexsort((ends, call))[np.append(starts[1:], len(call)) - 1]
    first = legs.take(starts)
    answering = starts.copy()
    talking, earliest = np.unique(call[talked], return_index=True)
    answering[talking] = talked[earliest]
    return replace(
        first,
        waits=np.round(np.where(services > 0, answer, np.fmax.reduceat(answers, starts)) - first.arrivals, 6),
        services=np.where(services > 0, services, np.nan),
        outcomes=np.where(served, SERVED, legs.outcomes[last]),
        leads=legs.leads[answering],
        agents=legs.agents[answering],
    )
