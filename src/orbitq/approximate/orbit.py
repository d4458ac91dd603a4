"""A process seen as an orbit, the *level*, and the *phases* that move while the level stands still.

If each rate is linear in the level, the phases can be run at any real level n. Let π be their stationary
distribution there, and let a jump from phase i to j, at the rate r, move the level by Δ. The level's mean
drift and its asymptotic variance per unit of time are

    a(n) = Σ πᵢ r Δ,        b(n) = Σ πᵢ r (Δ + hⱼ − hᵢ)²,

where h solves the Poisson equation: Σ r (Δ + hⱼ − hᵢ) = a(n) in each phase i. These are (20) and (29) of
Moiseev, Nazarov and Paul, whose x is σn, in a form that does not depend on their model.

Level 0 may be an exception to the linear rule, as it is with a constant retrial rate. The rates between the
levels 0 and 1 are then interpolated.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from orbitq import progress
from orbitq.arrays import Flags, Floats, Indices, Ints
from orbitq.errors import NotApplicableError
from orbitq.markov.frozen_phases import at_levels
from orbitq.markov.linalg.levels import Levels
from orbitq.markov.statespace.asymptotic_form import asymptotic_form
from orbitq.markov.statespace.exploring import FAULTY, explore
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.statespace.grouping import unique_rows
from orbitq.markov.statespace.survey import Survey
from orbitq.markov.stationary import stationary
from orbitq.model.process import Process

_FAR = (7, 1009, 2**30 + 3)  # levels at which the linear rule is checked, besides the formulas' thresholds


@dataclass(eq=False)
class _Pattern:
    """The closed class of the phases while some edges are on, and the edges that stay inside it."""

    members: Flags
    edges: Ints
    generator: SparseGenerator
    levels: Levels | None = None


class LevelProcess:
    """The phases of a process and the transitions among them, with rates that are linear in the level.

    Edge e leads from phase `sources[e]` to `targets[e]` and moves the level by `steps[e]`. Levels count from
    the variable's `min`. The edge's rate is `empty[e]` at level 0, and `first[e] + (n − 1) slopes[e]` at a
    level n from 1 up.
    """

    def __init__(self, process: Process, axis: int, seeds: Ints, cutoffs: dict[int, int]) -> None:
        self.process, self.axis, self.name = process, axis, process.axes[axis].name
        self.cutoffs = {other: top for other, top in cutoffs.items() if other != axis}
        self.low = process.axes[axis].low
        self._patterns: dict[bytes, _Pattern | None] = {}
        self.phases = self._phases_of(seeds)[0]
        marks = (
            asymptotic_form(process.program.tape, axis, self.phases, signed=len(process.jumps)).breakpoints
            - self.low
        )
        marks = marks[marks > 1]
        levels = np.unique(
            np.concatenate([[0, 1, 2], _FAR, *(marks[:: 1 + len(marks) // 4] + k for k in (-1, 0, 1))])
        )
        table, jumps = self._tabulate(levels)
        self.empty, self.first = table[0], table[1]
        self.slopes = (table[-1] - table[1]) / (levels[-1] - 1)
        wrong = ~np.isclose(table[1:], self.first + np.outer(levels[1:] - 1, self.slopes), rtol=1e-9, atol=0)
        wrong[0] |= self.slopes < 0
        if wrong.any():
            raise self._not_linear(jumps[wrong.any(axis=0).argmax()])
        self.kinked = not np.allclose(self.empty + self.slopes, self.first, rtol=1e-9, atol=0)

    def _phases_of(self, states: Ints) -> tuple[Ints, Ints]:
        flat = states.copy()
        flat[:, self.axis] = self.low
        firsts, kinds = unique_rows(flat)
        return flat[firsts], kinds

    def _tabulate(self, levels: Ints) -> tuple[Floats, Indices]:
        """Find the phases and edges. Give each edge's rate at each of the levels, and a jump behind it."""
        for _ in range(3):
            seeds = at_levels(self.phases, self.axis, self.low + levels)
            space = explore(self.process, self.cutoffs, seeds, held=self.axis)
            self.phases, kinds = self._phases_of(space.states)
            if len(space.states) == len(seeds):
                break
        else:
            raise NotApplicableError(f"the states of the other variables keep changing with {self.name}")
        heights, sources = space.states[:, self.axis] - self.low, space.generator.sources
        faulty = space.cuts[(space.cuts[:, 1] == FAULTY) & (heights[space.cuts[:, 0]] > 0), 2]
        if len(faulty):
            raise self._not_linear(faulty[0])
        edges = np.column_stack(
            [kinds[sources], kinds[space.generator.targets], space.steps.astype(np.int64)]
        )
        firsts, which = unique_rows(edges)
        self.sources, self.targets, self.steps = edges[firsts].T
        cells = np.searchsorted(levels, heights[sources]) * len(firsts) + which
        table = np.bincount(cells, space.generator.rates, len(levels) * len(firsts))
        return table.astype(float).reshape(len(levels), -1), space.jumps[firsts]

    def _not_linear(self, jump: int) -> NotApplicableError:
        return NotApplicableError(f"{self.process.jumps[jump].label} is not linear in {self.name}")

    @property
    def retries(self) -> Flags:
        """The edges on which a customer leaves the level and changes the phase."""
        return (self.steps < 0) & (self.sources != self.targets)

    @property
    def retrial_rate(self) -> float:
        """σ: the greatest rate, for each unit of the level, of retries, or else of anything. It may be 0."""
        slopes = self.slopes * self.retries if self.slopes[self.retries].any() else self.slopes
        return float(self.by_phase(slopes).max())

    @property
    def scale(self) -> float:
        """The level at which the rates that grow with it have caught up with the others."""
        return max(1.0, float(self.by_phase(self.first).max()) / (self.retrial_rate or np.inf))

    @property
    def is_queue(self) -> bool:
        """Whether this is a waiting line: it is served at a rate of its own, and servers idle only at 0."""
        low, high = self._pattern(self.rates(0.5) > 0), self._pattern(self.rates(2) > 0)
        served = ((self.steps < 0) & (self.first > self.slopes * (1 + 1e-9))).any()
        return bool(served and (low is None or high is None or (low.members & ~high.members).any()))

    def by_phase(self, values: Floats) -> Floats:
        """For each phase, the sum of a value over the edges that leave it."""
        return np.bincount(self.sources, values, len(self.phases)).astype(float, copy=False)

    def rates(self, level: float) -> Floats:
        if level < 1:
            return self.empty * (1 - level) + self.first * level
        return self.first + (level - 1) * self.slopes

    def _pattern(self, on: Flags) -> _Pattern | None:
        """The closed class of the phases while these edges are on, or None if there are several."""
        key = np.packbits(on).tobytes()
        if key not in self._patterns:
            edges = np.flatnonzero(on & (self.sources != self.targets))
            generator = SparseGenerator.from_edges(
                len(self.phases), self.sources[edges], self.targets[edges], edges
            )
            labels, count = generator.classes()
            closed = generator.closed(labels, count)
            inside, kept = generator.among(closed[labels])
            self._patterns[key] = _Pattern(closed[labels], edges[kept], inside) if closed.sum() == 1 else None
        return self._patterns[key]

    def _frozen(self, level: float, offsets: Floats | None = None) -> tuple[Floats, Floats, Flags]:
        progress.report(f"Solving the phases with {self.name} held still")
        rates = self.rates(level)
        if offsets is not None:
            rates = rates + self.slopes * offsets[self.sources]
        pattern = self._pattern(rates > 0)
        if pattern is None:
            if level in (0, 1):
                return self._frozen(level + 1e-9)
            raise NotApplicableError(
                f"with {self.name} held still, the other variables have several closed classes, so they do "
                "not settle to one law. Use exact."
            )
        law = np.zeros(len(self.phases))
        if len(pattern.edges):
            generator = pattern.generator._replace(rates=rates[pattern.edges])
            found = stationary(generator, self.phases[pattern.members], pattern.levels)
            law[pattern.members], pattern.levels = found.probabilities, found.levels
        else:
            law[pattern.members] = 1.0
        return law, rates, pattern.members

    def law(self, level: float) -> Floats:
        """π: the distribution of the phases with the level held."""
        return self._frozen(level)[0]

    def drift(self, level: float) -> float:
        """a(n): the mean drift of the level."""
        law, rates, _ = self._frozen(level)
        return float(law[self.sources] @ (rates * self.steps))

    def moments(
        self, level: float, boost: float = 1.0, offsets: Floats | None = None
    ) -> tuple[Floats, float, float]:
        """π, a(n) and b(n), with the rises that keep the phase made `boost` times as frequent.

        Each phase's rates are read at the level plus its entry in `offsets`.
        """
        law, rates, members = self._frozen(level, offsets)
        rates = np.where((self.sources == self.targets) & (self.steps > 0), rates * boost, rates)
        pulls = self.by_phase(rates * self.steps)
        drift = float(law @ pulls)
        # With h = 0 in the likeliest phase, the equations of the others are well conditioned.
        free = members & (np.arange(len(law)) != law.argmax())
        bias = self.accumulated(rates, pulls - drift, free)
        jumps = self.steps + bias[self.targets] - bias[self.sources]
        return law, drift, float(law[self.sources] @ (rates * jumps**2))

    def accumulated(self, rates: Floats, gains: Floats, inside: Flags) -> Floats:
        """The mean integral of `gains` over time, from each phase until the phases leave `inside`."""
        size, numbers = int(inside.sum()), np.cumsum(inside) - 1
        moves = (self.sources != self.targets) & inside[self.sources]
        exits = np.bincount(numbers[self.sources[moves]], rates[moves], size)
        moves &= inside[self.targets]
        rows = np.concatenate([numbers[self.sources[moves]], np.arange(size)])
        columns = np.concatenate([numbers[self.targets[moves]], np.arange(size)])
        entries = np.concatenate([-rates[moves], exits]) / exits[rows]
        totals = np.zeros(len(inside))
        totals[inside] = _solve(rows, columns, entries, gains[inside] / exits)
        return totals


