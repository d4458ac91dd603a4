"""The long-run measures: lanes that are lengthened until the precision is met, or run to a horizon."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orbitq import progress
from orbitq.errors import LimitError, ObservedGrowthError
from orbitq.result import Estimate
from orbitq.simulation import settling
from orbitq.simulation.effort import LANES, PROBES, Order, lengthening, needs, pace, shortfalls
from orbitq.simulation.intervals import GROUPS, Reading, read
from orbitq.simulation.lanes import Lanes
from orbitq.simulation.subjects import ENOUGH_SWITCHES, Doubt, Subject

_TASK = "Simulating"
_BATCHES = 16  # the most in a lane; the least is half of it
_ENOUGH_WORTH = 400  # independent observations
_EVENTS_FOR_A_LANE = 250_000  # a shorter horizon is given to fewer lanes, which need less warm-up
_VERDICT_WORK, _VERDICT_CROWD, _WEAK_VERDICT_WORK = 2.5e7, 2e6, 1e8
_GROWTH = "it is not proven, but there seems to be no steady state, by the observed growth:"
_UNSETTLED = Doubt(4, "The run had not forgotten its start, so the values may be biased.", vital=True)


@dataclass(frozen=True, eq=False)
class Findings:
    reading: Reading
    warnings: list[str]
    diagnostics: dict[str, Any]


@dataclass(frozen=True, eq=False)
class _Look:
    reading: Reading
    doubts: list[Doubt]
    time: float  # of each lane
    warm_up: float


def _slow_passages(subject: Subject, given: Mapping[int, Estimate], time: float) -> list[Doubt]:
    """A passage that the model asks about may lead to another regime, so the run needs time for many."""
    return [
        Doubt(
            ENOUGH_SWITCHES * passage.value / time,
            f"The run is short beside {subject.plan.statistics[k].text}. If that leads to a lasting regime, "
            "the long run is not what these values show.",
        )
        for k, passage in given.items()
        if time < ENOUGH_SWITCHES * passage.value < math.inf
    ]


def _look(lanes: Lanes, given: Mapping[int, Estimate]) -> _Look:
    subject = lanes.subject
    dropped, settled = settling.warm_up(lanes.levels())
    kept = lanes.after(dropped)
    resting = all(path.resting for path in lanes.paths)
    reading = read(subject, subject.plan, kept, 0 if resting else max(lanes.events, 1), given)
    doubts = subject.doubts(reading.total.sums) + _slow_passages(subject, given, reading.total.sums[0])
    if resting and (reading.total.least == reading.total.most).all():
        doubts = []
    elif not settled:
        doubts.append(_UNSETTLED)
    elif reading.worth < _ENOUGH_WORTH and not resting:
        text = (
            f"The run is short beside the model's memory: it is worth about {reading.worth:.0f} independent "
            f"observations, where {_ENOUGH_WORTH} are needed."
        )
        doubts.append(Doubt(max(1.5, _ENOUGH_WORTH / reading.worth), text, vital=True))
    return _Look(reading, doubts, lanes.count * lanes.width, dropped * lanes.width)


def _judge_growth(lanes: Lanes, last: bool) -> bool:
    """Whether a variable with no bound is growing steadily. Raises once that has gone on for long enough."""
    observables, levels = lanes.subject.observables, lanes.levels()
    free = np.array([each.high == math.inf for each in observables.values()])
    floors = lanes.subject.meter.centers[: len(free)]
    rises = free * settling.growing(levels, floors, steadily=True)
    crowd = (levels[:, -1] - floors)[:, rises > 0].sum(axis=0).max(initial=0)
    long_enough = lanes.work > _VERDICT_WORK or (crowd > _VERDICT_CROWD and lanes.subject.follows_customers)
    if last and not rises.any() and lanes.work > _WEAK_VERDICT_WORK:
        rises = free * settling.growing(levels, floors, steadily=False)
    if rises.any() and long_enough:
        k = int((rises > 0.3 * rises.max()).argmax())
        raise ObservedGrowthError(
            f"{_GROWTH} {list(observables)[k]} kept rising in {len(levels)} "
            f"independent runs, to about {levels[:, -1, k].mean():,.0f} at the time "
            f"{lanes.count * lanes.width:.3g}. Lower the load, or give it a bound. To watch it grow, use "
            "--start with --horizon."
        )
    return bool(rises.any())


def _overrun(lanes: Lanes, stable: bool) -> LimitError:
    """The refusal for events that come ever faster, so that time hardly advances."""
    path = min(lanes.paths, key=lambda path: path.time)
    heights = lanes.subject.meter.tape.evaluate(path.state[None])[:, 0] - lanes.subject.meter.centers
    for (name, each), height in zip(lanes.subject.observables.items(), heights, strict=False):
        if not stable and each.high == math.inf and height > max(1e3, 0.001 * path.events):
            return ObservedGrowthError(
                f"{_GROWTH} {name} rose by {height:,.0f} before the time "
                f"{path.time:.3g}, and events came ever faster. Lower the load, or give it a bound."
            )
    return LimitError(
        f"the budget of events ran out at the time {path.time:.3g} of {lanes.count * lanes.width:.3g}. "
        "Raise --budget."
    )


def _lengthen(
    subject: Subject, order: Order, family: int, stable: bool, given: Mapping[int, Estimate]
) -> tuple[Lanes, _Look | None]:
    """Run in rounds, each as much longer than the last as seems needed."""
    time, cost = pace(subject.quiet_engine, order.seed)
    events = max(4.0, min(1000 / cost**0.5, order.budget / cost / (2 * GROUPS * _BATCHES)))
    lanes, count, look, goal = Lanes(subject, order, family, GROUPS, events * time), _BATCHES // 2, None, 0.0
    while True:
        progress.report(_TASK, lanes.work / goal if goal else 0.0)
        if not lanes.extend(
            count,
            max(2 * order.budget, 1e6) if stable else max(64 * lanes.work, 4 * _VERDICT_WORK),
            lambda _, goal=goal: progress.report(_TASK, min(lanes.work / goal, 1.0) if goal else 0.0),  # type: ignore[misc]
        ):
            refusal = _overrun(lanes, stable)
            if isinstance(refusal, ObservedGrowthError):
                raise refusal
            return lanes, look
        look = _look(lanes, given)
        factor = lengthening(subject, look.reading, look.doubts, order, lanes.work)
        if not stable and _judge_growth(lanes, last=factor == 1):
            factor = 3.0
        elif all(path.resting for path in lanes.paths) and not look.doubts:
            factor = 1.0
        if factor == 1:
            return lanes, look
        reachable = [
            need for need in needs(look.reading, order.precision) if need * lanes.work < order.budget
        ]
        goal = lanes.work * max(factor, 1.1 * max(reachable, default=0))
        joined = 2 ** max(0, math.ceil(math.log2(count * factor / _BATCHES)))
        count = max(round(count * factor / joined), count // joined + 1)
        if joined > 1:
            lanes.widen(joined)


def _findings(lanes: Lanes, look: _Look, order: Order | None) -> Findings:
    lanes.close_log()
    advice = f" The intervals may be too narrow: raise {'--budget' if order else '--horizon'}."
    warnings = [doubt.text + advice for doubt in look.doubts] + shortfalls(look.reading, order)
    if place := lanes.subject.regime_beyond(look.reading.total.most):
        warnings.append(
            f"The drift leads to a second regime near {place}, which no run reached. These values leave it "
            "out, and the long run may be far from them. Use `solve`, or --start there."
        )
    runs, settled = len(lanes.paths), _UNSETTLED not in look.doubts
    if lanes.events and not lanes.subject.follows_customers and all(path.resting for path in lanes.paths):
        settled = True
        ends = len({tuple(path.state.tolist()) for path in lanes.paths})
        where = "the same state" if ends == 1 else f"{ends} different states"
        warnings = [
            f"Every run came to rest for good, in {where}. The values rest on these {runs} ends alone, and a "
            "less likely end may have been missed. To see the way there, use --horizon with --points."
        ]
    diagnostics = {
        "summary": f"{lanes.events:,} events in {runs} run{'s' * (runs > 1)}",
        "events": lanes.events,
        "runs": runs,
        "horizon": runs * look.time,
        "warm_up": look.warm_up,
        "settled": settled,
    }
    return Findings(look.reading, warnings, diagnostics)


def to_precision(subject: Subject, order: Order, stable: bool, given: Mapping[int, Estimate]) -> Findings:
    lanes, look = _lengthen(subject, order, LANES, stable, given)
    if look is None:
        raise _overrun(lanes, stable)
    return _findings(lanes, look, order)


def to_horizon(
    subject: Subject, order: Order, stable: bool, given: Mapping[int, Estimate], horizon: float, cap: float
) -> Findings:
    """`horizon` is the time of all lanes together, warm-up included. They may take `cap` work."""
    if not stable:
        # A horizon may be too short to show growth, or so long that the growth would fill the memory.
        probe = replace(order, precision=math.inf, budget=2 * _VERDICT_WORK, logbook=None)
        _lengthen(subject, probe, PROBES, stable, given)
    events = horizon / pace(subject.quiet_engine, order.seed)[0]
    runs = 2 ** int(np.clip(math.log2(max(events, 1) / _EVENTS_FOR_A_LANE), 0, math.log2(GROUPS)))
    count = max(_BATCHES, 64 // runs)
    lanes = Lanes(subject, order, LANES, runs, horizon / runs / count)
    if not lanes.extend(count, cap, lambda share: progress.report(_TASK, share)):
        raise _overrun(lanes, stable)
    if not stable and runs == GROUPS:
        _judge_growth(lanes, last=False)
    return _findings(lanes, _look(lanes, given), None)
