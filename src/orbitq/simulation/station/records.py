"""The records on which the station's kernel works.

Times are in ticks, and a count of `MANY` is infinite. A rate or a chance is kept as the place of its value in
`w.numbers`, as it may depend on the state. A *cell* is one class at one station. A *list* is a stretch of
`w.lists` that begins with its length. Each record has fields that hold rules, which a schedule replaces, and
fields that hold the state of the path.
"""

from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.model.expressions.tape import Machine
from orbitq.simulation.randomness import Generators, Records

MANY = 1 << 60


NO, YES = range(2)
UP, DOWN = 1, -1
# Where a customer is. The first three are also the places of the counters in each view of the state.
# A client's request is ASKING while it waits for an attempt.
IN_SERVICE, IN_QUEUE, IN_ORBIT, AWAY, ASKING, MOVING, UNUSED = range(7)
# A customer's timers: that of its service, and that of its patience, its retry or a server's time away.
SERVICE_TIMER, WAIT_TIMER, TIMERS = range(3)
# The generators of each stream, and then those of each station.
GAPS, BATCHES, DESTINATIONS, PER_STREAM = range(4)
SERVICE, PATIENCE, DELAY, PICK, FEEDBACK, ROUTE, COLLISION = range(7)
AFTER_BLOCK, AFTER_RETRY, AFTER_ABANDON, AFTER_SERVICE, PER_NODE = range(7, 12)
# What a hazard's clock rings for.
RETRIAL, SIGNAL, DISASTER, BREAKDOWN, IDLE_LEAVE, OWN_EVENT, ARRIVAL = range(7)
FIFO, LIFO, AT_RANDOM = range(3)
WAIT, RESPONSE, RETRIES = range(3)

# What is counted for each cell, and for each stream at each station.
FLOWS = ("attempts", "blocked", "admitted", "completed", "served", "lost")
ATTEMPTS, BLOCKED, ADMITTED, COMPLETED, SERVED, LOST = range(6)
# What is also counted for each cell, if there are clients. The last two are times.
CLIENT_FLOWS = ("sent", "tried", "answered", "worked", "wasted")
SENT, TRIED, ANSWERED, WORKED, WASTED = range(6, 11)

OUTCOMES = (
    "served",
    "blocked",
    "abandoned",
    "gave_up",
    "removed",
    "interrupted",
    "timed_out",
    "rejected",
    "present",
)
DONE, TURNED_AWAY, ABANDONED, GAVE_UP, REMOVED, INTERRUPTED, TIMED_OUT, REJECTED, PRESENT = range(9)


def _record(whole: str, real: str = "", *more: tuple[str, str, int]) -> np.dtype:
    return np.dtype(
        [(name, kind) for names, kind in ((whole, "i8"), (real, "f8")) for name in names.split()] + [*more],
        align=True,
    )


# `origin` + `now` is the time. Waits count for those who come before `closing`, of whom `undecided` are still
# followed. `live` records are in use, and there is room for `crowd`. `calendar` is the number of timers in
# it. Arrivals come `surge` times as fast as stated. With `scoring`, the path stops where it leaves a band.
_OF_PATH = "live crowd stride free calendar events serial ticket undecided logged resting fault replies"
STATUS = _record(
    "nodes_count classes streams_count hazards_count tallies_count groups width gated varying paced "
    "scheduled stepwise has_clients scoring follows_to_end logging largest_batch wait_shift wait_base bins "
    f"{_OF_PATH}",
    "pause rebase_at surge now origin closing wrong_value",
)

# Services are timed on the station's own clock, which read `base_work` at `base_time` and runs at `pace`.
# Unless the model is `paced`, that clock is simply the time.
NODE = _record(
    "servers places order lifo_from reserves orbit_node speed feedback route on_start on_finish absences "
    "source row "
    "busy held queue away",
    "pace slowness base_time base_work",
)

# `views` lists where the cell's counters are in the state, besides the totals. `futile` is the mean number of
# skipped retries of someone who had been in the orbit all along. At the first station, `oldest` and `newest`
# are the ends of the line of a class's attempts that can time out.
CELL = _record(
    "node klass preempts reserve places orbit_places service patience delay views counts queue_bag "
    "orbit_bag skips drops "
    "retrial_rate constant_rate abandon_rate after_block after_retry after_abandon after_service collision "
    "busy held queue orbit head tail oldest newest",
    "priority futile",
)
STREAM = _record("law batch klass route nowhere timed shut_at reopen_below counts phase shut", "next")
ABSENCE = _record("node law after_service repeat interrupted counters counts source")

