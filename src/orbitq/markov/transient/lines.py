"""States in *lines*, along which one variable rises by 1, and orthonormal polynomials on each line."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.statespace.asymptotic_form import asymptotic_form
from orbitq.markov.statespace.generator import starts_of
from orbitq.markov.statespace.grouping import distinct
from orbitq.model.process import Process

_GRADES = 4 ** np.arange(1, 12)


class Lines(NamedTuple):
    """Line k begins with the state `firsts[k]`, and its states have the `weights` from `offsets[k]` on.

    Lines that have the same weights share them.
    """

    firsts: Ints
    lengths: Ints
    offsets: Ints
    weights: Floats

    @staticmethod
    def of(states: Ints, weights: Floats, axis: int, knots: Ints) -> "Lines":
        """The longest lines along `axis` among distinct states. A new line begins at each of the `knots`."""
        order = np.lexsort([states[:, axis], *np.delete(states, axis, axis=1).T])
        states, step = states[order], np.arange(states.shape[1]) == axis
        begins = np.isin(states[:, axis], knots)
        begins[:1] = True
        begins[1:] |= (np.diff(states, axis=0) != step).any(axis=1)
        offsets = np.flatnonzero(begins)
        return Lines(states[offsets], np.diff(offsets, append=len(states)), offsets, weights[order])

    @staticmethod
    def joined(parts: Sequence["Lines"]) -> "Lines":
        shifts = np.cumsum([0, *(len(part.weights) for part in parts[:-1])])
        parts = [part._replace(offsets=part.offsets + k) for part, k in zip(parts, shifts, strict=True)]
        return Lines(*(np.concatenate(each) for each in zip(*parts, strict=True)))

    def taken(self, which: Ints | slice) -> "Lines":
        """Some of the lines, each as often as it is named."""
        return Lines(self.firsts[which], self.lengths[which], self.offsets[which], self.weights)

    def states(self, axis: int) -> Ints:
        """All the states, line after line."""
        states = self.firsts.repeat(self.lengths, axis=0)
        states[:, axis] += positions_in(self.lengths)
        return states

    def polynomials(self, count: int) -> Floats:
        """Column d has the orthonormal polynomial of degree d at each weight, or 0 on too short a line."""
        values = np.zeros((len(self.weights), count))
        _orthonormalize(np.append(distinct(self.offsets), len(self.weights)), self.weights, values)
        return values


def positions_in(lengths: Ints) -> Ints:
    """0, 1, 2 and so on for each of some lengths in turn."""
    return np.arange(lengths.sum()) - starts_of(lengths)[:-1].repeat(lengths)


def knots_of(process: Process, states: Ints, axis: int) -> Ints | None:
    """Where lines should begin if polynomials are to fit on them. None unless the rates are polynomials too.

    Next to a threshold in the rates, the chain behaves differently in a layer that may be thin and seldom
    visited. A polynomial on a long line would not notice it. So the lines get shorter towards a threshold.
    """
    lines = Lines.of(states, np.ones(len(states)), axis, states[:0, 0])
    form = asymptotic_form(process.program.tape, axis, lines.firsts)
    rates = form.polynomials[: len(process.jumps)]
    if form.periodic or any(np.isnan(coefficient).any() for rate in rates for coefficient in rate):
        return None
    marks, values = form.breakpoints, states[:, axis]
    marks = marks[(values.min() - 1 <= marks) & (marks <= values.max() + 1)]
    return distinct(marks[:, None] + np.concatenate([-_GRADES, [0, 1], 1 + _GRADES]))


@bare_kernel
def _orthonormalize(starts: Ints, weights: Floats, values: Floats) -> None:
    """Stieltjes's procedure: multiply the last polynomial by the variable, and take the earlier ones out."""
    for line in range(len(starts) - 1):
        first, end = starts[line], starts[line + 1]
        for degree in range(min(values.shape[1], end - first)):
            for i in range(first, end):
                values[i, degree] = values[i, degree - 1] * (2 * i - first - end) if degree else 1.0
            for turn in range(2 * degree):  # the second round takes out what rounding left in the first
                earlier, shared = turn % degree, 0.0
                for i in range(first, end):
                    shared += weights[i] * values[i, degree] * values[i, earlier]
                for i in range(first, end):
                    values[i, degree] -= shared * values[i, earlier]
            square = 0.0
            for i in range(first, end):
                square += weights[i] * values[i, degree] * values[i, degree]
            for i in range(first, end):
                values[i, degree] /= math.sqrt(square)
