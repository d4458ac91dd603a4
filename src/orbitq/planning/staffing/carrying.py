"""The day as it unfolds: each interval inherits the queue, the calls in hand and the redials of the last.

The state is n, the number in the station, and e, the number of busy agents beyond those on duty: they
finish their calls, and no new one starts until e is 0. Each interval takes implicit Euler steps, which
cost the same however many calls there are.

Redials are carried as m = E[k; e, n], where k callers are about to redial. Its equation needs the variance
of k given the state, which is taken to be the same multiple of the mean as in the interval's long run.
So the check is exact in the long run, and close while the orbit fills or drains.
"""

import math
from dataclasses import dataclass

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats
from orbitq.kernels import kernel
from orbitq.limits import require_memory
from orbitq.planning.staffing import answering
from orbitq.planning.staffing.needs import Performance
from orbitq.planning.staffing.retrial_queue import Traffic

_STEPS = np.diff(np.linspace(0, 1, 121) ** 2)  # as shares of an interval, short while things change fast
_NEGLIGIBLE = 1e-10
_MANY_LEAVING = 100  # so many agents finish their last calls in a time that is all but certain
_WORK_PER_CALL = 2e7


@dataclass(frozen=True, eq=False)
class State:
    """`mass[0, e, i]` is the chance of e and n = `low` + i, and `mass[1, e, i]` is m there."""

    agents: int
    low: int
    mass: Floats


EMPTY = State(0, 0, np.array([[[1.0]], [[0.0]]]))


@kernel
def _advance(
    steps: Floats, mass: Floats, spent: Floats, clumping: Floats, low: int, agents: int, rates: Floats
) -> None:
    """Take the steps, and add the time in each state to `spent`."""
    arrive, finish, abandon, redial, retry = rates[0], rates[1], rates[2], rates[3], rates[4]
    layers, size = spent.shape
    orbit, carry = np.zeros(size), np.zeros(size)
    for step in steps:
        left = 0.0
        for extra in range(layers - 1, -1, -1):
            busy = agents + extra
            start = max(busy - low, 0) if extra else 0
            chances = mass[0, extra]
            for i in range(start, size):
                orbit[i] = mass[1, extra, i] / chances[i] if chances[i] > 1e-100 else 0.0
            for kind in range(2 if redial else 1):
                row = mass[kind, extra]
                if extra + 1 < layers:
                    for i in range(start, size - 1):
                        row[i] += step * (busy + 1) * finish * mass[kind, extra + 1, i + 1]
                if kind:
                    for i in range(max(busy - low, 0), size - 1):
                        row[i] += step * redial * abandon * (low + i + 1 - busy) * chances[i + 1]
                # Thomas's algorithm, with each pivot as a sum of what cannot come back.
                rising, escape = 0.0, 0.0
                for i in range(start, size):
                    count = low + i
                    down = step * (
                        max(count - busy, 0) * abandon + (0 if extra else min(count, busy) * finish)
                    )
                    gone = 1 + step * (kind * retry + (busy * finish if extra else 0.0)) + down * escape
                    up = (
                        step * (arrive + retry * max(orbit[i] + kind * clumping[i], 0.0))
                        if i < size - 1
                        else 0.0
                    )
                    inverse = 1 / (gone + up)
                    row[i] = (row[i] + rising) * inverse
                    rising, escape, carry[i] = up * row[i], gone * inverse, inverse
                falling = 0.0
                for i in range(size - 1, start - 1, -1):
                    count = low + i
                    row[i] += falling * carry[i]
                    row[i] *= row[i] > 1e-200
                    down = max(count - busy, 0) * abandon + (0 if extra else min(count, busy) * finish)
                    falling = step * down * row[i]
            for i in range(start, size):
                spent[extra, i] += step * chances[i]
                left += chances[i]
            if extra and extra == layers - 1 and left < 1e-14:
                layers -= 1


