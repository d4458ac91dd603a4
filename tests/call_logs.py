"""Simulated call logs, made without orbitq's own simulator. Run this file to rewrite the bundled samples."""

import heapq
from pathlib import Path

import numpy as np
import polars as pl


def poisson(random, rate, length, start=0.0):
    return start + np.sort(random.uniform(0, length, random.poisson(rate * length)))


def modulated(random, rates, stays, length):
    """Arrivals whose rate alternates between two values."""
    times, now, phase = [], 0.0, int(random.random() < stays[1] / sum(stays))
    while now < length:
        stay = min(random.exponential(stays[phase]), length - now)
        times.append(poisson(random, rates[phase], stay, now))
        now, phase = now + stay, 1 - phase
    return np.concatenate(times)


def call_log(
    random, arrivals, *, servers, service, patience, redial=0.0, delay=1.0, callers=10**9, known=1.0
):
    """A row for each attempt at a first-come-first-served queue. `service(random)` draws a service time."""
    ids = random.integers(1, callers + 1, len(arrivals)) * (random.random(len(arrivals)) < known)
    attempts = list(zip(arrivals.tolist(), ids.tolist(), strict=True))
    free, rows = [-np.inf] * servers, []
    while attempts:
        now, caller = heapq.heappop(attempts)
        wait, limit = max(free[0] - now, 0.0), random.exponential(patience)
        if wait <= limit:
            length = service(random)
            heapq.heapreplace(free, now + wait + length)
            rows.append((now, wait, length, "served", caller))
        else:
            rows.append((now, limit, 0.0, "abandoned", caller))
            again = now + limit + random.exponential(delay)
            if random.random() < redial and again < arrivals[-1]:
                heapq.heappush(attempts, (again, caller))
    return pl.DataFrame(rows, ["arrival", "wait", "service", "outcome", "caller"], orient="row")


def _sample_log():
    """Three days of 9:00 to 17:00, with service of mean 180 s and SCV 2."""
    random = np.random.default_rng(7)
    hourly = [70, 130, 150, 100, 90, 130, 110, 60]
    hours = [
        (86400 * day + 3600 * (9 + hour), calls) for day in range(3) for hour, calls in enumerate(hourly)
    ]
    arrivals = np.concatenate([poisson(random, calls / 3600, 3600, start) for start, calls in hours])
    log = call_log(
        random,
        arrivals,
        servers=7,
        service=lambda random: random.exponential(540 if random.random() < 1 / 9 else 135),
        patience=150,
        redial=0.4,
        delay=240,
        callers=9000,
    )
    stamps = pl.from_epoch(pl.col("arrival").cast(pl.Int64) + 1_741_564_800)
    return log.with_columns(stamps.dt.to_string("%F %T"), pl.col("wait", "service").ceil().cast(pl.Int64))


def _sample_forecast():
    calls = [40, 85, 150, 210, 240, 225, 190, 150, 120, 135, 170, 195, 180, 130, 70, 30]
    starts = [f"{9 + half // 2:02}:{30 * (half % 2):02}" for half in range(len(calls))]
    return pl.DataFrame({"start": starts, "calls": calls, "handle_time": [180] * 8 + [200] * 8})


if __name__ == "__main__":
    bundled = Path(__file__).parent.parent / "src" / "orbitq" / "bundled"
    _sample_log().write_csv(bundled / "sample_log.csv")
    _sample_forecast().write_csv(bundled / "sample_forecast.csv")