# The rules of each class's clients. `count` callers begin at `callers`, and each has `memory` places of the
# history. A caller has `spent` tokens of its budget.
CLIENT = _record(
    "attempts count cancels source callers history memory kind repay failures window trials",
    "timeout deadline hedge_after base multiplier cap low high "
    "size refund cost timeout_cost share minimum open_for",
)
CALLER = _record("flying retrying round tripped trials ended failed", "spent open_until")

# What a request, or an attempt, has beside its record as a customer. `attempt` links a request and the
# attempts that it waits for. An attempt's `deadline` is its timeout, and its `cost` what it took from the
# budget. `pause` is a request's next backoff before jitter, and `due` the time of its next attempt.
REQUEST = _record("attempt caller stream timed round outcome older newer", "deadline cost pause due")

# Something that happens at a rate. `left` is what remains of a unit exponential time.
HAZARD = _record("kind subject number source", "rate left")

# A statistic of waits, response times or retries. It counts those within `limit`, or fills a histogram.
TALLY = _record("quantity klass counts histogram", "limit")

# Record 0 is nobody. A server that is away has a record too, whose `partner` is the customer that it holds.
# `phase`, `onward` and `length` belong to the service, and `work` is what remains of one that was
# interrupted. A customer is its own `owner`, unless it is a client's attempt. An attempt has `spent` some
# time in service.
CUSTOMER = _record(
    "serial stream cell where services retries counted ticket seat next before partner resumes phase onward "
    "wait_phase owner",
    "born started futile work length spent",
)
TIMER = _record("owner", "time")  # `owner` is TIMERS times the customer, plus which of its timers this is
SPOT = _record("place rank")  # for each such owner: where its timer is, and what decides a tie
ENTRY = _record("serial stream outcome services retries", "born started left futile")

# The fields that hold the state of a path, and those that hold the place of a number.
PATH_FIELDS = {
    "status": (STATUS, (*_OF_PATH.split(), "now", "origin", "closing", "wrong_value")),
    "nodes": (NODE, ("busy", "held", "queue", "away", "pace", "slowness", "base_time", "base_work")),
    "cells": (CELL, ("busy", "held", "queue", "orbit", "head", "tail", "oldest", "newest", "futile")),
    "streams": (STREAM, ("phase", "shut", "next")),
    "hazards": (HAZARD, ("rate", "left")),
}
NUMBERS = {
    *("speed", "feedback", "nowhere", "repeat", "number", "retrial_rate", "constant_rate", "abandon_rate"),
    *("after_block", "after_retry", "after_abandon", "after_service", "collision"),
}


class Rules(NamedTuple):
    """What all paths of one model share.

    `bounds` has the least and greatest value of each counter in turn. `opening` has the choice of each
    stream's first phase, followed by a place and a cell for each customer who is there at time 0.
    """

    laws: Records
    table: Floats
    lists: Ints
    absences: Records
    clients: Records
    tallies: Records
    bounds: Floats
    opening: Ints


class PathArrays(NamedTuple):
    """`timers` has a stretch for the calendar and one for each station's services, and `bags` one
    for each bag.
    """

    status: Records
    state: Ints
    nodes: Records
    cells: Records
    streams: Records
    hazards: Records
    callers: Records
    history: Ints
    generators: Generators
    customers: Records
    requests: Records
    spots: Records
    timers: Records
    bags: Ints
    log: Records


class Notes(NamedTuple):
    """The arrays of a visit table.

    `numbers` is the registers of `before`, which reads the state before an event. `after` is the same tape,
    for reading it in the middle of one. `gauge` gives the score, which must stay within the `band`.
    """

    slots: Records
    keys: Records
    states: Ints
    group_of: Ints
    times: Floats
    firsts: Floats
    used: Ints
    counts: Floats
    waits: Floats
    numbers: Floats
    before: Machine
    after: Machine
    gauge: Machine
    band: Records