def _solve(rows: Ints, columns: Ints, entries: Floats, right: Floats) -> Any:
    size = len(right)
    if size < 100:  # from there on, LAPACK starts threads that cost more than they save
        matrix = np.bincount(rows * size + columns, entries, size * size).reshape(size, size)
        return np.linalg.solve(matrix, right)
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    return splu(csc_array((entries, (rows, columns)), (size, size)), permc_spec="MMD_AT_PLUS_A").solve(right)


def find_orbit(process: Process, survey: Survey) -> LevelProcess:
    """The unbounded variable that behaves as an orbit; of several, the one that is slowest."""
    axes = [axis for axis in survey.growing if axis in process.unbounded]
    found, reasons = [], []
    for axis in axes:
        try:
            orbit = LevelProcess(process, axis, survey.space.states, dict(survey.space.cutoffs))
        except NotApplicableError as error:
            reasons.append(str(error))
            continue
        if orbit.is_queue:
            reasons.append(f"{orbit.name} is a waiting line, not an orbit: nobody retries from it")
        elif len(axes) > 1 and not orbit.retrial_rate:
            reasons.append(f"no rate grows with {orbit.name}")
        else:
            found.append(orbit)
    if not found:
        reason = "; ".join(reasons) or "no variable grows without bound"
        raise NotApplicableError(
            f"it needs an unbounded orbit that enters the rates linearly, but {reason}. Use exact."
        )
    return min(found, key=lambda orbit: orbit.retrial_rate)
