"""Servers that go away, one at a time: breakdowns, vacations, outgoing calls, wrap-up and breaks."""

import math
from collections.abc import Callable, Iterator
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from orbitq.errors import InputError, located
from orbitq.model.expressions.syntax import check_name
from orbitq.model.expressions.terms import Scalar, variable
from orbitq.model.laws import Law
from orbitq.model.measures import Planner
from orbitq.model.phrases import the_rate, the_share
from orbitq.model.sections import Number, Section, Text
from orbitq.stations.builder import Builder
from orbitq.stations.frame import AWAY, BUSY, Counter, Flow
from orbitq.stations.layout import Part
from orbitq.stations.questions import FormField, FormGroup, a_chance, one_of
from orbitq.stations.transitions import LOST, Branches, Place, Transition, at_least_0

_FATES = {
    "resume": "keeps the server, and goes on afterwards",
    "queue": "starts afresh from the head of the queue",
    "orbit": "joins the orbit",
    "lost": "is lost",
}


class Absence(Section):
    """A reason for which one server at a time goes away.

    Examples:
        >>> orbitq.Absence(name="repair", busy_rate=0.01, length=orbitq.Exponential(mean=5)).interrupted
        'resume'
    """

    name: Text | None = Field(None, description="Adds the measure <name>_mean_away.")
    length: Law = Field(description='The law of the time away, such as { law = "exponential", mean = 1 }.')
    busy_rate: Number = Field(0, description="The rate at which each serving server goes.")
    idle_rate: Number = Field(0, description="The rate at which each idle server goes.")
    after_service: Number = Field(0, description="The chance that a server goes as it finishes a service.")
    repeat: Number = Field(0, description="The chance that one who returns goes again at once.")
    interrupted: Literal["resume", "queue", "orbit", "lost"] = Field(
        "resume", description="What becomes of the customer of a server that goes."
    )

    _form: ClassVar = (
        FormGroup(
            "absence",
            [
                FormField("length.mean", "mean_time_away", "Mean time away", "1"),
                a_chance("after_service", "Go after a service", "0.5", name="away_after_service"),
                FormField(
                    "busy_rate", "busy_away_rate", "Rate of going when busy", "", "0", "As in a breakdown"
                ),
                FormField(
                    "idle_rate",
                    "idle_away_rate",
                    "Rate of going when idle",
                    "",
                    "0",
                    "As for an outgoing call",
                ),
                a_chance("repeat", "Go again on returning", name="away_again"),
                one_of(
                    "interrupted",
                    "One who is cut off",
                    {"Resumes": None, "Queues again": "queue", "Tries later": "orbit", "Is lost": "lost"},
                ),
            ],
            "Servers go away at times",
            on=False,
        ),
    )


