"""Negative customers, and disasters."""

from orbitq.simulation.native.programs import World
from orbitq.simulation.station.customers import depart
from orbitq.simulation.station.encoding import Encoder
from orbitq.simulation.station.places import from_bag, pick, take_out
from orbitq.simulation.station.records import DISASTER, REMOVED, SIGNAL
from orbitq.simulation.station.routing import fill_servers
from orbitq.simulation.station.services import in_service
from orbitq.stations.parts.negative import NegativePart


def encode(part: NegativePart, encoder: Encoder) -> None:
    encoder.hazard(DISASTER if part.clears else SIGNAL, part.node, part.rate)


def _remove(w: World, who: int) -> None:
    take_out(w, who)
    depart(w, who, REMOVED)


def remove_one(w: World, node: int) -> None:
    _remove(w, in_service(w, node, pick(w, node, w.nodes[node].busy)))
    fill_servers(w, node)


def remove_all(w: World, node: int) -> None:
    while w.nodes[node].busy:
        _remove(w, in_service(w, node, w.nodes[node].busy - 1))
    for index in range(node * w.classes, (node + 1) * w.classes):
        cell = w.cells[index]
        while cell.queue or cell.orbit:
            _remove(w, cell.head if cell.queue else from_bag(w, node, cell.orbit_bag, cell.orbit))
