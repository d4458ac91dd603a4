"""Widening the region until the bound on the error meets the tolerance, or until that is seen not to pay."""

import math
from contextlib import suppress
from dataclasses import replace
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
_EXTREME = 1e-12  # a quantile this near to 0 or 1 needs all the states
_WALKABLE = 10_000  # the longest range of a variable that walkers cross from end to end
_MOST_REGIONS, _LEAST_ROOM = 20, 50_000
# All of these are depths, as in `extrapolation`.
_EDGE = 1.5  # between a state at the edge and the flow that it drops
_SPARE = 3.0  # a region aims deeper by this much, since a near miss costs a whole solve
_LEAST_KNOWN = 3.0
_UNSEEN = 35.0  # where to stop looking for the states that a measure needs
# How many times deeper than is known a region may reach, by the number of long variables. With more of
# them, a wrong guess costs more, and a smaller region before it less.
_MOST_STEPS = (4.0, 4.0, 3.0, 2.0)


def wide_axes(process: Process) -> Ints:
    """The variables to prune along.

    There are none unless the states have a shape: one alone is simply cut.
    """
    axes = sorted({*cuttable(process), *(k for k, a in enumerate(process.axes) if a.high - a.low >= _WIDE)})
    return np.array(axes if 1 < len(axes) <= _MOST_WIDE and not process.auxiliary else [], dtype=np.int64)


def can_be_walked(process: Process) -> bool:
    """Whether walkers can get to both ends of every variable's range, so that no certificate is needed."""
    return all(axis.high - axis.low <= _WALKABLE for axis in process.axes)


def solve_pruned(process: Process, tolerance: float, certificate: Stable | None = None) -> Steady | None:
    """The steady state from the likely states. None if that does not pay, or if the error has no good bound.

    Without a `certificate` the process must be one that `can_be_walked`, and is pruned only if it is large.
    """
    axes, spans = wide_axes(process), np.array([axis.high - axis.low + 1.0 for axis in process.axes])
    # An extreme quantile lies among the very states that would be left out.
    shares = [each.argument for each in process.measures.statistics if each.kind == "quantile"]
    if not len(axes) or spans.prod() < LARGE or any(min(share, 1 - share) < _EXTREME for share in shares):
        return None
    with suppress(LimitError):
        visited, depths = _pilot(process, spans)
        crowded = np.minimum(1, 3 * (np.ptp(visited, axis=0) + 1) / spans)[axes].prod() > 0.3
        if certificate or (not crowded and _has_more_than(process, 2 * LARGE)):
            bound, most = Bound(process, certificate), min(current_limits().states, spans.prod() / 2)
            known = max(float(depths.max()), float(depths.min()) + 1)
            region = region_to(axes, bound.long, visited, depths, known, known)
            return _widen(process, tolerance, bound, region, visited[depths.argmin()], most)
    return None


def _has_more_than(process: Process, count: int) -> bool:
    try:
        return len(first_states(process, {}, count)) >= count
    except LimitError:
        return True


def _pilot(process: Process, spans: Floats) -> tuple[Ints, Floats]:
    """The states that a short simulation visits after warming up, and their depths."""
    progress.report("Finding the likely states")
    steps = int(max(_PILOT_STEPS, 12 * spans[spans <= _WALKABLE].max(initial=0)))
    starts = np.tile(process.start, (_PILOTS, 1))
    paths = walk(jump_table(process, {}), starts, steps, np.random.default_rng(0))
    states = paths.states[steps // 2 :: steps // 600].reshape(-1, len(spans))
    firsts, groups = grouped(row_keys(states))
    return states[firsts], -np.log(np.bincount(groups) / len(states))


def _widen(
    process: Process, tolerance: float, bound: Bound, region: Region, seed: Ints, most: float
) -> Steady | None:
    """Solve on ever wider regions, of up to `most` states."""
    bounded, limits = True, current_limits()
    for count in range(_MOST_REGIONS):
        # The first region has only the commonest states, so the last would be many times as large.
        room = limits.states if count else max(_LEAST_ROOM, limits.states // 30)
        with replace(limits, states=min(room, limits.states)):
            part = restrict(process, region, seed, bounded)
        plan = _plan(part, bound, tolerance)
        if plan.is_last:
            # Measuring the return time first lets the last region allow for it.
            if not bound.measure(part, plan.region(region.axes, bound) if plan.missing else region):
                return None
            plan = _plan(part, bound, tolerance)
        if plan.missing:
            density = len(part.states) / region.volume
            region, seed = plan.region(region.axes, bound), part.busiest
            power = (
                len(region.axes) + len(bound.long)
            ) / 2  # 1 for a geometric tail, and 1/2 for a normal one
            if plan.is_hopeless(most, power) or density * region.volume > 2 * most:
                return None
        elif (current := bound.errors(part)).too_loose(tolerance):
            bounded = False
        else:
            return current.accepted(tolerance) if bound.has_seen_every_jump(part) else None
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
    most_step: float

    @property
    def is_last(self) -> bool:
        """Whether no more than one further region should be needed."""
        within_reach = self.most_step * (self.known - self.least) >= self.needed - self.least
        return not self.missing or (self.missing < math.inf and within_reach)

    def is_hopeless(self, most: float, power: float) -> bool:
        """Whether the last region would have over `most` states,
        if they grow as this `power` of the depth.
        """
        size = len(self.part.states)
        if self.missing == math.inf:
            return self.part.depth > _UNSEEN or size > most / 20
        return bool(size * (1 + self.missing / (self.known - self.least + 3)) ** power > most)

    def region(self, axes: Ints, bound: Bound) -> Region:
        part, wanted, rise = self.part, self.needed, self.known - self.least
        if not self.is_last:
            part_way = max(
                (wanted - self.least) / self.most_step * 1.3 + 3, 1.3 * rise
            )  # one step short, and a margin
            wanted = self.least + min(self.most_step * rise, part_way)
        # The state that drops the most flow counts as known, however deep it seems.
        kept = (part.depths <= self.known) | (part.dropped == part.dropped.max())
        return region_to(axes, bound.long, part.states[kept], part.depths[kept], self.known, wanted)


def _plan(part: Restriction, bound: Bound, tolerance: float) -> _Plan:
    [excess] = bound.errors(part).excesses(tolerance).values()
    missing, least = 0.0 if excess <= 1 else math.log(excess), float(part.depths.min())
    edge = float(np.log(part.flows.sum() / part.dropped.max())) - _EDGE
    known, needed = max(edge, least + _LEAST_KNOWN), edge + min(missing, _UNSEEN) + _SPARE
    return _Plan(part, missing, least, known, needed, _MOST_STEPS[min(3, len(bound.long))])