def carry(
    state: State, traffic: Traffic, agents: int, steady: Performance, length: float, within: float
) -> tuple[State, float]:
    """The state after an interval that starts in `state`, and the interval's service level."""
    extras, places = np.nonzero(state.mass[0])
    counts, chances = state.low + places, state.mass[0, extras, places]
    in_hand = np.minimum(counts, state.agents + extras)
    busy = float(chances @ in_hand)
    spread = math.sqrt(chances @ (in_hand - busy) ** 2)
    if busy - agents < max(_MANY_LEAVING, 3 * spread):
        return _step(state, traffic, agents, steady, length, within)

    # No call starts until the busy agents have decayed to those on duty. Until then only the queue moves.
    queues = counts - in_hand
    mass = np.array([[np.bincount(queues - queues.min(), each[extras, places])] for each in state.mass])
    drain = math.log(busy / max(agents, 0.5)) / traffic.service_rate
    pause = min(drain, length)
    after, _ = _step(State(0, int(queues.min()), mass), traffic, 0, Performance(0.0), pause, 0)
    last = after.low + after.mass[0, 0] @ np.arange(after.mass.shape[2])
    ahead = np.linspace(chances @ queues, last, 1000)
    waits = drain - np.linspace(0, pause, 1000) + ahead / (max(agents, 1e-9) * traffic.service_rate)
    level = float(np.mean((waits <= within) * np.exp(-traffic.abandon_rate * waits)))
    left = max(agents, round(busy * math.exp(-traffic.service_rate * pause)))
    after, later = State(left, after.low + left, after.mass), 0.0
    if pause < length:
        after, later = _step(after, traffic, agents, steady, length - pause, within)
    return after, later + (level - later) * pause / length


def _step(
    state: State, traffic: Traffic, agents: int, steady: Performance, length: float, within: float
) -> tuple[State, float]:
    busy = min(traffic.load, agents)
    low = int(max(0, min(state.low, busy - 7 * math.sqrt(busy) - 10)))
    offered = min(traffic.load, traffic.arrival_rate * length)
    top = max(state.low + state.mass.shape[2], int(offered + 6 * math.sqrt(offered)))
    room = 20 + int(2 * math.sqrt(top))
    rates = [
        traffic.arrival_rate,
        traffic.service_rate,
        traffic.abandon_rate,
        traffic.redial,
        traffic.retrial_rate,
    ]
    while True:
        counts = np.arange(low, top + room)
        mass = _restaffed(state, agents, low, len(counts))
        spent, clumping = np.zeros(mass.shape[1:]), np.zeros(len(counts))
        if crowd := steady.crowd:
            clumping = np.interp(counts, crowd.counts, crowd.variances / np.maximum(crowd.means, 1e-9) - 1)
        for steps in np.array_split(
            _STEPS * length, 1 + int(len(_STEPS) * min(1, spent.size / _WORK_PER_CALL))
        ):
            progress.report("Checking the day with carry-over")
            _advance(steps, mass, spent, clumping, low, agents, np.array(rates, float))
        spent /= spent.sum()
        if spent[:, -1].sum() > 1e-8:
            room *= 3
        elif low and spent[:, 0].sum() > 1e-8:
            low = 0
        else:
            break
    queues = counts - agents - np.arange(len(spent))[:, None]
    waiting = queues >= 0
    answered = np.ones(spent.shape)
    if waiting.any():
        chances = answering.first_attempt(
            agents, traffic.service_rate, traffic.abandon_rate, within, len(spent), int(queues.max()) + 1
        )
        if steady.later is not None:
            chances[0, : len(steady.later)] += steady.later[: chances.shape[1]]
        answered[waiting] = chances[np.nonzero(waiting)[0], queues[waiting]]
    level = min(1.0, float((spent * answered).sum()))
    return _trimmed(agents, low, mass), level


def _restaffed(state: State, agents: int, low: int, size: int) -> Floats:
    """The mass of `state` once the number on duty is `agents`."""
    extras, places = np.nonzero(state.mass[0])
    counts = state.low + places
    moved = np.maximum(np.minimum(counts, state.agents + extras) - agents, 0)
    require_memory(64 * (int(moved.max()) + 1) * size, "the check with carry-over")
    mass = np.zeros((2, moved.max() + 1, size))
    for kind in range(2):
        np.add.at(mass[kind], (moved, counts - low), state.mass[kind, extras, places])
    return mass


def _trimmed(agents: int, low: int, mass: Floats) -> State:
    mass = mass * (mass[0] > _NEGLIGIBLE)
    extras, places = np.nonzero(mass[0])
    kept = mass[:, : extras.max() + 1, places.min() : places.max() + 1]
    return State(agents, low + int(places.min()), kept / kept[0].sum())
