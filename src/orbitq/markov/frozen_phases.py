"""The phases of a process with one variable held at a level, and how that variable would drift there.

With the level frozen, the other variables form a chain of their own. In each of its closed classes the level
has mean rates of rising and falling. Their difference shows where the modes lie, and the root z of
det(sum over k of A_k z^k) = 0 next to 1, where A_k holds the rates of stepping by k, is the factor by which
the probabilities fall from one level to the next. That predicts the cut-off before anything large is solved.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.linalg.gth import eliminate, scaled_backward, stride_for
from orbitq.markov.linalg.levels import Levels, arrange_by
from orbitq.markov.linalg.products import PAD
from orbitq.markov.linalg.reduction import load_band
from orbitq.markov.statespace.exploring import Space, explore
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.stationary import stationary
from orbitq.model.process import Process

_MOST_BAND_WORK = 2e9


@dataclass(frozen=True, eq=False)
class Frozen:
    """The closed classes of the phases at each of some levels. Arrays named in the plural run over classes.

    `probabilities` sums to 1 within each class, and `labels` is each state's class. `rises` and `falls` are
    in steps of the level per unit of time, and `squares` is the rate of squared steps. `barriers` are the
    levels that no state leaves upward. A level at which some rate is not valid has no classes.
    """

    space: Space
    labels: Indices
    probabilities: Floats
    levels: Ints
    rises: Floats
    falls: Floats
    squares: Floats
    barriers: Ints
    bands: Levels | None

    def means(self, values: Floats) -> Floats:
        """The mean, in each class, of a value for each state."""
        return np.bincount(self.labels, self.probabilities * values, len(self.levels)).astype(float)

    def decays(self, classes: Ints, guesses: Floats) -> Floats:
        """log z for these classes, within 2% if it is at least 1/5000 of the guess."""
        decays, generator = guesses.copy(), self.space.generator
        if self.bands is None:
            return decays
        edges = (
            generator.first,
            generator.targets,
            generator.rates,
            self.space.steps,
            np.empty_like(generator.rates),
        )
        pending, tried = np.arange(len(classes)), guesses
        while len(pending):
            found = tried.copy()
            arguments: Any = (*edges, *_layout(self.bands), classes[pending], found)
            _bisect_decays(*arguments)
            decays[pending] = found
            # A search reaches 4 times its guess. Jumps that undo each other make a guess far too low.
            short = (found / tried > 3.9) & (np.abs(found) < 1)
            pending, tried = pending[short], 4000 * found[short]
        return decays


def freeze(process: Process, axis: int, levels: Ints, phases: Ints, cutoffs: Mapping[int, int]) -> Frozen:
    """Hold variable `axis` at each of `levels`, and follow the phases from the states in `phases`."""
    seeds = np.tile(phases, (len(levels), 1))
    seeds[:, axis] = np.repeat(levels, len(phases))
    space = explore(
        process, {other: top for other, top in cutoffs.items() if other != axis}, seeds, held=axis
    )
    held = space.states[:, axis]
    barriers = np.setdiff1d(levels, held[space.generator.sources[space.steps > 0]])
    labels, count = space.generator.classes()
    closed = space.generator.closed(labels, count)
    keep = closed[labels]
    if len(space.cuts):
        doubtful = held[space.cuts[:, 0]]
        keep &= ~np.isin(held, doubtful)
        barriers = np.setdiff1d(barriers, doubtful)
    if not keep.all():
        space = space.among(keep)
    _, firsts, inverse = np.unique(labels[keep], return_index=True, return_inverse=True)
    labels = inverse.astype(np.int32)
    probabilities, bands = (
        class_laws(space.generator, space.states, labels) if len(labels) else (np.zeros(0), None)
    )
    sources, steps = space.generator.sources, space.steps
    flow, of_edge = probabilities[sources] * space.generator.rates * steps, labels[sources]
    rises, falls, squares = (
        np.bincount(of_edge, weights, len(firsts)).astype(float)
        for weights in (flow * (steps > 0), -flow * (steps < 0), flow * steps)
    )
    return Frozen(
        space, labels, probabilities, space.states[firsts, axis], rises, falls, squares, barriers, bands
    )


def _layout(bands: Levels) -> tuple[Indices, Indices, Ints, Ints, Ints, Floats, Ints, Floats]:
    size = int(bands.sizes.max())
    stride = min(size + PAD, int((bands.below + bands.above).max()) + 3 * PAD)
    scratch = (
        np.empty((size + 16) * (stride + 16)),
        np.empty((4, size), dtype=np.int64),
        np.empty((3, size)),
    )
    return bands.order, bands.places, bands.starts, bands.below, bands.above, *scratch


def class_laws(generator: SparseGenerator, states: Ints, labels: Indices) -> tuple[Floats, Levels | None]:
    """The stationary law within each closed class, and the classes' bands if they are narrow enough."""
    bands = arrange_by(generator, states, labels)
    x = np.zeros(generator.size)
    if bands.work.max() <= _MOST_BAND_WORK:
        powers = np.zeros(generator.size, dtype=np.int64)
        if _solve_classes(generator.first, generator.targets, generator.rates, *_layout(bands), x, powers):
            return x[bands.places], bands
    for label in range(len(bands.sizes)):
        members = labels == label
        x[members] = stationary(generator.among(members)[0], states[members]).probabilities
    return x, None


