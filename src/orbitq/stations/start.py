"""The customers who are present at time 0. The exact methods and the simulator both begin from them."""

import math
from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

from orbitq.errors import InputError
from orbitq.limits import current_limits, over_limit
from orbitq.model.process import Axis, Start, start_values
from orbitq.stations.builder import Builder
from orbitq.stations.frame import BUSY, ORBIT, QUEUE, Counter
from orbitq.stations.transitions import OUTSIDE, Group, Transition

_NAMES = (BUSY, QUEUE, ORBIT, "in_station")


class Opening(NamedTuple):
    """How many are in service, queue and orbit, by station and class, and the values of own variables."""

    customers: dict[Counter, int]
    own: dict[Counter, int]


def stated_start(build: Builder, start: Start) -> Opening:
    """What `start` states, checked. A name without a station or a class means the first."""
    frame = build.frame
    if "in_system" in start:
        raise InputError("start: 'in_system' is not a variable that can be set. Give in_station and orbit.")
    classes = {None, *(each.name for each in frame.classes), *(each.name for each in frame.nodes)}
    for name, stream in product(start, getattr(frame.model, "arrivals", ())):
        counts_it = str(name) in (f"{stream.name}_{each}" for each in _NAMES)
        if counts_it and stream.name not in classes and name not in frame.state:
            raise InputError(
                f"start: '{stream.name}' is a stream but no class. To make it one, give it priority = 0."
            )
    views = [
        (n, k)
        for n in dict.fromkeys(n for n, _ in frame.views())
        for k in dict.fromkeys(k for _, k in frame.views())
    ]
    cells = {frame.prefix(n, k) + name: (n or 0, k or 0, name) for n, k in views for name in _NAMES}
    own = {build.axes[term.data].name: counter for counter, term in build.own.items()}
    axes = [Axis(name, -(2**53), math.inf, 0) for name in cells] + [
        build.axes[t.data] for t in build.own.values()
    ]
    values = start_values(frame.scope, start, axes)
    customers: dict[Counter, int] = {}
    for node, site in enumerate(frame.nodes):
        given: list[dict[str, int]] = [{} for _ in frame.classes]
        for name in values.keys() & cells.keys():
            if cells[name][0] == node:
                given[cells[name][1]][cells[name][2]] = values[name]
        servers, places = site.servers, build.bounds.get(Counter(QUEUE, node), 0.0)
        # Those who are stated to be in service come first. The rest take servers by their priority.
        for klass in sorted(
            range(len(given)), key=lambda k: (BUSY not in given[k], -frame.classes[k].priority)
        ):
            room = {kind: build.bounds.get(Counter(kind, node, klass), 0.0) for kind in (QUEUE, ORBIT)}
            usable = max(servers - frame.classes[klass].reserve, 0)
            highs = (servers, min(places, room[QUEUE]), room[ORBIT])
            counts = _of_one_class(frame.prefix(node, klass), given[klass], usable, *highs)
            customers |= {Counter(kind, node, klass): n for kind, n in zip(_NAMES, counts, strict=False) if n}
            servers, places = servers - counts[0], places - counts[1]
        for klass, each in enumerate(frame.classes):
            if servers > each.reserve and Counter(QUEUE, node, klass) in customers:
                raise InputError(
                    f"start: nobody waits while a server is free, and the station has {site.servers:g} of "
                    f"them. Give {frame.prefix(node, klass)}in_station in place of busy and queue."
                )
    return Opening(customers, {counter: values[name] for name, counter in own.items() if name in values})


def _of_one_class(
    prefix: str, given: dict[str, int], usable: float, servers: float, places: float, orbit: float
) -> tuple[int, int, int]:
    """Busy, queue and orbit.

    Of the `servers` that are left, customers fill those `usable` before the queue.
    """

    def within(name: str, value: int, high: float) -> int:
        return Axis(prefix + name, 0, high, 0).checked(value)

    present = given.get("in_station")
    if present is None:
        busy = given.get(BUSY, int(min(usable, 2**53)) if given.get(QUEUE) else 0)
        queue = given.get(QUEUE, 0)
    else:
        within("in_station", present, servers + places)
        busy = given.get(BUSY, present - given[QUEUE] if QUEUE in given else int(min(present, usable)))
        queue = given.get(QUEUE, present - busy)
        if busy + queue != present:
            raise InputError(
                f"start: in_station is {present}, but busy + queue is {busy + queue}. Give fewer."
            )
    return (
        within(BUSY, busy, servers),
        within(QUEUE, queue, places),
        within(ORBIT, given.get(ORBIT, 0), orbit),
    )


def opening_steps(build: Builder, opening: Opening) -> Iterator[Iterable[Transition]]:
    """Random steps from the empty station to the start. Each customer's phase is drawn on its own."""
    at_once = Transition("", 1.0)
    for part in build.parts:
        yield from part.opening()
    for (kind, node, klass, _), number in opening.customers.items():
        assert node is not None
        phases = sum(build.entrances[Counter(kind, node, klass)].initial > 0)
        if (ways := math.comb(number + phases - 1, phases - 1)) * min(
            number, 1000 * (phases - 1)
        ) > 100 * current_limits().states:
            raise over_limit("states", f"beginning {number:,} times in {phases} phases makes {ways:,} states")
        size, group = float(number if phases == 1 else 1), Group(OUTSIDE, klass, "start")
        step = list(build.enter(at_once.move(OUTSIDE, group, size), group, kind, node, size, size))
        yield from [step] * (number // int(size))
    own = at_once.set({build.own[counter].data: float(value) for counter, value in opening.own.items()})
    yield build.settled([own])
