"""The orbit. Retries at an exponential rate share one clock, and any other delay is a timer.

While there is no room, retries that would fail and stay in the orbit change nothing, so the shared clock is
slowed to leave them out. By the lack of memory this is exact. A cell `skips` them unless they could collide,
preempt or be counted.
"""

from orbitq.simulation.native.programs import World
from orbitq.simulation.native.translation import step
from orbitq.simulation.randomness import Records, uniform
from orbitq.simulation.station.customers import depart
from orbitq.simulation.station.encoding import Encoder, whole
from orbitq.simulation.station.formulas import chance_at, rate_at
from orbitq.simulation.station.places import from_bag, leave_orbit, take_out
from orbitq.simulation.station.records import GAVE_UP, RETRIAL, YES
from orbitq.simulation.station.routing import has_place, has_server, make_attempt
from orbitq.stations.parts.orbit import OrbitPart


def encode(part: OrbitPart, encoder: Encoder) -> None:
    for klass, rules in part.rules.items():
        cell = encoder.cells_at(part.node)[klass]
        cell["orbit_places"], cell["orbit_bag"] = whole(rules.capacity), encoder.new_bag()
        cell["delay"] = encoder.law(rules.delay_key, rules.delay)
        cell["skips"] = rules.collision == 0 and not part.frame.classes[klass].preempts
        for name in ("retrial_rate", "constant_rate", "abandon_rate"):
            cell[name] = encoder.rate(getattr(rules, name))
        for name in ("after_block", "after_retry", "after_abandon", "after_service", "collision"):
            cell[name] = encoder.number(getattr(rules, name))
        encoder.hazard(RETRIAL, part.node * len(part.frame.classes) + klass)


@step
def _is_skipping(w: World, cell: Records) -> bool:
    return cell.skips and not has_server(w, cell) and not has_place(w, cell)


@step
def retrial_rate(w: World, index: int) -> float:
    """The rate of a cell's shared clock."""
    cell = w.cells[index]
    if not cell.orbit:
        return 0.0
    retries = cell.orbit * rate_at(w, cell.retrial_rate) + rate_at(w, cell.constant_rate)
    if _is_skipping(w, cell):
        retries *= 1 - chance_at(w, cell.after_retry)
    return cell.orbit * rate_at(w, cell.abandon_rate) + retries


def count_skipped(w: World, elapsed: float) -> None:
    """For the log: the mean number of retries that each member of an orbit has been spared."""
    for index in range(w.nodes_count * w.classes):
        cell = w.cells[index]
        if cell.orbit and _is_skipping(w, cell):
            each = w.numbers[cell.retrial_rate] + w.numbers[cell.constant_rate] / cell.orbit
            cell.futile += elapsed * w.numbers[cell.after_retry] * each


def retry(w: World, who: int) -> None:
    leave_orbit(w, who)
    w.customers[who].retries += 1
    make_attempt(w, who, YES)


@step
def retrial_event(w: World, hazard: Records) -> None:
    """The shared clock has rung for a random member, who retries or gives up."""
    cell = w.cells[hazard.subject]
    who, leaving = (
        from_bag(w, cell.node, cell.orbit_bag, cell.orbit),
        cell.orbit * w.numbers[cell.abandon_rate],
    )
    tries = leaving == 0 or uniform(w.generators, hazard.source) * hazard.rate >= leaving
    if tries and not _is_skipping(w, cell):
        retry(w, who)
    else:
        take_out(w, who)
        w.customers[who].retries += tries
        depart(w, who, GAVE_UP)
