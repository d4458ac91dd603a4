"""A station's paths in multilevel splitting.

The times in progress were drawn when they began, so copies of one path would share much of their future.
Each copy therefore draws what is left of them anew, given how long they have lasted.
"""

from orbitq.simulation.engines import CROSSED, PAUSED
from orbitq.simulation.native.programs import World
from orbitq.simulation.native.translation import step
from orbitq.simulation.randomness import EXPONENTIAL, FIXED, NEW, draw_beyond, exponential
from orbitq.simulation.station.kernel import advance, redraw, timer_law
from orbitq.simulation.station.parts.arrivals import start_clock
from orbitq.simulation.station.places import retime_service, work_left
from orbitq.simulation.station.records import AWAY, IN_SERVICE, SERVICE
from orbitq.simulation.trials import follow_up, is_done, launch


@step
def _renew_service(w: World, who: int) -> None:
    customer = w.customers[who]
    cell = w.cells[customer.cell]
    law = w.laws[cell.service]
    if customer.phase >= 0:
        redraw(w, who)
    elif law.kind != FIXED and not customer.partner:
        age, source = max(customer.length - work_left(w, who), 0.0), w.nodes[cell.node].source + SERVICE
        customer.length = draw_beyond(w.generators, source, law, w.table, age, customer.length)
        retime_service(w, who, max(customer.length - age, 0.0), NEW)


@step
def _renew(w: World) -> None:
    for k in range(w.streams_count):
        start_clock(w, k, NEW)
    for k in range(w.hazards_count):
        w.hazards[k].left = exponential(w.generators, w.hazards[k].source)
    for who in range(1, len(w.customers)):
        if w.customers[who].where == IN_SERVICE:
            _renew_service(w, who)
        elif w.customers[who].where <= AWAY and w.laws[timer_law(w, who)[0]].kind == EXPONENTIAL:
            redraw(w, who)


def run_trials(w: World, until: float, most: int) -> int:
    """Run trials until they are done (CROSSED), for about `most` work, or until `advance` has a reason."""
    while not is_done(w):
        work = 4
        if not w.progress[0].under_way:
            launch(w)
            _renew(w)
            work += len(w.memory) // 100 + w.live
        before = w.events
        reason = advance(w, until, most)
        if not follow_up(w, reason, work + w.events - before, most):
            return PAUSED if reason == CROSSED else reason
    return CROSSED
