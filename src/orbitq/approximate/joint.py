"""The fluid and diffusion limits of several orbits together.

The fluid follows n′(t) = a(n) to a rest point κ. Around it the levels are an Ornstein-Uhlenbeck process,
whose covariance C solves the Lyapunov equation J C + C Jᵀ + b(κ) = 0, where J is the Jacobian of a.

The means differ from κ by an amount m that does not vanish as retries slow down, and matters for an orbit of
moderate size. In the long run n + h(n, phase) has no drift, and to second order that reads

    J m + ½ a″(κ) : C + Σ πᵢ r (Δ · ∇) hⱼ = 0.

Each orbit gets the Katz law (negative binomial, Poisson or binomial) with its mean and its ratio of variance
to mean, and a Gaussian copula joins them. That tends to the normal law, and is never negative.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from orbitq.approximate.answer import Answer, Factored, Stretch, no_steady_state
from orbitq.approximate.edges import whole_neighbors
from orbitq.approximate.frozen import FrozenMoments, FrozenOrbits
from orbitq.arrays import Floats, Ints
from orbitq.errors import LimitError, NotApplicableError
from orbitq.limits import require_memory
from orbitq.markov.stability import Outlook
from orbitq.markov.statespace.grouping import unique_rows

_MOST_STEPS = 3000
_HIGHEST = 2.0**50
_NEAR = 1e-3  # the share of its size by which an orbit may be off when Newton's method takes over
_EMPTY = 1e-9  # an orbit that rests below this level gets no correction
_NUDGE = 1e-3  # the relative change of the rates in a finite difference
_POINTS = 2**16
_SAMPLES = 51


@dataclass(frozen=True, eq=False)
class FluidPath:
    """The levels of the fluid at some times, one to a row, and those at which it comes to rest."""

    times: Floats
    levels: Floats
    rest: Floats


def start_of(frozen: FrozenOrbits) -> Floats:
    return (frozen.process.start[frozen.axes] - frozen.lows).astype(float)


def _gradients(frozen: FrozenOrbits, levels: Floats) -> Floats:
    """Row k holds the derivative of each edge's rate along orbit k."""
    rows = []
    for k, level in enumerate(levels):
        step = frozen.along(k, 1e-5 * max(level, 1), others=0)
        below = np.maximum(levels - step, 0)
        rows.append((frozen.rates_at(below + 2 * step) - frozen.rates_at(below)) / (2 * step[k]))
    return np.array(rows)


def _linearized(frozen: FrozenOrbits, levels: Floats) -> tuple[FrozenMoments, Floats]:
    """The moments and J. A change in an edge's rate changes the drift by that times the edge's effect."""
    found = frozen.moments_under(frozen.settled(levels))
    return found, ((_gradients(frozen, levels) * found.law[frozen.sources]) @ found.effects).T


def _newton(frozen: FrozenOrbits, levels: Floats) -> Floats | None:
    """The attracting root of a next to the levels, if there is one."""
    for _ in range(12):
        found, jacobian = _linearized(frozen, levels)
        if np.linalg.eigvals(jacobian).real.max() >= 0 or np.linalg.cond(jacobian) > 1e15:
            return None
        step = -np.linalg.solve(jacobian, found.drift)
        if (np.abs(step) > 10 * _NEAR * (levels + _NEAR)).any():
            return None
        levels = np.maximum(levels + step, 0)
        if (np.abs(step) <= 1e-9 * levels + 1e-15).all():
            return levels
    return None


def flow_to_rest(frozen: FrozenOrbits, outlook: Outlook, start: Floats, accuracy: float = 1e-5) -> FluidPath:
    """Follow the fluid from `start`."""
    from scipy.integrate import BDF

    def drift(_: float, levels: Floats) -> Floats:
        return frozen.drift_under(frozen.settled(np.maximum(levels, 0)))

    def jacobian(_: float, levels: Floats) -> Floats:
        return _linearized(frozen, np.maximum(levels, 0))[1]

    solver = BDF(drift, 0.0, start, 1e100, rtol=accuracy, atol=accuracy * _NEAR, jac=jacobian)
    times, path, names = [0.0], [start], " and ".join(frozen.names)
    for _ in range(_MOST_STEPS):
        still = len(path) == 1 or (np.abs(path[-1] - path[-2]) <= _NEAR * (path[-1] + _NEAR)).all()
        if still and (rest := _newton(frozen, path[-1])) is not None:
            return FluidPath(np.array(times), np.array(path), rest)
        if path[-1].max() > _HIGHEST:
            name = frozen.names[path[-1].argmax()]
            raise no_steady_state(frozen.process, outlook, f"the drift of {name} never turns downward")
        if solver.status != "running":
            break
        solver.step()
        times.append(solver.t)
        path.append(np.maximum(solver.y, 0))
    raise NotApplicableError(
        f"the fluid of {names} comes to no single rest point that attracts it. Use exact."
    )


