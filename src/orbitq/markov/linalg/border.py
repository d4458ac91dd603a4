"""The stationary distribution of a chain whose levels would be narrow but for resets or far jumps.

A *hub* is a state that a great many others jump to, as the empty state is after a disaster. The hubs are a
border of the generator. Without them the chain leaks, and has a fundamental matrix N. Censored to the hubs
H, it has the rates Q[H, H] + Q[H, :] N Q[:, H], and their distribution p gives the rest as p Q[H, :] N.

Far jumps F that land all over are taken for leaks too. Then N = M + M F M + M F M F M + ..., where M is the
inverse of a band, and term k has the paths with k far jumps. If term k is at most e times the sum so far in
every state, all the later ones together are at most (k + 1) e times the whole. So the series is summed to
rounding error, state by state. Nothing is subtracted anywhere, as in GTH elimination.
"""

from collections.abc import Callable

import numpy as np

from orbitq import progress
from orbitq.arrays import Flags, Floats, Ints
from orbitq.kernels import bare_kernel
from orbitq.limits import current_limits
from orbitq.markov.linalg.ascent import stationary_by_levels
from orbitq.markov.linalg.blocks import level_blocks
from orbitq.markov.linalg.fundamental import LevelInverse
from orbitq.markov.linalg.gth import Band, as_columns, backward, banded, eliminate, forward
from orbitq.markov.linalg.levels import Levels, arrange_by
from orbitq.markov.linalg.products import PAD
from orbitq.markov.linalg.reduction import reduce_levels
from orbitq.markov.statespace.generator import SparseGenerator

_CROWD = 100  # a hub has more edges into it than this, and ten times as many as the average state
_MOST_HUBS = 512
_FAR = 16  # a longer step is a far jump
_PILOT_JUMPS = 6
_FEWEST_TERMS, _MOST_TERMS = 20, 5000
_ROUNDING = float(np.finfo(float).eps)
_LOST = 1e-300  # a time below this may have lost its digits to underflow
_HARMLESS = 1e-280

# Takes some rows w, which it may overwrite, and gives each w N. None if they cannot be found.
_Times = Callable[[Floats], Floats | None]


def find_hubs(generator: SparseGenerator) -> Flags:
    """Which states are hubs. None is if they would be too many for a border."""
    entering = np.bincount(generator.targets, minlength=generator.size)
    hubs = entering > max(_CROWD, 10 * len(generator.targets) / generator.size)
    return hubs & (np.count_nonzero(hubs) <= _MOST_HUBS)


def without(generator: SparseGenerator, hubs: Flags) -> tuple[SparseGenerator, Floats]:
    """The generator with no edge into or out of a hub, and the rate at which each state then leaks."""
    sources = generator.sources
    dropped = hubs[sources] | hubs[generator.targets]
    leaks = np.bincount(sources[dropped], generator.rates[dropped], generator.size)
    return generator.with_edges(~dropped), leaks.astype(float, copy=False)


def stationary_around_hubs(
    generator: SparseGenerator, hubs: Flags, inner: SparseGenerator, leaks: Floats, levels: Levels
) -> Floats | None:
    """The distribution, given the `levels` of the chain `without` its hubs. None if it is out of range."""
    task = f"Solving {generator.size:,} states, level by level"
    blocks = level_blocks(inner, levels)._replace(leaks=leaks[levels.order])
    reduction = reduce_levels(blocks, task, fundamental=True)
    if reduction is None:
        return None

    def times(inflows: Floats) -> Floats:
        columns = as_columns(inflows)
        LevelInverse(blocks, reduction, task).multiply(columns, left=True)
        return columns[:, : len(inflows)].T

    return _from_border(generator, hubs, times)


def stationary_by_band(
    generator: SparseGenerator, values: Ints, hubs: Flags, most_work: float
) -> Floats | None:
    """The distribution, from one band that has the states in the order of a variable's `values`.

    None if there is no hub and no far jump, if it takes more than `most_work` multiplications, or if it is
    out of range.
    """
    size, sources, targets = generator.size, generator.sources, generator.targets
    near = np.abs(values[targets] - values[sources]) <= _FAR
    inside = ~(hubs[sources] | hubs[targets])
    leaping = bool((inside & ~near).any())
    if not (leaping or hubs.any()):
        return None
    order, places = values.argsort(kind="stable"), np.empty(size, dtype=np.int32)
    places[order] = np.arange(size, dtype=np.int32)
    rows, columns = places[sources], places[targets]
    width = float(np.abs(rows - columns)[inside & near].max(initial=1))
    per_term = (2 * size * width + len(rows)) * (1 + np.count_nonzero(hubs))
    terms = int(min(_MOST_TERMS, (most_work - size * width**2) / per_term))
    if terms < (_FEWEST_TERMS if leaping else 1) or 32 * size * (width + 16) > current_limits().memory:
        return None

    def factored(kept: Flags) -> Band | None:
        leaks = np.bincount(rows, generator.rates * ~kept, size).astype(float, copy=False)
        band = banded(rows[kept], columns[kept], generator.rates[kept], leaks)
        return None if eliminate(band, size) else band

    if leaping:
        # The series ends when the paths reach a hub. So the busiest state after a few far jumps is made one.
        if (first := factored(inside & near)) is None:
            return None
        visits, leaps = np.ones(size), np.flatnonzero(~(inside & near))
        for _ in range(_PILOT_JUMPS):
            flows = visits[rows[leaps]] * generator.rates[leaps]
            visits = _solved(first, np.bincount(columns[leaps], flows / flows.sum(), size).astype(float))
        hubs = hubs.copy()
        hubs[np.argmax(visits[places] * generator.totals)] = True
        inside, first = ~(hubs[sources] | hubs[targets]), None
    if (band := factored(inside & near)) is None:
        return None
    far = inside & ~near
    jumps = SparseGenerator.from_edges(size, rows[far], columns[far], generator.rates[far])

    def times(inflows: Floats) -> Floats | None:
        for inflow in inflows:
            found = _summed(band, jumps, inflow[order], terms) if leaping else _solved(band, inflow[order])
            if found is None:
                return None
            inflow[order] = found
        return inflows

    return _from_border(generator, hubs, times)


