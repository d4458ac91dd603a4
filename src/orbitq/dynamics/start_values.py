"""The state that `start` states, checked. The exact methods and the simulation both begin from it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from orbitq.errors import InputError, did_you_mean
from orbitq.model.expressions.scope import Scope
from orbitq.model.process import Process
from orbitq.stations.layout import Layout

Start = Mapping[str, Any]

_STATION_NAMES = ("busy", "queue", "orbit", "in_station")


def chain_start(process: Process, start: Start) -> list[int]:
    """The value of each variable. One that `start` leaves out is at its own start."""
    values = _whole_values(process.scope, start, [axis.name for axis in process.axes])
    return [
        _within(axis.name, values.get(axis.name, axis.start), axis.low, axis.high) for axis in process.axes
    ]


def station_start(layout: Layout, start: Start) -> tuple[int, int, int]:
    """Busy, queue and orbit. Customers fill the servers before the queue."""
    if "in_system" in start:
        raise InputError("start: 'in_system' is not a variable that can be set. Give in_station and orbit.")
    values = _whole_values(layout.scope, start, _STATION_NAMES)
    present = values.get("in_station")
    if present is None:
        busy = values.get("busy", int(min(layout.servers, 2**53)) if values.get("queue") else 0)
        queue = values.get("queue", 0)
    else:
        _within("in_station", present, 0, layout.servers + layout.queue_places)
        usual = present - values["queue"] if "queue" in values else int(min(present, layout.servers))
        busy = values.get("busy", usual)
        queue = values.get("queue", present - busy)
        if busy + queue != present:
            raise InputError(
                f"start: in_station is {present}, but busy + queue is {busy + queue}. Give fewer."
            )
    _within("busy", busy, 0, layout.servers)
    _within("queue", queue, 0, layout.queue_places)
    orbit = _within("orbit", values.get("orbit", 0), 0, layout.orbit_places)
    if queue and (busy < layout.servers or layout.servers == math.inf):
        raise InputError(
            f"start: nobody waits while a server is free, and the station has {layout.servers:g} of them. "
            "Give in_station in place of busy and queue."
        )
    return busy, queue, orbit


def _whole_values(scope: Scope, start: Start, known: Sequence[str]) -> dict[str, int]:
    values = {}
    for name, stated in start.items():
        if name not in known:
            advice = did_you_mean(str(name), known)
            raise InputError(f"start: '{name}' is not a variable that can be set. {advice}")
        stated = stated.item() if isinstance(stated, np.generic) else stated
        if not isinstance(stated, int | float | str):
            raise InputError(f"start.{name}: must be a whole number, not {stated!r}.")
        value = scope.whole(f"start.{name}", stated, -math.inf)
        if not abs(value) < 2**53:
            raise InputError(f"start.{name}: must be a whole number below 9e15, but is {value:g}.")
        values[name] = int(value)
    return values


def _within(name: str, value: int, low: int, high: float) -> int:
    if not low <= value <= high:
        raise InputError(f"start: {name} is {value}, outside its range {low} to {high:g}.")
    return value
