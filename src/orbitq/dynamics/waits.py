"""The laws of a customer's wait, response time and number of retries.

The tagged customer's chain starts from the station as arrivals find it. The mass that is DONE by the time t
is the share of offered customers whose wait, or response time, is at most t.
"""

import copy
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from orbitq.dynamics.starts import AtOnce, hand_over
from orbitq.errors import LimitError
from orbitq.markov.statistics import EPSILON
from orbitq.markov.transient.solver import SparseDistribution, TransientSolver, merged
from orbitq.model.expressions.tape import Tape
from orbitq.stations.tagged import DONE, GONE, Tagged

Bounded = tuple[float, float]  # a value and its absolute error

TASK = "Following a customer's wait"
_MOST_TRIALS = 2200  # enough to double and then halve over the whole range of floating point


class Wait:
    """The customers offered at one moment, `time` later. `started` is the share who are DONE."""

    def __init__(self, tagged: Tagged, law: SparseDistribution, budget: float) -> None:
        self.tagged, self._budget = tagged, budget
        self.time = 0.0
        self._motion: TransientSolver | None = None
        self._seen: deque[Self] = deque(maxlen=3)  # later times, shared by all copies, to go on from
        self.started, self.waiting = _arrivals(tagged, law)

    @property
    def pending(self) -> float:
        """The share who still wait."""
        return float(self.waiting.masses.sum())

    def error_of(self, share: float) -> float:
        return self.waiting.misplaced + (self.waiting.rounding + 4 * EPSILON) * share

    def density(self) -> float:
        """The rate at which `started` grows."""
        [rates] = Tape([self.tagged.finishing], len(self.tagged.process.axes)).evaluate(self.waiting.states)
        return float(rates @ self.waiting.masses)

    def at(self, time: float) -> Self:
        """The same customers at a later time."""
        nearest = max([self, *(each for each in self._seen if each.time <= time)], key=lambda each: each.time)
        later = copy.copy(nearest)
        later.time = time
        if time > nearest.time and len(later.waiting.masses):
            motion = copy.copy(later._motion) or TransientSolver(
                self.tagged.process, later.waiting, self._budget
            )
            motion.advance(time - nearest.time, TASK)
            later.started += motion.remove(self.tagged.axis, DONE)
            motion.remove(self.tagged.axis, GONE)
            later._motion, later.waiting = motion, motion.spread()
            self._seen.append(later)
        return later

    def under(self, tagged: Tagged) -> Self:
        """The same customers once a schedule has put another station in force."""
        changed = copy.copy(self)
        starting, changed.waiting = _split(tagged, hand_over(tagged.settling, self.waiting))
        changed.tagged, changed._motion, changed.started = tagged, None, self.started + starting
        changed._seen = deque(maxlen=self._seen.maxlen)
        return changed


def _split(tagged: Tagged, law: SparseDistribution) -> tuple[float, SparseDistribution]:
    """The mass that is DONE, and the law of those who are still followed."""
    places = law.states[:, tagged.axis]
    followed = replace(law, states=law.states[places >= 0], masses=law.masses[places >= 0])
    return float(law.masses[places == DONE].sum()), followed


def _arrivals(tagged: Tagged, law: SparseDistribution) -> tuple[float, SparseDistribution]:
    """That for the customers who are offered to a station in this law. Each of a batch is as likely."""
    for probing in (False, True):
        offered, jumps = tagged.arrivals(probing)
        [rates] = Tape([offered], tagged.axis).evaluate(law.states)
        if rates.max() >= 1e-300:  # which can be divided by
            break
    mean, step = float(rates @ law.masses), AtOnce(jumps, len(tagged.process.axes))
    found = [
        merged(
            *step.apply(
                np.hstack([law.states, np.tile([0, rank, 0], (len(law.masses), 1))]), law.masses / mean
            )[:2]
        )
        for rank in range(1, tagged.largest_batch + 1)
    ]
    states, masses = merged(*(np.concatenate(each) for each in zip(*found, strict=True)))
    return _split(
        tagged,
        SparseDistribution(states, masses, law.misplaced * float(rates.max()) / mean, 2 * law.rounding),
    )