@bare_kernel
def _solve_classes(
    first: Ints,
    targets: Indices,
    rates: Floats,
    order: Indices,
    places: Indices,
    starts: Ints,
    below: Ints,
    above: Ints,
    band: Floats,
    shape: Ints,
    vectors: Floats,
    x: Floats,
    powers: Ints,
) -> bool:
    exits, pivots = vectors[0], vectors[1]
    for n in range(len(below)):
        start, end = starts[n], starts[n + 1]
        size, stride = end - start, stride_for(end - start, below[n], above[n])
        load_band(first, targets, rates, order, places, start, size, band, stride, shape, exits, pivots)
        lost = eliminate(band, stride, shape, size - 1, exits, pivots)
        x[end - 1] = 1.0
        if lost > 1 or not scaled_backward(band, stride, shape, size - 1, pivots, x[start:], powers[start:]):
            return False
        peak, total = powers[start], 0.0
        for place in range(start, end):
            peak = max(peak, powers[place])
        for place in range(start, end):
            x[place] = math.ldexp(x[place], max(-4000, powers[place] - peak))
            total += x[place]
        for place in range(start, end):
            x[place] /= total
    return True


@bare_kernel
def _bisect_decays(
    first: Ints,
    targets: Indices,
    rates: Floats,
    steps: Floats,
    tilted: Floats,
    order: Indices,
    places: Indices,
    starts: Ints,
    below: Ints,
    above: Ints,
    band: Floats,
    shape: Ints,
    vectors: Floats,
    classes: Ints,
    decays: Floats,
) -> None:
    """Between 1 and the root, and only there, every pivot of minus the tilted generator is positive."""
    exits, pivots = vectors[0], vectors[1]
    for k in range(len(classes)):
        n, low, high = classes[k], 1 / 5000, 4.0
        start, size = starts[n], starts[n + 1] - starts[n]
        stride = stride_for(size, below[n], above[n])
        for _ in range(9):
            middle = math.sqrt(low * high)
            for i in range(size):
                vectors[2, i] = 0.0
                for edge in range(first[order[start + i]], first[order[start + i] + 1]):
                    gain = rates[edge] * math.expm1(middle * decays[k] * steps[edge]) if steps[edge] else 0.0
                    tilted[edge] = rates[edge] + gain
                    vectors[2, i] -= gain
            load_band(first, targets, tilted, order, places, start, size, band, stride, shape, exits, pivots)
            if eliminate(band, stride, shape, size, vectors[2], pivots):
                high = middle
            else:
                low = middle
        decays[k] *= math.sqrt(low * high)