def _rest(frozen: FrozenOrbits, outlook: Outlook) -> tuple[Floats, dict[str, Any], list[str]]:
    """The rest point that is reached from the start state, with its diagnostics and warnings."""
    start, count = start_of(frozen), len(frozen.axes)
    path = flow_to_rest(frozen, outlook, start)
    tops = frozen.ceilings.max(axis=0)
    crowded = np.minimum([100 * frozen.scale_of(k) for k in range(count)] + 10 * path.rest, tops)
    rests, warnings = [path.rest], []
    for other in [crowded] + [0 * start] * bool(start.any()):
        try:
            found = flow_to_rest(frozen, outlook, other, accuracy=_NEAR).rest
        except NotApplicableError:
            warnings = ["From other starts the fluid does not come to rest, so this point may not last."]
            continue
        rests += [found] * (not any(np.allclose(found, each, rtol=1e-5, atol=1e-6) for each in rests))
    if len(rests) > 1:
        places = " and ".join(f"({', '.join(f'{x:.6g}' for x in frozen.lows + each)})" for each in rests)
        warnings.append(
            f"The fluid can rest at ({', '.join(frozen.names)}) = {places}. This answer is about the first "
            "alone, which it reaches from the start state; exact weighs them all."
        )
    retrial, phases = min(map(frozen.retrial_rate_of, range(count))), len(frozen.phases)
    times = np.linspace(0, path.times[-1], _SAMPLES if len(path.times) > 1 else 1)
    course = np.array([np.interp(times, path.times, levels) for levels in path.levels.T])
    kappa = ", ".join(f"{x:.6g}" for x in retrial * path.rest)
    counted = f"{phases:,} phase{'s' * (phases > 1)}"
    diagnostics = {
        "summary": f"kappa = ({kappa}) at the retrial rate {retrial:.6g}, {counted}",
        "variables": frozen.names,
        "phases": phases,
        "retrial_rate": retrial,
        "kappa": (retrial * path.rest).tolist(),
        "rest_points": (retrial * np.array(rests)).tolist(),
        "trajectory": {"tau": (retrial * times).tolist(), "x": (retrial * course.T).tolist()},
    }
    return path.rest, diagnostics, warnings


def _independent(
    frozen: FrozenOrbits, orbits: list[int], levels: Any, weights: Floats, law: Floats
) -> Factored:
    """The law in which the phases do not depend on the levels of these orbits."""
    stretch = Stretch(frozen.lows[orbits] + levels.astype(np.int64), weights[:, None], law[None])
    return Factored([frozen.axes[k] for k in orbits], frozen.phases, [stretch])


def fluid(frozen: FrozenOrbits, outlook: Outlook) -> Answer:
    """The orbits at their rest point, shared between the whole levels around it, and π there."""
    rest, diagnostics, warnings = _rest(frozen, outlook)
    points, weights = whole_neighbors(rest, np.ones(len(rest), dtype=bool))
    law = frozen.law_under(frozen.settled(rest))
    return Answer(_independent(frozen, [*range(len(rest))], points, weights, law), diagnostics, warnings)


def diffusion(frozen: FrozenOrbits, outlook: Outlook) -> Answer:
    """The orbits with their means and their covariance, and the phases at π of the rest point."""
    from scipy.linalg import solve_continuous_lyapunov

    rest, diagnostics, warnings = _rest(frozen, outlook)
    found, jacobian = _linearized(frozen, rest)
    covariance = solve_continuous_lyapunov(jacobian, -found.covariance)
    shift = -np.linalg.solve(jacobian, _second_order_drift(frozen, rest, found, covariance))
    filled, tops = rest > _EMPTY, frozen.ceilings.max(axis=0)
    growth = np.divide(shift, rest, out=np.zeros(len(rest)), where=filled)
    # The two agree to first order, and the second keeps a small mean above 0.
    means = np.minimum(rest * np.where(growth > 0, 1 + growth, np.exp(np.minimum(growth, 0))), tops)
    dispersions = np.divide(covariance.diagonal(), rest, out=np.ones(len(rest)), where=filled)
    marginals = [_katz(*each) for each in zip(means, dispersions, tops, strict=True)]
    points, weights = _copula(marginals, covariance)
    whole = _independent(frozen, [*range(len(rest))], points, weights, found.law)
    for k, (levels, law) in enumerate(marginals):
        whole.marginals[frozen.axes[k]] = _independent(frozen, [k], levels[:, None], law, found.law)
    return Answer(whole, {**diagnostics, "covariance": covariance.tolist()}, warnings)


