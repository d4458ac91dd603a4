"""From a station to a process.

The state counts the busy servers in each phase of service, the queue and the orbit, and holds the phase of
each stream and whether it is shut. Variables that could take only one value are left out.

The rules also hold in states with more busy servers than `count`, or more customers than places, which
arise when a schedule lowers these: nobody starts service or enters until there is room again.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import NotApplicableError, located
from orbitq.limits import current_limits, over_limit
from orbitq.model.chain import Chain, expand
from orbitq.model.expressions.terms import Scalar, Term, apply, lookup, select, total, variable
from orbitq.model.laws import Duration, Phases
from orbitq.model.process import Axis, Jump, Observable, Process
from orbitq.stations.layout import Layout, Stream, lay_out, plan_station_measures, station_observables
from orbitq.stations.station import Station


def compile_model(model: Station | Chain) -> Process:
    """The Markov chain of a model, for its present parameters."""
    return expand(model) if isinstance(model, Chain) else compile_layout(lay_out(model))


def compile_layout(layout: Layout, beside: Sequence[Layout] = ()) -> Process:
    """The Markov chain of a station, on variables that also hold the states of the layouts `beside` it."""
    with located(layout.station._source):
        return _Builder(layout, _Extent.of([layout, *beside])).process()


def compile_together(models: Sequence[Station | Chain]) -> list[Process]:
    """The chains of one model at several sets of parameters, on variables that hold all their states."""
    if isinstance(models[0], Chain):
        return _widened([compile_model(model) for model in models])
    layouts = [lay_out(model) for model in models if isinstance(model, Station)]
    extent = _Extent.of(layouts)
    with located(models[0]._source):
        processes = [_Builder(layout, extent).process() for layout in layouts]
    if len({tuple(process.axes) for process in processes}) > 1:
        raise NotApplicableError(
            "the schedule changes the number of phases in a law, so a time in progress has no state to carry "
            "over. Let it change means and rates only, or run `orbitq simulate --schedule`."
        )
    return processes


def _widened(processes: list[Process]) -> list[Process]:
    ranges = [
        {"low": min(axis.low for axis in same), "high": max(axis.high for axis in same)}
        for same in zip(*(process.axes for process in processes), strict=True)
    ]
    return [
        replace(
            process,
            axes=tuple(replace(axis, **ends) for axis, ends in zip(process.axes, ranges, strict=True)),
            observables={
                name: replace(each, **ends)
                for (name, each), ends in zip(process.observables.items(), ranges, strict=True)
            },
        )
        for process in processes
    ]


@dataclass(frozen=True)
class _Extent:
    """The most that a station's variables can hold, and which streams must remember that they are shut."""

    servers: float
    queue: float
    orbit: float
    gated: tuple[bool, ...]

    @staticmethod
    def of(layouts: Sequence[Layout]) -> "_Extent":
        servers = max(layout.servers for layout in layouts)
        queue = max(layout.queue_places for layout in layouts)
        if layouts[0].station.queue and any(each.feedback and each.servers < servers for each in layouts):
            queue += servers  # those fed back by a server that goes off duty wait, even in a full queue
        gated = tuple(
            any(stream.reopen_below < stream.shut_at < math.inf for stream in same)
            for same in zip(*(layout.streams for layout in layouts), strict=True)
        )
        return _Extent(servers, queue, max(layout.orbit_places for layout in layouts), gated)


def gate_after(stream: Stream, shut: Scalar, present: Scalar) -> Scalar:
    """Whether a stream is shut once `present` customers are in the station, given whether it was."""
    stays = shut * apply(">=", present, stream.reopen_below)
    return select(apply(">=", present, stream.shut_at), 1.0, stays)


def _not_markovian(key: str, law: Duration) -> NotApplicableError:
    return NotApplicableError(
        f"{key}: the {law.law} law has no exact solution here. Run `orbitq simulate` on the model as it is, "
        f'or match its mean and variance with {{ law = "moments", mean = {law.mean:.6g}, '
        f"scv = {max(law.scv, 0.05):.6g} }}."
    )


