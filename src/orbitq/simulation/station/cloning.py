"""A station's paths in multilevel splitting.

The times in progress were drawn when they began, so copies of one path would share much of their future.
Each copy therefore draws what is left of them anew, given how long they have lasted.
"""

from orbitq.simulation.engines import CROSSED, PAUSED
from orbitq.simulation.randomness import (
    EXPONENTIAL,
    FIXED,
    NEW,
    Records,
    draw_beyond,
    exponential,
    routine,
    step,
)
from orbitq.simulation.station.kernel import advance, redraw, timer_law
from orbitq.simulation.station.parts.arrivals import start_clock
from orbitq.simulation.station.places import retime_service, work_left
from orbitq.simulation.station.records import AWAY, IN_SERVICE, SERVICE, Notes, PathArrays, Rules
from orbitq.simulation.station.world import World, attach
from orbitq.simulation.trials import TrialSet, follow_up, is_done, launch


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
def _renew(w: World, records: int) -> None:
    for k in range(w.streams_count):
        start_clock(w, k, NEW)
    for k in range(w.hazards_count):
        w.hazards[k].left = exponential(w.generators, w.hazards[k].source)
    for who in range(1, records):
        if w.customers[who].where == IN_SERVICE:
            _renew_service(w, who)
        elif w.customers[who].where <= AWAY and w.laws[timer_law(w, who)[0]].kind == EXPONENTIAL:
            redraw(w, who)


@routine
def run_trials(
    status: Records, rules: Rules, path: PathArrays, notes: Notes, trials: TrialSet, until: float, most: int
) -> int:
    """Run trials until they are done (CROSSED), for about `most` work, or until `advance` has a reason."""
    while not is_done(trials):
        work = 4
        if not trials.progress[0].under_way:
            launch(trials)
            _renew(attach(status, (rules, path, notes)), len(path.customers))
            work += len(trials.memory) // 100 + status[0].live
        before = status[0].events
        reason = advance(status, rules, path, notes, until, most, trials.picks[:0])
        if not follow_up(trials, reason, work + status[0].events - before, most):
            return PAUSED if reason == CROSSED else reason
    return CROSSED
