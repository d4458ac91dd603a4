"""The orbit: who joins it, how they retry, and when they give up. Each class has one of its own."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from orbitq.errors import InputError
from orbitq.model.expressions.terms import Scalar, Term, apply, variable
from orbitq.model.laws import Duration, Law, Phases
from orbitq.model.phrases import so_many, the_rate, the_share
from orbitq.model.sections import Number, Section
from orbitq.stations.builder import Builder
from orbitq.stations.frame import BUSY, ORBIT, CustomerClass
from orbitq.stations.layout import Part
from orbitq.stations.questions import FormField, FormGroup, a_chance
from orbitq.stations.transitions import (
    ABANDONING,
    ARRIVING,
    FINISHED,
    LOST,
    RETRYING,
    Branches,
    Group,
    Transition,
    positive,
)

_RATES = ("retrial_rate", "constant_rate", "abandon_rate")
_CHANCES = {
    ARRIVING: "after_block",
    RETRYING: "after_retry",
    ABANDONING: "after_abandon",
    FINISHED: "after_service",
}


class Orbit(Section):
    """Where customers stay between attempts. As a class's own `orbit`, it replaces the keys that it gives.

    Examples:
        >>> orbitq.Orbit(retrial_rate=0.5, after_abandon=0.3).after_block
        1
    """

    retrial_rate: Number = Field(None, description="Retries per unit of time of each customer in orbit (0).")
    constant_rate: Number = Field(0, description="Further retries per unit of time of the whole orbit.")
    delay: Law | None = Field(None, description="The law of the time to a retry, in place of retrial_rate.")
    capacity: Number = Field(math.inf, description="Places; one who finds none leaves.")
    abandon_rate: Number = Field(0, description="The rate at which each customer in orbit gives up.")
    after_block: Number = Field(1, description="The chance that a first attempt turned away joins the orbit.")
    after_retry: Number = Field(1, description="The chance that a retry which finds no room stays in orbit.")
    after_abandon: Number = Field(
        0, description="The chance that one who abandons the queue joins the orbit."
    )
    after_service: Number = Field(
        0, description="The chance that one who is done, and not fed back, joins it."
    )
    collision: Number = Field(0, description="The chance that an attempt without room ousts one in service.")

    _form: ClassVar = (
        FormGroup(
            "orbit",
            [
                FormField("retrial_rate", "mean_retry_time", "Mean time to a retry", "10", formula="1 / {}"),
                a_chance("after_block", "Retry if turned away", empty="1"),
                a_chance("after_retry", "Retry after a failed retry", empty="1"),
                a_chance("after_abandon", "Retry after hanging up", "0.5"),
                a_chance("after_service", "Return after service"),
                a_chance("collision", "Collide if turned away"),
            ],
            "Customers come back and try again",
        ),
    )


@dataclass(frozen=True, eq=False)
class OrbitRules:
    """The numbers of one class's orbit. An exponential `delay` is given as the `retrial_rate` instead."""

    capacity: float
    delay: Duration | None
    delay_key: str
    retrial_rate: Scalar
    constant_rate: Scalar
    abandon_rate: Scalar
    after_block: Scalar
    after_retry: Scalar
    after_abandon: Scalar
    after_service: Scalar
    collision: Scalar


