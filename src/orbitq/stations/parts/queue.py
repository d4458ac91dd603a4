"""A waiting room: who may wait, who is served next, and who gives up."""

import math
from typing import ClassVar, Literal

from pydantic import Field

from orbitq.errors import InputError
from orbitq.model.expressions.terms import Scalar, apply, total, variable
from orbitq.model.laws import Duration, Law
from orbitq.model.phrases import so_many
from orbitq.model.sections import Number, Section
from orbitq.stations.builder import Builder
from orbitq.stations.frame import BUSY, QUEUE, Counter
from orbitq.stations.layout import Part
from orbitq.stations.questions import FormField, FormGroup, one_of
from orbitq.stations.transitions import (
    ABANDONING,
    ANY,
    HEAD,
    LOST,
    NEWEST,
    Branches,
    Group,
    Place,
    Transition,
    least,
    positive,
    spare,
)

_TAKES = {"fifo": HEAD, "lifo": NEWEST, "random": ANY}
_ORDERS = {"fifo": "first come first served", "lifo": "last come first served", "random": "served at random"}


class Queue(Section):
    """A waiting room. As a class's own `queue`, it takes `capacity` and `patience`.

    Examples:
        >>> orbitq.Queue(capacity=10, patience=orbitq.Exponential(mean=3)).order
        'fifo'
    """

    capacity: Number = Field(math.inf, description="Waiting places.")
    patience: Law | None = Field(None, description="The law of the time after which one who waits abandons.")
    order: Literal["fifo", "lifo", "random"] = Field("fifo", description="Who is next, within one priority.")
    lifo_from: Number = Field(math.inf, description="The newest is taken while at least this many wait.")

    _form: ClassVar = (
        FormGroup(
            "queue",
            [
                FormField("capacity", "places", "Waiting places", empty="unlimited", kind="count"),
                FormField("patience.mean", "mean_patience", "Mean patience", "5", empty="never hang up"),
                FormField(
                    "measures.answered_in_time",
                    "target_wait",
                    "Target wait",
                    "",
                    "none",
                    "Adds a service level",
                    formula="wait_within({})",
                ),
                one_of(
                    "order",
                    "Next to be served",
                    {"The oldest": None, "The newest": "lifo", "Anyone": "random"},
                ),
            ],
            "Customers can wait in a queue",
        ),
    )


