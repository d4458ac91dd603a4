"""Stability, as far as it is proven before the run.

A station with laws that are not Markovian has no chain to prove anything of. But if all its parts declare
that they conserve work, its capacity depends on the means of its laws alone, and a twin with exponential laws
can stand in for it.
"""

import math
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from orbitq.errors import LimitError, NotApplicableError, located
from orbitq.limits import current_limits
from orbitq.model.laws import Duration, Exponential
from orbitq.model.process import Process
from orbitq.stations.compiling import compile_layout
from orbitq.stations.frame import BUSY, ORBIT, QUEUE, Flow
from orbitq.stations.layout import Layout
from orbitq.stations.parts.arrivals import ArrivalsPart
from orbitq.stations.parts.client import ClientPart
from orbitq.stations.parts.client_keys import ClientRules
from orbitq.stations.parts.orbit import OrbitPart, OrbitRules
from orbitq.stations.parts.queue import QueuePart
from orbitq.stations.parts.servers import ServersPart
from orbitq.stations.routes import Outline
from orbitq.stations.transitions import LOST

if TYPE_CHECKING:
    from orbitq.markov.stability import Outlook

_STATES = 300_000  # a chain whose first exploration needs more is judged by its growth


def outlook_of(process: Process) -> "Outlook | None":
    """What the drift shows, if the chain has no bound and is not too large to tell.

    Raises `UnstableError` if it is proven that there is no steady state.
    """
    if process.unbounded:
        from orbitq.markov.stability import assess

        with replace(current_limits(), states=min(_STATES, current_limits().states)), suppress(LimitError):
            return assess(process)
    return None


def _is_proven(layout: Layout) -> bool:
    outlook = outlook_of(process := compile_layout(layout))
    return outlook.stable if outlook else not process.unbounded


def conserves_work(layout: Layout) -> bool:
    return not layout.frame.varying and all(part.conserves_work for part in layout.parts)


def station_is_stable(layout: Layout, outline: Outline) -> bool:
    """Whether a steady state is proven. Raises `UnstableError` if it is proven that there is none."""
    conserving, frame = conserves_work(layout), layout.frame
    if all(high < math.inf for _, high in outline.counter_ranges.values()):
        return True
    if any(_requests_end(layout, outline, part.rules) for part in layout.every(ClientPart, 0)):
        return True
    if conserving and _can_do_all_the_work(layout, outline):
        return True
    with suppress(LimitError, NotApplicableError):
        return _is_proven(layout)
    if (
        conserving
        and len(frame.nodes) == len(frame.classes) == 1
        and _capacity_depends_on_means(layout, outline)
    ):
        with suppress(LimitError, NotApplicableError):
            return _is_proven(_memoryless(layout)) and _crowd_fills_servers(layout)
    return False


def _requests_end(layout: Layout, outline: Outline, clients: list[ClientRules]) -> bool:
    """Whether no request outlives a fixed time, and attempts cannot pile up in the station.

    The requests that are present are then at most those that came within that time.
    """
    if any(not isinstance(each.rate, float) for each in layout.every(ArrivalsPart)):
        return False
    unbounded = {counter.kind for counter, (_, high) in outline.counter_ranges.items() if high == math.inf}
    if unbounded - {BUSY, QUEUE, ORBIT} or any(
        min(each.attempts, each.deadline) == math.inf for each in clients
    ):
        return False
    cancelled = all(each.expired == "cancel" and each.patience < math.inf for each in clients)
    return cancelled or unbounded == {ORBIT} or _can_serve_every_attempt(layout, clients)


def _can_serve_every_attempt(layout: Layout, clients: list[ClientRules]) -> bool:
    """Whether a plain station could do the work even if every request used all its attempts."""
    [servers, *others], parts = (
        layout.every(ServersPart),
        [p for p in layout.parts if not isinstance(p, ClientPart)],
    )
    if others or layout.frame.varying or not all(part.conserves_work for part in parts):
        return False
    work: Any = sum(
        each.mean_rate() * clients[each.klass].attempts * servers.laws[each.klass].mean
        for each in layout.every(ArrivalsPart)
    )
    return bool(work < (1 - 1e-9) * servers.count * (1 - servers.feedback))


