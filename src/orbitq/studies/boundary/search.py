"""Bisection between a value at which stability is proven and one at which instability is.

No stationary distribution is computed: each verdict is a Lyapunov function, found from the drift.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from orbitq import progress
from orbitq.errors import LimitError, located
from orbitq.loading import AnyModel
from orbitq.markov.stability.certificates import Stable
from orbitq.markov.stability.search import find_certificate
from orbitq.markov.statespace.survey import survey
from orbitq.model.process import Process
from orbitq.stations.embedding import compile_steady
from orbitq.studies.boundary.drift import LEVELS, far_drift
from orbitq.studies.parameters import at_point

_ROUNDING = 1e-10  # so near the edge, relative to its value, rounding may turn a verdict
_MOST_UNDECIDED = 8  # a search that finds no function is the slowest kind
_SCAN = 6  # the parts into which the range is cut at first


@dataclass(frozen=True)
class Edge:
    """As in `Boundary`."""

    stable: str
    value: float | None = None
    error: float | None = None
    proven: bool = True
    warnings: list[str] = field(default_factory=list)


def _step(root: float, good: float, bad: float) -> float:
    """How far to each side of a root of the drift it is checked."""
    return math.copysign(1e-7 * abs(root), bad - good)


class EdgeSearch:
    """The search along one parameter, to a relative `tolerance`."""

    def __init__(self, model: AnyModel, name: str, whole: bool, tolerance: float) -> None:
        self._model, self._name, self._whole, self._tolerance = model, name, whole, tolerance
        self._refined = self._several = False
        self._verdicts: dict[float, bool | None] = {}

    def _process(self, value: float) -> Process:
        with located(f"at {self._name} = {value:.10g}"):
            process = compile_steady(
                at_point(self._model, {self._name: int(value) if self._whole else value})
            )
            return process.refined() if self._refined else process

    @np.errstate(all="ignore")
    def _is_stable(self, value: float) -> bool | None:
        """None if neither is proven."""
        if value not in self._verdicts:
            progress.report(f"Testing {self._name} = {value:.10g}")
            process = self._process(value)
            with located(f"at {self._name} = {value:.10g}"):
                first = survey(process) if process.unbounded else None
                if first is None or not first.growing:
                    self._verdicts[value] = True
                elif process.far_states_differ:
                    raise LimitError(f"the edge cannot be found: {process.far_states_differ}.")
                else:
                    self._several = len(first.growing) > 1
                    found = find_certificate(process, first, first.space.cutoffs)
                    self._verdicts[value] = None if found is None else isinstance(found, Stable)
        return self._verdicts[value]

    def between(self, low: float, high: float) -> Edge:
        """The first edge from `low` up. If the chain only approximates a law, a finer one checks it."""
        edge = self._first(low, high)
        if edge.value is None or not self._process(edge.value).auxiliary:
            return edge
        self._refined, self._verdicts = True, {}
        fine = self._first(low, high)
        if fine.value is None or fine.error is None:
            return fine
        return replace(fine, error=fine.error + 2 * abs(fine.value - edge.value), proven=False)

    def _first(self, low: float, high: float) -> Edge:
        values = np.linspace(low, high, _SCAN + 1)
        tried = np.unique(values.round() if self._whole else values).tolist()
        known = [value for value in tried if self._is_stable(value) is not None]
        changes = [(a, b) for a, b in pairwise(known) if self._is_stable(a) != self._is_stable(b)]
        if not changes:
            if unknown := [value for value in tried if value not in known]:
                raise LimitError(
                    f"the drift does not settle whether the model is stable at {self._name} = "
                    f"{unknown[0]:.10g}, and no edge was found elsewhere. Try a wider range, or `orbitq "
                    "simulate`."
                )
            return Edge("everywhere" if self._is_stable(low) else "nowhere")
        a, b = changes[0]
        edge = self._narrowed(*((a, b) if self._is_stable(a) else (b, a)), scale=high - low)
        edge.warnings.extend(
            f"Stability changes again between {self._name} = {a:.6g} and {b:.6g}. Search there for that edge."
            for a, b in changes[1:]
        )
        return edge

    def _narrowed(self, good: float, bad: float, scale: float) -> Edge:
        """The edge between a stable value and an unstable one."""
        side = "below" if good < bad else "above"
        undecided: list[float] = []
        untried = not self._whole
        while True:
            allowed = self._tolerance * max(abs(good), abs(bad), 1e-6 * scale)
            # Values without a verdict lie between the two, and each end closes in on the nearest.
            inside = sorted((x for x in undecided if (x - good) * (x - bad) < 0), reverse=bad < good)
            gaps = [(good, inside[0]), (inside[-1], bad)] if inside else [(good, bad)]
            a, b = max(gaps, key=lambda gap: abs(gap[0] - gap[1]))
            middle = float((a + b) // 2) if self._whole else (a + b) / 2
            if abs(good - bad) <= allowed or middle in (a, b) or len(undecided) >= _MOST_UNDECIDED:
                break
            if inside and abs(a - b) < abs(inside[0] - inside[-1]) / 8:
                break
            # With several growing variables the verdicts nearest the edge are slow. The drift spares them.
            if untried and self._several and abs(good - bad) < 1e-4 * abs(good) > 1e3 * allowed:
                root, untried = self._by_drift(good, bad, middle), False
                if root and self._is_stable(root[0] - _step(root[0], good, bad)):
                    return Edge(side, *root, proven=False)
            verdict = self._is_stable(middle)
            if verdict is not None:
                good, bad = (middle, bad) if verdict else (good, middle)
                continue
            if not undecided and not self._whole and (root := self._by_drift(good, bad, middle)):
                return Edge(side, *root, proven=False)
            undecided.append(middle)
        if self._whole:
            value, error, allowed = good, abs(good - bad) - 1, 0.0
        else:
            value, error = (good + bad) / 2, abs(good - bad) / 2 + _ROUNDING * abs(good)
        warning = (
            f"The model is proven stable at {self._name} = {good:.10g} and unstable at {bad:.10g}. Between "
            "them, the drift settles nothing."
        )
        return Edge(side, value, error, warnings=[warning] * bool(inside and error > 10 * allowed))

    def _by_drift(self, good: float, bad: float, middle: float) -> tuple[float, float] | None:
        """The root of the far drift and its error, if it agrees with what is proven on both sides of it."""
        from scipy.optimize import brentq

        process = self._process(middle)
        first = survey(process)
        axes, seed = list(first.growing), first.space.states[-1]
        past = 16 * max(int(each.breakpoints.max(initial=0)) for each in first.growing.values())
        if not all(each.regular for each in first.growing.values()):
            return None
        with np.errstate(all="ignore"):
            errors = {level: far_drift(process, axes, seed, level)[1] for level in LEVELS if level > past}
        if not errors or not math.isfinite(errors[level := min(errors, key=errors.__getitem__)]):
            return None

        def drift(value: float) -> float:
            return far_drift(self._process(value), axes, seed, level)[0]

        if not drift(good) < 0 < drift(bad):
            return None
        root = float(brentq(drift, good, bad, xtol=1e-15 * abs(middle), disp=False))
        return self._confirmed(drift, root, errors[level], good, bad)

    def _confirmed(
        self, drift: Callable[[float], float], root: float, noise: float, good: float, bad: float
    ) -> tuple[float, float] | None:
        """A root counts only if the drift crosses 0 clearly there, and instability is proven just past it."""
        step = _step(root, good, bad)
        rise = drift(root + step) - drift(root - step)
        if not rise > 4 * noise or self._is_stable(root + step) is not False:
            return None
        if self._is_stable(root - step) is False:
            return None
        return root, 4 * noise * abs(step) / rise + _ROUNDING * abs(root)
