"""Any continuous-time Markov chain, stated as guarded events, and its expansion into a process."""

import ast
import math
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pydantic import Field

from orbitq.errors import InputError, did_you_mean, located
from orbitq.limits import current_limits, over_limit
from orbitq.model.base import Model
from orbitq.model.expressions.evaluation import Value, evaluate, scalar
from orbitq.model.expressions.scope import Scope, refuse_fault
from orbitq.model.expressions.syntax import check_name, parse, spelling
from orbitq.model.expressions.terms import Scalar, Term, apply, lookup, select, total, variable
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
    size: Number = Field(None, description="Makes an array of this many variables, indexed from 0.")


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
        axes = declare_variables(chain.state, scope, state)
        define_names(chain.define, names, state)
        jumps = event_jumps(chain.event, names, range(len(axes)))
        observables = {axis.name: Observable(variable(k), axis.low, axis.high) for k, axis in enumerate(axes)}
        planner = Planner(
            scope, state, {event.name: event.name for event in chain.event if event.name is not None}
        )
        means = {f"mean_{name}": planner.mean(each.term) for name, each in observables.items()}
        measures = planner.plan(means, chain)
        counted = (statistic.flow for statistic in measures.statistics if statistic.kind == "rate")
        flows = {name: total(jump.rate for jump in jumps if jump.name == name) for name in counted}
        return Process(chain, scope, tuple(axes), tuple(jumps), observables, flows, measures)


def declare_variables(
    stated: Mapping[str, Variable], scope: Scope, state: dict[str, Value], first: int = 0
) -> list[Axis]:
    """The variables, which take the positions from `first` on. Their names are added to `state`."""
    axes: list[Axis] = []
    for name, keys in stated.items():
        _require_new(f"state.{name}", name, ChainMap(state, scope.names))
        axis, position = _axis(scope, name, keys), first + len(axes)
        if keys.size is None:
            axes.append(axis)
            state[spelling(name)] = variable(position)
            continue
        size = scope.whole(f"state.{name}.size", keys.size, 1)
        if size + position > current_limits().events:
            raise over_limit("events", f"state.{name}: has {size:g} variables")
        axes += [replace(axis, name=f"{name}[{k}]") for k in range(int(size))]
        state[spelling(name)] = tuple(map(variable, range(position, position + int(size))))
    return axes


def define_names(stated: Mapping[str, Any], names: Mapping[str, Value], state: dict[str, Value]) -> None:
    """Add the definitions to `state`, which is a part of `names`."""
    for name, source in stated.items():
        _require_new(f"define.{name}", name, names)
        with located(f"define.{name}"):
            state[spelling(name)] = evaluate(source, names)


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


def event_jumps(
    events: Sequence[Event], names: ChainMap[str, Value], changeable: Collection[int]
) -> list[Jump]:
    """A jump for each event and each value of its loops. They may update the variables at `changeable`."""
    jumps, expanded = [], 0
    for place, event in enumerate(events, 1):
        label = f"event[{place}]" if event.name is None else f"event[{place}] '{event.name}'"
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
            jump = _jump(event, f"{label} ({shown})" if shown else label, names.new_child(values), changeable)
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


def _jump(event: Event, label: str, names: Mapping[str, Value], changeable: Collection[int]) -> Jump:
    def formula(key: str, source: Any) -> Scalar:
        with located(f"{label}: {key}"):
            return scalar(evaluate(source, names))

    rate = select(formula("when", event.when), formula("rate", event.rate), 0.0)
    # Where a loop's value turns the event off, an index that is out of range does no harm.
    updates = updates_of(f"{label}: then", event.then, names, changeable, strict=rate != 0)
    return Jump(event.name or "", label, rate, updates)


def updates_of(
    key: str,
    stated: Mapping[str, Any],
    names: Mapping[str, Value],
    changeable: Collection[int],
    strict: bool = True,
) -> dict[int, Scalar]:
    """The new value of each variable, by its position.

    A target is a name, or an array's item such as `n[i]`.
    """

    def variables(name: str) -> list[Term]:
        value = names.get(name)
        items = value if isinstance(value, tuple) else [value]
        return [
            x for x in items if isinstance(x, Term) and x.operation == "variable" and x.data in changeable
        ]

    updates: dict[int, Scalar] = {}
    for target, source in stated.items():
        with located(f"{key}.{target}"):
            name, bracket, _ = (each.strip() for each in target.partition("["))
            if not (found := variables(spelling(name))):
                known = [each for each in names if variables(each)]
                raise InputError(
                    f"is not a variable{' of the model’s own' * (spelling(name) in names)}. "
                    f"{did_you_mean(name, known)}"
                )
            if bool(bracket) != isinstance(names[spelling(name)], tuple):
                raise InputError(
                    f'is an array. Update one item, as in "{name}[0]".' if not bracket else "is not an array."
                )
            value = scalar(evaluate(source, names))
            index: Scalar = 0.0
            if bracket:
                tree = parse(target)
                if not isinstance(tree, ast.Subscript):
                    raise InputError(f'must be one item of the array, as in "{name}[i]".')
                index = lookup(range(len(found)), scalar(evaluate(tree.slice, names)))
                if strict:
                    refuse_fault(index)
            for k, each in enumerate(found):
                if (chosen := apply("==", index, float(k))) == 1 and each.data in updates and strict:
                    raise InputError(f"updates {name}[{k}] a second time. Exclude this case with `when`.")
                if chosen != 0:
                    updates[each.data] = select(chosen, value, updates.get(each.data, each))
    return updates
