"""Binary heaps of timers that can be cancelled: the earliest first, and of equal ones that of lowest rank.

A heap is the stretch of `w.timers` after `base`. The calendar's base is 0. Each station's services have a
heap of their own, since they run on that station's clock.
"""

import math

from orbitq.simulation.native.programs import World
from orbitq.simulation.native.translation import step
from orbitq.simulation.randomness import Records
from orbitq.simulation.station.records import IN_ORBIT, TIMERS, WAIT_TIMER

_CALENDAR = 0


@step
def _put(w: World, at: int, time: float, owner: int) -> None:
    timer = w.timers[at]
    timer.time, timer.owner = time, owner
    w.spots[owner].place = at


@step
def is_before(w: World, timer: Records, time: float, owner: int) -> bool:
    """Whether a timer comes before one with this time and owner."""
    return timer.time < time or (timer.time == time and w.spots[timer.owner].rank < w.spots[owner].rank)


@step
def sift_up(w: World, base: int, hole: int, time: float, owner: int) -> None:
    """Set a timer, starting from a free place of the heap that has nothing earlier below it."""
    while hole > 1:
        above = w.timers[base + (hole >> 1)]
        if is_before(w, above, time, owner):
            break
        _put(w, base + hole, above.time, above.owner)
        hole >>= 1
    _put(w, base + hole, time, owner)


@step
def cancel(w: World, base: int, size: int, owner: int) -> None:
    """Take a timer out of a heap that has `size`."""
    hole, last = w.spots[owner].place - base, w.timers[base + size]
    time, moved = last.time, last.owner
    last.time = math.inf
    if hole != size:
        # The hole sinks all the way, which takes no branch that is hard to predict.
        while hole + hole < size:
            child = hole + hole
            left, right = w.timers[base + child], w.timers[base + child + 1]
            child += right.time < left.time
            if right.time == left.time and hole + hole + 1 < size:
                child += w.spots[right.owner].rank < w.spots[left.owner].rank
            _put(w, base + hole, w.timers[base + child].time, w.timers[base + child].owner)
            hole = child
        sift_up(w, base, hole, time, moved)


def schedule(w: World, who: int, time: float, precedence: int) -> None:
    """Put a customer's timer in the calendar.

    At one instant, `precedence` decides, and then who came first.
    """
    owner = TIMERS * who + WAIT_TIMER
    w.spots[owner].rank = (precedence << 56) + w.customers[who].serial
    w.calendar += 1
    sift_up(w, _CALENDAR, w.calendar, time, owner)


def is_retry(w: World, owner: int) -> bool:
    """Whether a timer has the precedence of a retry, which is the last."""
    return w.spots[owner].rank >> 56 == IN_ORBIT


def unschedule(w: World, who: int) -> None:
    cancel(w, _CALENDAR, w.calendar, TIMERS * who + WAIT_TIMER)
    w.calendar -= 1
