"""The bound on a restricted chain's error: twice the dropped flow, times the return time and the range."""

import math

import numpy as np

from orbitq.arrays import Floats
from orbitq.markov.stability.certificates import Stable
from orbitq.markov.statespace.asymptotic_form import asymptotic_form
from orbitq.markov.statespace.exploring import jump_table
from orbitq.markov.statespace.grouping import row_keys
from orbitq.markov.statespace.region import Region
from orbitq.markov.statespace.survey import cuttable
from orbitq.markov.statistics import integrand
from orbitq.markov.truncation.attempts import Attempt, require_finite, with_errors
from orbitq.markov.truncation.pruning.restriction import Restriction
from orbitq.markov.truncation.pruning.return_time import far_starts, return_times
from orbitq.markov.truncation.tails import Tail
from orbitq.model.expressions.ranges import ranges_of
from orbitq.model.expressions.tape import Tape
from orbitq.model.process import Process

_USUAL_JUMPS = 3e4  # in a return time that has not been measured yet
_THROUGH = 12  # far walkers who go on from the common states to the busiest
_LEEWAY = 1.25  # walkers start so much further out than the region reaches, so that it may still grow


class Bound:
    """`long` are the variables for which the `certificate` vouches beyond where walkers have started."""

    def __init__(self, process: Process, certificate: Stable | None) -> None:
        self._process, self._certificate = process, certificate
        self.long = cuttable(process) if certificate else []
        self._time: float | None = None
        self._far, self._from_afar = process.start[None], np.zeros(2)
        self._walked = {axis: process.axes[axis].low for axis in self.long}

    def measure(self, part: Restriction, region: Region) -> bool:
        """Measure the return time from beyond `region`, and from within `part`. Say whether there is one."""
        axes, common = self._process.axes, part.common()
        tops = {axis: int(min(region.tops[axis], axes[axis].high)) for axis in self.long}
        if self._time is None or any(top > self._walked[axis] for axis, top in tops.items()):
            for axis, top in tops.items():
                further = axes[axis].low + _LEEWAY * (top - axes[axis].low)
                self._walked[axis] = int(min(further, axes[axis].high))
            if self._certificate and not self._certificate.holds_from(self._walked):
                return False
            table = jump_table(self._process, self._walked)
            self._far, stay = far_starts(table, self._process.start, common)
            if not stay < math.inf:
                return False
            self._from_afar = np.maximum([stay, 0], return_times(table, self._far, common, _THROUGH))
        times = self._from_afar
        if times.sum() < math.inf and len(suspects := part.suspects()):
            # A trap may lie inside the region, and yet be entered mostly from the states that are left out.
            rare = ~np.isin(row_keys(suspects), row_keys(common))
            table, starts = jump_table(self._process, self._walked), suspects[rare.argsort(kind="stable")]
            times = np.maximum(times, return_times(table, starts, common, int(np.count_nonzero(~rare))))
        self._time = float(times.sum())
        return self._time < math.inf

    def has_seen_every_jump(self, part: Restriction) -> bool:
        """Whether each jump is possible in `part` or at a far start. Any other may be the way into a trap."""
        rates = [
            jump.rate
            for jump, made in zip(self._process.jumps, part.jumps, strict=True)
            if jump.updates and jump.rate != 0 and not made
        ]
        if not rates or not part.dropped.any():
            return True
        tape = Tape(rates, len(self._process.axes))
        return bool((tape.evaluate(self._far).any(axis=1) | tape.evaluate(part.states).any(axis=1)).all())

    def errors(self, part: Restriction) -> Attempt:
        """The statistics with their errors. Those are only a guess until `measure` has been called."""
        counted, greatest = part.counted, {axis: int(part.states[:, axis].max()) for axis in self.long}
        require_finite(self._process, counted, greatest)
        time = _USUAL_JUMPS / part.flows.sum() if self._time is None else self._time
        mass = 2 * float(part.dropped.sum()) * time
        errors = mass * self._ranges(part, greatest) if mass else np.zeros(len(counted.means))
        left_out = Tail(mass, 0.0, errors, errors.copy())
        current = with_errors(self._process, part.states, part.law, counted, greatest, {-1: left_out})
        current.steady.pruned, current.steady.certificate = mass > 0, self._certificate
        return current

    def _ranges(self, part: Restriction, greatest: dict[int, int]) -> Floats:
        """How far each statistic's formula can vary, while no long variable is over twice as far out."""
        process, statistics = self._process, self._process.measures.statistics
        bounds = [(float(axis.low), axis.high) for axis in process.axes]
        for axis, top in greatest.items():
            if process.model.measures:  # which may change their form anywhere
                some = part.states[:: 1 + len(part.states) // 2000]
                top = int(asymptotic_form(part.counted.tape, axis, some).breakpoints.max(initial=top))
            low, high = bounds[axis]
            bounds[axis] = low, min(high, 2 * top - low + 2)
        ends = np.array(ranges_of([integrand(process, each) for each in statistics], bounds)).reshape(-1, 2)
        return np.asarray((ends[:, 1] - ends[:, 0]) ** [1 + (each.kind == "var") for each in statistics])
