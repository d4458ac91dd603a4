"""The fluid and diffusion limits of an orbit whose customers retry slowly (Moiseev, Nazarov and Paul).

Let x = σn be the orbit's total rate of retries, and τ = σt. As σ tends to 0, x follows x′(τ) = a(x) and comes
to rest at a root κ of a, where the phases have the distribution R(κ). That is the fluid limit, their (15) and
(52).

Keeping the noise gives a diffusion with drift a and variance σb. Its density, read at the whole levels, is

    P̂(i) ∝ exp((2/σ) ∫ a(x)/b(x) dx from 0 to σi) / b(σi),

and level i with phase j has the probability P̂(i) Rⱼ(σi): their (50), (51) and (53).
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from orbitq.approximate.answer import Answer, Factored, Stretch, no_steady_state
from orbitq.approximate.curve import Curve
from orbitq.approximate.orbit import LevelProcess, find_orbit
from orbitq.arrays import Floats, Ints
from orbitq.errors import LimitError, NotApplicableError
from orbitq.limits import require_memory
from orbitq.markov.stability import Outlook
from orbitq.model.process import Process

_DEPTH = 42.0  # levels whose density is this many factors of e below the peak are left out
_HIGHEST = 2.0**52
_WIDEST_PHASE = 20_000
_NOISE = 1e-7  # what interpolation may leave in a sum of the phases' probabilities
_SAMPLES = 51


def rest_points(orbit: LevelProcess, outlook: Outlook) -> list[float]:
    """The roots of a(n) in increasing order. The first, third and so on attract, and the others repel."""
    step = 2 ** (1 / 3) if len(orbit.phases) < 200 else 2.0
    levels = [0.0, *(orbit.scale * step ** np.arange(math.log(2**-8, step), math.log(2**8, step))).tolist()]
    drifts = [orbit.drift(level) for level in levels]
    while drifts[-1] >= 0:
        if levels[-1] > _HIGHEST * orbit.scale:
            raise no_steady_state(orbit.process, outlook, f"the drift of {orbit.name} never turns downward")
        levels.append(4 * levels[-1])
        drifts.append(orbit.drift(levels[-1]))
    roots = [0.0] if drifts[0] <= 0 else []
    for (low, before), (high, after) in pairwise(zip(levels, drifts, strict=True)):
        if (before > 0) != (after > 0):
            roots.append(_root(orbit.drift, low, before, high, after))
    if roots[-1] > _HIGHEST:
        raise LimitError(f"{orbit.name} would be near {roots[-1]:.3g}, too large to count exactly.")
    return roots


def _root(function: Callable[[float], float], low: float, before: float, high: float, after: float) -> float:
    """The root in a bracket, by the Illinois rule. It saves the half second that importing SciPy's takes."""
    while after != 0 and abs(high - low) > 1e-14 * max(low, high):
        middle = (low * after - high * before) / (after - before)
        if middle in (low, high):
            return middle
        value = function(middle)
        low, before = (high, after) if (value > 0) != (after > 0) else (low, before / 2)
        high, after = middle, value
    return high


def resting_level(orbit: LevelProcess, roots: list[float]) -> float:
    """The root at which the fluid comes to rest from the start state."""
    passed = int(np.searchsorted(roots, orbit.process.axes[orbit.axis].start - orbit.low))
    return roots[passed - passed % 2]


def fluid(process: Process, outlook: Outlook, tolerance: float) -> Answer:
    """The orbit at κ/σ, shared between the whole levels on either side, and the phases at R(κ)."""
    return _within_cutoffs(_fluid, process, outlook, tolerance)


def diffusion(process: Process, outlook: Outlook, tolerance: float) -> Answer:
    """P̂ for the orbit, and at each level the distribution that the phases have there."""
    return _within_cutoffs(_diffusion, process, outlook, tolerance)