def _memoryless_rate(key: str, law: Duration | None) -> float:
    if law is None:
        return 0.0
    if law.phases is None or not law.is_exponential:
        raise NotApplicableError(
            f"{key}: only an exponential law has an exact solution here, not this {law.law} one "
            "(`moments` and other phase-type laws are for service and interarrival times). Run `orbitq "
            f'simulate` on the model as it is, or use {{ law = "exponential", mean = {law.mean:.6g} }}.'
        )
    return float(law.phases.exits[0])


def _below(value: Scalar, bound: float) -> Scalar:
    return 1.0 if bound == math.inf else apply("<", value, bound)


def _least(value: Scalar, bound: Scalar) -> Scalar:
    return value if bound == math.inf else bound if value == math.inf else apply("min", value, bound)


def _room(bound: float, used: Scalar) -> Scalar:
    return bound if bound == math.inf else apply("max", bound - used, 0.0)


def _by(table: Floats, index: Scalar) -> Scalar:
    """`table[index]`, as a constant if all entries agree."""
    return float(table[0]) if (table == table[0]).all() else lookup(table.tolist(), index)


def _steps(rates: Floats) -> Iterator[tuple[int, Floats]]:
    """Each change of phase that a matrix makes, with its rate in each phase."""
    rows, columns = np.nonzero(rates)
    for step in np.unique(columns - rows).tolist():
        yield step, np.pad(rates.diagonal(step), (max(-step, 0), max(step, 0)))


