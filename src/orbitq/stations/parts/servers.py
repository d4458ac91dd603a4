"""Identical servers: who takes one, how a service advances, and where a customer goes from there."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from pydantic import Field

from orbitq.errors import located
from orbitq.model.chain import updates_of
from orbitq.model.expressions.terms import Scalar, apply, total, variable
from orbitq.model.laws import Law, Phases
from orbitq.model.phrases import so_many, the_share
from orbitq.model.sections import Number, Section
from orbitq.model.stages import TickStages
from orbitq.stations.builder import Builder, Clock
from orbitq.stations.frame import BUSY, OWN, Counter
from orbitq.stations.layout import Part
from orbitq.stations.questions import FormField, FormGroup, a_chance
from orbitq.stations.transitions import (
    FINISHED,
    SENT_ON,
    SERVED,
    Branches,
    Group,
    Place,
    Transition,
    entry,
    positive,
)

PREEMPTED = "preempted"
_ONE_PHASE = Phases(np.ones(1), np.zeros((1, 1)), np.ones(1))


class Servers(Section):
    """Identical servers.

    Examples:
        >>> orbitq.Servers(count=5, service=orbitq.Exponential(mean=2)).count
        5
    """

    count: Number = Field(1, description="How many there are.")
    service: Law = Field(description='The law of a service, such as { law = "exponential", mean = 1 }.')
    feedback: Number = Field(0, description="The chance that a finished customer needs service again.")
    speed: Number = Field(1, description="Every service advances at this speed; 0 halts them.")
    on_start: dict[str, Number] = Field({}, description="Updates of own variables as a service starts.")
    on_finish: dict[str, Number] = Field({}, description="Updates of own variables as a service finishes.")

    _form: ClassVar = (
        FormGroup(
            "station",
            [
                FormField("count", "servers", "Servers", "14", hint="Agents, lines or workers", kind="count"),
                FormField(
                    "service.mean", "mean_service", "Mean service time", "4", hint="In the same unit of time"
                ),
                FormField(
                    "service.scv", "service_scv", "Variability of service", empty="1", hint="Variance / mean²"
                ),
                a_chance("feedback", "Need service again"),
                FormField("speed", "speed", "Speed of service", empty="1", hint="2 is twice as fast"),
            ],
        ),
    )


class ServersPart(Part, section=Servers):
    """`laws` has each class's law of service, and `keys` the key that states it."""

    build: Builder
    stated: Servers

    def work_out(self) -> None:
        frame, key, stated = self.frame, self.key, self.stated
        self.feedback = frame.number(f"{key}.feedback", stated.feedback, 1)
        self.count = frame.nodes[self.node].servers = frame.scope.whole(f"{key}.count", stated.count)
        common = stated.service._resolve(frame.scope, f"{key}.service")
        self.keys = [f"{each.key if each.own('service') else key}.service" for each in frame.classes]
        self.laws = [
            each.own("service")._resolve(frame.scope, key) if each.own("service") else common
            for each, key in zip(frame.classes, self.keys, strict=True)
        ]
        self.speed = frame.number(f"{key}.speed", stated.speed)
        self.on_start, self.on_finish = (self._updates(name) for name in ("on_start", "on_finish"))
        site = frame.nodes[self.node]
        site.feeds_back = self.feedback != 0 or any(node == self.node for node, _ in site.next)
        site.counts_starts = bool(self.on_start)
        self.keeps_order = True
        self.conserves_work = self.speed == 1 and not any(c.preempts or c.reserve for c in frame.classes)

    @property
    def general(self) -> list[int]:
        """The classes whose law of service is not phase-type."""
        return [k for k, law in enumerate(self.laws) if law.phases is None and not law.whole_shape]

    def _updates(self, name: str) -> dict[int, Scalar]:
        if not (stated := getattr(self.stated, name)):
            return {}
        own = {term.data for counter, term in self.frame.counters.items() if counter.kind == OWN}
        with located(self.key):
            return updates_of(name, stated, self.frame.names, own)

    def sentences(self) -> list[tuple[str, list[str]]]:
        said, classes = [f"{so_many(self.count, 'server').capitalize()}."], self.frame.classes
        laws = {each.own("service") and each.name: law for each, law in zip(classes, self.laws, strict=True)}
        said += [f"A service of “{name}” takes {law.words}." for name, law in laws.items() if name]
        if None in laws:
            said.append(f"{'Any other' if len(laws) > 1 else 'A service'} takes {laws[None].words}.")
        said += [f"Services advance at the speed {self.stated.speed}."] * (self.speed != 1)
        said += [f"After it, {the_share(self.feedback)} need another at once."] * (self.feedback != 0)
        for node, chance in self.frame.nodes[self.node].next:
            said.append(
                f"Of those who are done, {the_share(chance)} go on to “{self.frame.nodes[node].name}”."
            )
        if (owner := self.frame.nodes[self.node].orbit) != self.node:
            said.append(f"Those who are turned away may join the orbit of “{self.frame.nodes[owner].name}”.")
        return [("Service", said)]

    def declare(self) -> None:
        build = self.build
        staged = self.general if build.stages is not None else []
        self._phases = [
            _ONE_PHASE if klass in staged else build.phases(key, law)
            for klass, (key, law) in enumerate(zip(self.keys, self.laws, strict=True))
        ]
        self._places = [
            build.entrance(BUSY, self.node, klass, self.count, phases.initial)
            for klass, phases in enumerate(self._phases)
        ]
        build.bounds[Counter(BUSY, self.node)] = self.count
        self._exits: dict[int, Scalar] = {}
        for klass in staged:
            stages = (build.stages or {}).get(klass, TickStages(np.zeros(1), np.ones(1), 0))
            stage = build.variable(
                f"{self.frame.prefix(self.node, klass)}service_stage", len(stages.exits) - 1
            )
            key, law, [place] = self.keys[klass], self.laws[klass], self._places[klass]
            build.clocks.append(Clock(key, law, klass, place, self.speed, stages, stage))
            self._exits[klass] = entry(stages.exits, stage)

    def transitions(self) -> Branches:
        speed = self.build.formula(self.speed)
        for klass, (places, phases) in enumerate(zip(self._places, self._phases, strict=True)):
            for phase, place in enumerate(places):
                working = Transition("advance", variable(place.position)).scaled(speed)
                for onward in np.flatnonzero(phases.moves[phase]).tolist():
                    yield working.times(float(phases.moves[phase, onward])).move(place, places[onward])
                ending = working._replace(name="finish").times(
                    self._exits.get(klass, float(phases.exits[phase]))
                )
                if ending.rate != 0:
                    yield from self._finish(*ending.take(place, FINISHED))

    def _finish(self, t: Transition, group: Group) -> Branches:
        build, node = self.build, self.node
        for stage, gone in build.after_service(t, node):
            for branch, staying in self._next_steps(stage, group):
                if staying is not None and not gone:
                    yield from self._serve_again(branch, staying)
                    continue
                moved = [branch] if staying is None else build.attempt(branch, staying, node)
                done = map(self._finished, moved)
                yield from done if gone else build.release(done, node)

    def _serve_again(self, t: Transition, group: Group) -> Branches:
        """The customer joins the queue, and its server takes the next. If it cannot, it keeps the server."""
        build, node = self.build, self.node
        reserves = any(each.reserve for each in self.frame.classes)
        for branch in build.rejoin(t, group, node):
            if branch.size(group) != 0:
                yield from (self._started(self._finished(k)) for k in build.enter(branch, group, BUSY, node))
                continue
            taken = build.release([self._finished(branch)], node)
            # If the server goes to a class with a reserve, another is still free for this customer.
            yield from build.release(taken, node) if reserves else taken

    def _started(self, t: Transition) -> Transition:
        return self.build.update(t, f"{self.key}.on_start", self.on_start)

    def _finished(self, t: Transition) -> Transition:
        return self.build.update(t, f"{self.key}.on_finish", self.on_finish)

    def _next_steps(self, t: Transition, group: Group) -> Iterator[tuple[Transition, Group | None]]:
        """Where a finished customer goes.

        One who stays at this station is left in the group that is given.
        """
        build, site = self.build, self.frame.nodes[self.node]
        for stage, again in t.fork(build.formula(self.feedback)):
            if again:
                yield stage, group
                continue
            for branch, returned in build.may_return(stage, group, self.node, FINISHED):
                if returned:
                    yield branch, None
                    continue
                if site.leaving != 0:
                    yield branch.scaled(build.formula(site.leaving)).end(group, SERVED), None
                for node, chance in site.next:
                    onward = Group(group, group.klass, SENT_ON, node)
                    sent = branch.scaled(build.formula(chance)).move(group, onward)
                    if node == self.node:
                        yield sent, onward
                    else:
                        yield from ((each, None) for each in build.attempt(sent, onward, node))

    def room(self, t: Transition, klass: int) -> Scalar:
        return self.build.free(t, self.node, klass)

    def admit(self, t: Transition, group: Group, number: Scalar, most: float, front: bool) -> Branches:
        assert group.klass is not None
        if group.resumes and group.origin.phase is not None:
            yield t.move(group, self._places[group.klass][group.origin.phase])
            return
        for branch in self.build.enter(t, group, BUSY, self.node, number, min(most, self.count)):
            yield branch if group.resumes else self._started(branch)

    def takes_singly(self, klass: int) -> bool:
        return bool(self.on_start) or self.frame.classes[klass].preempts

    def seize(self, t: Transition, group: Group) -> Branches:
        """A class that preempts takes the server of a random customer of the lowest priority below it."""
        assert group.klass is not None
        classes = self.frame.classes
        mine = classes[group.klass]
        for level in sorted({c.priority for c in classes if mine.preempts and c.priority < mine.priority}):
            places: list[Place] = [
                place for k, each in enumerate(classes) if each.priority == level for place in self._places[k]
            ]
            served = total(map(t.size, places))
            for place in places:
                share = t.size(place) / apply("max", served, 1.0) if places[1:] else positive(served)
                taken, victim = t.times(share).take(place, PREEMPTED)
                victim.resumes = True
                for branch in self.admit(taken, group, 1.0, 1, False):
                    yield from self.build.displace(branch, victim, self.node)
            t = t.times(apply("==", served, 0.0))
        yield t
