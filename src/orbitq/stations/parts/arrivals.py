"""Streams of first attempts: Poisson, Markovian or renewal, in batches, and shut between two thresholds."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, field_serializer

from orbitq.arrays import Floats
from orbitq.errors import InputError, located
from orbitq.model.arrival_processes import long_run_shares, markovian, modulated
from orbitq.model.expressions.syntax import check_name
from orbitq.model.expressions.terms import Scalar, Term, apply, select, total
from orbitq.model.laws import Duration, Law
from orbitq.model.measures import Planner, share
from orbitq.model.phrases import rounded, the_rate, the_share
from orbitq.model.sections import Matrix, Number, Route, Section, Text, Vector
from orbitq.stations.batches import offer_batch
from orbitq.stations.builder import Builder
from orbitq.stations.frame import BUSY, QUEUE, CustomerClass, Flow, Varying
from orbitq.stations.layout import Part
from orbitq.stations.parts.client_keys import Client
from orbitq.stations.parts.orbit import Orbit
from orbitq.stations.parts.queue import Queue
from orbitq.stations.questions import FormField, FormGroup, one_of
from orbitq.stations.transitions import (
    ARRIVING,
    OUTSIDE,
    Branches,
    Group,
    Transition,
    entry,
    positive,
    spare,
)

_CLASS_KEYS = ("priority", "preempts", "reserve", "service", "queue", "orbit", "client")


class Arrivals(Section):
    """A stream of first attempts, by `rate`, `rates` and `generator`, `d0` and `d1`, or `interarrival`.

    A named stream with any of the keys from `priority` on is a class.

    Examples:
        >>> orbitq.Arrivals(name="vip", rate=2, priority=1).batch
        (1,)
    """

    name: Text | None = Field(None, description="Adds the measure <name>_blocking_probability.")
    rate: Number = Field(None, description="The rate of a Poisson stream.")
    rates: Vector = Field(None, description="The rate in each phase of a Markov-modulated Poisson stream.")
    generator: Matrix = Field(None, description="The rates between those phases; each row sums to 0.")
    d0: Matrix = Field(None, description="A Markovian arrival process: changes of phase without an arrival.")
    d1: Matrix = Field(None, description="A Markovian arrival process: changes of phase with an arrival.")
    interarrival: Law | None = Field(None, description="The law of the gaps of a renewal stream.")
    batch: Vector = Field((1,), description="The probabilities of batch sizes 1, 2, ...")
    shut_at: Number = Field(math.inf, description="The stream shuts when in_station reaches this.")
    reopen_below: Number = Field(None, description="It reopens when in_station is below this (shut_at).")
    to: Route = Field(None, description="In a network, a station's name or chances by name (the first).")
    priority: Number = Field(None, description="A freed server takes the highest that waits (0).")
    preempts: Number = Field(None, description="Whether it takes a server from a lower priority (false).")
    reserve: Number = Field(None, description="It leaves this many servers free (0).")
    service: Law | None = Field(None, description="The class's own law of service.")
    queue: Queue | None = Field(None, description="The class's own `capacity` and `patience`.")
    orbit: Orbit | None = Field(None, description="The class's own values for keys of the orbit.")
    client: Client | None = Field(None, description="The class's own values for keys of the client.")

    _form: ClassVar = (
        FormGroup(
            "station",
            [FormField("rate", "arrival_rate", "Arrival rate", "3", hint="Customers per unit of time")],
        ),
        FormGroup(
            "second class",
            [
                FormField("rate", "second_rate", "Their arrival rate", "0.3"),
                FormField(
                    "service.mean", "second_mean_service", "Their mean service time", empty="as the others'"
                ),
                FormField(
                    "priority", "second_priority", "Their priority", "1", "0", "The others have 0", "count"
                ),
                one_of("preempts", "They interrupt others", {"No": None, "Yes": True}),
            ],
            "There is a second class of customers",
            on=False,
            fixed={"name": "second"},
        ),
    )

    @field_serializer("shut_at")
    def _if_given(self, shut_at: Any) -> Any:
        """A `shut_at` that is stated adds measures even if it is inf, so a dump must tell the two apart."""
        return shut_at if "shut_at" in self.model_fields_set else None

    @field_serializer("queue", "orbit", "client")
    def _keys_given(self, section: Section | None) -> Any:
        return section and section._keys()


class ArrivalsPart(Part, section=Arrivals):
    """The stream is the MAP (`d0`, `d1`) times `rate`, unless its gaps follow a law that is not phase-type.

    `rate` is 1 unless the stream is Poisson. `batch[k]` is the chance of the size k + 1.
    """

    build: Builder
    stated: Arrivals
    conserves_work = keeps_order = True

    def __init__(self, frame: Any, node: int, key: str, stated: Arrivals) -> None:
        super().__init__(frame, node, key, stated)
        self.index, self.name = frame.streams, stated.name
        frame.streams += 1
        if stated.name is not None:
            with located(f"{key}.name"):
                check_name(f"{stated.name}_blocking_probability")
                if any(each.name == stated.name for each in frame.model.arrivals[: self.index]):
                    raise InputError(f"another stream is named '{stated.name}'. Give each its own name.")
        mine = self._class()
        if mine not in frame.classes:
            frame.classes.append(mine)
        self.klass: int = frame.classes.index(mine)

    def _class(self) -> CustomerClass:
        scope, key, stated = self.frame.scope, self.key, self.stated
        given = [name for name in _CLASS_KEYS if getattr(stated, name) is not None]
        if not given:
            return CustomerClass()
        if stated.name is None:
            raise InputError(
                f'{key}.{given[0]}: makes the stream a class, which needs a name. Add name = "...".'
            )
        if stated.queue is not None and not any(QUEUE in site.tables for site in self.frame.nodes):
            raise InputError(f"{key}.queue: lies within the station's queue, and there is none. Add [queue].")
        priority = scope.number(f"{key}.priority", stated.priority or 0)
        preempts = bool(scope.number(f"{key}.preempts", stated.preempts or 0))
        reserve = scope.whole(f"{key}.reserve", stated.reserve or 0)
        if reserve == math.inf:
            raise InputError(f"{key}.reserve: must be finite, but is inf.")
        return CustomerClass(stated.name, key, priority, preempts, reserve, stated)

    def work_out(self) -> None:
        frame, scope, key, stated = self.frame, self.frame.scope, self.key, self.stated
        self.shut_at = self.reopen_below = scope.whole(f"{key}.shut_at", stated.shut_at)
        if stated.reopen_below is not None:
            self.reopen_below = scope.whole(f"{key}.reopen_below", stated.reopen_below)
            if "shut_at" not in stated.model_fields_set:
                raise InputError(f"{key}.reopen_below: the stream never shuts. Add `shut_at`.")
            if self.reopen_below > self.shut_at:
                raise InputError(
                    f"{key}.reopen_below: is {self.reopen_below:g}, but must not exceed shut_at, "
                    f"{self.shut_at:g}."
                )
        batch = scope.probabilities(f"{key}.batch", stated.batch)
        self.batch = batch[: np.flatnonzero(batch)[-1] + 1]
        self.mean_batch = float(self.batch @ np.arange(1, len(self.batch) + 1))
        self.rate: Scalar = 1.0
        self.d0, self.d1, self.gap = self._process()
        self.to: list[tuple[int, Scalar]] = [(0, 1.0)]
        self.nowhere: Scalar = 0.0
        if stated.to is not None:
            self.to, self.nowhere = frame.route(f"{key}.to", stated.to)
        frame.first_stations[self.klass] = sorted({*frame.first_stations.get(self.klass, ()), *dict(self.to)})
        if isinstance(nowhere := self.nowhere, Term):
            frame.varying.append(Varying(f"{key}.to (1 minus the sum of its chances)", nowhere, 0))
        elif nowhere:
            raise InputError(f"{key}.to: the chances sum to {1 - nowhere:.12g}. Make them sum to 1.")

    def _process(self) -> tuple[Floats | None, Floats | None, Duration | None]:
        scope, key, stated = self.frame.scope, self.key, self.stated
        keys = ("rate", "rates", "generator", "d0", "d1", "interarrival")
        given = [name for name in keys if getattr(stated, name) is not None]
        if given == ["rate"]:
            self.rate = self.frame.number(f"{key}.rate", stated.rate)
            return -np.ones((1, 1)), np.ones((1, 1)), None
        if given == ["interarrival"] and stated.interarrival:
            gap = stated.interarrival._resolve(scope, f"{key}.interarrival")
            if gap.phases is None:
                return None, None, gap
            return gap.phases.generator, np.outer(gap.phases.exits, gap.phases.initial), gap
        if given == ["rates", "generator"]:
            return *modulated(scope, key, stated.rates, stated.generator), None
        if given == ["d0", "d1"]:
            return *markovian(scope, key, stated.d0, stated.d1), None
        raise InputError(
            f"{key}: has {' and '.join(f'`{name}`' for name in given) or 'no rate'}. Give `rate`, "
            "or `rates` and `generator`, or `d0` and `d1`, or `interarrival`."
        )

    def phase_shares(self) -> Floats:
        """The long-run share of time in each phase."""
        assert self.d0 is not None and self.d1 is not None
        return long_run_shares(self.d0 + self.d1)

    def first_phases(self) -> Floats:
        """At time 0 a renewal stream begins a gap, and any other is in the long-run law of its phases."""
        if self.gap is None:
            return self.phase_shares()
        return self.gap.phases.initial if self.gap.phases else np.ones(1)

    def mean_rate(self) -> Scalar:
        """Customers per unit of time."""
        if self.gap is not None or self.d1 is None:
            return self.mean_batch / self.gap.mean  # type: ignore[union-attr]
        return self.rate * (self.mean_batch * float(self.phase_shares() @ self.d1.sum(axis=1)))

    def measures(self, planner: Planner, rate: Callable[[Flow], Scalar]) -> Iterator[tuple[str, Scalar, str]]:
        def flow(name: str) -> Scalar:
            return rate(Flow(name, stream=self.index))

        name, stream = self.name, f"the stream “{self.name}”"
        if name is not None and not self.frame.classes[self.klass].name:
            words = f"Share of first attempts turned away, in {stream}"
            yield f"{name}_blocking_probability", share(flow("blocked"), flow("offered")), words
        if name is not None and "shut_at" in self.stated.model_fields_set:
            shut, switches = (flow(each) if self.shut_at < math.inf else 0.0 for each in ("shut", "switches"))
            yield f"{name}_shut_probability", shut, f"Share of time {stream} is shut"
            yield f"{name}_switch_rate", switches, f"Shuttings and reopenings of {stream} per unit of time"

    def pace(self) -> str:
        """The rate in a few words."""
        if self.gap is not None or self.d1 is None:
            return f"mean gap {rounded(self.gap.mean)}"  # type: ignore[union-attr]
        rates = self.d1.sum(axis=1)
        if isinstance(self.rate, Term):
            return "rate by the state"
        return (
            f"rate {rounded(rates[0] * self.rate)}"
            if len(rates) == 1
            else f"rate {rounded(rates.min(), 3)} to {rounded(rates.max(), 3)}"
        )

    def sentences(self) -> list[tuple[str, list[str]]]:
        mine, nodes = self.frame.classes[self.klass], self.frame.nodes
        if self.gap is not None:
            said = [f"The gap between arrivals is {self.gap.words}."]
        elif self.d1 is not None and len(self.d1) > 1:
            said = [f"At a {self.pace()} per unit of time, switching among {len(self.d1)} phases."]
        else:
            rate = self.mean_rate() * (1 / self.mean_batch)
            said = [
                f"At random, at the rate {self.stated.rate}."
                if isinstance(rate, Term)
                else f"At random (Poisson), at {the_rate(rate)} per unit of time."
            ]
        said += [f"In batches of up to {len(self.batch)}, {rounded(self.mean_batch)} on average."] * (
            len(self.batch) > 1
        )
        if self.shut_at < math.inf:
            said.append(
                f"Shut once the station holds {self.shut_at:,.0f}, reopened below {self.reopen_below:,.0f}."
            )
        said += [f"{the_share(p).capitalize()} go to “{nodes[k].name}”." for k, p in self.to if nodes[k].name]
        said += [f"Priority {mine.priority:g}{', with preemption' * mine.preempts}."] * bool(
            mine.priority or mine.preempts
        )
        said += [f"It leaves {mine.reserve:,.0f} of the servers free."] * bool(mine.reserve)
        return [(f"Arrivals: {self.name}" if self.name else "Arrivals", said)]

    def declare(self) -> None:
        build, suffix = self.build, f"_{self.index + 1}" * (self.frame.streams > 1)
        self._initial = None
        if self.d0 is None or self.d1 is None or (build.outline and self.gap is not None):
            assert self.gap is not None
            phases = build.phases(f"{self.key}.interarrival", self.gap)
            self.d0, self.d1, self._initial = (
                phases.generator,
                np.outer(phases.exits, phases.initial),
                phases.initial,
            )
        if build.probing:
            self.rate, self.d1 = 1.0, np.eye(len(self.d1))
        if build.outline and len(self.batch) > 2:
            self.batch = np.array([0.0, 1.0])
        self._phase = build.variable(f"phase{suffix}", len(self.d0) - 1) if len(self.d0) > 1 else None
        remembers = any(each.reopen_below < each.shut_at < math.inf for each in build.peers(self))
        self._gate = build.variable(f"shut{suffix}", 1) if remembers else None

    def opening(self) -> Iterator[Iterable[Transition]]:
        if self._phase is not None:
            chances = self.first_phases() if self._initial is None else self._initial
            yield [
                Transition("", chance).set({self._phase.data: float(k)})
                for k, chance in enumerate(chances.tolist())
            ]

    def _present(self, t: Transition) -> Scalar:
        return t.counted(self.build.count(BUSY)) + t.counted(self.build.count(QUEUE))

    def _limit(self, t: Transition) -> Scalar:
        """How many more the stream may let in."""
        room = self.shut_at if self.shut_at == math.inf else spare(self.shut_at, self._present(t))
        return room if self._gate is None else select(self._gate, 0.0, room)

    def _is_shut(self, t: Transition) -> Scalar:
        present = self._present(t)
        stays = 0.0 if self._gate is None else self._gate * apply(">=", present, self.reopen_below)
        full = apply(">=", present, self.shut_at)
        return select(full, 1.0, stays) if self._gate else full

    def settle(self, t: Transition) -> Transition:
        if self.shut_at == math.inf and self._gate is None:
            return t
        if t.name and not self._changes_presence(t):  # one without a name is a start, or a change of schedule
            return t
        after = self._is_shut(t)
        if self.name is not None and t.name:
            switched = apply("!=", after, self._gate or self._is_shut(Transition("", 1.0)))
            self.build.flows.append((Flow("switches", stream=self.index), t.rate * switched))
        return t if self._gate is None else t.set({self._gate.data: after})

    def _changes_presence(self, t: Transition) -> bool:
        inside = self.build.count(BUSY).positions | self.build.count(QUEUE).positions
        return total(step for position, step in t.steps.items() if position in inside) != 0

    def transitions(self) -> Branches:
        assert self.d0 is not None and self.d1 is not None
        build, phase = self.build, self._phase or 0.0
        if self.name is not None and self.shut_at < math.inf:
            build.flows.append(
                (Flow("shut", stream=self.index), self._gate or self._is_shut(Transition("", 1.0)))
            )
        for name, matrix in (("switch", self.d0), ("arrive", self.d1)):
            rows, columns = np.nonzero(matrix)
            for step in sorted(set((columns - rows).tolist()) - ({0} if name == "switch" else set())):
                rates = np.zeros(len(matrix))
                rates[max(-step, 0) : len(matrix) - max(step, 0)] = matrix.diagonal(step)
                t = Transition(name, entry(rates, phase))
                t = t.add(self._phase.data, float(step)) if self._phase else t
                if name == "switch":
                    yield t
                    continue
                t = t.scaled(build.formula(self.rate))
                if self.nowhere != 0:  # which is an error, and a negative rate reports it
                    yield t.times(0 - apply("abs", build.formula(self.nowhere)))
                for node, chance in self.to:
                    yield from self._arrive(t.scaled(build.formula(chance)), node)

    def _arrive(self, t: Transition, node: int) -> Branches:
        if t.rate == 0:
            return
        if len(self.batch) > 1 and not self.build.takes_singly(node, self.klass):
            group = Group(OUTSIDE, self.klass, ARRIVING, node, self.index)
            yield from offer_batch(self.build, t, group, self.batch, self._limit(t))
            return
        for size, chance in enumerate(self.batch.tolist(), 1):
            yield from self._singly(t.times(chance), node, size)

    def _singly(self, t: Transition, node: int, size: int, shut: bool = False) -> Branches:
        """Offer `size` customers one after another. Once the stream is `shut`, it stays so for the rest."""
        if size == 0 or t.rate == 0:
            yield t
            return
        for stage, open_ in t.fork(0.0 if shut else positive(self._limit(t))):
            offer = self.build.attempt if open_ else self.build.turn_away
            group = Group(OUTSIDE, self.klass, ARRIVING, node, self.index)
            for branch in offer(stage.move(OUTSIDE, group), group, node):
                yield from self._singly(branch, node, size - 1, not open_)
