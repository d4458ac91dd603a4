"""How long to run: until the precision is met, within a budget, and what to say of what falls short."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats
from orbitq.simulation.analysis.intervals import Estimates
from orbitq.simulation.analysis.subjects import Doubt, Subject, listing
from orbitq.simulation.engines import ARRIVED, CALL_WORK, TABLE_FULL, Engine
from orbitq.simulation.logbook import Logbook
from orbitq.simulation.workers import Workers

# The families of random numbers under one seed.
PILOT, LANES, PROBES, REPLICATIONS, PASSAGES, LOG, SETTLING, OVERLOADS, SCOUTS, SPLITTING, SHOCKS = range(11)
FOREVER = 1e200
_FOR_THE_RARE = 1 / 20  # the share of the budget that is spent on what the whole of it would not settle
_LEAP = 8.0  # the most by which a run grows at once
_ROUGH = 0.3  # an interval wider than this, beside its value, rests on too few events


def default_budget(precision: float) -> float:
    """Events: 400 million, and up to 25 times that for a precision finer than 0.01."""
    return 4e8 * min(25, max(1, (0.01 / max(precision, 1e-6)) ** 2))


@dataclass(frozen=True)
class Order:
    """What is asked of a simulation, and who does the work."""

    seed: int
    precision: float
    budget: float
    workers: Workers
    logbook: Logbook | None = None


def pace(engine: Engine, seed: int) -> tuple[float, float]:
    """The time and the work that an event takes at first, from a short run that is thrown away."""
    path, table, time = engine.begin((seed, PILOT)), engine.table(), 0.0
    calls = 0
    while path.events < 1000 and path.work < 1e6:
        reason, calls = engine.advance(path, table, FOREVER, 2000), calls + 1
        if reason == ARRIVED:
            time = table.firsts[: table.used[0]].max() / engine.ticks or 1.0
            break
        time = path.time
        if reason == TABLE_FULL:
            table.wipe()
    events = max(path.events, 1)
    return (time or 1.0) / events, max(1.0, (path.work - calls * CALL_WORK) / events)


def needs(reading: Estimates, precision: float) -> Floats:
    """For each measure, how many times as long a run would meet the precision."""
    errors = reading.errors
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(
            (errors / (precision * np.abs(reading.values))) ** 2, nan=np.inf, posinf=np.inf
        )
    return np.where(errors == 0, 0.0, ratios)


def lengthening(
    subject: Subject, reading: Estimates, doubts: Sequence[Doubt], order: Order, spent: float
) -> float:
    """The factor by which to lengthen the run; 1 to stop.

    The whole budget goes to the means of the variables and to whatever it can settle. Rare things that it
    cannot settle get a small part of it.
    """
    room = order.budget / spent
    apart = subject.plan.needing(["time_to"])
    main = {f"mean_{name}": each.low for name, each in subject.observables.items()}
    wishes = [(doubt.factor, doubt.vital) for doubt in doubts]
    if order.precision < math.inf:
        for name, value, need in zip(
            reading.names, reading.values, needs(reading, order.precision), strict=True
        ):
            if name not in apart:
                wishes.append((need, name in main and value - main[name] > 0.1))
    granted = [
        1.1 * factor if vital or factor <= room else room * _FOR_THE_RARE
        for factor, vital in wishes
        if factor > 1
    ]
    factor = min(max(granted, default=1.0), _LEAP, room)
    return factor if factor >= 1.07 else 1.0


def shortfalls(reading: Estimates, order: Order | None) -> list[str]:
    """Warnings for the measures that miss the precision, or with no `order`, that are too rough to trust."""
    short = needs(reading, order.precision if order else _ROUGH) > 1
    never = short & ((reading.values == 0) | np.isnan(reading.values)) & reading.unseen
    names = np.array(reading.names)
    warnings = []
    if never.any():
        warnings.append(
            f"Nothing was seen of {listing(names[never].tolist())}: zero, or too rare for this run. "
            "The error is a rough bound."
        )
    if (short := short & ~never).any():
        with np.errstate(all="ignore"):
            shares = reading.errors[short] / np.abs(reading.values[short])
        reached = [
            f"{name} (±{100 * share:.3g}%)" if share < 10 else name
            for name, share in zip(names[short], shares, strict=True)
        ]
        if order is None:
            warnings.append(f"These are rough, and so are their errors: {listing(reached)}. Raise --horizon.")
        else:
            warnings.append(
                f"These fell short of the precision {order.precision:g}, for which the budget of "
                f"{order.budget:.3g} events is too small: {listing(reached)}. Raise --budget."
            )
    return warnings
