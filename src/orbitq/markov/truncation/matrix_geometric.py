"""The matrix-geometric tail (Neuts), for a chain whose levels are all alike past some point.

Levels are grouped into blocks so that no jump skips one, which gives a quasi-birth-and-death process (QBD).
With A0, A1 and A2 the rates up, across and down, G is the distribution of the phase on first coming down a
block. It is found by logarithmic reduction (Latouche and Ramaswami), with every inverse taken by GTH
elimination. The rates A0 G stand in for all higher blocks, and then each block's probabilities are the
previous block's times R = A0 (-A1 - A0 G)^-1. Means of polynomials are summed in closed form, so the answer
has no cut-off and its cost does not grow with the load.
"""

import math
from dataclasses import dataclass

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Ints
from orbitq.errors import LimitError
from orbitq.limits import current_limits
from orbitq.markov.linalg.gth import sojourn
from orbitq.markov.statespace.asymptotic_form import asymptotic_form
from orbitq.markov.statespace.exploring import Space, explore
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.statespace.survey import Survey
from orbitq.markov.stationary import StationaryDistribution, stationary
from orbitq.markov.statistics import integrand, quantiles, tally_statistics
from orbitq.markov.truncation.accuracy import Steady, require_tolerance, rounding_errors
from orbitq.model.expressions.tape import Tape
from orbitq.model.measures import TIMED
from orbitq.model.process import Process

_MOST_PHASES = 1500
_MOST_LISTED = 2_000_000  # states of the tail that are listed for the distributions
_DOUBLINGS = 64  # each doubles the height of the excursions counted, so these reach past any count


@dataclass(frozen=True, eq=False)
class _Blocks:
    """The chain up to the first typical block, whose states are `members`, and the rates out of it."""

    space: Space
    members: Ints
    up: Floats
    across: Floats
    down: Floats


def solve_geometric(process: Process, survey: Survey, cutoff: int, tolerance: float) -> Steady | None:
    """The steady state; None if the tail is not of this form, or a cut-off at `cutoff` is as cheap."""
    [(axis, growth)] = survey.growing.items()
    if not growth.homogeneous or process.axes[axis].high < math.inf:
        return None
    terms = [integrand(process, statistic) for statistic in process.measures.statistics]
    form = asymptotic_form(Tape(terms, len(process.axes)), axis, growth.tops)
    pairs = zip(form.polynomials, process.measures.statistics, strict=True)
    degree = max(((len(each) - 1) * (1 + (statistic.kind == "var")) for each, statistic in pairs), default=0)
    height = max(growth.rise, growth.fall)
    settled = int(max(process.axes[axis].start, growth.breakpoints.max(initial=process.axes[axis].low))) + 1
    # The blocks are alike only above where the boundary's own jumps land.
    generator, values = survey.space.generator, survey.space.states[:, axis]
    landings = values[generator.targets][values[generator.sources] < settled]
    settled = max(settled, int(landings.max(initial=settled)) - height)
    if degree > 3 or any(np.isnan(polynomial[0]).any() for polynomial in form.polynomials):
        return None
    if cutoff < settled + 150 * height or settled > survey.space.cutoffs[axis]:
        return None
    blocks = _blocks(process, survey, axis, settled + 4 * height, height)
    ratio = None if blocks is None else _rate_matrix(blocks)
    if blocks is None or ratio is None:
        return None
    base = _boundary_law(blocks, ratio[1])
    if base is None:
        return None
    least = math.ceil((int(form.breakpoints.max(initial=0)) - settled) / height)
    tail = _list_tail(blocks, ratio[0], base, axis, height, least, tolerance)
    return None if tail is None else _steady(process, *tail, len(blocks.members), tolerance)


def _blocks(process: Process, survey: Survey, axis: int, first: int, height: int) -> _Blocks | None:
    space = explore(process, {**survey.space.cutoffs, axis: first + 6 * height})
    block = (space.states[:, axis] - first) // height
    members = []
    for offset in (-1, 0, 1):
        chosen = np.flatnonzero(block == offset)
        members.append(chosen[np.lexsort(space.states[chosen].T)])
    size = len(members[1])
    shift = height * np.eye(space.states.shape[1], dtype=np.int64)[axis]
    skips = (block[space.generator.sources] < 0) & (block[space.generator.targets] > 0)
    contained = space.cut_axes == [axis] and not skips.any() and (block[space.cuts[:, 0]] >= 0).all()
    alike = all(
        np.array_equal(space.states[members[k]] + shift, space.states[members[k + 1]]) for k in (0, 1)
    )
    if not (contained and alike and 0 < size <= _MOST_PHASES):
        return None
    slots = np.empty(len(block), dtype=np.int64)
    slots[np.concatenate(members)] = np.arange(3 * size)
    sources = space.generator.sources
    leaving = block[sources] == 0
    rates = np.zeros((size, 3 * size))
    entries = slots[sources[leaving]] - size, slots[space.generator.targets[leaving]]
    np.add.at(rates, entries, space.generator.rates[leaving])
    down, across, up = np.hsplit(rates, 3)
    return _Blocks(space.among(block <= 0), (np.cumsum(block <= 0) - 1)[members[1]], up, across, down)


