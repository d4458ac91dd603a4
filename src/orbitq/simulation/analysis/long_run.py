"""The long-run measures: lanes that are lengthened until the precision is met, or run to a horizon."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orbitq import progress
from orbitq.arrays import Ints
from orbitq.errors import LimitError, ObservedGrowthError
from orbitq.result import Estimate, plain
from orbitq.simulation.analysis import warm_up
from orbitq.simulation.analysis.effort import LANES, PROBES, Order, lengthening, needs, pace, shortfalls
from orbitq.simulation.analysis.intervals import GROUPS, Estimates, read
from orbitq.simulation.analysis.overload import Overload, probe
from orbitq.simulation.analysis.parallel_runs import ParallelRuns
from orbitq.simulation.analysis.subjects import ENOUGH_SWITCHES, Doubt, Subject
from orbitq.simulation.analysis.tallies import gather

_TASK = "Simulating"
_BATCHES = 16  # the most in a lane; the least is half of it
_ENOUGH_WORTH = 400  # independent observations
_EVENTS_FOR_A_LANE = 250_000  # a shorter horizon is given to fewer lanes, which need less warm-up
_VERDICT_WORK, _VERDICT_CROWD, _WEAK_VERDICT_WORK = 2.5e7, 2e6, 1e8
_FOR_OVERLOAD = 1 / 80  # the share of the budget for which a run must stay in overload to be in a regime
_LASTING = 10  # a spell of overload that is this many times an unusual one is called a regime
_GROWTH = "it is not proven, but there seems to be no steady state, by the observed growth:"
_UNSETTLED = Doubt(4, "The run had not forgotten its start, so the values may be biased.", vital=True)


@dataclass(frozen=True, eq=False)
class Findings:
    reading: Estimates
    warnings: list[str]
    diagnostics: dict[str, Any]


@dataclass(frozen=True, eq=False)
class _Look:
    reading: Estimates
    doubts: list[Doubt]
    time: float  # of each lane
    warm_up: float
    overload: Overload | None = None

    @property
    def sound(self) -> bool:
        return not any(doubt.vital for doubt in self.doubts)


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


def _look(lanes: ParallelRuns, given: Mapping[int, Estimate], only: Ints | None = None) -> _Look:
    """What all the lanes show, or `only` these."""
    subject, chosen = lanes.subject, np.arange(len(lanes.paths)) if only is None else only
    dropped, settled = warm_up.warm_up(lanes.levels()[chosen])
    kept = lanes.after(dropped, chosen)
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


def _with_overload(
    lanes: ParallelRuns, look: _Look, stable: bool, patience: float, known: Overload | None
) -> _Look:
    """`look` with what runs from overload show. They are made unless that is `known`."""
    subject, overload = lanes.subject, known or Overload()
    if known is None and subject.can_surge and not any(path.resting for path in lanes.paths):
        overload = probe(subject, lanes.order.seed, look.reading, lanes.events, patience)
    if overload.growing and not stable:
        raise ObservedGrowthError(
            f"{_GROWTH} runs from the start stayed calm, but one that began in overload kept growing. "
            "Sooner or "
            "later chance leads there. Give the queue a `capacity`, or ask how likely it is with `orbitq "
            "stress`. With --points and --horizon, `simulate` gives the calm values and any time_to."
        )
    spell = overload.lingered * overload.unusual * (overload.lingered > 1)
    text = f"The run is short beside a spell of overload, which can last for {spell:,.0f} events."
    spells = Doubt(ENOUGH_SWITCHES * spell / max(lanes.events, 1), text)
    return replace(look, doubts=look.doubts + [spells] * (spells.factor > 1), overload=overload)


def _calm_lanes(lanes: ParallelRuns) -> Ints:
    """The lanes that are not far more crowded than most, as one that has tipped into another regime is."""
    crowds = lanes.levels().sum(axis=2).mean(axis=1)
    middle = np.median(crowds)
    return np.flatnonzero(crowds <= middle + 10 * np.median(np.abs(crowds - middle)))


def _judge_growth(lanes: ParallelRuns, last: bool) -> bool:
    """Whether a variable with no bound is growing steadily. Raises once that has gone on for long enough."""
    observables, levels = lanes.subject.observables, lanes.levels()
    free = np.array([each.high == math.inf for each in observables.values()])
    floors = lanes.subject.meter.centers[: len(free)]
    rises = free * warm_up.growing(levels, floors, steadily=True)
    crowd = (levels[:, -1] - floors)[:, rises > 0].sum(axis=0).max(initial=0)
    long_enough = lanes.work > _VERDICT_WORK or (crowd > _VERDICT_CROWD and lanes.subject.follows_customers)
    if last and not rises.any() and lanes.work > _WEAK_VERDICT_WORK:
        rises = free * warm_up.growing(levels, floors, steadily=False)
    if rises.any() and long_enough:
        k = int((rises > 0.3 * rises.max()).argmax())
        raise ObservedGrowthError(
            f"{_GROWTH} {list(observables)[k]} kept rising in {len(levels)} "
            f"independent runs, to about {levels[:, -1, k].mean():,.0f} at the time "
            f"{lanes.count * lanes.width:.3g}. Lower the load, or give it a bound. To watch it grow, use "
            "--start with --horizon."
        )
    return bool(rises.any())


def _overrun(lanes: ParallelRuns, stable: bool) -> LimitError:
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
) -> tuple[ParallelRuns, _Look | None]:
    """Run in rounds, each as much longer than the last as seems needed."""
    time, cost = pace(subject.quiet_engine, order.seed)
    events = max(4.0, min(1000 / cost**0.5, order.budget / cost / (2 * GROUPS * _BATCHES)))
    lanes, count, look, goal = (
        ParallelRuns(subject, order, family, GROUPS, events * time),
        _BATCHES // 2,
        None,
        0.0,
    )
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
        known, look = look and look.overload, _look(lanes, given)
        factor = lengthening(subject, look.reading, look.doubts, order, lanes.work)
        growing = not stable and _judge_growth(lanes, last=factor == 1)
        if family == LANES and not growing:
            # Runs from overload are held against the lanes as soon as these are sound, or else in the end.
            calm, patience = look, order.budget * _FOR_OVERLOAD
            if not (known or look.sound) and len(some := _calm_lanes(lanes)) < len(lanes.paths):
                calm = _look(lanes, given, some)
            if known or factor == 1 or calm.sound:
                calm = _with_overload(lanes, calm, stable, patience, known)
                if calm.overload and calm.overload.batches:
                    return lanes, calm
                look = _with_overload(lanes, look, stable, patience, calm.overload)
                factor = lengthening(subject, look.reading, look.doubts, order, lanes.work)
        if growing:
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


def _between_regimes(
    lanes: ParallelRuns, look: _Look, found: Findings, given: Mapping[int, Estimate]
) -> Findings:
    """The long run mixes two regimes in shares that no run shows, so each interval must hold both."""
    assert look.overload is not None
    subject, calm, batches = lanes.subject, look.reading, look.overload.batches
    storm = read(subject, subject.plan, batches, lanes.events, given)
    with np.errstate(invalid="ignore"):
        apart = np.where(calm.values == storm.values, 0.0, storm.values - calm.values)
        contrasts = np.nan_to_num(np.abs(apart) / (np.abs(calm.values) + np.abs(storm.values)))
    laws = tuple(
        gather(
            np.append(a.values, b.values), np.append(a.weights / a.weights.sum(), b.weights / b.weights.sum())
        )
        for a, b in zip(calm.total.laws[: len(subject.observables)], storm.total.laws, strict=False)
    )
    both = replace(
        calm,
        values=calm.values + apart / 2,
        influence=np.zeros_like(calm.influence),
        extra=np.abs(apart) / 2 + np.maximum(calm.errors, storm.errors),
        unseen=calm.unseen | storm.unseen,
        total=calm.total._replace(laws=laws),
    )
    k = (
        calm.names.index("goodput")
        if "goodput" in calm.names
        else int((contrasts * (calm.values != 0)).argmax())
    )
    warning = (
        f"The model has two regimes: runs from the start and from overload disagree. {calm.names[k]} is "
        f"{calm.values[k]:.3g} in the first and {storm.values[k]:.3g} in the second. How the long run is "
        "shared "
        "between them is not known, so each value is their midpoint, and its error reaches both. `orbitq "
        "stress` and time_to() tell how easily it tips."
    )
    regimes = {"calm": calm.estimates(), "overload": storm.estimates()}
    return Findings(both, [warning], found.diagnostics | {"settled": False, "regimes": plain(regimes)})


def _findings(
    lanes: ParallelRuns, look: _Look, order: Order | None, given: Mapping[int, Estimate]
) -> Findings:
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
    if look.overload is None:
        return Findings(look.reading, warnings, diagnostics)
    if look.overload.lingered > _LASTING:
        warnings.insert(
            0,
            "The model has two regimes: a run that began in overload stayed there for "
            f"{look.overload.lingered * look.overload.unusual:,.0f} events. These values are averages over "
            "both, "
            "and may be far from either. `orbitq stress` and time_to() tell how easily it tips.",
        )
    found = Findings(look.reading, warnings, diagnostics | {"recovered_from": float(look.overload.largest)})
    return _between_regimes(lanes, look, found, given) if look.overload.batches else found


def to_precision(subject: Subject, order: Order, stable: bool, given: Mapping[int, Estimate]) -> Findings:
    lanes, look = _lengthen(subject, order, LANES, stable, given)
    if look is None:
        raise _overrun(lanes, stable)
    return _findings(lanes, look, order, given)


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
    lanes = ParallelRuns(subject, order, LANES, runs, horizon / runs / count)
    if not lanes.extend(count, cap, lambda share: progress.report(_TASK, share)):
        raise _overrun(lanes, stable)
    if not stable and runs == GROUPS:
        _judge_growth(lanes, last=False)
    patience = min(max(lanes.events / 2, 1e5), order.budget * _FOR_OVERLOAD)
    return _findings(lanes, _with_overload(lanes, _look(lanes, given), stable, patience, None), None, given)
