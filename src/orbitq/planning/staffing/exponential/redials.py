"""The chance that a caller who hangs up redials, and is answered in time after all.

It is small unless redials are about as quick as the time allowed. Those who come later matter to it, so the
kernels follow the whole station as well as the caller. They uniformize and work backward, as in `waits`.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import betainc

from orbitq import progress
from orbitq.arrays import Floats
from orbitq.kernels import kernel
from orbitq.planning.staffing.exponential.stationary import Crowd
from orbitq.planning.staffing.exponential.traffic import Traffic
from orbitq.planning.staffing.exponential.waits import most_ticks, tick_weights

# The least chance that is worth a polynomial of so many terms, and the most states times ticks for it.
_EFFORTS = ((1e-3, 5, 5e6), (1e-2, 2, 1e8), (1e-6, 2, 4e5))
_FROZEN_ERROR = 3.0  # relative, times the square root of the agents; found by comparing the two ways


@kernel
def _tick(
    out: Floats, now: Floats, start: int, birth: float, deaths: Floats, hang_ups: Floats, shifts: Floats
) -> None:
    """Put in `out` what others' moves make of `now`, a function of k and of n from `start` up."""
    size = now.shape[1]
    for j in range(len(now)):
        row, new = now[j], out[j]
        for n in range(start, size):
            above, below = row[min(n + 1, size - 1)], row[max(n - 1, 0)]
            new[n] = row[n] + birth * (above - row[n]) + deaths[n - start] * (below - row[n])
        for i in range(len(now)):
            row, retried, retrying, joined = now[i], shifts[0, i, j], shifts[1, i, j], shifts[2, i, j]
            for n in range(start, size):
                new[n] += retried * row[min(n + 1, size - 1)] - retrying * row[n]
                new[n] += joined * hang_ups[n - start] * row[max(n - 1, 0)]


@kernel
def _later_ticks(
    weights: Floats,
    first: Floats,
    later: Floats,
    total: Floats,
    flows: Floats,
    shifts: Floats,
    free: int,
    rates: Floats,
) -> None:
    """Rates are per tick, and n counts the others in the station from the lowest number in play.

    first[a] is the chance of an answer in this attempt with a callers ahead, later[a, :, n] that of an
    answer in a later one, and later[-1, :, n] that of one who is about to redial.
    """
    frees, abandon, retry, birth, redial = rates[0], rates[1], rates[2], rates[3], rates[4]
    deaths, hang_ups, behind = flows[0], flows[1], flows[2]
    places, order, size = len(first), later.shape[1], later.shape[2]
    away, new, back = later[places], np.zeros((order, size)), np.zeros((order, size))
    for weight in weights:
        _tick(back, away, 0 * free, birth, deaths, hang_ups, shifts)
        for j in range(order):
            for n in range(size):
                ahead, joined = n - free, 1.0 if n < free and j == 0 else 0.0
                if 0 <= ahead < places:
                    joined = later[ahead, j, n] + (first[ahead] if j == 0 else 0.0)
                    total[ahead, j] += weight * later[ahead, j, n]
                back[j, n] += retry * (joined - away[j, n])
        for ahead in range(places - 1, -1, -1):
            start, closer, now = free + ahead, frees + ahead * abandon, later[ahead]
            _tick(new, now, start, birth, behind, behind, shifts)
            for j in range(order):
                for i in range(order if ahead else 0):
                    gain = (closer if i == j else 0.0) + ahead * abandon * shifts[2, i, j]
                    for n in range(start, size):
                        new[j, n] += gain * later[ahead - 1, i, n - 1]
                for n in range(start, size):
                    now[j, n] = new[j, n] - (closer + abandon) * now[j, n] + redial * abandon * away[j, n]
            first[ahead] += (
                closer * ((first[ahead - 1] if ahead else 1.0) - first[ahead]) - abandon * first[ahead]
            )
        for j in range(order):
            for n in range(size):
                away[j, n] = back[j, n]


def later_attempts(traffic: Traffic, servers: int, crowd: Crowd, within: float) -> tuple[Floats, float]:
    """The chance of an answer in time to a redial, by the queue first found; and its error.

    The work spent on it follows its size.
    """
    full = crowd.chances[servers - int(crowd.counts[0]) :]
    leaving = servers * traffic.service_rate + len(full) * traffic.abandon_rate
    places = min(len(full), most_ticks(leaving * within))
    rough = with_frozen_queue(traffic, servers, within, len(full))
    size = float(full @ rough)
    ticks = most_ticks((leaving + traffic.arrival_rate + traffic.retrial_rate) * within)
    for least, order, most in _EFFORTS:
        if size > least and places * len(crowd.counts) * ticks < most:
            return _with_moving_queue(traffic, servers, crowd, within, places, min(order, crowd.basis.size))
    return rough, size * _FROZEN_ERROR / math.sqrt(servers)


@lru_cache(256)
def with_frozen_queue(traffic: Traffic, servers: int, within: float, places: int) -> Floats:
    """As if the redial found the same queue as the first attempt. For a wait W, 1 − e^(−θW) is beta."""
    abandon, retry = traffic.abandon_rate, traffic.retrial_rate
    near = min(places, most_ticks((servers * traffic.service_rate + places * abandon) * within))
    ratio, stages = servers * traffic.service_rate / abandon, np.arange(1, near + 1)[:, None]
    edges = np.linspace(0, within, 13)
    middles = (edges[1:] + edges[:-1]) / 2
    reached = betainc(stages, ratio, -np.expm1(-abandon * middles))
    hangs_up = traffic.redial * (1 - reached) * -np.diff(np.exp(-abandon * edges))
    redials = -np.diff(np.exp(-retry * np.maximum(edges - middles[:, None], 0)))
    answered = ratio / (ratio + stages) * reached[:, ::-1]
    return np.append(((hangs_up @ redials) * answered).sum(axis=1), np.zeros(places - near))


def _with_moving_queue(
    traffic: Traffic, servers: int, crowd: Crowd, within: float, places: int, order: int
) -> tuple[Floats, float]:
    """As a polynomial of `order` terms in k, the number of others who are about to redial."""
    free, basis = servers - int(crowd.counts[0]), crowd.basis
    hang_ups = np.maximum(crowd.counts - servers, 0) * traffic.abandon_rate
    deaths = np.minimum(crowd.counts, servers) * traffic.service_rate + hang_ups
    size, full = len(deaths), crowd.chances[free:]
    retries = traffic.retrial_rate * np.array([basis.retried, basis.times_k])[:, :order, :order]
    rates = np.array(
        [servers * traffic.service_rate, traffic.abandon_rate, traffic.retrial_rate, traffic.arrival_rate]
    )
    fastest = float(deaths[-1] + rates[1:].sum() + 2 * np.linalg.norm(retries[1], 2))
    shifts = np.array([*retries / fastest, traffic.redial * (basis.joined[:order, :order] - np.eye(order))])
    flows = np.array([deaths, hang_ups, np.arange(size) * traffic.abandon_rate]) / fastest
    first, later, total = np.zeros(places), np.zeros((places + 1, order, size)), np.zeros((len(full), order))
    for weights in tick_weights(fastest * within, later.size * order):
        progress.report("Following a caller")
        _later_ticks(
            weights, first, later, total, flows, shifts, free, np.append(rates / fastest, traffic.redial)
        )
    terms = total * crowd.moments[free:, :order]
    return np.clip(terms.sum(axis=1) / np.maximum(full, 1e-14), 0, 1), float(abs(terms[:, -1].sum()))
