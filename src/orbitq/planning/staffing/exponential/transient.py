"""The day as it unfolds: each interval inherits the queue, the calls in hand and the redials of the last.

The state is the stage of the drain (see `waits`) and n, the number in the station less the calls of agents
who are leaving. The orbit k is carried as its factorial moments mⱼ = E[k (k − 1) ... (k − j + 1); state], so
m₀ is the chance of the state. The equation for mⱼ needs the ratio mⱼ₊₁ / mⱼ. For the last moment that ratio
is extrapolated in j along a line, which is exact if k given the state is binomial, Poisson or negative
binomial. `stepping` solves these equations.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats
from orbitq.limits import require_memory
from orbitq.planning.staffing.exponential.redials import with_frozen_queue
from orbitq.planning.staffing.exponential.stepping import advance
from orbitq.planning.staffing.exponential.traffic import Performance, Traffic
from orbitq.planning.staffing.exponential.waits import Team, rounded_up

_MOMENTS, _SMALL = 4, 30  # below this load, one more moment costs little
_NEGLIGIBLE, _AT_THE_EDGE = 1e-10, 1e-8  # chances of a state that are too small to follow
_WORK_PER_CALL = 2e7
_AGES = (0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12))  # Gauss's two nodes


@dataclass(frozen=True, eq=False)
class Backlog:
    """What an interval hands on: for each state, the calls in hand and on hold, and the orbit's moments."""

    busy: Floats
    queue: Floats
    moments: Floats

    @cached_property
    def extended(self) -> Floats:
        """The moments and one more, by the same extrapolation as in each step."""
        if len(self.moments) < _MOMENTS:
            return self.moments
        lower, upper = self.moments[-2:] / (self.moments[-3:-1] + 1e-100)
        return np.vstack([self.moments, self.moments[-1] * np.clip(2 * upper - lower, 0, 2 * lower + 2)])

    @cached_property
    def size(self) -> float:
        """The mean number of callers who are being served, on hold, or about to redial."""
        return float(self.moments[0] @ (self.busy + self.queue) + self.moments[1:2].sum())


EMPTY = Backlog(np.zeros(1), np.zeros(1), np.ones((1, 1)))


@dataclass(frozen=True, eq=False)
class IntervalRun:
    """An interval that has been run through, and what it leaves `after` it.

    `sums` are per first attempt, as if the same team stayed on: the shares answered in time and answered at
    all, the wait of the answered, all attempts, and those that hang up. `last_queue` is the chance of each
    length of the queue at the end, with every server busy and nobody leaving.
    """

    team: Team
    length: float
    within: float
    sums: Floats
    occupancy: float
    last_queue: Floats
    after: Backlog

    def performance(self, traffic: Traffic | None = None, agents: int = 0) -> Performance:
        """The service to the interval's callers, if `agents` and this `traffic` take over at its end."""
        if not self.team.traffic.arrival_rate:
            return Performance()
        sums = self.sums
        if traffic is not None and len(self.last_queue):
            sums = sums + self._change(traffic, traffic.servers(agents))
        level, answered, waited, attempts, hang_ups = sums.tolist()
        return Performance(
            service_level=min(1.0, max(0.0, level)),
            speed_of_answer=max(0.0, waited / answered) if answered > 1e-9 else math.inf,
            abandon_probability=min(1.0, max(0.0, hang_ups / attempts)),
            occupancy=self.occupancy,
        )

    def _change(self, traffic: Traffic, servers: int) -> Floats:
        """What the next team adds to the sums, by serving those who are still on hold."""
        own, places = Team(self.team.traffic, self.team.servers), len(self.last_queue)
        span, rate = min(self.within, self.length), own.traffic.arrival_rate
        gains = _gains_in_time(own, traffic, servers, self.within, span, rounded_up(places))
        level = span / self.length * float(self.last_queue @ gains[:places])
        if not servers and not traffic.abandon_rate:  # callers who never hang up are served before closing
            return np.array([level, 0, 0, 0, 0])
        # held[a] is the chance that someone is on hold with a ahead, who has waited while those behind came.
        held = np.append(np.cumsum(self.last_queue[:0:-1])[::-1], 0) / (rate * self.length)
        ages = np.cumsum(held[::-1])[::-1] / (rate * self.sums[3])
        fates = Team(traffic, servers, max(own.servers - servers, 0)).fates(places)[:, -1]
        served, waits = _moved_up(fates, servers - own.servers, [1, 0]) - own.fates(places)[:, 0]
        answered, waited = held @ served, held @ waits + ages @ served
        saved = answered if traffic.abandon_rate else 0
        return np.array([level, answered / self.sums[3], waited / self.sums[3], 0, -saved])


def _moved_up(tables: Floats, more: int, answered: list[float]) -> Floats:
    """Tables by the number ahead, as seen before `more` servers come on duty and take the first in line."""
    taken = min(max(more, 0), tables.shape[1])
    return np.hstack([np.outer(answered, np.ones(taken)), tables[:, : tables.shape[1] - taken]])


@lru_cache(256)
def _gains_in_time(
    own: Team, traffic: Traffic, servers: int, within: float, span: float, places: int
) -> Floats:
    """What the next team adds to the chance of an answer in time, for one who comes in the last `span`."""
    following, gains = Team(traffic, servers, max(own.servers - servers, 0)), np.zeros(places)
    for age in (span * share for share in _AGES):
        theirs = _moved_up(following.answered_within(within - age, places)[-1:], servers - own.servers, [1])
        gains += own.expected(theirs - own.answered_within(within - age, places), age)[0] / len(_AGES)
    return gains


