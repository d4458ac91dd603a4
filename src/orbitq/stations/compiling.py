"""From a model to its Markov chain. A station's jumps and flows are read off its parts' transitions.

The rules also hold in states with more busy servers than `count`, or more customers than places, which
arise when a schedule lowers these: nobody starts service or enters until there is room again.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

from orbitq.arrays import Ints
from orbitq.errors import LimitError, NotApplicableError, OrbitqError, located
from orbitq.limits import current_limits, over_limit
from orbitq.model.chain import Chain, expand
from orbitq.model.expressions.terms import Scalar, Term, ordered, substitute, total, variables_of
from orbitq.model.measures import MeasurePlan
from orbitq.model.process import Axis, Escape, Jump, Observable, Process, Start
from orbitq.stations.builder import Builder
from orbitq.stations.frame import BUSY, ORBIT, QUEUE, Flow
from orbitq.stations.layout import Layout
from orbitq.stations.measures import plan_measures
from orbitq.stations.overload import explain_overload, offered_load
from orbitq.stations.start import opening_steps, stated_start
from orbitq.stations.station import Station, lay_out
from orbitq.stations.transitions import LOST, OUTSIDE, SENT_ON, SERVED, Group, Move, Transition


@dataclass(frozen=True, eq=False, kw_only=True)
class StationProcess(Process):
    """The chain of a station. `transitions` include those that change no variable, such as a failed retry."""

    build: Builder
    transitions: tuple[Transition, ...]

    def flow(self, wanted: Flow) -> Scalar:
        """A flow's rate, as a formula of the state."""
        return _flow(self.build, self._counted, wanted)

    @cached_property
    def _counted(self) -> list[tuple[Flow, Scalar, Scalar]]:
        return _counted(self.transitions)

    @property
    def load(self) -> Scalar | None:
        return offered_load(self.build, self.flow)

    @property
    def orbits(self) -> list[int]:
        return [place.position for place in self.build.places if place.kind == ORBIT]

    def key_behind(self, jump: int, axis: int) -> str:
        build, happening = self.build, self.jumps[jump]
        place = next((each for each in build.places if each.position == axis), None)
        site = "" if place is None or place.node is None else build.frame.nodes[place.node].key
        if happening.key:
            return happening.key
        stated = build.formulas([each.term for each in build.frame.varying])
        used = {_outline(term) for term in ordered([happening.rate, *happening.updates.values()])}
        for each, term in zip(build.frame.varying, stated, strict=True):
            if axis in variables_of([term]) and _outline(term) in used:
                return each.key
        if place is not None and place.kind == ORBIT and self.axes[axis].high < math.inf:
            own = build.frame.classes[place.klass or 0]
            states_it = own.own(ORBIT) is not None and "capacity" in own.own(ORBIT).model_fields_set
            return f"{own.key}.orbit.capacity" if states_it else f"{site}orbit.capacity"
        return happening.label

    @property
    def main_measures(self) -> list[str]:
        present = {place.kind for place in self.build.places}
        shown = [f"mean_{kind}" for kind in (BUSY, QUEUE, ORBIT) if kind in present]
        blocks = ["blocking_probability"] * (self.flow(Flow("blocked")) != 0)
        return [*shown, "throughput", *blocks, *self.model.measures]

    @cached_property
    def instant_transitions(self) -> list[list[Transition]]:
        """For each station, how a free server takes one who waits, and how the streams' gates then follow."""
        build, at_once = self.build, Transition("", 1.0)
        return [list(build.settled(build.release([at_once], k))) for k in range(len(build.frame.nodes))]

    @property
    def settling(self) -> Sequence[Sequence[Jump]]:
        return [[t.jump() for t in step] for step in self.instant_transitions]

    def opening(self, start: Start) -> Iterator[Sequence[Jump]]:
        for step in opening_steps(self.build, stated_start(self.build, start)):
            yield [t.jump() for t in step]

    def begun(self, start: Start) -> Process:
        own = stated_start(self.build, start).own
        values = {self.build.own[counter].data: value for counter, value in own.items()}
        return self.starting_at(values.get(k, axis.start) for k, axis in enumerate(self.axes))

    def explain(self, escape: Escape) -> str:
        return explain_overload(self.build, escape, self.flow(Flow("entered")))

    def bad_jump(self, index: int, state: Ints) -> OrbitqError:
        frame, values = self.build.frame, dict(enumerate(map(float, state)))
        [rate, *counts] = substitute(
            [self.jumps[index].rate, *self.build.formulas([*frame.counters.values()])], values
        )
        valid = isinstance(rate, float) and 0 <= rate < math.inf
        blamed = None if valid else frame.invalid_number(counts, self.describe(state))
        return blamed or super().bad_jump(index, state)


def _outline(term: Scalar, depth: int = 4) -> object:
    """The top of a formula, which is equal for two that were built alike."""
    if not isinstance(term, Term):
        return term
    return term.operation, term.data, *(_outline(each, depth - 1) for each in term.arguments if depth)


