"""The model's own events.

Each is a hazard whose subject is a list: the place of its count, then its updates.
"""

from orbitq.simulation.native.programs import World
from orbitq.simulation.station.encoding import Encoder
from orbitq.simulation.station.formulas import update
from orbitq.simulation.station.records import OWN_EVENT
from orbitq.stations.frame import Flow
from orbitq.stations.parts.variables import VariablesPart


def encode(part: VariablesPart, encoder: Encoder) -> None:
    # An event that one row of a schedule turns off keeps its clock and its count there.
    labels = {jump.label: jump.name for each in encoder.peers(part) for jump in each.jumps}
    jumps = {jump.label: jump for jump in part.jumps}
    for label, name in labels.items():
        rate, updates = (jumps[label].rate, jumps[label].updates) if label in jumps else (0.0, {})
        subject = encoder.listed(
            [encoder.counted([Flow(f"happening {label}"), Flow(f"event {name}")]), encoder.pairs(updates)]
        )
        encoder.hazard(OWN_EVENT, subject, rate)


def own_event(w: World, subject: int) -> None:
    w.counts[w.lists[subject + 1]] += 1
    update(w, w.before, w.lists[subject + 2])
