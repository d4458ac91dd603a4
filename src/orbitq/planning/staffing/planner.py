"""The choice of agents and of shifts for a center, and the check that they meet its goal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from orbitq.planning.staffing.carry_over import fewest_hours
from orbitq.planning.staffing.center import Center, DayCheck
from orbitq.planning.staffing.exponential.traffic import Performance
from orbitq.planning.staffing.goals import SLACK, Goal
from orbitq.planning.staffing.models.simulating import Simulated, SimulatedDay, corrected_plan
from orbitq.planning.staffing.models.summary import Summary
from orbitq.planning.staffing.shifts.reading import Shift
from orbitq.planning.staffing.shifts.rostering import Roster, cheapest_roster
from orbitq.planning.staffing.whole_day import fewest_for_each_day

_NEAR_ENOUGH = 1e-6  # a day that has settled must not miss a goal that its long run meets
_MOST_ROSTERS = 4


def scheduled(agents: int, shrinkage: float) -> int:
    """The people to schedule so that `agents` of them are on the phones."""
    return math.ceil(agents / (1 - shrinkage) * (1 - SLACK / 1000))


def misses(goal: Goal, service: Performance) -> bool:
    """Whether the goal is missed, by more than the error of any simulation."""
    return not goal.met(service.at_best if isinstance(service, Simulated) else service, _NEAR_ENOUGH)


@dataclass(frozen=True, eq=False)
class StaffPlanner:
    """With a `floor`, the center's goal holds for each day as a whole, and the floor for each interval."""

    center: Center
    summary: Summary | None
    carry_over: bool
    floor: Goal | None
    shrinkage: float
    runs: int | None

    @cached_property
    def check(self) -> DayCheck:
        """By simulation if the model has more to it than an exponential center."""
        return (
            SimulatedDay(self.center, self.summary, self.runs)
            if self.summary and self.summary.beyond
            else self.center.day
        )

    @property
    def interval_goal(self) -> Goal:
        return self.floor or self.center.goal

    def agents(self) -> tuple[list[int], list[float]]:
        """The agents on the phones in each interval, and their number before rounding up."""
        center = self.center
        if self.floor:
            agents = fewest_for_each_day(center, self.floor, self.check if self.carry_over else None)
            return agents, [float(count) for count in agents]
        if not self.carry_over:
            return [need.agents for need in center.needs], [need.fractional for need in center.needs]
        if isinstance(self.check, SimulatedDay):
            return corrected_plan(center, self.check)
        return fewest_hours(center, [center.goal] * len(center.traffic))

    def on_phones(self, roster: Roster) -> list[int]:
        return [math.floor(count * (1 - self.shrinkage) + SLACK) for count in roster.rostered.tolist()]

    def roster(self, shifts: Sequence[Shift], agents: Sequence[int]) -> tuple[Roster, list[int]]:
        """The cheapest roster that covers the agents, and the intervals in which it had to cover more.

        Spare agents can do harm later, since they take calls that would have been abandoned. So a plan with
        carry-over is raised wherever its roster misses the goal. The caller reports any miss that remains.
        """
        wanted = list(agents)
        for turn in range(1, _MOST_ROSTERS + 1):
            roster = cheapest_roster(
                self.center.table, shifts, [scheduled(each, self.shrinkage) for each in wanted]
            )
            if not self.carry_over or roster.uncovered.any() or turn == _MOST_ROSTERS:
                break
            present = self.on_phones(roster)
            weak = [
                place for place, each in enumerate(self.check(present)) if misses(self.interval_goal, each)
            ]
            if not weak:
                break
            for place in weak:
                wanted[place] = present[place] + 1
        return roster, [place for place, count in enumerate(agents) if wanted[place] > count]
