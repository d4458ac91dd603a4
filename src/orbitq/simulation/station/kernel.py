"""The events of a station, one after another.

Events at the same instant happen in this order: ends of service, ends of patience, retries, and arrivals by
the order of their streams. Within a kind, the customer who first came goes first.

Retries at an exponential rate share one clock. While there is no room, those that would fail and stay in the
orbit change nothing, so the clock is slowed to leave them out; by the lack of memory this is exact.
"""

import math

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.simulation.engines import ARRIVED, CROWDED, PAUSED, SHEET_FULL, SLOTS
from orbitq.simulation.randomness import (
    EXPONENTIAL,
    PHASES,
    Generators,
    Records,
    choose,
    draw,
    exponential,
    happens,
    routine,
    step,
    uniform,
)
from orbitq.simulation.station.calendar import remove
from orbitq.simulation.station.moves import (
    Who,
    anyone,
    appear,
    depart,
    enter,
    fill_servers,
    has_room,
    join_orbit,
    leave_orbit,
    leave_queue,
    may_orbit,
)
from orbitq.simulation.station.records import (
    ABANDONED,
    AFTER_ABANDON,
    AFTER_BLOCK,
    AFTER_RETRY,
    AFTER_SERVICE,
    BLOCKED,
    DONE,
    ENTERED,
    FEEDBACK,
    FIRST_COUNT,
    FIRST_GAP,
    FIRST_STREAM,
    GAVE_UP,
    HAZARD,
    NEGATIVE,
    OFFERED,
    PER_STREAM,
    REMOVED,
    SHUT,
    SWITCHES,
    TURNED_AWAY,
    World,
)

_FINISH, _ABANDON, _RETRY, _HAZARD, _SIGNAL, _ARRIVAL = range(6)
_STAYS, _TO_STATION, _TO_ORBIT = -1, -2, -3  # where a customer goes, if not out with an outcome


@step
def _row(s: Records, slots: Records, states: Ints, times: Floats, firsts: Floats, used: Ints) -> np.uint64:
    """The sheet's row for the present state."""
    slot = np.uint64((s.busy + 1237 * s.queue + 20011 * s.orbit) & (SLOTS - 1))
    while slots[slot]:
        row = np.uint64(slots[slot] - 1)
        if states[row, 0] == s.busy and states[row, 1] == s.queue and states[row, 2] == s.orbit:
            return row
        slot = (slot + np.uint64(7919)) & np.uint64(SLOTS - 1)
    row = np.uint64(used[0])
    used[0] += 1
    slots[slot] = used[0]
    states[row, 0], states[row, 1], states[row, 2] = s.busy, s.queue, s.orbit
    times[row], firsts[row] = 0.0, s.origin + s.now
    return row


@step
def _orbit_rate(w: World) -> float:
    """The rate of the orbit's common clock."""
    r, size = w.rules, w.status.orbit
    retries = size * r.retrial_rate + r.constant_rate
    return size * r.abandon_rate + retries * (1.0 if has_room(w) else 1 - r.after_retry)


@step
def _watch_gates(w: World) -> None:
    present = w.status.busy + w.status.queue
    for k in range(len(w.streams)):
        stream, clock = w.streams[k], w.clocks[k]
        shut = present >= stream.shut_at or (clock.shut != 0 and present >= stream.reopen_below)
        w.counts[FIRST_COUNT + PER_STREAM * k + SWITCHES] += shut != clock.shut
        clock.shut = shut


@step
def _pass_time(w: World, elapsed: float, rate: float) -> None:
    r, s = w.rules, w.status
    if s.orbit:
        s.hazard = max(s.hazard - rate * elapsed, 0.0)
        if r.logging and not has_room(w):
            s.futile += elapsed * r.after_retry * (r.retrial_rate + r.constant_rate / s.orbit)
    if r.gated:
        for k in range(len(w.streams)):
            w.counts[FIRST_COUNT + PER_STREAM * k + SHUT] += elapsed * w.clocks[k].shut


@step
def _restart_clock(w: World) -> None:
    """Count time from now, while nobody is present, so that short times keep their digits."""
    s = w.status
    for k in range(len(w.clocks)):
        w.clocks[k].next -= s.now
    s.next_negative -= s.now
    s.origin += s.now
    s.now = 0.0


@step
def _ring(w: World, k: int) -> int:
    """Wind stream k's clock again. The size of the batch that comes, or 0 for a mere change of phase."""
    law, clock, source = w.laws[FIRST_GAP + k], w.clocks[k], FIRST_STREAM + 2 * k
    comes = 1
    if law.kind == EXPONENTIAL:
        gap = law.a * exponential(w.generators, source)
    elif law.kind == PHASES:
        move = choose(w.generators, source, w.table, int(w.table[law.at + 2 * clock.phase + 1]))
        clock.phase, comes = move >> 1, move & 1
        gap = w.table[law.at + 2 * clock.phase] * exponential(w.generators, source)
    else:
        gap = draw(w.generators, source, law, w.table, clock.phase, math.inf)[0]
    clock.next = w.status.now + gap
    return choose(w.generators, source + 1, w.table, w.streams[k].batch) if comes else 0


