"""A forecast, its callers' behavior and a goal: what each interval needs, and what agents achieve."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache, cached_property, partial

from orbitq import progress
from orbitq.arrays import Floats
from orbitq.errors import InputError, located
from orbitq.planning.staffing.exponential.long_run import LongRun, long_run
from orbitq.planning.staffing.exponential.traffic import Performance, Traffic
from orbitq.planning.staffing.exponential.transient import EMPTY, IntervalRun, run_through
from orbitq.planning.staffing.forecasts.forecast import MOST_AGENTS, Forecast
from orbitq.planning.staffing.goals import Goal, pooled
from orbitq.planning.staffing.needs import Need, need

_LARGE, _QUICK = 100, 0.03  # a load, and the chance that one who has to hold redials within the time allowed

# The service that some agents give in each interval when the day runs through.
DayCheck = Callable[[Sequence[int]], Sequence[Performance]]


class Center:
    """Intervals are known by their place in the forecast. The center is empty after each gap in it.

    Attributes:
        classic: What each interval would need in the long run if nobody hung up, as in Erlang C.
    """

    def __init__(self, table: Forecast, traffic: list[Traffic], goal: Goal) -> None:
        self.table, self.traffic, self.goal = table, traffic, goal
        self._solver = cache(partial(long_run, within=goal.within))
        self._factors: dict[int, Floats | None] = {}
        self._days: dict[tuple[int, ...], list[Performance]] = {}
        self.classic = self.needs_of([each.patient for each in traffic], goal)

    @cached_property
    def needs(self) -> list[Need]:
        """What each interval needs in the long run."""
        return self.needs_of(self.traffic, self.goal)

    def at(self, place: int) -> AbstractContextManager[None]:
        """Name the interval in any error."""
        return located(self.table.places[place])

    def needs_of(self, traffic: Sequence[Traffic], goal: Goal) -> list[Need]:
        found: list[Need] = []
        for place, each in enumerate(traffic):
            progress.report("Staffing", place / len(traffic))
            with self.at(place):
                if each.load / goal.occupancy > MOST_AGENTS:
                    raise InputError(
                        f"it would take over {MOST_AGENTS:,.0f} agents. Check --unit and --interval."
                    )
                found.append(need(self._solver, each, goal, found[-1] if found else None))
        return found

    def long_run(self, place: int, agents: int) -> LongRun:
        progress.report("Staffing")
        with self.at(place):
            return self._solver(self.traffic[place], agents)

    def run(self, place: int, agents: int, before: IntervalRun | None) -> IntervalRun:
        """One interval, after the one `before` it in the forecast."""
        backlog = before.after if before and self.table.follows[place] else EMPTY
        length, factors = float(self.table.lengths[place]), self._redial_factors(place)
        with self.at(place):
            return run_through(backlog, self.traffic[place], agents, length, self.goal.within, factors)

    def _redial_factors(self, place: int) -> Floats | None:
        """Those of the interval's need. A large center can do without, unless redials are quick."""
        traffic, within = self.traffic[place], self.goal.within
        in_time = traffic.redial * traffic.abandon_rate * traffic.retrial_rate * within**2 / 2
        if not in_time or (traffic.load > _LARGE and in_time < _QUICK):
            return None
        if place not in self._factors:
            with self.at(place):
                self._factors[place] = need(self._solver, traffic, self.goal).service.redial_factors
        return self._factors[place]

    def continues(self, place: int) -> bool:
        """Whether another interval starts as this one ends."""
        return place + 1 < len(self.traffic) and self.table.follows[place + 1]

    def served(self, place: int, stretch: IntervalRun, next_agents: int) -> Performance:
        """The service in an interval. Before a gap, its own agents stay until nobody is on hold."""
        with self.at(place):
            return stretch.performance(
                self.traffic[place + 1] if self.continues(place) else None, next_agents
            )

    def day(self, agents: Sequence[int]) -> list[Performance]:
        """The service in each interval when the day runs through."""
        if (key := tuple(agents)) not in self._days:
            stretch, services = None, []
            for place, (count, following) in enumerate(zip(agents, [*agents[1:], 0], strict=True)):
                stretch = self.run(place, count, stretch)
                services.append(self.served(place, stretch, following))
            self._days[key] = services
        return self._days[key]

    def over(self, places: Sequence[int], services: Sequence[Performance]) -> Performance:
        """The service to the callers of these intervals together. `services` has that of every interval."""
        calls = [float(self.table.calls[place]) for place in places]
        return pooled(calls, [services[place] for place in places], self.traffic[0].redial)
