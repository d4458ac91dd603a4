"""Widening the region until the bound on the error meets the tolerance, or until that is seen not to pay."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Ints
from orbitq.errors import LimitError
from orbitq.limits import current_limits
from orbitq.markov.stability.certificates import Stable
from orbitq.markov.statespace.exploring import first_states, jump_table
from orbitq.markov.statespace.grouping import grouped, row_keys
from orbitq.markov.statespace.region import Region
from orbitq.markov.statespace.survey import cuttable
from orbitq.markov.statespace.walks import walk
from orbitq.markov.truncation.accuracy import Steady
from orbitq.markov.truncation.pruning.bound import Bound
from orbitq.markov.truncation.pruning.extrapolation import region_to
from orbitq.markov.truncation.pruning.restriction import Restriction, restrict
from orbitq.model.process import Process

LARGE = 150_000  # states, from which pruning is tried
_WIDE, _MOST_WIDE = 16, 6  # variables with more values than the first are pruned, if they are so few
_PILOTS, _PILOT_STEPS = 16, 1500
_MOST_REGIONS = 20
# All of these are depths, as in `extrapolation`.
_EDGE = 1.5  # between a state at the edge and the flow that it drops
_SPARE = 3.0  # a region aims deeper by this much, since a near miss costs a whole solve
_LEAST_KNOWN = 3.0
_UNSEEN = 35.0  # where to stop looking for the states that a measure needs
# A region reaches at most 4 times as deep as is known. Before the last, it goes this share of the way.
_MOST_STEP, _PART_WAY = 4.0, 0.36


def wide_axes(process: Process) -> Ints:
    """The variables to prune along.

    There are none unless the states have a shape: one alone is simply cut.
    """
    axes = sorted({*cuttable(process), *(k for k, a in enumerate(process.axes) if a.high - a.low >= _WIDE)})
    return np.array(axes if 1 < len(axes) <= _MOST_WIDE and not process.auxiliary else [], dtype=np.int64)


def solve_pruned(process: Process, tolerance: float, certificate: Stable | None = None) -> Steady | None:
    """The steady state from the likely states. None if that does not pay, or if the error has no good bound.

    A process with long variables needs a `certificate`. A finite one is pruned only if it is large.
    """
    axes, spans = wide_axes(process), np.array([axis.high - axis.low + 1.0 for axis in process.axes])
    if not len(axes) or spans.prod() < LARGE:
        return None
    with suppress(LimitError):
        visited, depths = _pilot(process, spans)
        crowded = np.minimum(1, 3 * (np.ptp(visited, axis=0) + 1) / spans)[axes].prod() > 0.3
        if certificate or not (crowded or len(first_states(process, {}, LARGE)) < LARGE):
            bound, most = Bound(process, certificate), min(current_limits().states, spans.prod() / 2)
            known = max(float(depths.max()), float(depths.min()) + 1)
            region = region_to(axes, bound.long, visited, depths, known, known)
            return _widen(process, tolerance, bound, region, visited[depths.argmin()], most)
    return None


def _pilot(process: Process, spans: Floats) -> tuple[Ints, Floats]:
    """The states that a short simulation visits after warming up, and their depths."""
    progress.report("Finding the likely states")
    steps = int(max(_PILOT_STEPS, 12 * spans[spans < 2000].max(initial=0)))
    starts = np.tile(process.start, (_PILOTS, 1))
    paths = walk(jump_table(process, {}), starts, steps, np.random.default_rng(0))
    states = paths.states[steps // 2 :: steps // 600].reshape(-1, len(spans))
    firsts, groups = grouped(row_keys(states))
    return states[firsts], -np.log(np.bincount(groups) / len(states))


def _widen(
    process: Process, tolerance: float, bound: Bound, region: Region, seed: Ints, most: float
) -> Steady | None:
    """Solve on ever wider regions, of up to `most` states."""
    bounded = True
    for _ in range(_MOST_REGIONS):
        part = restrict(process, region, seed, bounded)
        plan = _plan(part, bound, tolerance)
        if plan.is_last:
            # Measuring the return time first lets the last region allow for it.
            if not bound.measure(part, plan.region(region.axes, bound) if plan.missing else region):
                return None
            plan = _plan(part, bound, tolerance)
        if plan.missing:
            if plan.is_hopeless(most, len(region.axes)):
                return None
            region, seed = plan.region(region.axes, bound), part.busiest
        elif (current := bound.errors(part)).too_loose(tolerance):
            bounded = False
        else:
            return current.accepted(tolerance)
    return None


class _Plan(NamedTuple):
    """How to go on from `part`, whose dropped flow should be deeper by `missing`.

    The other depths are those of the busiest state, of the states that can be relied on, and of those that
    the last region must hold.
    """

    part: Restriction
    missing: float
    least: float
    known: float
    needed: float

    @property
    def is_last(self) -> bool:
        """Whether no more than one further region should be needed."""
        within_reach = _MOST_STEP * (self.known - self.least) >= self.needed - self.least
        return not self.missing or (self.missing < math.inf and within_reach)

    def is_hopeless(self, most: float, dimensions: int) -> bool:
        """Whether the last region would have over `most` states, even if all the tails were normal."""
        size = len(self.part.states)
        if self.missing == math.inf:
            return self.part.depth > _UNSEEN or size > most / 20
        return bool(size * (1 + self.missing / (self.known - self.least + 3)) ** (dimensions / 2) > most)

    def region(self, axes: Ints, bound: Bound) -> Region:
        part, wanted, rise = self.part, self.needed, self.known - self.least
        if not self.is_last:
            part_way = max(_PART_WAY * (wanted - self.least) + 3, 1.5 * rise)
            wanted = self.least + min(_MOST_STEP * rise, part_way)
        # The state that drops the most flow counts as known, however deep it seems.
        kept = (part.depths <= self.known) | (part.dropped == part.dropped.max())
        return region_to(axes, bound.long, part.states[kept], part.depths[kept], self.known, wanted)


def _plan(part: Restriction, bound: Bound, tolerance: float) -> _Plan:
    [excess] = bound.errors(part).excesses(tolerance).values()
    missing, least = 0.0 if excess <= 1 else math.log(excess), float(part.depths.min())
    edge = float(np.log(part.flows.sum() / part.dropped.max())) - _EDGE
    return _Plan(part, missing, least, max(edge, least + _LEAST_KNOWN), edge + min(missing, _UNSEEN) + _SPARE)
