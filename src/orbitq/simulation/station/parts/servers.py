"""Servers: the speed of their work, and the end of a service."""

import math

from orbitq.simulation.native.programs import World
from orbitq.simulation.native.translation import step
from orbitq.simulation.station.customers import depart
from orbitq.simulation.station.encoding import Encoder, whole
from orbitq.simulation.station.formulas import by_chance, follow_route, rate_at, update_now
from orbitq.simulation.station.places import work_clock
from orbitq.simulation.station.records import (
    AFTER_SERVICE,
    COMPLETED,
    DONE,
    FEEDBACK,
    NO,
    ROUTE,
)
from orbitq.simulation.station.routing import (
    TAKEN_IN,
    count_attempt,
    join_queue,
    make_attempt,
    may_return,
    take_server,
)
from orbitq.simulation.station.services import LONGEST_ROW
from orbitq.stations.parts.servers import ServersPart

_LEAVES = -1  # in a route, in place of a station


def encode(part: ServersPart, encoder: Encoder) -> None:
    node, site, classes = encoder.nodes[part.node], part.frame.nodes[part.node], part.frame.classes
    node["servers"], node["reserves"] = whole(part.count), any(each.reserve for each in classes)
    node["speed"], node["feedback"] = encoder.number(part.speed), encoder.number(part.feedback)
    node["on_start"], node["on_finish"] = encoder.pairs(part.on_start), encoder.pairs(part.on_finish)
    node["route"] = encoder.pairs({**dict(site.next), _LEAVES: site.leaving} if site.next else {})
    for cell, klass, key, law in zip(encoder.cells_at(part.node), classes, part.keys, part.laws, strict=True):
        cell["priority"], cell["preempts"], cell["reserve"] = klass.priority, klass.preempts, klass.reserve
        cell["service"] = encoder.law(key, law)
    peers = encoder.peers(part)
    most = max(each.count for each in peers)
    node["row"] = most if most <= LONGEST_ROW else 0
    encoder.status["paced"] |= any(each.speed != 1 for each in peers)
    encoder.status["stepwise"] |= len(peers) > 1 and any(
        p.speed != 1 or any(c.preempts for c in p.frame.classes) for p in peers
    )


def follow_speeds(w: World) -> None:
    """Set each station's clock of work to the speed that the state now gives."""
    for index in range(w.nodes_count):
        node = w.nodes[index]
        if w.paced and (node.busy > node.held or not w.varying):
            speed = rate_at(w, node.speed)
            if speed != node.pace:
                node.base_work, node.base_time = work_clock(w, node), w.now
                node.pace, node.slowness = speed, 1 / speed if speed else math.inf


def _serve_again(w: World, who: int, gone: bool) -> int:
    """The customer joins the queue, for which its server makes room. If it cannot, it keeps that server."""
    cell = w.cells[w.customers[who].cell]
    node = w.nodes[cell.node]
    fate, keeps = TAKEN_IN, cell.queue >= cell.places or (node.reserves and node.queue >= node.places)
    if gone:
        fate = make_attempt(w, who, NO)
    elif keeps:
        take_server(w, who, NO)
    else:
        join_queue(w, who, NO)
    update_now(w, node.on_finish)
    if keeps and not gone:
        update_now(w, node.on_start)
    return fate


def _send_on(w: World, who: int, onward: int, gone: bool) -> None:
    customer = w.customers[who]
    cell = w.cells[customer.cell]
    w.counts[cell.counts + COMPLETED] += 1
    customer.cell = onward * w.classes + cell.klass
    counts = w.cells[customer.cell].counts
    if onward == cell.node:
        count_attempt(w, counts, _serve_again(w, who, gone))
    else:
        count_attempt(w, counts, make_attempt(w, who, NO))
        update_now(w, w.nodes[cell.node].on_finish)


@step
def move_on(w: World, who: int, gone: bool) -> None:
    """A customer has finished a service, and goes on to what is next. Its server may be `gone`."""
    index = w.customers[who].cell
    cell = w.cells[index]
    node = w.nodes[cell.node]
    if by_chance(w, node.source + FEEDBACK, node.feedback):
        _serve_again(w, who, gone)
    elif may_return(w, who, index, cell.after_service, AFTER_SERVICE):
        update_now(w, node.on_finish)
    else:
        onward = follow_route(w, node.source + ROUTE, node.route) if node.route else _LEAVES
        if onward == _LEAVES:
            depart(w, who, DONE)
            update_now(w, node.on_finish)
        else:
            _send_on(w, who, onward, gone)
