"""What happens to a station between runs of events: customers are placed, or the parameters change."""

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.simulation.randomness import NEVER, Generators, Records, draw, routine
from orbitq.simulation.station_moves import appear, fill_servers, join_orbit, join_queue, start_service
from orbitq.simulation.station_records import DELAY, PATIENCE, SERVICE, World
from orbitq.simulation.timers import rise


@routine
def rearrange(
    rules: Records,
    streams: Records,
    laws: Records,
    table: Floats,
    limits: Floats,
    status: Records,
    words: Generators,
    clocks: Records,
    customers: Records,
    timers: Records,
    counts: Floats,
    waits: Floats,
    log: Records,
    phases: Ints,
    queue: int,
    orbit: int,
) -> None:
    """Add customers, resume each phase-type time under the laws now in force, and fill the free servers.

    `phases` has an entry for each customer who is put in service: the phase, or -1 for a fresh start.
    """
    r, s = rules[0], status[0]
    serving, waiting, orbiting = timers[0], timers[1], timers[2]
    w = World(
        r, s, streams, laws, table, limits, words, clocks, customers, serving, waiting, orbiting, counts, waits, log
    )  # fmt: skip
    for k in range(len(phases) + queue + orbit):
        who = appear(w, np.int64(-1))  # type: ignore[arg-type]
        if k < len(phases):
            start_service(w, who)
        elif k < len(phases) + queue:
            join_queue(w, who)
        else:
            join_orbit(w, who)
        customers[who].phase = phases[k] if k < len(phases) else -1
    for source in range(SERVICE, DELAY + 1):
        size = s.busy if source == SERVICE else s.queue if source == PATIENCE else s.orbit
        heap, pause = timers[source], r.pause - s.origin - s.now
        for place in range(1, size + 1 if laws[source].kind != NEVER else 0):
            time, who = heap[place].time, heap[place].who
            if customers[who].phase >= 0 or len(phases) + queue + orbit > 0:
                rest, customers[who].phase = draw(
                    words, source, laws[source], table, customers[who].phase, pause
                )
                time = s.now + rest
            rise(heap, customers, place, time, who)
    fill_servers(w)
