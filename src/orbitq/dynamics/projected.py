"""A wait in the steady state of a station with a long orbit, by Galerkin projection along the orbit.

One more customer in orbit changes little for the tagged one, so polynomials of low degree can stand for all
the orbit's values. The projection needs the mean time that the tagged customer spends in each state, and
Little's law gives it: the stationary probability of the station's state, times the number of customers who
are at that place and rank, over the rate at which customers are offered.

So it is also known beforehand which states the customer is too unlikely ever to be in, and they are left out.
"""

import copy
from typing import Self

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.dynamics.waits import TASK, Wait
from orbitq.markov.statistics import EPSILON
from orbitq.markov.transient.galerkin import COARSE, FINE, FINISHED, PENDING, AbsorbingChain, Projection
from orbitq.markov.transient.lines import Lines, knots_of, positions_in
from orbitq.markov.transient.runs import Index
from orbitq.markov.transient.solver import SparseDistribution
from orbitq.markov.transient.stiff import resolvent_cost
from orbitq.markov.transient.windows import poisson_weights
from orbitq.markov.truncation.accuracy import Steady
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import total
from orbitq.stations.tagged import GONE, Tagged
from orbitq.stations.transitions import Place

# Far more flows over the stationary law's cut-offs than lies beyond them, so that law must misplace less.
TIGHTER = 30.0

_FEWEST_STATES = 3000  # of the tagged customer's chain; fewer are followed quickly one by one
_SHORTEST = 6  # the mean length of the lines, below which polynomials save nothing
_COUNTS: tuple[int, ...] = (8, 16, 32)  # polynomials on a line, in the order in which they are tried
_SAFETY = 2.0
_STIFF_STEPS = 20  # about how many steps with the resolvent a wait takes


class NotSmoothError(Exception):
    """A projection would not be accurate or not be quick, so the customer must be followed state by state."""


def worth_projecting(tagged: Tagged, steady: Steady, budget: float) -> bool:
    """Whether the tagged customer's chain is large, has an orbit, and has states of known weight."""
    if not tagged.station.orbits or tagged.forgets or tagged.question.quantity == "retries":
        return False
    likely = steady.states[steady.law.probabilities > budget]
    sizes = [(likely if place.ordered else likely > 0)[:, place.position].sum() for place in tagged.places]
    return bool(sum(sizes) >= _FEWEST_STATES)


class ProjectedWait(Wait):
    """A `Wait` for which one pass of uniformization serves all times. `waiting` stays as it is at time 0.

    Raises:
        NotSmoothError: At any time, if the customer is better followed state by state.
    """

    def __init__(self, tagged: Tagged, law: SparseDistribution, budget: float) -> None:
        super().__init__(tagged, law, budget)
        self._at_once, self._error = self.started, 0.0
        self._pending, self._density = super().pending, super().density()
        self._passage = _Passage(tagged, law, self.waiting, budget)

    @property
    def pending(self) -> float:
        return self._pending

    def error_of(self, share: float) -> float:
        return super().error_of(share) + self._error

    def density(self) -> float:
        return self._density

    def at(self, time: float) -> Self:
        later = copy.copy(self)
        later.time = time
        if time > 0 and len(self.waiting.masses):
            shares, later._error = self._passage.at(time)
            finished, later._pending, later._density = shares.clip(min=0).tolist()
            later.started = self._at_once + finished
        return later


class _Passage:
    """The projection of the lowest degree that is accurate enough. It is made when it is first needed."""

    def __init__(
        self, tagged: Tagged, law: SparseDistribution, start: SparseDistribution, budget: float
    ) -> None:
        jumps, where = tagged.process.jumps, tagged.axis
        failing = total(jump.rate for jump in jumps if jump.updates[where] == GONE)
        going_on = [jump for jump in jumps if jump.updates[where] >= 0]  # type: ignore[operator]
        self._chain = AbsorbingChain(going_on, tagged.finishing, failing, start)
        self._budget, self._counts = budget, _COUNTS
        self._index = Index(*_lines(tagged, law, budget))
        if not self._index.fits:
            raise NotSmoothError
        size, longest = int(self._index.lines.lengths.sum()), self._index.lines.lengths.max()
        self._most_work = _STIFF_STEPS * resolvent_cost(size, size / longest)
        self._projection: Projection | None = None

    def at(self, time: float) -> tuple[Floats, float]:
        """The share that has finished, the share that is pending and the density, and the shares' error."""
        while self._counts:
            if self._projection is None:
                self._projection = Projection(self._chain, self._index, self._counts[0], TASK)
            projection, negligible = self._projection, self._budget / 20
            if projection.fastest * time * projection.work > self._most_work:
                break
            weights, omitted = poisson_weights(projection.fastest * time, negligible)
            projection.extend(len(weights), negligible)
            fine, coarse = (projection.history[: len(weights), which] for which in (FINE, COARSE))
            # The two projections may agree at some time by chance, so all earlier times are compared too.
            difference = float(np.abs(fine - coarse)[:, [FINISHED, PENDING]].max())
            rounding = EPSILON * float(2 * np.abs(fine[:, PENDING]).sum() + 64 * fine[0, PENDING])
            if difference <= 2 * self._budget + rounding:
                error = _SAFETY * (difference + projection.lost + omitted) + rounding
                return (weights[:, None] * fine).sum(axis=0), error
            self._projection, self._counts = None, self._counts[1:]
        raise NotSmoothError


def _lines(tagged: Tagged, law: SparseDistribution, budget: float) -> tuple[Lines, int]:
    """The customer's likely states, weighted by the mean time spent in each, and the axis of their lines."""
    station = tagged.station
    formulas = [tagged.arrivals()[0], total(jump.rate for jump in station.jumps)]
    offered, rates = Tape(formulas, tagged.axis).evaluate(law.states)
    if budget < EPSILON or not offered.any():
        raise NotSmoothError
    times = law.masses / float(offered @ law.masses)
    visits = times * rates * law.states[:, [place.position for place in tagged.places]].sum(axis=1)
    order = visits.argsort()
    kept = order[visits[order].cumsum() > budget]
    if not len(kept):
        raise NotSmoothError
    states, times = law.states[kept], times[kept]
    axis = max(station.orbits, key=lambda orbit: np.ptp(states[:, orbit]))
    knots = knots_of(station, states, axis)
    if knots is None:
        raise NotSmoothError
    lines = Lines.joined([_lines_at(place, states, times, axis, knots) for place in tagged.places])
    if lines.lengths.mean() < _SHORTEST:
        raise NotSmoothError
    return lines, axis


def _lines_at(place: Place, states: Ints, times: Floats, axis: int, knots: Ints) -> Lines:
    """The lines in which the customer is at one place. In a queue, there is one for each rank."""
    there = states[:, place.position]
    lines = Lines.of(states[there > 0], (times if place.ordered else times * there)[there > 0], axis, knots)
    ranks = np.zeros_like(lines.lengths)
    if place.ordered:
        waiting = lines.firsts[:, place.position]
        lines, ranks = lines.taken(np.arange(len(waiting)).repeat(waiting)), 1 + positions_in(waiting)
    own = [np.full_like(ranks, place.position), ranks, np.zeros_like(ranks)]
    return lines._replace(firsts=np.column_stack([lines.firsts, *own]))
