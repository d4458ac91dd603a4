"""The transient solver: a finite state projection whose window follows the distribution in time.

The error budget is shared among the steps: step k may lose a share 50 / ((k + 99) (k + 100)) of it to the
window's rim, and these shares sum to 1/2 however many steps there are. Each step is taken by whichever of
uniformization, scaling and squaring, and the resolvent's series costs least.
"""

import math
from dataclasses import dataclass

import numpy as np

from orbitq import progress
from orbitq.arrays import Flags, Floats, Ints
from orbitq.errors import LimitError
from orbitq.markov.statespace.exploring import explore
from orbitq.markov.transient.explosion import exploding_variables
from orbitq.markov.transient.scouting import scouted, widened
from orbitq.markov.transient.stiff import MOST_JUMPS, Resolvent, resolvent_cost
from orbitq.markov.transient.windows import Step, Window
from orbitq.model.process import Process

_JUMPS_PER_STEP = 2000.0  # Λ t; longer steps waste fewer terms, and shorter ones need a narrower window
_MOST_SQUARED = 250
_SETTLED = 1e-6  # a step that moves a smaller share of the mass may be followed by a far longer one
_SMALL = 32  # a window grows by at least this many states
_MOST_SCOUTED = 2500  # jumps
_MOST_STEPS = 2e4  # that may remain, at the length of the longest step there is
# An explosion is looked for each time that the rates have grown by this factor, once the solve is costly.
_FASTER, _MANY_JUMPS, _MUCH_WORK = 3, 1e5, 3e8


@dataclass(frozen=True, eq=False)
class SparseDistribution:
    """Masses on distinct states.

    `misplaced` bounds the sum of their absolute errors, and `rounding` a further relative error in each.
    """

    states: Ints
    masses: Floats
    misplaced: float = 0.0
    rounding: float = 0.0


def merged(states: Ints, masses: Floats) -> tuple[Ints, Floats]:
    """The distinct states that have a mass, each with the sum of its masses."""
    states, masses = states[masses > 0], masses[masses > 0]
    order = np.lexsort(states.T[::-1])
    states = states[order]
    firsts = np.flatnonzero(np.append(True, (states[1:] != states[:-1]).any(axis=1)))[: len(states)]
    return states[firsts], np.add.reduceat(masses[order], firsts)