def _orbits(layout: Layout) -> list[OrbitRules]:
    return [rules for part in layout.every(OrbitPart) for rules in part.rules.values() if rules.capacity]


def _crowd_fills_servers(layout: Layout) -> bool:
    """Whether a large orbit takes a free server at once. Retries after fixed delays may keep missing it."""
    return all(
        each.capacity < math.inf
        or each.retrial_rate != 0
        or (each.delay is not None and (each.delay.values is None or each.delay.law == "uniform"))
        for each in _orbits(layout)
    )


def _can_do_all_the_work(layout: Layout, outline: Outline) -> bool:
    """Whether each station can do the work that the traffic equations give it, and idles only if few wait.

    In a network that is enough only for one class that is never turned away (a generalized Jackson network).
    """
    frame, servers = layout.frame, layout.every(ServersPart)
    size = len(frame.nodes)
    if size > 1 and (len(frame.classes) > 1 or _orbits(layout) or outline.can_flow(Flow("blocked"))):
        return False
    loads = np.zeros(size)
    for klass in range(len(frame.classes)):
        offered, routing = np.zeros(size), np.zeros((size, size))
        for stream in layout.every(ArrivalsPart):
            for node, chance in stream.to if stream.klass == klass else ():
                offered[node] += stream.mean_rate() * chance
        returning: Any = sum(
            r.after_service for p in layout.every(OrbitPart) if (r := p.rules.get(klass)) and r.capacity
        )
        for part, site in zip(servers, frame.nodes, strict=True):
            done: Any = (1 - part.feedback) * (1 - returning)
            routing[part.node, part.node] = 1 - done
            for node, chance in site.next:
                routing[part.node, node] += done * chance
        if np.abs(np.linalg.eigvals(routing)).max() > 1 - 1e-12:
            return False
        loads += np.linalg.solve(np.eye(size) - routing.T, offered) * [
            part.laws[klass].mean for part in servers
        ]
    return _crowd_fills_servers(layout) and all(
        loads < (1 - 1e-9) * np.array([part.count for part in servers])
    )


def _capacity_depends_on_means(layout: Layout, outline: Outline) -> bool:
    """Whether a crowded station loses customers at a rate that no law changes."""
    [servers], orbits = layout.every(ServersPart), _orbits(layout)
    cut_short = any(route.origin.kind == "busy" and route.target is LOST for route in outline.routes())
    if cut_short and not servers.laws[0].is_exponential:
        return False
    patient = not any(part.patience[0] for part in layout.every(QueuePart))
    return all(each.capacity == math.inf and (patient or each.after_abandon == 1) for each in orbits)


def _memoryless(layout: Layout) -> Layout:
    """The twin. Its orbit retries ever faster as it grows, so it is at least as stable as the station."""

    def exponential(mean: float) -> Duration:
        with located(layout.frame.model._source):
            return Exponential.model_construct(mean=mean)._resolve(layout.frame.scope, "the mean")

    twin = replace(layout, parts=tuple(map(copy, layout.parts)))
    [servers], streams = twin.every(ServersPart), twin.every(ArrivalsPart)
    service = servers.laws[0]
    # With no randomness at all, a load that equals the capacity is still stable.
    clockwork = service.scv == servers.feedback == 0 and not any(
        each.after_service for each in _orbits(layout)
    )
    clockwork = clockwork and all(
        each.gap and each.gap.scv == 0 and each.batch.max() == 1 for each in streams
    )
    servers.laws = [exponential(service.mean * (1 - 1e-9 * clockwork))]
    for stream in streams:
        if stream.gap is not None:
            stream.gap = exponential(stream.gap.mean)
            stream.d0, stream.d1 = np.array([[[-1.0]], [[1.0]]]) / stream.gap.mean
    for queue in twin.every(QueuePart):
        queue.patience = [law and exponential(law.mean) for law in queue.patience]
    for part in twin.every(OrbitPart):
        rules = part.rules[0]
        part.rules = {
            0: replace(
                rules, delay=None, retrial_rate=rules.retrial_rate or 1 / (rules.delay or service).mean
            )
        }
    return twin
