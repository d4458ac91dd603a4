"""The statistics that a stationary law alone does not give: waits and passage times, to a tolerance."""

import math
from dataclasses import replace

import numpy as np

from orbitq.arrays import Floats
from orbitq.dynamics.start_values import Start
from orbitq.dynamics.starts import start_law, steady_spread
from orbitq.dynamics.tagged import Tagged
from orbitq.dynamics.waits import Wait, shares_within, time_scale, wait_quantiles
from orbitq.errors import LimitError
from orbitq.markov.passage import mean_passage
from orbitq.markov.statistics import TIMED
from orbitq.markov.transient.solver import SparseDistribution
from orbitq.markov.truncation.accuracy import Steady, require_tolerance, shortfalls
from orbitq.model.measures import MeasurePlan
from orbitq.model.process import Process

WAITS = ("wait_within", "wait_quantile")
_LEAST_BUDGET = 1e-282


def places_of(process: Process, kind: str) -> list[int]:
    """The positions of the statistics of one kind."""
    return [k for k, statistic in enumerate(process.measures.statistics) if statistic.kind == kind]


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
    if process.measures.needing(WAITS):
        try:
            warnings += _fill_waits(steady, judged, tolerance, values, errors, magnitudes)
        except LimitError as error:
            names = ", ".join(process.measures.needing(WAITS))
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
    process = steady.process
    assert process.layout is not None
    within, ranked = (places_of(process, kind) for kind in WAITS)
    limits, shares = (
        [process.measures.statistics[k].argument for k in places] for places in (within, ranked)
    )
    if process.layout.servers == 0:
        values[within], values[ranked], errors[within + ranked] = 0.0, math.inf, 0.0
        return ["Nobody reaches service, so wait_quantile is infinite."] * bool(ranked)
    tagged, places = Tagged(process, [process.layout]), within + ranked
    budget = tolerance * min([1 - share for share in shares if share < 1], default=1) / 20
    before: Floats = np.full(len(places), np.inf)
    while True:
        law = steady_spread(process, budget, steady)
        wait = Wait(tagged, law, budget)
        found = shares_within(wait, limits) + (wait_quantiles(wait, law, shares, budget) if ranked else [])
        values[places], errors[places] = np.array(found).T
        excess = max(shortfalls(judged, values, errors, tolerance).values(), default=0.0)
        if excess <= 1 or budget <= _LEAST_BUDGET or not (errors[places] < before / 2).any():
            break
        before, budget = errors[places], max(budget / min(8 * excess, 1e20), _LEAST_BUDGET)
    magnitudes[within], magnitudes[ranked] = values[within], np.maximum(values[ranked], time_scale(tagged))
    return [
        f"{process.measures.statistics[k].text} is infinite: "
        + ("the wait has no upper bound." if wait.started + wait.pending else "nobody reaches service.")
        for k in ranked
        if values[k] == math.inf
    ]
