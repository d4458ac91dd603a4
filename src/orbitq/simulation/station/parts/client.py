"""Clients: each request has a record beside those of its attempts, which are the station's customers.

An attempt's `owner` is its request, or nobody once it has expired. When a live attempt ends, `depart` leaves
it among the `replies`, which the client takes as soon as the event is over. A request has one timer, for its
deadline or for the time at which its next attempt is due. Attempts time out in the order in which they were
sent, so they stand in a line, which is far quicker than the calendar.
"""

import math

import numpy as np

from orbitq.simulation.native.programs import World
from orbitq.simulation.native.translation import step
from orbitq.simulation.randomness import NEW, Records, uniform
from orbitq.simulation.station.calendar import schedule, unschedule
from orbitq.simulation.station.customers import close, depart, free_record, new_record
from orbitq.simulation.station.encoding import Encoder, whole
from orbitq.simulation.station.formulas import follow_route
from orbitq.simulation.station.parts import retry_limits
from orbitq.simulation.station.places import recount, take_out
from orbitq.simulation.station.records import (
    ANSWERED,
    ASKING,
    CLIENT,
    DONE,
    DOWN,
    IN_ORBIT,
    IN_QUEUE,
    IN_SERVICE,
    MOVING,
    NO,
    REJECTED,
    SENT,
    TIMED_OUT,
    TRIED,
    UNUSED,
    UP,
    YES,
)
from orbitq.simulation.station.routing import GONE, PAUSING, TAKEN_IN, fill_servers, make_attempt, turn_away
from orbitq.stations.parts.client import ClientPart


def encode(part: ClientPart, encoder: Encoder) -> None:
    for cell, rules in zip(encoder.cells_at(part.node), part.rules, strict=True):
        cell["drops"] = rules.expired == "drop"
    for klass, rules in enumerate(part.rules) if part.node == 0 else ():
        if (same := part.rules.index(rules)) < klass:
            encoder.clients.append(encoder.clients[same])
            continue
        client, pauses = np.zeros((), CLIENT), rules.pauses
        client["attempts"], client["count"] = whole(rules.attempts), rules.count
        client["cancels"], client["source"] = rules.expired == "cancel", encoder.new_source()
        client["multiplier"], client["low"], client["high"] = pauses.multiplier, pauses.low, pauses.high
        for name in ("timeout", "deadline", "hedge_after"):
            client[name] = encoder.fixed(getattr(rules, name))
        client["base"], client["cap"] = encoder.fixed(pauses.base), encoder.fixed(pauses.cap)
        retry_limits.encode(client, rules, [each.rules[klass] for each in encoder.peers(part)], encoder)
        encoder.clients.append(client)
    encoder.status["has_clients"] = True


@step
def _client_of(w: World, who: int) -> Records:
    return w.clients[w.cells[w.customers[who].cell].klass]


@step
def _reset_timer(w: World, who: int) -> None:
    request = w.requests[who]
    time = min(request.deadline, request.due)
    if request.timed:
        unschedule(w, who)
    request.timed = time < math.inf
    if request.timed:
        # At one instant, deadlines come with the ends of patience, and retries after them.
        schedule(w, who, time, IN_ORBIT if time == request.due else IN_QUEUE)


@step
def _line_up(w: World, attempt: int) -> None:
    """It goes last, unless a schedule has shortened the timeout. Record 0 takes the links at the ends."""
    line, sent = w.cells[w.cells[w.customers[attempt].cell].klass], w.requests[attempt]
    older, newer = line.newest, 0
    while older and w.requests[older].deadline > sent.deadline:
        older, newer = w.requests[older].older, older
    sent.older, sent.newer = older, newer
    w.requests[older].newer = w.requests[newer].older = attempt
    line.oldest, line.newest = line.oldest if older else attempt, line.newest if newer else attempt


@step
def _leave_line(w: World, attempt: int) -> None:
    line, older, newer = (
        w.cells[w.cells[w.customers[attempt].cell].klass],
        w.requests[attempt].older,
        w.requests[attempt].newer,
    )
    w.requests[older].newer, w.requests[newer].older = newer, older
    line.oldest, line.newest = line.oldest if older else newer, line.newest if newer else older


