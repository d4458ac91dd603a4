"""A passage through a chain that depends smoothly on one long variable, by Galerkin projection.

The states lie in `Lines` along that variable. Their weights m are the mean times that the passage spends in
them, or any greater ones with m Q <= 0. On each line the distribution is taken to be m times a polynomial of
low degree, and the forward equation is made to hold against every such polynomial. If the polynomials φ are
orthonormal under m, their coefficients move by the matrix

    A[a, b] = sum over the states i and j of m[i] φ_a[i] Q[i, j] φ_b[j].

Degree 0 would lump each line into one state. Since m Q <= 0, the matrix I + Q / Λ lengthens no vector in the
norm of m, and so neither does I + A / Λ: uniformization is stable at every degree.

The error in the share that has finished is a product of two small ones: how far the distribution is from such
polynomials, and how far the chance to finish from each state is. So it falls quickly with the degree. A
*coarse* projection of lower degrees is moved along with the *fine* one, and their difference shows the error.

A jump to a state that is in no line is lost. No more is ever lost than flows that way under m.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel
from orbitq.limits import require_memory
from orbitq.markov.linalg.products import PAD, address, aligned, multiply_add
from orbitq.markov.statespace.generator import starts_of
from orbitq.markov.statespace.grouping import unique_rows
from orbitq.markov.transient.lines import Lines
from orbitq.markov.transient.runs import HERE, LENGTH, RATES, SOURCE, TARGET, THERE, Index
from orbitq.markov.transient.solver import SparseDistribution
from orbitq.markov.transient.squares import add_product
from orbitq.model.expressions.terms import Scalar, total
from orbitq.model.process import Jump

FINE, COARSE = range(2)
FINISHED, PENDING, FINISHING = range(3)

_COARSE_SHARE = 5 / 8  # of the polynomials
_BLOCKS_PER_CALL = 20_000_000


class AbsorbingChain(NamedTuple):
    """The `jumps` by which a passage goes on, and the rates at which it ends: `finishing`, or `failing`."""

    jumps: Sequence[Jump]
    finishing: Scalar
    failing: Scalar
    start: SparseDistribution


class _Matrix(NamedTuple):
    """A / Λ, in blocks between *panels*, which are `PAD` polynomials of one line.

    The blocks that lead to panel p are those from `first[p]` on. Block k comes from the panel `sources[k]`,
    and is `scales[k]` times `squares[kinds[k]]`. Lines that share their weights share nearly all their
    squares, and that keeps the matrix in the processor's cache.
    """

    first: Ints
    sources: Indices
    scales: Floats
    kinds: Indices
    squares: Floats


class _Panels(NamedTuple):
    """What is known of each panel.

    Attributes:
        coarse: How many of its polynomials the coarse projection has.
        masses: The probability that a unit of its first coefficient stands for. The others stand for none.
        finishing: The rate of finishing that a unit of each coefficient stands for.
        finishers: The panels in which that is not 0.
    """

    coarse: Ints
    masses: Floats
    finishing: Floats
    finishers: Ints


class Projection:
    """The uniformized chain on `count` polynomials for each line, which is a multiple of `PAD`.

    Attributes:
        fastest: Λ.
        lost: A bound on the probability that ever leaves the lines, or starts outside them.
        history: `history[n, FINE, PENDING]` is the probability that the passage goes on after n jumps.
            FINISHED is the probability that it has finished, and FINISHING the rate at which that grows.
    """

    def __init__(self, chain: AbsorbingChain, index: Index, count: int, task: str) -> None:
        lines, self._task = index.lines, task
        polynomials, size = lines.polynomials(count), len(lines.lengths)
        self.fastest, self.lost, self.history = 0.0, 0.0, np.zeros((0, 2, 3))
        finishing, masses = np.zeros((2, size, count))
        self._matrix = self._projected(chain, index, polynomials, finishing)

        masses[:, 0], finishing = 1 / polynomials[lines.offsets, 0], finishing.reshape(-1, PAD)
        coarse = np.tile(int(_COARSE_SHARE * count) - np.arange(0, count, PAD), size).clip(0, PAD)
        finishers = np.flatnonzero(finishing.any(axis=1))
        self._panels = _Panels(coarse, masses[:, ::PAD].ravel(), finishing, finishers)

        line, weight = index.find(chain.start.states)
        self.lost += float(chain.start.masses[line < 0].sum())
        terms = chain.start.masses[line >= 0] * polynomials[weight[line >= 0]].T
        fine = np.stack([np.bincount(line[line >= 0], each, size) for each in terms], axis=1).reshape(-1, PAD)
        both = np.stack([fine, fine * (np.arange(PAD) < coarse[:, None])], axis=1)
        self._coefficients = _on_cache_lines(np.stack([both, both]))  # before and after a jump

    @property
    def work(self) -> float:
        """The cost of one jump, in multiplications of a sparse product."""
        return 6.0 * len(self._matrix.sources)

    def _projected(
        self, chain: AbsorbingChain, index: Index, polynomials: Floats, finishing: Floats
    ) -> _Matrix:
        """The matrix. On the way, this finds Λ and the loss, and fills in `finishing`."""
        # The diagonal of Q is taken as one more jump, which stays where it is.
        leaving = total(jump.rate for jump in chain.jumps) + chain.finishing + chain.failing
        jumps, lines, count = [Jump("", "", 0.0 - leaving, {}), *chain.jumps], index.lines, finishing.shape[1]
        parts, stored, memory, spare = [], 0, 0, np.empty((lines.lengths.max(), count))
        for batch in index.batches(jumps, chain.finishing):
            self.fastest, self.lost = max(self.fastest, -float(batch.rates.min())), self.lost + batch.lost
            runs, scales = batch.runs, batch.rates[batch.runs[:, RATES]]
            firsts, kinds = unique_rows(np.c_[runs[:, [HERE, THERE, LENGTH]], batch.shapes.view(np.int64)])
            squares = np.zeros((len(firsts), count, count))
            _project_runs(runs[firsts], batch.rates, lines.weights, polynomials, squares, spare)
            _project_rates(lines, batch.first, batch.end, batch.other, polynomials, finishing)
            parts.append((runs[:, [SOURCE, TARGET]], scales, stored + kinds, squares))
            stored, memory = stored + len(squares), memory + 3 * squares.nbytes + 2 * len(runs) * count**2
            require_memory(memory, f"projecting {lines.lengths.sum():,} states")
            progress.report(self._task)
        ends, scales, kinds, squares = (np.concatenate(each) for each in zip(*parts, strict=True))
        return _in_panels(ends, scales / self.fastest, kinds, squares, len(lines.lengths))

    def extend(self, jumps: int, negligible: float) -> None:
        """Make the `history` at least so long. Once no more than `negligible` is pending, that is lost."""
        batch = 1 + _BLOCKS_PER_CALL // len(self._matrix.sources)
        while (done := len(self.history)) < jumps:
            more = np.zeros((min(batch, jumps - done), 2, 3))
            left = float(np.abs(self.history[-1, :, PENDING]).max()) if done else np.inf
            if left > negligible:
                _jump(self._matrix, self._panels, self._coefficients, done, more)
            else:
                self.lost += left
            self.history = np.concatenate([self.history, more])
            progress.report(self._task)
        finishing = self.history[:-1, :, FINISHING].astype(np.longdouble)
        self.history[1:, :, FINISHED] = finishing.cumsum(axis=0) / self.fastest


def _in_panels(ends: Ints, scales: Floats, kinds: Ints, squares: Floats, lines: int) -> _Matrix:
    """The matrix that has these blocks between lines. Each is cut into blocks between panels."""
    across = squares.shape[1] // PAD
    squares = squares.reshape(-1, across, PAD, across, PAD).swapaxes(2, 3).reshape(-1, PAD, PAD)
    # A short line has fewer polynomials, and so some of its squares are 0.
    block, part = np.nonzero(squares.any(axis=(1, 2)).reshape(-1, across**2)[kinds])
    targets = ends[block, 1] * across + part % across
    order = targets.argsort(kind="stable")
    block, part = block[order], part[order]
    return _Matrix(
        starts_of(np.bincount(targets, minlength=lines * across)),
        (ends[block, 0] * across + part // across).astype(np.int32),
        scales[block],
        (kinds[block] * across**2 + part).astype(np.int32),
        _on_cache_lines(squares),
    )


def _on_cache_lines(values: Floats) -> Floats:
    copy = aligned(values.size)[: values.size].reshape(values.shape)
    copy[:] = values
    return copy


@bare_kernel
def _project_runs(
    runs: Ints, rates: Floats, weights: Floats, polynomials: Floats, squares: Floats, spare: Floats
) -> None:
    """Each run's part of A, divided by its first rate."""
    count = polynomials.shape[1]
    for k in range(len(runs)):
        here, length, first = runs[k, HERE], runs[k, LENGTH], runs[k, RATES]
        for i in range(length):
            flow = weights[here + i] * (rates[first + i] / rates[first])
            for degree in range(count):
                spare[i, degree] = flow * polynomials[here + i, degree]
        square, there = address(squares, k * count * count), address(polynomials, runs[k, THERE] * count)
        multiply_add(count, length, count, square, count, address(spare, 0), 1, count, there, count)


