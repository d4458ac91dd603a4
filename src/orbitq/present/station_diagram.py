"""A station as a flow diagram and in sentences. Only the paths that customers can take are shown."""

import math

from orbitq.model.laws import Duration
from orbitq.present.sketch import Sketch
from orbitq.present.words import percent, rounded, shortened
from orbitq.stations.layout import Layout, Stream

_MOST_STREAMS = 3
# Places across the diagram, and the depth of the orbit below the main line.
_GATE, _RETRY, _QUEUE, _ORBIT, _DEPTH = 178, 228, 256, 206, 132


def _count(number: float, noun: str) -> str:
    return f"unlimited {noun}s" if math.isinf(number) else f"{number:,.0f} {noun}{'s' * (number != 1)}"


def _chance(share: float) -> str:
    return percent(share) if share < 1 else ""


def _turns_away(layout: Layout) -> bool:
    return layout.servers + layout.queue_places < math.inf or any(
        stream.shut_at < math.inf for stream in layout.streams
    )


def _has_orbit(layout: Layout) -> bool:
    return layout.station.orbit is not None and layout.orbit_places > 0


def _pace(stream: Stream) -> str:
    if stream.interarrival is not None:
        return f"mean gap {rounded(stream.interarrival.mean)}"
    assert stream.d1 is not None
    rates = stream.d1.sum(axis=1)
    if len(rates) == 1:
        return f"rate {rounded(rates[0])}"
    return f"rate {rounded(rates.min(), 3)} to {rounded(rates.max(), 3)}"


def station_sketch(layout: Layout) -> Sketch:
    left = 430 if layout.queue_places else 300
    right = left + 160
    sketch = Sketch("The paths of customers through the station", right + 130)
    _draw_streams(sketch, layout.streams)
    sketch.line("main", (_GATE, 0), (_QUEUE if layout.queue_places else left, 0))
    sketch.card(
        left, 0, 160, 72, "main", "Service", _count(layout.servers, "server"), _mean(layout.service, "time")
    )
    sketch.line("main", (right, 0), (right + 78, 0))
    sketch.label(right + 83, 0, "served", anchor="start")
    if layout.queue_places:
        _draw_queue(sketch, layout, left)
    if layout.feedback:
        back = _QUEUE + 126 if layout.queue_places else left + 24
        sketch.line("back", (right + 20, 0), (right + 20, 54), (back, 54), (back, 36))
        sketch.label(right + 20, 67, f"{percent(layout.feedback)} need service again", anchor="end")
    if layout.negative_rate:
        sketch.line("lost", (left + 80, -68), (left + 80, -36))
        sketch.label(left + 80, -80, f"removals, rate {rounded(layout.negative_rate)}")
    if _turns_away(layout) and (not _has_orbit(layout) or layout.after_block < 1):
        sketch.line("lost", (_GATE, 0), (_GATE, -68))
        sketch.label(_GATE - 24, -80, "turned away, lost", anchor="start")
    if _has_orbit(layout):
        _draw_orbit(sketch, layout, right)
    return sketch


def _mean(duration: Duration, what: str) -> str:
    return f"mean {what} {rounded(duration.mean, 3)}"


def _draw_streams(sketch: Sketch, streams: tuple[Stream, ...]) -> None:
    cards = []
    for stream in streams[:_MOST_STREAMS]:
        notes = [_pace(stream)]
        notes += [f"batches of {rounded(stream.mean_batch, 3)}"] * (len(stream.batch) > 1)
        notes += [f"shuts at {stream.shut_at:,.0f}"] * (stream.shut_at < math.inf)
        cards.append([shortened(stream.name or "Arrivals", 14), *notes])
    if len(streams) > _MOST_STREAMS:
        cards[-1] = [f"{len(streams) - _MOST_STREAMS + 1} more", "streams"]
    height = 17 * max(map(len, cards)) + 16
    for place, card in enumerate(cards):
        y = (height + 8) * (place - (len(cards) - 1) / 2)
        sketch.card(1, y, 134, height, "plain", *card)
        sketch.line("main", (135, y), (147, y), (147, 0), (_GATE, 0), arrow=False)


def _draw_queue(sketch: Sketch, layout: Layout, servers: float) -> None:
    notes = [f"patience {rounded(layout.patience.mean, 3)}"] if layout.patience else []
    sketch.card(_QUEUE, 0, 144, 72, "main", "Queue", _count(layout.queue_places, "place"), *notes)
    sketch.line("main", (_QUEUE + 144, 0), (servers, 0))
    returning = layout.after_abandon if _has_orbit(layout) else 0
    if layout.patience and returning < 1:
        sketch.line("lost", (_QUEUE + 90, -36), (_QUEUE + 90, -68))
        sketch.label(_QUEUE + 90, -80, "abandon, lost")
    if layout.patience and returning:
        sketch.line("back", (_QUEUE + 50, 36), (_QUEUE + 50, _DEPTH - 36))
        sketch.label(_QUEUE + 58, 66, "abandon", _chance(returning), anchor="start")


