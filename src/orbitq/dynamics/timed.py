"""The statistics that a stationary law alone does not give: waits and passage times, to a tolerance."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from orbitq.arrays import Floats
from orbitq.dynamics.projected import TIGHTER, NotSmoothError, ProjectedWait, worth_projecting
from orbitq.dynamics.starts import start_law, steady_spread
from orbitq.dynamics.waits import Wait, reaching, shares_within, wait_quantiles
from orbitq.errors import LimitError
from orbitq.markov.passage import mean_passage
from orbitq.markov.statistics import EPSILON
from orbitq.markov.transient.solver import SparseDistribution
from orbitq.markov.truncation.accuracy import Steady, require_tolerance, shortfalls
from orbitq.model.measures import TAGGED, TIMED, MeasurePlan
from orbitq.model.process import Process, Start
from orbitq.stations.compiling import StationProcess
from orbitq.stations.tagged import Question, Tagged

_LEAST_BUDGET = 1e-282


def places_of(process: Process, kind: str) -> list[int]:
    """The positions of the statistics of one kind."""
    return [k for k, statistic in enumerate(process.measures.statistics) if statistic.kind == kind]


def questions_of(process: Process, kinds: Collection[str] = TAGGED) -> dict[Question, list[int]]:
    """The positions of the statistics of these kinds, by the tagged customer that they need."""
    found: dict[Question, list[int]] = {}
    for k, each in enumerate(process.measures.statistics):
        if each.kind in kinds:
            retries = each.argument if each.quantity == "retries" else 0.0
            found.setdefault(Question(each.quantity, each.klass, retries), []).append(k)
    return found


def fill_passages(
    process: Process, start: SparseDistribution, tolerance: float, values: Floats, errors: Floats
) -> list[str]:
    """Put each `time_to` in its place, and give a warning for each that is infinite or out of range."""
    warnings = []
    for k in places_of(process, "time_to"):
        statistic = process.measures.statistics[k]
        passage = mean_passage(process, statistic, start, tolerance / 4)
        values[k], errors[k] = passage.time, passage.error
        if passage.reason:
            verdict = "out of range" if math.isinf(passage.error) else "infinite"
            warnings.append(f"{statistic.text} is {verdict}: {passage.reason}.")
    return warnings


def with_timed(steady: Steady, start: Start | str | None, tolerance: float) -> Steady:
    """The steady state with its timed statistics filled in."""
    process, values, errors = steady.process, steady.values.copy(), steady.errors.copy()
    warnings = []
    if places_of(process, "time_to"):
        first = start_law(process, start, tolerance / 1000, steady)
        warnings += fill_passages(process, first, tolerance, values, errors)
    magnitudes = np.where(np.isnan(steady.values), np.abs(values), np.inf)
    excused = process.measures.out_of_range(values, errors)
    judged = judged_on(process, [name for name in process.measures.needing(TIMED) if name not in excused])
    if process.measures.needing(TAGGED):
        try:
            warnings += _fill_waits(steady, judged, tolerance, values, errors, magnitudes)
        except LimitError as error:
            names = ", ".join(process.measures.needing(TAGGED))
            raise LimitError(
                f"following one customer's wait, for {names}: {error} Or run `orbitq simulate`."
            ) from None
    warnings += require_tolerance(judged, values, errors, magnitudes, tolerance)
    return replace(steady, values=values, errors=errors, warnings=[*steady.warnings, *warnings])


def judged_on(process: Process, measures: list[str]) -> Process:
    """The process with only these measures, and every statistic held to the tolerance as a mean is."""
    plan = process.measures
    statistics = tuple(replace(statistic, kind="mean") for statistic in plan.statistics)
    return replace(
        process, measures=MeasurePlan(statistics, {name: plan.formulas[name] for name in measures})
    )


def _fill_waits(
    steady: Steady, judged: Process, tolerance: float, values: Floats, errors: Floats, magnitudes: Floats
) -> list[str]:
    """Lower the budget for misplaced probability until the measures meet the tolerance, or stop gaining."""
    process, statistics = steady.process, steady.process.measures.statistics
    assert isinstance(process, StationProcess)
    questions = {Tagged(process, question): places for question, places in questions_of(process).items()}
    places = [k for each in questions.values() for k in each]
    ranked = [k for k in places if statistics[k].kind.endswith("quantile")]
    budget = (
        tolerance
        * min([1 - statistics[k].argument for k in ranked if statistics[k].argument < 1], default=1)
        / 20
    )
    projected = {tagged for tagged in questions if worth_projecting(tagged, steady, budget)}
    first_budget, unknown = budget, np.full(len(places), np.inf)
    before: Floats = unknown
    while True:
        law, warnings = steady_spread(process, budget / (TIGHTER if projected else 1), steady), []
        for tagged, own in questions.items():
            if tagged in projected:
                try:
                    warnings += _answer(ProjectedWait(tagged, law, budget), law, budget, own, values, errors)
                except NotSmoothError:
                    projected.remove(tagged)
            if tagged not in projected:
                warnings += _answer(Wait(tagged, law, budget), law, budget, own, values, errors)
            magnitudes[own] = [max(values[k], tagged.time_scale * (k in ranked)) for k in own]
        excess = max(shortfalls(judged, values, errors, tolerance).values(), default=0.0)
        if excess > 1 and budget > _LEAST_BUDGET and (errors[places] < before / 2).any():
            before, budget = errors[places], max(budget / min(8 * excess, 1e20), _LEAST_BUDGET)
        elif excess > 1 and projected:
            # A projection subtracts, so its rounding may be too large for a share that is very small.
            projected, before, budget = set(), unknown, first_budget
        else:
            return warnings


def _answer(
    wait: Wait, law: SparseDistribution, budget: float, places: list[int], values: Floats, errors: Floats
) -> list[str]:
    """Fill in the statistics that one tagged customer gives, and warn of each that is infinite."""
    tagged = wait.tagged
    statistics, quantity = tagged.station.measures.statistics, tagged.question.quantity
    ranked = [k for k in places if statistics[k].kind.endswith("quantile")]
    within = [k for k in places if k not in ranked]
    nobody = not any(site.servers for site in tagged.station.build.frame.nodes)
    if quantity == "retries":
        exceeding, error = (0.0, 0.0) if tagged.question.retries == math.inf else reaching(wait, budget)
        found = [(1 - exceeding, error + EPSILON)] * len(within)
    elif nobody:
        found = [(0.0, 0.0)] * len(within) + [(math.inf, 0.0)] * len(ranked)
    else:
        found = shares_within(wait, [statistics[k].argument for k in within])
        found += wait_quantiles(wait, law, [statistics[k].argument for k in ranked], budget) if ranked else []
    values[within + ranked], errors[within + ranked] = np.array(found).T
    reason = "nobody reaches service" if quantity == "wait" else "nobody leaves served"
    if not nobody and any(values[k] == math.inf and statistics[k].argument == 1 for k in ranked):
        reason = f"the {quantity} has no upper bound" if wait.started + wait.pending else reason
    return [f"{statistics[k].text} is infinite: {reason}." for k in ranked if values[k] == math.inf]
