"""Any continuous-time Markov chain, stated as guarded events, and its expansion into a process."""

import math
from collections import ChainMap
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import Field

from orbitq.errors import InputError, did_you_mean, located
from orbitq.limits import current_limits, over_limit
from orbitq.model.base import Model
from orbitq.model.expressions.evaluation import Value, evaluate, scalar
from orbitq.model.expressions.scope import Scope, refuse_fault
from orbitq.model.expressions.syntax import check_name, spelling
from orbitq.model.expressions.terms import Term, select, total, variable
from orbitq.model.measures import Planner
from orbitq.model.process import Axis, Jump, Observable, Process
from orbitq.model.sections import Constant, Number, Section, Text


class Variable(Section):
    """An integer state variable.

    Examples:
        >>> orbitq.Variable(max="fleet", start=2).min
        0
    """

    min: Number = Field(0, description="The least value.")
    max: Number = Field(math.inf, description="The greatest value.")
    start: Number = Field(None, description="The value at time 0 (min).")


class Event(Section):
    """A transition: at `rate`, while `when` holds, the updates in `then` happen at once.

    Examples:
        >>> repair = orbitq.Event(when="broken > 0", rate=1, then={"broken": "broken - 1"})
        >>> repair.when
        'broken > 0'
    """

    name: Text | None = Field(None, description="What rate(name) counts; several events may share one.")
    for_: dict[str, Constant] = Field({}, alias="for", description="One event for each value of these lists.")
    when: Number = Field(True, description="The guard.")
    rate: Number = Field(description="Firings per unit of time while the guard holds.")
    then: dict[str, Number] = Field({}, description="The new values of variables.")


class Chain(Model):
    """A continuous-time Markov chain on integer variables.

    Examples:
        >>> arrive = orbitq.Event(rate=1, then={"jobs": "jobs + 1"})
        >>> finish = orbitq.Event(when="jobs > 0", rate=2, then={"jobs": "jobs - 1"})
        >>> queue = orbitq.Chain(state={"jobs": orbitq.Variable()}, event=[arrive, finish])
        >>> round(orbitq.solve(queue)["mean_jobs"], 6)
        1.0
    """

    state: dict[str, Variable] = Field(description="A [state] table with a line such as n = { max = 10 }.")
    define: dict[str, Constant] = Field({}, description="Named expressions of the state.")
    event: tuple[Event, ...] = Field(description="One [[event]] table for each transition.")

    def _check(self) -> None:
        expand(self)


def expand(chain: Chain) -> Process:
    """The chain's process for its present parameters."""
    with located(chain._source):
        scope = chain._scope()
        if not chain.state:
            raise InputError("state: a chain needs a variable. Add a line such as n = { max = 10 }.")
        state: dict[str, Value] = {}
        names = ChainMap(state, scope.names)
        axes, observables = [], {}
        for position, (name, stated) in enumerate(chain.state.items()):
            _require_new(f"state.{name}", name, names)
            axes.append(axis := _axis(scope, name, stated))
            state[spelling(name)] = term = variable(position)
            observables[name] = Observable(term, axis.low, axis.high)
        for name, source in chain.define.items():
            _require_new(f"define.{name}", name, names)
            with located(f"define.{name}"):
                state[spelling(name)] = evaluate(source, names)
        jumps = _jumps(chain, names)
        events = dict.fromkeys(event.name for event in chain.event if event.name is not None)
        planner = Planner(scope, state, events)
        means = {f"mean_{name}": planner.mean(observable.term) for name, observable in observables.items()}
        measures = planner.plan(means, chain)
        counted = (statistic.flow for statistic in measures.statistics if statistic.kind == "rate")
        flows = {name: total(jump.rate for jump in jumps if jump.name == name) for name in counted}
        return Process(chain, scope, tuple(axes), tuple(jumps), observables, flows, measures)


def _require_new(key: str, name: str, names: Mapping[str, Value]) -> None:
    with located(key):
        check_name(name)
        if spelling(name) in names:
            raise InputError(f"'{name}' already names a parameter, variable or definition. Rename one.")


def _axis(scope: Scope, name: str, stated: Variable) -> Axis:
    low = scope.whole(f"state.{name}.min", stated.min, -math.inf)
    if math.isinf(low):
        raise InputError(f"state.{name}.min: must be finite. State an unbounded difference as two variables.")
    high = scope.whole(f"state.{name}.max", stated.max, low)
    start = low if stated.start is None else scope.whole(f"state.{name}.start", stated.start, low)
    if start > high or math.isinf(start):
        raise InputError(f"state.{name}.start: is {start:g}, but must be finite and at most max, {high:g}.")
    return Axis(name, int(low), high, int(start))


def _jumps(chain: Chain, names: ChainMap[str, Value]) -> list[Jump]:
    positions = {name: position for position, name in enumerate(chain.state)}
    jumps, expanded = [], 0
    for place, event in enumerate(chain.event, 1):
        label = f"event[{place}]" if event.name is None else f"event[{place}] '{event.name}'"
        for name in event.then:
            if name not in positions:
                raise InputError(f"{label}: then.{name}: is not a variable. {did_you_mean(name, positions)}")
        for name in event.for_:
            _require_new(f"{label}: for.{name}", name, names)
        with located(label):
            loops = []
            for values in _combinations(list(event.for_.items()), names, {}):
                expanded += 1
                if expanded > current_limits().events:
                    raise over_limit("events", f"the loops expand to {expanded:,} events or more")
                if values is not None:
                    loops.append(values)
        for values in loops:
            shown = ", ".join(f"{name} = {value:g}" for name, value in values.items() if type(value) is float)
            jump = _jump(event, f"{label} ({shown})" if shown else label, names.new_child(values), positions)
            if jump.rate != 0:
                jumps.append(jump)
    return jumps


def _combinations(
    loops: list[tuple[str, Any]], names: ChainMap[str, Value], chosen: dict[str, Value]
) -> Iterator[dict[str, Value] | None]:
    """Each combination of the loops' values, and None for an empty list, which costs time too.

    A loop may use the values of those before it.
    """
    if not loops:
        yield chosen
        return
    if len(loops) > current_limits().depth:
        raise over_limit("depth", f"{len(loops)} loops are nested")
    name, source = loops[0]
    with located(f"for.{name}"):
        values = evaluate(source, names.new_child(chosen))
        refuse_fault(values)
        if not isinstance(values, tuple):
            raise InputError('must be a list that does not depend on the state, such as "range(3)".')
    if not values:
        yield None
    for value in values:
        yield from _combinations(loops[1:], names, {**chosen, spelling(name): value})


def _jump(event: Event, label: str, names: Mapping[str, Value], positions: Mapping[str, int]) -> Jump:
    def formula(key: str, source: Any) -> float | Term:
        with located(f"{label}: {key}"):
            return scalar(evaluate(source, names))

    rate = select(formula("when", event.when), formula("rate", event.rate), 0.0)
    updates = {positions[name]: formula(f"then.{name}", source) for name, source in event.then.items()}
    return Jump(event.name or "", label, rate, updates)