class QueuePart(Part, section=Queue):
    """`capacities` has each class's own number of places, and `patience` its law, stated by one of `keys`."""

    build: Builder
    stated: Queue

    def work_out(self) -> None:
        scope, key, stated = self.frame.scope, self.key, self.stated
        self.capacity = scope.whole(f"{key}.capacity", stated.capacity)
        self.order, self.lifo_from = stated.order, scope.whole(f"{key}.lifo_from", stated.lifo_from)
        self.capacities: list[float] = []
        self.patience: list[Duration | None] = []
        self.keys: list[str] = []
        for each in self.frame.classes:
            own, at = each.own("queue") or Queue.model_construct(), f"{each.key}.queue"
            if shared := own.model_fields_set & {"order", "lifo_from"}:
                raise InputError(f"{at}.{min(shared)}: belongs to the whole queue. Move it to [{key}].")
            self.capacities.append(scope.whole(f"{at}.capacity", own.capacity))
            self.keys.append(f"{at if own.patience else key}.patience")
            law = own.patience or stated.patience
            self.patience.append(law._resolve(scope, self.keys[-1]) if law else None)
        self.conserves_work = True
        self.keeps_order = self.order == "fifo" and self.lifo_from == math.inf

    def sentences(self) -> list[tuple[str, list[str]]]:
        said = [f"{so_many(self.capacity, 'place').capitalize()}, {_ORDERS[self.order]}."]
        said += [f"While {self.lifo_from:,.0f} or more wait, the newest is taken."] * (
            self.lifo_from < math.inf
        )
        for each, places, law, key in zip(
            self.frame.classes, self.capacities, self.patience, self.keys, strict=True
        ):
            said += [f"“{each.name}” may take {so_many(places, 'place')}."] * (places < self.capacity)
            whose = "Patience" if key.startswith(self.key) else f"The patience of “{each.name}”"
            said += [f"{whose} is {law.words}."] if law else []
        return [("Queue", list(dict.fromkeys(said)))]

    def declare(self) -> None:
        build, node, classes = self.build, self.node, self.frame.classes
        # One who is fed back by a server that goes off duty waits, even in a full queue.
        counts = [row.frame.nodes[node].servers for row in build.rows]
        feeding = [row.frame.nodes[node].feeds_back for row in build.rows]
        extra = max(counts) if any(f and n < max(counts) for f, n in zip(feeding, counts, strict=True)) else 0
        build.bounds[Counter(QUEUE, node)] = self.capacity + extra
        ordered = self.order != "random" or self.lifo_from < math.inf
        self._lines = [
            build.entrance(QUEUE, node, klass, min(own, self.capacity + extra), ordered=ordered)[0]
            for klass, own in enumerate(self.capacities)
        ]
        self._suspended = [self._declare_suspended(klass) for klass in range(len(classes))]
        self._impatience = [self._rate(*each) for each in zip(self.keys, self.patience, strict=True)]
        # A class may have customers here from another row of the schedule, or for a moment when fed back.
        waiting = {k for k in range(len(classes)) if self._ever_waits(k, extra)}
        passing = {k for k in range(len(classes)) if self._ever_waits(k, extra or any(feeding))}
        priorities = sorted({each.priority for each in classes}, reverse=True)
        self._levels = [[k for k in sorted(passing) if classes[k].priority == level] for level in priorities]
        for level in self._levels:
            if ordered and min(counts) < math.inf and len(waiting.intersection(level)) > 1:
                build.refuse(
                    f"{self.key}.order: classes of one priority share this queue, so the order of all who "
                    "wait is part of the state. Run `orbitq simulate`, or give them different priorities, or "
                    'set order = "random".'
                )

    def _ever_waits(self, klass: int, extra: float = 0.0) -> bool:
        """Whether a class has a place in some row of the schedule, if the queue had `extra` more."""
        return any(min(each.capacity + extra, each.capacities[klass]) for each in self.build.peers(self))

    def _declare_suspended(self, klass: int) -> list[Place]:
        """Places for a preempted customer, who must remember its phase of service, or that it has begun."""
        build, node, classes = self.build, self.node, self.frame.classes
        above = [each for each in classes if each.preempts and each.priority > classes[klass].priority]
        serving = build.entrances[Counter(BUSY, node, klass)].places
        staged = any(clock.place in serving for clock in build.clocks)
        matters = len(serving) > 1 or staged or self.frame.nodes[node].counts_starts
        if not (above and matters and self._ever_waits(klass)):
            return []
        if not self.keeps_order or any(row.frame.nodes[node].servers > 1 for row in build.rows):
            build.refuse(
                f"{above[0].key}.preempts: with several servers or another order than fifo, an exact "
                "solution needs exponential services for the classes that are preempted, and no `on_start`. "
                "Run `orbitq simulate`."
            )
        names = [f"suspended_{phase + 1}" for phase in range(len(serving))]
        return [build.place(name, 1, QUEUE, node, klass, phase=phase) for phase, name in enumerate(names)]

    def _rate(self, key: str, law: Duration | None) -> float:
        if law is None:
            return 0.0
        if not law.is_exponential and not (law.law == "gamma" and law.scv == 1):
            self.build.refuse(
                f"{key}: only an exponential law has an exact solution here, not this {law.law} one. Run "
                "`orbitq simulate` on the model as it is, or use "
                f'{{ law = "exponential", mean = {law.mean:.6g} }}.'
            )
        return float(self.build.phases(key, law).exits[0])

    def transitions(self) -> Branches:
        for klass, rate in enumerate(self._impatience):
            for place in self.build.where(QUEUE, self.node, klass) if rate else ():
                t, group = Transition("abandon", variable(place.position) * rate).take(place, ABANDONING)
                for branch, returned in self.build.may_return(t, group, self.node, ABANDONING):
                    yield branch if returned else branch.end(group, LOST)

    def _spare(self, t: Transition, klass: int | None) -> Scalar:
        """The free places of the whole queue, or those of a class's own."""
        bound = self.capacity if klass is None else self.capacities[klass]
        return bound and spare(bound, t.counted(self.build.count(QUEUE, self.node, klass)))

    def room(self, t: Transition, klass: int) -> Scalar:
        rooms = self._spare(t, None), self._spare(t, klass)
        return 0.0 if 0 in rooms else least(*rooms)

    def admit(self, t: Transition, group: Group, number: Scalar, most: float, front: bool) -> Branches:
        assert group.klass is not None
        suspended = self._suspended[group.klass] if group.resumes else []
        place = suspended[group.origin.phase or 0] if suspended else self._lines[group.klass]
        yield t.move(group, place, number, front=front)

    def rejoin(self, t: Transition, group: Group) -> Branches:
        """The freed server makes room for it, unless its class has no place, or the server must stay free."""
        assert group.klass is not None
        fits = positive(self._spare(t, group.klass))
        if any(each.reserve for each in self.frame.classes):
            fits *= positive(self._spare(t, None))
        for branch, waits in t.fork(fits):
            yield branch.move(group, self._lines[group.klass]) if waits else branch

    def fill(self, t: Transition) -> Branches:
        build, node = self.build, self.node
        for level in self._levels:
            eligible = {k: positive(build.free(t, node, k)) for k in level}
            waiting = {k: t.counted(build.count(QUEUE, node, k)) for k in eligible}
            if len(eligible) > 1:
                whole = total(waiting[k] * eligible[k] for k in eligible)
                shares = {k: waiting[k] * eligible[k] / apply("max", whole, 1.0) for k in eligible}
                someone = positive(whole)
            else:
                shares = {k: positive(waiting[k]) * eligible[k] for k in eligible}
                someone = total(shares.values())
            for klass, share in shares.items():
                yield from self._next_of(t.times(share), klass)
            t = t.times(1 - someone)
        yield t

    def _next_of(self, t: Transition, klass: int) -> Branches:
        build = self.build
        for place in self._suspended[klass]:
            taken, group = t.times(t.size(place)).take(place, "next")
            group.resumes = True
            yield from build.begin_service(taken, group, self.node)
        t = t.times(1 - total(map(t.size, self._suspended[klass])))
        crowded = 1 - positive(spare(self.lifo_from, t.counted(build.count(QUEUE, self.node))))
        for branch, newest in t.fork(crowded):
            taken, group = branch.take(self._lines[klass], "next", NEWEST if newest else _TAKES[self.order])
            yield from build.begin_service(taken, group, self.node)
