"""The events of a station or a network, one after another.

Events at the same instant happen in this order: ends of service by station, servers' returns, ends of
patience and timeouts, retries, and arrivals by the order of their streams. Within a kind, the customer who
first came goes first.
"""

import math

import numpy as np

from orbitq.simulation.engines import ARRIVED, CROSSED, CROWDED, FAULTY, MOST_ROWS, PAUSED, SLOTS, TABLE_FULL
from orbitq.simulation.native.programs import World
from orbitq.simulation.native.translation import rare, step
from orbitq.simulation.randomness import NEW, Records, exponential
from orbitq.simulation.station import records
from orbitq.simulation.station.calendar import is_retry, unschedule
from orbitq.simulation.station.customers import appear
from orbitq.simulation.station.formulas import evaluate, rate_at
from orbitq.simulation.station.parts import (
    absences,
    arrivals,
    client,
    negative,
    orbit,
    queue,
    servers,
    variables,
)
from orbitq.simulation.station.places import (
    enter_orbit,
    leave_service,
    retime_service,
    set_timer,
)
from orbitq.simulation.station.records import (
    AWAY,
    IN_QUEUE,
    IN_SERVICE,
    NO,
    TIMERS,
)
from orbitq.simulation.station.routing import fill_servers, join_queue, serve_queue, take_server
from orbitq.simulation.station.services import in_service, services
from orbitq.simulation.trials import leaves

_FINISH, _CALENDAR, _TIMEOUT, _HAZARD, _STREAM = range(5)
_MIXER, _OTHER_MIXER = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xC2B2AE3D27D4EB4F)


@rare
def _new_row(w: World, slot: int, key: np.uint64, group: int) -> None:
    row = w.used[0]
    w.used[0] = w.slots[slot] = row + 1
    w.keys[row], w.group_of[row], w.times[row], w.firsts[row] = key, group, 0.0, w.origin + w.now
    for position in range(w.width):
        w.states[row, position] = w.state[position]


@step
def _add_time(w: World, key: np.uint64, group: int, elapsed: float) -> None:
    slot = int(key >> 48)
    while w.slots[slot] and w.keys[w.slots[slot] - 1] != key:
        slot = (slot + 1) & (SLOTS - 1)
    if not w.slots[slot]:
        _new_row(w, slot, key, group)
    w.times[w.slots[slot] - 1] += elapsed


@step
def _spend(w: World, elapsed: float) -> None:
    """Add time to the visit table: for each group of counters, to the row of their present values.

    A row is known by a 64-bit hash of those values. Two that differ are too unlikely to share it to matter.
    """
    if w.width == 3 and w.groups:  # a plain station, whose rows then lie close together
        busy, queue, orbit = np.uint64(w.state[0]), np.uint64(w.state[1]), np.uint64(w.state[2])
        _add_time(w, (busy << 48) + busy + queue * _MIXER + orbit * _OTHER_MIXER, NO, elapsed)
        return
    at = 1  # the groups are the first lists
    for group in range(w.groups):
        key, end = np.uint64(group + 1) * _MIXER, at + 1 + w.lists[at]
        for k in range(at + 1, end):
            key = (key + np.uint64(w.state[w.lists[k]])) * _MIXER
        _add_time(w, key, group, elapsed)
        at = end


@step
def _rate_of(w: World, hazard: Records) -> float:
    if hazard.kind == records.RETRIAL:
        return orbit.retrial_rate(w, hazard.subject)
    many = w.surge if hazard.kind == records.ARRIVAL else 1.0
    if hazard.kind == records.SIGNAL:
        many = min(w.nodes[hazard.subject].busy, 1)
    elif hazard.kind == records.BREAKDOWN or hazard.kind == records.IDLE_LEAVE:
        node = w.nodes[w.absences[hazard.subject].node]
        many = (
            node.busy - node.held
            if hazard.kind == records.BREAKDOWN
            else node.servers - node.busy - node.away
        )
    return many * rate_at(w, hazard.number) if many > 0 else 0.0


@step
def _next_event(w: World) -> tuple[float, int, int]:
    """Its time, its kind, and the number of its station, attempt, hazard or stream."""
    time, kind, index = math.inf, _FINISH, 0
    for k in range(w.nodes_count):
        node, end = w.nodes[k], w.timers[services(w, k) + 1].time
        if w.paced:
            end = node.base_time + (end - node.base_work) * node.slowness
        if end < time:
            time, index = end, k
    if w.timers[1].time < time:
        time, kind = w.timers[1].time, _CALENDAR
    for k in range(w.classes if w.has_clients else 0):
        oldest = w.cells[k].oldest
        end = w.requests[oldest].deadline if oldest else math.inf
        if end < time or (end == time and kind == _CALENDAR and is_retry(w, w.timers[1].owner)):
            time, kind, index = end, _TIMEOUT, oldest
    for k in range(w.hazards_count):
        hazard = w.hazards[k]
        hazard.rate = rate = _rate_of(w, hazard)
        if rate > 0 and w.now + hazard.left / rate < time:
            time, kind, index = w.now + hazard.left / rate, _HAZARD, k
    for k in range(w.streams_count):
        if w.streams[k].next < time:
            time, kind, index = w.streams[k].next, _STREAM, k
    return time, kind, index


@rare
def _restart_clock(w: World) -> None:
    """Count time from now, while nobody is present, so that short times keep their digits."""
    for k in range(w.streams_count):
        w.streams[k].next -= w.now
    for k in range(w.nodes_count):
        w.nodes[k].base_time = w.nodes[k].base_work = 0.0
    w.origin += w.now
    w.now = 0.0


