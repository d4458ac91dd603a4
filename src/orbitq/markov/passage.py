"""The mean first passage time: the time until a condition first holds.

The chain is stopped where the condition holds, and sent back to its start through an extra state, the *hub*,
which it leaves at the rate 1. By the renewal-reward theorem, the mean time of a passage is the stationary
probability of the other states over that of the hub. GTH elimination finds both without subtracting, so the
answer keeps its digits however long the time is.

A jump over a cut-off leads to the hub too. If that ends a share h of the passages, the time lacks h times the
mean time from beyond the cut-offs. That mean is estimated from how the time changed when they were last
raised.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orbitq.arrays import Flags, Ints
from orbitq.errors import LimitError, UnstableError
from orbitq.markov.stability import Outlook, Reach, assess
from orbitq.markov.statespace.asymptotic_form import asymptotic_form
from orbitq.markov.statespace.exploring import Space, explore
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.statespace.survey import affordable, cuttable
from orbitq.markov.stationary import stationary
from orbitq.markov.statistics import EPSILON, values_in
from orbitq.markov.transient.scouting import widened
from orbitq.markov.transient.solver import SparseDistribution
from orbitq.model.expressions.terms import select
from orbitq.model.measures import LARGEST_STATISTIC, MeasurePlan, Statistic
from orbitq.model.process import Process

_SAFETY = 4.0


@dataclass(frozen=True)
class Passage:
    """A mean time and its absolute error. If it is infinite, `reason` says why.

    A time that is too long to compute is infinite too, but so is its error.
    """

    time: float
    error: float = 0.0
    reason: str = ""


@dataclass(frozen=True)
class _Truncated:
    """Passages within cut-offs: their mean time, and the shares that end in the condition and at a cut."""

    time: float
    rounding: float
    arrived: float
    cut: float
    by_axis: dict[int, float]


def passage_measures(process: Process) -> list[str]:
    """The measures that rest on passage times alone."""
    plan = process.measures
    if not (timed := plan.needing(["time_to"])):
        return []
    others = plan.needing({statistic.kind for statistic in plan.statistics} - {"time_to"})
    return [name for name in timed if name not in others]


def mean_passage(
    process: Process, statistic: Statistic, start: SparseDistribution, tolerance: float
) -> Passage:
    """The value of a `time_to` statistic from the distribution `start`."""
    return _PassageSolver(process, statistic, start).run(tolerance)


class _PassageSolver:
    def __init__(self, process: Process, statistic: Statistic, start: SparseDistribution) -> None:
        self._text, self._condition, self._start = statistic.text, statistic.term, start
        pending = ~self._holds(process, start.states)
        self._seeds, self._masses = start.states[pending], start.masses[pending]
        likeliest = self._seeds[self._masses.argmax()] if pending.any() else process.start
        self._process = replace(process, measures=MeasurePlan((), {})).starting_at(likeliest)
        jumps = tuple(replace(jump, rate=select(statistic.term, 0.0, jump.rate)) for jump in process.jumps)
        self._stopped = self._process.with_jumps(jumps)

    def _holds(self, process: Process, states: Ints) -> Flags:
        return values_in(process, self._text, self._condition, states) != 0

    def run(self, tolerance: float) -> Passage:
        if not len(self._seeds):
            return Passage(0.0)
        cutoffs, outlook = self._first_cutoffs(tolerance)
        history: list[_Truncated] = []
        while True:
            space = explore(self._stopped, cutoffs, self._seeds)
            targets = self._holds(self._process, space.states)
            backward, ahead = space.generator.reversed(), self._breakpoints_ahead(space)
            ends = np.union1d(np.flatnonzero(targets), space.cuts[:, 0])
            trapped = ~_leading_to(backward, ends)
            if trapped.any():
                return Passage(math.inf, 0.0, self._never(space, len(ends) > 0, trapped))
            stranded = ~_leading_to(backward, np.flatnonzero(targets)) & space.lower_half(self._process)
            if stranded.any() or not targets.any():
                # These states may yet lead to the condition by a way that passes the cut-offs.
                if not ahead and len(space.states) > affordable() / 4:
                    reason = f"{self._never(space, targets.any(), stranded)} ({self._searched(space)})"
                    return Passage(math.inf, 0.0, reason)
                cutoffs = self._raised(cutoffs, space.cut_axes, ahead)
                continue
            latest = self._solve(space, targets)
            if latest is None:
                return Passage(math.inf, math.inf, f"it is above {LARGEST_STATISTIC:g}, and is given as inf")
            history.append(latest)
            missing = _missing(history)
            if missing <= max(tolerance * latest.time / 2, latest.rounding):
                # A passage that strays to a far mode is rare, but may take so long that it decides the mean.
                if outlook is not None and len(space.cuts):
                    cutoffs, _ = Reach(self._process, outlook).needed(space)
                    if cutoffs != space.cutoffs:
                        history.clear()
                        continue
                error = missing + latest.rounding + _SAFETY * self._start.misplaced * latest.time
                return Passage(latest.time, error)
            # A chain that has a steady state comes back from anywhere, so it cannot escape.
            escapes = "" if outlook and outlook.stable else self._escapes
            if not ahead and (escapes or (outlook is None and _levels_off(history))):
                names = " or ".join(self._process.axes[axis].name for axis in space.cut_axes)
                return Passage(math.inf, 0.0, escapes or f"{names} may grow for good before it holds")
            pressing = [axis for axis, share in latest.by_axis.items() if share >= latest.cut / 100]
            cutoffs = self._raised(cutoffs, pressing, ahead if len(history) > 2 or escapes else {})

    def _first_cutoffs(self, tolerance: float) -> tuple[dict[int, int], Outlook | None]:
        """Cut-offs past every mode that the drift shows. There is no outlook without a steady state."""
        process = self._process
        cutoffs = {axis: int(self._seeds[:, axis].max()) + 8 for axis in cuttable(process)}
        try:
            outlook = assess(process, tolerance) if cutoffs else None
        except UnstableError:
            outlook = None
        if outlook is None:
            return cutoffs, None
        known = outlook.cutoffs if outlook.stable else outlook.survey.space.cutoffs
        raised = {a: max(top, min(known[a], process.axes[a].low + 2**40)) for a, top in cutoffs.items()}
        return raised, outlook

    def _never(self, space: Space, possible: bool | np.bool_, stuck: Flags) -> str:
        if not possible:
            return "it holds in no state that can be reached"
        state = self._process.describe(space.states[stuck.argmax()])
        return f"the state {state} can be reached first, and from there it never holds"

    def _breakpoints_ahead(self, space: Space) -> dict[int, int]:
        """For each variable, a cut-off past the next value at which the condition or a rate changes."""
        ahead = {}
        for axis in space.cut_axes:
            top, low = space.cutoffs[axis], self._process.axes[axis].low
            tops = space.states[np.unique(space.cuts[space.cuts[:, 1] == axis, 0])]
            for other in set(space.cut_axes) - {axis}:
                # A threshold that moves with another growing variable, as in x < y, would lead on forever.
                tops[:, other] = self._process.axes[other].low
            some = tops[:: 1 + len(tops) // 2000]
            marks = asymptotic_form(self._stopped.program.tape, axis, some).breakpoints
            marks = marks[(marks >= top) & (marks <= self._process.axes[axis].high)]
            if len(marks):
                ahead[axis] = int(marks.min()) + 2 + (int(marks.min()) - low) // 16
        return ahead

    def _searched(self, space: Space) -> str:
        axes = self._process.axes
        reach = " and ".join(f"{axes[axis].name} = {space.cutoffs[axis]:,}" for axis in space.cut_axes)
        return f"searched up to {reach}, past every threshold"

    @cached_property
    def _escapes(self) -> str:
        """Why the stopped chain may never come back, if it is proven unstable, and else an empty text."""
        try:
            with suppress(LimitError):
                assess(self._stopped)
        except UnstableError as error:
            return f"until it holds, there is {error}".rstrip(".")
        return ""

    def _raised(self, cutoffs: dict[int, int], axes: list[int], ahead: dict[int, int]) -> dict[int, int]:
        raised = dict(cutoffs)
        for axis in axes:
            low = self._process.axes[axis].low
            span = cutoffs[axis] - low + 1
            wanted = max(
                low + span * (2 if len(axes) == 1 else 1.5), min(ahead.get(axis, low), low + 8 * span)
            )
            raised[axis] = int(min(wanted, 2**53))
        if raised == cutoffs:
            raise LimitError(f"{self._text} needs values past 9e15, the largest that can be counted exactly.")
        return raised

    def _solve(self, space: Space, targets: Flags) -> _Truncated | None:
        """None if the time is out of range. Higher cut-offs would only make it longer."""
        generator, hub = space.generator, int(np.count_nonzero(~targets))
        places = np.where(targets, hub, np.cumsum(~targets) - 1)
        sources, cut_sources = places[generator.sources], places[space.cuts[:, 0]]
        entering = float(self._masses.sum())
        restarting = SparseGenerator.from_edges(
            hub + 1,
            np.concatenate([sources, cut_sources, np.full(len(self._seeds), hub)]),
            np.concatenate(
                [places[generator.targets], np.full(len(cut_sources), hub), np.arange(len(self._seeds))]
            ),
            np.concatenate([generator.rates, space.cut_rates, self._masses / entering]),
        )
        states = np.vstack([space.states[~targets], self._process.start])
        law = stationary(restarting, states)
        if not law.probabilities[hub] > 1 / LARGEST_STATISTIC:
            if law.check is not None:  # unlike elimination, iteration loses far larger masses than this
                raise LimitError(f"{self._text} is too long to compute on so many states.")
            return None
        times = law.probabilities * (entering / law.probabilities[hub])
        time = float(times[:hub].sum())
        width = sum(int(np.ptp(column)) for column in states.T)
        rounding = time * (EPSILON * (2 * min(width, hub) + 16) + self._start.rounding)
        if law.check is not None:
            rounding += 10 * abs(time - entering * law.check[:hub].sum() / law.check[hub]) + 30 * rounding
        arriving, over = targets[generator.targets], times[cut_sources] * space.cut_rates
        by_axis = {axis: float(over[space.cuts[:, 1] == axis].sum()) for axis in space.cut_axes}
        arrived = float(times[sources[arriving]] @ generator.rates[arriving])
        return _Truncated(time, rounding, arrived, float(over.sum()), by_axis)


def _leading_to(backward: SparseGenerator, ends: Ints) -> Flags:
    return widened(backward, ends, ends, backward.size)


def _missing(history: list[_Truncated]) -> float:
    """A bound on the time that the last cut-offs leave out."""
    last = history[-1]
    if last.cut == 0:
        return 0.0
    earlier = [each for each in history if each.cut > 2 * last.cut]
    if not earlier or last.cut > 1e-3:
        return math.inf
    from_beyond = (abs(last.time - earlier[-1].time) + last.rounding) / (earlier[-1].cut - last.cut)
    # The time to come back may grow as the square of the distance.
    growth = 4.0 ** (len(history) - 1 - history.index(earlier[-1]))
    return _SAFETY * last.cut * (growth * from_beyond + last.time)


def _levels_off(history: list[_Truncated]) -> bool:
    """Whether the probability of reaching the cut-offs first tends to more than 0 as they are doubled."""
    if len(history) < 5:
        return False
    hazards = np.array([math.log1p(each.arrived / each.cut) for each in history[-5:]])
    gains = np.diff(hazards)
    return bool(
        (gains[1:] <= 0.8 * gains[:-1] + 1e-11 * hazards[-1]).all() and gains[-1] < 0.05 * hazards[-1]
    )