class _Builder:
    def __init__(self, layout: Layout, extent: _Extent) -> None:
        if layout.service.phases is None:
            raise _not_markovian("servers.service", layout.service)
        self.layout, self.extent = layout, extent
        self.service: Phases = layout.service.phases
        self.impatience = _memoryless_rate("queue.patience", layout.patience)
        self.retrial_rate = _memoryless_rate("orbit.delay", layout.delay)
        self.axes: list[Axis] = []
        self.jumps: list[Jump] = []
        self.flows: dict[str, Scalar] = {"entered": 0.0, "served": 0.0, "lost": 0.0}

        phases = len(self.service.initial)
        names = ["busy"] if phases == 1 else [f"busy_{phase + 1}" for phase in range(phases)]
        self.serving = [self._variable(name, extent.servers) for name in names]
        self.queue = self._variable("queue", extent.queue) if layout.station.queue else 0.0
        self.orbit = self._variable("orbit", extent.orbit) if layout.station.orbit else 0.0
        self.busy = total(self.serving)
        self.state = station_observables(self.busy, self.queue, self.orbit)
        self.free = _room(layout.servers, self.busy)
        self.room = self.free + _room(layout.queue_places, self.queue)
        self.orbit_room = _room(layout.orbit_places, self.orbit)
        self.orbit_open = _below(self.orbit, layout.orbit_places)
        self.gates: dict[Stream, Term] = {}
        self.stream_phases: list[Scalar] = []
        for place, stream in enumerate(layout.streams, 1):
            if stream.d0 is None:
                assert stream.interarrival is not None
                raise _not_markovian(f"arrivals[{place}].interarrival", stream.interarrival)
            suffix = "" if len(layout.streams) == 1 else f"_{place}"
            last = len(stream.d0) - 1
            self.stream_phases.append(self._variable(f"phase{suffix}", last) if last else 0.0)
            if extent.gated[place - 1]:
                self.gates[stream] = self._variable(f"shut{suffix}", 1)
            if stream.name is not None and stream.shut_at < math.inf:
                full = apply(">=", self.state["in_station"], stream.shut_at)
                self.flows[f"shut:{place - 1}"] = self.gates.get(stream, full)
                self.flows[f"switches:{place - 1}"] = 0.0

    def process(self) -> Process:
        layout = self.layout
        for index, stream in enumerate(layout.streams):
            self._stream(index, stream)
        self._services()
        self._abandonments()
        self._retries()
        highs = station_observables(self.extent.servers, self.extent.queue, self.extent.orbit)
        observables = {name: Observable(term, 0, highs[name]) for name, term in self.state.items()}  # type: ignore[arg-type]
        measures = plan_station_measures(layout, self.state)
        axes, jumps = tuple(self.axes), tuple(self.jumps)
        return Process(layout.station, layout.scope, axes, jumps, observables, self.flows, measures, layout)

    def _variable(self, name: str, high: float) -> Term:
        self.axes.append(Axis(name, 0, float(high), 0))
        return variable(len(self.axes) - 1)

    def _jump(self, name: str, rate: Scalar, *changes: tuple[Scalar, Scalar], entering: Scalar = 0.0) -> None:
        """Add a jump that adds an amount to each of some variables, and `entering` to `in_station`."""
        if rate == 0:
            return
        if len(self.jumps) >= current_limits().events:
            raise over_limit("events", "the batches and phases make too many kinds of event")
        updates: dict[int, Scalar] = {}
        for term, amount in changes:
            if isinstance(term, Term) and amount != 0:
                updates[term.data] = updates.get(term.data, term) + amount
        if entering != 0:
            present = self.state["in_station"] + entering
            for stream, shut in self.gates.items():
                updates[shut.data] = gate_after(stream, shut, present)
            for index, stream in enumerate(self.layout.streams):
                if (before := self.flows.get(f"shut:{index}")) is not None:
                    gate = self.gates.get(stream)
                    after = updates[gate.data] if gate else apply(">=", present, stream.shut_at)
                    self.flows[f"switches:{index}"] += rate * apply("!=", after, before)
        self.jumps.append(Jump(name, f"event '{name}'", rate, updates))

    def _starts(self, count: Scalar, most: float) -> Iterator[tuple[Scalar, list[tuple[Scalar, Scalar]]]]:
        """Each way in which `count` (at most `most`) services can begin: its chance, and its changes."""
        initial = self.service.initial
        entries = np.flatnonzero(initial).tolist()
        if len(entries) == 1 or count == 0:
            yield 1.0, [(self.serving[entries[0]], count)]
            return
        for size in range(int(most) + 1):
            happens = apply("==", count, float(size))
            for chosen in combinations_with_replacement(entries, size) if happens != 0 else ():
                counts = {phase: chosen.count(phase) for phase in set(chosen)}
                log_chance = math.lgamma(size + 1) - sum(math.lgamma(n + 1) for n in counts.values())
                chance = round(math.exp(log_chance)) if log_chance < 20 else math.exp(log_chance)
                chance *= math.prod(float(initial[phase]) ** n for phase, n in counts.items())
                yield happens * chance, [(self.serving[phase], float(n)) for phase, n in counts.items()]

    def _admit(
        self, name: str, rate: Scalar, count: Scalar, most: int, *changes: tuple[Scalar, Scalar]
    ) -> None:
        """`count` customers, for whom there is room, take the free servers and then places in the queue."""
        starting = _least(count, self.free) if isinstance(self.queue, Term) else count
        for chance, starts in self._starts(starting, min(most, self.layout.servers)):
            self._jump(name, rate * chance, *starts, (self.queue, count - starting), *changes, entering=count)

    def _stream(self, index: int, stream: Stream) -> None:
        assert stream.d0 is not None
        assert stream.d1 is not None
        phase, largest = self.stream_phases[index], len(stream.batch)
        for step, rates in _steps(stream.d0):
            if step:
                self._jump("switch", _by(rates, phase), (phase, float(step)))
        room = _least(self.room, _room(stream.shut_at, self.state["in_station"]))
        if stream in self.gates:
            room = select(self.gates[stream], 0.0, room)
        room = _least(room, float(largest))
        overflow = _Overflow(stream.batch, self.layout.after_block)
        for step, rates in _steps(stream.d1):
            rate, turn = _by(rates, phase), (phase, float(step))
            for size, chance in enumerate(stream.batch.tolist(), 1):
                if chance:
                    self._admit("arrive", rate * chance * apply(">=", room, size), float(size), size, turn)
            # A batch that does not fit fills the room, and `joining` of the rest try the orbit.
            for joining, chances in enumerate(overflow.joining.T):
                if chances.any() and (joining or step or largest > 1):
                    joined = (self.orbit, _least(float(joining), self.orbit_room))
                    admitted = room if largest > 1 else 0.0
                    self._admit("overflow", rate * _by(chances, room), admitted, largest - 1, turn, joined)
        rate = _by(stream.d1.sum(axis=1), phase)
        cell = room * float(largest + 1) + _least(self.orbit_room, float(largest))
        self.flows[f"offered:{index}"] = rate * stream.mean_batch
        self.flows[f"blocked:{index}"] = rate * _by(overflow.blocked, room)
        self.flows["entered"] += rate * _by(overflow.entered.ravel(), cell)
        self.flows["lost"] += rate * _by(overflow.lost.ravel(), cell)

    def _services(self) -> None:
        layout = self.layout
        done = 1 - layout.feedback
        to_orbit = layout.after_service * self.orbit_open
        # When a server is freed, the head of the queue takes it unless it has gone off duty.
        on_duty = _below(self.busy, layout.servers + 1)
        next_starts = apply(">", self.queue, 0.0) * on_duty
        removal = layout.negative_rate / apply("max", self.busy, 1.0) if layout.negative_rate else 0.0
        for phase, serving in enumerate(self.serving):
            leaves = (serving, -1.0)
            for other in np.flatnonzero(self.service.moves[phase]).tolist():
                rate = serving * float(self.service.moves[phase, other])
                self._jump("advance", rate, leaves, (self.serving[other], 1.0))
            finishing = serving * float(self.service.exits[phase])
            served = finishing * done * (1 - to_orbit)
            self.flows["served"] += served
            for chance, starts in self._starts(next_starts, 1):
                freed = (leaves, *starts, (self.queue, 0 - next_starts))
                self._jump("finish", served * chance, *freed, entering=-1.0)
                self._jump(
                    "return", finishing * done * to_orbit * chance, *freed, (self.orbit, 1.0), entering=-1.0
                )
                self._jump("remove", serving * removal * chance, *freed, entering=-1.0)
            restarts = on_duty if isinstance(self.queue, Term) else 1.0
            for chance, starts in self._starts(restarts, 1):
                self._jump(
                    "repeat",
                    finishing * layout.feedback * chance,
                    leaves,
                    *starts,
                    (self.queue, 1 - restarts),
                )
        self.flows["lost"] += layout.negative_rate * apply(">", self.busy, 0.0)

    def _abandonments(self) -> None:
        to_orbit = self.layout.after_abandon * self.orbit_open
        rate, leaves = self.queue * self.impatience, (self.queue, -1.0)
        self._jump("abandon", rate * (1 - to_orbit), leaves, entering=-1.0)
        self._jump("abandon", rate * to_orbit, leaves, (self.orbit, 1.0), entering=-1.0)
        self.flows["lost"] += rate * (1 - to_orbit)

    def _retries(self) -> None:
        layout = self.layout
        rate = self.orbit * self.retrial_rate + layout.constant_rate * apply(">", self.orbit, 0.0)
        has_room = apply(">", self.room, 0.0)
        self._admit("retry", rate * has_room, 1.0, 1, (self.orbit, -1.0))
        giving_up = self.orbit * layout.abandon_rate + rate * (1 - layout.after_retry) * (1 - has_room)
        self._jump("give_up", giving_up, (self.orbit, -1.0))
        self.flows["lost"] += giving_up


