"""The long run of an Erlang A queue whose callers redial, quickly enough to staff a week.

The state is n, the number in the station, and k, the number about to redial. In place of each chance
P(n, k), the unknowns are the few moments aⱼ(n) = E[φⱼ(k); n], where φⱼ are Meixner's polynomials, orthonormal
for the negative binomial law that has the mean and variance of k. Dropping the higher moments from their
balance equations (Galerkin's method) leaves one banded linear system, whose size does not grow with k.
Moments are added until the answer stops moving, and the last move is its error.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgbsv

from orbitq.arrays import Floats
from orbitq.errors import LimitError
from orbitq.limits import require_memory
from orbitq.methods import solve
from orbitq.model.laws import Exponential
from orbitq.planning.staffing.exponential.traffic import Traffic
from orbitq.stations.parts.arrivals import Arrivals
from orbitq.stations.parts.orbit import Orbit
from orbitq.stations.parts.queue import Queue
from orbitq.stations.parts.servers import Servers
from orbitq.stations.station import Station

TOLERANCE, _USABLE = 1e-6, 2e-3  # the error sought, and the greatest that will do
_ENOUGH, _COSTLY = 5e-4, 3e4  # the error that will do once the states times the moments squared are so many
_ORDERS = (3, 5, 7, 10, 14, 20, 28)
_MOST_WIDENINGS = 8
_NEGLIGIBLE = 1e-10  # the chance of the lowest or highest n in play


@dataclass(frozen=True, eq=False)
class Crowd:
    """For each n in `counts`: its chance, and its moments in `basis`. `orbit` is the mean of k."""

    counts: Floats
    chances: Floats
    orbit: float
    moments: Floats
    basis: "Basis"
    error: float


def stationary_law(traffic: Traffic, servers: int, orbit: float, queue: float) -> Crowd:
    """The stationary law, from rough values of the mean orbit and the mean queue."""
    busy = min(traffic.load, servers)
    center = round(busy + queue)
    below = 6.5 * math.sqrt(busy) + 8
    spread = math.sqrt(traffic.arrival_rate / traffic.abandon_rate / max(1 - traffic.redial, 0.1))
    above = min(6.5 * spread, below + 25 * queue) + 10
    mean, variance, last, step, widenings = orbit, 2 * orbit, None, 0, 0
    while True:
        low, high = int(max(0, min(servers, center) - below)), int(max(servers, center) + above)
        require_memory(64 * (high - low) * _ORDERS[step] ** 2, "the queue with redials")
        counts = np.arange(low, high + 1.0)
        basis = Basis(mean, variance, _ORDERS[step])
        moments = _moments(traffic, servers, counts, center - low, basis)
        chances, firsts, seconds = basis.powers(moments)
        mean = float(firsts.sum())
        variance, center = float(seconds.sum()) - mean**2, low + int(chances.argmax())
        cut_below, cut_above = low > 0 and chances[0] > _NEGLIGIBLE, abs(chances[-1]) > _NEGLIGIBLE
        if (cut_below or cut_above) and widenings < _MOST_WIDENINGS:
            widenings += 1
            below, above = below * (1 + cut_below / 2), above * (1 + cut_above / 2)
            continue
        law = np.cumsum(chances)
        error = math.inf if last is None else float(np.abs(law - np.interp(counts, *last)).max())
        sought = _ENOUGH if len(counts) * basis.size**2 > _COSTLY else TOLERANCE
        if error < sought or step == len(_ORDERS) - 1:
            break
        last, step = (counts, law), step + 1
    if cut_below or cut_above or not error < _USABLE:
        return _exactly(traffic, servers)
    return _crowd(counts, moments, basis, error)


def _exactly(traffic: Traffic, servers: int) -> Crowd:
    """By the general solver. The moments settle too slowly if nearly all redial and agents barely cope."""
    station = Station(
        arrivals=(Arrivals(rate=traffic.arrival_rate),),
        servers=Servers(count=servers, service=Exponential(rate=traffic.service_rate)),
        queue=Queue(patience=Exponential(rate=traffic.abandon_rate)),
        orbit=Orbit(retrial_rate=traffic.retrial_rate, after_abandon=traffic.redial),
    )
    joint = solve(station, tolerance=TOLERANCE).joint
    assert joint is not None
    state, chances = dict(zip(joint.variables, joint.states.T, strict=True)), joint.probabilities
    inside, orbit = state["busy"] + state["queue"], state["orbit"].astype(float)
    mean = float(chances @ orbit)
    basis = Basis(mean, float(chances @ (orbit - mean) ** 2), _ORDERS[1])
    counts = np.arange(max(inside.max(), servers) + 1.0)
    moments = np.array([np.bincount(inside, chances * each, len(counts)) for each in basis.at(orbit)]).T
    return _crowd(counts, moments.astype(float), basis, TOLERANCE)


def _crowd(counts: Floats, moments: Floats, basis: "Basis", error: float) -> Crowd:
    chances, firsts, _ = basis.powers(moments)
    return Crowd(counts, np.maximum(chances, 0), max(float(firsts.sum()), 0.0), moments, basis, error)


class Basis:
    """Row j of each matrix holds a function of k in terms of the first `size` polynomials."""

    def __init__(self, mean: float, variance: float, size: int) -> None:
        mean = max(mean, 0.05)
        ratio = max(0.05, 1 - mean / max(variance, mean))
        degrees = np.arange(size + 1.0)
        centers = mean + degrees * (1 + ratio) / (1 - ratio)
        links = np.sqrt(degrees * (mean * (1 - ratio) + np.maximum(degrees - 1, 0) * ratio)) / (1 - ratio)
        times_k = np.diag(centers) + np.diag(links[1:], 1) + np.diag(links[1:], -1)

        def shifted(by: float) -> Floats:
            rows = np.zeros((size + 1, size + 1))
            rows[0, 0] = 1
            for j in range(size - 1):
                rows[j + 1] = (
                    rows[j] @ times_k + (by - centers[j]) * rows[j] - links[j] * rows[j - 1]
                ) / links[j + 1]
            return rows

        self.size = size
        self.times_k = times_k[:size, :size]  # k φⱼ(k)
        self.joined = shifted(1)[:size, :size]  # φⱼ(k + 1)
        self.retried = (shifted(-1) @ times_k)[:size, :size]  # k φⱼ(k − 1)

    def powers(self, moments: Floats) -> Floats:
        """P(n), E[k; n] and E[k²; n]."""
        return np.array([np.eye(self.size)[0], self.times_k[0], self.times_k[0] @ self.times_k]) @ moments.T

    def at(self, values: Floats) -> list[Floats]:
        """Each polynomial at these values of k."""
        rows = [np.ones(len(values))]
        for j, recurrence in enumerate(self.times_k[:-1]):
            lower = recurrence[j - 1] * rows[j - 1] if j else 0
            rows.append(((values - recurrence[j]) * rows[j] - lower) / recurrence[j + 1])
        return rows


def _moments(traffic: Traffic, servers: int, counts: Floats, pinned: int, basis: Basis) -> Floats:
    """aⱼ(n), with a row for each n. The ends of `counts` reflect."""
    size, same = basis.size, np.eye(basis.size)
    finishing = np.minimum(counts, servers) * traffic.service_rate
    leaving = np.maximum(counts - servers, 0) * traffic.abandon_rate
    up = traffic.arrival_rate * same + traffic.retrial_rate * basis.retried
    hang_up = (1 - traffic.redial) * same + traffic.redial * basis.joined
    down = finishing[:, None, None] * same + leaving[:, None, None] * hang_up
    stay = (
        -(traffic.arrival_rate + finishing + leaving)[:, None, None] * same
        - traffic.retrial_rate * basis.times_k
    )
    stay[0] += down[0]
    stay[-1] += up
    # One balance equation is redundant. Adding a₀(n) = 1 to it sets the scale.
    stay[pinned, 0, 0] -= traffic.arrival_rate
    right = np.zeros(len(counts) * size)
    right[pinned * size] = -traffic.arrival_rate
    width = 2 * size - 1
    band = np.zeros((len(counts), size, 3 * width + 1))
    rows, columns = np.indices((size, size))
    places = 2 * width + rows - columns
    band[:, columns, places] = stay
    band[:-1, columns, places + size] = up
    band[1:, columns, places - size] = down[1:]
    solution = dgbsv(width, width, band.reshape(len(right), -1).T, right, overwrite_ab=True)[2].reshape(
        -1, size
    )
    solution /= solution[:, 0].sum()
    if not np.isfinite(solution).all():
        raise LimitError("the rates of the queue with redials are too far apart to solve. Check their units.")
    return solution
