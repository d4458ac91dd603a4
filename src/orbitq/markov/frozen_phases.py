"""The phases of a process with one variable held at a level, and how that variable would drift there.

With the level frozen, the other variables form a chain of their own. In each of its closed classes the level
has mean rates of rising and falling. Their difference shows where the modes lie, and the root z of
det(sum over k of A_k z^k) = 0 next to 1, where A_k holds the rates of stepping by k, is the factor by which
the probabilities fall from one level to the next. That predicts the cut-off before anything large is solved.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.linalg.blocks import LevelBlocks, level_blocks, load_level
from orbitq.markov.linalg.gth import Band, eliminate, scaled_backward
from orbitq.markov.linalg.levels import arrange_by
from orbitq.markov.statespace.exploring import Space, explore
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.statespace.grouping import grouped
from orbitq.markov.stationary import stationary
from orbitq.model.process import Process

_MOST_BAND_WORK = 2e9
_ROUGH = (1 / 5000, 4.0, 9)  # the least and the greatest multiple of a guess, and the steps of bisection


@dataclass(frozen=True, eq=False)
class FrozenPhases:
    """The closed classes of the phases at each of some levels.

    Attributes:
        levels: The level of each class. A level at which some rate is not valid has no classes.
        rises, falls, squares: Each class's rates of steps up, of steps down and of squared steps.
        barriers: The levels that no state leaves upward.
        blocks: The classes as bands, unless they are too wide.
    """

    space: Space
    levels: Ints
    rises: Floats
    falls: Floats
    squares: Floats
    barriers: Ints
    blocks: LevelBlocks | None

    def decays(self, classes: Ints, guesses: Floats) -> Floats:
        """log z for these classes, within 2% if it is at least 1/5000 of the guess."""
        decays, generator = guesses.copy(), self.space.generator
        if self.blocks is None:
            return decays
        tilted = self.blocks._replace(generator=generator._replace(rates=np.empty_like(generator.rates)))
        pending, tried, exits = np.arange(len(classes)), guesses, np.empty_like(tilted.down)
        while len(pending):
            found = tried.copy()
            _bisect_decays(tilted, generator.rates, self.space.steps, classes[pending], found, exits, _ROUGH)
            decays[pending] = found
            # A search reaches 4 times its guess. Jumps that undo each other make a guess far too low.
            short = (found / tried > 3.9) & (np.abs(found) < 1)
            pending, tried = pending[short], 4000 * found[short]
        return decays


def decay_between(space: Space, low: float, high: float) -> float:
    """log z to about ten digits, for all the phases of one held level. NaN if they are too many."""
    generator = space.generator
    levels = arrange_by(generator, space.states, np.zeros(generator.size, dtype=np.int32))
    if levels.work.max() > _MOST_BAND_WORK:
        return math.nan
    blocks, found = level_blocks(generator, levels), np.ones(1)
    tilted = blocks._replace(generator=generator._replace(rates=np.empty_like(generator.rates)))
    only, exits = np.zeros(1, dtype=np.int64), np.empty_like(tilted.down)
    _bisect_decays(tilted, generator.rates, space.steps, only, found, exits, (low, float(high), 38))
    return float(found[0])


def at_levels(phases: Ints, axis: int, levels: Ints) -> Ints:
    """Each of the `phases` with variable `axis` at each of the `levels`, level by level."""
    states = phases[None].repeat(len(levels), axis=0)
    states[:, :, axis] = levels[:, None]
    return states.reshape(-1, phases.shape[1])


def freeze(
    process: Process, axis: int, levels: Ints, phases: Ints, cutoffs: Mapping[int, int]
) -> FrozenPhases:
    """Hold variable `axis` at each of the increasing `levels`, and follow the phases on from `phases`."""
    others = {other: top for other, top in cutoffs.items() if other != axis}
    space = explore(process, others, at_levels(phases, axis, levels), held=axis)
    held = space.states[:, axis]
    rising = levels.searchsorted(held[space.generator.sources[space.steps > 0]])
    barriers = levels[np.bincount(rising, minlength=len(levels)) == 0]
    labels, count = space.generator.classes()
    closed = space.generator.closed(labels, count)
    keep = closed[labels]
    if len(space.cuts):
        doubtful = held[space.cuts[:, 0]]
        keep &= ~np.isin(held, doubtful)
        barriers = np.setdiff1d(barriers, doubtful)
    if not keep.all():
        space = space.among(keep)
    firsts, inverse = grouped(labels[keep])
    labels = inverse.astype(np.int32)
    probabilities, blocks = np.zeros(0), None
    if len(labels):
        probabilities, blocks = class_distributions(space.generator, space.states, labels)
    sources, steps = space.generator.sources, space.steps
    flow, of_edge = probabilities[sources] * space.generator.rates * steps, labels[sources]
    rises, falls, squares = (
        np.bincount(of_edge, weights, len(firsts)).astype(float)
        for weights in (flow * (steps > 0), -flow * (steps < 0), flow * steps)
    )
    return FrozenPhases(space, space.states[firsts, axis], rises, falls, squares, barriers, blocks)


def class_distributions(
    generator: SparseGenerator, states: Ints, labels: Indices, most_work: float = _MOST_BAND_WORK
) -> tuple[Floats, LevelBlocks | None]:
    """The stationary distribution within each closed class, and the classes' blocks if they are narrow."""
    x, levels = np.zeros(generator.size), arrange_by(generator, states, labels)
    if generator.size < 1000 or levels.work.max() <= most_work:
        blocks = level_blocks(generator, levels)
        if _solve_classes(blocks, x, np.zeros(generator.size, dtype=np.int64)):
            return x[levels.places], blocks
    for label in range(len(levels.sizes)):
        members = labels == label
        x[members] = stationary(generator.among(members)[0], states[members]).probabilities
    return x, None


@bare_kernel
def _solve_classes(blocks: LevelBlocks, x: Floats, powers: Ints) -> bool:
    for n in range(len(blocks.levels.below)):
        start, end, band = blocks.levels.starts[n], blocks.levels.starts[n + 1], load_level(blocks, n)
        lost = eliminate(band, band.size - 1)
        x[end - 1] = 1.0
        if lost > 1 or not scaled_backward(band, band.size - 1, x[start:], powers[start:]):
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
    tilted: LevelBlocks,
    rates: Floats,
    steps: Floats,
    classes: Ints,
    decays: Floats,
    exits: Floats,
    search: tuple[float, float, int],
) -> None:
    """Refine each guess at log z by bisection, writing the rates of the sum of A_k z^k into `tilted`.

    Every pivot of minus that matrix is positive if and only if z lies between 1 and the root.
    """
    first, order, starts = tilted.generator.first, tilted.levels.order, tilted.levels.starts
    for k in range(len(classes)):
        n, low, high = classes[k], search[0], search[1]
        for _ in range(search[2]):
            middle = math.sqrt(low * high)
            for i, state in enumerate(order[starts[n] : starts[n + 1]]):
                exits[i] = 0.0
                for edge in range(first[state], first[state + 1]):
                    gain = rates[edge] * math.expm1(middle * decays[k] * steps[edge]) if steps[edge] else 0.0
                    tilted.generator.rates[edge] = rates[edge] + gain
                    exits[i] -= gain
            band = load_level(tilted, n)
            if eliminate(
                Band(band.entries, band.shape, exits, band.pivots, band.size, band.stride), band.size
            ):
                high = middle
            else:
                low = middle
        decays[k] *= math.sqrt(low * high)
