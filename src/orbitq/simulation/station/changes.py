"""What happens to a station between runs of events: customers are placed, or the parameters change."""

import math

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.simulation.randomness import (
    EXPONENTIAL,
    NEVER,
    PHASES,
    Generators,
    Records,
    choose,
    draw,
    exponential,
    routine,
)
from orbitq.simulation.station.calendar import rise
from orbitq.simulation.station.moves import appear, fill_servers, join_orbit, join_queue, start_service
from orbitq.simulation.station.records import (
    DELAY,
    FIRST_GAP,
    FIRST_STREAM,
    HAZARD,
    NEGATIVE,
    PATIENCE,
    SERVICE,
    World,
)


@routine
def wind(
    rules: Records,
    laws: Records,
    table: Floats,
    status: Records,
    generators: Generators,
    clocks: Records,
    first: Ints,
) -> None:
    """Set the clocks that have no memory. At time 0, `first` has the choice of each stream's first phase."""
    s = status[0]
    s.hazard = exponential(generators, HAZARD)
    s.next_negative = s.now + exponential(generators, NEGATIVE) / rules[0].negative_rate
    for k in range(len(clocks)):
        law, clock, source = laws[FIRST_GAP + k], clocks[k], FIRST_STREAM + 2 * k
        if len(first):
            clock.phase = choose(generators, source, table, first[k])
        if law.kind == PHASES:
            clock.next = s.now + table[law.at + 2 * clock.phase] * exponential(generators, source)
        elif len(first) or law.kind == EXPONENTIAL:
            clock.next = s.now + draw(generators, source, law, table, clock.phase, math.inf)[0]


@routine
def rearrange(
    rules: Records,
    streams: Records,
    laws: Records,
    table: Floats,
    limits: Floats,
    status: Records,
    generators: Generators,
    clocks: Records,
    customers: Records,
    timers: Records,
    counts: Floats,
    waits: Floats,
    log: Records,
    busy: int,
    queue: int,
    orbit: int,
) -> None:
    """Add customers, or else resume each phase-type time under the laws now in force. Fill free servers."""
    r, s = rules[0], status[0]
    serving, waiting, orbiting = timers[0], timers[1], timers[2]
    w = World(
        r, s, streams, laws, table, limits, generators, clocks,
        customers, serving, waiting, orbiting, counts, waits, log,
    )  # fmt: skip
    for k in range(busy + queue + orbit):
        who = appear(w, np.int64(-1))  # type: ignore[arg-type]
        if k < busy:
            start_service(w, who)
        elif k < busy + queue:
            join_queue(w, who)
        else:
            join_orbit(w, who)
    for source in range(SERVICE, DELAY + 1 if busy + queue + orbit == 0 else 0):
        size = s.busy if source == SERVICE else s.queue if source == PATIENCE else s.orbit
        heap, pause = timers[source], r.pause - s.origin - s.now
        for place in range(1, size + 1 if laws[source].kind != NEVER else 0):
            time, who = heap[place].time, heap[place].who
            if customers[who].phase >= 0:
                rest, customers[who].phase = draw(
                    generators, source, laws[source], table, customers[who].phase, pause
                )
                time = s.now + rest
            rise(heap, customers, place, time, who)
    fill_servers(w)
