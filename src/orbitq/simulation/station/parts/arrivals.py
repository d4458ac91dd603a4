"""Streams of first attempts. Each has a clock of its own, unless its rate depends on the state."""

import math

import numpy as np

from orbitq.model.expressions.terms import Term
from orbitq.simulation.native.programs import World
from orbitq.simulation.native.translation import step
from orbitq.simulation.randomness import EXPONENTIAL, PHASES, choose, draw, exponential
from orbitq.simulation.station.customers import appear
from orbitq.simulation.station.encoding import Encoder, whole
from orbitq.simulation.station.formulas import INVALID_NUMBER, follow_route
from orbitq.simulation.station.parts.client import make_request
from orbitq.simulation.station.records import (
    ARRIVAL,
    BATCHES,
    DESTINATIONS,
    FLOWS,
    GAPS,
    IN_QUEUE,
    IN_SERVICE,
    NO,
    PER_STREAM,
    YES,
)
from orbitq.simulation.station.routing import attempt, count_attempt, turn_away
from orbitq.stations.frame import Flow
from orbitq.stations.parts.arrivals import ArrivalsPart

# A stream's counts: the time for which it is shut, its switches, and then its flows at each station.
_SHUT, _SWITCHES, _FIRST_FLOW = range(3)
_ALSO = {"attempts": ["offered"], "admitted": ["entered"]}
_FLOWS = len(FLOWS)


def encode(part: ArrivalsPart, encoder: Encoder) -> None:
    stream, index, status = encoder.streams[part.index], part.index, encoder.status
    stream["klass"], stream["shut_at"], stream["reopen_below"] = (
        part.klass,
        whole(part.shut_at),
        whole(part.reopen_below),
    )
    stream["batch"] = encoder.choice(part.batch, range(1, len(part.batch) + 1))
    stream["route"], stream["nowhere"] = encoder.pairs(dict(part.to)), encoder.number(part.nowhere)
    stream["counts"] = encoder.counted([Flow("shut", stream=index)], [Flow("switches", stream=index)])
    for node in range(len(encoder.nodes)):
        encoder.counted(
            *(
                [Flow(each, node, part.klass, index) for each in (name, *_ALSO.get(name, ()))]
                for name in FLOWS
            )
        )
    status["gated"] |= any(each.shut_at < math.inf for each in encoder.peers(part))
    status["largest_batch"] = max(
        status["largest_batch"][0], *(len(each.batch) for each in encoder.peers(part))
    )
    first = part.first_phases()
    encoder.first_phases.append(encoder.choice(first, range(len(first))))
    if any(isinstance(each.rate, Term) for each in encoder.peers(part)):
        encoder.hazard(ARRIVAL, index, part.rate)
        return
    stream["timed"], stream["law"] = 1, len(encoder.laws)
    if part.d0 is None or part.d1 is None:
        encoder.law(f"{part.key}.interarrival", part.gap)
    elif (size := len(part.d0)) == 1:
        rate = float(part.d1[0, 0] * part.rate)
        encoder.laws.append((EXPONENTIAL, 0, 1, encoder.ticks / rate if rate else math.inf, 0))
    else:  # the outcome of a MAP's choice is twice the next phase, plus 1 if a batch comes
        rates = np.hstack([part.d0 - np.diag(part.d0.diagonal()), part.d1])
        encoder.laws.append(encoder.phases(rates, [*range(0, 2 * size, 2), *range(1, 2 * size, 2)]))


def start_clock(w: World, index: int, first: int) -> None:
    """Draw the time to a stream's next event: at time 0 (from the choice `first`), or else if it
    has no memory.
    """
    stream, source = w.streams[index], PER_STREAM * index + GAPS
    law = w.laws[stream.law]
    if first >= 0:
        stream.phase = choose(w.generators, source, w.table, first)
    if not stream.timed:
        stream.next = math.inf
    elif law.kind == PHASES:
        stream.next = w.now + w.table[law.at + 2 * stream.phase] * exponential(w.generators, source)
    elif first >= 0 or law.kind == EXPONENTIAL:
        stream.next = w.now + draw(w.generators, source, law, w.table, stream.phase, math.inf)[0]


@step
def next_arrival(w: World, index: int) -> bool:
    """A stream's clock has rung, and is set again. Whether a batch comes, or only the phase changes."""
    stream, source, comes = w.streams[index], PER_STREAM * index + GAPS, 1
    law = w.laws[stream.law]
    if law.kind == EXPONENTIAL:
        gap = law.a * exponential(w.generators, source)
    elif law.kind == PHASES:
        move = choose(w.generators, source, w.table, int(w.table[law.at + 2 * stream.phase + 1]))
        stream.phase, comes = move >> 1, move & 1
        gap = w.table[law.at + 2 * stream.phase] * exponential(w.generators, source)
    else:
        gap = draw(w.generators, source, law, w.table, stream.phase, math.inf)[0]
    stream.next = w.now + (gap if w.surge == 1 else gap / w.surge)
    return comes == 1


@step
def arrive(w: World, index: int) -> None:
    """A batch comes to one station. Once the stream is shut, it stays so for the rest of the batch."""
    stream, source = w.streams[index], PER_STREAM * index
    size = choose(w.generators, source + BATCHES, w.table, stream.batch) if w.largest_batch > 1 else 1
    node, shut = 0, stream.shut
    if w.nodes_count > 1 or w.varying:
        node = follow_route(w, source + DESTINATIONS, stream.route)
        w.fault = w.fault if w.numbers[stream.nowhere] == 0 else INVALID_NUMBER
    for _ in range(size):
        who = appear(w, index, node * w.classes + stream.klass)
        shut = w.gated and (shut or w.state[IN_SERVICE] + w.state[IN_QUEUE] >= stream.shut_at)
        if w.has_clients:
            fate = make_request(w, who, YES if shut else NO)
        else:
            fate = turn_away(w, who) if shut else attempt(w, who, NO)
        count_attempt(w, stream.counts + _FIRST_FLOW + _FLOWS * node, fate)
    w.events += size - 1


def watch_gates(w: World) -> None:
    present = w.state[IN_SERVICE] + w.state[IN_QUEUE]
    for index in range(w.streams_count):
        stream = w.streams[index]
        shut = present >= stream.shut_at or (stream.shut != 0 and present >= stream.reopen_below)
        w.counts[stream.counts + _SWITCHES] += shut != stream.shut
        stream.shut = shut


@step
def time_gates(w: World, elapsed: float) -> None:
    for index in range(w.streams_count):
        w.counts[w.streams[index].counts + _SHUT] += elapsed * w.streams[index].shut
