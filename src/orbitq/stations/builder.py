"""The builder through which the parts of a station meet.

A part declares its variables and gives its transitions. Where a transition involves the rest of the station,
the part calls the builder: to offer a customer, to turn one away, to release a server. The builder in turn
asks every part of that station what it makes of this. So no part names another.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import NotApplicableError
from orbitq.model.expressions.ranges import Range, ranges_of
from orbitq.model.expressions.terms import Scalar, Term, apply, substitute, total, variable
from orbitq.model.laws import Duration, Phases
from orbitq.model.process import Axis
from orbitq.model.stages import TickStages
from orbitq.stations.frame import AWAY, BUSY, ORBIT, OWN, Counter, Flow
from orbitq.stations.layout import AnyPart, Layout, Part
from orbitq.stations.transitions import (
    ARRIVING,
    LOST,
    RETRYING,
    Branches,
    Count,
    Group,
    Place,
    Transition,
    at_least_0,
    least,
    multinomial,
    positive,
    spare,
)

_ONLY = np.ones(1)


class Entrance(NamedTuple):
    """The places for the phases of a time, and the chance that it begins in each."""

    places: list[Place]
    initial: Floats


class Clock(NamedTuple):
    """The variable that holds the `stage` of a service whose law has no phases. See `stations.embedding`."""

    key: str
    law: Duration
    klass: int
    place: Place
    speed: Scalar
    stages: TickStages
    stage: Term


class Builder:
    """The variables and transitions of a layout.

    Args:
        rows: The layouts of all the rows of a schedule, which must share their variables.
        outline: Take every law as exponential and refuse nothing. That keeps the routes that customers can
            take.
        probing: Let every stream have the rate 1, to show what a customer would meet if one came.
        stages: By class, the stages of the services that are not phase-type. Without it, these are refused.
    """

    def __init__(
        self,
        layout: Layout,
        rows: Sequence[Layout] = (),
        *,
        outline: bool = False,
        probing: bool = False,
        stages: Mapping[int, TickStages] | None = None,
    ) -> None:
        self.layout, self.frame, self.rows = layout, layout.frame, rows or [layout]
        self.outline, self.probing, self.stages = outline, probing, stages
        self.clocks: list[Clock] = []
        self.axes: list[Axis] = []
        self.places: list[Place] = []
        self.entrances: dict[Counter, Entrance] = {}
        self.bounds: dict[Counter, float] = {}  # on the sum over the phases, or over the classes too
        self.own: dict[Counter, Term] = {}
        self.before: dict[Counter, Scalar] = {}  # those that keep their value all through a transition
        self.flows: list[tuple[Flow, Scalar]] = []  # those that are no moves of customers
        self.gamma_laws: list[tuple[float, float]] = []
        self.parts = [copy(part) for part in layout.parts]
        self._at = [[part for part in self.parts if part.node == k] for k in range(len(self.frame.nodes))]
        self._counts: dict[Counter, Count] = {}
        for part in self.parts:
            part.build = self
            part.declare()

    # Declaring.

    def variable(self, name: str, high: float, low: int = 0, start: int = 0) -> Term:
        self.axes.append(Axis(name, low, float(high), start))
        return variable(len(self.axes) - 1)

    def place(self, name: str, high: float, kind: str, node: int, klass: int | None, **details: Any) -> Place:
        """A new place, whose variable's name begins with those of its station and its class."""
        classes = self.frame.classes
        others = klass is not None and len(classes) > 1 and not classes[klass].name
        name = self.frame.prefix(node, klass) + "others_" * others + name
        self.places.append(Place(kind, node, klass, self.variable(name, high).data, **details))
        return self.places[-1]

    def entrance(
        self, kind: str, node: int, klass: int, high: float, initial: Floats = _ONLY, ordered: bool = False
    ) -> list[Place]:
        """The places, one for each phase, to which `enter` sends the customers of a class."""
        names = [kind] if len(initial) == 1 else [f"{kind}_{phase + 1}" for phase in range(len(initial))]
        places = [
            self.place(name, high, kind, node, klass, ordered=ordered, phase=k if names[1:] else None)
            for k, name in enumerate(names)
        ]
        self.entrances[Counter(kind, node, klass)] = Entrance(places, initial)
        self.bounds[Counter(kind, node, klass)] = high
        return places

    def peers(self, part: AnyPart) -> list[AnyPart]:
        """The same part in every row of the schedule."""
        return [row.parts[self.parts.index(part)] for row in self.rows]  # type: ignore[misc]

    def phases(self, key: str, law: Duration) -> Phases:
        """The phases of a law, which is refused by its key if it has none."""
        if self.outline:
            return Phases(_ONLY, np.zeros((1, 1)), np.array([1 / law.mean]))
        if law.law == "gamma":
            self.gamma_laws.append((law.mean, law.scv))
        return law.require_phases(key)

    def refuse(self, message: str) -> None:
        """Refuse something that has no exact solution."""
        if not self.outline:
            raise NotApplicableError(message)

    # Reading the state.

    def where(self, *what: Any) -> list[Place]:
        """The places that `Counter(*what)` counts."""
        counter = Counter(*what)
        return [place for place in self.places if place.is_counted_by(counter)]

    def count(self, *what: Any) -> Count:
        counter = Counter(*what)
        if counter not in self._counts:
            positions = [place.position for place in self.where(*what)]
            self._counts[counter] = Count(total(map(variable, positions)), frozenset(positions))
        return self._counts[counter]

    def formulas(self, terms: Sequence[Scalar], t: Transition | None = None) -> list[Scalar]:
        """Formulas of the frame's counters, in the state before a transition, or at the stage `t`."""
        if not any(isinstance(term, Term) for term in terms):
            return list(terms)
        t, values = t or Transition("", 1.0), {}
        for counter, term in self.frame.counters.items():
            own = self.own.get(counter)
            values[term.data] = (
                t.counted(self.count(*counter)) if own is None else t.values.get(own.data, own)
            )
        values |= {self.frame.counters[counter].data: term for counter, term in self.before.items()}
        return substitute(terms, values)

    def formula(self, term: Scalar) -> Scalar:
        return self.formulas([term])[0] if isinstance(term, Term) else term

    def ranges(self, terms: Sequence[Scalar]) -> list[Range]:
        """Bounds on formulas of the frame's counters, from the places that there are."""
        return ranges_of(terms, [self._range(counter) for counter in self.frame.counters])

    def _range(self, counter: Counter) -> Range:
        if counter in self.before:
            return -math.inf, math.inf
        if (own := self.own.get(counter)) is not None:
            return self.axes[own.data].low, self.axes[own.data].high
        high, places = 0.0, self.where(*counter)
        for node in {place.node for place in places}:
            most = 0.0
            for klass in {place.klass for place in places if place.node == node}:
                highs = sum(self.axes[p.position].high for p in places if (p.node, p.klass) == (node, klass))
                most += min(highs, self.bounds.get(Counter(counter.kind, node, klass), math.inf))
            high += min(most, self.bounds.get(Counter(counter.kind, node), math.inf))
        return 0, high

    def update(self, t: Transition, key: str, updates: Mapping[int, Scalar]) -> Transition:
        """`t` with the new values that a key gives to the model's own variables, read at that stage."""
        if not updates:
            return t
        positions = [self.own[Counter(OWN, None, None, position)].data for position in updates]
        values = dict(zip(positions, self.formulas(list(updates.values()), t), strict=True))
        return t.set(values)._replace(keys=(*t.keys, key))

    def free(self, t: Transition, node: int, klass: int | None = None) -> Scalar:
        """The servers that are neither busy nor away, less those that a class must leave free."""
        reserve = 0.0 if klass is None else self.frame.classes[klass].reserve
        empty = total(t.size(place) for place in self.places if place.kind == AWAY and place.node == node)
        return spare(self.frame.nodes[node].servers - reserve, t.counted(self.count(BUSY, node)) + empty)

    def room(self, t: Transition, node: int, klass: int) -> list[tuple[Part, Scalar]]:
        """The parts of a station that take in customers of a class, each with its room."""
        return [(part, room) for part in self._at[node] if (room := part.room(t, klass)) != 0]

    def takes_singly(self, node: int, klass: int) -> bool:
        """Whether a batch must be offered one by one. It must if the chance of joining the orbit varies."""
        orbit = self.frame.nodes[node].orbit
        varies = isinstance(self.return_chance(orbit, klass, ARRIVING), Term)
        return varies or any(part.takes_singly(klass) for part in self._at[node] + self._at[orbit])

    def return_chance(self, node: int, klass: int, cause: str) -> Scalar:
        return total(part.return_chance(klass, cause) for part in self._at[node])

    # Moving customers.

    def enter(
        self, t: Transition, group: Group, kind: str, node: int, number: Scalar = 1.0, most: float = 1
    ) -> Branches:
        """Put `number` (at most `most`) of a group into service or an orbit, each in a phase of its own."""
        places, initial = self.entrances[Counter(kind, node, group.klass)]
        for chance, shares in multinomial(initial, number, most):
            branch = t.times(chance)
            for phase, share in shares:
                branch = branch.move(group, places[phase], share)
            yield branch

    def take_any(self, t: Transition, kind: str, node: int, cause: str) -> Iterator[tuple[Transition, Group]]:
        """Take a random customer from all the places of one kind. There must be one where `t` happens."""
        places, everyone = self.where(kind, node), apply("max", t.counted(self.count(kind, node)), 1.0)
        for place in places:
            yield t.times(t.size(place) / everyone if places[1:] else 1.0).take(place, cause)

    def offer(
        self, t: Transition, group: Group, node: int, *, front: bool = False, forcing: bool = True
    ) -> Iterator[tuple[Transition, bool]]:
        """Let one customer take a server or a waiting place. Each branch says whether it did."""
        assert group.klass is not None
        rest = [t]
        for part, room in self.room(t, node, group.klass):
            forks, rest = [fork for each in rest for fork in each.fork(positive(room))], []
            for branch, fits in forks:
                if fits:
                    yield from ((each, True) for each in part.admit(branch, group, 1.0, 1, front))
                    continue
                for each in part.seize(branch, group) if forcing else [branch]:
                    if each.size(group) == 0:
                        yield each, True
                    else:
                        rest.append(each)
        yield from ((each, False) for each in rest)

    def attempt(self, t: Transition, group: Group, node: int) -> Branches:
        """Offer one customer, who is turned away if there is no room."""
        for branch, admitted in self.offer(t, group, node):
            if admitted:
                yield branch
            else:
                refused = self.turn_away(branch, group, node)
                yield from self._in_turn(node, refused, lambda part, each: part.after_refusal(each, group))

    def displace(self, t: Transition, group: Group, node: int) -> Branches:
        """Let one who has lost a server take another, or the head of the queue, or else be turned away."""
        for branch, admitted in self.offer(t, group, node, front=True, forcing=False):
            yield from [branch] if admitted else self.turn_away(branch, group, node)

    def turn_away(self, t: Transition, group: Group, node: int) -> Branches:
        """One customer joins the orbit that serves this station, or is lost."""
        cause = RETRYING if group.cause == RETRYING else ARRIVING
        for branch, stays in self.may_return(t, group, self.frame.nodes[node].orbit, cause):
            yield branch if stays else branch.end(group, LOST)

    def may_return(
        self, t: Transition, group: Group, node: int, cause: str
    ) -> Iterator[tuple[Transition, bool]]:
        """Let one customer choose whether to join a station's orbit. Each branch says whether it did."""
        assert group.klass is not None
        chance = self.return_chance(node, group.klass, cause)
        # One who retries has kept its place, even in an orbit that a schedule has made too small.
        fits = 1.0 if cause == RETRYING or chance == 0 else positive(self.orbit_room(t, node, group.klass))
        for branch, joins in t.fork(chance * fits):
            yield from (
                ((each, True) for each in self.enter(branch, group, ORBIT, node))
                if joins
                else [(branch, False)]
            )

    def orbit_room(self, t: Transition, node: int, klass: int | None) -> Scalar:
        bound = self.bounds.get(Counter(ORBIT, node, klass), 0.0)
        return bound and spare(bound, t.counted(self.count(ORBIT, node, klass)))

    def send_to_orbit(self, t: Transition, group: Group, node: int, number: float = 1.0) -> Branches:
        """`number` of a group join the orbit that serves this station, as far as it has room.

        The rest are lost.
        """
        node = self.frame.nodes[node].orbit
        joining = least(number, at_least_0(self.orbit_room(t, node, group.klass)))
        for branch in self.enter(t, group, ORBIT, node, joining, number) if joining != 0 else [t]:
            yield branch.end(group, LOST)

    def after_service(self, t: Transition, node: int) -> Iterator[tuple[Transition, bool]]:
        """Each branch says whether the server that has finished is gone."""
        staying = [t]
        for part in self._at[node]:
            branches = [branch for each in staying for branch in part.after_service(each)]
            yield from (branch for branch in branches if branch[1])
            staying = [each for each, gone in branches if not gone]
        yield from ((each, False) for each in staying)

    def rejoin(self, t: Transition, group: Group, node: int) -> Branches:
        return self._in_turn(node, [t], lambda part, each: part.rejoin(each, group))

    def begin_service(self, t: Transition, group: Group, node: int) -> Branches:
        """Give one customer a server that is known to be free."""
        return self._at[node][0].admit(t, group, 1.0, 1, False)

    def release(self, branches: Iterable[Transition], node: int) -> Branches:
        """Let a server that has become free take its next customer."""
        return self._in_turn(node, branches, lambda part, each: part.fill(each))

    def _in_turn(
        self, node: int, branches: Iterable[Transition], ask: Callable[[Part, Transition], Branches]
    ) -> Branches:
        for branch in branches:
            stage = [branch]
            for part in self._at[node]:
                stage = [new for each in stage for new in ask(part, each)]
            yield from stage

    def settled(self, branches: Iterable[Transition]) -> Branches:
        """The complete transitions that can happen."""
        for t in branches:
            if t.rate != 0:
                for part in self.parts:
                    t = part.settle(t)
                yield t