class TransientSolver:
    """A distribution under one process. A shallow copy moves on its own.

    Attributes:
        work: The multiplications so far, roughly.
        largest: The most states that a window has had.
        floored: Whether the resolvent was used, whose error a smaller budget would not lower.
    """

    _window: Window
    _masses: Floats

    def __init__(self, process: Process, start: SparseDistribution, budget: float) -> None:
        self.process, self._budget = process, budget
        self.work, self.largest, self.floored = 0.0, 0, False
        self._steps, self._stride = 0, 0.0
        self._resolvent: Resolvent | None = None
        kept = start.masses >= min(10 * self._allowed() / len(start.masses), start.masses.max())
        self._misplaced = start.misplaced + float(start.masses[~kept].sum())
        self._rounding = start.rounding
        states = start.states[kept]
        cutoffs = {
            place: (top := int(states[:, place].max())) + 8 + (top - axis.low) // 8
            for place, axis in enumerate(process.axes)
            if axis.high - axis.low > 16
        }
        self._space = explore(process, cutoffs, states)
        seeds = np.arange(len(states))
        self._place(seeds, start.masses[kept], seeds, np.zeros(0), 0.0)
        self._suspect = _FASTER * self._window.fastest  # the rate at which to look for an explosion

    def spread(self) -> SparseDistribution:
        """The distribution at the present time."""
        held = self._masses > 0
        states = self._space.states[self._window.members[held]]
        return SparseDistribution(states, self._masses[held], self._misplaced, self._rounding)

    def remove(self, axis: int, value: int) -> float:
        """Take away the mass of the states in which a variable has this value, and say how much it was."""
        there = self._space.states[self._window.members, axis] == value
        mass, self._masses = float(self._masses[there].sum()), np.where(there, 0.0, self._masses)
        return max(mass, 0.0)

    def advance(self, duration: float, task: str, most_work: float = math.inf) -> None:
        """Let `duration` pass. It raises `LimitError` once all the work so far is more than `most_work`."""
        while duration > 0 and self._window.fastest > 0 and self._masses.any():
            if self.work > most_work:
                raise LimitError(f"the exact transient takes more than {most_work:.2g} multiplications.")
            length, step = self._try_step(duration, task)
            progress.report(task)
            if step is None:
                continue
            self._refuse_explosion(step, max(duration - length, duration / 20))
            if self._accept(step, length):
                duration = 0.0 if length == duration else duration - length

    def _refuse_explosion(self, step: Step, within: float) -> None:
        """Refuse if more mass than this step may lose runs off to infinity `within` that time after it."""
        window = self._window
        costly = window.fastest * within > _MANY_JUMPS or self.work > _MUCH_WORK
        if not (costly and window.fastest > self._suspect and self.process.unbounded):
            return
        self._suspect = _FASTER * window.fastest
        # The rim comes first, and then the states in falling order of their rates.
        rim = window.inner + np.argsort(-step.masses[window.inner :])
        order = np.append(rim, np.argsort(-window.totals[: window.inner]))
        enough = step.masses[order].cumsum() > self._allowed()
        state = self._space.states[window.members[order[enough.argmax()]]]
        if enough.any() and (names := exploding_variables(self.process, state, within)):
            raise LimitError(
                f"the chain appears to explode: it may reach {self.process.describe(state)}, and from there "
                f"{' and '.join(names)} can pass every bound within the time asked for. Check the rates that "
                f"grow with {names[0]}, give it a `max`, or shorten the time."
            )

    def _allowed(self) -> float:
        return self._budget * 50 / ((self._steps + 100) * (self._steps + 101))

    def _try_step(self, duration: float, task: str) -> tuple[float, Step | None]:
        """The length of the cheapest kind of step towards `duration`, and its outcome."""
        window, allowed = self._window, self._allowed()
        product = len(window.generator.rates) + 2.0 * window.size
        if window.size <= _MOST_SQUARED:
            # A distribution that has outgrown squaring before would do so again in one long leap.
            length = duration if self.largest <= _MOST_SQUARED else _part(duration, self._stride)
            jumps = window.fastest * length
            squarings = 0 if window.has_square(length) else 18 + math.log2(1 + min(jumps, 1e300))
            if (cost := 1e5 + squarings * (1e4 + window.size**3 / 8)) < jumps * product:
                self.work += cost
                self._stride = max(self._stride, 2 * length) if length < duration else self._stride
                return length, window.squared(self._masses, length)
        if window.fastest * duration > _MOST_STEPS * MOST_JUMPS:
            raise LimitError(
                f"a time of {duration:g} is too long beside a rate of {window.fastest:g}. Shorten the time, "
                "or run `orbitq solve` for the long run."
            )
        length = _part(duration, min(self._stride, MOST_JUMPS / window.fastest))
        if 2 * (cost := resolvent_cost(window.size, self._breadth)) < window.fastest * length * product:
            if self._resolvent is None or not self._resolvent.serves(window, length):
                self._resolvent = Resolvent(window, length, self._breadth)
            step = self._resolvent.step(self._masses, length, allowed, task)
            self.work, self.floored = self.work + cost, True
            if step is None:
                self._stride = length / 3
            else:
                settled = np.abs(step.masses - self._masses).sum() < _SETTLED * self._masses.sum()
                self._stride = max(self._stride, length * (30 if settled else 2))
            return length, step
        # Just after a change of model the distribution moves fast, so the first steps are kept short.
        most = min(_JUMPS_PER_STEP, math.inf if window.size < 1000 else 60 * 2.0 ** min(self._steps, 9))
        length = duration if window.fastest * duration < 2 * most else _part(duration, most / window.fastest)
        self.work += (window.fastest * length + 20) * product + 1e5
        self._stride += length / 2
        return length, window.uniformized(self._masses, length, allowed, task)

    def _accept(self, step: Step, length: float) -> bool:
        """Take the step unless too much reached the rim, and fit the window to what it showed."""
        window, allowed = self._window, self._allowed()
        inner, rim = window.members[: window.inner], window.members[window.inner :]
        leaks = np.abs(step.masses[window.inner :])
        leaked = float(leaks.sum())
        # Leaks are measured in a unit so small that a whole rim of them would not matter.
        leaks *= (10 * window.size + 1000) / allowed
        pressed, leaks = rim[leaks > 1], leaks[leaks > 1]
        if leaked > allowed:
            self._place(inner, self._masses[: window.inner], pressed, leaks, length)
            return False
        masses = step.masses[: window.inner]
        self._masses = np.append(masses, np.zeros(len(rim)))
        self._misplaced += leaked + float(step.slack)
        self._rounding += step.rounding
        self._steps += 1
        # A state matters for what flows through it as well as for what it holds.
        weights = np.abs(masses) * (10 + window.totals[: window.inner] * length)
        kept = weights > allowed / (10 * window.inner)
        shrinks = window.inner > _SMALL and 0 < np.count_nonzero(kept) < 0.75 * window.inner
        if shrinks or leaked > allowed / 10:
            self._misplaced += float(np.abs(masses[~kept]).sum())
            self._place(inner[kept], masses[kept], pressed, 1e3 * leaks, length)
        return True

    def _place(self, holders: Ints, masses: Floats, origins: Ints, leaks: Floats, length: float) -> None:
        """Make a new window.

        It has the states `holders`, which get the `masses`, and the states that the `leaks` at `origins`
        would reach within the time `length`.
        """
        rate = self._window.fastest if len(leaks) else 0.0
        jumps = rate * length + 3 * math.sqrt(rate * length) + 4
        # A long step has too many jumps to follow, so the window also grows by a third in every direction.
        blind = len(holders) // 3 if jumps > _MOST_SCOUTED else 0
        rate, jumps = (0.0, _MOST_SCOUTED // 10) if jumps > _MOST_SCOUTED else (rate, int(jumps))
        while True:
            generator = self._space.generator
            inside = widened(generator, holders, origins, _SMALL + blind)
            if len(leaks):
                inside |= scouted(generator, holders, origins, leaks, rate, jumps)
            cutoffs = self._cutoffs_for(inside)
            if cutoffs == self._space.cutoffs:
                break
            seeds = np.flatnonzero(widened(generator, holders, origins, 0))
            self._space = explore(self.process, cutoffs, self._space.states[seeds])
            holders, origins = np.searchsorted(seeds, holders), np.searchsorted(seeds, origins)
        window = self._window = Window(self._space.generator, inside)
        self._masses = np.zeros(window.size)
        self._masses[np.searchsorted(window.members[: window.inner], holders)] = masses
        states = self._space.states[window.members]
        self._breadth = max(1.0, window.size / (1 + max(int(np.ptp(column)) for column in states.T)))
        self.largest = max(self.largest, window.size)

    def _cutoffs_for(self, inside: Flags) -> dict[int, int]:
        """Cut-offs that no jump from these states passes."""
        space = self._space
        cuts, cutoffs = space.cuts[inside[space.cuts[:, 0]]], dict(space.cutoffs)
        growth = 1 + 0.6 / max(1, len(space.cut_axes))
        for axis in np.unique(cuts[:, 1]).tolist():
            over, low = cuts[cuts[:, 1] == axis], self.process.axes[axis].low
            needed = int((space.states[over[:, 0], axis] + over[:, 3]).max())
            cutoffs[axis] = low + int((needed - low) * growth) + 4
        return cutoffs


def _part(duration: float, longest: float) -> float:
    """The length of the fewest equal parts of `duration` that are no longer than `longest`."""
    if longest <= 0 or duration > 1e6 * longest:
        return longest
    return duration / max(1, math.ceil(duration / longest))
