"""The chain that follows one tagged customer, derived from the moves of the station's transitions.

It has the station's variables, which count this customer too, and three more: the customer's `place`, its
`rank` there if that is a queue, and its `retries`. A move that takes k of n customers at random takes this
one with the chance k / n, and one that takes the head or the newest goes by its rank.

The customer is followed until it is DONE, or is GONE without that:

| quantity | it is done when |
|---|---|
| wait | its first service starts |
| response | it leaves for good, served |
| retries | it retries once more than it may |
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from orbitq.model.expressions.terms import Scalar, apply, total, variable
from orbitq.model.measures import MeasurePlan
from orbitq.model.process import Axis, Jump
from orbitq.stations.compiling import StationProcess, compile_layout
from orbitq.stations.frame import BUSY, ORBIT, QUEUE, Flow
from orbitq.stations.parts.arrivals import ArrivalsPart
from orbitq.stations.parts.servers import ServersPart
from orbitq.stations.transitions import (
    ALL,
    HEAD,
    LOST,
    NEWEST,
    OUTSIDE,
    RETRYING,
    SERVED,
    Group,
    Move,
    Place,
    Transition,
)

# The values of `place` in the end. Before that, it is the position of the place's variable.
GONE, DONE = -2, -1

_DONE = Place("done")


class Question(NamedTuple):
    """Which quantity to follow, for which class (or all), and how many retries the customer may make."""

    quantity: str
    klass: int | None = None
    retries: float = 0.0


class _Path(NamedTuple):
    """One thing that a transition may mean to the customer, and its chance."""

    chance: Scalar
    place: Place
    rank: Scalar
    retries: Scalar


def _routes(process: StationProcess) -> set[tuple[Place, Place]]:
    """From which places to which customers are moved."""
    moves = (move for t in process.transitions for move in t.moves if not isinstance(move.target, Group))
    return {
        (move.source.origin if isinstance(move.source, Group) else move.source, move.target) for move in moves
    }


class Tagged:
    """The tagged customer in a station. `rows` are the stations of all rows of a schedule, this one included.

    Attributes:
        process: The chain. Its variable at `axis` is `place`.
        finishing: The rate at which the customer becomes DONE, as a formula of the state.
        loses: Whether a customer who is being followed may be GONE instead.
        places: Where the customer is followed.
        forgets: Whether the variables count only those ahead once the customer is in the queue.
    """

    def __init__(
        self, station: StationProcess, question: Question, rows: Sequence[StationProcess] = ()
    ) -> None:
        self.station, self.question, self.axis = station, question, len(station.axes)
        build, waits = station.build, question.quantity == "wait"
        self._where, self._rank, self._retries = (variable(self.axis + k) for k in range(3))
        self.places = [
            place
            for place in build.places
            if place.klass is not None
            and question.klass in (None, place.klass)
            and not (waits and place.kind == BUSY)
        ]
        queues = waits and any(place.ordered for place in self.places)
        self.forgets = queues and all(map(self._only_those_ahead_matter, rows or [station]))
        jumps = list(self._jumps(station.transitions))
        self.finishing = total(jump.rate for jump in jumps if jump.updates[self.axis] == DONE)
        self.loses = any(jump.updates[self.axis] == GONE for jump in jumps)
        ranks = max((station.axes[place.position].high for place in self.places if place.ordered), default=0)
        axes = (
            Axis("place", GONE, self.axis, 0),
            Axis("rank", 0, ranks, 0),
            Axis("retries", 0, question.retries, 0),
        )
        self.process = replace(
            station.with_jumps(jumps), axes=station.axes + axes, flows={}, measures=MeasurePlan((), {})
        )

    @staticmethod
    def _only_those_ahead_matter(station: StationProcess) -> bool:
        """If so, all else is forgotten as the customer enters the queue. That makes the chain far smaller."""
        frame = station.build.frame
        plain = len(frame.nodes) == len(frame.classes) == 1 and not frame.varying
        declared = all(part.keeps_order for part in station.build.parts)
        return plain and declared and not any((a.kind, b.kind) == (QUEUE, ORBIT) for a, b in _routes(station))

    def _jumps(self, transitions: Sequence[Transition]) -> Iterator[Jump]:
        for place in self.places:
            start = _Path(
                apply("==", self._where, float(place.position)),
                place,
                self._rank if place.ordered else 1.0,
                self._retries,
            )
            for t in transitions:
                yield from (self._jump(t, path) for path in self._follow(t.moves, start))

    def _follow(self, moves: Sequence[Move], path: _Path) -> Iterator[_Path]:
        for k, move in enumerate(moves):
            if move.source is path.place:
                for onward in self._after(move, path):
                    yield from self._follow(moves[k + 1 :], onward) if onward.chance != 0 else ()
                return
            if move.target is path.place and move.target.ordered and move.behind == 0:
                path = path._replace(rank=path.rank + move.number)
        if not isinstance(path.place, Group):  # every group is empty in the end, so that has the chance 0
            yield path

    def _after(self, move: Move, path: _Path) -> Iterator[_Path]:
        """The customer is among those from whom a move takes some."""
        chance, place, rank, _ = path
        if move.which == ALL:
            yield from self._moved(move, path)
        elif move.which == HEAD:
            taken = apply("<=", rank, move.number)
            yield from self._moved(move, path._replace(chance=chance * taken))
            yield path._replace(chance=chance * (1 - taken), rank=rank - move.number)
        elif move.which == NEWEST:
            taken = apply("==", rank, move.among)
            yield from self._moved(move, path._replace(chance=chance * taken, rank=1.0))
            yield path._replace(chance=chance * (1 - taken))
        else:
            each = chance / apply("max", move.among, 1.0)
            ahead = apply("max", rank - 1.0, 0.0) if place.ordered else 0.0
            yield from self._moved(move, path._replace(chance=each * move.number, rank=1.0))
            yield path._replace(chance=each * ahead, rank=rank - 1.0)
            yield path._replace(chance=each * apply("max", move.among - move.number - ahead, 0.0))

    def _moved(self, move: Move, path: _Path) -> Iterator[_Path]:
        target, quantity = move.target, self.question.quantity
        if (quantity, target.kind) in (("wait", BUSY), ("response", SERVED.kind)):
            target = _DONE
        path = path._replace(place=target, rank=move.behind + path.rank if target.ordered else 1.0)
        if quantity == "retries" and isinstance(target, Group) and target.cause == RETRYING:
            spent = apply(">=", path.retries, self.question.retries)
            yield path._replace(chance=path.chance * spent, place=_DONE)
            path = path._replace(chance=path.chance * (1 - spent), retries=path.retries + 1.0)
        yield path

    def _jump(self, t: Transition, path: _Path) -> Jump:
        jump, place, axes = t.times(path.chance).jump(), path.place, self.station.axes
        if place in (_DONE, LOST, SERVED):
            ends = (float(DONE if place is _DONE else GONE), 0.0, 0.0)
            return replace(jump, updates=dict(enumerate([*(float(axis.low) for axis in axes), *ends])))
        updates = dict(jump.updates)
        if self.forgets and place.ordered:
            serving = {each.position for each in self.station.build.where(BUSY)}
            updates |= {k: 0.0 for k in range(self.axis) if k not in serving} | {place.position: path.rank}
        own = (float(place.position), path.rank if place.ordered else 0.0, path.retries)
        return replace(jump, updates=updates | dict(enumerate(own, self.axis)))

    def arrivals(self, probing: bool = False) -> tuple[Scalar, list[Jump]]:
        """The rate at which customers are offered, and the jumps by which the one of a batch at `rank` comes.

        With `probing`, every stream has the rate 1. That shows what one who came would meet, where nobody is
        due.
        """
        station, jumps = self._probed if probing else self.station, []
        for t in station.transitions:
            for k, move in enumerate(t.moves):
                if move.source is OUTSIDE and self.question.klass in (None, move.target.klass):
                    path = _Path(
                        apply("<=", self._rank, move.number),
                        move.target,
                        1.0 if move.number == 1 else self._rank,
                        0.0,
                    )
                    jumps += [self._jump(t, each) for each in self._follow(t.moves[k + 1 :], path)]
        return station.flow(Flow("offered", klass=self.question.klass)), jumps

    @cached_property
    def _probed(self) -> StationProcess:
        return compile_layout(self.station.build.layout, self.station.build.rows, probing=True)

    @property
    def largest_batch(self) -> int:
        return max(len(stream.batch) for stream in self.station.build.layout.every(ArrivalsPart))

    @property
    def settling(self) -> list[list[Jump]]:
        """As for `Process.settling`."""
        ended = Jump("", "", apply("<", self._where, 0.0), {})
        return [[*self._jumps(step), ended] for step in self.station.instant_transitions]

    @property
    def time_scale(self) -> float:
        """The mean time between services when all servers are busy."""
        servers = self.station.build.layout.every(ServersPart)[0]
        return servers.laws[self.question.klass or 0].mean / (
            servers.count if 0 < servers.count < math.inf else 1
        )

    def finishing_flow(self) -> Scalar | None:
        """The rate at which customers become DONE in the long run, if the station's own flows tell it."""
        station, klass = self.station, self.question.klass
        if self.question.quantity != "wait":
            return station.flow(Flow("served", klass=klass)) if self.question.quantity == "response" else None
        # Each who reaches service counts once, on leaving a server, unless some are lost elsewhere.
        routes, after = _routes(station), set(station.build.where(BUSY, None, klass))
        while more := {b for a, b in routes if a in after and b not in (LOST, SERVED)} - after:
            after |= more
        if any(a in after and a.kind != BUSY and b is LOST for a, b in routes):
            return None
        return total(
            t.rate * move.number
            for t in station.transitions
            for move in t.moves
            if move.target in (LOST, SERVED)
            and isinstance(group := move.source, Group)
            and group.origin in after
        )
