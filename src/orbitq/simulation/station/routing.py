"""Where a customer goes who tries to get in, and whom a free server takes. The parts meet through these."""

import math

from orbitq.simulation.native.programs import World
from orbitq.simulation.native.translation import step
from orbitq.simulation.randomness import Records
from orbitq.simulation.station.customers import depart
from orbitq.simulation.station.formulas import by_chance, update_now
from orbitq.simulation.station.places import (
    enter_orbit,
    enter_queue,
    enter_service,
    from_bag,
    leave_queue,
    pick,
    take_out,
    work_left,
)
from orbitq.simulation.station.records import (
    ADMITTED,
    AFTER_BLOCK,
    AFTER_RETRY,
    AT_RANDOM,
    ATTEMPTS,
    BLOCKED,
    COLLISION,
    FIFO,
    GAVE_UP,
    LIFO,
    NO,
    REMOVED,
    TIMED_OUT,
    TURNED_AWAY,
    YES,
)
from orbitq.simulation.station.services import in_service

# What came of an attempt: the customer is in the station, in the orbit, or neither.
TAKEN_IN, PAUSING, GONE = range(3)


@step
def has_server(w: World, cell: Records) -> bool:
    node = w.nodes[cell.node]
    return node.busy + node.away + cell.reserve < node.servers


@step
def has_place(w: World, cell: Records) -> bool:
    node = w.nodes[cell.node]
    return node.queue < node.places and cell.queue < cell.places


def _drop(w: World, who: int) -> None:
    """An attempt that nobody waits for is discarded as it reaches a server."""
    depart(w, who, TIMED_OUT)


@step
def start_service(w: World, who: int, hook: int) -> None:
    """With `hook`, a service that is not resumed then updates the model's own variables."""
    customer = w.customers[who]
    if w.has_clients and not customer.owner and w.cells[customer.cell].drops:
        _drop(w, who)
        return
    updates = w.nodes[w.cells[customer.cell].node].on_start * (hook and not customer.resumes)
    enter_service(w, who)
    update_now(w, updates)


def take_server(w: World, who: int, hook: int) -> None:
    """`start_service` for the rarer events, which share one copy of its code."""
    start_service(w, who, hook)


def join_queue(w: World, who: int, front: int) -> None:
    enter_queue(w, who, front)


@step
def may_return(w: World, who: int, index: int, chance: int, source: int) -> bool:
    """Whether the customer joins the orbit of a cell, by the chance at a place and if there is room."""
    cell = w.cells[index]
    if cell.orbit < cell.orbit_places and by_chance(w, w.nodes[cell.node].source + source, chance):
        enter_orbit(w, who, index)
        return True
    return False


@step
def _orbit_for(w: World, who: int) -> int:
    """The cell whose orbit is joined by those who are turned away where this customer is."""
    cell = w.cells[w.customers[who].cell]
    return w.nodes[cell.node].orbit_node * w.classes + cell.klass


def turn_away(w: World, who: int) -> int:
    index = _orbit_for(w, who)
    if may_return(w, who, index, w.cells[index].after_block, AFTER_BLOCK):
        return PAUSING
    depart(w, who, TURNED_AWAY)
    return GONE


def send_to_orbit(w: World, who: int, outcome: int) -> None:
    """With no room in the orbit, the customer leaves with this outcome."""
    index = _orbit_for(w, who)
    if w.cells[index].orbit < w.cells[index].orbit_places:
        enter_orbit(w, who, index)
    else:
        depart(w, who, outcome)


def displace(w: World, who: int) -> None:
    """One who has lost a server takes another, or the head of the queue, or else is turned away."""
    cell = w.cells[w.customers[who].cell]
    if has_server(w, cell):
        take_server(w, who, YES)
    elif has_place(w, cell):
        join_queue(w, who, YES)
    else:
        turn_away(w, who)


