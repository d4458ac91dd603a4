"""The drift of a process's one growing variable at all scales, and the cut-off that it suggests."""

import math
from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.markov.frozen_phases import FrozenPhases, freeze
from orbitq.markov.statespace.grouping import distinct, grouped
from orbitq.markov.statespace.survey import Survey, affordable
from orbitq.model.process import Process

_FAR_LEVELS = 2 ** np.array([17, 19, 22, 26, 32, 40, 48, 51])
_FARTHEST = 2**52
_MANY_PHASES = 1000
_STEEPEST = 700.0
_ROUNDING = 2e-14


@dataclass(frozen=True, eq=False)
class DriftProfile:
    """The drift of the growing variable `axis` at each of the increasing `levels`.

    `worst` is the class of `frozen` with the strongest upward drift at each level. `decays` is the diffusion
    approximation of the logarithm of the ratio of a level's probability to the next one's.
    """

    axis: int
    frozen: FrozenPhases
    levels: Ints
    worst: Ints
    decays: Floats


def profile(process: Process, survey: Survey) -> DriftProfile:
    [(axis, growth)] = survey.growing.items()
    low, high = process.axes[axis].low, min(process.axes[axis].high, _FARTHEST)
    phases = growth.tops.copy()
    phases[:, axis] = 0
    ratio = 1.5 if len(phases) < _MANY_PHASES else 2 if len(phases) < 20_000 else 4
    near = np.ceil(2 * ratio ** np.arange(math.log(2**15, ratio))).astype(np.int64)
    marks = growth.breakpoints[growth.breakpoints > survey.space.cutoffs[axis]][-8:]
    levels = np.concatenate([low + near, low + _FAR_LEVELS, marks - 1, marks, marks + 1])
    levels = distinct(np.minimum(np.maximum(levels, low + 1), int(high) - growth.rise))
    if growth.homogeneous and len(phases) >= _MANY_PHASES:  # each level is costly, and the far ones are alike
        levels = distinct(
            np.append(levels[levels <= 2 * growth.breakpoints.max(initial=low) - low + 4], levels[-1])
        )
    frozen = freeze(process, axis, levels, phases, survey.space.cutoffs)
    # Where rises and falls agree to their last digits, what is left of the drift is rounding.
    clear = np.abs(frozen.rises - frozen.falls) > _ROUNDING * frozen.rises
    moving = np.flatnonzero(clear & (frozen.squares < 1e300))
    rises, falls = frozen.rises[moving], frozen.falls[moving]
    decays = np.log(falls / rises).clip(-_STEEPEST, _STEEPEST) * (rises + falls) / frozen.squares[moving]
    order = np.lexsort((decays, frozen.levels[moving]))
    worst = order[grouped(frozen.levels[moving[order]])[0]]
    return DriftProfile(axis, frozen, frozen.levels[moving[worst]], moving[worst], decays[worst])


def depth_for(tolerance: float) -> float:
    """By how many factors of e the distribution must have fallen at a cut-off, in the usual case."""
    return 6.5 - math.log(tolerance)


def suggest_cutoff(process: Process, survey: Survey, profile: DriftProfile, depth: float) -> int:
    """The level beyond which no level is more than exp(-depth) times as likely as the likeliest."""
    axis = process.axes[profile.axis]
    explored = survey.space.cutoffs[profile.axis]
    barriers = profile.frozen.barriers[profile.frozen.barriers >= explored]
    usable = profile.levels <= barriers.min(initial=_FARTHEST)
    levels, decays = profile.levels[usable].astype(float), profile.decays[usable]
    if len(levels) < 2 or (decays[-1] <= 0 and axis.high == math.inf):
        return explored
    rough = _last_likely(levels, decays, depth)
    if not survey.growing[profile.axis].regular:
        return int(min(rough, explored + 200))
    # The true decay differs from what the mean rates suggest, by a factor that changes slowly with the level.
    # It is measured around the cut-off, and again if that then falls far.
    factors: dict[int, float] = {}
    best, around = rough, math.inf
    while best - axis.low < (around - axis.low) / 8:
        around = best
        marks = axis.low + (around - axis.low) * np.array([0.2, 0.5, 1, 2.5])
        chosen = distinct(np.minimum(levels.searchsorted(marks), len(levels) - 1))
        chosen = chosen[np.abs(decays[chosen]) < 30]
        measured = profile.frozen.decays(profile.worst[chosen], decays[chosen]) / decays[chosen]
        factors |= zip(chosen.tolist(), measured.tolist(), strict=True)
        if factors:
            known = sorted(factors)
            corrected = decays * np.interp(levels, levels[known], [factors[place] for place in known])
            best = min(_last_likely(levels, corrected, depth), axis.low + 30 * (rough - axis.low))
    within = axis.low + affordable() / len(survey.space.states) * (explored - axis.low)
    rising = levels[1:][decays[:-1] < 0]
    return int(min(axis.high, max(best, rising[rising < within].max(initial=explored))))


def _last_likely(levels: Floats, decays: Floats, depth: float) -> float:
    """The highest level whose probability, by these decay rates, is within exp(-depth) of the greatest."""
    fine = np.interp(np.arange(0, len(levels) - 0.99, 1 / 16), np.arange(len(levels)), levels)
    slopes = np.interp((fine[1:] + fine[:-1]) / 2, levels, decays)
    logs = np.concatenate([[0], (slopes * (fine[:-1] - fine[1:])).cumsum()])
    last = np.flatnonzero(logs >= logs.max() - depth)[-1]
    if last + 1 == len(fine):
        return float(fine[last])
    return float(fine[last] + (logs[last] - logs.max() + depth) / slopes[last]) + 2
