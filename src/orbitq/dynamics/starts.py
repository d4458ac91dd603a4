"""The law at time 0, and what becomes of a law at the moment when a schedule changes the model."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.dynamics.motion import Spread, merged
from orbitq.errors import InputError, UnstableError, did_you_mean
from orbitq.exact.accuracy import Steady
from orbitq.exact.elimination import sojourn
from orbitq.exact.statistics import EPSILON
from orbitq.exact.steady import steady_state
from orbitq.limits import current_limits, over_limit
from orbitq.model.compiling import gate_after
from orbitq.model.laws import reachable
from orbitq.model.layout import Layout, Stream
from orbitq.model.measures import MeasurePlan, Statistic
from orbitq.model.process import Process
from orbitq.model.tape import Tape
from orbitq.model.terms import variable

Start = Mapping[str, Any]
STEADY = "steady"

_STATION_NAMES = ("busy", "queue", "orbit", "in_station")
_TAIL_EFFECT = 3.0  # a cut-off loses the mass beyond it, adds that to the rest, and turns back some flow


def positions(process: Process) -> dict[str, int]:
    """The position of each variable."""
    return {axis.name: place for place, axis in enumerate(process.axes)}


def serving_positions(process: Process) -> list[int]:
    """The positions of a station's counts of busy servers, one for each phase of service."""
    return [place for name, place in positions(process).items() if name.startswith("busy")]


def start_law(
    process: Process, start: Start | str | None, misplaced: float, known: Steady | None = None
) -> Spread:
    """The law at time 0. `misplaced` and `known` serve for the steady state, as in `steady_spread`."""
    if not is_steady(start):
        return _stated_start(process, start)
    try:
        return steady_spread(process, misplaced, known)
    except UnstableError as error:
        raise UnstableError(f"start: {error} Or start from a state, with --start variable=value.") from None


def is_steady(start: object) -> bool:
    return isinstance(start, str) and start == STEADY


def started(process: Process, start: Start | str) -> Process:
    """The process once `start` is checked. A chain then starts there, which may decide where it ends up."""
    if is_steady(start):
        return process
    law = _stated_start(process, start)
    return process if process.layout else process.starting_at(law.states[0])


def _stated_start(process: Process, start: Start | str | None) -> Spread:
    """The law in which the named variables have these values, and the others are at their own start."""
    values = _whole_values(process, start)
    if process.layout is not None:
        return _station_start(process, process.layout, values)
    state = process.start
    for place, axis in enumerate(process.axes):
        state[place] = _within(axis.name, values.get(axis.name, axis.start), axis.low, axis.high)
    return Spread(state[None], np.ones(1))


def _whole_values(process: Process, start: Start | str | None) -> dict[str, int]:
    if start is not None and not isinstance(start, Mapping):
        raise InputError(
            f'start: must be "steady" or values of variables, as in {{"orbit": 10}}, not {start!r}.'
        )
    known = _STATION_NAMES if process.layout else [axis.name for axis in process.axes]
    values = {}
    for name, stated in (start or {}).items():
        if name not in known:
            advice = did_you_mean(str(name), known)
            advice = "Give in_station and orbit." if process.layout and name == "in_system" else advice
            raise InputError(f"start: '{name}' is not a variable that can be set. {advice}")
        stated = stated.item() if isinstance(stated, np.generic) else stated
        if not isinstance(stated, int | float | str):
            raise InputError(f"start.{name}: must be a whole number, not {stated!r}.")
        value = process.scope.whole(f"start.{name}", stated, -math.inf)
        if not abs(value) < 2**53:
            raise InputError(f"start.{name}: must be a whole number below 9e15, but is {value:g}.")
        values[name] = int(value)
    return values


def _within(name: str, value: int, low: int, high: float) -> int:
    if not low <= value <= high:
        raise InputError(f"start: {name} is {value}, outside its range {low} to {high:g}.")
    return value


def _station_start(process: Process, layout: Layout, values: dict[str, int]) -> Spread:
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
    where = positions(process)
    states = process.start[None]
    masses: Floats = np.ones(1)
    for name, value in (("queue", queue), ("orbit", orbit)):
        if name in where:
            states[:, where[name]] = value
    for stream, suffix in _streams(layout):
        if f"phase{suffix}" in where:
            chances = _first_phase(stream)
            states, masses = np.repeat(states, len(chances), axis=0), np.outer(masses, chances).ravel()
            states[:, where[f"phase{suffix}"]] = np.arange(len(states)) % len(chances)
    states, masses = merged(*_begin_services(process, states, masses, busy))
    return Spread(_with_gates(process, states), masses, 0.0, EPSILON * 4 * (len(masses) > 1) * (1 + busy))


