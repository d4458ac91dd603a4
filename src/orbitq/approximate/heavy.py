"""The gamma distribution of an orbit near its capacity (after Fedorova, Nazarov and Farkhadov).

At a high level n the drift is a(n) = a∞ + c/n + ..., and the variance tends to b∞. The diffusion's density,
exp(∫ 2a/b), is then that of a gamma distribution with

    shape = 1 + 2c / b∞,        rate = −2a∞ / b∞.

For Poisson and Markov-modulated arrivals b∞ is taken at capacity, with the arrivals scaled up until a∞ = 0.
For the paper's own system that is its Theorem 1, with its shape corrected. Other streams have no such
scaling in the chain, and b∞ is taken at the given load. The two agree in the limit.

The limit says only that the servers are always busy, so the phases are given their distribution at the
fluid's rest point. That tends to the same limit, and keeps the flows in and out equal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from orbitq.approximate.answer import Answer, Factored, Stretch
from orbitq.approximate.asymptotic import rest_points
from orbitq.approximate.orbit import LevelProcess, find_orbits
from orbitq.arrays import Flags, Floats
from orbitq.errors import NotApplicableError
from orbitq.formulas.retrial import gamma_steps
from orbitq.markov.stability import Outlook
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.model.expressions.tape import Tape
from orbitq.model.process import Process

_SPREAD = 2.0 ** np.arange(5)  # the levels from which the limits are extrapolated, as multiples of the first
_LIGHT = 0.85


@dataclass(frozen=True)
class _Limit:
    """a∞, c, b∞, the rate at which arrivals join a large orbit, and the most that it could take."""

    drift: float
    pull: float
    variance: float
    rise: float
    fall: float


def heavy_load(process: Process, outlook: Outlook, tolerance: float) -> Answer:
    """The gamma distribution for the orbit, with P(i) = F(i + 1) − F(i)."""
    frozen = find_orbits(process, outlook.survey)
    if len(growing := sorted({*outlook.survey.growing, *frozen.axes})) > 1:
        names = " and ".join(process.axes[axis].name for axis in growing)
        raise NotApplicableError(f"it needs the orbit alone to grow, and {names} do. Use diffusion or exact.")
    orbit = LevelProcess(frozen)
    if orbit.top < np.inf:
        raise NotApplicableError(
            f"there is no capacity to approach: {orbit.name} never passes {orbit.low + orbit.top:,.0f}. "
            "Use diffusion or exact."
        )
    if (curved := orbit.curved).any():
        reason = frozen.refusal(0, frozen.jump_behind(curved), "is not linear in")
        raise NotApplicableError(f"{reason}. Use diffusion or exact.")
    limit = _limit(orbit)
    shape, rate = 1 + 2 * limit.pull / limit.variance, -2 * limit.drift / limit.variance
    if min(shape, rate, limit.rise) <= 0:
        raise NotApplicableError(
            f"the drift of a large {orbit.name} gives no gamma law (shape {shape:.4g}, rate {rate:.4g}, "
            f"joined at the rate {limit.rise:.4g}). Use diffusion or exact."
        )
    phases = orbit.law(rest_points(orbit, outlook)[-1])
    first, law = gamma_steps(shape, rate)
    stretch = Stretch(orbit.low + first + np.arange(len(law))[:, None], law[:, None], phases[None])
    saturation = limit.rise / limit.fall
    diagnostics: dict[str, Any] = {
        "summary": f"gamma law with shape {shape:.6g} and rate {rate:.6g}, at {saturation:.2%} of capacity",
        "variable": orbit.name,
        "shape": shape,
        "rate": rate,
        "saturation": saturation,
        "capacity_rate": limit.fall,
    }
    if process.load is not None:
        load = float(Tape([process.load], len(process.axes)).evaluate(orbit.phases)[0] @ phases)
        diagnostics |= {"load": load, "capacity": load / saturation}
        diagnostics["summary"] += f", which is the load {load / saturation:.6g}"
    warnings = [f"The gamma law is meant for loads near capacity, and this is at {saturation:.0%} of it."]
    return Answer(
        Factored([orbit.axis], orbit.phases, [stretch]), diagnostics, warnings * (saturation < _LIGHT)
    )


def _fast_part(orbit: LevelProcess) -> tuple[Flags, Floats]:
    """The phases that a large orbit leaves at once and for good, and the pending steps of each phase.

    A phase's pending steps are the mean change in the level that the fast jumps, whose rates grow with it,
    make at once from there. Where fast jumps form a cycle, as retries and collisions do, they must cancel on
    average.
    """
    frozen = orbit.frozen
    size, growing = len(orbit.phases), orbit.slopes > 0
    generator = SparseGenerator.from_edges(
        size, frozen.sources[growing], frozen.targets[growing], orbit.slopes[growing]
    )
    labels, count = generator.classes()
    fleeting = ~generator.closed(labels, count)[labels]
    anchors = np.flatnonzero(~fleeting)[np.unique(labels[~fleeting], return_index=True)[1]]
    gains = frozen.by_phase(orbit.slopes * orbit.steps)
    stored = frozen.accumulated(orbit.slopes, gains, ~np.isin(np.arange(size), anchors))
    left_over = gains + frozen.by_phase(orbit.slopes * stored[frozen.targets])
    if (np.abs(left_over) > 1e-12 * frozen.by_phase(orbit.slopes))[anchors].any():
        raise NotApplicableError(
            f"there is no capacity to approach: the larger {orbit.name} is, the faster it falls, as when "
            "customers give up. Use diffusion or exact."
        )
    if not frozen.retries_of(0).any():
        raise NotApplicableError(
            f"it needs a retrial model, and nobody retries from {orbit.name}. Use exact."
        )
    return fleeting, stored


def _limit(orbit: LevelProcess) -> _Limit:
    frozen, (fleeting, stored) = orbit.frozen, _fast_part(orbit)
    speeds = frozen.by_phase(orbit.slopes)
    first = 2 + 200 * frozen.by_phase(orbit.first).max() / speeds[speeds > 0].min(initial=np.inf)

    def series(values: list[Any]) -> Floats:
        """The coefficients of the powers of 1/n."""
        return np.linalg.solve(np.vander(1 / _SPREAD, increasing=True), np.array(values))

    def moments(level: float, boost: float = 1.0) -> tuple[Floats, float, float]:
        """π, a and b, with the rises that keep the phase made `boost` times as frequent."""
        # Within a circle of fast jumps, what stands still is the level plus the pending steps.
        rates = orbit.first + (level - 1 - np.where(fleeting, 0, stored)[frozen.sources]) * orbit.slopes
        rates *= np.where((frozen.sources == frozen.targets) & (orbit.steps > 0), boost, 1.0)
        found = frozen.moments_under(rates)
        return found.law, float(found.drift[0]), float(found.covariance[0, 0])

    laws, drifts, variances = zip(*(moments(level) for level in first * _SPREAD), strict=True)
    drift, pull = series(list(drifts))[:2] * [1, first]
    # A jump counts together with the retries that follow it at once.
    steps = orbit.steps + stored[frozen.targets] - stored[frozen.sources]
    flows = (
        np.where(fleeting, 0, series(list(laws))[0])[frozen.sources] * (orbit.first - orbit.slopes) * steps
    )
    # A rise that changes what retries change, such as a breakdown, moves a customer who had arrived before.
    changes = orbit.phases[frozen.sources] != orbit.phases[frozen.targets]
    arrivals = (steps > 1e-9) & ~changes[:, changes[frozen.retries_of(0)].any(axis=0)].any(axis=1)
    rise = float(flows[arrivals].sum() or flows[steps > 1e-9].sum())
    if flows[(steps > 0) & (frozen.sources == frozen.targets)].sum() > rise * (1 - 1e-9) > 0:
        variances = tuple(moments(level, boost=1 - drift / rise)[2] for level in first * _SPREAD)
    return _Limit(float(drift), float(pull), float(series(list(variances))[0]), rise, rise - float(drift))
