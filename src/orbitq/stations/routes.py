"""The routes that customers can take, whatever the laws: for diagrams, and to tell what cannot happen."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from orbitq.model.expressions.ranges import Range, ranges_of
from orbitq.model.expressions.terms import Scalar, Term, substitute, total
from orbitq.stations.compiling import compile_layout
from orbitq.stations.frame import Counter, Flow
from orbitq.stations.layout import Layout
from orbitq.stations.transitions import Group, Place


class Route(NamedTuple):
    """Customers go from `origin` to `target` for a `cause`.

    `via` is where they make a first attempt on the way.
    """

    origin: Place
    target: Place
    cause: str
    klass: int | None
    via: int | None
    stream: int | None


class Outline:
    """A station's chain with every law taken as exponential, and what can happen in it.

    A place counts as reached once a transition that can fire adds to it, as far as interval arithmetic can
    tell. Unless the station starts `empty`, every place does.
    """

    def __init__(self, layout: Layout, rows: Sequence[Layout] = (), empty: bool = True) -> None:
        self.process = process = compile_layout(layout, rows, outline=True)
        whole = [(axis.low, axis.high) for axis in process.axes]
        self._ranges: list[Range] = (
            [(axis.start, axis.start) for axis in process.axes] if empty else list(whole)
        )
        while True:
            rates = self._bounds([t.rate for t in process.transitions])
            self._possible = [t for t, rate in zip(process.transitions, rates, strict=True) if rate[1] > 0]
            steps = [(k, step) for t in self._possible for k, step in t.steps.items() if k >= 0]
            reached = {
                k
                for (k, _), step in zip(steps, self._bounds([s for _, s in steps]), strict=True)
                if step != (0, 0)
            }
            reached = {
                k for k in reached.union(*(t.values for t in self._possible)) if self._ranges[k] != whole[k]
            }
            if not reached:
                break
            for k in reached:
                self._ranges[k] = whole[k]

    def _bounds(self, formulas: Sequence[Scalar]) -> list[Range]:
        return ranges_of(formulas, self._ranges)

    def can_flow(self, flow: Flow) -> bool:
        return self._bounds([self.process.flow(flow)])[0][1] > 0

    @cached_property
    def counter_ranges(self) -> dict[Counter, Range]:
        """The values that each of the frame's counters can take."""
        build, terms = self.process.build, [*self.process.build.frame.counters.values()]
        pairs = zip(build.ranges(terms), self._bounds(build.formulas(terms)), strict=True)
        return dict(
            zip(
                build.frame.counters,
                ((low, min(high, most)) for (low, high), (_, most) in pairs),
                strict=True,
            )
        )

    def routes(self) -> list[Route]:
        """Every route that can be taken. Where a move forms no group, its transition names the cause."""
        moves = [(t, move) for t in self._possible for move in t.moves if not isinstance(move.target, Group)]
        found = []
        for (t, move), number in zip(moves, self._bounds([move.number for _, move in moves]), strict=True):
            source, target = move.source, move.target
            if number[1] > 0 and isinstance(source, Group):
                found.append(
                    Route(source.origin, target, source.cause, source.klass, source.node, source.stream)
                )
            elif number[1] > 0 and (source.kind, source.node) != (target.kind, target.node):
                found.append(Route(source, target, t.name, source.klass, None, None))
        return list(dict.fromkeys(found))

    def rate_of(self, route: Route) -> tuple[float, bool] | None:
        """The rate at which a route's cause strikes its kind of place, and whether that is for each customer.

        It is None unless the cause is an event of its own, with such a rate in a few trial states.
        """
        build, origin = self.process.build, route.origin
        if build.frame.varying:
            return None
        places = [place.position for place in build.where(origin.kind, origin.node)]
        rate = total(
            t.rate
            for t in self._possible
            for move in t.moves[:1]
            if move.source.position in places and getattr(move.target, "cause", t.name) == route.cause
        )
        empty = {k: float(axis.start) for k, axis in enumerate(self.process.axes)}
        crowded = empty | {place.position: 1.0 for place in build.places if place.position not in places}
        one, two, among = (
            substitute([rate], state | {origin.position: number})[0]
            for state, number in ((empty, 1.0), (empty, 2.0), (crowded, 1.0))
        )
        if isinstance(one, Term) or isinstance(two, Term) or isinstance(among, Term) or one == 0:
            return None
        each = math.isclose(two, 2 * one)
        return (one, each) if math.isclose(among, one) and (each or math.isclose(two, one)) else None