def _within_cutoffs(
    method: Callable[[LevelProcess, Outlook], Answer], process: Process, outlook: Outlook, tolerance: float
) -> Answer:
    """Run a method, raising the cut-offs of any other unbounded variables until they do not matter."""
    orbit = find_orbit(process, outlook.survey)
    if not orbit.retrial_rate:
        raise NotApplicableError(
            f"it is the limit of a small retrial rate for each customer, and no rate grows with "
            f"{orbit.name}. Use exact, or heavy-load for an orbit near its capacity."
        )
    while True:
        answer = method(orbit, outlook)
        assert isinstance(answer.law, Factored)
        raised = dict(orbit.cutoffs)
        for axis, top in orbit.cutoffs.items():
            stated, span = process.axes[axis], top - process.axes[axis].low + 1
            near = answer.law.phase_law[orbit.phases[:, axis] > top - max(2, span // 8)].sum()
            if axis in outlook.survey.growing and top < stated.high and near > max(tolerance, _NOISE):
                if span > _WIDEST_PHASE:
                    raise NotApplicableError(
                        f"with {orbit.name} held still, {stated.name} spreads past {top:,}. Use exact."
                    )
                raised[axis] = int(min(top + span, stated.high))
        if raised == orbit.cutoffs:
            return answer
        orbit = LevelProcess(process, orbit.axis, orbit.phases, raised)


def _fluid(orbit: LevelProcess, outlook: Outlook) -> Answer:
    roots = rest_points(orbit, outlook)
    rest = resting_level(orbit, roots)
    below, share = math.floor(rest), rest % 1
    weights = np.array([[1 - share], [share]])
    stretch = Stretch(orbit.low + below + np.arange(2), weights, orbit.law(rest)[None])
    warnings = []
    if len(roots) > 1:
        places = " and ".join(f"{orbit.low + root:.6g}" for root in roots[::2])
        warnings.append(
            f"The fluid can rest at {orbit.name} = {places}. This is the point that it reaches from the "
            "start state; diffusion weighs them all."
        )
    diagnostics = _diagnostics(_curve(orbit, roots), roots)
    return Answer(Factored(orbit.axis, orbit.phases, [stretch]), diagnostics, warnings)


def _curve(orbit: LevelProcess, roots: list[float]) -> Curve:
    return Curve(orbit, max(2 * roots[-1], orbit.process.axes[orbit.axis].start - orbit.low, 2.0))


def _diffusion(orbit: LevelProcess, outlook: Outlook) -> Answer:
    roots = rest_points(orbit, outlook)
    curve = _curve(orbit, roots)
    levels = _likely_levels(curve, roots)
    logs = curve.log_density(levels)
    law = np.exp(logs - logs.max())
    law /= law.sum()
    stretches = [
        Stretch(
            orbit.low + levels[positions], piece.basis(levels[positions]) * law[positions, None], piece.laws
        )
        for piece, positions in curve.split(levels)
    ]
    return Answer(Factored(orbit.axis, orbit.phases, stretches), _diagnostics(curve, roots))


def _likely_levels(curve: Curve, roots: list[float]) -> Ints:
    """The levels at which the density counts. The curve is extended to hold them."""
    while True:
        offsets = 1.05 ** np.arange(math.log(curve.top, 1.05) + 1)
        around = np.add.outer(roots, np.concatenate([-offsets, [0], offsets])).ravel()
        probes = np.unique(np.clip(np.round(np.append(around, [0, curve.top])), 0, math.floor(curve.top)))
        logs = curve.log_density(probes)
        likely = logs > logs.max() - _DEPTH
        if not likely[-1]:
            break
        if curve.top > _HIGHEST:
            raise LimitError(f"the tail of {curve.orbit.name} runs past 4e15, too far to count exactly.")
        curve.extend(4 * curve.top)
    counted = np.flatnonzero(likely[:-1] | likely[1:])
    count = np.diff(probes)[counted].sum()
    require_memory(600 * count, f"a law on {count:,.0f} levels")
    spans = [np.arange(probes[k], probes[k + 1], dtype=np.int64) for k in counted]
    return np.concatenate(spans)


def _diagnostics(curve: Curve, roots: list[float]) -> dict[str, Any]:
    orbit, retrial = curve.orbit, curve.orbit.retrial_rate
    rest = resting_level(orbit, roots)
    levels = np.linspace(0, 2 * roots[-1] or 2.0, _SAMPLES)
    drifts, variances = curve.moments(levels)
    times, path = _trajectory(curve, rest)
    count = len(orbit.phases)
    phases = f"{count:,} phase{'s' * (count > 1)}"
    return {
        "summary": f"kappa = {retrial * rest:.6g} at the retrial rate {retrial:.6g}, {phases}",
        "variable": orbit.name,
        "phases": count,
        "retrial_rate": retrial,
        "kappa": retrial * rest,
        "rest_points": [retrial * root for root in roots[::2]],
        "x": (retrial * levels).tolist(),
        "a": drifts.tolist(),
        "b": variances.tolist(),
        "trajectory": {"tau": (retrial * times).tolist(), "x": (retrial * path).tolist()},
    }


def _trajectory(curve: Curve, rest: float) -> tuple[Floats, Floats]:
    """Times and levels of the fluid, from the start state until a thousandth of the way to rest is left."""
    gap = rest - (curve.orbit.process.axes[curve.orbit.axis].start - curve.orbit.low)
    if abs(gap) <= 1e-4 * rest or rest + abs(gap) < 1e-280:
        return np.zeros(1), np.array([rest - gap])
    # Time is the integral of 1/a over the level, which is smooth in the logarithm of the gap that is left.
    logs = math.log(1000) * np.linspace(0, 1, 4001) ** 3
    left = gap * np.exp(-logs)
    paces = np.abs(left / curve.moments(np.maximum(rest - left, 0))[0])
    times = np.concatenate([[0], np.cumsum(np.diff(logs) * (paces[1:] + paces[:-1]) / 2)])
    shown = np.linspace(0, times[-1], _SAMPLES)
    return shown, rest - gap * np.exp(-np.interp(shown, times, logs))
