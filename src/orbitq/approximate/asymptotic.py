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
from orbitq.approximate.orbit import LevelProcess
from orbitq.arrays import Floats, Ints
from orbitq.errors import LimitError, NotApplicableError
from orbitq.limits import require_memory
from orbitq.markov.stability import Outlook

_DEPTH = 42.0  # levels whose density is this many factors of e below the peak are left out
_HIGHEST = 2.0**52
NOISE = 1e-7  # what interpolation may leave in a sum of the phases' probabilities
_SAMPLES = 51


def rest_points(orbit: LevelProcess, outlook: Outlook) -> list[float]:
    """The roots of a(n) in increasing order. The first, third and so on attract, and the others repel."""
    step = 2 ** (1 / 3) if len(orbit.phases) < 200 else 2.0
    levels = [0.0, *(orbit.scale * step ** np.arange(math.log(2**-8, step), math.log(2**8, step))).tolist()]
    levels = sorted({min(level, orbit.top) for level in levels})
    drifts = [orbit.drift(level) for level in levels]
    while drifts[-1] >= 0:
        if levels[-1] == orbit.top:
            raise NotApplicableError(f"{orbit.name} is pressed against its greatest value. Use exact.")
        if levels[-1] > _HIGHEST * orbit.scale:
            raise no_steady_state(orbit.process, outlook, f"the drift of {orbit.name} never turns downward")
        levels.append(min(4 * levels[-1], orbit.top))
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


def fluid(orbit: LevelProcess, outlook: Outlook) -> Answer:
    """The orbit at κ/σ, shared between the whole levels on either side, and the phases at R(κ)."""
    roots = rest_points(orbit, outlook)
    rest = resting_level(orbit, roots)
    below, share = math.floor(rest), rest % 1
    weights = np.array([[1 - share], [share]])
    stretch = Stretch(orbit.low + below + np.arange(2)[:, None], weights, orbit.law(rest)[None])
    warnings = []
    if len(roots) > 1:
        places = " and ".join(f"{orbit.low + root:.6g}" for root in roots[::2])
        warnings.append(
            f"The fluid can rest at {orbit.name} = {places}. This is the point that it reaches from the "
            "start state; diffusion weighs them all."
        )
    diagnostics = _diagnostics(_curve(orbit, roots), roots)
    return Answer(_factored(orbit, [stretch]), diagnostics, warnings)


def _factored(orbit: LevelProcess, stretches: list[Stretch]) -> Factored:
    """The joint law. A level keeps its probability, but gives none to the phases that cannot occur there."""
    kept = []
    for each in stretches:
        levels = each.levels[:, 0] - orbit.low
        free = levels <= orbit.ceilings.min()
        kept.append(Stretch(each.levels[free], each.weights[free], each.laws))
        for bound in np.unique(bounds := orbit.kinks.searchsorted(levels[~free])):
            rows = np.flatnonzero(~free)[bounds == bound]
            laws, weights = each.laws * (levels[rows[0]] <= orbit.ceilings), each.weights[rows]
            whole, left = weights @ each.laws.sum(axis=1), weights @ laws.sum(axis=1)
            factors = np.divide(whole, left, out=np.zeros(len(rows)), where=left > NOISE * whole)
            kept.append(Stretch(each.levels[rows], weights * factors[:, None], laws))
    mass = sum(float(each.weights.sum(axis=0) @ each.laws.sum(axis=1)) for each in kept)
    if mass < 0.5:
        raise NotApplicableError(f"the sources are too few for {orbit.name} to stand still. Use exact.")
    kept = [Stretch(each.levels, each.weights / mass, each.laws) for each in kept]
    return Factored([orbit.axis], orbit.phases, kept)


def _curve(orbit: LevelProcess, roots: list[float]) -> Curve:
    return Curve(orbit, max(2 * roots[-1], orbit.process.axes[orbit.axis].start - orbit.low, 2.0))


def diffusion(orbit: LevelProcess, outlook: Outlook) -> Answer:
    """P̂ for the orbit, and at each level the distribution that the phases have there."""
    roots = rest_points(orbit, outlook)
    curve = _curve(orbit, roots)
    levels = _likely_levels(curve, roots)
    logs = curve.log_density(levels)
    law = np.exp(logs - logs.max())
    law /= law.sum()
    stretches = [
        Stretch(
            orbit.low + levels[positions, None],
            piece.basis(levels[positions]) * law[positions, None],
            piece.laws,
        )
        for piece, positions in curve.split(levels)
    ]
    return Answer(_factored(orbit, stretches), _diagnostics(curve, roots))


def _likely_levels(curve: Curve, roots: list[float]) -> Ints:
    """The levels at which the density counts. The curve is extended to hold them."""
    while True:
        offsets = 1.05 ** np.arange(math.log(curve.top, 1.05) + 1)
        around = np.add.outer(roots, np.concatenate([-offsets, [0], offsets])).ravel()
        probes = np.unique(np.clip(np.round(np.append(around, [0, curve.top])), 0, math.floor(curve.top)))
        logs = curve.log_density(probes)
        likely = logs > logs.max() - _DEPTH
        if not likely[-1] or curve.top == curve.orbit.top:
            break
        if curve.top > _HIGHEST:
            raise LimitError(f"the tail of {curve.orbit.name} runs past 4e15, too far to count exactly.")
        curve.extend(4 * curve.top)
    counted = np.flatnonzero(likely[:-1] | likely[1:])
    count = np.diff(probes)[counted].sum()
    require_memory(600 * count, f"a law on {count:,.0f} levels")
    spans = [np.arange(probes[k], probes[k + 1], dtype=np.int64) for k in counted]
    return np.concatenate([*spans, probes[-1:][likely[-1:]].astype(np.int64)])


def _diagnostics(curve: Curve, roots: list[float]) -> dict[str, Any]:
    orbit, retrial = curve.orbit, curve.orbit.retrial_rate
    rest = resting_level(orbit, roots)
    levels = np.linspace(0, min(2 * roots[-1] or 2.0, orbit.top), _SAMPLES)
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
