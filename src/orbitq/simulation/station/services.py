"""The timers of a station's services, in the order of the calendar's heaps.

With few servers they are kept fully sorted, in `node.row` places of which the free ones hold the time inf.
Each change then passes over the whole row. That is quicker than a heap, as no branch depends on the times.
"""

from orbitq.simulation.native.programs import World
from orbitq.simulation.native.translation import rare, step
from orbitq.simulation.station.calendar import cancel, is_before, sift_up
from orbitq.simulation.station.records import TIMERS

LONGEST_ROW = 8


@step
def services(w: World, node: int) -> int:
    """The base of a station's timers."""
    return (node + 1) * w.stride


@step
def in_service(w: World, node: int, place: int) -> int:
    """The customer whose timer is at a place, from 0. The first is the next to finish."""
    return w.timers[services(w, node) + 1 + place].owner // TIMERS


@step
def find_service(w: World, node: int, owner: int) -> int:
    """Where a timer is in `w.timers`."""
    if not w.nodes[node].row:
        return w.spots[owner].place
    at = services(w, node) + 1
    while w.timers[at].owner != owner:
        at += 1
    return at


@rare
def _break_tie(w: World, base: int, size: int, time: float, owner: int) -> None:
    """Put a timer in a row that has others with the same time."""
    hole = size
    while hole > 1 and not is_before(w, w.timers[base + hole - 1], time, owner):
        timer, ahead = w.timers[base + hole], w.timers[base + hole - 1]
        timer.time, timer.owner = ahead.time, ahead.owner
        hole -= 1
    w.timers[base + hole].time, w.timers[base + hole].owner = time, owner


@step
def add_service(w: World, node: int, time: float, owner: int) -> None:
    """Set the timer of a service that the station already counts as busy."""
    base, size = services(w, node), w.nodes[node].busy
    if not w.nodes[node].row:
        sift_up(w, base, size, time, owner)
        return
    # The new timer takes the place of the first later one, which is carried on to the next, and so on.
    carried_time, carried, ties = time, owner, 0
    for place in range(1, w.nodes[node].row + 1):
        ties += w.timers[base + place].time == time
    if ties:
        _break_tie(w, base, size, time, owner)
        return
    for place in range(1, w.nodes[node].row + 1):
        timer = w.timers[base + place]
        other_time, other = timer.time, timer.owner
        timer.time, carried_time = min(carried_time, other_time), max(carried_time, other_time)
        change = (carried ^ other) & -int(time < other_time)
        timer.owner, carried = other ^ change, carried ^ change


@step
def cancel_service(w: World, node: int, owner: int) -> None:
    """Take out the timer of a service that the station still counts as busy."""
    base = services(w, node)
    if not w.nodes[node].row:
        cancel(w, base, w.nodes[node].busy, owner)
        return
    hole = find_service(w, node, owner) - base
    for place in range(1, w.nodes[node].row + 1):
        if place >= hole:
            timer, behind = w.timers[base + place], w.timers[base + place + 1]
            timer.time, timer.owner = behind.time, behind.owner
