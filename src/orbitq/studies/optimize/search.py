"""The search for an optimum: exhaustive on a small grid, else differential evolution and hill climbing.

Real parameters are left to a `LocalSearch` at each combination of the discrete ones.
"""

import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from orbitq.arrays import Floats
from orbitq.parallel import run_tasks
from orbitq.studies.method import Method
from orbitq.studies.optimize.local_search import SCAN, LocalSearch, SearchEnd, along
from orbitq.studies.optimize.problem import Problem, Trial, Trials, key_of
from orbitq.studies.parameters import Interval, Point, count_points, grid

_MOST_SOLVED = 5000  # combinations of discrete values that are all tried
_MOST_SEARCHED = 150  # the same, where each needs a search over real parameters
_MOST_SCREENED = 100_000
_PATIENCE = 12  # generations without a gain
_CURVE = 41


class Search:
    """A search over `ranges`. It is `exhaustive` if it tries every combination of the discrete values."""

    def __init__(self, trials: Trials, ranges: Mapping[str, list[Any] | Interval]) -> None:
        self.trials, self.ranges = trials, ranges
        self.intervals = {name: each for name, each in ranges.items() if isinstance(each, Interval)}
        self.lists = {name: each for name, each in ranges.items() if not isinstance(each, Interval)}
        self._combinations = self._few_combinations()
        self.exhaustive = self._combinations is not None

    def _few_combinations(self) -> list[Point] | None:
        """Every combination of the discrete values, or None if there are too many to solve."""
        count = count_points(self.lists)
        if count > (_MOST_SEARCHED if self.intervals else _MOST_SCREENED):
            return None
        points, order = grid(self.lists)
        if (
            count > _MOST_SOLVED
            and sum(not self.trials.problem.parameter_shortfall(each) for each in points) > _MOST_SOLVED
        ):
            return None
        return [points[place] for place in order]

    def run(self) -> tuple[SearchEnd, dict[str, list[Trial]]]:
        """The optimum, and the trials along each parameter through it."""
        if self._combinations is None:
            found = self._hill_climb(self._evolve())
        else:
            found = self._best_of(self._combinations)
        while found.best.feasible:
            curves = self._curves(found.best)
            rival = min((trial for curve in curves.values() for trial in curve), key=lambda trial: trial.rank)
            if not rival.beats(found.best):
                return found, curves
            better = self._refined(rival) if self.exhaustive else self._hill_climb(rival)
            found = replace(better, others=[found.best, *better.others, *found.others])
        return found, {}

    def _best_of(self, combinations: list[Point]) -> SearchEnd:
        if not self.intervals:
            ends = [SearchEnd(trial) for trial in self.trials.many(combinations)]
        elif len(combinations) == 1:
            return LocalSearch(self.trials, combinations[0], self.intervals).search()
        else:
            trials = self.trials
            tasks = [
                partial(_search_locally, trials.problem, trials.method, fixed, self.intervals)
                for fixed in combinations
            ]
            finished = run_tasks(tasks, "Searching", jobs=trials.jobs, executor=trials.executor)
            with closing(finished):
                answers = [answer for _, answer in sorted(finished, key=lambda pair: pair[0])]
            ends = [end for end, _ in answers]
            for _, known in answers:
                trials.known.update(known)
        ends.sort(key=lambda end: end.best.rank)
        return replace(ends[0], others=[end.best for end in ends[1:]])

    def _refined(self, start: Trial) -> SearchEnd:
        if not self.intervals or not start.solved:
            return SearchEnd(start)
        fixed = {name: start.point[name] for name in self.lists}
        return LocalSearch(self.trials, fixed, self.intervals).refine(start)

    def _evolve(self) -> Trial:
        """The best point of a differential evolution over all the parameters."""
        from scipy.optimize import differential_evolution

        bests: list[Trial] = []

        def scores(places: Floats) -> list[float]:
            tried = self.trials.many([self._point(place) for place in places.T])
            bests.append(min([*bests[-1:], *tried], key=lambda trial: trial.rank))
            return [trial.score for trial in tried]

        def stalled(*_: object, **__: object) -> bool:
            if len(bests) <= _PATIENCE * (1 if bests[-1].feasible else 4):
                return False
            old, new = bests[-1 - _PATIENCE].score, bests[-1].score
            return old - new <= 1e-6 * abs(old)

        differential_evolution(
            scores,
            [(0, 1 if isinstance(each, Interval) else len(each) - 1) for each in self.ranges.values()],
            integrality=[name in self.lists for name in self.ranges],
            rng=np.random.default_rng(0),
            callback=stalled,
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
        )
        return bests[-1]

    def _point(self, place: Floats) -> Point:
        return {
            name: along(each, share) if isinstance(each, Interval) else each[round(share)]
            for (name, each), share in zip(self.ranges.items(), place.tolist(), strict=True)
        }

    def _hill_climb(self, start: Trial) -> SearchEnd:
        """Move to better neighbors in the discrete parameters until there is none."""
        found = self._refined(start)
        while True:
            ends = [self._refined(trial) for trial in self.trials.many(self._neighbors(found.best.point))]
            ends.sort(key=lambda end: end.best.rank)
            if not ends or not ends[0].best.beats(found.best):
                others = [end.best for end in ends] if self.intervals else list(self.trials.known.values())
                return replace(found, others=others)
            found = ends[0]

    def _neighbors(self, point: Point) -> list[Point]:
        size = len(self.lists)
        units = [
            [sign * (axis == other) for other in range(size)] for axis in range(size) for sign in (-1, 1)
        ]
        neighbors = []
        for steps in product((-1, 0, 1), repeat=size) if size <= 3 else units:
            places = {
                name: each.index(point[name]) + step
                for (name, each), step in zip(self.lists.items(), steps, strict=True)
            }
            if any(steps) and all(0 <= place < len(self.lists[name]) for name, place in places.items()):
                neighbors.append(
                    {**point, **{name: self.lists[name][place] for name, place in places.items()}}
                )
        return neighbors

    def _curves(self, best: Trial) -> dict[str, list[Trial]]:
        curves = {}
        for name, each in self.ranges.items():
            if isinstance(each, Interval):
                values = sorted(
                    {best.point[name], *(along(each, share) for share in np.linspace(0, 1, SCAN).tolist())}
                )
            else:
                first = max(0, min(each.index(best.point[name]) - _CURVE // 2, len(each) - _CURVE))
                values = each[first : first + _CURVE]
            curves[name] = self.trials.many(
                [{**best.point, name: value} for value in values], "Tracing the curve"
            )
        return curves


def _search_locally(
    problem: Problem, method: Method, fixed: Point, intervals: Mapping[str, Interval]
) -> tuple[SearchEnd, dict[str, Trial]]:
    trials = Trials(problem, method)
    return LocalSearch(trials, fixed, intervals).search(), trials.known


def runners_up(found: SearchEnd, count: int) -> list[Trial]:
    """The best other points that meet the constraints."""
    others = {
        key_of(trial.point): trial for trial in found.others if trial.feasible and trial.cost < math.inf
    }
    others.pop(key_of(found.best.point), None)
    return sorted(others.values(), key=lambda trial: trial.rank)[:count]
