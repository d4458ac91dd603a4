"""What lies beyond a cut-off, estimated from how the computed law dies out below it.

The decay is measured phase by phase, since a rare phase that overloads hides a long tail behind a quick
one. It is continued geometrically, or as a power where it is seen to flatten.
"""

from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.markov.statespace.asymptotic_form import asymptotic_form
from orbitq.markov.statespace.exploring import Space
from orbitq.markov.statistics import Tally
from orbitq.model.process import Process

_SAFETY = 5.0
_KNOCK_ON = 10.0  # a further margin on the effect that the missing states have on other variables
_FLATTEST = 1e-9  # the decay per level that is assumed of a phase that shows none
_ENDS = np.array([0.55, 0.7, 0.85, 1.0])  # the windows in which the law is read, as shares of the cut-off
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


def _groups(columns: Ints) -> tuple[Ints, Ints]:
    """The first row of each kind, and the kind of each row."""
    keys = columns @ np.cumprod(np.full(columns.shape[1], 0x2545F4914F6CDD1D))
    _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
    return firsts, kinds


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
        probes, shares = (
            np.vstack([probes, landings]),
            np.append(shares, probabilities[sources[far]] * steps[far]),
        )
    else:
        breakpoints = _breakpoints(process, states[states[:, axis] >= top - rise], counted, axis)
        probes, shares, edge, decay = _by_steps(
            process, states, probabilities, cutoffs, axis, rise, breakpoints
        )
    deviations = np.abs(counted.tape.evaluate(probes[shares > 0]) - counted.means[:, None])
    missing = np.where(np.isnan(deviations), 0, deviations) @ shares[shares > 0]
    mass = float(shares.sum()) + edge
    likely = missing + (
        _KNOCK_ON * edge * np.delete(counted.spreads, axis, axis=1).sum(axis=1) if edge else 0
    )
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
    """For steps as long as the variable is large, such as doublings: the decay from one scale to the next."""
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
    return (
        probes,
        np.repeat(edge / max(1, len(some)) * ratio**scales, len(some)),
        edge,
        -np.log(ratio) / span / leap,
    )


def _by_steps(
    process: Process,
    states: Ints,
    probabilities: Floats,
    cutoffs: dict[int, int],
    axis: int,
    rise: int,
    breakpoints: Ints,
) -> _Beyond:
    top, span = cutoffs[axis], cutoffs[axis] - process.axes[axis].low + 1
    width = max(2, rise, min(span // 16, max(2 * rise, 20_000 * span // len(states))))
    depths = np.round((1 - _ENDS) * span).astype(np.int64)
    below = top - states[:, axis]
    windows = [np.flatnonzero((below >= depth) & (below < depth + width)) for depth in depths]
    members = np.concatenate(windows)
    firsts, phases = _groups(np.delete(states[members], list(cutoffs), axis=1))
    which = np.repeat(np.arange(4), [len(window) for window in windows])
    masses = np.bincount(which * len(firsts) + phases, probabilities[members], 4 * len(firsts)).reshape(4, -1)
    masses = np.column_stack([masses, masses.sum(axis=1)])
    with np.errstate(divide="ignore", invalid="ignore"):
        early, late = np.log(masses[:2] / masses[1:3]) / np.maximum(1, -np.diff(depths[:3]))[:, None]
    overall = (
        700.0 if masses[2, -1] == 0 == masses[3, -1] else float(np.nan_to_num(late[-1], neginf=-1, posinf=1))
    )
    flattens = bool(late[-1] < 0.9 * early[-1] < np.inf)
    decays = np.clip(0.9 * np.where(np.isfinite(late), np.minimum(late, overall), overall), _FLATTEST, 30)

    last = windows[-1]
    firsts, kinds = _groups(np.delete(states[last], axis, axis=1))
    decays = decays[phases[len(members) - len(last) :]]
    weights = np.bincount(kinds, probabilities[last] * np.exp(-decays * below[last])) / width
    probes, decays = states[last[firsts]][weights > 0], decays[firsts][weights > 0]
    weights = weights[weights > 0]

    offsets = np.ceil(_OFFSETS / np.clip(overall, _FLATTEST, 2.0))
    marks = (breakpoints[breakpoints >= top][:16] - top)[:, None] + np.array([-2.0, -1, 0])
    offsets = np.unique(
        np.clip(np.append(offsets, marks), 0, min(process.axes[axis].high - top - 1, 2.0**50))
    )
    shares = weights[:, None] * _sums_between(offsets, decays[:, None], span if flattens else None)
    probes = np.repeat(probes, len(offsets), axis=0)
    # Each stretch of levels is charged with the formula's value at its far end.
    probes[:, axis] = np.tile(top + 1 + offsets, len(weights))
    return probes, shares.ravel(), float(weights.sum()) * rise, overall


def _sums_between(offsets: Floats, decays: Floats, span: int | None) -> Floats:
    """The relative mass of the levels from past the previous offset up to each offset; the last takes all."""
    starts = np.append(0, offsets[:-1] + 1)
    if span is None:
        beyond = np.exp(-decays * (starts + 1)) / -np.expm1(-decays)
    else:
        power = np.maximum(decays * span * _ENDS[1], 1 + 1e-6)
        beyond = (span + starts) / (power - 1) * np.exp(-power * np.log1p(starts / span))
    return beyond - np.column_stack([beyond[:, 1:], np.zeros(len(beyond))])
