"""The waiting room, and the end of a customer's patience."""

from orbitq.simulation.native.programs import World
from orbitq.simulation.station.customers import depart
from orbitq.simulation.station.encoding import Encoder, whole
from orbitq.simulation.station.places import take_out
from orbitq.simulation.station.records import ABANDONED, AFTER_ABANDON, AT_RANDOM, FIFO, LIFO
from orbitq.simulation.station.routing import may_return
from orbitq.stations.parts.queue import QueuePart


def encode(part: QueuePart, encoder: Encoder) -> None:
    node = encoder.nodes[part.node]
    node["places"], node["lifo_from"] = whole(part.capacity), whole(part.lifo_from)
    node["order"] = {"fifo": FIFO, "lifo": LIFO, "random": AT_RANDOM}[part.order]
    for klass, cell in enumerate(encoder.cells_at(part.node)):
        cell["places"] = whole(part.capacities[klass])
        cell["patience"] = encoder.law(part.keys[klass], part.patience[klass])
        cell["queue_bag"] = encoder.new_bag() if part.order == "random" else -1


def abandon(w: World, who: int) -> None:
    index = w.customers[who].cell
    take_out(w, who)
    if not may_return(w, who, index, w.cells[index].after_abandon, AFTER_ABANDON):
        depart(w, who, ABANDONED)
