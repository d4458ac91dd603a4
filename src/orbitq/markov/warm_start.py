"""Warm starts: solving a model at one set of parameters after another, each on the states of the last."""

import numpy as np

from orbitq.errors import LimitError, located
from orbitq.markov.stability.covering.enclosure import Spans
from orbitq.markov.statespace.exploring import Space
from orbitq.markov.statespace.rate_update import with_rates
from orbitq.markov.stationary import BOUNDED, StationaryDistribution, stationary
from orbitq.markov.statistics import tally_statistics
from orbitq.markov.steady_state import steady_state
from orbitq.markov.truncation.accuracy import Steady, rounding_errors
from orbitq.markov.truncation.attempts import Attempt, attempt
from orbitq.model.expressions.tape import Tape
from orbitq.model.process import Process

_OVERSIZED = 1e-7  # once the mass beyond the cut-offs has shrunk by this factor, fewer states will do
_AHEAD = 32  # the steps of a sweep that one certificate is first tried for
_MOST_SPANS = 4  # each constant with an interval doubles the inequalities
_SAME_SHAPE = 1.5  # tails whose ratio varies by less than this from state to state have one shape


class WarmStart:
    """Solves a sequence of similar processes.

    `last` is the latest steady state, and `reused` counts those that needed no exploration.
    """

    def __init__(self, tolerance: float, last: Steady | None = None) -> None:
        self.tolerance = tolerance
        self.last = last
        self.reused = 0
        self._tails: _Tails | None = None
        self._certificate = last.certificate if last else None
        self._least_beyond = 0.0
        self._misses, self._ahead = 0, _AHEAD

    def solve(self, process: Process) -> Steady:
        """The same as `steady_state`, within the tolerance."""
        steady = None if process.auxiliary else self._reuse(process)
        if steady is None:
            steady = steady_state(process, self.tolerance)
            self._tails, self._least_beyond = None, _OVERSIZED * steady.beyond
            self._certificate = steady.certificate
        self.last = steady
        return steady

    def _reuse(self, process: Process) -> Steady | None:
        like = self.last
        if like is None or like.space is None or like.beyond < self._least_beyond:
            return None
        # Where the steps are too long for the states to serve, try only after 1, 2, 4, 8, ... misses.
        self._misses += 1
        if self._misses & (self._misses - 1) or process.axes != like.process.axes:
            return None
        if (like.states[0] != process.start).any():  # from outside the closed class, it may now end elsewhere
            return None
        space = with_rates(like.space, process)
        if space is None:
            return None
        try:
            with located(process.source):
                if not self._certified(process, space, like.process):
                    return None
                unchanged = np.array_equal(space.generator.rates, like.space.generator.rates)
                law, bounded = like.law, like.law.solver == BOUNDED
                if not unchanged:
                    law = stationary(space.generator, space.states, law.levels, bounded=bounded)
                steady = self._judged(process, space, list(like.cutoffs), law)
        except LimitError:
            return None
        if steady is not None:
            self.reused += 1
            self._misses = 0
        return steady

    def _judged(
        self, process: Process, space: Space, axes: list[int], law: StationaryDistribution
    ) -> Steady | None:
        """The steady state with its errors, or None if they are not within the tolerance."""
        steady = self._tails and self._tails.scaled(process, space, law)
        if steady and self._plainly_within(steady):
            return steady
        current = attempt(process, space, axes, law)
        self._tails = _Tails(current) if axes else None
        if self._plainly_within(current.steady):
            return current.steady
        within = max(current.excesses(self.tolerance).values(), default=0) <= 1
        return current.accepted(self.tolerance) if within else None

    def _plainly_within(self, steady: Steady) -> bool:
        return steady.beyond <= self.tolerance and steady.meets(self.tolerance)

    def _certified(self, process: Process, space: Space, previous: Process) -> bool:
        """Whether a certificate rules out an escape, and a second mode beyond the cut-offs.

        A new one is first sought for the next steps in the same direction too. Each time that this fails or
        is of no use, it is tried for fewer steps.
        """
        known = self._certificate
        if known is None or not len(space.cuts):
            return not len(space.cuts)
        if known.covers(process, space.cutoffs):
            self._ahead = _AHEAD
            return True
        self._certificate = None
        if self._ahead and (spans := _extrapolated(previous.program.tape, process.program.tape, self._ahead)):
            self._certificate = known.carried_over(process, space.cutoffs, spans)
            self._ahead //= 4
        self._certificate = self._certificate or known.carried_over(process, space.cutoffs)
        return self._certificate is not None


def _extrapolated(old: Tape, new: Tape, steps: int) -> Spans:
    """The intervals that the changed constants cover in so many more steps, up to a fifth of their size."""
    if not new.same_but_constants(old):
        return {}
    changed = np.flatnonzero(new.constants != old.constants)
    now, before = new.constants[changed], old.constants[changed]
    if len(changed) > _MOST_SPANS or not np.isfinite([now, before]).all():
        return {}
    ends = now + np.clip(steps * (now - before), -abs(now) / 5, abs(now) / 5)
    return {int(register): (min(a, b), max(a, b)) for register, a, b in zip(changed, now, ends, strict=True)}


class _Tails:
    """One solution's truncation errors, which can be scaled to another whose tails have the same shape."""

    def __init__(self, known: Attempt) -> None:
        steady = self._steady = known.steady
        outer = np.zeros(len(steady.states), dtype=bool)
        for axis, top in steady.cutoffs.items():
            outer |= 2 * steady.states[:, axis] >= top + steady.process.axes[axis].low
        self._outer = np.flatnonzero(outer)
        self._masses = steady.law.probabilities[self._outer]
        self._counted = known.counted
        self._truncation = sum(known.truncation.values())

    def scaled(self, process: Process, space: Space, law: StationaryDistribution) -> Steady | None:
        plain = all(statistic.kind in ("mean", "var", "rate") for statistic in process.measures.statistics)
        if not plain or law.check is not None or not self._masses.min(initial=1) > 0 < len(self._outer):
            return None
        ratios = law.probabilities[self._outer] / self._masses
        if not ratios.max() <= _SAME_SHAPE * ratios.min():
            return None
        counted = tally_statistics(process, space.states, law.probabilities)
        if not _alike(counted.tape, self._counted.tape) or not np.isfinite(counted.means).all():
            return None
        if (counted.ranges > _SAME_SHAPE * self._counted.ranges).any():
            return None
        growth = _SAME_SHAPE**2 * float(ratios.max())
        errors = rounding_errors(counted, len(space.states)) + growth * self._truncation
        beyond = growth * self._steady.beyond
        return Steady(process, space.states, law, space, self._steady.cutoffs, beyond, counted.means, errors)


def _alike(new: Tape, old: Tape) -> bool:
    """Whether two tapes' constants are within a tenth. Whole ones may be breakpoints, and must agree."""
    if not new.same_but_constants(old):
        return False
    numbers = [[*tape.constants.tolist(), *tape.tables.tolist()] for tape in (new, old)]
    return len(numbers[0]) == len(numbers[1]) and all(
        a == b or (not b.is_integer() and abs(a - b) < 0.1 * abs(b)) for a, b in zip(*numbers, strict=True)
    )
