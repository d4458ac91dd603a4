"""The fewest agents that meet a goal in the long run, as if an interval lasted forever."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from orbitq.formulas.inverse import least
from orbitq.planning.staffing.exponential.long_run import LongRun
from orbitq.planning.staffing.exponential.traffic import Traffic
from orbitq.planning.staffing.goals import Goal

Solver = Callable[[Traffic, int], LongRun]


@dataclass(frozen=True, eq=False)
class Need:
    """The fewest agents and their service. `fractional` interpolates between them and one fewer."""

    load: float
    agents: int
    fractional: float
    service: LongRun


def need(solver: Solver, traffic: Traffic, goal: Goal, near: Need | None = None) -> Need:
    """`near`, the need of similar traffic, only shortens the search."""
    if traffic.arrival_rate == 0:
        return Need(0.0, 0, 0.0, LongRun())

    def enough(agents: int) -> bool:
        service = solver(traffic, agents)
        return goal.met(service) and not service.overloaded

    load = traffic.load / traffic.concurrency
    agents = least(enough, _guess(solver, traffic, goal, near))
    found, fewer = solver(traffic, agents), solver(traffic, agents - 1)
    floor = load if fewer.overloaded else agents - 1
    fractional = max(
        floor + (agents - floor) * goal.crossing(fewer, found), agents * found.occupancy / goal.occupancy
    )
    return Need(load, agents, min(fractional, agents), found)


def _guess(solver: Solver, traffic: Traffic, goal: Goal, near: Need | None) -> int:
    """By the square-root rule from `near`, or else as if any redials were a Poisson stream."""
    load = traffic.load / traffic.concurrency
    if near is not None and load / 1.5 < near.load < 1.5 * load:
        return max(1, math.ceil(load + (near.fractional - near.load) * math.sqrt(load / near.load)))
    if not traffic.redial:
        return max(1, math.ceil(load))
    plain = replace(traffic, redial=0.0)
    more = 1 / (1 - traffic.redial * need(solver, plain, goal).service.abandon_probability)
    guess = need(solver, replace(plain, arrival_rate=traffic.arrival_rate * more), goal).agents
    # The more callers come back, the nearer the need is to that of callers who never leave.
    classic = need(solver, traffic.patient, goal).agents
    return round(guess + (classic - guess) * traffic.redial**4)
