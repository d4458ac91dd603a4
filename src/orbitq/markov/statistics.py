"""Statistics and distributions of a distribution on explored states, and how much rounding can move them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.errors import InputError
from orbitq.kernels import bare_kernel
from orbitq.limits import current_limits
from orbitq.markov.linalg.threads import on_each, pieces_of
from orbitq.model.expressions.tape import Machine, Tape, run_on
from orbitq.model.expressions.terms import Scalar, apply, explain
from orbitq.model.measures import TIMED, Statistic
from orbitq.model.process import Process

EPSILON = float(np.finfo(float).eps)
_TYPICAL = (np.arange(63) + 0.5) / 63  # the quantiles of the states that give a first guess at each mean
_PADDED_LENGTH = 1_000_000  # a bounded variable's distribution runs to its max, if that is no farther


@dataclass(frozen=True, eq=False)
class Tally:
    """Means of some formulas f under a distribution, and the sizes that their errors scale with.

    Attributes:
        magnitudes: The mean of |f|.
        ranges: The greatest |f - mean| in any state.
        spreads: Column j holds the mean of |f - mean| |x_j - mean x_j|, and the last that of |f - mean|. A
            small relative change in the rates moves the mean by about that change times the row's sum.
    """

    tape: Tape
    means: Floats
    magnitudes: Floats
    ranges: Floats
    spreads: Floats


class _Sample(NamedTuple):
    states: Ints
    probabilities: Floats


def _sample(states: Ints, probabilities: Floats) -> _Sample:
    """In the one memory layout for which the kernels are compiled."""
    return _Sample(np.ascontiguousarray(states, dtype=np.int64), np.ascontiguousarray(probabilities))


def finite_or_zero(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def integrand(process: Process, statistic: Statistic) -> Scalar:
    """The formula of the state that a statistic is about."""
    if statistic.kind in TIMED:
        return 0.0
    return process.flows[statistic.flow] if statistic.kind == "rate" else statistic.term


@np.errstate(invalid="ignore", over="ignore")
def tally(terms: Sequence[Scalar], states: Ints, probabilities: Floats) -> Tally:
    """The means of `terms`; NaN for one that has no value in some state."""
    tape = Tape(terms, states.shape[1])
    running = probabilities.cumsum()
    typical = states[running.searchsorted(_TYPICAL * running[-1])]
    centers = finite_or_zero(tape.evaluate(typical).sum(axis=1) / len(typical))
    origin = typical.sum(axis=0, dtype=float) / len(typical)
    sums = _sums(tape, states, probabilities, origin, centers)
    totals = sums[:, 0] + sums[:, 1]
    means = totals[:-1] / totals[-1]
    offsets = np.abs(means - centers)
    spreads = sums[:-1, 4:] + offsets[:, None] * sums[-1, 4:]
    return Tally(tape, means, sums[:-1, 2], sums[:-1, 3] + offsets, spreads)


def weighted_deviations(counted: Tally, states: Ints, weights: Floats) -> Floats:
    """For each formula, the sum of |f - mean| times these weights."""
    sums = _sums(counted.tape, states, weights, np.zeros(states.shape[1]), finite_or_zero(counted.means))
    return sums[:-1, -1]


def _sums(tape: Tape, states: Ints, weights: Floats, origin: Floats, centers: Floats) -> Floats:
    """What `_accumulate` adds up."""

    def of_piece(span: slice) -> Floats:
        sums, machine = np.zeros((len(centers) + 1, 5 + len(origin))), tape.machine(min(256, len(states)))
        scratch = np.empty((len(origin) + 1, machine.registers.shape[1]))
        _accumulate(machine, _sample(states[span], weights[span]), origin, centers, scratch, sums)
        return sums

    sums, *others = on_each(of_piece, pieces_of(len(states)))
    for other in others:
        ranges = np.maximum(sums[:, 3], other[:, 3])
        sums += other
        sums[:, 3] = ranges
    return sums


def values_in(process: Process, text: str, term: Scalar, states: Ints) -> Floats:
    """A measure's formula in each state. If it has no value in one, the measure `text` is refused."""
    [values] = Tape([term], states.shape[1]).evaluate(states)
    if np.isnan(values).any():
        state = states[np.isnan(values).argmax()]
        raise InputError(
            f"measures: {text} has no value in the state {process.describe(state)}: "
            f"{explain(term, state)}. Guard it, as in `a / b if b > 0 else 0`."
        )
    return values


def tally_statistics(process: Process, states: Ints, probabilities: Floats) -> Tally:
    """A row for each of the process's statistics. That of a quantile holds the mean of its formula."""
    statistics = process.measures.statistics
    terms = [integrand(process, statistic) for statistic in statistics]
    counted = tally(terms, states, probabilities)
    for k in np.isnan(counted.means).nonzero()[0].tolist():
        values_in(process, statistics[k].text, terms[k], states)
    if not any(statistic.kind == "var" for statistic in statistics):
        return counted
    for k, statistic in enumerate(statistics):
        if statistic.kind == "var":
            deviation = apply("-", terms[k], float(counted.means[k]))
            terms[k] = apply("*", deviation, deviation)
    return tally(terms, states, probabilities)


