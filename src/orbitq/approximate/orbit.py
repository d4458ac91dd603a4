"""Which variables of a process are its orbits, and the view of a single one as a *level*."""

from functools import cached_property

import numpy as np

from orbitq.approximate.edges import FAR, PROBES, NoOrbitError
from orbitq.approximate.frozen import FrozenOrbits
from orbitq.arrays import Flags, Floats
from orbitq.errors import LimitError, NotApplicableError
from orbitq.markov.statespace.survey import Survey
from orbitq.model.process import Process

_MOST_ORBITS = 10  # the edges are listed for each set of orbits that may be empty
_LEAST_RANGE = 3


class LevelProcess:
    """A process with one orbit: its drift, its variance and its phases' law, as functions of the level.

    Where the rates are linear, that of edge e is `first[e] + (n − 1) slopes[e]` at a level n from 1 up.
    """

    def __init__(self, frozen: FrozenOrbits) -> None:
        self.frozen, self.process, self.phases = frozen, frozen.process, frozen.phases
        [self.axis], [self.name], [self.low] = frozen.axes, frozen.names, frozen.lows.tolist()
        self.steps, self.ceilings = frozen.moves[:, 0], frozen.ceilings[:, 0]
        self.top = float(self.ceilings.max())
        self.retrial_rate, self.scale = frozen.retrial_rate_of(0), frozen.scale_of(0)
        self.first = self.rates(1)
        self.kinks = np.union1d(frozen.breakpoints[0], self.ceilings[np.isfinite(self.ceilings)])
        self.kinked = not np.allclose(self.rates(0) + frozen.slopes_of(0), self.first, rtol=1e-9, atol=0)

    def rates(self, level: float) -> Floats:
        return self.frozen.rates_at(np.array([float(level)]))

    @cached_property
    def slopes(self) -> Floats:
        return (self.rates(FAR) - self.first) / (FAR - 1)

    @property
    def curved(self) -> Flags:
        """The edges whose rates are not linear in the level, or fall with it."""
        curved = self.slopes < 0
        for level in (*PROBES, *self.kinks[self.kinks > 1][:4]):
            curved |= ~np.isclose(self.rates(level), self.first + (level - 1) * self.slopes, 1e-9, 0)
        return curved

    def law(self, level: float) -> Floats:
        """π: the distribution of the phases with the level held."""
        return self.frozen.law_under(self.frozen.settled(np.array([float(level)])))

    def drift(self, level: float) -> float:
        """a(n): the mean drift of the level."""
        return float(self.frozen.drift_under(self.frozen.settled(np.array([float(level)])))[0])

    def moments(self, level: float) -> tuple[Floats, float, float]:
        """π, a(n) and b(n)."""
        found = self.frozen.moments_under(self.frozen.settled(np.array([float(level)])))
        return found.law, float(found.drift[0]), float(found.covariance[0, 0])


def find_orbits(process: Process, survey: Survey) -> FrozenOrbits:
    """The process with all those variables held that behave as orbits."""
    reasons: list[str] = []
    for axes in _candidates(process, survey):
        if len(axes) > _MOST_ORBITS:
            raise LimitError(
                f"{len(axes)} orbits are too many to follow jointly; the most is {_MOST_ORBITS}. "
                "Run `orbitq simulate`."
            )
        several = len(axes) > 1
        while axes:
            try:
                frozen = FrozenOrbits(process, axes, survey, survey.space.cutoffs)
                for k in range(len(axes)):
                    _require_orbit(frozen, k, several)
            except NoOrbitError as error:
                reasons.append(str(error))
                axes.remove(error.axis)
            else:
                return frozen
    reason = "; ".join(dict.fromkeys(reasons)) or "no variable is one"
    raise NotApplicableError(f"it needs an orbit that enters the rates smoothly, but {reason}. Use exact.")


def _candidates(process: Process, survey: Survey) -> list[list[int]]:
    """Sets of variables that may be the orbits, the likeliest first."""
    states = survey.space.states
    ranges = states.max(axis=0) - [axis.low for axis in process.axes]
    endless = [axis for axis in survey.growing if axis in process.unbounded]
    if process.orbits is not None:
        return [[axis for axis in process.orbits if ranges[axis] >= _LEAST_RANGE] or endless]
    bounded = [
        axis
        for axis in range(len(ranges))
        if axis not in endless and ranges[axis] >= _LEAST_RANGE and _is_retried_from(process, survey, axis)
    ]
    return [endless, bounded]


def _is_retried_from(process: Process, survey: Survey, axis: int) -> bool:
    """Whether some jump takes from this variable and adds to another, the faster the larger it is."""
    space = survey.space
    edges = np.arange(0, len(space.jumps), 1 + len(space.jumps) // 20_000)
    before = space.states[space.generator.sources[edges]]
    changes = space.states[space.generator.targets[edges]] - before
    taking = (changes[:, axis] < 0) & (changes > 0).any(axis=1)
    edges, before = edges[taking][:2000], before[taking][:2000]
    before[:, axis] += 1
    faster = process.program.tape.evaluate(before)[space.jumps[edges], np.arange(len(edges))]
    return bool((faster > space.generator.rates[edges]).any())


def _require_orbit(frozen: FrozenOrbits, k: int, several: bool) -> None:
    name, axis = frozen.names[k], frozen.axes[k]
    if frozen.is_queue(k):
        raise NoOrbitError(f"{name} is a waiting line, not an orbit: nobody retries from it", axis)
    if several and not frozen.retrial_rate_of(k):
        raise NoOrbitError(f"no rate grows with {name}", axis)
    if len(frozen.axes) == 1 and not frozen.retries_of(k).any():
        # Without retries, only a variable whose members all act alone has a limit of this kind.
        curved = LevelProcess(frozen).curved
        if curved.any():
            raise frozen.refusal(k, frozen.jump_behind(curved), "is not linear in")