def _streams(layout: Layout) -> list[tuple[Stream, str]]:
    """Each stream, with the ending of its variables' names."""
    alone = len(layout.streams) == 1
    return [(stream, "" if alone else f"_{place}") for place, stream in enumerate(layout.streams, 1)]


def _first_phase(stream: Stream) -> Floats:
    """A renewal stream begins a gap, and any other is in the long-run law of its phases."""
    if stream.interarrival is not None and stream.interarrival.phases is not None:
        return stream.interarrival.phases.initial
    assert stream.d0 is not None
    assert stream.d1 is not None
    rates = stream.d0 + stream.d1
    np.fill_diagonal(rates, 0)
    home = int(reachable(rates).all(axis=0).argmax())
    others = np.delete(np.arange(len(rates)), home)
    times = sojourn(rates[np.ix_(others, others)], rates[others, home], rates[home, others][None])[0]
    return np.insert(times, home, 1.0) / (1 + times.sum())


def _begin_services(process: Process, states: Ints, masses: Floats, count: int) -> tuple[Ints, Floats]:
    """The law once `count` more services have begun, each in a phase drawn on its own."""
    assert process.layout is not None
    assert process.layout.service.phases is not None
    initial = process.layout.service.phases.initial
    entries = np.flatnonzero(initial)
    ways = math.comb(count + len(entries) - 1, len(entries) - 1)
    if ways * len(states) > current_limits().states:
        raise over_limit("states", f"beginning {count:,} services makes {ways * len(states):,} states")
    bars = [()] if len(entries) == 1 else combinations_with_replacement(range(count + 1), len(entries) - 1)
    counts = np.diff([(0, *cuts, count) for cuts in bars], axis=1)
    factorials = np.vectorize(math.lgamma)(counts + 1.0).sum(axis=1)
    logs = counts @ np.log(initial[entries]) - factorials
    chances = np.exp(logs - logs.max())
    states = np.repeat(states, ways, axis=0)
    states[:, np.array(serving_positions(process))[entries]] += np.tile(counts, (len(masses), 1))
    return states, np.kron(masses, chances / chances.sum())


def _with_gates(process: Process, states: Ints) -> Ints:
    """The states once each stream has shut or reopened as its thresholds ask."""
    assert process.layout is not None
    where, states = positions(process), states.copy()
    for stream, suffix in _streams(process.layout):
        if (gate := where.get(f"shut{suffix}")) is not None:
            shut = gate_after(stream, variable(gate), process.observables["in_station"].term)
            states[:, gate] = Tape([shut], len(where)).evaluate(states)[0]
    return states


def hand_over(process: Process, spread: Spread) -> Spread:
    """The law once `process` has taken over: those who wait take any servers that have come on duty."""
    where = positions(process)
    if process.layout is None or not len(spread.masses):
        return spread
    states, masses = spread.states, spread.masses
    if "queue" in where:
        free = process.layout.servers - states[:, serving_positions(process)].sum(axis=1)
        starting = np.clip(free, 0, states[:, where["queue"]]).astype(np.int64)
        states = states.copy()
        states[:, where["queue"]] -= starting
        if "place" in where:
            states[:, where["place"]] -= starting * (states[:, where["place"]] > 0)
        parts = [
            _begin_services(process, states[starting == count], masses[starting == count], count)
            for count in np.unique(starting).tolist()
        ]
        states, masses = (np.concatenate(each) for each in zip(*parts, strict=True))
    states, masses = merged(_with_gates(process, states), masses)
    return replace(spread, states=states, masses=masses, rounding=spread.rounding + 4 * EPSILON)


def steady_spread(process: Process, misplaced: float, known: Steady | None = None) -> Spread:
    """The stationary law, with cut-offs high enough to misplace no more than this."""
    if known is None or _TAIL_EFFECT * known.beyond > misplaced:
        bare = replace(process, measures=MeasurePlan((Statistic("mean", "mean(1)", 1.0),), {}))
        known = steady_state(bare, misplaced / _TAIL_EFFECT)
    masses, check = known.law.probabilities, known.law.check
    doubt = _TAIL_EFFECT * known.beyond + (0.0 if check is None else 10 * float(np.abs(masses - check).sum()))
    # Roundings compound from state to state, over as many of them as the law is wide.
    width = sum(float(masses @ np.abs(column - masses @ column)) for column in known.states.T)
    return Spread(known.states[masses > 0], masses[masses > 0], doubt, EPSILON * (16 + 6 * width))
