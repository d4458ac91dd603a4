"""A station, or each station of a network, as a flow diagram and in sentences.

The arrows are the routes that customers can take, as read off the transitions. The usual routes have fixed
paths in the picture. Any other is a short arrow from its origin, labelled with its cause and its end, so a
new part needs nothing here.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from orbitq.errors import LimitError
from orbitq.model.expressions.terms import Scalar, Term
from orbitq.model.phrases import percent, rounded
from orbitq.present import station_cards as cards
from orbitq.present.sketch import LINE_HEIGHT, Sketch, Tone, text_width
from orbitq.present.words import shortened
from orbitq.stations.frame import BUSY, ORBIT, QUEUE
from orbitq.stations.layout import Layout
from orbitq.stations.routes import Outline, Route
from orbitq.stations.transitions import ABANDONING, ARRIVING, FINISHED, LOST, RETRYING, SENT_ON, SERVED, Place

_MOST_SOURCES, _MOST_STATIONS, _MOST_EXITS = 4, 12, 5
# Places across the picture. The gate is where an attempt is let in or turned away.
_GATE, _RETRY, _QUEUE, _ORBIT = 178, 228, 256, 206
_FIRST_HEADINGS = ("Queue", "Service")


def station_sketch(layout: Layout) -> Sketch:
    """One picture for each station, each below the last."""
    sites = layout.frame.nodes
    sketch = Sketch(f"The paths of customers through the {'network' if sites[1:] else 'station'}", 400)
    try:
        outline = Outline(layout)
    except LimitError:
        sketch.label(0, 0, "The model has too many kinds of event to draw.", anchor="start")
        return sketch
    routes = outline.routes()
    for node, site in enumerate(sites[:_MOST_STATIONS]):
        sketch.append(_Panel(layout, outline, routes, node).draw(), site.name and shortened(site.name, 40))
    if len(sites) > _MOST_STATIONS:
        sketch.label(
            0, sketch.bottom + 16, f"Shown: {_MOST_STATIONS} of {len(sites)} stations.", anchor="start"
        )
    return sketch


def station_parts(layout: Layout) -> list[tuple[str, str]]:
    """What the parts do, under their headings: the streams first, then station by station."""
    sites, streams = layout.frame.nodes, cards.streams(layout)
    told: dict[tuple[int, int, str], list[str]] = {}
    for part in layout.parts:
        site = sites[part.node]
        at_station = part not in streams and part.key.startswith(site.key)
        for heading, sentences in part.sentences():
            rank = (*_FIRST_HEADINGS, heading).index(heading)
            if part in streams:
                key = -1, streams.index(part), heading
            elif at_station:
                key = part.node, rank, f"{site.name} · {heading}" if site.name else heading
            else:
                key = len(sites), rank, heading
            told.setdefault(key, []).extend(sentences)
    if sites[0].name is None:
        told.setdefault((0, 0, "Queue"), ["There is no waiting room."])
    return [(key[2], " ".join(told[key])) for key in sorted(told, key=lambda key: key[:2])]


class _Stub(NamedTuple):
    """A short arrow that points up from (x, y) to its label, which is centered if it fits in `room`."""

    x: float
    y: float
    tone: Tone
    text: str
    room: float = 0


class _Panel:
    """The picture of one station. Each step takes the routes that it draws out of `routes`."""

    def __init__(self, layout: Layout, outline: Outline, routes: list[Route], node: int) -> None:
        self.layout, self.frame, self.outline, self.node = layout, layout.frame, outline, node
        self.everywhere = routes
        self.routes = [each for each in routes if each.origin.node == node or self._comes(each)]
        self.classes = {each.klass for each in self.routes}
        self.sketch, self.stubs = Sketch("", 0), list[_Stub]()
        ends = [each.target for each in routes if each.target.node == node]
        # The kinds of place that customers can reach here, each with the classes that can.
        self.kinds = {end.kind: {each.klass for each in ends if each.kind == end.kind} for end in ends}
        self.notes = {
            kind: cards.notes(layout, node, kind, self.kinds.get(kind) or set(), self.classes)
            for kind in (BUSY, *self.kinds)
        }
        self.half = max(_half_height(self.notes.get(kind, [])) for kind in (BUSY, QUEUE))
        self.left = 430 if QUEUE in self.kinds else 300
        self.right = self.left + 160

    def draw(self) -> Sketch:
        self._sources()
        self._main_line()
        if ORBIT in self.kinds:
            self._orbit()
        self._back_to_service()
        self._other_places()
        self._other_routes()
        self._draw_stubs(self._absences())
        return self.sketch

    # Choosing and describing routes.

    def _take(self, wanted: Callable[[Route], bool]) -> list[Route]:
        taken = [each for each in self.routes if wanted(each)]
        self.routes = [each for each in self.routes if not wanted(each)]
        return taken

    def _comes(self, route: Route) -> bool:
        """Whether a route comes in at this station's gate."""
        if route.via is None:
            return route.origin.node is None and route.target.node == self.node
        return route.via == self.node and (route.origin.node != self.node or route.cause == SENT_ON)

    def _is_here(self, place: Place, *kinds: str) -> bool:
        return place.node == self.node and place.kind in kinds

    def _between(self, origin: str, targets: tuple[str, ...], cause: str | None = None) -> list[Route]:
        """Take the routes within this station from one kind of place to others."""
        return self._take(
            lambda each: (
                self._is_here(each.origin, origin)
                and self._is_here(each.target, *targets)
                and cause in (None, each.cause)
            )
        )

    def _whose(self, routes: list[Route]) -> str:
        return cards.only(self.frame, {each.klass for each in routes}, self.classes)

    def _joining(self, routes: list[Route], cause: str) -> list[Scalar]:
        """The chance of joining the orbit, for each of these routes."""
        build = self.outline.process.build
        return [build.return_chance(each.target.node or 0, each.klass or 0, cause) for each in routes]

    def _station(self, node: int | None) -> str:
        return cards.quoted(self.frame.nodes[node or 0].name)

    def _end(self, route: Route) -> str:
        if route.via not in (None, self.node):
            return f"to {self._station(route.via)}"
        place = route.target
        if place.node is None:
            return place.kind
        name = "service" if place.kind == BUSY else f"the {place.kind}"
        return f"to {name}" if place.node == self.node else f"to {name} at {self._station(place.node)}"

    def _cause(self, routes: list[Route]) -> str:
        """Why customers take these routes, which share their origin and their cause."""
        cause = routes[0].cause
        if cause == RETRYING and routes[0].target.kind in (BUSY, QUEUE):
            return cause
        if cause in (FINISHED, RETRYING):
            return {FINISHED: "no room to return", RETRYING: "fail a retry"}[cause]
        found = None if cause == ABANDONING else self.outline.rate_of(routes[0])
        rate = f", rate {rounded(found[0], 3)}{' each' * found[1]}" if found else ""
        return shortened(cause, 24) + rate

    def _labelled(self, routes: list[Route], cause: str = "") -> list[tuple[Tone, str]]:
        """A label for each cause and end among routes from one place."""
        alike: dict[tuple[str, str], list[Route]] = {}
        for each in routes:
            alike.setdefault((cause or each.cause, self._end(each)), []).append(each)
        return [
            (
                "lost" if end == LOST.kind else "back",
                f"{cause or self._cause(same)}, {end} ({self._whose(same)})".removesuffix(" ()"),
            )
            for (_, end), same in alike.items()
        ]

    # Drawing.

    def _sources(self) -> None:
        """The streams and the stations from which first attempts come."""
        attempts = [each for each in self.routes if self._comes(each)]
        sources = cards.stream_cards(self.layout, self.node)
        senders = sorted({each.origin.node for each in attempts if each.origin.node is not None})
        sources += [[f"From {shortened(self.frame.nodes[k].name or '', 10)}"] for k in senders]
        causes = [each.cause for each in attempts if each.origin.node is None and each.stream is None]
        sources += [[shortened(cause.capitalize(), 14)] for cause in dict.fromkeys(causes)]
        if len(sources) > _MOST_SOURCES:
            sources[_MOST_SOURCES - 1 :] = [[f"{len(sources) - _MOST_SOURCES + 1} more", "sources"]]
        height = LINE_HEIGHT * max(map(len, sources), default=0) + 16
        for place, card in enumerate(sources):
            y = (height + 8) * (place - (len(sources) - 1) / 2)
            self.sketch.card(1, y, 134, height, "plain", *card)
            self.sketch.line("main", (135, y), (147, y), (147, 0), (_GATE, 0), arrow=False)
        self.below_sources = self.sketch.bottom

    def _main_line(self) -> None:
        sketch, left, right = self.sketch, self.left, self.right
        self._exits()
        self._take(lambda each: self._comes(each) and self._is_here(each.target, BUSY, QUEUE))
        self._between(QUEUE, (BUSY,))
        sketch.line("main", (_GATE, 0), (_QUEUE if QUEUE in self.kinds else left, 0))
        sketch.card(left, 0, 160, 2 * self.half, "main", "Service", *self.notes[BUSY])
        if QUEUE in self.kinds:
            sketch.card(_QUEUE, 0, 144, 2 * self.half, "main", "Queue", *self.notes[QUEUE])
            sketch.line("main", (_QUEUE + 144, 0), (left, 0))
        sketch.width = right + 130

    def _feeds_back(self) -> bool:
        return cards.feedback(self.layout, self.node) != 0

    def _exits(self) -> None:
        """Where those who are done go."""
        site = self.frame.nodes[self.node]
        onward = {each.via for each in self.routes if each.origin.node == self.node}
        self._take(lambda each: each.cause == SENT_ON and each.via != self.node)
        served = self._take(lambda each: each.target is SERVED and each.cause == FINISHED)
        ends = [(site.leaving, "served")] * bool(served)
        ends += [(chance, f"to {self._station(node)}") for node, chance in site.next if node in onward]
        lines = [f"{_share([chance])} {end}".strip() for chance, end in ends]
        if len(lines) > _MOST_EXITS:
            lines[_MOST_EXITS - 1 :] = [f"to {len(lines) - _MOST_EXITS + 1} more"]
        self.sketch.line("main", (self.right, 0), (self.right + (78 if lines else 44), 0), arrow=bool(lines))
        self.sketch.label(self.right + 83, -LINE_HEIGHT * (len(lines) - 1) / 2, *lines, anchor="start")

    def _orbit(self) -> None:
        sketch, half, end = self.sketch, _half_height(self.notes[ORBIT]), _ORBIT + 220
        top = max(self.half + 77, self.below_sources + 22 - half)
        y = top + half
        sketch.card(_ORBIT, y, 220, 2 * half, "back", cards.orbit_heading(self.layout), *self.notes[ORBIT])
        if refused := self._take(lambda each: self._comes(each) and self._is_here(each.target, ORBIT)):
            sketch.line("back", (_GATE, 0), (_GATE, y + 18), (_ORBIT, y + 18))
            chance = _share(self._joining(refused, ARRIVING))
            sketch.label(_GATE - 8, y - 10, "turned away", chance, self._whose(refused), anchor="end")
        if self._between(ORBIT, (BUSY, QUEUE, ORBIT), RETRYING):
            sketch.line("back", (_RETRY, top), (_RETRY, 2))
            sketch.label(_RETRY + 8, self.half + 30, "retry", anchor="start")
        if gave_up := self._between(QUEUE, (ORBIT,), ABANDONING) or self._between(QUEUE, (ORBIT,)):
            sketch.line("back", (_QUEUE + 30, self.half), (_QUEUE + 30, top))
            chance = (
                _share(self._joining(gave_up, gave_up[0].cause)) if gave_up[0].cause == ABANDONING else ""
            )
            lines = shortened(gave_up[0].cause, 13), chance, shortened(self._whose(gave_up), 13)
            sketch.label(_QUEUE + 38, self.half + 30, *lines, anchor="start")
        done = [each for each in self.routes if each.cause == FINISHED and self._is_here(each.target, ORBIT)]
        if done := [each for each in done if self._joining([each], FINISHED) != [0]]:
            self._take(done.__contains__)
            sketch.line("back", (self.right + 44, 0), (self.right + 44, y + 10), (end, y + 10))
            words = f"{_share(self._joining(done, FINISHED)) or 'all'} come back"
            sketch.label(
                end + 14, y + 24, ", ".join(filter(None, [words, self._whose(done)])), anchor="start"
            )
        # The arrow for feedback would cross this one, which then becomes a stub.
        if not self._feeds_back():
            self._ousted(top, y)
        guests = {each.origin.node if each.via is None else each.via for each in self._into(ORBIT)}
        if guests := guests - {self.node}:
            names = shortened(", ".join(map(self._station, sorted(guests, key=str))), 30)
            sketch.line("back", (_ORBIT + 24, y + half + 28), (_ORBIT + 24, y + half))
            sketch.label(_ORBIT + 44, y + half + 40, f"from {names}", anchor="end")
        self._exits_below(ORBIT, _ORBIT + 110, y + half, "start" if guests else "middle")

    def _into(self, kind: str) -> list[Route]:
        return [each for each in self.everywhere if self._is_here(each.target, kind)]

    def _ousted(self, top: float, y: float) -> None:
        """From a service that is cut short to the orbit."""
        if lines := self._causes(self._between(BUSY, (ORBIT,))):
            x = self.left + 70
            turn = [(x, top)] if x < _ORBIT + 220 else [(x, y - 14), (_ORBIT + 220, y - 14)]
            self.sketch.line("back", (x, self.half), *turn)
            self.sketch.label(x + 8, self.half + 30, *lines, anchor="start")

    def _causes(self, routes: list[Route]) -> list[str]:
        """Short lines for the causes of routes that share an arrow."""
        lines = [shortened(cause, 16) for cause in dict.fromkeys(each.cause for each in routes)]
        lines = lines if len(lines) < 3 else [lines[0], f"and {len(lines) - 1} more"]
        return lines and [*lines, shortened(self._whose(routes), 16)]

    def _back_to_service(self) -> None:
        """Those who need service again, and those who lose their server and wait for another."""
        sketch, low = self.sketch, self.half + 18
        back = _QUEUE + 126 if QUEUE in self.kinds else self.left + 24
        if self._between(BUSY, (BUSY, QUEUE), FINISHED):
            sketch.line("back", (self.right + 20, 0), (self.right + 20, low), (back, low), (back, self.half))
            share = _share([cards.feedback(self.layout, self.node)]) or "all"
            sketch.label(self.right + 20, low + 13, f"{share} need service again", anchor="end")
        self._between(BUSY, (BUSY,))  # to another server, which the picture does not tell apart
        if not self._feeds_back() and (lines := self._causes(self._between(BUSY, (QUEUE,)))):
            sketch.line(
                "back", (self.left + 24, self.half), (self.left + 24, low), (back, low), (back, self.half)
            )
            sketch.label(back - 6, low + 13, *lines, anchor="start")

    def _other_places(self) -> None:
        """A card for each kind of place that a part has added."""
        for kind in [kind for kind in self.kinds if kind not in (BUSY, QUEUE, ORBIT)]:
            y = self.sketch.bottom + 36
            self.sketch.card(_ORBIT, y, 220, 40, "back", shortened(kind.capitalize(), 24))
            self._exits_below(kind, _ORBIT + 110, y + 20, "middle")

    def _exits_below(self, kind: str, x: float, y: float, anchor: str) -> None:
        labels = self._labelled(self._take(lambda each: self._is_here(each.origin, kind)))
        if labels:
            self.sketch.line(min(tone for tone, _ in labels), (x, y), (x, y + 28))
            self.sketch.label(
                x - 20 * (anchor == "start"), y + 40, *(text for _, text in labels), anchor=anchor
            )

    def _other_routes(self) -> None:
        refused = self._take(lambda each: self._comes(each))
        to_orbit = [each for each in refused if each.target.kind == ORBIT]
        share = _share(self._joining(to_orbit, ARRIVING)) if to_orbit else ""
        labels = self._labelled([each for each in refused if each not in to_orbit], "turned away")
        for tone, text in self._labelled(to_orbit, "turned away"):
            labels.append((tone, text.replace(", to", f", {share} to", 1) if share else text))
        for place, (tone, text) in enumerate(labels):
            self.stubs.append(_Stub(_GATE + 30 * min(place, 1), 0, tone, text))
        for kind, left in ((QUEUE, _QUEUE + 10), (BUSY, self.left)):
            labels = self._labelled([each for each in self.routes if self._is_here(each.origin, kind)])
            step = min(30, 90 / max(1, len(labels) - 1))
            for place, (tone, text) in enumerate(labels):
                x, room = (left + 20 + step * place, 0) if labels[1:] else (left + 80, 180)
                self.stubs.append(_Stub(x, -self.half, tone, text, room))

    def _absences(self) -> list[tuple[float, float]]:
        """A card above the servers for those that are away. Gives its upper left corner, if there is one."""
        if not (notes := cards.absence_notes(self.layout, self.node)):
            return []
        left, bottom, half = self.right - 42, -max(self.half, 44) - 26, _half_height(notes, 0)
        self.sketch.card(left, bottom - half, 172, 2 * half, "plain", "Servers away", *notes)
        self.sketch.line("lost", (left + 16, -self.half), (left + 16, bottom))
        self.sketch.line("lost", (left + 32, bottom), (left + 32, -self.half))
        return [(left, bottom - 2 * half)]

    def _draw_stubs(self, corners: list[tuple[float, float]]) -> None:
        """From right to left, each label above the upper left `corners` of all that it would run into."""
        for x, y, tone, text, room in sorted(self.stubs, reverse=True):
            width = text_width(text)
            start = x - (width / 2 if width <= room else 20)
            height = min([-self.half - 44, *(top - 12 for left, top in corners if left < start + width + 8)])
            self.sketch.line(tone, (x, y), (x, height + 12))
            self.sketch.label(
                x if width <= room else start, height, text, anchor="middle" if width <= room else "start"
            )
            corners.append((start, height - 9))


def _half_height(notes: list[str], least: float = 36) -> float:
    return max(least, LINE_HEIGHT * (len(notes) + 1) / 2 + 8)


def _share(chances: Iterable[Scalar]) -> str:
    """The chance of a route, which may differ by class or by state. Certainty needs no word."""
    chances = list(chances)
    numbers = [each for each in chances if not isinstance(each, Term)]
    if len(numbers) < len(chances):
        return "some"
    low, high = min(numbers), max(numbers)
    return "" if low == 1 else percent(low) if low == high else f"{percent(low)[:-1]}–{percent(high)}"
