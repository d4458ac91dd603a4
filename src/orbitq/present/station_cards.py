"""The few words on the cards of a station's diagram: its streams, queue, servers, orbit and absences."""

import math
from collections.abc import Iterable, Set

from orbitq.model.expressions.terms import Scalar, Term, total
from orbitq.model.phrases import percent, rounded, so_many
from orbitq.present.words import shortened
from orbitq.stations.frame import BUSY, ORBIT, QUEUE, Frame
from orbitq.stations.layout import Layout
from orbitq.stations.parts.absences import AbsencePart
from orbitq.stations.parts.arrivals import ArrivalsPart
from orbitq.stations.parts.client import ClientPart
from orbitq.stations.parts.orbit import OrbitPart, OrbitRules
from orbitq.stations.parts.queue import QueuePart
from orbitq.stations.parts.servers import ServersPart

Classes = Set[int | None]

_MOST_LINES = 3  # of one kind on a card
_ORDERS = {"fifo": [], "lifo": ["newest first"], "random": ["in random order"]}


def quoted(name: str | None) -> str:
    return f"“{shortened(name or '', 14)}”"


def _number(value: Scalar) -> str:
    return "by the state" if isinstance(value, Term) else rounded(value, 3)


def _class_name(frame: Frame, klass: int | None) -> str:
    return shortened(frame.classes[klass or 0].name or "others", 10)


def _few(lines: list[str]) -> list[str]:
    most = _MOST_LINES
    return lines if len(lines) <= most else [*lines[: most - 1], f"and {len(lines) - most + 1} more"]


def only(frame: Frame, some: Classes, present: Classes) -> str:
    """Which classes something is for, unless it is for all that are `present`."""
    if None in some or some >= present - {None}:
        return ""
    names = [_class_name(frame, klass) for klass in sorted(some, key=str)]
    if len(names) > 1 and len(rest := present - some - {None}) == 1:
        return f"all but {_class_name(frame, *rest)}"
    return f"{', '.join(names)} only" if len(names) < 3 else f"{len(names)} classes only"


def _by_class(frame: Frame, words: dict[int, str]) -> list[str]:
    """One line if the classes agree, and else one for each."""
    if len(set(words.values())) > 1:
        return _few([f"{_class_name(frame, klass)}: {each}" for klass, each in words.items() if each])
    return [each for each in set(words.values()) if each]


def streams(layout: Layout) -> list[ArrivalsPart]:
    return layout.every(ArrivalsPart)


def feedback(layout: Layout, node: int) -> Scalar:
    return total(part.feedback for part in layout.every(ServersPart, node))


def stream_cards(layout: Layout, node: int) -> list[list[str]]:
    """The heading and the notes of each stream that comes to a station."""
    cards = []
    for stream in streams(layout):
        mine, chance = layout.frame.classes[stream.klass], dict(stream.to).get(node, 0.0)
        card = [shortened(stream.name or "Arrivals", 14), stream.pace()]
        card += [f"{'some' if isinstance(chance, Term) else percent(chance)} come here"] * (chance != 1)
        card += [f"batches of {rounded(stream.mean_batch, 3)}"] * (len(stream.batch) > 1)
        card += [f"shuts at {stream.shut_at:,.0f}"] * (stream.shut_at < math.inf)
        card += [f"priority {mine.priority:g}"] * bool(mine.priority) + ["preempts"] * mine.preempts
        card += [f"leaves {mine.reserve:,.0f} free"] * bool(mine.reserve)
        cards += [card] * (chance != 0)
    return cards


def notes(layout: Layout, node: int, kind: str, reaching: Classes, present: Classes) -> list[str]:
    """The notes on the card of one kind of place, which the classes `reaching` can be in."""
    frame = layout.frame
    classes = [k for k in range(len(frame.classes)) if k in reaching or not reaching]
    lines: Iterable[str] = ()
    if kind == BUSY:
        lines = _of_servers(layout.every(ServersPart, node)[0], classes)
    elif kind == QUEUE:
        lines = [line for part in layout.every(QueuePart, node) for line in _of_queue(part, classes)]
    elif kind == ORBIT:
        lines = [line for part in layout.every(OrbitPart, node) for line in _of_orbit(part, classes)]
        lines += [line for part in layout.every(ClientPart, node) for line in _of_clients(part, classes)]
    return [*filter(None, [*lines, only(frame, reaching or present, present)])]


def _of_servers(part: ServersPart, classes: list[int]) -> list[str]:
    means = {k: rounded(part.laws[k].mean, 3) for k in classes}
    word = "mean" if len(set(means.values())) > 1 else "mean time"
    lines = [so_many(part.count, "server"), *_by_class(part.frame, {k: f"{word} {means[k]}" for k in means})]
    return lines + [f"speed {_number(part.speed)}"] * (part.speed != 1)


def _of_queue(part: QueuePart, classes: list[int]) -> list[str]:
    patience = {k: f"patience {rounded(law.mean, 3)}" if (law := part.patience[k]) else "" for k in classes}
    lines = [so_many(part.capacity, "place"), *_by_class(part.frame, patience), *_ORDERS[part.order]]
    return lines + [f"newest from {part.lifo_from:,.0f}"] * (part.lifo_from < math.inf)


def _of_orbit(part: OrbitPart, classes: list[int]) -> list[str]:
    rules = {k: part.rules[k] for k in classes if k in part.rules}
    pace = {k: _retries(each) for k, each in rules.items()}
    if len(set(pace.values())) > 1:
        pace = {k: words.replace("mean time to retry", "retry after") for k, words in pace.items()}
    joint = {
        k: f"joint retry rate {_number(r.constant_rate)}" * (r.constant_rate != 0) for k, r in rules.items()
    }
    if len(set(joint.values())) > 1:
        joint = {k: words.replace("retry rate", "rate") for k, words in joint.items()}
    lines = _by_class(part.frame, pace) + _by_class(part.frame, joint)
    places = {k: so_many(each.capacity, "place") for k, each in rules.items()}
    limited = any(each.capacity < math.inf for each in rules.values())
    return _by_class(part.frame, places) * (limited or len(lines) < 2) + lines


def _of_clients(part: ClientPart, classes: list[int]) -> list[str]:
    tries, limits = {}, {}
    for k in classes:
        rules = part.rules[k]
        tries[k] = so_many(rules.attempts, "attempt") + f", timeout {rounded(rules.timeout, 3)}" * (
            rules.timeout < math.inf
        )
        backoff = [f"backoff {rounded(rules.pauses.base, 3)}"] * bool(rules.pauses.base)
        limits[k] = ", ".join(
            backoff + ["budget"] * bool(rules.budget.kind) + ["breaker"] * bool(rules.breaker.failures)
        )
    return _by_class(part.frame, tries) + _by_class(part.frame, limits)


def orbit_heading(layout: Layout) -> str:
    return "Clients who pause" if layout.every(ClientPart) else "Orbit"


def _retries(rules: OrbitRules) -> str:
    if isinstance(rate := rules.retrial_rate, Term):
        return "retry rate by the state"
    mean = rules.delay.mean if rules.delay else rate and 1 / rate
    return f"mean time to retry {rounded(mean, 3)}" if mean else ""


def absence_notes(layout: Layout, node: int) -> list[str]:
    """A line for each reason for which a server can go away."""
    return _few(
        [
            f"{shortened(part.stated.name, 11) + ': mean' if part.stated.name else 'mean time'} "
            + rounded(part.length.mean, 3)
            for part in layout.every(AbsencePart, node)
            if any(each != 0 for each in (part.busy_rate, part.idle_rate, part.after_finish))
        ]
    )