def _preempt(w: World, who: int) -> bool:
    """Take the server of a random working customer of the lowest priority below this one's,
    if there is one.
    """
    cell = w.cells[w.customers[who].cell]
    lowest = cell.priority
    for index in range(cell.node * w.classes, (cell.node + 1) * w.classes):
        if w.cells[index].busy > w.cells[index].held:
            lowest = min(lowest, w.cells[index].priority)
    while lowest < cell.priority:
        victim = in_service(w, cell.node, pick(w, cell.node, w.nodes[cell.node].busy))
        displaced = w.customers[victim]
        if w.cells[displaced.cell].priority == lowest and not displaced.partner:
            displaced.work, displaced.resumes = work_left(w, victim), 1
            take_out(w, victim)
            take_server(w, who, YES)
            displace(w, victim)
            return True
    return False


def _next_cell(w: World, index: int, order: int) -> int:
    """Of the classes that wait and may start: that of highest priority, and among equals by the order.

    Or -1.
    """
    chosen, best, earliest, seen = -1, -math.inf, 0, 0
    for k in range(index * w.classes, (index + 1) * w.classes):
        cell = w.cells[k]
        if cell.queue and (chosen < 0 or cell.priority >= best) and has_server(w, cell):
            ticket = -w.customers[cell.tail].ticket if order == LIFO else w.customers[cell.head].ticket
            higher = chosen < 0 or cell.priority > best
            seen = cell.queue + (0 if higher else seen)
            if higher or (pick(w, index, seen) < cell.queue if order == AT_RANDOM else ticket < earliest):
                chosen, best, earliest = k, cell.priority, ticket
    return chosen


@step
def serve_queue(w: World, index: int) -> None:
    """Give a station's free servers to those who wait."""
    node = w.nodes[index]
    while node.queue and node.busy + node.away < node.servers:
        order = LIFO if node.queue >= node.lifo_from else node.order
        chosen = index if w.classes == 1 and not node.reserves else _next_cell(w, index, order)
        if chosen < 0:
            break
        cell = w.cells[chosen]
        who = cell.head
        if order != FIFO:
            who = cell.tail if order == LIFO else from_bag(w, index, cell.queue_bag, cell.queue)
        leave_queue(w, who)
        start_service(w, who, YES)


def fill_servers(w: World, index: int) -> None:
    """`serve_queue` for all events but the end of a service, which share one copy of its code."""
    serve_queue(w, index)


def _refuse(w: World, who: int, retry: int) -> int:
    """There is no room. In a collision, a random customer in service then joins the orbit too."""
    index = w.customers[who].cell
    cell, fate = w.cells[index], PAUSING
    node = w.nodes[cell.node]
    if not retry:
        fate = turn_away(w, who)
    elif by_chance(w, node.source + AFTER_RETRY, cell.after_retry):
        enter_orbit(w, who, index)
    else:
        depart(w, who, GAVE_UP)
    if node.busy and by_chance(w, node.source + COLLISION, cell.collision):
        ousted = in_service(w, cell.node, pick(w, cell.node, node.busy))
        take_out(w, ousted)
        send_to_orbit(w, ousted, REMOVED)
        fill_servers(w, cell.node)
    return fate


@step
def attempt(w: World, who: int, retry: int) -> int:
    """A customer tries to get in at the station of its cell. The result says what came of it."""
    cell = w.cells[w.customers[who].cell]
    if has_server(w, cell):
        start_service(w, who, YES)
    elif cell.preempts and _preempt(w, who):
        pass
    elif has_place(w, cell):
        join_queue(w, who, NO)
    else:
        return _refuse(w, who, retry)
    return TAKEN_IN


def make_attempt(w: World, who: int, retry: int) -> int:
    """`attempt` for all events but first attempts from outside, which share one copy of its code."""
    return attempt(w, who, retry)


@step
def count_attempt(w: World, counts: int, fate: int) -> None:
    w.counts[counts + ATTEMPTS] += 1
    w.counts[counts + BLOCKED] += fate != TAKEN_IN
    w.counts[counts + ADMITTED] += fate != GONE