@step
def _new_attempt(w: World, who: int, cell: int, cost: float) -> int:
    """An attempt that is nowhere yet. `cost` is what it took from the budget, or below 0 for the first."""
    client, request, asker, attempt = _client_of(w, who), w.requests[who], w.customers[who], new_record(w)
    new, sent = w.customers[attempt], w.requests[attempt]
    new.serial, new.stream, new.cell, new.where, new.born = asker.serial, asker.stream, cell, MOVING, w.now
    new.owner, new.counted, new.services, new.partner, new.resumes, new.spent = who, 0, 0, 0, 0, 0.0
    sent.attempt, request.attempt = request.attempt, attempt
    sent.deadline, sent.cost = w.now + client.timeout, cost
    _line_up(w, attempt)
    sent.round = retry_limits.note_sent(w, client, request.caller)
    asker.cell, asker.where = cell, ASKING
    asker.retries += cost >= 0
    request.due = w.now + client.hedge_after if asker.retries + 1 < client.attempts else math.inf
    w.counts[w.cells[cell].counts + SENT] += 1
    return attempt


def _send(w: World, who: int, cell: int, shut: int, cost: float) -> int:
    attempt = _new_attempt(w, who, cell, cost)
    fate = turn_away(w, attempt) if shut else make_attempt(w, attempt, NO)
    if fate == TAKEN_IN:
        _reset_timer(w, who)
    return fate


@step
def _settle(w: World, who: int, attempt: int, verdict: int) -> None:
    """A request stops waiting for one of its attempts."""
    request, sent = w.requests[who], w.requests[attempt]
    before = who
    while w.requests[before].attempt != attempt:
        before = w.requests[before].attempt
    w.requests[before].attempt = sent.attempt
    w.customers[attempt].owner = 0
    _leave_line(w, attempt)
    retry_limits.note_end(w, _client_of(w, who), request.caller, sent, verdict)


def _expire(w: World, who: int, attempt: int, verdict: int) -> None:
    """The same for an attempt that is still in the station."""
    _settle(w, who, attempt, verdict)
    if _client_of(w, who).cancels:
        node = w.cells[w.customers[attempt].cell].node
        take_out(w, attempt)
        depart(w, attempt, TIMED_OUT)
        fill_servers(w, node)


def _finish(w: World, who: int, outcome: int) -> None:
    """A request is answered or given up, and any attempts that it still has expire."""
    request, asker = w.requests[who], w.customers[who]
    while request.attempt:
        _expire(w, who, request.attempt, retry_limits.NEEDLESS if outcome == DONE else retry_limits.FAILURE)
    if request.timed:
        unschedule(w, who)
    if asker.where == IN_ORBIT:
        recount(w, w.cells[asker.cell], IN_ORBIT, DOWN)
        w.callers[request.caller].retrying -= 1
    w.counts[w.cells[asker.cell].counts + TRIED] += asker.retries + (asker.where != MOVING)
    if outcome == DONE:
        w.counts[w.cells[asker.cell].counts + ANSWERED] += 1
        close(w, who, DONE)
    else:
        depart(w, who, outcome)


@step
def _backoff(w: World, who: int) -> float:
    """The time at which the pause before a request's next retry would end."""
    client, request = _client_of(w, who), w.requests[who]
    pause, request.pause = min(request.pause, client.cap), min(request.pause * client.multiplier, 1e290)
    return w.now + pause * (client.low + (client.high - client.low) * uniform(w.generators, client.source))


def _pause(w: World, who: int, cost: float) -> None:
    w.customers[who].where, w.requests[who].cost = IN_ORBIT, cost
    recount(w, w.cells[w.customers[who].cell], IN_ORBIT, UP)
    w.requests[who].due = _backoff(w, who)
    _reset_timer(w, who)


def _after_failure(w: World, who: int, cell: int, outcome: int) -> None:
    client, request = _client_of(w, who), w.requests[who]
    may_go_on = w.customers[who].retries + 1 < client.attempts
    w.customers[who].cell = cell
    if request.attempt:  # another may yet be answered, so the next one is a hedge
        if may_go_on:
            request.due = min(request.due, _backoff(w, who))
        _reset_timer(w, who)
        return
    cost = retry_limits.pay(w, client, request.caller, outcome) if may_go_on else -1.0
    if cost >= 0:
        _pause(w, who, cost)
    else:
        _finish(w, who, outcome)