def _square_root(covariance: Floats) -> Floats:
    """Rows whose outer products sum to the matrix."""
    variances, directions = np.linalg.eigh(covariance)
    return (directions * np.sqrt(np.maximum(variances, 0))).T


def _second_order_drift(
    frozen: FrozenOrbits, rest: Floats, found: FrozenMoments, covariance: Floats
) -> Floats:
    """What the curvature of a, and the slope of h, add to the mean drift."""
    rates = frozen.settled(rest)
    gradients = _gradients(frozen, rest) * (rest > _EMPTY)[:, None] * (rates > 0)
    occupied, total = found.law[frozen.sources], np.zeros(len(rest))

    def nudged(change: Floats) -> tuple[float, FrozenMoments, FrozenMoments]:
        size = _NUDGE / (np.abs(change[rates > 0] / rates[rates > 0]).max() or 1.0)
        return size, frozen.moments_under(rates + size * change), frozen.moments_under(rates - size * change)

    for k, gradient in enumerate(gradients):
        size, above, below = nudged(gradient)
        slopes = above.bias - below.bias
        slopes -= found.law @ slopes  # h is known only up to a constant
        total += (occupied * rates * frozen.moves[:, k]) @ slopes[frozen.targets] / (2 * size)
    for spread in _square_root(covariance) * (rest > _EMPTY):
        size, above, below = nudged(spread @ gradients)
        total += (above.drift + below.drift - 2 * found.drift) / (2 * size**2)
        # The rates' own curvature is taken over the whole spread, in which a kink counts for little.
        size = 1 / max(1.0, *(np.abs(spread) / np.maximum(rest, _EMPTY)))
        ends = (frozen.rates_at(np.maximum(rest + sign * size * spread, 0)) for sign in (1, -1))
        total += (occupied * (sum(ends) - 2 * frozen.rates_at(rest))) @ found.effects / (2 * size**2)
    return total


def _katz(mean: float, dispersion: float, top: float) -> tuple[Ints, Floats]:
    """Levels and probabilities of the law with p(n + 1) / p(n) = (α + βn) / (n + 1), cut at `top`."""
    # Among whole numbers, no law with this mean has a smaller variance than that on the two next to it.
    dispersion = max(dispersion, (mean % 1) * (1 - mean % 1) / mean if mean else 1.0, 1e-9)
    reach = 10 * math.sqrt(mean * dispersion) + 45 * dispersion + 2
    if mean + reach > _HIGHEST:
        raise LimitError(f"an orbit would be near {mean:.3g}, too large to count exactly.")
    require_memory(600 * reach, f"a law on {2 * reach:,.0f} levels")
    levels = np.arange(int(max(mean - reach, 0)), int(min(mean + reach, top)) + 1)
    ratios = (mean + (dispersion - 1) * levels[:-1]) / (dispersion * (levels[:-1] + 1))
    logs = np.append(0, np.log(ratios[ratios > 0]).cumsum())
    law = np.exp(logs - logs.max())
    return levels[: len(law)], law / law.sum()


def _copula(marginals: list[tuple[Ints, Floats]], covariance: Floats) -> tuple[Ints, Floats]:
    """Evenly spread points of the joint law, and weights that give each orbit its mean."""
    from scipy.special import ndtr, ndtri

    count, root = len(marginals), 2.0
    for _ in range(60):  # the root of x^(d + 1) = x + 1 gives Roberts's low-discrepancy sequence
        root = (1 + root) ** (1 / (count + 1))
    uniform = (0.5 + np.outer(np.arange(_POINTS), root ** -np.arange(1.0, count + 1))) % 1
    spreads = _square_root(covariance)
    spreads /= np.maximum(np.linalg.norm(spreads, axis=0), 1e-300)
    shares = ndtr(ndtri(uniform) @ spreads).T
    columns = [
        levels[law.cumsum()[:-1].searchsorted(each)]
        for (levels, law), each in zip(marginals, shares, strict=True)
    ]
    points = np.column_stack(columns)
    firsts, kinds = unique_rows(points)
    points, weights = points[firsts], np.bincount(kinds) / _POINTS
    centered = points - weights @ points
    gaps = [law @ levels for levels, law in marginals] - weights @ points
    tilt = np.linalg.lstsq((centered.T * weights) @ centered, gaps, rcond=1e-13)[0]
    weights *= np.maximum(1 + centered @ tilt, 0)
    return points, weights / weights.sum()
