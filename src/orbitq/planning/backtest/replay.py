"""Trace-driven simulation: a period's own arrivals and shifts, with all else drawn from the fitted laws.

`simulate` would draw the arrivals anew from their rates, which adds chance to counts that are known. That
overstates the waits and widens the intervals; benchmarks/backtest.py measures by how much. The rules are
those of the fitted station, and the tests hold the two against each other. Redials are among the arrivals.
"""

import heapq
import math
from dataclasses import dataclass

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Ints
from orbitq.kernels import kernel
from orbitq.planning.backtest.inputs import Period
from orbitq.planning.fitting.details import Behavior
from orbitq.planning.fitting.estimating import Z
from orbitq.planning.fitting.hazards import Branches
from orbitq.planning.fitting.lengths import Service
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.result import Estimate
from orbitq.sheets.instants import DAY
from orbitq.sheets.sheet import Mask

_MOST_RUNS, _FEWEST_RUNS = 400, 40  # of each kind; 39 are the fewest whose extremes make a 95% interval
_CALLS = 8e6  # to simulate in the runs of one kind
_FEWEST_DAYS = 3  # to show how days differ
_CLOSING = 600.0  # seconds; a shift that ends this near to closing time stays until the queue is empty


@kernel
def answer_times(
    arrivals: Floats,
    deadlines: Floats,
    turns: Floats,
    lines: Ints,
    fronts: Ints,
    starts: Floats,
    ends: Floats,
    closing: Mask,
) -> Floats:
    """When each call is answered, or inf if its deadline comes first. It then keeps its agent for a turn.

    `lines` lists the calls by falling priority and then by arrival, and `fronts` are the places where each
    priority begins and where the last ends. The agent who has been free longest answers, if their shift has
    not ended. One in a `closing` shift stays for the calls that came in it.
    """
    answers, heads = np.full(len(arrivals), np.inf), fronts[:-1].copy()
    free = [(starts[shift], shift) for shift in range(len(starts))]
    now = -np.inf
    while free:
        since, shift = heapq.heappop(free)
        now = max(now, since)
        chosen, soonest = -1, np.inf
        for level in range(len(heads)):
            while heads[level] < fronts[level + 1] and deadlines[lines[heads[level]]] < now:
                heads[level] += 1
            if heads[level] < fronts[level + 1]:
                arrival = arrivals[lines[heads[level]]]
                if arrival <= ends[shift] and max(arrival, now) < soonest:
                    chosen, soonest = level, max(arrival, now)
        if chosen >= 0 and (soonest <= ends[shift] or closing[shift]):
            call = lines[heads[chosen]]
            heads[chosen] += 1
            answers[call] = now = soonest
            heapq.heappush(free, (now + turns[call], shift))
    return answers


@dataclass(frozen=True, eq=False)
class Runs:
    """Hang-ups and seconds waited, by run, then in that order, then by hour.

    The runs in `fitted` have the fitted laws. In each of `varied`, the laws' means are drawn within their
    errors, and each day has a pace of its own.
    """

    fitted: Floats
    varied: Floats


def replay(period: Period, behavior: Behavior, past: Calls) -> Runs:
    """Many runs of a period, with the `behavior` that was fitted to the `past` calls."""
    assert behavior.service
    arrivals, shifts, classes = period.arrivals, period.shifts, behavior.classes
    laws = [(each.service or behavior.service, each.patience or behavior.patience) for each in classes]
    laws = laws or [(behavior.service, behavior.patience)]
    members = [np.flatnonzero(period.classes == place) for place in range(len(laws))]
    levels = -np.array([each.priority for each in classes] or [0])[period.classes]
    lines, fronts = (
        np.argsort(levels, kind="stable"),
        np.append(0, np.cumsum(np.bincount(levels - levels.min()))),
    )
    changes = np.sort(shifts.ends)
    closes = changes[shifts.on_duty(changes + 1e-3) == 0]
    closing = closes[np.searchsorted(closes, shifts.ends)] - shifts.ends < _CLOSING
    # The law of patience is not known beyond the longest wait, and must not keep a caller overnight.
    limits = np.where(shifts.on_duty(arrivals) > 0, np.inf, np.nanmax(past.waits))
    spread, days = _spread_of_pace(past, behavior), np.unique(arrivals // DAY, return_inverse=True)[1]
    random, count = np.random.default_rng(0), int(np.clip(_CALLS / len(arrivals), _FEWEST_RUNS, _MOST_RUNS))
    totals = np.zeros((2 * count, 2, len(period.hours)))
    turns, patiences = np.zeros(len(arrivals)), np.full(len(arrivals), np.inf)
    for run, total in enumerate(totals):
        progress.report("Predicting", run / len(totals))
        doubt = float(run >= count)
        for rows, (service, patience) in zip(members, laws, strict=True):
            turns[rows] = _services(random, service, len(rows)) * _factor(random, service.mean, doubt)
            if patience:
                patiences[rows] = _draws(random, patience.law, len(rows)) * _factor(
                    random, patience.mean, doubt
                )
        if pauses := behavior.pauses:
            turns += _draws(random, pauses, len(turns)) * _factor(random, pauses.mean, doubt)
        turns *= np.exp(doubt * spread * random.normal(size=days[-1] + 1))[days]
        deadlines = arrivals + np.minimum(patiences, limits)
        answers = answer_times(arrivals, deadlines, turns, lines, fronts, shifts.starts, shifts.ends, closing)
        total[0] = np.bincount(period.in_hour, np.isinf(answers))
        total[1] = np.bincount(period.in_hour, np.minimum(answers, deadlines) - arrivals)
    return Runs(totals[:count], totals[count:])


def _spread_of_pace(calls: Calls, behavior: Behavior) -> float:
    """By what share the days' mean service times differ, beyond chance and their mixes of classes.

    It is the standard deviation between groups in a one-way analysis of variance with random effects.
    """
    served = calls.take(calls.services > 0)
    members = np.unique(behavior.sorting.of(served), return_inverse=True)[1]
    expected = (np.bincount(members, served.services) / np.bincount(members))[members]
    misses = (served.services - expected) / expected.mean()
    _, days, counts = np.unique(served.arrivals // DAY, return_inverse=True, return_counts=True)
    if not _FEWEST_DAYS <= len(counts) < len(days):
        return 0.0
    between = float((np.bincount(days, misses) ** 2 / counts).sum())
    within = (float(misses @ misses) - between) / (len(days) - len(counts))
    return math.sqrt(max(0, between - (len(counts) - 1) * within) / (len(days) - counts @ counts / len(days)))


def _factor(random: np.random.Generator, mean: Estimate, doubt: float) -> float:
    """What a mean may be off by, given its error."""
    return math.exp(doubt * random.normal() * min((mean.error or 0) / Z / mean.value, 1))


def _branches(random: np.random.Generator, chances: Floats, count: int) -> Ints:
    """Which of one or two branches each draw takes."""
    return (random.random(count) > chances[0]).astype(np.int64) * (len(chances) - 1)


def _draws(random: np.random.Generator, law: Branches, count: int) -> Floats:
    return random.standard_exponential(count) * law.means[_branches(random, law.chances, count)]


def _services(random: np.random.Generator, service: Service, count: int) -> Floats:
    law, branches = service.law, _branches(random, service.law.chances, count)
    return random.standard_gamma(law.phases[branches]) * (service.mean.value / law.rates)[branches]
