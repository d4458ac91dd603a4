"""A model under a policy: an ordinary model, in which each decision is a definition."""

import ast
import os
from typing import Any

import numpy as np

from orbitq.errors import InputError, NotApplicableError, did_you_mean, located
from orbitq.files import PathLike
from orbitq.loading import AnyModel, as_model
from orbitq.model.chain import Chain, Event, Variable, decision_values
from orbitq.model.expressions.syntax import parse, spelling
from orbitq.policies.policy import DRAW, Policy, number_text, read_policy
from orbitq.policies.rules import boxes, formula, rule_of
from orbitq.stations.compiling import compile_model
from orbitq.stations.parts.variables import READ_BEFORE
from orbitq.stations.station import Station, lay_out

_DRAWN = "policy_draw"


def under_policy(model: AnyModel | PathLike, policy: Policy | PathLike | None) -> AnyModel:
    """The model that follows `policy`, or the policy in that file. Without one, the model as it is."""
    model = as_model(model)
    if policy is None:
        return model
    if not isinstance(policy, Policy | str | os.PathLike):
        raise InputError(f"a policy must be a file's name or `control(...).policy`, not {policy!r:.60}.")
    with located(model._source):
        if not model.decisions:
            raise InputError("a policy was given, but the model has no [decisions]. State them.")
        allowed = decision_values(model, model._scope())
    source = "the policy" if isinstance(policy, Policy) else str(policy)
    policy = policy if isinstance(policy, Policy) else read_policy(policy, allowed)
    with located(source):
        policy = _with_allowed_values(policy, allowed)
        rules = [rule_of(policy, k) for k in range(len(policy.decisions))]
        read = {policy.variables[c] for rule in rules for box, _ in boxes(rule) for c in box} - {DRAW}
        before = _read_before_events(model, [name for name in policy.variables if name != DRAW], read)
    names = {DRAW: _DRAWN} | {name: f"{READ_BEFORE}{k}" for k, name in enumerate(before)}
    texts = [formula(rule, [names.get(name, name) for name in policy.variables]) for rule in rules]
    define = dict(zip(policy.decisions, texts, strict=True)) | model.define
    followed = model.model_copy(update={"decisions": {}, "define": define, **_drawing(model, policy)})
    followed._read_before = before
    return followed


def require_simulable(model: AnyModel) -> None:
    """Refuse a model whose policy reads what the simulator of stations does not keep."""
    if model._read_before:
        raise NotApplicableError(
            f"the policy reads {', '.join(model._read_before)} as only the exact chain has them: as phases, "
            "or for `on_start` or `on_finish`. Use `orbitq solve`, or state the model as a chain."
        )


def _with_allowed_values(policy: Policy, allowed: dict[str, list[float]]) -> Policy:
    """The policy with each value exactly as the model has it, for a spreadsheet keeps only 15 digits."""
    if set(policy.decisions) != set(allowed):
        raise InputError(f"it decides {', '.join(policy.decisions)}, but the model has {', '.join(allowed)}.")
    values = policy.values.copy()
    for name, column in zip(policy.decisions, values.T, strict=True):
        options = np.array(allowed[name])
        nearest = options[np.abs(column[:, None] - options).argmin(axis=1)]
        if (wrong := np.abs(column - nearest) > 1e-12 * np.abs(nearest)).any():
            listed = ", ".join(map(number_text, allowed[name]))
            raise InputError(f"{name} = {column[wrong][0]:.12g} is not among the model's values: {listed}.")
        column[:] = nearest
    return Policy(**{**vars(policy), "values": values})


def _read_before_events(model: AnyModel, variables: list[str], read: set[str]) -> tuple[str, ...]:
    """The variables that a definition cannot read by name. Those that the model lacks are refused.

    They are a station's phases, and all that decide an update which is made in the middle of an event.
    """
    plain: set[str] = set()
    if isinstance(model, Station):
        frame = lay_out(model).frame
        known = [*frame.state, *frame.reported]
        known = [name for name in known if name not in model.define and name not in model.decisions]
        plain = {name for name in known if name not in frame.scope.names and not _decides_updates(model)}
        if any(spelling(name) not in known for name in variables):
            known += [axis.name for axis in compile_model(opened(model)).axes]
    else:
        plain = set(known := [axis.name for axis in compile_model(model).axes])
    for name in variables:
        if name not in known and spelling(name) not in known:
            shown = [each for each in known if each not in map(choice_name, range(len(model.decisions)))]
            raise InputError(
                f"'{name}' is not a variable or decision of the model. {did_you_mean(name, shown)}"
            )
    return tuple(name for name in variables if name in read and not {name, spelling(name)} & plain)


def _decides_updates(model: Station) -> bool:
    """Whether `on_start` or `on_finish` reads a decision."""
    tainted = set(map(spelling, model.decisions))

    def reads(source: Any) -> bool:
        if isinstance(source, tuple):
            return any(map(reads, source))
        nodes = ast.walk(parse(source)) if isinstance(source, str) else ()
        return any(isinstance(node, ast.Name) and node.id in tainted for node in nodes)

    for name, source in model.define.items():
        tainted |= {spelling(name)} if reads(source) else set()
    servers: list[Any] = [node.servers for node in model.stations.values()] or [model.servers]
    return any(reads((*each.on_start.items(), *each.on_finish.items())) for each in servers if each)


def _drawing(model: AnyModel, policy: Policy) -> dict[str, Any]:
    """The variable and the events with which a policy randomizes."""
    if not policy.chances:
        return {}
    if _DRAWN in model.state:
        raise InputError(f"state.{_DRAWN}: a policy that randomizes needs this name. Rename the variable.")
    events = [
        Event(when=f"{_DRAWN} != {draw}", rate=policy.redraw_rate * chance, then={_DRAWN: draw})
        for draw, chance in enumerate(policy.chances)
    ]
    state = {**model.state, _DRAWN: Variable(max=len(events) - 1)}
    return {"state": state, "event": (*model.event, *events)}


def choice_name(decision: int) -> str:
    return f"_choice_{decision}"


def opened(model: Station | Chain) -> Station | Chain:
    """The model in which each decision is looked up by a variable of its own, which nothing changes."""
    values = decision_values(model, model._scope())
    state = {choice_name(k): Variable(max=len(each) - 1) for k, each in enumerate(values.values())}
    define = {name: f"{each}[{choice_name(k)}]" for k, (name, each) in enumerate(values.items())}
    return model.model_copy(
        update={"decisions": {}, "state": model.state | state, "define": define | model.define}
    )
