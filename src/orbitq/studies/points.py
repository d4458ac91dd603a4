"""Solving one model at many points, by any method. A point that fails gives an outcome, not an exception.

The points are cut into runs whose length depends on the model alone. Within a run each solve is warm-started
from the one before, and each run starts cold. So the answers are the same to the last digit however many
workers share the runs.
"""

import math
from collections.abc import Callable, Collection, Generator, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from orbitq import methods
from orbitq.errors import InputError, OrbitqError, UnstableError, unlocated
from orbitq.loading import AnyModel
from orbitq.markov.statespace.survey import survey
from orbitq.markov.steady_state import measure_estimates
from orbitq.markov.warm_start import WarmStart
from orbitq.model.process import Process
from orbitq.parallel import run_tasks
from orbitq.result import Estimate
from orbitq.stations.compiling import measure_plan
from orbitq.stations.embedding import compile_steady
from orbitq.studies.method import SIMULATION, Method
from orbitq.studies.parameters import Point, at_point

OK, UNSTABLE = "ok", "unstable"

_LONGEST_RUN = 32
_FEW_POINTS = 16
_LEAST_SECONDS = 0.0015  # for one point
_STATES_PER_RUN = 20_000  # of a first, small exploration


@dataclass(frozen=True)
class PointOutcome:
    """What came of solving at one point.

    Attributes:
        status: "ok", "unstable", or the message of the refusal.
        refusal: The name of the refusal's public class, such as "LimitError", if there was one.
    """

    status: str
    values: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    refusal: str = ""


def refused(error: OrbitqError, model: AnyModel) -> PointOutcome:
    """The outcome of a point at which the model raised `error`."""
    message = " ".join(unlocated(error, model._source).split())
    kind = next(kind for kind in type(error).__mro__ if OrbitqError in (kind, *kind.__bases__))
    return PointOutcome(UNSTABLE if kind is UnstableError else message, refusal=kind.__name__)


def chosen_measures(model: AnyModel, wanted: Sequence[str] | None) -> tuple[list[str], list[str]]:
    """The measures to keep, and those to show first: the model's own, then the built-in ones that matter."""
    plan = measure_plan(model)
    known = list(plan.formulas)
    if wanted:
        names = plan.named(wanted)
        return names, names
    first = [
        *model.measures,
        "goodput",
        "success_probability",
        "mean_wait",
        "mean_queue",
        "mean_orbit",
        "blocking_probability",
    ]
    return known, [
        name for name in dict.fromkeys([*first, "loss_probability", "utilization", *known]) if name in known
    ]


def _each(step: Callable[[Any], Any], items: Iterable[Any], model: AnyModel) -> list[Any]:
    """`step` of each item. A refusal becomes an outcome, which later steps pass on as it is."""
    done = []
    for item in items:
        try:
            done.append(item if isinstance(item, PointOutcome) else step(item))
        except OrbitqError as error:
            done.append(refused(error, model))
    return done


def _prepared(model: AnyModel) -> Process:
    process = compile_steady(model)
    process.program  # noqa: B018
    return process


def _outcome(measures: Mapping[str, Estimate], warnings: list[str]) -> PointOutcome:
    values = {name: estimate.value for name, estimate in measures.items()}
    return PointOutcome(OK, values, {name: estimate.error for name, estimate in measures.items()}, warnings)


class PointSolver:
    """Solves at one point after another. `warm_start.last` is the latest exact steady state."""

    def __init__(self, model: AnyModel, method: Method, threads: int | None = 1) -> None:
        self.model, self.method, self.threads = model, method, threads
        self.warm_start = WarmStart(method.tolerance)

    def outcomes(self, points: Sequence[Point]) -> list[PointOutcome]:
        """Each step is taken for all points in turn, which keeps its code in the processor's cache."""
        steps = (_prepared, self._exact) if self.method.name == "exact" else (self._by_method,)
        items = _each(partial(at_point, self.model), points, self.model)
        for step in steps:
            items = _each(step, items, self.model)
        return items

    def _exact(self, process: Process) -> PointOutcome:
        try:
            steady = self.warm_start.solve(process)
        except InputError:
            if not process.measures.needing(["time_to"]):
                raise
            return self._by_method(process.model)  # a chain that can end in several ways has passage times
        steady = methods.finish(steady, self.method.tolerance)
        return _outcome(measure_estimates(steady), [*process.scope.warnings, *steady.warnings])

    def _by_method(self, model: Any) -> PointOutcome:
        result = self.method.result(model, self.threads)
        return _outcome(result.measures, result.warnings)


def _solve_run(
    model: AnyModel, method: Method, threads: int | None, points: Sequence[Point]
) -> list[PointOutcome]:
    return PointSolver(model, method, threads).outcomes(points)


def size_of(model: AnyModel, method: Method) -> int:
    """A rough measure of one point's work, in the states of a first exploration."""
    if method.name == SIMULATION:
        return _STATES_PER_RUN - 1
    with suppress(OrbitqError):
        return len(survey(compile_steady(model)).space.states)
    return 1000


def solve_points(
    model: AnyModel,
    method: Method,
    points: Sequence[Point],
    label: str,
    *,
    jobs: int | None,
    executor: Executor | None,
    skip: Collection[int] = (),
) -> Generator[list[tuple[int, PointOutcome]], None, None]:
    """The positions and outcomes of the points that are not in `skip`, a run at a time as each finishes."""
    size = size_of(at_point(model, points[len(points) // 2]), method) if points else 1
    length = max(1, min(_LONGEST_RUN, -(-len(points) // 8), _STATES_PER_RUN // size))
    runs = [range(first, min(first + length, len(points))) for first in range(0, len(points), length)]
    runs = [run for run in runs if any(place not in skip for place in run)]
    threads: int | None = 1
    if method.name == SIMULATION and executor is None and len(runs) < _FEW_POINTS:
        threads, jobs = jobs, 1  # share out each point's replications instead
    tasks = [partial(_solve_run, model, method, threads, points[run.start : run.stop]) for run in runs]
    seconds = math.inf if size >= _STATES_PER_RUN else length * _LEAST_SECONDS
    if length == _LONGEST_RUN and executor is None and jobs != 1:
        _solve_run(model, method, 1, points[-1:])  # compile and load once, not in each worker
    answers = run_tasks(tasks, label, jobs=jobs, executor=executor, seconds=seconds)
    with closing(answers):
        for which, outcomes in answers:
            yield [pair for pair in zip(runs[which], outcomes, strict=True) if pair[0] not in skip]
