"""Into and out of service, the queue and the orbit. Whether there is room is for the caller to know.

A *bag* lists customers in no order, so that one can be picked at random.
"""

from orbitq.simulation.native.programs import World
from orbitq.simulation.native.translation import step
from orbitq.simulation.randomness import EXPONENTIAL, NEW, Records, draw, exponential, uniform
from orbitq.simulation.station.calendar import schedule, unschedule
from orbitq.simulation.station.customers import end_wait
from orbitq.simulation.station.records import (
    DELAY,
    DOWN,
    IN_ORBIT,
    IN_QUEUE,
    IN_SERVICE,
    MOVING,
    PATIENCE,
    PICK,
    SERVICE,
    SERVICE_TIMER,
    TIMERS,
    UP,
    YES,
)
from orbitq.simulation.station.services import add_service, cancel_service, find_service


@step
def recount(w: World, cell: Records, where: int, change: int) -> None:
    """Change the counters of the state that a cell's customers in one place count towards."""
    w.state[where] += change
    if cell.views:
        for at in range(cell.views + 1, cell.views + 1 + w.lists[cell.views]):
            w.state[w.lists[at] + where] += change


@step
def pick(w: World, node: int, count: int) -> int:
    """One of the numbers below `count`, each as likely."""
    return int(count * uniform(w.generators, w.nodes[node].source + PICK))


@step
def _bag_add(w: World, bag: int, size: int, who: int) -> None:
    w.bags[bag * w.stride + size] = who
    w.customers[who].seat = size


@step
def _bag_remove(w: World, bag: int, size: int, who: int) -> None:
    _bag_add(w, bag, w.customers[who].seat, w.bags[bag * w.stride + size - 1])


@step
def from_bag(w: World, node: int, bag: int, size: int) -> int:
    return w.bags[bag * w.stride + pick(w, node, size)]


@step
def work_clock(w: World, node: Records) -> float:
    return node.base_work + (w.now - node.base_time) * node.pace if w.paced else w.now


def _service_time(w: World, who: int, phase: int) -> float:
    """Under a schedule, a time with phases is drawn only as far as the next change,
    or else phase by phase.
    """
    customer = w.customers[who]
    cell = w.cells[customer.cell]
    pause = 0.0 if w.stepwise else w.pause - w.origin - w.now
    source = w.nodes[cell.node].source + SERVICE
    time, customer.phase, customer.onward = draw(
        w.generators, source, w.laws[cell.service], w.table, phase, pause
    )
    return time


def retime_service(w: World, who: int, work: float, phase: int) -> None:
    """Let a customer in service have this much `work` left, or if that is below 0, a time from `phase` on."""
    index = w.cells[w.customers[who].cell].node
    node, owner = w.nodes[index], TIMERS * who + SERVICE_TIMER
    cancel_service(w, index, owner)
    time = work_clock(w, node) + (work if work >= 0 else _service_time(w, who, phase))
    add_service(w, index, time, owner)


@step
def work_left(w: World, who: int) -> float:
    node = w.cells[w.customers[who].cell].node
    end = w.timers[find_service(w, node, TIMERS * who + SERVICE_TIMER)].time
    return max(end - work_clock(w, w.nodes[node]), 0.0)


@step
def enter_service(w: World, who: int) -> None:
    customer = w.customers[who]
    cell = w.cells[customer.cell]
    node, law = w.nodes[cell.node], w.laws[cell.service]
    if customer.resumes:
        work = _service_time(w, who, customer.phase) if w.scheduled and customer.phase >= 0 else customer.work
        customer.resumes = 0
    else:
        whose = customer.owner if w.has_clients else who
        owner = w.customers[whose]
        if owner.services == 0:
            owner.started = w.now
            end_wait(w, whose, YES)
        owner.services += 1
        if law.kind == EXPONENTIAL:
            work = law.a * exponential(w.generators, node.source + SERVICE)
            customer.phase, customer.onward = 0, -1
        else:
            work = customer.length = _service_time(w, who, NEW)
    customer.where = IN_SERVICE
    if w.has_clients:
        customer.spent -= w.now
    cell.busy += 1
    node.busy += 1
    recount(w, cell, IN_SERVICE, UP)
    timer = TIMERS * who + SERVICE_TIMER
    w.spots[timer].rank = customer.serial
    add_service(w, cell.node, work_clock(w, node) + work, timer)


