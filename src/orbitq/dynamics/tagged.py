"""The chain that follows one customer from the first attempt to the first service.

It has the station's variables, which count this customer too, and `place`: k for the k-th in the queue, 0 for
the orbit, and STARTED or LOST once the wait is over. A jump that takes one of n customers from the queue or
the orbit takes this one with the chance 1 / n.

Where nobody goes from the queue to the orbit, only those ahead matter to one who waits. The other variables
are then set to 0 as the customer enters the queue, which leaves the chain of a station without an orbit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.dynamics.starts import hand_over, positions, serving_positions
from orbitq.errors import NotApplicableError
from orbitq.markov.transient.solver import SparseDistribution, merged
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import Scalar, apply, select, total, variable
from orbitq.model.measures import MeasurePlan
from orbitq.model.process import Axis, Jump, Process
from orbitq.stations.compiling import compile_layout
from orbitq.stations.layout import Layout

LOST, STARTED, IN_ORBIT = -2, -1, 0
_ARRIVING = ("arrive", "overflow")
_PASSING_BY = (*_ARRIVING, "switch", "advance")  # these move nobody who already waits
_FREEING = ("finish", "return", "remove", "repeat")


def offered_rates(station: Process, states: Ints) -> Floats:
    """The rate of first attempts in each state."""
    offered = total(flow for name, flow in station.flows.items() if name.startswith("offered:"))
    return Tape([offered], len(station.axes)).evaluate(states)[0]


def _returns_to_orbit(layout: Layout) -> bool:
    """Whether one who waits in the queue may end up in the orbit."""
    return layout.patience is not None and layout.after_abandon > 0 and layout.orbit_places > 0


class Tagged:
    """The tagged customer in a station. `layouts` are all that a schedule gives it, this one included.

    Attributes:
        process: The chain, whose last variable is `place`.
        starting: The rate at which the customer's service starts, as a formula of the state.
        loses: Whether a customer who has begun to wait may leave unserved.
    """

    def __init__(self, station: Process, layouts: Sequence[Layout]) -> None:
        assert station.layout is not None
        self.station, self._layout, self._layouts = station, station.layout, layouts
        self._brief = not any(map(_returns_to_orbit, layouts))
        self._where, self._serving = positions(station), serving_positions(station)
        self.axis = len(station.axes)
        self._place = variable(self.axis)
        self._queue, self._orbit = (station.observables[name].term for name in ("queue", "orbit"))
        self.starting: Scalar = 0.0
        self.loses = False
        jumps = tuple(each for jump in station.jumps for each in self._split(jump) if each.rate != 0)
        axes = (*station.axes, Axis("place", LOST, station.observables["queue"].high, IN_ORBIT))
        self.process = replace(station, axes=axes, jumps=jumps, flows={}, measures=MeasurePlan((), {}))

    def _split(self, jump: Jump) -> Iterator[Jump]:
        """The jump, once for each thing that it may mean to the customer."""
        place, queue = self._place, self._queue
        queued = apply(">", place, 0.0) if "queue" in self._where else 0.0
        rate = jump.rate * apply(">=", place, 0.0)
        if jump.name in _FREEING:
            busy = self.station.observables["busy"].term
            moves = queued * apply("<=", busy, self._layout.servers)
            first = moves * apply("==", place, 1.0)
            yield self._ending(jump, rate * first, STARTED)
            yield self._going(jump, rate * (1 - first), place - moves)
        elif jump.name == "abandon":
            each = rate / apply("max", queue, 1.0)
            yield self._going(jump, each * apply("max", place - 1.0, 0.0), place - 1.0)
            yield self._going(jump, each * (queue - place), place)
            if self._where.get("orbit") in jump.updates:
                yield self._going(jump, each * queued, float(IN_ORBIT))
            else:
                yield self._ending(jump, each * queued, LOST)
        elif jump.name in ("retry", "give_up"):
            each, orbiting = rate / apply("max", self._orbit, 1.0), apply("==", place, 0.0)
            yield self._going(jump, each * (self._orbit - orbiting), place)
            if jump.name == "give_up":
                yield self._ending(jump, each * orbiting, LOST)
            else:
                length = jump.updates.get(self._where.get("queue", -1), queue)
                waits = apply(">", length, queue) if "queue" in self._where else 0.0
                yield self._ending(jump, each * orbiting * (1 - waits), STARTED)
                yield self._going(jump, each * orbiting * waits, length)
        elif jump.name in _PASSING_BY:
            yield self._going(jump, rate, place)
        else:
            raise NotApplicableError(
                f"a customer's wait cannot be followed through the {jump.label}, as it is not known whom it "
                "moves. Run `orbitq simulate`."
            )

    def _going(self, jump: Jump, rate: Scalar, place: Scalar) -> Jump:
        updates = {**jump.updates, self.axis: place}
        if self._brief and "queue" in self._where:
            queued = apply(">", place, 0.0)
            for name, position in self._where.items():
                if position not in self._serving:
                    otherwise = updates.get(position, variable(position))
                    updates[position] = select(queued, place if name == "queue" else 0.0, otherwise)
        return replace(jump, rate=rate, updates=updates)

    def _ending(self, jump: Jump, rate: Scalar, fate: int) -> Jump:
        if fate == STARTED:
            self.starting += rate
        elif rate != 0:
            self.loses = True
        return replace(
            jump, rate=rate, updates={**dict.fromkeys(range(self.axis), 0.0), self.axis: float(fate)}
        )

    def arrivals(self, law: SparseDistribution) -> tuple[float, SparseDistribution]:
        """Of the customers offered to a station in this law: the share served at once, and those who wait.

        Each of a batch is as likely to be the tagged one, and finds the rest of it already in their places.
        """
        station = self.station
        if not (rates := offered_rates(station, law.states)).any():
            rates = offered_rates(station := self._probed, law.states)
        mean = float(rates @ law.masses)
        served, parts = 0.0, [(np.zeros((0, self.axis + 1), dtype=np.int64), np.zeros(0))]
        for jump in station.jumps:
            if jump.name in _ARRIVING:
                values = Tape([jump.rate, *jump.updates.values()], self.axis).evaluate(law.states)
                happens = values[0] > 0
                before, masses = law.states[happens], values[0, happens] * law.masses[happens] / mean
                after = before.copy()
                after[:, list(jump.updates)] = values[1:, happens].T
                served += float(masses @ (after - before)[:, self._serving].sum(axis=1))
                parts += self._waiting(before, after, masses)
        states, masses = (np.concatenate(each) for each in zip(*parts, strict=True))
        misplaced = law.misplaced * float(rates.max()) / mean
        return served, SparseDistribution(
            *merged(self._shortened(states), masses), misplaced, 2 * law.rounding
        )

    @cached_property
    def _probed(self) -> Process:
        """The station with Poisson arrivals: where nobody is due, they show what one who came would see."""
        streams = tuple(
            replace(stream, d1=np.eye(len(stream.d1)))
            for stream in self._layout.streams
            if stream.d1 is not None
        )
        return compile_layout(replace(self._layout, streams=streams), self._layouts)

    def _waiting(self, before: Ints, after: Ints, masses: Floats) -> Iterator[tuple[Ints, Floats]]:
        if (orbit := self._where.get("orbit")) is not None:
            joined = after[:, orbit] - before[:, orbit]
            yield np.column_stack([after, np.full(len(after), IN_ORBIT)]), masses * joined
        if (queue := self._where.get("queue")) is not None:
            joined = after[:, queue] - before[:, queue]
            for rank in range(1, int(joined.max(initial=0)) + 1):
                yield np.column_stack([after, before[:, queue] + rank]), masses * (joined >= rank)

    def _shortened(self, states: Ints) -> Ints:
        if self._brief and "queue" in self._where:
            queued = states[:, -1] > 0
            states[np.ix_(queued, np.setdiff1d(range(self.axis), self._serving))] = 0
            states[queued, self._where["queue"]] = states[queued, -1]
        return states

    def hand_over(self, waiting: SparseDistribution) -> tuple[float, SparseDistribution]:
        """As this station takes over in a schedule: the mass that starts service at once, and the rest."""
        places = waiting.states[:, -1]
        free = self._layout.servers - waiting.states[:, self._serving].sum(axis=1)
        starts = (places > 0) & (places <= free)
        rest = replace(waiting, states=waiting.states[~starts], masses=waiting.masses[~starts])
        rest = hand_over(self.process, rest)
        states, masses = merged(self._shortened(rest.states.copy()), rest.masses)
        return float(waiting.masses[starts].sum()), replace(rest, states=states, masses=masses)
