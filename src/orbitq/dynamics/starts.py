"""The law at time 0, and what becomes of a law at the moment when a schedule changes the model."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.dynamics.start_values import Start, chain_start, station_start
from orbitq.errors import InputError, UnstableError
from orbitq.limits import current_limits, over_limit
from orbitq.markov.linalg.gth import sojourn
from orbitq.markov.statistics import EPSILON
from orbitq.markov.steady_state import steady_state
from orbitq.markov.transient.solver import SparseDistribution, merged
from orbitq.markov.truncation.accuracy import Steady
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import variable
from orbitq.model.laws import reachable
from orbitq.model.measures import MeasurePlan, Statistic
from orbitq.model.process import Process
from orbitq.stations.compiling import gate_after
from orbitq.stations.layout import Layout, Stream

STEADY = "steady"

_TAIL_EFFECT = 3.0  # a cut-off loses the mass beyond it, adds that to the rest, and turns back some flow


def positions(process: Process) -> dict[str, int]:
    """The position of each variable."""
    return {axis.name: place for place, axis in enumerate(process.axes)}


def serving_positions(process: Process) -> list[int]:
    """The positions of a station's counts of busy servers, one for each phase of service."""
    return [place for name, place in positions(process).items() if name.startswith("busy")]


def start_law(
    process: Process, start: Start | str | None, misplaced: float, known: Steady | None = None
) -> SparseDistribution:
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


def _stated_start(process: Process, start: Start | str | None) -> SparseDistribution:
    """The law in which the named variables have these values, and the others are at their own start."""
    if start is not None and not isinstance(start, Mapping):
        raise InputError(
            f'start: must be "steady" or values of variables, as in {{"orbit": 10}}, not {start!r}.'
        )
    if process.layout is not None:
        return _station_law(process, process.layout, start or {})
    return SparseDistribution(np.array([chain_start(process, start or {})], np.int64), np.ones(1))


def _station_law(process: Process, layout: Layout, start: Start) -> SparseDistribution:
    busy, queue, orbit = station_start(layout, start)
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
    return SparseDistribution(
        _with_gates(process, states), masses, 0.0, EPSILON * 4 * (len(masses) > 1) * (1 + busy)
    )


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


def hand_over(process: Process, spread: SparseDistribution) -> SparseDistribution:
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


def steady_spread(process: Process, misplaced: float, known: Steady | None = None) -> SparseDistribution:
    """The stationary law, with cut-offs high enough to misplace no more than this."""
    if known is None or _TAIL_EFFECT * known.beyond > misplaced:
        bare = replace(process, measures=MeasurePlan((Statistic("mean", "mean(1)", 1.0),), {}))
        known = steady_state(bare, misplaced / _TAIL_EFFECT)
    masses, check = known.law.probabilities, known.law.check
    doubt = _TAIL_EFFECT * known.beyond + (0.0 if check is None else 10 * float(np.abs(masses - check).sum()))
    # Roundings compound from state to state, over as many of them as the law is wide.
    width = sum(float(masses @ np.abs(column - masses @ column)) for column in known.states.T)
    return SparseDistribution(known.states[masses > 0], masses[masses > 0], doubt, EPSILON * (16 + 6 * width))
