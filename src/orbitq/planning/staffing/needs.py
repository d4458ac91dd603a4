"""The service that some agents give in the long run, and the fewest that give enough."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from orbitq.arrays import Floats
from orbitq.formulas.erlang import Waiting, erlang_a
from orbitq.planning.staffing import answering
from orbitq.planning.staffing.retrial_queue import Crowd, Traffic, long_run

SLACK = 1e-9  # so that rounding never costs an agent


@dataclass(frozen=True)
class Goal:
    """Answer the share `answer` of callers `within` seconds, at no more than this `occupancy`."""

    answer: float
    within: float
    occupancy: float


@dataclass(frozen=True, eq=False)
class Performance:
    """The long run. With redials, `later` is the chance that one is in time, by the queue first found."""

    service_level: float
    abandon_probability: float = 0.0
    loss_probability: float = 0.0
    mean_wait: float = 0.0
    occupancy: float = 0.0
    overloaded: bool = False
    error: float = 0.0  # of the service level
    crowd: Crowd | None = None
    later: Floats | None = None


def outcome(traffic: Traffic, agents: int, within: float) -> Performance:
    """Erlang C, Erlang A, or Erlang A with redials, as the traffic asks."""
    if traffic.arrival_rate == 0:
        return Performance(1.0)
    if (not traffic.abandon_rate or traffic.redial == 1) and traffic.load >= agents * (1 - 1e-12):
        return Performance(0.0, math.nan if traffic.redial else 0.0, 0.0, math.inf, 1.0, overloaded=True)
    if agents == 0:
        again = traffic.redial / traffic.retrial_rate if traffic.redial else 0
        return Performance(0.0, 1.0, 1.0, (1 / traffic.abandon_rate + again) / (1 - traffic.redial), math.nan)
    plain = _erlang(traffic, agents)
    lost = plain.abandon_probability
    if traffic.redial * lost < 1e-12:
        return Performance(plain.service_level(within), lost, lost, plain.mean_wait, plain.utilization)
    return _with_redials(traffic, agents, within, lost)


def _erlang(traffic: Traffic, agents: int, redials: float = 0.0) -> Waiting:
    rate = traffic.arrival_rate + redials
    return erlang_a(
        agents, arrival_rate=rate, service_rate=traffic.service_rate, abandon_rate=traffic.abandon_rate
    )


def _with_redials(traffic: Traffic, agents: int, within: float, lost: float) -> Performance:
    excess = max(0, traffic.arrival_rate - agents * traffic.service_rate)
    hang_ups = traffic.arrival_rate * lost + (excess and excess * traffic.redial / (1 - traffic.redial))
    crowd = long_run(
        traffic, agents, hang_ups * traffic.redial / traffic.retrial_rate, hang_ups / traffic.abandon_rate
    )
    low = int(crowd.counts[0])
    full = crowd.chances[agents - low :]
    queue, orbit = float(full @ np.arange(len(full))), float(crowd.chances @ crowd.means)
    [first] = answering.first_attempt(
        agents, traffic.service_rate, traffic.abandon_rate, within, 1, len(full)
    )
    later, error = answering.later_attempts(traffic, agents, crowd, within)
    hang_ups = queue * traffic.abandon_rate
    return Performance(
        service_level=min(1.0, max(0.0, 1 - float(full @ (1 - first - later)))),
        abandon_probability=hang_ups / (traffic.arrival_rate + hang_ups * traffic.redial),
        loss_probability=hang_ups * (1 - traffic.redial) / traffic.arrival_rate,
        mean_wait=(queue + orbit) / traffic.arrival_rate,
        occupancy=min(1.0, float(crowd.chances @ np.minimum(crowd.counts, agents)) / agents),
        error=crowd.error + error,
        crowd=crowd,
        later=later,
    )


@dataclass(frozen=True, eq=False)
class Need:
    """The fewest agents and their service. `fractional` interpolates between them and one fewer."""

    load: float
    agents: int
    fractional: float
    outcome: Performance


def need(traffic: Traffic, goal: Goal, near: Need | None = None) -> Need:
    """`near`, the need of similar traffic, only shortens the search."""
    if traffic.arrival_rate == 0:
        return Need(0.0, 0, 0.0, Performance(1.0))
    served = cache(lambda agents: outcome(traffic, agents, goal.within))

    def enough(agents: int) -> bool:
        each = served(agents)
        return each.service_level >= goal.answer and each.occupancy <= goal.occupancy + SLACK

    agents = _least(enough, _guess(traffic, goal, near))
    found, fewer = served(agents), served(agents - 1)
    fractional = max(agents - 1.0, agents * found.occupancy / goal.occupancy)
    if fewer.service_level < goal.answer:
        floor = traffic.load if fewer.overloaded else agents - 1
        share = (goal.answer - fewer.service_level) / (found.service_level - fewer.service_level)
        fractional = max(fractional, floor + (agents - floor) * share)
    return Need(traffic.load, agents, min(fractional, agents), found)


def _guess(traffic: Traffic, goal: Goal, near: Need | None) -> int:
    """By the square-root rule from `near`, or else as if any redials were a Poisson stream."""
    if near is not None and traffic.load / 1.5 < near.load < 1.5 * traffic.load:
        spare = (near.fractional - near.load) * math.sqrt(traffic.load / near.load)
        return max(1, math.ceil(traffic.load + spare))
    if not traffic.redial:
        return max(1, math.ceil(traffic.load))
    plain = replace(traffic, redial=0.0)
    more = 1 / (1 - traffic.redial * need(plain, goal).outcome.abandon_probability)
    guess = need(replace(plain, arrival_rate=traffic.arrival_rate * more), goal).agents
    # The more callers come back, the nearer the need is to that of callers who never leave.
    classic = need(Traffic(traffic.arrival_rate, traffic.service_rate), goal).agents
    return round(guess + (classic - guess) * traffic.redial**4)


def _least(enough: Callable[[int], bool], guess: int) -> int:
    """The least number that is enough, given that 0 is not. Steps away from `guess` double."""
    low, high, step = guess - 1, guess, 1
    while not enough(high):
        low, high, step = high, high + step, 2 * step
    while low > 0 and enough(low):
        low, high, step = max(0, low - step), low, 2 * step
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high