class _Overflow:
    """What becomes of a batch, for each amount of room in the station from 0 to the largest size.

    `joining[room, j]` is the chance that the batch does not fit and j of the rest choose the orbit. `blocked`
    is the mean number turned away. `entered` and `lost` are mean numbers by [room, room in the orbit].
    """

    def __init__(self, batch: Floats, after_block: float) -> None:
        sizes = np.arange(len(batch) + 1)
        if len(sizes) ** 2 > current_limits().items:
            raise over_limit("items", f"batches of up to {len(batch)} need tables of that size squared")
        binomial = np.zeros((len(sizes), len(sizes)))
        binomial[0, 0] = 1
        for trials in sizes[1:]:
            binomial[trials] = binomial[trials - 1] * (1 - after_block)
            binomial[trials, 1:] += binomial[trials - 1, :-1] * after_block
        excess = np.zeros_like(binomial)
        for room in sizes:
            excess[room, 1 : len(sizes) - room] = batch[room:]
        self.joining = excess @ binomial
        self.blocked = excess @ sizes
        placed = np.minimum.outer(sizes, sizes)
        self.entered = (placed[:, 1:] @ batch)[:, None] + self.joining @ placed
        self.lost = (self.blocked * (1 - after_block))[:, None] + self.joining @ (sizes[:, None] - placed)
