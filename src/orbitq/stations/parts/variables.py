"""A station's own variables and events, stated as in a chain: a stock, an environment, or a mode."""

from typing import Any

from orbitq.model.chain import declare_variables, define_decisions, define_names, event_jumps
from orbitq.model.expressions.terms import variable
from orbitq.stations.builder import Builder
from orbitq.stations.frame import OWN, Counter, Flow, Reported
from orbitq.stations.layout import Part
from orbitq.stations.transitions import Branches, Transition

READ_BEFORE = "_before_"  # with a number, it names what a policy reads in the state before each event


class VariablesPart(Part):
    """`axes` holds the variables, and `jumps` the events, both by positions among the frame's counters."""

    build: Builder

    def name_variables(self) -> None:
        frame, first = self.frame, len(self.frame.counters)
        axes = declare_variables(self.stated.state, frame.scope, frame.state, first)
        self.axes = dict(enumerate(axes, first))
        for position, axis in self.axes.items():
            frame.reported[axis.name] = Reported(frame.counter(OWN, None, None, position), axis.name)
        for k in range(len(self.stated._read_before)):
            frame.state[f"{READ_BEFORE}{k}"] = frame.counter(READ_BEFORE, None, None, k)
        define_decisions(self.stated, frame.scope, frame.names, frame.state)
        define_names(self.stated.define, frame.names, frame.state)

    def work_out(self) -> None:
        self.jumps = event_jumps(self.stated.event, self.frame.names, self.axes.keys())

    def measures(self, planner: Any, rate: Any) -> Any:
        for position, axis in self.axes.items():
            yield f"mean_{axis.name}", planner.mean(variable(position)), f"Average of {axis.name}"

    def sentences(self) -> list[tuple[str, list[str]]]:
        said = [f"{axis.name} runs from {axis.low} to {axis.high:g}." for axis in self.axes.values()]
        for event in self.stated.event:
            changes = ", ".join(f"{name} becomes {value}" for name, value in event.then.items())
            when = "" if event.when is True else f", while {event.when}"
            said.append(f"At the rate {event.rate}{when}, {changes or 'nothing changes'}.")
        return [("Own variables", said)] * bool(said)

    def declare(self) -> None:
        for position, axis in self.axes.items():
            own = self.build.variable(axis.name, axis.high, axis.low, axis.start)
            self.build.own[Counter(OWN, None, None, position)] = own
        axes = {axis.name: variable(k) for k, axis in enumerate(self.build.axes)}
        for k, name in enumerate(self.stated._read_before):
            term = axes[name] if name in axes else self.build.formula(self.frame.state[name])  # type: ignore[arg-type]
            self.build.before[Counter(READ_BEFORE, None, None, k)] = term

    def transitions(self) -> Branches:
        for jump in self.jumps:
            rate = self.build.formula(jump.rate)
            self.build.flows.append((Flow(f"event {jump.name}"), rate))
            t = Transition(jump.name or jump.label, rate, keys=(jump.label,))
            yield self.build.update(t, jump.label, jump.updates)
