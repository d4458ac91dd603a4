"""Runs from overload, which look for a second regime that runs from the start state would not reach.

A *probe* is driven into overload by a surge, in which all that adds customers is far faster than stated. So
it only meets states that the model itself can reach. It is then left alone. In a model with one regime its
crowd keeps falling until it is back among the other runs. In a second regime it *lingers*: it reaches no new
low.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from orbitq import progress
from orbitq.simulation.analysis.effort import FOREVER, OVERLOADS
from orbitq.simulation.analysis.intervals import GROUPS, Estimates
from orbitq.simulation.analysis.subjects import Subject
from orbitq.simulation.analysis.tallies import Batch, merged
from orbitq.simulation.engines import ARRIVED, TABLE_FULL, Engine, StateError, VisitTable
from orbitq.simulation.workers import SLICE

_SURGE = 1e6
_FIRST_SURGE, _GROWTH = 100, 4  # events in the first surge, and the factor from each to the next
_SHORTEST_STEP = 200  # events between two looks at a probe
_LARGEST_CROWD = 3e5  # of a probe that grows, as each customer takes memory
_MEMORIES = 20  # lingering for this many times the model's memory is unusual


@dataclass(frozen=True)
class Overload:
    """What the probes found.

    Attributes:
        largest: The largest crowd from which one came back.
        unusual: A number of events for which a model with one regime hardly ever lingers.
        lingered: How many times as long one lingered, at the most, and then came back.
        batches: Those of a probe that did not come back, if there was one.
        growing: Whether the crowd of that probe kept growing.
    """

    largest: float = 0.0
    unusual: float = 0.0
    lingered: float = 0.0
    batches: tuple[Batch, ...] = ()
    growing: bool = False


def _go_on(engine: Engine, path: Any, table: VisitTable, events: float) -> bool:
    """Advance by about this many events, and note nothing. False if the path comes to rest."""
    end = path.events + events
    while path.events < end:
        reason = engine.advance(path, table, FOREVER, min(end - path.events, SLICE))
        if reason == ARRIVED:
            return False
        if reason == TABLE_FULL:
            table.wipe()
    return True


def _observe(subject: Subject, path: Any, events: float) -> tuple[Batch, ...]:
    """Batches of a probe from now on."""
    engine, table, batches = subject.quiet_engine, subject.quiet_engine.table(), []
    engine.adopt(path, table)
    for _ in range(GROUPS):
        end, parts = path.events + events / GROUPS, list[Batch]()
        while path.events < end and not (parts and path.resting):
            engine.advance(path, table, FOREVER, min(end - path.events, SLICE))
            parts.append(subject.meter.read(engine, table))
        batches.append(merged(parts))
    return tuple(batches)


def _at_rest(subject: Subject, path: Any) -> tuple[Batch, ...]:
    """Batches of a probe in which nothing more can happen."""
    return (subject.meter.weigh(path.state[None], np.ones(1), np.zeros(subject.engine.counts)),) * GROUPS


def probe(subject: Subject, seed: int, calm: Estimates, events: float, patience: float) -> Overload:
    """Try ever larger surges on a model whose runs have found `calm` in so many `events`.

    A probe that lingers for `patience` events is in another regime.
    """
    engine, surging = subject.quiet_engine.without_visits(), subject.quiet_engine.surging(_SURGE)
    table, surge_table = engine.table(), surging.table()
    unusual = max(_MEMORIES * events / calm.worth, 4 * _SHORTEST_STEP)
    usual_crowd, patience = subject.usual_crowd(calm.total.sums), max(patience, unusual)
    allowance = max(min(events / 20, 1e6), 6e4, 16 * subject.overload_size)
    largest = lingered = spent = 0.0
    for number in range(math.ceil(math.log(allowance / _FIRST_SURGE, _GROWTH))):
        path = surging.begin((seed, OVERLOADS, number))
        try:
            _go_on(surging, path, surge_table, _FIRST_SURGE * _GROWTH**number)
            engine.adopt(path, table)
            highest = lowest = crowd = subject.crowds(path.state[None])[0]
            began = low_at = path.events
            while crowd > usual_crowd:
                progress.report("Simulating from overload")
                stay, falling = path.events - low_at, low_at - began
                if falling >= 4 * patience and max(lingered, stay / unusual) < 1:
                    return Overload(largest, unusual, lingered)  # it still drains, so this is no regime
                if stay >= patience or falling >= 4 * patience or crowd > max(_LARGEST_CROWD, 4 * highest):
                    batches = _observe(subject, path, min(stay + falling, patience) / 2)
                    grown = subject.crowds(path.state[None])[0] > max(1.25 * crowd, 4 * highest)
                    return Overload(largest, unusual, lingered, batches, bool(grown))
                if not _go_on(engine, path, table, max(_SHORTEST_STEP, (stay + falling) / 8)):
                    break
                crowd = subject.crowds(path.state[None])[0]
                if crowd < lowest or crowd <= usual_crowd:
                    lingered = max(lingered, stay / unusual)
                    lowest, low_at = crowd, path.events
        except StateError:  # a formula has no value so far out, so the model does not cover more overload
            break
        if path.resting and subject.crowds(path.state[None])[0] > usual_crowd:
            return Overload(largest, unusual, lingered, _at_rest(subject, path))
        largest, spent = max(largest, highest), spent + path.events
        if spent + _GROWTH * path.events > allowance:
            break
    return Overload(largest, unusual, lingered)
