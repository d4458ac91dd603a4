"""Random stations in which any part may meet any other."""

import math

import numpy as np
from hypothesis import strategies as st

import orbitq


def random_station(seed, *, decades=1.0, load=(0.2, 0.75), finite=False):
    """A Markovian station with rates spread over `decades`, and a load that keeps it stable."""
    rng = np.random.default_rng(seed)

    def rate(size=None):
        return 10 ** rng.uniform(-decades / 2, decades / 2, size)

    def chance(how_often):
        return round(rng.uniform(0.1, 0.5), 2) if rng.random() < how_often else 0

    def law(mean):
        kind = rng.integers(6)
        if kind == 0:
            return orbitq.Erlang(phases=int(rng.integers(2, 4)), mean=mean)
        if kind == 1:
            return orbitq.Moments(mean=mean, scv=rng.uniform(0.4, 4))
        if kind == 2:
            moves = np.array([[0, rate()], [rate() * rng.integers(2), 0]])
            generator = moves - np.diag(moves.sum(axis=1) + rate(2))
            scale = np.array([0.75, 0.25]) @ np.linalg.solve(-generator, np.ones(2)) / mean
            return orbitq.PhaseType(initial=[0.75, 0.25], generator=generator * scale)
        return orbitq.Exponential(mean=mean)

    def stream(customers, name):
        batch = [[1], [1], [0.5, 0.5], [0.5, 0, 0.5], [0.25, 0.5, 0.25]][rng.integers(5)]
        keys = {"batch": batch, "name": name}
        mean = customers / sum(size * p for size, p in enumerate(batch, 1))
        if rng.random() < 0.3:
            keys["shut_at"] = count + int(rng.integers(0, 4))
            keys["reopen_below"] = max(1, keys["shut_at"] - int(rng.integers(0, 3)))
        kind = rng.integers(6)
        if kind == 0:
            return orbitq.Arrivals(interarrival=law(1 / mean), **keys)
        if kind > 2:
            return orbitq.Arrivals(rate=mean, **keys)
        a, b = rate(2)
        d1 = np.diag(rng.uniform(0.2, 1, 2)) if kind == 1 else rng.uniform(0.1, 1, (2, 2))
        moves = np.array([[0, a], [b, 0]])
        if kind == 1:
            rates = d1.diagonal() * mean / (np.array([b, a]) / (a + b) @ d1.diagonal())
            return orbitq.Arrivals(rates=rates, generator=[[-a, a], [b, -b]], **keys)
        shares = np.array([b + d1[1, 0], a + d1[0, 1]])
        scale = mean / (shares / shares.sum() @ d1.sum(axis=1))
        d0 = moves - np.diag((moves + d1).sum(axis=1))
        return orbitq.Arrivals(d0=d0 * scale, d1=d1 * scale, **keys)

    count, mean_service = int(rng.integers(1, 4)), rate()
    feedback, after_service = chance(0.25), chance(0.2)
    offered = rng.uniform(*load) * count / mean_service * (1 - feedback) * (1 - after_service)
    streams = int(rng.choice([1, 1, 2]))
    parts = {
        "arrivals": [stream(offered / streams, f"stream_{i}") for i in range(streams)],
        "servers": orbitq.Servers(count=count, service=law(mean_service), feedback=feedback),
    }
    endless = None if finite else rng.choice(["queue", "orbit", "orbit", "both", "neither"])
    if endless in ("queue", "both") or rng.random() < 0.5:
        parts["queue"] = orbitq.Queue(
            capacity=math.inf if endless in ("queue", "both") else int(rng.integers(0, 4)),
            patience=orbitq.Exponential(rate=rate()) if rng.random() < 0.5 or endless == "both" else None,
        )
    if endless in ("orbit", "both") or rng.random() < 0.5:
        parts["orbit"] = orbitq.Orbit(
            capacity=math.inf if endless in ("orbit", "both") else int(rng.integers(1, 5)),
            retrial_rate=rate(),
            constant_rate=rate() * (rng.random() < 0.3),
            abandon_rate=rate() / 10 * (rng.random() < 0.3),
            after_block=1 - chance(0.4),
            after_retry=1 - chance(0.3),
            after_abandon=chance(0.6),
            after_service=after_service,
        )
    if rng.random() < 0.25:
        parts["negative"] = orbitq.Negative(rate=rng.uniform(0.05, 0.5) / mean_service)
    return orbitq.Station(title=f"Random station {seed}", **parts)


def stations(**options):
    """A Hypothesis strategy of stable stations."""
    return st.integers(0, 2**32).map(lambda seed: random_station(seed, **options))