class AbsencePart(Part, section=Absence):
    """`tag` numbers the absences of the whole model."""

    build: Builder
    stated: Absence

    def name_variables(self) -> None:
        frame = self.frame
        self.tag = sum(counter.kind == AWAY and counter.tag is not None for counter in frame.counters)
        frame.counter(AWAY, self.node, None, self.tag)
        self._first_at = [node for node in (None, self.node) if Counter(AWAY, node) not in frame.counters]
        self._first_at = [node for node in self._first_at if node is None or frame.nodes[node].name]
        for node in self._first_at:
            frame.add_name(
                frame.prefix(node) + AWAY, frame.counter(AWAY, node), f"servers away{frame.whose(node)}"
            )

    def work_out(self) -> None:
        frame, key, stated = self.frame, self.key, self.stated
        if stated.name is not None:
            with located(f"{key}.name"):
                check_name(f"{stated.name}_mean_away")
        self.length = stated.length._resolve(frame.scope, f"{key}.length")
        self.busy_rate = frame.number(f"{key}.busy_rate", stated.busy_rate)
        self.idle_rate = frame.number(f"{key}.idle_rate", stated.idle_rate)
        self.after_finish = frame.number(f"{key}.after_service", stated.after_service, 1)
        self.repeat = frame.number(f"{key}.repeat", stated.repeat, 1)
        if self.idle_rate != 0 and frame.nodes[self.node].servers == math.inf:
            raise InputError(
                f"{key}.idle_rate: needs a finite `count` of servers, or there is no end of idle ones."
            )
        if stated.interrupted not in ("resume", "lost", *frame.nodes[self.node].tables):
            raise InputError(
                f'{key}.interrupted: is "{stated.interrupted}", but the station has none. Add '
                f'[{frame.nodes[self.node].key}{stated.interrupted}], or choose "resume" or "lost".'
            )

    def measures(self, planner: Planner, rate: Callable[[Flow], Scalar]) -> Iterator[tuple[str, Scalar, str]]:
        frame, words = self.frame, "Servers away, on average"
        for node in self._first_at:
            yield (
                f"{frame.prefix(node)}mean_away",
                planner.mean(frame.counter(AWAY, node)),
                words + frame.whose(node),
            )
        if name := self.stated.name:
            mean = planner.mean(frame.counter(AWAY, self.node, None, self.tag))
            yield f"{frame.prefix(self.node)}{name}_mean_away", mean, f"{words}, for “{name}”"

    def sentences(self) -> list[tuple[str, list[str]]]:
        fate = _FATES[self.stated.interrupted]
        said = [
            (self.busy_rate, f"Each serving server goes at {the_rate(self.busy_rate)}. Its customer {fate}."),
            (self.idle_rate, f"Each idle server goes at {the_rate(self.idle_rate)}."),
            (self.after_finish, f"Of the servers that finish a service, {the_share(self.after_finish)} go."),
            (1.0, f"The time away is {self.length.words}."),
            (self.repeat, f"Of those who return, {the_share(self.repeat)} go again at once."),
        ]
        heading = f"Absence: {self.stated.name}" if self.stated.name else "Absence"
        return [(heading, [sentence for number, sentence in said if number != 0])]

    def declare(self) -> None:
        """A place for each phase of the time away, and as many for each place of a customer held."""
        build, node, count = self.build, self.node, self.frame.nodes[self.node].servers
        self._phases = build.phases(f"{self.key}.length", self.length)
        size = len(self._phases.initial)
        names = [f"away_{self.tag + 1}" + f"_{phase + 1}" * (size > 1) for phase in range(size)]
        self._empty = [build.place(name, count, AWAY, node, None, away=self.tag) for name in names]
        build.bounds[Counter(AWAY, node)] = count
        self._serving = [place for place in build.where(BUSY, node) if place.away is None]
        holds = self.stated.interrupted == "resume" and any(each.busy_rate != 0 for each in build.peers(self))
        self._held: dict[Place, list[Place]] = {
            place: [
                build.place(
                    f"held{f'_{place.phase + 1}' if place.phase is not None else ''}_{name}",
                    count,
                    BUSY,
                    node,
                    place.klass,
                    away=self.tag,
                    vacated=empty,
                )
                for name, empty in zip(names, self._empty, strict=True)
            ]
            for place in (self._serving if holds else ())
        }

    def _leave(
        self, t: Transition, customer: Place | None = None, held: list[Place] | None = None
    ) -> Branches:
        """A server begins its time away: alone, or with a customer who goes to the places `held`."""
        for phase in np.flatnonzero(self._phases.initial).tolist():
            branch = t.times(float(self._phases.initial[phase]))
            yield (
                branch.move(customer, held[phase])
                if customer and held
                else branch.add(self._empty[phase].position, 1.0)
            )

    def transitions(self) -> Branches:
        build, node = self.build, self.node
        if self.idle_rate != 0:
            idle = at_least_0(build.free(Transition("", 1.0), node))
            yield from self._leave(Transition("go_away", idle).scaled(build.formula(self.idle_rate)))
        for place in self._serving if self.busy_rate != 0 else ():
            going = Transition("interrupt", variable(place.position)).scaled(build.formula(self.busy_rate))
            yield from self._interrupt(going, place)
        yield from self._time_away(self._empty, None)
        for place, held in self._held.items():
            yield from self._time_away(held, place)

    def _interrupt(self, t: Transition, place: Place) -> Branches:
        build, fate = self.build, self.stated.interrupted
        if fate == "resume":
            yield from self._leave(t, place, self._held[place])
            return
        t, group = t.take(place, "interrupted")
        for branch in self._leave(t):
            if fate == "lost":
                yield branch.end(group, LOST)
            else:
                yield from (build.displace if fate == "queue" else build.send_to_orbit)(
                    branch, group, self.node
                )

    def _time_away(self, places: list[Place], serving: Place | None) -> Branches:
        """The time away advances and ends. `serving` is where a held customer goes back to."""
        phases = self._phases
        for phase, place in enumerate(places):
            here = variable(place.position)
            for onward in np.flatnonzero(phases.moves[phase]).tolist():
                t = Transition("advance", here * float(phases.moves[phase, onward]))
                yield (
                    t.move(place, places[onward])
                    if serving
                    else t.add(place.position, -1.0).add(places[onward].position, 1.0)
                )
            ending = Transition("come_back", here * float(phases.exits[phase]))
            for t, again in ending.fork(self.build.formula(self.repeat)):
                if serving:
                    yield from self._leave(t, place, places) if again else [t.move(place, serving)]
                else:
                    t = t.add(place.position, -1.0)
                    yield from self._leave(t) if again else self.build.release([t], self.node)

    def after_service(self, t: Transition) -> Iterator[tuple[Transition, bool]]:
        for branch, goes in t.fork(self.build.formula(self.after_finish)):
            yield from ((each, True) for each in self._leave(branch)) if goes else [(branch, False)]
