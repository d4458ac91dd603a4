"""`optimize`: the parameters that make an objective least or greatest, under constraints."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from orbitq.errors import InputError, LimitError, NotApplicableError, OrbitqError, UnstableError
from orbitq.files import PathLike
from orbitq.loading import as_model
from orbitq.model.chain import Chain
from orbitq.parallel import check_workers
from orbitq.result import Estimate
from orbitq.stations.station import Station
from orbitq.studies.method import SIMULATION, choose_method
from orbitq.studies.optimize.local_search import SearchEnd
from orbitq.studies.optimize.problem import EXCLUDED, Problem, Trial, Trials
from orbitq.studies.optimize.result import Optimum
from orbitq.studies.optimize.search import Search, runners_up
from orbitq.studies.optimize.whole_values import list_whole_values
from orbitq.studies.parameters import Interval, Point, at_point, point_text, read_ranges
from orbitq.studies.points import UNSTABLE

_RUNNERS_UP = 5


def optimize(
    model: Station | Chain | PathLike,
    over: Mapping[str, str | Iterable[Any]],
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    subject_to: Sequence[str] = (),
    method: str = "exact",
    tolerance: float = 1e-9,
    precision: float | None = None,
    horizon: float | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
) -> Optimum:
    """The best values of some parameters, and the model's result there.

    Args:
        model: A model, its file, or the name of a bundled example.
        over: For each parameter a real interval, as the tuple (low, high) or "low:high", or its discrete
            values, as a list, a range or text such as "1:9:1".
        minimize: The objective: a measure, or any expression of measures and parameters.
        maximize: In its place, an objective to make greatest.
        subject_to: Conditions on measures and parameters, such as "mean_wait <= 2".
        method: One that `solve` takes, or "simulation", which can compare only listed values.
        tolerance: As for `solve`.
        precision: As for `simulate`.
        horizon: As for `simulate`.
        seed: As for `simulate`.
        jobs: The most processes to use (one for each core).
        executor: Where to run instead, such as a Dask client's `get_executor()`.

    Returns:
        The result at the best point, with that `point`, the objective's `value` and the runners-up.

    Raises:
        LimitError: No point that was tried meets the constraints.
        UnstableError: There are no constraints, and no point has a steady state.

    Examples:
        >>> best = orbitq.optimize("call_center", {"speed": "0.9:1.2:0.1"}, minimize="cost")
        >>> best.point, round(best.value.value, 4)
        ({'speed': 1.0}, 3.3327)
    """
    model = as_model(model)
    chosen = choose_method(method, tolerance, precision, horizon, seed).seeded()
    check_workers(jobs, executor)
    problem = Problem(model, minimize, maximize, subject_to)
    ranges = read_ranges(model, over, intervals=True)
    notes, complete = list_whole_values(model, ranges)
    search = Search(Trials(problem, chosen, jobs, executor), ranges)
    if search.intervals and chosen.name == SIMULATION:
        name = next(iter(search.intervals))
        raise NotApplicableError(
            f"simulation can compare only listed values. Give {name} as start:stop:step."
        )
    found, curves = search.run()
    tried, best = list(search.trials.known.values()), found.best
    exhaustive = search.exhaustive and complete
    if not best.feasible:
        raise _nothing_found(problem, best, tried, proven=exhaustive and not search.intervals)
    result = chosen.result(at_point(model, best.point), jobs)
    others, bounds = runners_up(found, _RUNNERS_UP), _bounds(best.point, ranges)
    unsolved = [each for each in tried if each.outcome.refusal in ("LimitError", "NotApplicableError")]
    if search.intervals:
        kind = "bound" if found.at_edge or bounds.keys() & search.intervals.keys() else "local"
    else:
        kind = "grid" if exhaustive and not unsolved else "local"
    doubts = [*notes, *found.doubts, *_doubts(problem, found, others, tried, chosen.name == SIMULATION)]
    return Optimum(
        **{**vars(result), "warnings": [*result.warnings, *doubts]},
        point={name: best.point[name] for name in ranges},
        objective=problem.objective,
        sense="minimize" if problem.sign > 0 else "maximize",
        value=Estimate(problem.sign * best.cost + 0.0, best.outcome.errors[problem.names[0]]),
        kind=kind,
        bounds=bounds,
        constraints=[
            {
                "condition": each.text,
                "margin": a - b,
                "active": math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-300),
            }
            for each, a, b, _ in problem.sides(best)
        ],
        runners_up=[_entry(problem, trial, ranges) for trial in others],
        curves={name: [_entry(problem, trial, ranges) for trial in curve] for name, curve in curves.items()},
        evaluations=len(tried),
    )


def _bounds(point: Point, ranges: Mapping[str, list[Any] | Interval]) -> dict[str, str]:
    bounds = {}
    for name, each in ranges.items():
        values = [each.low, each.high] if isinstance(each, Interval) else each
        ordered = not any(isinstance(value, list) for value in values) and min(values) < max(values)
        if ordered and point[name] in (min(values), max(values)):
            bounds[name] = "low" if point[name] == min(values) else "high"
    return bounds


def _entry(problem: Problem, trial: Trial, names: Iterable[str]) -> dict[str, Any]:
    missed = trial.outcome.status == EXCLUDED or (trial.solved and not trial.feasible)
    return {
        "point": {name: trial.point[name] for name in names},
        "value": problem.sign * trial.cost + 0.0 if trial.solved else None,
        "status": "infeasible" if missed else problem.worded(trial.outcome.status),
    }


def _doubts(
    problem: Problem, found: SearchEnd, others: list[Trial], tried: list[Trial], simulated: bool
) -> Iterator[str]:
    failed = [each for each in tried if not each.solved and each.outcome.status != UNSTABLE]
    if failed and not found.at_edge:
        yield (
            f"{len(failed):,} of {len(tried):,} points could not be solved and were passed over. At "
            f"{point_text(failed[0].point)}: {problem.worded(failed[0].outcome.status)}"
        )
    if others and not found.best.beats(others[0]):
        yield f"{point_text(others[0].point)} is as good, within the error."
    if simulated:
        close = [each for each in tried if each.solved and each.cost <= found.best.cost]
        for each in close:
            for constraint, greater, lesser, error in problem.sides(each):
                if 0 < error >= abs(greater - lesser):
                    place = point_text(each.point)
                    yield f"At {place}, {constraint.text} is too close to call. Simulate for longer."
                    return


def _nothing_found(problem: Problem, nearest: Trial, tried: list[Trial], proven: bool) -> OrbitqError:
    none = "no point meets the constraints" if proven else "no point that was tried meets the constraints"
    if nearest.solved:
        misses = [
            f"{each.text} is missed by {abs(greater - lesser):.6g}"
            for each, greater, lesser, _ in problem.sides(nearest)
            if each.shortfall(greater, lesser)
        ]
        return LimitError(
            f"{none}. The nearest is {point_text(nearest.point)}, where {' and '.join(misses)}. "
            "Widen the ranges, or relax a constraint."
        )
    if not tried:
        return LimitError(f"{none} on the parameters. Widen the ranges, or relax a constraint.")
    kinds = Counter(each.outcome.refusal for each in tried)
    if "UnstableError" in kinds and "LimitError" not in kinds:
        reason = "there is no steady state at any point that was tried. Widen the ranges."
        return LimitError(f"{none}: {reason}") if problem.constraints else UnstableError(reason)
    errors = (LimitError, NotApplicableError, InputError)
    error = next(error for error in errors if error.__name__ in kinds)
    example = next(each for each in tried if each.outcome.refusal == error.__name__)
    return error(
        f"no point could be solved. At {point_text(example.point)}: {problem.worded(example.outcome.status)}"
    )
