"""A chain made ready for simulation."""

from collections.abc import Sequence

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import NotApplicableError, OrbitqError
from orbitq.model.chain import Chain, expand
from orbitq.model.expressions.terms import Scalar
from orbitq.model.process import Process, Start
from orbitq.simulation.analysis.subjects import ENOUGH_SWITCHES, LARGEST, Doubt, Subject
from orbitq.simulation.chain.engine import ChainEngine, jump_families
from orbitq.simulation.engines import StateError
from orbitq.simulation.station.stability import outlook_of

_OFTEN = 0.05  # an event that could fire for this share of the time should be seen to


class ChainSubject(Subject):
    def __init__(self, process: Process, ranges: Floats) -> None:
        variables = {axis.name: (low, high) for axis, (low, high) in zip(process.axes, ranges, strict=True)}
        super().__init__(
            process.scope, process.measures, process.observables, variables, process.start, process.flows
        )
        self.process = process
        self.engine = self.quiet_engine = ChainEngine(process, ranges)

    def doubts(self, sums: Floats) -> list[Doubt]:
        firings, open_times = sums[self.first_count :].reshape(2, -1)
        firings = np.where(open_times > _OFTEN * sums[0], firings, np.inf)
        if firings.min(initial=np.inf) >= ENOUGH_SWITCHES:
            return []
        name = jump_families(self.process)[1][firings.argmin()]
        text = (
            f"The run has seen too few switches by the slow {name}: about {firings.min():.2g}, where "
            f"{ENOUGH_SWITCHES} are needed."
        )
        return [Doubt(ENOUGH_SWITCHES / max(firings.min(), 1e-300), text)]

    def event_rates(self) -> dict[str, Scalar]:
        return {jump.label: jump.rate for jump in self.process.jumps}

    def known_stable(self) -> bool:
        self._outlook = outlook_of(self.process)
        return self._outlook.stable if self._outlook else not self.process.unbounded

    def regime_beyond(self, highest: Floats) -> str | None:
        if self._outlook is None:
            return None
        from orbitq.markov.stability import Reach

        tops = {axis: int(highest[axis]) for axis in range(len(self.process.axes))}
        return Reach(self.process, self._outlook).attractor_beyond(tops)

    def refusal(self, error: StateError) -> OrbitqError:
        return super().refusal(error) if error.jump < 0 else self.process.bad_jump(error.jump, error.state)


def chain_subjects(chains: Sequence[Chain], start: Start) -> list[Subject]:
    """One for each row of a schedule. A variable may stay wherever any of the rows allows it."""
    processes = [expand(chain) for chain in chains]
    if len({len(each.axes) for each in processes}) > 1:
        raise NotApplicableError(
            "the schedule changes an array's `size`, so a state cannot carry over. Keep it fixed."
        )
    bounds = np.array(
        [[(axis.low, min(axis.high, LARGEST)) for axis in each.axes] for each in processes], float
    )
    ranges = np.column_stack([bounds[:, :, 0].min(axis=0), bounds[:, :, 1].max(axis=0)])
    state = processes[0].begun(start).start
    return [ChainSubject(process.starting_at(state), ranges) for process in processes]
