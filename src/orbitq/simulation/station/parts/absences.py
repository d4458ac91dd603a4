"""Servers that go away. Each has a record for that time, whose `cell` is the number of its absence."""

import math

import numpy as np

from orbitq.simulation.native.programs import World
from orbitq.simulation.randomness import NEW
from orbitq.simulation.station.calendar import unschedule
from orbitq.simulation.station.customers import depart, free_record, new_record
from orbitq.simulation.station.encoding import Encoder
from orbitq.simulation.station.formulas import by_chance
from orbitq.simulation.station.places import pick, retime_service, set_timer, take_out, work_left
from orbitq.simulation.station.records import ABSENCE, AWAY, BREAKDOWN, DOWN, IDLE_LEAVE, INTERRUPTED, UP
from orbitq.simulation.station.routing import displace, fill_servers, send_to_orbit
from orbitq.simulation.station.services import in_service
from orbitq.stations import frame
from orbitq.stations.frame import Flow
from orbitq.stations.parts.absences import AbsencePart

_FATES = ("resume", "queue", "orbit", "lost")
_RESUME, _TO_QUEUE, _TO_ORBIT, _LOST = range(4)
_NOBODY = 0


def encode(part: AbsencePart, encoder: Encoder) -> None:
    absence, counters = np.zeros((), ABSENCE), part.frame.counters
    absence["node"], absence["source"] = part.node, encoder.new_source()
    absence["law"] = encoder.law(f"{part.key}.length", part.length)
    absence["after_service"], absence["repeat"] = (
        encoder.number(part.after_finish),
        encoder.number(part.repeat),
    )
    absence["interrupted"] = _FATES.index(part.stated.interrupted)
    counted = [
        frame.Counter(frame.AWAY, *each) for each in ((None,), (part.node,), (part.node, None, part.tag))
    ]
    absence["counters"] = encoder.listed([counters[each].data for each in counted if each in counters])
    absence["counts"] = encoder.counted([Flow(f"happening {part.key}")])
    encoder.absences.append(absence)
    encoder.nodes[part.node]["absences"] = encoder.listed(
        [k for k, each in enumerate(encoder.absences) if each["node"] == part.node]
    )
    for kind, name in ((BREAKDOWN, "busy_rate"), (IDLE_LEAVE, "idle_rate")):
        if any(getattr(each, name) != 0 for each in encoder.peers(part)):
            encoder.hazard(kind, len(encoder.absences) - 1, getattr(part, name))
    encoder.status["stepwise"] |= len(encoder.rows) > 1


def _count(w: World, index: int, held: int, change: int) -> None:
    """One server more, or fewer, is away. One that holds a customer still counts as busy."""
    absence = w.absences[index]
    for at in range(absence.counters + 1, absence.counters + 1 + w.lists[absence.counters]):
        w.state[w.lists[at]] += change
    if held:
        w.nodes[absence.node].held += change
        w.cells[w.customers[held].cell].held += change
    else:
        w.nodes[absence.node].away += change


def go_away(w: World, index: int, held: int) -> None:
    server = new_record(w)
    record = w.customers[server]
    record.serial, record.cell, record.where, record.partner = 0, index, AWAY, held
    w.customers[held].partner = server
    _count(w, index, held, UP)
    w.counts[w.absences[index].counts] += 1
    set_timer(w, server, w.absences[index].law, w.absences[index].source, NEW)


def leaves_after_service(w: World, node: int) -> bool:
    """Whether a server that has just finished goes away, for the first reason that comes up."""
    listed = w.nodes[node].absences
    for at in range(listed + 1, listed + 1 + w.lists[listed]):
        absence = w.absences[w.lists[at]]
        if by_chance(w, absence.source, absence.after_service):
            go_away(w, w.lists[at], _NOBODY)
            return True
    return False


def interrupt(w: World, index: int) -> None:
    """A random server that is serving goes away."""
    absence, who = w.absences[index], _NOBODY
    while not who or w.customers[who].partner:
        who = in_service(w, absence.node, pick(w, absence.node, w.nodes[absence.node].busy))
    if absence.interrupted == _RESUME:
        w.customers[who].work = work_left(w, who)
        retime_service(w, who, math.inf, NEW)
        go_away(w, index, who)
        return
    take_out(w, who)
    go_away(w, index, _NOBODY)
    if absence.interrupted == _TO_QUEUE:
        displace(w, who)
    elif absence.interrupted == _TO_ORBIT:
        send_to_orbit(w, who, INTERRUPTED)
    else:
        depart(w, who, INTERRUPTED)


def come_back(w: World, server: int) -> None:
    index, held = w.customers[server].cell, w.customers[server].partner
    absence = w.absences[index]
    unschedule(w, server)
    if by_chance(w, absence.source, absence.repeat):
        set_timer(w, server, absence.law, absence.source, NEW)
        return
    _count(w, index, held, DOWN)
    free_record(w, server)
    if held:
        customer = w.customers[held]
        customer.partner = 0
        retime_service(
            w, held, -1.0 if w.scheduled and customer.phase >= 0 else customer.work, customer.phase
        )
    else:
        fill_servers(w, absence.node)