def quantiles(term: Scalar, states: Ints, probabilities: Floats, shares: Sequence[float]) -> Floats:
    """For each share, the least value of `term` whose distribution function reaches it."""
    [values] = Tape([term], states.shape[1]).evaluate(states[probabilities > 0])
    support, inverse = np.unique(values, return_inverse=True)
    masses = np.bincount(inverse, probabilities[probabilities > 0])
    above = np.append(masses[:0:-1].cumsum()[::-1], 0)
    wanted = np.array(shares)
    # Each end is summed from its own side, so that a share near 0 or 1 keeps its accuracy.
    from_below = masses.cumsum().searchsorted(wanted * (1 - 1e-13))
    from_above = np.searchsorted(-above, -(1 - wanted) * (1 + 1e-13) - EPSILON / 4 * (wanted < 1))
    return support[np.minimum(np.where(wanted < 0.5, from_below, from_above), len(support) - 1)]


def statistic_values(process: Process, states: Ints, probabilities: Floats) -> Floats:
    """The value of each of the process's statistics under a distribution, and NaN for the timed ones."""
    values = tally_statistics(process, states, probabilities).means
    for k, statistic in enumerate(process.measures.statistics):
        if statistic.kind == "quantile":
            [values[k]] = quantiles(statistic.term, states, probabilities, [statistic.argument])
        elif statistic.kind in TIMED:
            values[k] = np.nan
    return values


def distributions(
    process: Process, states: Ints, probabilities: Floats
) -> tuple[dict[str, Floats], list[str]]:
    """Each reported variable's distribution from its `min` up, and a warning for each too long to list."""
    observables = process.observables
    tape = Tape([observable.term for observable in observables.values()], states.shape[1])
    greatest = tape.evaluate(np.array([[column.max() for column in states.T]]))[:, 0]
    lows = np.array([observable.low for observable in observables.values()], dtype=np.int64)
    highs = np.array([observable.high for observable in observables.values()])
    tops = np.where(highs - lows < _PADDED_LENGTH, highs, np.minimum(greatest, highs))
    lengths = (tops - lows + 1).astype(np.int64)
    listed = lengths <= 2 * current_limits().states
    ends = np.cumsum(lengths * listed)
    masses = np.zeros(ends[-1] if len(ends) else 0)
    machine = tape.machine(min(256, len(states)))._replace(outputs=tape.outputs[listed])
    offsets, lasts = (ends - lengths - lows)[listed], ends[listed] - 1
    _histogram(machine, _sample(states, probabilities), offsets, lasts, masses)
    laws, warnings = {}, []
    for name, length, end, shown, span in zip(observables, lengths, ends, listed, highs - lows, strict=True):
        if shown:
            law = np.minimum(masses[end - length : end], 1.0)
            laws[name] = law if span < _PADDED_LENGTH else law[: law.nonzero()[0].max(initial=0) + 1]
        else:
            warnings.append(f"The distribution of {name} spans {length:,} values, and is left out.")
    return laws, warnings


@bare_kernel
def _sum_products(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for s in range(np.uint64(count)):
        total += a[s] * b[s] if b[s] != 0 or a[s] != a[s] else 0.0
    return total


@bare_kernel
def _accumulate(
    machine: Machine, sample: _Sample, origin: Floats, centers: Floats, scratch: Floats, sums: Floats
) -> None:
    """Add up what a `Tally` needs, in a row of `sums` for each output and a last one for the constant 1.

    The columns are the mean (in a large and a small part), the magnitude, the range and the spreads.
    """
    (states, probabilities), registers, outputs = sample, machine.registers, machine.outputs
    width = len(origin)
    weighted = scratch[width]
    for base in range(0, len(states), registers.shape[1]):
        count, p = run_on(machine, states, base, len(states)), probabilities[base:]
        for position in range(width):
            for s in range(np.uint64(count)):
                scratch[position, s] = abs(registers[position, s] - origin[position])
        for k in range(len(outputs) + 1):
            if k < len(outputs):
                f, center = registers[outputs[k]], centers[k]
            else:
                f, center = weighted, 0.0
                for s in range(np.uint64(count)):
                    f[s] = 1.0
            # Adding to a small part first, and carrying it now and then, keeps a long sum accurate.
            sums[k, 1] += _sum_products(f, p, count)
            if base // registers.shape[1] % 64 == 63:
                sums[k, 0], sums[k, 1] = sums[k, 0] + sums[k, 1], 0.0
            magnitude = spread = 0.0
            largest = sums[k, 3]
            for s in range(np.uint64(count)):
                magnitude += abs(f[s]) * p[s] if p[s] != 0 else 0.0
                deviation = abs(f[s] - center)
                if deviation > largest:
                    largest = deviation
                weighted[s] = deviation * p[s] if p[s] != 0 else 0.0
                spread += weighted[s]
            sums[k, 2] += magnitude
            sums[k, 3] = largest
            sums[k, 4 + width] += spread
            for position in range(width if spread > 0 else 0):
                sums[k, 4 + position] += _sum_products(scratch[position], weighted, count)


@bare_kernel
def _histogram(machine: Machine, sample: _Sample, offsets: Ints, lasts: Ints, masses: Floats) -> None:
    """Add each state's probability to `masses`, at the value of each output k plus `offsets[k]`."""
    for base in range(0, len(sample.states), machine.registers.shape[1]):
        for s in range(run_on(machine, sample.states, base, len(sample.states))):
            for k in range(len(offsets)):
                place = min(lasts[k], offsets[k] + int(machine.registers[machine.outputs[k], s]))
                masses[np.uint64(place)] += sample.probabilities[base + s]
