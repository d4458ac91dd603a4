"""Why a station has no steady state, in a planner's terms."""

import math
from collections.abc import Callable

from orbitq.model.expressions.terms import Scalar, total
from orbitq.model.phrases import growing, told_apart
from orbitq.model.process import Escape, FarFlows
from orbitq.stations.builder import Builder
from orbitq.stations.frame import Flow
from orbitq.stations.parts.orbit import OrbitPart, OrbitRules
from orbitq.stations.parts.servers import ServersPart

_ADVICE = "Add servers, serve faster, lower the load, or let customers give up."


def offered_load(build: Builder, flow: Callable[[Flow], Scalar]) -> Scalar | None:
    """The work that comes for each server of a single station, as a formula of the state."""
    servers, *others = build.layout.every(ServersPart)
    if others or not servers.count or not isinstance(servers.speed, float) or not servers.speed:
        return None
    work = total(flow(Flow("offered", klass=k)) * law.mean for k, law in enumerate(servers.laws))
    return work * (1 / servers.count / servers.speed)


def explain_overload(build: Builder, escape: Escape, entered: Scalar) -> str:
    """The cause, what grows, and the cure. Only a plain station has one load and one capacity to compare."""
    frame, layout = build.frame, build.layout
    if (
        len(frame.nodes) + len(frame.classes) > 2
        or frame.varying
        or not all(p.conserves_work for p in layout.parts)
    ):
        return f"{escape.sentence()}. {_ADVICE}"
    orbit = next((part.rules[0] for part in layout.every(OrbitPart)), None)
    slow = (
        orbit is not None and orbit.delay is None and orbit.retrial_rate == 0 and orbit.capacity == math.inf
    )
    balance = escape.balance(entered)
    if balance is None:
        cause, advice = _slow_retries(orbit) if orbit and slow else ("", _ADVICE)
        return f"{cause and f'{cause}, so '}{escape.sentence()}. {advice}"
    if orbit and slow and balance.name == "orbit":
        cause, advice = _slow_retries(orbit)
    else:
        cause, advice = _overload(layout.every(ServersPart)[0], orbit, balance)
    kinds = dict.fromkeys(
        place.kind for place in build.places if build.axes[place.position].name in balance.name.split()
    )
    where = "the number in service" if "busy" in kinds else f"the {' + '.join(kinds)}"
    joins, leaves = told_apart(balance.joining, balance.leaving, balance.critical)
    facts = f"When it is large, customers join at the rate {joins} and leave at {leaves}"
    return f"{cause}, so {where} {growing(balance.critical)}. {facts}. {advice}"


def _slow_retries(orbit: OrbitRules) -> tuple[str, str]:
    cause = f"retries at the constant rate {orbit.constant_rate:g} are too slow to empty the orbit"
    cause = cause if orbit.constant_rate else "nobody in the orbit ever retries"
    return cause, "Raise `constant_rate`, add a `retrial_rate`, or lower the load."


def _overload(servers: ServersPart, orbit: OrbitRules | None, balance: FarFlows) -> tuple[str, str]:
    returning = orbit.after_service if orbit and orbit.capacity == math.inf else 0.0
    final = (1 - servers.feedback) * (1 - returning) * servers.frame.nodes[0].leaving
    assert isinstance(final, float)
    if final == 0:
        return "every finished customer comes back", "Lower `feedback` or `after_service` below 1."
    work = servers.laws[0].mean / final
    load, capacity = told_apart(balance.joining * work, balance.leaving * work, balance.critical)
    cause = f"offered load {load} {'equals' if balance.critical else 'exceeds'} capacity {capacity}"
    return cause + " (counting repeated services)" * (final < 1), _ADVICE