def _flows_of(move: Move) -> Iterator[Flow]:
    """The flows that a move counts towards. `stations.measures` defines them."""
    source, target = move.source, move.target
    if isinstance(target, Group) and target.node is not None:
        yield Flow("attempts", target.node, target.klass, target.stream)
        if source is OUTSIDE:
            yield Flow("offered", target.node, target.klass, target.stream)
        elif target.cause == SENT_ON:
            yield Flow("completed", target.origin.node, target.klass)
    elif isinstance(source, Group):
        names = ["lost"] if target is LOST else ["served", "completed"] if target is SERVED else []
        if source.node is not None:
            names += ["blocked"] * (target.kind not in (BUSY, QUEUE))
            names += ["admitted", *["entered"] * (source.stream is not None)] * (target is not LOST)
        node = source.origin.node if source.node is None else source.node
        yield from (Flow(name, node, source.klass, source.stream) for name in names)


def _counted(transitions: Iterable[Transition]) -> list[tuple[Flow, Scalar, Scalar]]:
    return [(flow, t.rate, move.number) for t in transitions for move in t.moves for flow in _flows_of(move)]


def _flow(build: Builder, counted: list[tuple[Flow, Scalar, Scalar]], wanted: Flow) -> Scalar:
    moved = (
        rate * number for flow, rate, number in counted if flow.name == wanted.name and wanted.includes(flow)
    )
    return total(moved) + total(rate for flow, rate in build.flows if wanted.includes(flow))


def compile_layout(layout: Layout, rows: Sequence[Layout] = (), **options: Any) -> StationProcess:
    """The Markov chain of a station. `rows` and `options` are as for `Builder`."""
    frame, most = layout.frame, current_limits().events
    with located(frame.model._source):
        build = Builder(layout, rows, **options)
        # Streams come first, so that exploring finds states in the order in which customers come.
        parts = sorted(build.parts, key=lambda part: not part.key.startswith("arrivals"))
        transitions = tuple(islice(build.settled(t for part in parts for t in part.transitions()), most + 1))
        if len(transitions) > most:
            reason = over_limit("events", "the batches, classes and phases make too many kinds of event")
            raise reason if build.outline else LimitError(f"{reason} Or run `orbitq simulate`.")
    # A jump that changes nothing is kept if its rate could be invalid, so that this is noticed.
    jumps = tuple(jump for t in transitions if (jump := t.jump()).updates or frame.varying)
    measures, counted = plan_measures(layout), _counted(transitions)
    statistics = measures.plan.statistics
    terms = build.formulas([each.term for each in frame.reported.values()] + [s.term for s in statistics])
    observables = {
        name: Observable(term, int(low), high, each.lumps)
        for (name, each), term, (low, high) in zip(
            frame.reported.items(),
            terms,
            build.ranges([each.term for each in frame.reported.values()]),
            strict=False,
        )
    }
    statistics = tuple(
        replace(each, term=term) for each, term in zip(statistics, terms[len(observables) :], strict=True)
    )
    flows = {name: _flow(build, counted, flow) for name, flow in measures.flows.items()}
    plan = MeasurePlan(statistics, measures.plan.formulas)
    return StationProcess(
        frame.model,
        frame.scope,
        tuple(build.axes),
        jumps,
        observables,
        flows,
        plan,
        build=build,
        transitions=transitions,
    )


def compile_model(model: Station | Chain) -> Process:
    """The Markov chain of a model, for its present parameters."""
    return expand(model) if isinstance(model, Chain) else compile_layout(lay_out(model))


def measure_plan(model: Station | Chain) -> MeasurePlan:
    """The measures of a model, which need not be Markovian."""
    return expand(model).measures if isinstance(model, Chain) else plan_measures(lay_out(model)).plan


def compile_together(models: Sequence[Station | Chain]) -> list[Process]:
    """The chains of one model at several sets of parameters, on variables that hold all their states."""
    rows = [lay_out(model) for model in models if isinstance(model, Station)]
    stations = [compile_layout(row, rows) for row in rows]
    processes: Sequence[Process] = stations or [compile_model(model) for model in models]
    if len({tuple(axis.name for axis in process.axes) for process in processes}) > 1:
        raise NotApplicableError(
            "the schedule changes the number of phases in a law, an array's `size`, or who `preempts`, so a "
            "state cannot carry over. Let it change means and rates only."
            + " For `preempts` and general laws, run `orbitq simulate --schedule`."
            * bool(stations)
        )
    if len({tuple(each.build.gamma_laws) for each in stations}) > 1:
        raise NotApplicableError(
            "the schedule changes a gamma law, whose times in progress keep their length. Use "
            'law = "erlang", or run `orbitq simulate --schedule`.'
        )

    axes = _widest([each.axes for each in processes])
    shown = _widest([[*each.observables.values()] for each in processes])
    return [
        replace(
            process,
            axes=tuple(replace(axis, **ends) for axis, ends in zip(process.axes, axes, strict=True)),
            observables={
                name: replace(each, **ends)
                for (name, each), ends in zip(process.observables.items(), shown, strict=True)
            },
        )
        for process in processes
    ]


def _widest(rows: Sequence[Sequence[Axis | Observable]]) -> list[dict[str, Any]]:
    """For each variable, the ends of a range that holds its range in every row."""
    return [
        {"low": min(each.low for each in column), "high": max(each.high for each in column)}
        for column in zip(*rows, strict=True)
    ]