def run_through(
    before: Backlog,
    traffic: Traffic,
    agents: int,
    length: float,
    within: float,
    redial_factors: Floats | None,
) -> IntervalRun:
    """One interval. `redial_factors` are those of the long run with about as many agents."""
    servers = traffic.servers(agents)
    team = Team(traffic, servers, max(int(before.busy.max()) - servers, 0))
    low, mass, spent = _solved(before, team, length)
    free = servers - low
    waiting, counts = spent[:, :, free:], low + np.arange(mass.shape[2])
    at_once, places = float(spent[0, 0, :free].sum()), waiting.shape[2]
    places = min(places, 1 + int(np.flatnonzero(waiting[0].sum(axis=0) > 1e-14).max(initial=-1)))
    waiting = waiting[:, :, :places]
    in_time = team.answered_within(within, places)
    if traffic.redial and servers and places:
        later = with_frozen_queue(traffic, servers, within, rounded_up(places))[:places].copy()
        if redial_factors is not None:
            later[: len(redial_factors)] *= redial_factors[:places]
        in_time[0] = np.minimum(in_time[0] + later, 1)
    served, waits = team.fates(places)
    per_call = traffic.retrial_rate / traffic.arrival_rate if traffic.arrival_rate else 0.0
    redials = per_call * spent[1:]
    attempts = waiting[0] + redials[:, :, free : free + places].sum(axis=0)
    sums = [
        at_once + (waiting[0] * in_time).sum(),
        at_once + (waiting[0] * served).sum(),
        (waiting[0] * waits).sum(),
        1 + redials.sum(),
        (attempts * (1 - served)).sum() if traffic.abandon_rate else 0.0,
    ]
    busy = np.minimum(counts, servers)
    occupancy = float(spent[0].sum(axis=0) @ busy) / servers if servers else math.nan
    stages, cells = np.nonzero(mass[0] > _NEGLIGIBLE)
    kept = mass[:, stages, cells]
    after = Backlog(
        busy[cells] + team.stages[stages], (counts - busy)[cells].astype(float), kept / kept[0].sum()
    )
    return IntervalRun(
        team, length, within, np.array(sums), occupancy, mass[0, 0, free : free + places], after
    )


def _solved(before: Backlog, team: Team, length: float) -> tuple[int, Floats, Floats]:
    """The lowest n in play, the moments at the end, and the means of m₀ and m₁ over the interval."""
    traffic, leaving = team.traffic, np.maximum(before.busy - team.servers, 0)
    counts = (before.busy + before.queue - leaving).astype(np.int64)
    busy, offered = min(traffic.load, team.servers), min(traffic.load, traffic.arrival_rate * length)
    low = int(max(0, min(counts.min(), busy - 7 * math.sqrt(busy) - 10)))
    top = max(int(counts.max()), int(offered + 6 * math.sqrt(offered)))
    # The queue wanders and grows for as long as a caller stays. If this guess is too small, it is raised.
    stay = length / (1 + length * traffic.abandon_rate * (1 - traffic.redial))
    excess = max(traffic.arrival_rate - team.exits[0], 0)
    room = 20 + int(3 * math.sqrt(traffic.arrival_rate * stay) + excess * stay)
    # A number of leaving agents that lies between two stages is shared between them.
    stages = np.interp(leaving, team.stages, np.arange(len(team.stages)))
    lower, upper = np.floor(stages).astype(np.int64), np.ceil(stages).astype(np.int64)
    rates = (
        traffic.arrival_rate,
        traffic.service_rate,
        traffic.abandon_rate,
        traffic.redial,
        traffic.retrial_rate,
    )
    while True:
        shape = (
            _MOMENTS + (traffic.load < _SMALL) if traffic.redial else 1,
            len(team.stages),
            top + room - low,
        )
        require_memory(48 * math.prod(shape), "the check with carry-over")
        work = np.zeros((3, *shape))
        for row, values in zip(work[0], before.extended, strict=False):
            for stage, share in ((lower, 1 - stages % 1), (upper, stages % 1)):
                row += np.bincount(stage * shape[2] + counts - low, values * share, row.size).reshape(
                    row.shape
                )
        spent = np.zeros((min(2, shape[0]), *shape[1:]))
        fastest = (
            traffic.arrival_rate + team.exits.max() + top * traffic.abandon_rate / 10 + traffic.retrial_rate
        )
        clock = np.array([0.0, 0.0, min(0.2 / (fastest or 1), length / 1000), length, before.size])
        tops = np.array([np.flatnonzero(row).max(initial=-1) + 1 for row in work[0, 0]])
        while clock[0] < length:
            progress.report("Checking the day with carry-over")
            steps = 1 + int(_WORK_PER_CALL / work[0].size)
            advance(work, spent, clock, tops, steps, low, team.servers, team.exits, np.array(rates, float))
        spent /= spent[0].sum()
        if abs(spent[0, :, -1].sum()) > _AT_THE_EDGE:
            room *= 3
        elif low and spent[0, :, 0].sum() > _AT_THE_EDGE:
            low = 0
        else:
            # BDF2 may leave tiny negative values where probability has just drained away.
            return low, np.maximum(work[0], 0) / np.maximum(work[0, 0], 0).sum(), spent
