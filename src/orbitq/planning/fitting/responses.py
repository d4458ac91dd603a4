"""The service time with which some workers give the response times that a log has.

The mean wait is that of Allen and Cunneen: Erlang C's, times the mean of the squared coefficients of
variation (SCV) of gaps and of service. It is exact for Poisson arrivals and exponential service. The wait of
one who waits is taken as exponential, which gives the response a variance, and so the SCV of service.
"""

import math

import numpy as np
from scipy.optimize import brentq

from orbitq.arrays import Floats
from orbitq.formulas.erlang import erlang_b
from orbitq.planning.fitting.estimating import Z
from orbitq.planning.fitting.hours import within_ticks
from orbitq.planning.fitting.lengths import Service, service_of_moments
from orbitq.result import Estimate
from orbitq.sheets.values import resolution

_STRETCH = 3000  # requests over which the rate counts as constant
_BLOCKS = 10  # for the jackknife
_MOST_SCV = 30.0


def match_responses(arrivals: Floats, responses: Floats, servers: int) -> Service:
    """From two or more positive responses, in order of their arrivals, whose stamps are rounded."""
    rates, gap_scv = _rates(arrivals)

    def moments(mean: float, scv: float) -> tuple[float, float]:
        """The mean and the mean square of the response."""
        loads = rates * mean
        blocked = np.array([erlang_b(servers, load) for load in loads.tolist()])
        waiting = blocked / (1 - loads / servers * (1 - blocked))
        length = mean / (servers - loads) * (gap_scv + scv) / 2
        wait, square = float(np.mean(waiting * length)), float(np.mean(2 * waiting * length**2))
        return mean + wait, (1 + scv) * mean**2 + 2 * mean * wait + square

    def mean_for(response: float, scv: float) -> float:
        most = min(response, servers / rates.max() * (1 - 1e-9))
        if moments(most, scv)[0] <= response:
            return most
        return brentq(lambda mean: moments(mean, scv)[0] - response, most * 1e-9, most, xtol=most * 1e-7)

    def scv_for(response: float, square: float) -> float:
        def excess(scv: float) -> float:
            return moments(mean_for(response, scv), scv)[1] - square

        if excess(0) >= 0 or excess(_MOST_SCV) <= 0:
            return 0.0 if excess(0) >= 0 else _MOST_SCV
        return brentq(excess, 0, _MOST_SCV, xtol=1e-3)

    blocks = np.array_split(responses, min(_BLOCKS, len(responses)))
    sums = np.array([(len(block), block.sum(), block @ block) for block in blocks])
    kept = np.vstack([sums.sum(axis=0), sums.sum(axis=0) - sums])  # all, and then all but each block
    observed = (kept[:, 1:] / kept[:, :1]).tolist()
    scvs = [scv_for(*each) for each in observed]
    scv = _jackknife(scvs)
    if abs(scv.value - 1) < (scv.error or 0):
        scvs = [1.0] * len(scvs)
    mean = _jackknife([mean_for(response, each) for (response, _), each in zip(observed, scvs, strict=True)])
    counting = Z * mean.value / math.sqrt(len(responses))
    return service_of_moments(Estimate(mean.value, math.hypot(mean.error or 0, counting)), scv, scvs[0])


def _rates(arrivals: Floats) -> tuple[Floats, float]:
    """The rate in each of a few parts, and the SCV of gaps: 1, or less for a load generator's even pace."""
    step = resolution(arrivals)
    # A long silence is no part of the load.
    gaps = np.diff(within_ticks(arrivals, step))
    gaps = np.minimum(gaps, 20 * np.quantile(gaps, 0.9))
    rates = [len(part) / part.sum() for part in np.array_split(gaps, min(40, len(gaps) // _STRETCH + 1))]
    counts = np.unique(arrivals, return_counts=True)[1][1:-1]
    dispersion = float(counts.var() / counts.mean()) if len(counts) >= 8 and counts.mean() >= 5 else 1.0
    return np.array(rates), dispersion if dispersion < 0.2 else 1.0


def _jackknife(values: list[float]) -> Estimate:
    """The first value, with the error that the others show."""
    return Estimate(values[0], Z * float(np.std(values[1:])) * math.sqrt(len(values) - 2))
