"""What a stress test needs to know of the model without the shock, as a pilot shows it."""

import math
from typing import NamedTuple

import numpy as np

from orbitq import progress
from orbitq.arrays import Flags
from orbitq.errors import InputError
from orbitq.model.expressions.tape import Tape
from orbitq.simulation.analysis.effort import Order
from orbitq.simulation.analysis.pilot import stages
from orbitq.simulation.analysis.subjects import Subject
from orbitq.studies.stress.runs import Judge
from orbitq.studies.stress.scenario import (
    TIPPED,
    NoCalmError,
    Scenario,
    not_calm,
    stuck_at_the_start,
    stuck_statistic,
)

_ANSWERS, _FEWEST_ANSWERS = 50, 20  # that a calm run has in the span over which its goodput is judged
_FALLEN = 0.6  # a goodput that has fallen to this share of its best shows that many runs have tipped


class Calm(NamedTuple):
    """The warm-up that a model needs, its goodput and demand then, and whether being stuck lasts."""

    warm_up: float
    goodput: float
    demand: float
    lasting: bool
    warnings: list[str]


def judge_of(scenario: Scenario, subject: Subject) -> Judge:
    condition = Tape([stuck_statistic(subject.plan).term], len(subject.variables)) if scenario.stuck else None
    return Judge(
        subject, condition, list(subject.plan.formulas).index(scenario.goodput) if scenario.goodput else None
    )


def find_calm(scenario: Scenario, subject: Subject, order: Order) -> Calm:
    """Follow a pilot until it settles, or until too many of its runs have got stuck by themselves."""
    judge, best, nothing = judge_of(scenario, subject), Calm(0.0, 0.0, 1.0, True, []), np.zeros(0)
    stuck: Flags = np.zeros(0, bool)
    if judge.condition and judge.is_stuck(subject.quiet_engine.begin((0,)).state[None], nothing)[0]:
        raise stuck_at_the_start()
    for stage in stages(subject, order.seed, max(order.budget / 8, 2e6)):
        progress.report("Warming up")
        sums = stage.batch.sums[None]
        goodput = 0.0 if judge.goodput is None else float(judge.goodputs(sums)[0])
        calm = Calm(stage.time, goodput, float(subject.demands(sums)[0]) or 1.0, True, [])
        if judge.condition:
            before, stuck = stuck[: len(stage.states)], judge.is_stuck(stage.states, nothing)
            stayed = stuck[: len(before)][before]
            calm = calm._replace(lasting=len(stayed) < 4 or stayed.mean() > (1 + stuck.mean()) / 2)
            tipped = stuck.mean() > (TIPPED if calm.lasting and len(stayed) >= 4 else 1 - TIPPED)
        else:
            tipped = goodput < _FALLEN * best.goodput * min(calm.demand / best.demand, 1)
        if tipped:
            return best._replace(lasting=True, warnings=[not_calm(best.warm_up)])
        if stage.settled:
            return calm._replace(warm_up=2 * stage.time)
        best = calm if judge.condition or goodput >= best.goodput else best
    raise NoCalmError(
        "the model does not settle even without the shock, so it has no calm to start from. Lower the load, "
        "or if it is merely slow to settle, raise --budget."
    )


def span_of(scenario: Scenario, calm: Calm) -> float:
    """The time over which a run's goodput is taken. The last such span begins at one of the curves' times."""
    aftermath = wanted = scenario.until - scenario.duration
    if scenario.stuck:
        wanted /= 10
    elif calm.goodput * aftermath >= _FEWEST_ANSWERS:
        wanted = min(max(_ANSWERS / calm.goodput, aftermath / 10), aftermath)
    else:
        enough = scenario.duration + 2 * _ANSWERS / calm.goodput if calm.goodput > 0 else math.inf
        raise InputError(
            f"until: at the calm {scenario.goodput} of {calm.goodput:.3g}, the time after the shock holds "
            "too few answers to judge a run by. "
            f"{f'Raise --until to {enough:.3g} or more, or say' if enough < math.inf else 'Say'} "
            "what stuck means with --stuck."
        )
    spans = scenario.until - scenario.times
    return float(spans[spans >= 0.9 * wanted].min())
