"""The mean time to a rare event, by multilevel splitting in the form of forward flux sampling.

A model that has settled meets a rare event at a constant rate. That rate is the rate at which it rises from
its usual scores (the *floor*) to a first level, times the chance that it goes on from there to the event
before it is back at the floor. That chance is a product of larger ones, from each level to the next, and each
is found by many trials from copies of the paths that reached the level (Allen, Valeriani and ten Wolde, J.
Phys.: Condens. Matter 21 (2009) 463102).

The levels are chosen first, and then stay fixed. Each *replication* is then an independent and unbiased
estimate of the number of rare events in a stretch of time, and the interval comes from many of them.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import Scalar
from orbitq.model.measures import Statistic
from orbitq.result import Estimate
from orbitq.simulation.analysis.effort import Order
from orbitq.simulation.analysis.intervals import half_widths
from orbitq.simulation.analysis.pilot import Stage, stages
from orbitq.simulation.analysis.subjects import Subject
from orbitq.simulation.engines import Engine
from orbitq.simulation.randomness import Key
from orbitq.simulation.rare.scores import scores
from orbitq.simulation.rare.stages import Paths, Splitter, StalledError
from orbitq.simulation.workers import SLICE

_JOBS = 32
_CHANCE = 0.2  # from one level to the next, as far as the scores allow
_SCOUTS = 100  # trials that choose a level
_TRIES = 8  # replications by which a score is judged
_ENOUGH = 12  # replications' worth, for an interval that can be trusted
_EXPLORING, _TRYING, _ESTIMATING = range(3)


class _Ladder(NamedTuple):
    """The levels of one score, the last of them infinite, and the trials that go from each to the next.

    A replication lets the model settle for the time `warm_up`, and then collects paths for the time
    `stretch`.
    """

    engine: Engine
    floor: float
    levels: list[float]
    trials: list[int]
    warm_up: float
    stretch: float


def _floors(floor: float, levels: list[float]) -> list[float]:
    """For trials from the last of these levels: every second level below it, and then the floor."""
    return [*(math.nextafter(level, -math.inf) for level in levels[-3:0:-2]), floor]


def _next_level(splitter: Splitter, paths: Paths, floors: list[float]) -> tuple[float, float]:
    """A level that about a fifth of the trials from these paths reach, or else the next; and its chance."""
    count = _SCOUTS
    while True:
        peaks = np.sort(splitter.climb(paths, count, math.inf, floors).peaks)
        higher = peaks[(peaks > peaks[0]) | (peaks == math.inf)]
        if len(higher) >= _CHANCE * _SCOUTS / 2:
            level = max(peaks[-int(_CHANCE * count)], higher[0])
            return float(level), float((peaks >= level).mean())
        count *= 4


def _explore(splitter: Splitter, score: Scalar, calm: Stage, key: Key) -> _Ladder:
    usual = Tape([score], calm.states.shape[1]).evaluate(calm.states)[0]
    floor, first = np.quantile(usual, [0.5, 0.8], method="lower").tolist()
    if not math.isfinite(first):
        raise StalledError
    levels, chances, stretch, tries = [math.nextafter(first, math.inf)], list[float](), calm.time, 0
    while True:
        splitter.begin((*key, tries := tries + 1), floor, levels[0])
        if not splitter.follow(calm.time)[2]:
            paths, _, ended = splitter.follow(calm.time + stretch)
            if len(paths.rows) >= _SCOUTS / 4:
                break
            stretch *= 1 if ended else 4
    gap, hits = stretch / len(paths.rows), 0.0
    while levels[-1] < math.inf:
        if paths.weights.sum() < hits / 50:  # little is still to come, so the last trials go all the way
            levels, chances = [*levels, math.inf], [*chances, 1.0]
            break
        floors = _floors(floor, levels)
        level, chance = _next_level(splitter, paths, floors)
        levels, chances = [*levels, level], [*chances, chance]
        count = math.ceil(_CHANCE * _SCOUTS / chance)
        while level < math.inf:
            outcomes = splitter.climb(paths, count, level, floors)
            if len(outcomes.paths.rows) or outcomes.hits:
                paths, hits = outcomes.paths, hits + outcomes.hits
                break
        if paths.weights.sum() < 1e-280 and not hits:
            raise StalledError
    # Each stage adds about 1 / `reaching` to the relative variance of a replication, which should stay near
    # 1.
    reaching = max(10, 1.25 * len(chances))
    trials = [math.ceil(reaching / chance) for chance in chances]
    return _Ladder(splitter.engine, floor, levels, trials, max(2 * calm.time, 5 * gap), 2 * reaching * gap)


def _replicate(splitter: Splitter, ladder: _Ladder, key: Key) -> tuple[float, float, float, float]:
    """The time of the warm-up, whether it passed without the event, the time after it,
    and the events then.
    """
    splitter.begin(key, ladder.floor, ladder.levels[0])
    _, opening, ended = splitter.follow(ladder.warm_up)
    if ended:
        return opening, 0.0, 0.0, 0.0
    paths, time, _ = splitter.follow(ladder.warm_up + ladder.stretch)
    hits = 0.0
    for stage, count in enumerate(ladder.trials, 1):
        if not len(paths.rows):
            break
        outcomes = splitter.climb(
            paths, count, ladder.levels[stage], _floors(ladder.floor, ladder.levels[:stage])
        )
        paths, hits = outcomes.paths, hits + outcomes.hits
    return opening, 1.0, time - opening, hits


@dataclass(eq=False)
class _Replications:
    """Runs `wanted` replications. If one of them takes more than `cap` work, it has `stalled`."""

    ladder: _Ladder
    key: Key
    cap: float
    wanted: int = 0
    work: float = 0.0
    stalled: bool = False
    rows: list[tuple[float, ...]] = field(default_factory=list)

    @property
    def finished(self) -> bool:
        return self.stalled or len(self.rows) >= self.wanted

    def work_a_slice(self) -> None:
        splitter = Splitter(self.ladder.engine, 0.0)
        while not self.finished and splitter.work < SLICE:
            splitter.most_work = splitter.work + self.cap
            try:
                self.rows.append(_replicate(splitter, self.ladder, (*self.key, len(self.rows))))
            except StalledError:
                self.stalled = True
        self.work += splitter.work


class _Choice(NamedTuple):
    merit: float
    ladder: _Ladder
    work: float  # of one replication


def _try(subject: Subject, score: Scalar, calm: Stage, key: Key, most_work: float) -> _Choice:
    """Of two unbiased estimates, the less variable has the greater mean logarithm, by half the difference."""
    splitter = Splitter(subject.quiet_engine.scoring(score), most_work)
    ladder = _explore(splitter, score, calm, (*key, _EXPLORING))
    before, hits = splitter.work, list[float]()
    while len(hits) < _TRIES and (not hits or splitter.work < 0.6 * most_work):
        hits.append(_replicate(splitter, ladder, (*key, _TRYING, len(hits)))[3])
    work = (splitter.work - before) / len(hits)
    rates = (np.array(hits) + max(*hits, 1e-300) / 1000) / ladder.stretch
    return _Choice(float(np.log(rates).mean() - math.log(work) / 2), ladder, work)


def _estimate(rows: Floats) -> tuple[Estimate, float]:
    """The mean passage time, and how many equal replications these are worth."""
    opening, passed, time, hits = rows.mean(axis=0)
    if not hits:
        return Estimate(math.inf, math.inf), 0.0
    shares, rest = rows[:, 3] / hits, time / hits
    value = opening + passed * rest
    moves = rows[:, 0] - opening + rest * (rows[:, 1] - passed + passed * (rows[:, 2] / time - shares))
    relative = float(half_widths((moves / value / len(rows))[:, None])[0])
    # The interval is that of a rate, so for its reciprocal the upper half is the wider.
    error = value * relative / (1 - relative) if relative < 0.7 else math.inf
    return Estimate(float(value), float(error)), float(shares.sum() ** 2 / (shares**2).sum())


def _unseen_event(subject: Subject, calm: Stage, simulated: float, passage: float) -> str | None:
    """An event that is rare in every state, so that splitting does not speed it up, but not beside
    the passage.
    """
    for name, rate in subject.event_rates().items():
        highest = subject.range_of(rate)[1]
        if highest > 1e9:  # it grows with a variable that has no bound
            highest = 10 * float(
                np.nanmax(Tape([rate], calm.states.shape[1]).evaluate(calm.states), initial=0)
            )
        if highest * simulated < 3 and highest * passage > 0.05:
            return name
    return None


def rare_passage(
    subject: Subject, statistic: Statistic, key: Key, order: Order, plain_work: float
) -> tuple[Estimate, str | None] | None:
    """The passage time and any warning; or None if splitting fails, or is no quicker than plain passages.

    One of those takes about `plain_work`.
    """
    task = f"Splitting for {statistic.text}"
    progress.report(task)
    calm = next((each for each in stages(subject, order.seed, order.budget / 8) if each.settled), None)
    if calm is None:
        return None
    choices, usual = [], np.median(calm.states, axis=0).astype(np.int64)
    for number, score in enumerate(scores(statistic.term, subject.crowd, usual)):
        progress.report(task)
        with suppress(StalledError):
            choices.append(_try(subject, score, calm, (*key, _JOBS + number), order.budget / 6))
    if not choices:
        return None
    _, ladder, work = max(choices, key=lambda choice: choice.merit)
    if work > plain_work or _JOBS * work > 2 * order.budget:
        return None
    jobs = [_Replications(ladder, (*key, k, _ESTIMATING), max(100 * work, 1e6)) for k in range(_JOBS)]
    wanted = 1
    while True:
        jobs[:] = [replace(job, wanted=wanted) for job in jobs]
        order.workers.finish(
            jobs,
            lambda _, n=wanted: progress.report(task, sum(len(j.rows) for j in jobs) / (n * _JOBS)),  # type: ignore[misc]
        )
        if any(job.stalled for job in jobs):
            return None
        estimate, worth = _estimate(rows := np.array([row for job in jobs for row in job.rows]))
        assert estimate.error is not None
        need = (
            (estimate.error / (0.9 * order.precision * estimate.value)) ** 2
            if estimate.error < math.inf
            else 8
        )
        need, room = max(need, 2 * _ENOUGH / max(worth, 1)), order.budget / sum(job.work for job in jobs)
        if need <= 1 or (more := int(wanted * min(1.2 * need + 1 / wanted, 8, room))) <= wanted:
            break
        wanted = more
    if worth < max(_ENOUGH, wanted * _JOBS / 25):
        return Estimate(estimate.value, math.inf), (
            f"{statistic.text} fell short: it was found by splitting, but a few of the {wanted * _JOBS} "
            "replications carry the whole estimate, which may be far too long. Raise --budget, or use "
            "`solve`."
        )
    if unseen := _unseen_event(subject, calm, rows[:, 2].sum(), estimate.value):
        return Estimate(estimate.value, math.inf), (
            f"{statistic.text} fell short: splitting has hardly met {unseen}, which is too rare for it but "
            "may "
            "well come first. So the time may be far too long. Use `solve`."
        )
    return estimate, None
