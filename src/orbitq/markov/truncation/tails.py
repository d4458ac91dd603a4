"""What lies beyond a cut-off, estimated from how the computed distribution dies out below it.

The decay is measured phase by phase, since a rare phase that overloads hides a long tail behind a quick
one. It is continued geometrically, or as a power where it is seen to flatten.
"""

import math
from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.markov.statespace.asymptotic_form import asymptotic_form
from orbitq.markov.statespace.exploring import Space
from orbitq.markov.statespace.grouping import distinct, grouped, row_keys
from orbitq.markov.statistics import Tally
from orbitq.model.process import Process

_SAFETY = 5.0
_KNOCK_ON = 10.0  # a further margin on the effect that the missing states have on other variables
_FLATTEST = 1e-9  # the decay per level that is assumed of a phase that shows none
_ENDS = np.array(
    [0.55, 0.7, 0.85, 1.0]
)  # the windows in which the distribution is read, as shares of the cut-off
_OFFSETS = np.concatenate([[0], 0.5 * 1.6 ** np.arange(12), 250 * 8.0 ** np.arange(4)])  # in decay lengths


@dataclass(frozen=True, eq=False)
class Tail:
    """Bounds for one variable's cut-off, with a margin of safety.

    Attributes:
        mass: The probability beyond it.
        decay: The logarithm of the ratio between the last levels' probabilities; not positive if they rise.
        likely: For each mean, the error from the missing states and the missing flow.
        worst: The same if the missing states also led to wherever the formula is largest.
    """

    mass: float
    decay: float
    likely: Floats
    worst: Floats


@np.errstate(divide="ignore", invalid="ignore")
def estimate_tail(
    process: Process, space: Space, probabilities: Floats, cutoffs: dict[int, int], axis: int, counted: Tally
) -> Tail:
    """The tail of variable `axis`. `cutoffs` has all the variables that are cut."""
    states, top, low = space.states, cutoffs[axis], process.axes[axis].low
    sources, steps = space.cuts[space.cuts[:, 1] == axis][:, [0, 3]].T
    rise = int(steps.max(initial=1))
    if 4 * rise > top - low:
        leap = max(2.0, 1 + rise / (states[:, axis].max() - low + 1))
        probes, shares, edge, decay = _by_leaps(process, space, probabilities, axis, leap)
        # A jump from far below is no part of that decay. Nothing is known of it until the cut-off is past it.
        far = states[sources, axis] - low + 1 <= (top - low + 1) / leap
        landings = states[sources[far]]
        landings[:, axis] += steps[far]
        probes = np.vstack([probes, landings])
        shares = np.append(shares, probabilities[sources[far]] * steps[far])
    else:
        breakpoints = _breakpoints(process, states[states[:, axis] >= top - rise], counted, axis)
        probes, shares, edge, decay = _by_steps(
            process, states, probabilities, cutoffs, axis, rise, breakpoints
        )
    deviations = np.abs(counted.tape.evaluate(probes[shares > 0]) - counted.means[:, None])
    missing = np.where(np.isnan(deviations), 0, deviations) @ shares[shares > 0]
    mass = float(shares.sum()) + edge
    others = counted.spreads[:, np.arange(counted.spreads.shape[1]) != axis].sum(axis=1)
    likely = missing + (_KNOCK_ON * edge * others if edge else 0)
    worst = likely + (mass * counted.ranges if mass else 0)
    return Tail(_SAFETY * mass, decay, _SAFETY * likely, _SAFETY * worst)