def _draw_orbit(sketch: Sketch, layout: Layout, servers_end: float) -> None:
    notes = [_mean(layout.delay, "time to retry")] if layout.delay else []
    notes += [f"joint retry rate {rounded(layout.constant_rate, 3)}"] * (layout.constant_rate > 0)
    if len(notes) < 2:
        notes.insert(0, _count(layout.orbit_places, "place"))
    right = _ORBIT + 220
    sketch.card(_ORBIT, _DEPTH, 220, 72, "back", "Orbit", *notes)
    if _turns_away(layout) and layout.after_block:
        sketch.line("back", (_GATE, 0), (_GATE, _DEPTH + 18), (_ORBIT, _DEPTH + 18))
        depth = _DEPTH + (22 if len(layout.streams) > 2 else -10)
        sketch.label(_GATE - 8, depth, "turned away", _chance(layout.after_block), anchor="end")
    if layout.delay or layout.constant_rate:
        sketch.line("back", (_RETRY, _DEPTH - 36), (_RETRY, 2))
        sketch.label(_RETRY + 8, 66, "retry", anchor="start")
    if layout.after_service:
        sketch.line("back", (servers_end + 44, 0), (servers_end + 44, _DEPTH), (right, _DEPTH))
        sketch.label(right + 14, _DEPTH + 14, f"{percent(layout.after_service)} come back", anchor="start")
    leaving = ["give up"] * (layout.abandon_rate > 0 or layout.after_retry < 1)
    leaving += ["find it full"] * (layout.orbit_places < math.inf)
    if leaving:
        sketch.line("lost", (_ORBIT + 110, _DEPTH + 36), (_ORBIT + 110, _DEPTH + 64))
        sketch.label(_ORBIT + 110, _DEPTH + 76, f"{' or '.join(leaving)}, lost")


def _law(duration: Duration) -> str:
    if duration.law == "deterministic":
        return f"exactly {rounded(duration.mean)}"
    if duration.is_exponential:
        return f"{rounded(duration.mean)} on average (exponential)"
    law = {"moments": "phase-type", "erlang": "Erlang"}.get(duration.law, duration.law)
    return f"{rounded(duration.mean)} on average ({law}, variance / mean² = {rounded(duration.scv, 3)})"


def _stream_sentences(stream: Stream) -> list[str]:
    if stream.interarrival is not None:
        sentences = [f"The gap between arrivals is {_law(stream.interarrival)}."]
    elif stream.d1 is not None and len(stream.d1) > 1:
        sentences = [f"At a {_pace(stream)} per unit of time, switching among {len(stream.d1)} phases."]
    else:
        sentences = [f"At random (Poisson), at the {_pace(stream)} per unit of time."]
    if len(stream.batch) > 1:
        sentences.append(f"In batches of up to {len(stream.batch)}, {rounded(stream.mean_batch)} on average.")
    if stream.shut_at < math.inf:
        sentences.append(
            f"Shut once the station holds {stream.shut_at:,.0f}, reopened below {stream.reopen_below:,.0f}."
        )
    return sentences


def _orbit_sentences(layout: Layout) -> list[str]:
    joining = (
        (layout.after_block if _turns_away(layout) else 0, "turned away"),
        (layout.after_abandon if layout.patience else 0, "who abandon"),
        (layout.after_service, "who are done"),
    )
    groups = [f"{_chance(share) or 'all'} of those {who}" for share, who in joining if share]
    sentences = [f"Where customers wait to try again: {', '.join(groups) or 'none do'}."]
    if layout.delay:
        sentences.append(f"The time to a retry is {_law(layout.delay)}.")
    if layout.constant_rate:
        sentences.append(f"The orbit as a whole retries at the rate {rounded(layout.constant_rate)}.")
    if layout.after_retry < 1:
        sentences.append(f"After a failed retry, {percent(1 - layout.after_retry)} give up.")
    if layout.abandon_rate:
        sentences.append(f"Each gives up at the rate {rounded(layout.abandon_rate)}.")
    if layout.orbit_places < math.inf:
        sentences.append(f"It has {_count(layout.orbit_places, 'place')}.")
    return sentences


def station_parts(layout: Layout) -> list[tuple[str, str]]:
    """Each part's name, and what it does."""
    parts = [
        (f"Arrivals: {stream.name}" if stream.name else "Arrivals", _stream_sentences(stream))
        for stream in layout.streams
    ]
    queue = [f"{_count(layout.queue_places, 'place').capitalize()}, first come first served."]
    if layout.patience:
        queue.append(f"Patience is {_law(layout.patience)}.")
    parts.append(("Queue", queue if layout.queue_places else ["There is no waiting room."]))
    service = [f"{_count(layout.servers, 'server').capitalize()}. A service takes {_law(layout.service)}."]
    if layout.feedback:
        service.append(f"After it, {percent(layout.feedback)} need another at once.")
    if layout.negative_rate:
        service.append(
            f"Negative customers remove one in service at the rate {rounded(layout.negative_rate)}."
        )
    parts.append(("Service", service))
    if _has_orbit(layout):
        parts.append(("Orbit", _orbit_sentences(layout)))
    return [(name, " ".join(sentences)) for name, sentences in parts]