def _solved(band: Band, inflow: Floats) -> Floats:
    """The time that an inflow spends in each state of an eliminated band, in its place."""
    forward(band, 0, inflow, 1)
    backward(band, 0, inflow, 1)
    return inflow


def _summed(band: Band, jumps: SparseGenerator, term: Floats, most_terms: int) -> Floats | None:
    """The sum of the series for the inflow `term`. None if it needs more terms."""
    total, following = np.zeros((2, band.size))
    for count in range(1, most_terms + 1):
        if _add_term(jumps, _solved(band, term), _ROUNDING / count, total, following):
            return total
        term, following = following, term
        progress.report(f"Solving {band.size:,} states: paths with {count:,} far jumps")
    return None


@bare_kernel
def _add_term(jumps: SparseGenerator, term: Floats, share: float, total: Floats, following: Floats) -> bool:
    """Move `term` to `total`, and the flow of its far jumps to `following`. True if it was negligible."""
    first, targets, rates = jumps
    negligible = True
    for state in range(len(term)):
        time, term[state] = term[state], 0.0
        if time > _LOST:
            total[state] += time
            negligible &= time <= share * total[state]
            for edge in range(first[state], first[state + 1]):
                following[np.uint32(targets[edge])] += time * rates[edge]
    return negligible


def _from_border(generator: SparseGenerator, hubs: Flags, times: _Times) -> Floats | None:
    """Solve the chain censored to the hubs, and from it the rest."""
    members = np.flatnonzero(hubs)
    count, entering = len(members), np.flatnonzero(hubs[generator.targets])
    sources, rates = generator.sources[entering], generator.rates[entering]
    entered = members.searchsorted(generator.targets[entering])

    def outflow(chosen: Ints, weights: Floats) -> Floats:
        """The flow from these hubs into each other state."""
        flow = np.zeros(generator.size)
        for hub, weight in zip(chosen, weights, strict=True):
            edges = slice(generator.first[hub], generator.first[hub + 1])
            np.add.at(flow, generator.targets[edges], weight * generator.rates[edges])
        flow[members] = 0
        return flow

    censored = np.zeros((count, count))
    for start in range(0, count if count > 1 else 0, PAD):
        rows = times(np.array([outflow(hub, np.ones(1)) for hub in members[start : start + PAD, None]]))
        if rows is None:
            return None
        for k, row in enumerate(rows, start):
            row[members[k]] = 1
            censored[k] = np.bincount(entered, row[sources] * rates, count)
    weights = _dense_stationary(censored)
    if weights is None or (rows := times(outflow(members, weights)[None])) is None:
        return None
    law = rows[0].copy()
    law[members] = weights
    total = law.sum()
    if (lost := law < _LOST / _ROUNDING).any():
        # What underflowed in a valley may be all that leads to a second mode. Follow the most that it can be.
        beyond = None if lost[members].any() else times((lost * generator.totals)[None])
        if beyond is None or not _LOST * beyond.max() < _HARMLESS * total:
            return None
    return law / total if np.isfinite(total) else None


def _dense_stationary(rates: Floats) -> Floats | None:
    """The distribution of a small chain. None if one of its rates may have been lost to underflow."""
    size = len(rates)
    if size == 1:
        return np.ones(1)
    sources, targets = np.nonzero((rates > _HARMLESS) & ~np.eye(size, dtype=bool))
    generator = SparseGenerator.from_edges(size, sources, targets, rates[sources, targets])
    if not np.isfinite(rates).all() or generator.classes()[1] > 1:
        return None
    whole = arrange_by(generator, np.arange(size)[:, None], np.zeros(size, dtype=np.int32))
    with progress.labelled(f"Weighing {size:,} states that many others jump to"):
        return stationary_by_levels(generator, whole)
