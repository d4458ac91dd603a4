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


def center_log(
    random,
    *,
    days,
    calls,
    agents,
    types=(("general", 1.0, 0, 180, ((1.0, 200),)),),
    wrap_up=lambda random: random.exponential(20),
    breaks=(0.05, 300),
    redials=(),
    caller=lambda random, kind: random.integers(1, 10**9),
    ringing=0.0,
):
    """A row for each attempt at a center with named agents, which opens at 8:00 on each day.

    `calls` and `agents` give the first attempts and the agents on duty in each hour, or are functions of the
    day that do. A type is its name, share, priority, mean service time and patience. Patience, and `redials`,
    are pairs of a chance and a mean time. `breaks` is one such pair, for what may take the place of wrap-up.
    """

    def one_of(pairs):
        draw = random.random()
        return next(
            (random.exponential(mean) for chance, mean in pairs if (draw := draw - chance) < 0), np.inf
        )

    rows = []
    for day in range(days):
        counts, staffing = (each(day) if callable(each) else each for each in (calls, agents))
        opening = 86400 * day + 8 * 3600
        closing = opening + 3600 * len(counts)
        times = np.concatenate(
            [poisson(random, n / 3600, 3600, opening + 3600 * k) for k, n in enumerate(counts)]
        )
        kinds = random.choice(len(types), len(times), p=[each[1] for each in types])
        events = [
            (time, "call", (kind, caller(random, kind))) for time, kind in zip(times, kinds, strict=True)
        ]
        events += [(opening + 3600 * hour, "hour", ()) for hour in range(len(counts))]
        heapq.heapify(events)
        waiting, idle = {}, list(range(max(staffing)))
        while events:
            now, event, detail = heapq.heappop(events)
            if event == "call":
                waiting[now] = detail
                heapq.heappush(events, (now + one_of(types[detail[0]][4]), "hang up", (now,)))
            elif event == "free":
                idle.append(detail[0])
            elif event == "hang up" and detail[0] in waiting:
                kind, who = waiting.pop(detail[0])
                rows.append((detail[0], now - detail[0], 0.0, "abandoned", who, None, types[kind][0]))
                if (again := now + one_of(redials)) < closing:
                    heapq.heappush(events, (again, "call", (kind, who)))
            on_duty = staffing[int(min(now - opening, closing - opening - 1) // 3600)]
            while waiting and (agent := next((each for each in idle if each < on_duty), None)) is not None:
                came = min(waiting, key=lambda time: (-types[waiting[time][0]][2], time))
                kind, who = waiting.pop(came)
                idle.remove(agent)
                answer, length = now + ringing * 2 * random.random(), random.exponential(types[kind][3])
                rows.append((came, answer - came, length, "served", who, f"A{agent + 1:02}", types[kind][0]))
                away = random.exponential(breaks[1]) if random.random() < breaks[0] else wrap_up(random)
                heapq.heappush(events, (answer + length + away, "free", (agent,)))
    names = ["arrival", "wait", "service", "outcome", "caller", "agent", "type"]
    return pl.DataFrame(sorted(rows), names, orient="row", infer_schema_length=None)


def as_exported(log):
    """The log with dates from a Monday in 2025, and all instants rounded down to whole seconds."""
    arrival, wait, service = pl.col("arrival"), pl.col("wait"), pl.col("service")
    return log.with_columns(
        pl.from_epoch(arrival.cast(pl.Int64) + 1_741_564_800).dt.to_string("%F %T"),
        wait=((arrival + wait).floor() - arrival.floor()).cast(pl.Int64),
        service=((arrival + wait + service).floor() - (arrival + wait).floor()).cast(pl.Int64),
    )


def _sample_center():
    """Twelve days of 8:00 to 14:00, on which the calls and the agents differ."""
    random = np.random.default_rng(1)
    volumes, absent = random.uniform(0.8, 1.2, 12), random.integers(0, 2, 12)
    log = center_log(
        random,
        days=12,
        calls=lambda day: [volumes[day] * each for each in (45, 75, 90, 75, 60, 45)],
        agents=lambda day: [each - absent[day] for each in (4, 6, 6, 6, 5, 4)],
        types=(("support", 0.7, 0, 200, ((1.0, 240),)), ("sales", 0.3, 1, 120, ((1.0, 100),))),
        redials=((0.4, 240),),
        caller=lambda random, kind: random.integers(1, 10**5),
    )
    return as_exported(log)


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
    _sample_center().write_csv(bundled / "sample_center.csv")
    _sample_forecast().write_csv(bundled / "sample_forecast.csv")
