"""The jumps between lines of states. A *run* is a stretch of one line that a jump takes to one of another.

The states of a few lines at a time are listed, so a chain takes memory by its lines and not by its states.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.statespace.grouping import grouped
from orbitq.markov.transient.lines import Lines
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import Scalar, apply, variable
from orbitq.model.process import Jump

# The columns of a run: its two lines, its length, the place of its first weight in each line, and where
# its rates begin in `RunBatch.rates`.
SOURCE, TARGET, LENGTH, HERE, THERE, RATES = range(6)

_VALUES_PER_BATCH = 200_000


class RunBatch(NamedTuple):
    """The runs from the lines `first` up to `end`.

    Attributes:
        rates: The rates of each jump in turn, in all the states of these lines.
        shapes: A number for each run, which is the same if the rates of two are in proportion. It is a sum
            with irrational weights, so that others do not share it.
        lost: The flow, under the lines' weights, to states that are in no line.
        other: The value of one more formula in each state.
    """

    first: int
    end: int
    runs: Ints
    rates: Floats
    shapes: Floats
    lost: float
    other: Floats


class Index:
    """Finds a state's line by its key, which rises by 1 along a line. `lines` are in the order of their keys.

    The last variables come next in the key, so that lines which differ only in those are neighbors.
    """

    def __init__(self, lines: Lines, axis: int) -> None:
        # One more value at each end stands for all that are out of range.
        self._axis, self._lows, self._highs = axis, lines.firsts.min(axis=0) - 1, lines.firsts.max(axis=0) + 1
        self._highs[axis] = (lines.firsts[:, axis] + lines.lengths).max()
        order = np.append(axis, np.delete(np.arange(len(self._lows)), axis)[::-1])
        sizes = (self._highs - self._lows + 1)[order]
        self.fits = math.prod(sizes.tolist()) < 2**52  # so that a formula gives keys exactly
        self._strides = np.append(1, sizes[:-1]).cumprod()[order.argsort()]
        self.lines = lines.taken(self._keys_of(lines.firsts).argsort())
        self._keys = self._keys_of(self.lines.firsts)

    def _keys_of(self, states: Ints) -> Ints:
        return (states.clip(self._lows, self._highs) - self._lows) @ self._strides

    def _key_after(self, jump: Jump) -> Scalar:
        key: Scalar = 0.0
        for k, (low, high, stride) in enumerate(zip(self._lows, self._highs, self._strides, strict=True)):
            value: Scalar = variable(k)
            if k in jump.updates:
                value = apply("max", apply("min", jump.updates[k], float(high)), float(low))
            key += (value - float(low)) * float(stride)
        return key

    def find(self, states: Ints) -> tuple[Ints, Ints]:
        """The line of each state, or -1 if it has none, and the place of its weight."""
        keys = self._keys_of(states)
        line = self._keys.searchsorted(keys, "right") - 1
        along = keys - self._keys[line]
        return np.where(along < self.lines.lengths[line], line, -1), self.lines.offsets[line] + along

    def batches(self, jumps: Sequence[Jump], other: Scalar) -> Iterator[RunBatch]:
        """All the runs of these jumps."""
        formulas = [*(jump.rate for jump in jumps), *map(self._key_after, jumps), other]
        tape, lines, count = Tape(formulas, len(self._lows)), self.lines, len(jumps)
        firsts, _ = grouped(lines.lengths.cumsum() // max(256, _VALUES_PER_BATCH // len(formulas)))
        for first, end in pairwise([*firsts.tolist(), len(self._keys)]):
            values = tape.evaluate(lines.taken(slice(first, end)).states(self._axis))
            rates, targets = values[:count], values[count:-1]
            runs, shapes = np.empty((rates.size, 6), dtype=np.int64), np.empty(rates.size)
            found, lost = _find_runs(lines, self._keys, first, end, rates, targets, runs, shapes)
            yield RunBatch(first, end, runs[:found], rates.ravel(), shapes[:found], lost, values[-1])


@bare_kernel
def _find_runs(
    lines: Lines, keys: Ints, first: int, end: int, rates: Floats, targets: Floats, runs: Ints, shapes: Floats
) -> tuple[int, float]:
    """Fill `runs` and `shapes`, from the rate and the key of the target of each jump in each state."""
    _, lengths, offsets, weights = lines
    found, lost, state = 0, 0.0, 0
    for line in range(first, end):
        for jump in range(len(rates)):
            i = 0
            while i < lengths[line]:
                rate, key = rates[jump, state + i], targets[jump, state + i]
                if rate == 0:
                    i += 1
                    continue
                target, above = 0, len(keys)
                while above - target > 1:
                    middle = (target + above) // 2
                    target, above = (middle, above) if keys[middle] <= key else (target, middle)
                along, length = int(key) - keys[target], 1
                if 0 <= along < lengths[target]:
                    longest, shape = min(lengths[line] - i, lengths[target] - along), 0.0
                    while length < longest and targets[jump, state + i + length] == key + length:
                        shape += rates[jump, state + i + length] / (rate * (length + math.pi))
                        length += 1
                    run, shapes[found] = runs[found], shape
                    run[SOURCE], run[TARGET], run[LENGTH] = line, target, length
                    run[HERE], run[THERE] = offsets[line] + i, offsets[target] + along
                    run[RATES] = jump * rates.shape[1] + state + i
                    found += 1
                else:
                    lost += weights[offsets[line] + i] * rate
                i += length
        state += lengths[line]
    return found, lost
