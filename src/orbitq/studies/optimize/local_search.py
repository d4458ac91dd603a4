"""The best values of real parameters by multistart: a scan of their box, then local searches from its best.

The local search is sequential quadratic programming (SciPy's SLSQP) on the derivatives of the stationary
equations. Its end is then probed along each axis, and the Nelder–Mead simplex search takes over if a probe
does better, as one does at a corner or a step of the objective.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import OrbitqError
from orbitq.limits import current_limits
from orbitq.stations.embedding import compile_steady
from orbitq.studies.optimize.problem import Trial, Trials
from orbitq.studies.parameters import Interval, Point, at_point
from orbitq.studies.sensitivity.derivatives import Differentiator, steady_state_with_generator

SCAN = 25
_STARTS = 3
_INSIDE = 3e-9  # how far within a constraint on measures the search aims, so as to end on the right side
_PENALTY = 1e3  # what SLSQP is told of a point that failed
_NEAR = 1e-4  # of an interval's length
_EDGE = (
    "The optimum lies next to points that are unstable or could not be solved, and the objective may go on "
    "improving towards them. Add a constraint, such as one on the wait."
)


class _AtEdge(Exception):
    """The search is spending its time on the approach to points that fail."""


@dataclass(frozen=True)
class SearchEnd:
    """Where a search ended.

    Attributes:
        others: The runners-up.
        doubts: Warnings for the user.
        at_edge: Whether the best point lies next to points that are unstable or could not be solved.
    """

    best: Trial
    others: list[Trial] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    at_edge: bool = False


def along(interval: Interval, share: float) -> float:
    """The value at a `share` of the way through an interval, on a log scale if that spans two decades."""
    low, high = interval.low, interval.high
    if not 1e-10 < share < 1 - 1e-10:
        return low if share < 0.5 else high
    value = low * (high / low) ** share if _logarithmic(interval) else low + (high - low) * share
    return min(high, max(low, float(f"{value:.15g}")))


def _logarithmic(interval: Interval) -> bool:
    return 0 < 100 * interval.low <= interval.high


def _share(interval: Interval, value: float) -> float:
    if _logarithmic(interval):
        return math.log(value / interval.low) / math.log(interval.high / interval.low)
    return (value - interval.low) / (interval.high - interval.low)


class LocalSearch:
    """A search over `intervals`, with the other parameters as in `fixed`.

    It works in the unit box: a `place` holds a share of each interval, and a `point` the values there.
    """

    def __init__(self, trials: Trials, fixed: Point, intervals: Mapping[str, Interval]) -> None:
        self.trials, self.problem, self.fixed, self.intervals = trials, trials.problem, fixed, intervals
        self._seen: list[Trial] = []
        self._allowance = 0  # states that may still be solved beside a point that failed
        self._slopes: dict[bytes, Floats] = {}

    def point(self, place: Floats) -> Point:
        pairs = zip(self.intervals.items(), place.tolist(), strict=True)
        return {**self.fixed, **{name: along(interval, share) for (name, interval), share in pairs}}

    def place(self, trial: Trial) -> Floats:
        return np.array([_share(interval, trial.point[name]) for name, interval in self.intervals.items()])

    def _try(self, place: Floats) -> Trial:
        known = len(self.trials.known)
        self._seen.append(self.trials.one(self.point(place)))
        if len(self.trials.known) > known and (last := self.trials.solver.warm_start.last):
            self._allowance -= len(last.states)
            if self._allowance < 0 and self._failure_within(30 * _NEAR):
                raise _AtEdge
        return self._seen[-1]

    def search(self) -> SearchEnd:
        for fineness in (1, 8):
            places = self._scan(fineness)
            scanned = self.trials.many([self.point(place) for place in places], "Scanning", screen=False)
            if any(trial.solved for trial in scanned):
                break
        ranked = sorted(range(len(places)), key=lambda k: scanned[k].rank)
        ends: list[SearchEnd] = []
        for position, k in enumerate(ranked):
            near = np.argsort(np.linalg.norm(places - places[k], axis=1))[1 : 1 + 2 * len(self.intervals)]
            if scanned[k].solved and len(ends) < _STARTS and not set(near.tolist()) & set(ranked[:position]):
                ends.append(self.refine(scanned[k]))
        if not ends:
            return SearchEnd(scanned[ranked[0]])
        ends.sort(key=lambda end: end.best.rank)
        kept = [ends[0].best]
        for trial in [*(end.best for end in ends), *(scanned[k] for k in ranked[:12])]:
            if trial.feasible and all(
                np.abs(self.place(trial) - self.place(each)).max() > 1e-3 for each in kept
            ):
                kept.append(trial)
        return replace(ends[0], others=kept[1:])

    def _scan(self, fineness: int) -> Floats:
        size = len(self.intervals)
        if size == 1:
            return np.linspace(0, 1, (SCAN - 1) * fineness + 1)[:, None]
        # A low-discrepancy (Kronecker) sequence, on the powers of the generalized golden ratio.
        ratio = max(np.roots([1, *[0] * (size - 1), -1, -1]).real)
        spread = (0.5 + np.arange(20 * size * fineness)[:, None] / ratio ** np.arange(1, size + 1)) % 1
        corners = list(product((0.0, 1.0), repeat=size)) if size <= 4 else [[0.0] * size, [1.0] * size]
        return np.vstack([spread, corners])

    def refine(self, start: Trial) -> SearchEnd:
        """The local optimum near a solved point."""
        # A search that heads for the edge of stability would meet ever larger chains.
        most = min(current_limits().states, max(300_000, 20 * self._states(start)))
        self._seen, self._allowance = [start], 8 * most
        with replace(current_limits(), states=most), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            try:
                settled, probes = self._settle(start)
            except _AtEdge:
                return SearchEnd(self._best(), doubts=[_EDGE], at_edge=True)
        best, at_edge = self._best(), self._failure_within(_NEAR)
        doubts = [] if settled else ["The search used up its steps before it settled. Narrow the intervals."]
        doubts += [_EDGE] * at_edge
        for axis, name in enumerate(self.intervals):
            if not self.problem.constraints and all(
                each.cost == best.cost for each in probes[4 * axis : 4 * axis + 2]
            ):
                doubts.append(
                    f"The objective is flat in {name} here. If it acts in steps, give it as start:stop:step."
                )
        return SearchEnd(best, doubts=doubts, at_edge=at_edge)

    def _settle(self, start: Trial) -> tuple[bool, list[Trial]]:
        """Whether the search converged, and the probes around its end."""
        settled = not self.problem.uses_quantile and math.isfinite(start.cost) and self._by_gradients(start)
        best = self._best()
        probes = self._probes(best)
        if settled and best.feasible and not any(probe.beats(best) for probe in probes):
            return True, probes
        return self._by_simplex(self._best()), self._probes(self._best())

    def _failure_within(self, distance: float) -> bool:
        """Whether a point that failed is this near the best."""
        here = self.place(self._best())
        return any(
            not each.solved and np.abs(self.place(each) - here).max() < distance for each in self._seen
        )

    def _states(self, trial: Trial) -> int:
        self.trials.solver.outcomes([trial.point])
        last = self.trials.solver.warm_start.last
        return len(last.states) if last else current_limits().states

    def _best(self) -> Trial:
        return min(self._seen, key=lambda trial: trial.rank)

    def _probes(self, trial: Trial) -> list[Trial]:
        here = self.place(trial)
        steps = (1e-5, -1e-5, 3e-3, -3e-3)
        return [self._try(np.clip(here + step * axis, 0, 1)) for axis in np.eye(len(here)) for step in steps]

    def _values(self, place: Floats) -> Floats | None:
        """The cost, and each constraint's greater side less its lesser."""
        trial = self._try(place)
        if not trial.solved:
            return None
        values = np.array(
            [trial.cost, *(greater - lesser for _, greater, lesser, _ in self.problem.sides(trial))]
        )
        return values if np.isfinite(values).all() else None

    def _by_gradients(self, start: Trial) -> bool:
        from scipy.optimize import minimize

        first = self.place(start)
        origin = self._values(first)
        if origin is None:
            return False
        sides = list(self.problem.sides(start))
        sizes = [max(abs(greater), abs(lesser)) or 1.0 for _, greater, lesser, _ in sides]
        # SLSQP's first step is as long as the gradient, and should be about as long as the scan's.
        scales = np.array([SCAN * np.abs(self._gradients(first)[0]).max() or abs(origin[0]) or 1.0, *sizes])
        aims = [
            0.0
            if each.relation == "==" or (each.on_parameters and each.relation == ">=")
            else _INSIDE * abs(lesser or 1e-3 * size)
            for (each, _, lesser, _), size in zip(sides, sizes, strict=True)
        ]
        penalties = np.array([_PENALTY] + [-_PENALTY] * len(sides))

        def scaled(place: Floats) -> Floats:
            values = self._values(place)
            return penalties if values is None else (values - [origin[0], *aims]) / scales

        def part(row: int) -> dict[str, object]:
            return {
                "fun": lambda place: scaled(place)[row],
                "jac": lambda place: self._gradients(place)[row] / scales[row],
            }

        constraints = [
            {"type": "eq" if each.relation == "==" else "ineq", **part(row)}
            for row, each in enumerate(self.problem.constraints, 1)
            if each.relation != "!="
        ]
        options = {"ftol": 1e-11, "maxiter": 60 + 20 * len(first)}
        bounds = [(0, 1)] * len(first)
        end = minimize(
            x0=first, **part(0), method="SLSQP", bounds=bounds, constraints=constraints, options=options
        )
        return bool(end.success) and self._try(end.x).feasible

    def _by_simplex(self, start: Trial) -> bool:
        from scipy.optimize import minimize

        first = self.place(start)
        steps = np.diag(np.where(first > 0.5, -1.0, 1.0) / SCAN)
        options = {
            "initial_simplex": np.vstack([first, first + steps]),
            "xatol": 1e-8,
            "fatol": math.inf,
            "maxfev": 400 * len(first),
        }
        bounds = [(0, 1)] * len(first)
        end = minimize(
            lambda place: self._try(place).score, first, method="Nelder-Mead", bounds=bounds, options=options
        )
        return bool(end.success)

    def _gradients(self, place: Floats) -> Floats:
        """The Jacobian of `_values` in the unit box: exact where it can be, else by finite differences."""
        if place.tobytes() not in self._slopes:
            slopes = np.zeros((1 + len(self.problem.constraints), len(place)))
            if (here := self._values(place)) is not None:
                slopes[:] = (
                    self._derivatives(self.point(place)) if self.trials.method.name == "exact" else math.nan
                )
                for axis in np.flatnonzero(~np.isfinite(slopes).all(axis=0)).tolist():
                    slopes[:, axis] = self._differences(place, here, axis)
            self._slopes[place.tobytes()] = slopes
        return self._slopes[place.tobytes()]

    def _derivatives(self, point: Point) -> Floats | float:
        model, tolerance = at_point(self.problem.model, point), self.trials.method.tolerance
        try:
            steady = self.trials.solver.warm_start.last
            if steady is None or steady.process.model.parameters != model.parameters:
                steady = self.trials.solver.warm_start.solve(compile_steady(model))
            if steady.space is None and len(steady.states) < 100_000:
                steady = steady_state_with_generator(steady.process, tolerance)
            names = list(self.intervals)
            columns = Differentiator(model, steady, self.problem.names, tolerance).columns(
                names, insist=names
            )
        except OrbitqError:
            return math.nan
        slopes = np.array([each.values * (math.nan if each.reason else 1) for each in columns.values()]).T
        stretches = [
            point[name] * math.log(each.high / each.low) if _logarithmic(each) else each.high - each.low
            for name, each in self.intervals.items()
        ]
        return np.vstack([self.problem.sign * slopes[0], slopes[1::2] - slopes[2::2]]) * stretches

    def _differences(self, place: Floats, here: Floats, axis: int) -> Floats:
        ends = []
        for step in (-1e-5, 1e-5):
            moved = place.copy()
            moved[axis] = min(1.0, max(0.0, place[axis] + step))
            values = self._values(moved)
            ends.append((place[axis], here) if values is None else (moved[axis], values))
        (low, below), (high, above) = ends
        return (above - below) / ((high - low) or 1.0)