def _breakpoints(process: Process, tops: Ints, counted: Tally, axis: int) -> Ints:
    """The values at which a user's measure changes form, which the probes of the tail must not miss."""
    if not process.model.measures:
        return np.zeros(0, dtype=np.int64)
    return asymptotic_form(counted.tape, axis, tops[:: 1 + len(tops) // 5000]).breakpoints


# States beyond the cut-off, the probability that each stands for, that of the states next to the cut-off,
# and the decay.
_Beyond = tuple[Ints, Floats, float, float]


def _by_leaps(process: Process, space: Space, probabilities: Floats, axis: int, leap: float) -> _Beyond:
    """The tail for steps that grow with the variable, such as doublings, by its decay between scales."""
    low, high = process.axes[axis].low, min(process.axes[axis].high, 2.0**53)
    states = space.states
    heights, span = states[:, axis] - low + 1.0, space.cutoffs[axis] - low + 1.0
    upper = heights > span / leap
    edge = float(probabilities[upper].sum())
    lower = float(probabilities[~upper & (heights > span / leap**2)].sum())
    # Leaps that outgrow all before them, as with squaring, leave nothing to go by.
    usual = (heights[space.generator.targets] / heights[space.generator.sources]).max(initial=2)
    ratio = (edge / lower) ** 0.9 if edge < lower and leap < 2 * usual else 1 - _FLATTEST
    scales = np.arange(1, 41)
    some = np.flatnonzero(upper)[:: max(1, np.count_nonzero(upper) // 2000)]
    probes = np.tile(states[some], (len(scales), 1))
    probes[:, axis] = np.minimum(low - 1 + np.outer(leap**scales, heights[some]).ravel(), high)
    shares = np.repeat(edge / max(1, len(some)) * ratio**scales, len(some))
    return probes, shares, edge, -np.log(ratio) / span / leap


def _by_steps(
    process: Process,
    states: Ints,
    probabilities: Floats,
    cutoffs: dict[int, int],
    axis: int,
    rise: int,
    breakpoints: Ints,
) -> _Beyond:
    """The tail for steps of bounded length: each phase's decay is read in four windows below the cut-off."""
    top, span = cutoffs[axis], cutoffs[axis] - process.axes[axis].low + 1
    width = max(2, rise, min(span // 16, max(2 * rise, 20_000 * span // len(states))))
    depths = np.rint((1 - _ENDS) * span).astype(np.int64)
    below = top - states[:, axis]
    windows = [np.flatnonzero((below >= depth) & (below < depth + width)) for depth in depths]
    members = np.concatenate(windows)
    firsts, phases = grouped(row_keys(states[members] * [k not in cutoffs for k in range(states.shape[1])]))
    which = np.arange(4).repeat([len(window) for window in windows])
    masses = np.bincount(which * len(firsts) + phases, probabilities[members], 4 * len(firsts)).reshape(4, -1)
    masses = np.concatenate([masses, masses.sum(axis=1, keepdims=True)], axis=1)
    early, late = np.log(masses[:2] / masses[1:3]) / np.maximum(1, depths[:2] - depths[1:3])[:, None]
    overall = float(late[-1]) if math.isfinite(late[-1]) else float(late[-1] > 0) - float(late[-1] < 0)
    overall = 700.0 if masses[2, -1] == 0 == masses[3, -1] else overall
    flattens = bool(late[-1] < 0.9 * early[-1] < np.inf)
    decays = (0.9 * np.where(np.isfinite(late), np.minimum(late, overall), overall)).clip(_FLATTEST, 30)

    last = windows[-1]
    firsts, kinds = grouped(row_keys(states[last] * (np.arange(states.shape[1]) != axis)))
    decays = decays[phases[len(members) - len(last) :]]
    weights = np.bincount(kinds, probabilities[last] * np.exp(-decays * below[last])) / width
    probes, decays = states[last[firsts]][weights > 0], decays[firsts][weights > 0]
    weights = weights[weights > 0]

    offsets = np.ceil(_OFFSETS / min(max(overall, _FLATTEST), 2.0))
    marks = (breakpoints[breakpoints >= top][:16] - top)[:, None] + np.array([-2.0, -1, 0])
    farthest = min(process.axes[axis].high - top - 1, 2.0**50)
    offsets = distinct(np.minimum(np.concatenate([offsets, np.maximum(marks.ravel(), 0)]), farthest))
    shares = weights[:, None] * _sums_between(offsets, decays[:, None], span if flattens else None)
    probes = probes.repeat(len(offsets), axis=0)
    # Each stretch of levels is charged with the formula's value at its far end.
    probes.reshape(*shares.shape, states.shape[1])[:, :, axis] = top + 1 + offsets
    return probes, shares.ravel(), float(weights.sum()) * rise, overall


def _sums_between(offsets: Floats, decays: Floats, span: int | None) -> Floats:
    """The relative mass of the levels from past the previous offset up to each offset; the last takes all."""
    starts = np.concatenate([[0], offsets[:-1] + 1])
    if span is None:
        beyond = np.exp(-decays * (starts + 1)) / -np.expm1(-decays)
    else:
        power = np.maximum(decays * span * _ENDS[1], 1 + 1e-6)
        beyond = (span + starts) / (power - 1) * np.exp(-power * np.log1p(starts / span))
    beyond[:, :-1] -= beyond[:, 1:].copy()
    return beyond