@step
def leave_service(w: World, who: int) -> None:
    """If the customer was held by a server that is away, the server stays away."""
    customer = w.customers[who]
    cell = w.cells[customer.cell]
    node = w.nodes[cell.node]
    cancel_service(w, cell.node, TIMERS * who + SERVICE_TIMER)
    cell.busy -= 1
    node.busy -= 1
    recount(w, cell, IN_SERVICE, DOWN)
    customer.where = MOVING
    if w.has_clients:
        customer.spent += w.now
    if node.absences and customer.partner:
        w.customers[customer.partner].partner = 0
        customer.partner = 0
        cell.held -= 1
        node.held -= 1
        node.away += 1


def set_timer(w: World, who: int, law: int, source: int, phase: int) -> None:
    """Start a time of patience, to a retry or away, or go on with it from a phase."""
    customer, pause = w.customers[who], w.pause - w.origin - w.now
    time, customer.wait_phase, _ = draw(w.generators, source, w.laws[law], w.table, phase, pause)
    # At one instant, servers come back first. Then patience ends, and then retries are made.
    schedule(w, who, w.now + time, customer.where % 3)


@step
def enter_queue(w: World, who: int, front: int) -> None:
    customer = w.customers[who]
    cell = w.cells[customer.cell]
    w.ticket += 1
    customer.where, customer.ticket = IN_QUEUE, -w.ticket if front else w.ticket
    # Record 0 takes the links of whoever is first or last.
    if front:
        customer.before, customer.next = 0, cell.head
        w.customers[cell.head].before = who
        cell.head, cell.tail = who, cell.tail if cell.queue else who
    else:
        customer.before, customer.next = cell.tail, 0
        w.customers[cell.tail].next = who
        cell.head, cell.tail = cell.head if cell.queue else who, who
    if cell.queue_bag >= 0:
        _bag_add(w, cell.queue_bag, cell.queue, who)
    cell.queue += 1
    w.nodes[cell.node].queue += 1
    recount(w, cell, IN_QUEUE, UP)
    if cell.patience:
        set_timer(w, who, cell.patience, w.nodes[cell.node].source + PATIENCE, NEW)


@step
def leave_queue(w: World, who: int) -> None:
    customer = w.customers[who]
    cell = w.cells[customer.cell]
    before, after = customer.before, customer.next
    w.customers[before].next, w.customers[after].before = after, before
    cell.head, cell.tail = cell.head if before else after, cell.tail if after else before
    if cell.queue_bag >= 0:
        _bag_remove(w, cell.queue_bag, cell.queue, who)
    cell.queue -= 1
    w.nodes[cell.node].queue -= 1
    recount(w, cell, IN_QUEUE, DOWN)
    customer.where = MOVING
    if cell.patience:
        unschedule(w, who)


def enter_orbit(w: World, who: int, index: int) -> None:
    """Join the orbit of a cell. Under an exponential delay it has one clock for all, and no timers."""
    customer, cell = w.customers[who], w.cells[index]
    customer.cell, customer.where, customer.resumes = index, IN_ORBIT, 0
    customer.futile -= cell.futile
    _bag_add(w, cell.orbit_bag, cell.orbit, who)
    cell.orbit += 1
    recount(w, cell, IN_ORBIT, UP)
    if cell.delay:
        set_timer(w, who, cell.delay, w.nodes[cell.node].source + DELAY, NEW)


@step
def leave_orbit(w: World, who: int) -> None:
    customer = w.customers[who]
    cell = w.cells[customer.cell]
    customer.futile += cell.futile
    customer.where = MOVING
    _bag_remove(w, cell.orbit_bag, cell.orbit, who)
    cell.orbit -= 1
    recount(w, cell, IN_ORBIT, DOWN)
    if cell.delay:
        unschedule(w, who)


def take_out(w: World, who: int) -> None:
    """Take a customer from wherever it is. Rare events use this, and so keep the kernel small."""
    where = w.customers[who].where
    if where == IN_SERVICE:
        leave_service(w, who)
    elif where == IN_QUEUE:
        leave_queue(w, who)
    elif where == IN_ORBIT:
        leave_orbit(w, who)