def _on_hazard(w: World, hazard: Records) -> None:
    if hazard.kind == records.RETRIAL:
        orbit.retrial_event(w, hazard)
    elif hazard.kind == records.SIGNAL:
        negative.remove_one(w, hazard.subject)
    elif hazard.kind == records.DISASTER:
        negative.remove_all(w, hazard.subject)
    elif hazard.kind == records.BREAKDOWN:
        absences.interrupt(w, hazard.subject)
    elif hazard.kind == records.IDLE_LEAVE:
        absences.go_away(w, hazard.subject, NO)
    else:
        variables.own_event(w, hazard.subject)


@step
def _happen(w: World, kind: int, index: int) -> None:
    w.events += 1
    if kind == _FINISH:
        who = in_service(w, index, NO)
        if w.customers[who].onward >= 0:  # only a phase has ended
            retime_service(w, who, -1.0, w.customers[who].onward)
        else:
            leave_service(w, who)
            servers.move_on(w, who, w.nodes[index].absences != 0 and absences.leaves_after_service(w, index))
            # Replies come first, so that the server does not take a hedge that has just lost.
            if w.has_clients and w.replies:
                client.take_replies(w)
            serve_queue(w, index)
        return
    if kind == _TIMEOUT:
        client.timer_ends(w, w.customers[index].owner)
        return
    if kind == _CALENDAR:
        who = w.timers[1].owner // TIMERS
        if w.customers[who].where == IN_QUEUE:
            queue.abandon(w, who)
        elif w.customers[who].where == AWAY:
            absences.come_back(w, who)
        elif w.has_clients:
            client.timer_ends(w, who)
        else:
            orbit.retry(w, who)
        return
    if w.now > w.rebase_at and not w.live:
        _restart_clock(w)
    if kind == _HAZARD:
        hazard = w.hazards[index]
        hazard.left = exponential(w.generators, hazard.source)
        if hazard.kind != records.ARRIVAL:
            _on_hazard(w, hazard)
            return
        index = hazard.subject
    elif not arrivals.next_arrival(w, index):
        return
    arrivals.arrive(w, index)


def _leaves_band(w: World) -> bool:
    evaluate(w, w.gauge)
    return leaves(w.band[0], w.gauge.registers[w.gauge.outputs[0], 0])


def advance(w: World, until: float, most: int) -> int:
    """Run the events before the time `until`, but no more than about `most`."""
    last = w.events + most
    if not w.varying:
        servers.follow_speeds(w)
    while w.events < last and not w.fault:
        if w.live > w.crowd:
            return CROWDED
        if w.used[0] + w.groups > MOST_ROWS:
            return TABLE_FULL
        if w.gated:
            arrivals.watch_gates(w)
        if w.varying:
            evaluate(w, w.before)
            servers.follow_speeds(w)
        time, kind, index = _next_event(w)
        if w.fault:
            break
        elapsed = min(time, until - w.origin) - w.now
        if elapsed > 0:
            if w.scoring and _leaves_band(w):
                return CROSSED
            _spend(w, elapsed)
            for k in range(w.hazards_count):
                w.hazards[k].left = max(w.hazards[k].left - w.hazards[k].rate * elapsed, 0.0)
            if w.gated:
                arrivals.time_gates(w, elapsed)
            if w.logging:
                orbit.count_skipped(w, elapsed)
            w.now = min(time, until - w.origin)
        if time >= until - w.origin:
            w.resting = time == math.inf
            return ARRIVED
        _happen(w, kind, index)
        if w.has_clients and w.replies:
            client.take_replies(w)
    return FAULTY if w.fault else PAUSED


def timer_law(w: World, who: int) -> tuple[int, int]:
    """The law of the time away, of patience or to a retry that a record waits out, and its generator."""
    record = w.customers[who]
    if record.where == AWAY:
        return w.absences[record.cell].law, w.absences[record.cell].source
    cell = w.cells[record.cell]
    source = w.nodes[cell.node].source
    if record.where == IN_QUEUE:
        return cell.patience, source + records.PATIENCE
    return cell.delay, source + records.DELAY


def redraw(w: World, who: int) -> None:
    """Let a time that has phases go on from its phase, under the law that is now in force."""
    record = w.customers[who]
    if record.where == IN_SERVICE:
        if record.phase >= 0 and not record.partner:
            retime_service(w, who, -1.0, record.phase)
        return
    law, source = timer_law(w, who)
    if law and record.wait_phase >= 0:
        unschedule(w, who)
        set_timer(w, who, law, source, record.wait_phase)


def take_over(w: World, until: float, starts: int) -> int:
    """Take over a path at a change of schedule, or if it `starts`, at time 0."""
    opening, given = w.opening, len(w.opening) if starts else 0
    for k in range(w.streams_count):
        arrivals.start_clock(w, k, opening[k] if starts else NEW)
    for k in range(w.hazards_count):
        w.hazards[k].left = exponential(w.generators, w.hazards[k].source)
    for k in range(w.streams_count, given, 2):
        who = appear(w, NEW, opening[k + 1])
        if w.has_clients:
            who = client.start_with(w, who, opening[k])
        if opening[k] == IN_SERVICE:
            take_server(w, who, NO)
        elif opening[k] == IN_QUEUE:
            join_queue(w, who, NO)
        elif not w.has_clients:
            enter_orbit(w, who, opening[k + 1])
    for who in range(1, 0 if starts else len(w.customers)):
        if w.customers[who].where <= AWAY:
            redraw(w, who)
    for k in range(w.nodes_count):
        fill_servers(w, k)
    return FAULTY if w.fault else PAUSED