@step
def _first_attempt(w: World, k: int) -> tuple[Who, int]:
    s, counts = w.status, FIRST_COUNT + PER_STREAM * k
    goes = _TO_STATION
    w.counts[counts + OFFERED] += 1
    if w.clocks[k].shut or s.busy + s.queue >= w.streams[k].shut_at or not has_room(w):
        w.counts[counts + BLOCKED] += 1
        goes = _TO_ORBIT if may_orbit(w, AFTER_BLOCK, w.rules.after_block) else TURNED_AWAY
    w.counts[ENTERED] += goes < 0
    return appear(w, k), goes


@step
def _end_service(w: World, signal: bool) -> tuple[Who, int]:
    """A service ends, or a negative customer ends one."""
    r, s = w.rules, w.status
    place = 1
    if signal:
        s.next_negative = s.now + exponential(w.generators, NEGATIVE) / r.negative_rate
        if s.busy == 0:
            return np.uint64(0), _STAYS
        place = anyone(w, s.busy)
    who = w.serving[place].who
    remove(w.serving, w.customers, s.busy, place)
    s.busy -= 1
    if signal:
        return who, REMOVED
    if happens(w.generators, FEEDBACK, r.feedback):
        return who, _TO_STATION
    return who, _TO_ORBIT if may_orbit(w, AFTER_SERVICE, r.after_service) else DONE


@step
def _stir_orbit(w: World, timed: bool, rate: float) -> tuple[Who, int]:
    """A customer's own timer rings, or the common clock does, for a retry or for giving up."""
    r, s = w.rules, w.status
    place, tries = 1, True
    if not timed:
        s.hazard = exponential(w.generators, HAZARD)
        place = anyone(w, s.orbit)
        tries = r.abandon_rate == 0 or uniform(w.generators, HAZARD) * rate >= s.orbit * r.abandon_rate
    who = leave_orbit(w, place)
    w.customers[who].retries += tries
    if tries and has_room(w):
        return who, _TO_STATION
    return who, _TO_ORBIT if timed and happens(w.generators, AFTER_RETRY, r.after_retry) else GAVE_UP


@step
def _happen(w: World, kind: int, rate: float) -> None:
    """Carry out an event: each customer whom it moves leaves one place, and is sent to the next."""
    s, moved = w.status, 1
    if kind >= _ARRIVAL:
        if s.now > w.rules.rebase_at and s.busy + s.queue + s.orbit == 0:
            _restart_clock(w)
        moved = _ring(w, kind - _ARRIVAL)
    for _ in range(moved):
        if kind >= _ARRIVAL:
            who, goes = _first_attempt(w, kind - _ARRIVAL)
        elif kind == _ABANDON:
            who = w.waiting[1].who
            leave_queue(w, who)
            goes = _TO_ORBIT if may_orbit(w, AFTER_ABANDON, w.rules.after_abandon) else ABANDONED
        elif kind == _RETRY or kind == _HAZARD:  # noqa: SIM109
            who, goes = _stir_orbit(w, kind == _RETRY, rate)
        else:
            who, goes = _end_service(w, kind == _SIGNAL)
            fill_servers(w)
        if goes == _TO_STATION:
            enter(w, who)
        elif goes == _TO_ORBIT:
            join_orbit(w, who)
        elif goes != _STAYS:
            depart(w, who, goes)
    s.events += max(moved, 1)


@step
def _next_event(w: World, rate: float) -> tuple[float, int]:
    time, kind = w.serving[1].time, _FINISH
    if w.waiting[1].time < time:
        time, kind = w.waiting[1].time, _ABANDON
    if w.orbiting[1].time < time:
        time, kind = w.orbiting[1].time, _RETRY
    if rate > 0 and w.status.now + w.status.hazard / rate < time:
        time, kind = w.status.now + w.status.hazard / rate, _HAZARD
    if w.status.next_negative < time:
        time, kind = w.status.next_negative, _SIGNAL
    for k in range(len(w.clocks)):
        if w.clocks[k].next < time:
            time, kind = w.clocks[k].next, _ARRIVAL + k
    return time, kind


@routine
def advance(
    rules: Records,
    streams: Records,
    laws: Records,
    table: Floats,
    limits: Floats,
    status: Records,
    generators: Generators,
    clocks: Records,
    customers: Records,
    timers: Records,
    slots: Records,
    states: Ints,
    times: Floats,
    firsts: Floats,
    used: Ints,
    counts: Floats,
    waits: Floats,
    log: Records,
    until: float,
    most: int,
) -> int:
    """Run the events before the time `until`, but no more than about `most`."""
    r, s = rules[0], status[0]
    serving, waiting, orbiting = timers[0], timers[1], timers[2]
    w = World(
        r, s, streams, laws, table, limits, generators, clocks,
        customers, serving, waiting, orbiting, counts, waits, log,
    )  # fmt: skip
    last, crowd = s.events + most, len(customers) - 2 - r.largest_batch
    while s.events < last:
        if s.busy + s.queue + s.orbit > crowd:
            return CROWDED
        if used[0] == len(times):
            return SHEET_FULL
        if r.gated:
            _watch_gates(w)
        rate = _orbit_rate(w) if s.orbit else 0.0
        time, kind = _next_event(w, rate)
        end = min(time, until - s.origin)
        if end > s.now:
            times[_row(s, slots, states, times, firsts, used)] += end - s.now
            _pass_time(w, end - s.now, rate)
            s.now = end
        if time >= until - s.origin:
            s.resting = time == math.inf
            return ARRIVED
        _happen(w, kind, rate)
    return PAUSED
