"""How one customer moves between the servers, the queue, the orbit and the world outside."""

import math

import numpy as np

from orbitq.simulation.randomness import EXPONENTIAL, NEVER, draw, exponential, happens, step, uniform
from orbitq.simulation.station.calendar import put, remove, rise
from orbitq.simulation.station.records import (
    DECIDED,
    DELAY,
    DONE,
    FIRST_COUNT,
    LOST,
    PATIENCE,
    PER_STREAM,
    PICK,
    SERVED,
    SERVICE,
    World,
)

Who = np.uint64


@step
def has_room(w: World) -> bool:
    return w.status.busy < w.rules.servers or w.status.queue < w.rules.queue_places


@step
def anyone(w: World, count: int) -> int:
    """The place of one of `count` timers, each as likely."""
    return 1 + int(count * uniform(w.generators, PICK))


@step
def _deadline(w: World, who: Who, source: int) -> float:
    law, now = w.laws[source], w.status.now
    if law.kind == EXPONENTIAL:
        w.customers[who].phase = 0
        return now + law.a * exponential(w.generators, source)
    pause = w.rules.pause - w.status.origin - now
    time, w.customers[who].phase = draw(w.generators, source, law, w.table, np.int64(-1), pause)  # type: ignore[arg-type]
    return now + time


@step
def appear(w: World, stream: int) -> Who:
    """A new customer, who is nowhere yet."""
    s = w.status
    who = s.free
    new = w.customers[who]
    s.free = new.next
    s.serial += 1
    new.serial, new.stream, new.born = s.serial, stream, s.now
    new.services, new.retries, new.futile = 0, 0, 0.0
    new.counted = stream >= 0 and s.origin + s.now <= s.closing
    s.undecided += new.counted
    return who


@step
def _note_wait(w: World, wait: float) -> None:
    first = FIRST_COUNT + PER_STREAM * len(w.streams)
    for k in range(len(w.limits)):
        w.counts[first + k] += wait <= w.limits[k]
    if len(w.waits):
        # The leading bits of a float number its bin on a scale that is nearly logarithmic.
        bits = np.float64(wait).view(np.int64) + (1 << (w.rules.wait_shift - 1))
        place = min(max((bits >> w.rules.wait_shift) - w.rules.wait_base, 1), len(w.waits) - 1)
        w.waits[place if wait > 0 else 0] += 1


@step
def start_service(w: World, who: Who) -> None:
    s, customer = w.status, w.customers[who]
    if customer.services == 0:
        customer.started = s.now
        if customer.counted:
            s.undecided -= 1
            w.counts[DECIDED] += 1
            _note_wait(w, s.now - customer.born)
    customer.services += 1
    s.busy += 1
    rise(w.serving, w.customers, s.busy, _deadline(w, who, SERVICE), who)


@step
def join_queue(w: World, who: Who) -> None:
    last = w.customers[0].before
    w.customers[who].before, w.customers[who].next = last, 0
    w.customers[last].next = who
    w.customers[0].before = who
    w.status.queue += 1
    if w.laws[PATIENCE].kind != NEVER:
        rise(w.waiting, w.customers, w.status.queue, _deadline(w, who, PATIENCE), who)


@step
def leave_queue(w: World, who: Who) -> None:
    customer = w.customers[who]
    w.customers[customer.before].next = customer.next
    w.customers[customer.next].before = customer.before
    if w.laws[PATIENCE].kind != NEVER:
        remove(w.waiting, w.customers, w.status.queue, customer.place)
    w.status.queue -= 1


@step
def enter(w: World, who: Who) -> None:
    """Take a free server, or else the last place in the queue."""
    if w.status.busy < w.rules.servers or not w.rules.has_queue:
        start_service(w, who)
    else:
        join_queue(w, who)


@step
def fill_servers(w: World) -> None:
    while w.status.queue > 0 and w.status.busy < w.rules.servers:
        who = w.customers[0].next
        leave_queue(w, who)
        start_service(w, who)


@step
def join_orbit(w: World, who: Who) -> None:
    """Under an exponential delay the orbit has one clock for all, and its timers never ring."""
    s = w.status
    s.orbit += 1
    w.customers[who].futile -= s.futile
    if w.laws[DELAY].kind == NEVER:
        put(w.orbiting, w.customers, np.uint64(s.orbit), math.inf, who)
    else:
        rise(w.orbiting, w.customers, s.orbit, _deadline(w, who, DELAY), who)


@step
def leave_orbit(w: World, place: int) -> Who:
    s = w.status
    who = w.orbiting[place].who
    w.customers[who].futile += s.futile
    if w.laws[DELAY].kind == NEVER:
        w.orbiting[place].who = w.orbiting[s.orbit].who
    else:
        remove(w.orbiting, w.customers, s.orbit, place)
    s.orbit -= 1
    return who


@step
def may_orbit(w: World, source: int, chance: float) -> bool:
    return happens(w.generators, source, chance) and w.status.orbit < w.rules.orbit_places


@step
def depart(w: World, who: Who, outcome: int) -> None:
    s, customer = w.status, w.customers[who]
    w.counts[SERVED if outcome == DONE else LOST] += 1
    if customer.services == 0 and customer.counted:
        s.undecided -= 1
        w.counts[DECIDED] += 1
    if w.rules.logging:
        entry = w.log[s.logged]
        s.logged += 1
        entry.serial, entry.stream, entry.outcome = customer.serial, customer.stream, outcome
        entry.services, entry.retries, entry.futile = customer.services, customer.retries, customer.futile
        entry.born, entry.started = s.origin + customer.born, s.origin + customer.started
        entry.left = s.origin + s.now
    customer.next, customer.serial = s.free, 0
    s.free = who