def take_replies(w: World) -> None:
    """Tell each request whose attempt has just ended how it did."""
    while w.replies:
        attempt = w.replies
        who, cell, outcome = (
            w.customers[attempt].owner,
            w.customers[attempt].cell,
            w.requests[attempt].outcome,
        )
        w.replies = w.customers[attempt].next
        _settle(w, who, attempt, retry_limits.SUCCESS if outcome == DONE else retry_limits.FAILURE)
        free_record(w, attempt)
        if outcome == DONE:
            _finish(w, who, DONE)
        else:
            _after_failure(w, who, cell, outcome)


def _begin(w: World, who: int, stream: int) -> None:
    """Make a new customer a request of a random client."""
    client, request = _client_of(w, who), w.requests[who]
    request.caller, request.stream, request.attempt, request.timed = client.callers, stream, 0, 0
    if client.count > 1:
        request.caller += int(client.count * uniform(w.generators, client.source))
    request.deadline, request.pause = w.now + client.deadline, client.base


def make_request(w: World, who: int, shut: int) -> int:
    """A new customer makes its first attempt. The result says what came of it, as that of `attempt` does."""
    _begin(w, who, w.customers[who].stream)
    if retry_limits.is_open(w, _client_of(w, who), w.requests[who].caller):
        _finish(w, who, REJECTED)
        return GONE
    fate = _send(w, who, w.customers[who].cell, shut, -1.0)
    take_replies(w)
    return fate if fate == TAKEN_IN or w.customers[who].where == UNUSED else PAUSING


def start_with(w: World, who: int, where: int) -> int:
    """Make one who is there at time 0 a request: about to pause, or with a first attempt, which is given."""
    stream = 0
    while w.streams[stream].klass != w.cells[w.customers[who].cell].klass:
        stream += 1
    _begin(w, who, stream)
    if where == IN_ORBIT:
        w.callers[w.requests[who].caller].retrying += 1
        _pause(w, who, 0.0)
        return NEW
    attempt = _new_attempt(w, who, w.customers[who].cell, -1.0)
    _reset_timer(w, who)
    return attempt


def _send_again(w: World, who: int, cost: float) -> None:
    """A further attempt chooses its station anew, and meets its stream's gate like the first."""
    stream = w.streams[w.requests[who].stream]
    node = follow_route(w, _client_of(w, who).source, stream.route)
    shut = stream.shut or w.state[IN_SERVICE] + w.state[IN_QUEUE] >= stream.shut_at
    _send(w, who, node * w.classes + stream.klass, YES if shut else NO, cost)


def timer_ends(w: World, who: int) -> None:
    """A request's timer has ended, or the timeout of one of its attempts."""
    client, request, asker = _client_of(w, who), w.requests[who], w.customers[who]
    attempt = request.attempt
    while attempt and w.requests[attempt].deadline > w.now:
        attempt = w.requests[attempt].attempt
    if request.deadline <= w.now * (
        1 + 1e-14
    ):  # timeouts that add up to the deadline may be off by a rounding
        _finish(w, who, TIMED_OUT)
    elif attempt:
        cell = w.customers[attempt].cell
        _expire(w, who, attempt, retry_limits.FAILURE)
        _after_failure(w, who, cell, TIMED_OUT)
    elif asker.where == IN_ORBIT:
        if retry_limits.is_open(w, client, request.caller):
            _finish(w, who, REJECTED)
        else:
            recount(w, w.cells[asker.cell], IN_ORBIT, DOWN)
            _send_again(w, who, request.cost)
    else:  # a hedge is due
        barred = retry_limits.is_open(w, client, request.caller)
        cost = -1.0 if barred else retry_limits.pay(w, client, request.caller, DONE)
        if cost >= 0:
            _send_again(w, who, cost)
        else:
            request.due = math.inf
            _reset_timer(w, who)