class OrbitPart(Part, section=Orbit):
    """`rules` has those of each class that has an orbit here. `stated` is None if only classes state one."""

    build: Builder
    stated: Orbit | None

    def work_out(self) -> None:
        classes = enumerate(self.frame.classes)
        self.rules = {k: self._rules_of(each) for k, each in classes if self.stated or each.own("orbit")}
        self.conserves_work = self.keeps_order = all(each.collision == 0 for each in self.rules.values())

    def _rules_of(self, klass: CustomerClass) -> OrbitRules:
        frame, common = self.frame, self.stated or Orbit.model_construct()
        given: dict[str, tuple[str, Any]] = {name: (f"{self.key}.{name}", value) for name, value in common}
        for key, section in ((self.key, common), (f"{klass.key}.orbit", klass.own("orbit"))):
            if section is not None and section.delay is not None and section.retrial_rate is not None:
                raise InputError(f"{key}: `delay` stands in place of `retrial_rate`. Remove one of them.")
        if (own := klass.own("orbit")) is not None:
            names = own.model_fields_set
            names = names | {"delay", "retrial_rate"} if names & {"delay", "retrial_rate"} else names
            given |= {name: (f"{klass.key}.orbit.{name}", getattr(own, name)) for name in names}
        key, law = given["delay"]
        delay: Duration | None = law._resolve(frame.scope, key) if law else None
        numbers = {name: frame.number(given[name][0], given[name][1] or 0) for name in _RATES}
        numbers |= {name: frame.number(*given[name], 1) for name in (*_CHANCES.values(), "collision")}
        if delay and delay.phases and delay.is_exponential:
            numbers["retrial_rate"] = float(delay.phases.exits[0])
            delay = None
        return OrbitRules(frame.scope.whole(*given["capacity"]), delay, key, **numbers)

    def sentences(self) -> list[tuple[str, list[str]]]:
        classes, told = self.frame.classes, {}
        for klass, rules in self.rules.items():
            joining = [
                (rules.after_block, "turned away"),
                (rules.after_abandon, "who abandon"),
                (rules.after_service, "who are done"),
            ]
            groups = [f"{the_share(share)} of those {who}" for share, who in joining if share != 0]
            said = [f"Where customers wait to try again: {', '.join(groups) or 'none do'}."]
            said += [f"The time to a retry is {rules.delay.words}."] if rules.delay else []
            for number, sentence in (
                (rules.retrial_rate, f"Each retries at {the_rate(rules.retrial_rate)}."),
                (rules.constant_rate, f"The orbit as a whole retries at {the_rate(rules.constant_rate)}."),
                (1 - rules.after_retry, f"After a failed retry, {the_share(1 - rules.after_retry)} give up."),
                (rules.abandon_rate, f"Each gives up at {the_rate(rules.abandon_rate)}."),
                (
                    rules.collision,
                    f"Of the attempts without room, {the_share(rules.collision)} oust one in service.",
                ),
                (rules.capacity < math.inf, f"It has {so_many(rules.capacity, 'place')}."),
            ):
                said += [sentence] * (number != 0)
            told[f"Orbit: {classes[klass].name}" if classes[klass].own("orbit") else "Orbit"] = said
        return list(told.items())

    def declare(self) -> None:
        build = self.build
        # The time to a retry at a `retrial_rate` has one phase, whose rate is multiplied by that.
        unit = Phases(np.ones(1), np.zeros((1, 1)), np.ones(1))
        self._phases = {
            k: build.phases(r.delay_key, r.delay) if r.delay else unit for k, r in self.rules.items()
        }
        self._places = {
            k: build.entrance(ORBIT, self.node, k, rules.capacity, self._phases[k].initial)
            for k, rules in self.rules.items()
        }

    def transitions(self) -> Branches:
        build = self.build
        for klass, rules in self.rules.items():
            places, phases = self._places[klass], self._phases[klass]
            each, joint, leaving = (build.formula(getattr(rules, name)) for name in _RATES)
            everyone = build.count(ORBIT, self.node, klass).term
            for phase, place in enumerate(places):
                here = variable(place.position)
                for onward in np.flatnonzero(phases.moves[phase]).tolist():
                    yield Transition("advance", here * float(phases.moves[phase, onward])).move(
                        place, places[onward]
                    )
                share = here / apply("max", everyone, 1.0) if places[1:] else positive(here)
                own = Transition("retry", here * float(phases.exits[phase])).scaled(
                    1.0 if rules.delay else each
                )
                shared = Transition("retry", share).scaled(joint)
                # Rates that depend on the state stay apart, so that neither hides the other's being negative.
                apart = isinstance(each, Term) or isinstance(joint, Term)
                for t in [own, shared] if apart else [own._replace(rate=own.rate + shared.rate)]:
                    if t.rate != 0:
                        yield from build.attempt(*t.take(place, RETRYING), self.node)
                if leaving != 0:
                    t, group = Transition("give_up", here).scaled(leaving).take(place, "give up")
                    yield t.end(group, LOST)

    def return_chance(self, klass: int, cause: str) -> Scalar:
        rules = self.rules.get(klass)
        return 0.0 if rules is None else self.build.formula(getattr(rules, _CHANCES[cause]))

    def takes_singly(self, klass: int) -> bool:
        rules = self.rules.get(klass)
        return rules is not None and rules.collision != 0

    def after_refusal(self, t: Transition, group: Group) -> Branches:
        """In a collision, a random customer in service joins the orbit too."""
        build, node, rules = self.build, self.node, self.rules.get(group.klass)  # type: ignore[arg-type]
        if rules is None or rules.collision == 0:
            yield t
            return
        busy = t.counted(build.count(BUSY, node))
        for branch, collides in t.fork(positive(busy) * build.formula(rules.collision)):
            if not collides:
                yield branch
                continue
            for taken, ousted in build.take_any(branch, BUSY, node, "collide"):
                yield from build.release(build.send_to_orbit(taken, ousted, node), node)
