"""The jumps of a process as edges among its *phases*, with rates at any real *levels* of its orbits.

The levels are the sizes of the orbits, counted from each variable's `min`, and a phase is a value of all the
other variables. From level 1 up, a jump must make the same change at every level, at a rate that is
continuous in it. An empty orbit may be an exception, as it is with a constant retrial rate, so the rates
between the levels 0 and 1 are interpolated.

With finite sources, a phase occurs only up to some level, its *ceiling*. Above that it keeps its last rates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from orbitq import progress
from orbitq.arrays import Flags, Floats, Ints
from orbitq.errors import NotApplicableError
from orbitq.markov.statespace.asymptotic_form import asymptotic_form
from orbitq.markov.statespace.exploring import explore
from orbitq.markov.statespace.grouping import unique_rows
from orbitq.markov.statespace.survey import Survey
from orbitq.model.expressions.tape import Tape
from orbitq.model.process import Process

FAR = 2**30 + 3
PROBES = (2, 7, 1009, FAR)  # levels at which the rules are checked, besides the formulas' breakpoints
_STEPS = 16  # per level, in the search for a step in a rate


class NoOrbitError(NotApplicableError):
    """The variable at `axis` cannot be taken as an orbit."""

    def __init__(self, message: str, axis: int = 0) -> None:
        super().__init__(message)
        self.axis = axis


def whole_neighbors(levels: Floats, among: Flags) -> tuple[Floats, Floats]:
    """Points and weights whose mean is `levels`, and in which those `among` them are whole numbers.

    They are the corners of the simplex that holds the point, in Kuhn's triangulation of the grid.
    """
    shares = np.where(among, levels % 1, 0.0)
    cuts = np.unique(np.append(shares, [0.0, 1.0]))
    return levels - shares + (shares >= cuts[1:, None]), np.diff(cuts)


class PhaseEdges:
    """Edge e leads from phase `sources[e]` to `targets[e]`, and moves orbit k by `moves[e, k]`.

    The edges are in the order of their sources.

    Attributes:
        axes: The positions of the orbits among the variables.
        ceilings: The highest level of each orbit (a column) in each phase (a row); it may be inf.
        breakpoints: For each orbit, the levels above 1 at which a rate may have a kink.
    """

    def __init__(
        self, process: Process, axes: Sequence[int], survey: Survey, cutoffs: Mapping[int, int]
    ) -> None:
        self.process, self.axes, self.survey = process, list(axes), survey
        self.names = [process.axes[axis].name for axis in axes]
        self.lows = np.array([process.axes[axis].low for axis in axes])
        self.cutoffs = {other: top for other, top in cutoffs.items() if other not in axes}
        self._updates = np.full((len(process.jumps), len(process.axes)), -1)
        program = process.program
        owners = np.repeat(np.arange(len(process.jumps)), np.diff(program.first_update))
        self._updates[owners, program.positions] = len(process.jumps) + np.arange(len(owners))
        self._applying: dict[bytes, Flags] = {}

        highest = survey.space.states.max(axis=0)
        self._tops = [process.axes[a].high if a in survey.growing else highest[a] for a in axes] - self.lows
        self.phases = self._phases_of(survey.space.states)[0]
        self.breakpoints = [self._breakpoints(k) for k in range(len(axes))]
        corners = np.array(list(product((0, 1), repeat=len(axes))))
        probes = [[self.along(k, level) for level in self._probes(k)] for k in range(len(axes))]
        self._find_phases(np.vstack([corners, *(each for line in probes for each in line)]))
        self.ceilings = self._ceilings()
        self._find_edges(corners, probes)
        for k in range(len(axes)):
            self._require_continuous(k)

    def along(self, k: int, level: float, others: float = 1.0) -> Floats:
        """The levels at which orbit k is at `level`."""
        return np.where(np.arange(len(self.axes)) == k, float(level), others)

    def states(self, levels: Floats) -> Floats:
        """Each phase at the levels, which may also be given phase by phase."""
        states = self.phases.astype(float)
        states[:, self.axes] = self.lows + levels
        return states

    def rates_at(self, levels: Floats) -> Floats:
        """The rate of each edge."""
        rates = np.zeros(len(self.sources))
        for point, weight in zip(*whole_neighbors(levels, levels < 1), strict=True):
            rates += weight * self._read(point)
        if not np.isfinite(rates).all():
            raise self.refusal(int(levels.argmax()), self.jump_behind(~np.isfinite(rates)))
        return rates

    def refusal(self, k: int, jump: int, fault: str = "does not vary smoothly with") -> NoOrbitError:
        key = self.process.key_behind(jump, self.axes[k])
        return NoOrbitError(f"{key} {fault} {self.names[k]}", self.axes[k])

    def jump_behind(self, edges: Flags) -> int:
        """The jump of the first of these edges."""
        return int(self._jumps[edges.argmax()])

    def _values(self, levels: Floats) -> Floats:
        """The rate of each jump in each phase, followed by the values that the jumps set."""
        return self.process.program.tape.evaluate(self.states(levels))

    def _read(self, levels: Floats) -> Floats:
        """The rate of each edge, at levels of which none lies between 0 and 1."""
        found = self._values(np.minimum(levels, self._reach))[self._jumps, self.sources]
        return np.where(self._applies(np.minimum(levels, 1)), np.maximum(found, 0), 0.0)

    def _changes(self, levels: Floats, jumps: Ints, sources: Ints) -> Floats:
        """What each of the jumps adds to each variable, from the phase beside it."""
        levels, rows = np.minimum(levels, self._reach), self._updates[jumps]
        after = self._values(levels)[rows, sources[:, None]]
        return np.where(rows < 0, 0.0, after - self.states(levels)[sources])

    def _applies(self, corner: Floats) -> Flags:
        """Which edges say what their jump does while the orbits at 0 in `corner` are empty."""
        key = corner.tobytes()
        if key not in self._applying:
            changes = self._changes(corner, self._jumps, self.sources)
            self._applying[key] = (changes == self._edge_changes).all(axis=1)
            self._applying[key] &= ((self.moves >= 0) | (corner > 0)).all(axis=1)
        return self._applying[key]

    def _phases_of(self, states: Ints) -> tuple[Ints, Ints]:
        flat = states.copy()
        flat[:, self.axes] = self.lows
        firsts, kinds = unique_rows(flat)
        return flat[firsts], kinds

    def _breakpoints(self, k: int) -> Ints:
        # The other orbits are held above 1, so that a comparison with one of them shows as a breakpoint.
        states, jumps = self.states(np.minimum(3, self._tops)).astype(np.int64), self.process.jumps
        form = asymptotic_form(self.process.program.tape, self.axes[k], states, signed=len(jumps))
        marks = form.breakpoints - self.lows[k]
        for number, jump in enumerate(jumps if form.periodic else ()):
            tape = Tape([jump.rate, *jump.updates.values()], states.shape[1])
            if asymptotic_form(tape, self.axes[k], states).periodic:
                raise self.refusal(k, number)
        return marks[(marks > 1) & (marks <= self._tops[k])]

    def _some_breakpoints(self, k: int) -> Ints:
        marks = self.breakpoints[k]
        return np.union1d(marks[:: 1 + len(marks) // 6], marks[-1:])

    def _probes(self, k: int) -> Floats:
        near = np.add.outer(self._some_breakpoints(k), [-1, 0, 1])
        return np.unique(np.clip(np.append(PROBES, near), 1, self._tops[k]))

    def _find_phases(self, probes: Floats) -> None:
        """Follow the phases on, with the orbits held at each of the `probes`."""
        held = self.process.with_jumps(
            replace(jump, updates={a: value for a, value in jump.updates.items() if a not in self.axes})
            for jump in self.process.jumps
        )
        for _ in range(3):
            seeds = np.vstack([self.states(levels) for levels in probes]).astype(np.int64)
            known = len(self.phases)
            # The real chain may never reach these states, so a bad rate there must not be an error.
            space = explore(held, self.cutoffs, seeds, held=seeds.shape[1])
            self.phases = self._phases_of(space.states)[0]
            if len(self.phases) == known:
                return
        raise NoOrbitError(
            f"the states of the other variables keep changing with {self.names[-1]}", self.axes[-1]
        )

    def _numbers(self, states: Ints) -> Ints:
        """The number of each state's phase, or −1 if it has none."""
        kinds = self._phases_of(np.vstack([self.phases, states]))[1]
        numbers = np.full(kinds.max() + 1, -1)
        numbers[kinds[: len(self.phases)]] = np.arange(len(self.phases))
        return numbers[kinds[len(self.phases) :]]

    def _ceilings(self) -> Floats:
        ceilings = np.tile(self._tops.astype(float), (len(self.phases), 1))
        explored, jumps = self.survey.space.states, len(self.process.jumps)
        for k, axis in enumerate(self.axes):
            if axis not in self.survey.growing:
                seen = np.full(len(self.phases), -1)
                np.maximum.at(seen, self._numbers(explored), explored[:, axis] - self.lows[k])
                ceilings[seen >= 0, k] = seen[seen >= 0]
                continue
            # The sources are too many to have been explored. They run out where a rate turns negative.
            unit, top = self.along(k, 1, others=0), min(self._tops[k], 2.0**50)
            ending = (self._values(top * unit)[:jumps] < 0).any(axis=0)
            low, high = np.zeros(len(self.phases)), np.where(ending, top, 0)
            while (high - low > 1).any():
                middle = (low + high) // 2
                beyond = (self._values(np.outer(middle, unit))[:jumps] < 0).any(axis=0)
                low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
            ceilings[ending, k] = low[ending]
        # Holding the level lets in phases that the sources cannot fill. Retries go on in those too.
        self._reach = np.maximum(ceilings, 1)
        return ceilings

    def _find_edges(self, corners: Ints, probes: list[list[Floats]]) -> None:
        def active(levels: Floats) -> Flags:
            progress.report("Finding the phases")
            return self._values(np.minimum(levels, self._reach))[: len(self.process.jumps)] > 0

        ones, rows = np.ones(len(self.axes)), []
        beyond = active(ones)
        for k, line in enumerate(probes):
            for levels in line:
                on = active(levels)
                beyond |= on
                jumps, sources = np.nonzero(on)
                differs = self._changes(levels, jumps, sources) != self._changes(ones, jumps, sources)
                if differs.any():
                    raise self.refusal(
                        k, jumps[differs.any(axis=1).argmax()], "has an effect that changes with"
                    )
        bounds = np.array([(axis.low, axis.high) for axis in self.process.axes]).T
        for corner in corners.astype(float):
            jumps, sources = np.nonzero(beyond if corner.all() else active(corner))
            changes = self._changes(corner, jumps, sources)
            after = self.states(corner)[sources] + changes
            valid = ((bounds[0] <= after) & (after <= bounds[1]) & (after % 1 == 0)).all(axis=1)
            if corner.all() and not valid.all():
                raise self.refusal(0, jumps[valid.argmin()], "leaves a variable's range at some values of")
            rows.append(np.column_stack([sources, jumps, changes])[valid & changes.any(axis=1)])
        table = np.vstack(rows).astype(np.int64)
        table = table[unique_rows(table)[0]]
        targets = self._numbers(self.phases[table[:, 0]] + table[:, 2:])
        table, self.targets = table[targets >= 0], targets[targets >= 0]  # the others pass a cut-off
        self.sources, self._jumps, self._edge_changes = table[:, 0], table[:, 1], table[:, 2:]
        self.moves = self._edge_changes[:, self.axes]

    def _require_continuous(self, k: int) -> None:
        """Refuse a rate that makes a step at a breakpoint: much of its change nearby comes all at once."""
        for mark in self._some_breakpoints(k).tolist():
            progress.report("Finding the phases")
            levels = np.arange(max(mark - 3, 1) * _STEPS, (mark + 2) * _STEPS + 1) / _STEPS
            rates = np.array([self._read(self.along(k, level, others=3)) for level in levels])
            changes = np.abs(np.diff(rates, axis=0))
            inner = changes[(mark - 1 <= levels[1:]) & (levels[:-1] <= mark)].max(axis=0)
            steps = (inner > changes.sum(axis=0) / 4) & (inner > 1e-9 * rates.max(axis=0))
            steps |= ~np.isfinite(rates).all(axis=0)
            if steps.any():
                raise self.refusal(k, self.jump_behind(steps))
