"""A customer's record from first to last, and what is noted of its wait,
its response time and its retries.
"""

import numpy as np

from orbitq.simulation.native.programs import World
from orbitq.simulation.native.translation import step
from orbitq.simulation.station.records import (
    COMPLETED,
    DONE,
    LOST,
    MOVING,
    NO,
    RESPONSE,
    RETRIES,
    SERVED,
    UNUSED,
    WAIT,
    WASTED,
    WORKED,
    YES,
)


@step
def new_record(w: World) -> int:
    who = w.free
    w.free = w.customers[who].next
    w.live += 1
    return who


@step
def free_record(w: World, who: int) -> None:
    record = w.customers[who]
    record.next, record.where = w.free, UNUSED
    w.free = who
    w.live -= 1


@step
def appear(w: World, stream: int, cell: int) -> int:
    """A new customer, who is nowhere yet. One of no stream (-1) was there at time 0, and is not counted."""
    who = new_record(w)
    new = w.customers[who]
    w.serial += 1
    new.serial, new.stream, new.cell, new.where, new.born = w.serial, stream, cell, MOVING, w.now
    new.services, new.retries, new.partner, new.resumes, new.futile, new.owner = 0, 0, 0, 0, 0.0, who
    if w.tallies_count:
        new.counted = stream >= 0 and w.origin + w.now <= w.closing
        w.undecided += new.counted
    return who


def _note(w: World, who: int, quantity: int, reached: int) -> None:
    """Count a customer whose wait, or stay, is over. One who never `reached` its end is above any limit."""
    customer = w.customers[who]
    value = customer.retries if quantity == RETRIES else w.now - customer.born
    for k in range(w.tallies_count):
        tally = w.tallies[k]
        if tally.quantity == quantity and (tally.klass < 0 or tally.klass == w.cells[customer.cell].klass):
            w.counts[tally.counts] += reached and value <= tally.limit
            w.counts[tally.counts + 1] += 1
            if reached and tally.histogram >= 0:
                # The leading bits of a float number its bin on a scale that is nearly logarithmic.
                bits = np.float64(value).view(np.int64) + (1 << (w.wait_shift - 1))
                place = min(max((bits >> w.wait_shift) - w.wait_base, 1), w.bins - 1)
                w.waits[tally.histogram + (place if value > 0 else 0)] += 1


@step
def end_wait(w: World, who: int, reached: int) -> None:
    if w.tallies_count and w.customers[who].counted:
        w.undecided -= 1 - w.follows_to_end
        _note(w, who, WAIT, reached)


def _note_end(w: World, who: int, outcome: int) -> None:
    customer = w.customers[who]
    if customer.services == 0:
        end_wait(w, who, NO)
    if customer.counted and w.follows_to_end:
        w.undecided -= 1
        _note(w, who, RESPONSE, YES if outcome == DONE else NO)
        _note(w, who, RETRIES, YES)
    if w.logging:
        entry = w.log[w.logged]
        w.logged += 1
        entry.serial, entry.stream, entry.outcome = customer.serial, customer.stream, outcome
        entry.services, entry.retries, entry.futile = customer.services, customer.retries, customer.futile
        entry.born, entry.started = w.origin + customer.born, w.origin + customer.started
        entry.left = w.origin + w.now


@step
def close(w: World, who: int, outcome: int) -> None:
    if w.tallies_count or w.logging:
        _note_end(w, who, outcome)
    free_record(w, who)


def _end_attempt(w: World, who: int, outcome: int) -> None:
    """If its request still waits for it, the attempt is left among the replies for the client to take."""
    attempt = w.customers[who]
    counts = w.cells[attempt.cell].counts
    w.counts[counts + WORKED] += attempt.spent
    w.counts[counts + WASTED] += attempt.spent * (outcome != DONE or not attempt.owner)
    if attempt.owner:
        w.requests[who].outcome, attempt.next = outcome, w.replies
        w.replies = who
    else:
        free_record(w, who)


@step
def depart(w: World, who: int, outcome: int) -> None:
    counts, is_attempt = (
        w.cells[w.customers[who].cell].counts,
        w.has_clients and w.customers[who].owner != who,
    )
    w.counts[counts + (SERVED if outcome == DONE else LOST)] += outcome == DONE or not is_attempt
    w.counts[counts + COMPLETED] += outcome == DONE
    if is_attempt:
        _end_attempt(w, who, outcome)
    else:
        close(w, who, outcome)