@bare_kernel
def _project_rates(
    lines: Lines, first: int, end: int, rates: Floats, polynomials: Floats, sums: Floats
) -> None:
    """For each of the lines `first` up to `end`, sum the rates of its states times m φ."""
    state = 0
    for line in range(first, end):
        for i in range(lines.offsets[line], lines.offsets[line] + lines.lengths[line]):
            for degree in range(polynomials.shape[1] if rates[state] else 0):
                sums[line, degree] += rates[state] * lines.weights[i] * polynomials[i, degree]
            state += 1


@bare_kernel
def _jump(matrix: _Matrix, panels: _Panels, both: Floats, done: int, history: Floats) -> None:
    """Fill each row of `history`, and make a jump. After n jumps, the coefficients are in `both[n % 2]`."""
    (first, sources, scales, kinds, squares), (coarse, masses, finishing, finishers) = matrix, panels
    for jump in range(len(history)):
        old, new = both[(done + jump) % 2], both[(done + jump + 1) % 2]
        for which in range(2):
            rate = 0.0
            for panel in finishers:
                for degree in range(PAD):
                    rate += old[panel, which, degree] * finishing[panel, degree]
            history[jump, which, FINISHING] = rate
        pending = roughly_pending = 0.0
        for panel in range(np.uint64(len(masses))):
            pending += old[panel, FINE, 0] * masses[panel]
            roughly_pending += old[panel, COARSE, 0] * masses[panel]
            start = old[panel]  # for the I in I + A / Λ; a panel without blocks never changes
            for k in range(np.uint64(first[panel]), np.uint64(first[panel + np.uint64(1)])):
                add_product(
                    new[panel], start, old[np.uint32(sources[k])], squares[np.uint32(kinds[k])], scales[k]
                )
                start = new[panel]
            for degree in range(np.uint64(coarse[panel]), np.uint64(PAD)):
                new[panel, COARSE, degree] = 0.0
        history[jump, FINE, PENDING], history[jump, COARSE, PENDING] = pending, roughly_pending