def shares_within(
    wait: Wait, limits: Sequence[float], changes: Sequence[tuple[float, Tagged]] = ()
) -> list[Bounded]:
    """The share served within each limit. `changes` are the stations that take over, and how much later."""
    shares, pending = {}, list(changes)
    for limit in sorted(limits):
        while pending and pending[0][0] <= limit:
            time, tagged = pending.pop(0)
            wait = wait.at(time).under(tagged)
        wait = wait.at(limit)
        shares[limit] = min(wait.started, 1.0), wait.error_of(wait.started)
    return [shares[limit] for limit in limits]


def wait_quantiles(
    wait: Wait, law: SparseDistribution, shares: Sequence[float], budget: float
) -> list[Bounded]:
    """Quantiles of the time among those who will be DONE, in the steady state `law`; inf if nobody does."""
    if wait.tagged.loses:
        reach, doubt = _reaching_by_flow(wait.tagged, law) or reaching(wait, budget)
    else:
        reach, doubt = wait.started + wait.pending, 0.0

    def remaining(later: Wait) -> Bounded:
        """The share who are yet to be served."""
        if not later.tagged.loses:
            return later.pending, later.error_of(later.pending)
        return reach - later.started, doubt + later.error_of(later.started)

    quantiles = {}
    waits = len(wait.waiting.masses) > 0
    for share in sorted(shares):
        late = (1 - share) * reach
        left, error = remaining(wait)
        if reach == 0 or (share == 1 and waits):
            quantiles[share] = math.inf, 0.0
        elif not waits or ((share == 0 or left + 2 * error <= late) and wait.time == 0):
            quantiles[share] = 0.0, 0.0
        else:
            wait, quantiles[share] = _find(wait, remaining, late)
    return [quantiles[share] for share in shares]


def _find(wait: Wait, remaining: Callable[[Wait], Bounded], late: float) -> tuple[Wait, Bounded]:
    """When the share that remains falls to `late`, by Newton's method on its logarithm within a bracket."""
    early = trial = wait
    too_late, last_move = math.inf, math.inf
    for _ in range(_MOST_TRIALS):
        (left, error), density = remaining(trial), trial.density()
        if left > late:
            early = trial
        else:
            too_late = trial.time
        if abs(left - late) <= error / 2 or too_late - early.time <= 4 * EPSILON * early.time:
            gap = 2 * error + abs(left - late) * (trial.time > 0)
            return early, (trial.time, gap / density + 4 * EPSILON * trial.time if density else math.inf)
        move = math.log(left / late) * left / density if left > 0 < density else math.inf
        time = trial.time + move
        if too_late == math.inf:
            time = min(time, 4 * trial.time + 16 * wait.tagged.time_scale)
        elif not early.time < time < too_late or abs(move) > last_move / 2:
            time = (early.time + too_late) / 2
        if time == trial.time:
            return early, (time, 2 * error / density + 4 * EPSILON * time)
        if time == math.inf:
            break
        last_move, trial = abs(time - trial.time), early.at(time)
    raise LimitError("a quantile of the wait is too long to find. Ask for a smaller p.")


def _reaching_by_flow(tagged: Tagged, law: SparseDistribution) -> Bounded | None:
    """The share who will be DONE, if a flow of the station tells it."""
    finishing, offered = tagged.finishing_flow(), tagged.arrivals()[0]
    if finishing is None:
        return None
    rates, attempts = Tape([finishing, offered], tagged.axis).evaluate(law.states)
    if not attempts.any():
        return None
    rates /= attempts @ law.masses
    reach = float(rates @ law.masses)
    return reach, law.misplaced * float(rates.max()) + (2 * law.rounding + 4 * EPSILON) * reach


def reaching(wait: Wait, budget: float) -> Bounded:
    """The share who will be DONE, by following them until nobody is left."""
    while wait.pending > budget / 4 and wait.time < 1e300:
        wait = wait.at(1.5 * wait.time + 16 * wait.tagged.time_scale)
    return wait.started, wait.error_of(wait.started) + wait.pending
