"""The fewest agent hours that meet a goal for each day's callers together, and a lower one in every interval.

Each interval has a few numbers of agents to choose from, and each measure of the day is a weighted sum over
the intervals. That is a multiple-choice knapsack problem, which HiGHS solves. The choices are widened around
the best plan for as long as that makes it cheaper.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orbitq.arrays import Floats
from orbitq.planning.staffing.center import Center, DayCheck
from orbitq.planning.staffing.exponential.traffic import Performance
from orbitq.planning.staffing.goals import Goal, weights
from orbitq.planning.staffing.integer_programs import cheapest

_FREE_ROUNDS, _MOST_ROUNDS = 2, 12
_SAFETY = 2e-6  # HiGHS may miss a constraint by a millionth


def floor_goal(goal: Goal, answer: float | None) -> Goal:
    """What every interval must meet, so that the day's goal is not bought by deserting some callers."""
    return replace(
        goal,
        answer=goal.answer / 2 if answer is None else answer,
        speed_of_answer=2 * goal.speed_of_answer,
        abandon=(1 + goal.abandon) / 2 if goal.abandon > 1 / 3 else 2 * goal.abandon,
    )


def fewest_for_each_day(center: Center, floor: Goal, check: DayCheck | None) -> list[int]:
    """The agents in each interval. With a `check` of the day as it runs through, they are to pass that too.

    The check then shows by how much the long run misjudges each day, and the goal is moved by as much. After
    the first rounds it is only ever raised. A plan that still misses in the end is reported by the caller.
    """
    days = [places for _, places in center.table.days]
    agents = [need.agents for need in center.needs]
    lowest = [need.agents for need in center.needs_of(center.traffic, floor)]
    required = np.zeros((len(days), 3))
    for turn in range(1, _MOST_ROUNDS + 1):
        for places, least in zip(days, required, strict=True):
            _improve(center, places, agents, lowest, least)
        if check is None:
            break
        services = check(agents)
        weak = [place for place, each in enumerate(services) if not floor.met(each)]
        carried = np.array([sum(_margins(center, place, services[place]) for place in day) for day in days])
        steady = np.array([sum(_long_run(center, place, agents[place]) for place in day) for day in days])
        if turn >= _FREE_ROUNDS and not weak and (carried >= 0).all():
            break
        # An interval in which nobody is answered has an endless wait. Its floor mends that.
        shift = np.where(np.isfinite(carried), steady - carried, 0)
        required = shift if turn < _FREE_ROUNDS else np.maximum(required, shift)
        for place in weak:
            lowest[place] = agents[place] + math.ceil(math.sqrt(agents[place] + 1) / 8)
    return agents


def _margins(center: Center, place: int, service: Performance) -> Floats:
    """The interval's terms in the day's three margins. A measure without a goal has none."""
    counts = weights(float(center.table.calls[place]), service, center.traffic[place].redial)
    margins = center.goal.margins(service)[:3]
    return counts * np.where((margins < math.inf) & (counts > 0), margins, 0)


def _long_run(center: Center, place: int, agents: int) -> Floats:
    return _margins(center, place, center.long_run(place, agents))


def _improve(
    center: Center, places: Sequence[int], agents: list[int], lowest: list[int], required: Floats
) -> None:
    """Make the `agents` of one day the cheapest whose margins are as `required`."""
    calls = float(center.table.calls[list(places)].sum())
    places = [place for place in places if center.traffic[place].arrival_rate]
    options = {(place, max(agents[place], lowest[place])) for place in places}
    best, chosen = math.inf, sorted(options)
    while places:
        near = {(place, max(count + more, lowest[place])) for place, count in chosen for more in range(-2, 3)}
        if near <= options:
            break
        options |= near
        listed = sorted(options)
        margins = np.array([_long_run(center, *option) for option in listed]).T
        picks = np.equal.outer(places, [place for place, _ in listed])
        costs = np.array([count * center.table.lengths[place] for place, count in listed])
        least = np.where(margins.any(axis=1), required / calls + _SAFETY, 0)
        found = cheapest(
            costs,
            np.vstack([margins / calls, picks]),
            np.append(least, np.ones(len(places))),
            np.append(np.full(3, np.inf), np.ones(len(places))),
            0,
            1,
        )
        if found is None:
            if all(center.long_run(*option).service_level > 1 - 1e-9 for option in chosen):
                break  # more agents would change nothing
            chosen = [(place, count + 2) for place, count in chosen]
            continue
        chosen = [option for option, taken in zip(listed, found.counts, strict=True) if taken]
        if found.cost >= best:
            break
        best = found.cost
    for place, count in chosen:
        agents[place] = count