def _rate_matrix(blocks: _Blocks) -> tuple[Floats, Floats] | None:
    """The rate matrix R, and the rates A0 G of the excursions above a block. None if G does not converge."""
    size, exits = len(blocks.up), blocks.down.sum(axis=1)
    times = sojourn(blocks.across, exits + blocks.up.sum(axis=1), np.eye(size))
    up, down = times @ blocks.up, times @ blocks.down
    returns, escapes = down.copy(), up.copy()
    for _ in range(_DOUBLINGS):
        twice_up, twice_down = up @ up, down @ down
        times = sojourn(up @ down + down @ up, (twice_up + twice_down).sum(axis=1), np.eye(size))
        up, down = times @ twice_up, times @ twice_down
        returns += escapes @ down
        escapes = escapes @ up
        if escapes.sum(axis=1).max() < 1e-40:
            excursions = blocks.up @ (returns / returns.sum(axis=1)[:, None])
            return sojourn(blocks.across + excursions, exits, blocks.up), excursions
        progress.report("Finding the matrix-geometric tail")
    return None


def _boundary_law(blocks: _Blocks, excursions: Floats) -> Floats | None:
    generator, (rows, columns) = blocks.space.generator, np.nonzero(excursions)
    censored = SparseGenerator.from_edges(
        generator.size,
        np.concatenate([generator.sources, blocks.members[rows]]),
        np.concatenate([generator.targets, blocks.members[columns]]),
        np.concatenate([generator.rates, excursions[rows, columns]]),
    )
    labels, count = censored.classes()
    if np.count_nonzero(censored.closed(labels, count)) > 1:
        return None
    law = stationary(censored.among(labels == 0)[0], blocks.space.states[labels == 0])
    probabilities = np.zeros(generator.size)
    probabilities[labels == 0] = law.probabilities
    return probabilities if law.check is None else None


def _geometric_sum(ratio: Floats) -> Floats:
    """(I - R)^-1 as (I + R) (I + R^2) (I + R^4) ..., which unlike an inverse keeps rare phases accurate."""
    total, power = np.eye(len(ratio)), ratio
    for _ in range(_DOUBLINGS):
        more = total @ power
        if (more <= 1e-18 * total).all():
            return total
        total, power = total + more, power @ power
    raise LimitError("the load is too close to capacity to sum the tail in floating point.")


def _list_tail(
    blocks: _Blocks, ratio: Floats, base: Floats, axis: int, height: int, least: int, tolerance: float
) -> tuple[Ints, Floats, int] | None:
    """States, their weights, and how many of them are real states with their true probabilities.

    The blocks are listed until what is left is negligible or the list is long. Four more blocks stand in for
    the rest, weighted as in a quadrature rule that is exact for every cubic in the level.
    """
    size = len(ratio)
    most = min(_MOST_LISTED, current_limits().states) // size
    if least > most:
        return None
    total = _geometric_sum(ratio)
    left, power = total.sum(axis=1), ratio
    listed = (base[blocks.members] @ ratio)[None]
    negligible = 1e-3 * tolerance * (1 + listed[0] @ left)
    while len(listed) < most and (len(listed) < least or listed[-1] @ left > negligible):
        listed = np.vstack([listed, listed[: most - len(listed)] @ power])
        power = power @ power
    count = min(len(listed), max(least, int(np.searchsorted(-(listed @ left), -negligible))) + 1)
    # The sums of k (k - 1) ... (k - j + 1) R^k over k are j! R^j (I - R)^-(j + 1).
    falling = [listed[count - 1] @ ratio @ total]
    for order in (1, 2, 3):
        falling.append(order * falling[-1] @ ratio @ total)
    spacing = max(1, round(falling[1].sum() / max(falling[0].sum(), 1e-300)))
    nodes = spacing * np.array([0, 1, 3, 7])
    basis = np.cumprod(np.vstack([np.ones(4), nodes, nodes - 1, nodes - 2]), axis=0)
    scales = float(spacing) ** np.arange(4)[:, None]
    stand_ins = np.linalg.solve(basis / scales, np.array(falling) / scales)
    steps = np.concatenate([np.arange(count), count + nodes]) + 1
    tail = np.tile(blocks.space.states[blocks.members], (len(steps), 1))
    tail[:, axis] += np.repeat(height * steps, size)
    weights = np.concatenate([base, listed[:count].ravel(), stand_ins.ravel()])
    return np.vstack([blocks.space.states, tail]), weights / weights.sum(), len(base) + count * size


def _steady(
    process: Process, states: Ints, weights: Floats, real: int, phases: int, tolerance: float
) -> Steady | None:
    counted = tally_statistics(process, states, weights)
    values = counted.means.copy()
    errors = np.abs(rounding_errors(counted, 2**53, per_step=1.5 if phases == 1 else 6.0))
    beyond = max(0.0, float(weights[real:].sum()))
    for k, statistic in enumerate(process.measures.statistics):
        if statistic.kind in TIMED:
            values[k] = np.nan
        elif statistic.kind == "quantile":
            shares = [statistic.argument + shift for shift in (-2 * beyond, 2 * beyond)]
            low, high = quantiles(statistic.term, states[:real], weights[:real], shares)
            if low != high or shares[1] >= 1:
                return None
            values[k], errors[k] = low, 0.0
    warnings = require_tolerance(process, values, errors, counted.magnitudes, tolerance)
    if beyond > tolerance:
        warnings.append(
            f"The distributions stop after {real:,} states, leaving out a probability of {beyond:.3g}. "
            "The measures count the whole tail."
        )
    law = StationaryDistribution(weights[:real], "a matrix-geometric tail")
    return Steady(process, states[:real], law, None, {}, beyond, values, errors, warnings)
