"""When a log was open, and its rate of arrivals by time of day.

A silence of more than two hours that is also far longer than the usual gaps counts as closed time. Open
time is cut into pieces at the edges of the intervals and of the window. The rate in an interval of the day
is its arrivals over its open time, on all days together.

The rate is taken to follow the time of day if the intervals differ by more than the days do among
themselves (an F test at the 0.1% level). Otherwise bursts could pass for a daily profile.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from orbitq.arrays import Floats, Ints
from orbitq.limits import require_memory
from orbitq.planning.fitting.estimating import Z
from orbitq.sheets.instants import DAY, Window
from orbitq.sheets.sheet import Mask

CROWDED = 20  # arrivals in a tick of the clock, from which a count shows how much of a tick was logged
_CLOSED = 7200.0


@dataclass(frozen=True, eq=False)
class Pieces:
    """Stretches of open time in order, each within one interval and wholly in or out of the window."""

    starts: Floats
    lengths: Floats
    chosen: Mask

    def holding(self, times: Floats) -> Ints:
        return np.maximum(np.searchsorted(self.starts, times, "right") - 1, 0)


@dataclass(frozen=True, eq=False)
class Profile:
    """First attempts per second from each of `starts` (seconds after a midnight) for one `interval`.

    `daily` says that they differ by more than chance and bursts would make them.
    """

    interval: float
    starts: Floats
    rates: Floats
    errors: Floats
    daily: bool

    def steps(self, times: Floats) -> Ints:
        """The place among `starts` of each time."""
        return ((times - self.starts[0]) % DAY // self.interval).astype(np.int64)

    def at(self, times: Floats) -> Floats:
        return self.rates[self.steps(times)]


def within_ticks(times: Floats, step: float) -> Floats:
    """Rounded times, each put somewhere in the tick of the clock in which it came.

    A busy log starts and ends part of the way through a tick, and the counts in those two show how far.
    """
    shares = np.random.default_rng(0).random(len(times))
    first, last = times == times[0], times == times[-1]
    inner = round((times[-1] - times[0]) / step) - 1
    if inner > 0 and (usual := (len(times) - first.sum() - last.sum()) / inner) > CROWDED:
        shares[first] = 1 - shares[first] * min(1, first.sum() / usual)
        shares[last] *= min(1, last.sum() / usual)
    return np.sort(times + step * shares)


def closed_gaps(gaps: Floats) -> Mask:
    """Which of the gaps between arrivals are closed time."""
    return gaps > max(_CLOSED, 20 * np.quantile(gaps[gaps > 0], 0.9, method="lower"))


def open_pieces(times: Floats, step: float, interval: float, window: Window | None) -> Pieces:
    """The open time of a log with calls at `times`, which were rounded down to multiples of `step`."""
    gaps = np.diff(times)
    closed = closed_gaps(gaps)
    opens, closes = times[np.append(True, closed)], times[np.append(closed, True)] + step
    gap = float(gaps[~closed].mean())
    grid = min(interval, 1800)
    early, late = opens // grid * grid, -(-np.nextafter(closes - step / 2, math.inf) // grid) * grid
    # A log starts and ends where it does, but opening hours are round.
    if opens[0] - early[0] > 5 * gap:
        early[0] = opens[0] - gap / 2
    if late[-1] - closes[-1] > 5 * gap:
        late[-1] = closes[-1] + gap / 2
    require_memory(200 * float((late - early).sum()) / interval, "cutting so long a log into intervals")
    marks = [
        np.arange(math.ceil(a / interval), b / interval) * interval for a, b in zip(early, late, strict=True)
    ]
    edges = np.unique(np.concatenate([early, late, *marks]))
    if window:
        edges = np.union1d(edges, np.add.outer(np.unique(edges // DAY) * DAY, window))
    middles = (edges[:-1] + edges[1:]) / 2
    period = np.searchsorted(early, middles) - 1
    inside = (period >= 0) & (middles < late[period])
    chosen = np.ones(len(middles), bool)
    if window:
        chosen = (middles - window[0]) % DAY < ((window[1] - window[0]) % DAY or DAY)
    return Pieces(edges[:-1][inside], np.diff(edges)[inside], chosen[inside])


def fit_profile(pieces: Pieces, counts: Floats, interval: float) -> Profile:
    """The profile, from the first attempts in each piece. That of a day or more starts at midnight."""
    ticks = ((pieces.starts + pieces.lengths / 2) // interval).astype(np.int64)
    ticks, cell = np.unique(ticks, return_inverse=True)
    counts, lengths = np.bincount(cell, counts).astype(float), np.bincount(cell, pieces.lengths)
    size = round(DAY / interval)
    first, size = (
        (0, size) if ticks[-1] - ticks[0] >= size - 1 else (ticks[0] % size, ticks[-1] - ticks[0] + 1)
    )
    slots = (ticks - first) % round(DAY / interval)
    totals, open_time = np.bincount(slots, counts, size), np.bincount(slots, lengths, size)
    rates = totals / np.maximum(open_time, 1e-300)
    used = int((open_time > 0).sum())
    daily, dispersion = False, 1.0
    if used > 1 and len(ticks) >= 1.5 * used and counts.any():
        mean = counts.sum() / lengths.sum()
        misses = (counts - rates[slots] * lengths) ** 2 / lengths
        within = max(float(misses.sum()) / (len(ticks) - used), mean * 1e-9)
        between = float(open_time @ (rates - mean) ** 2) / (used - 1)
        daily = bool(fdtrc(used - 1, len(ticks) - used, between / within) < 1e-3)
        dispersion = max(1.0, within / mean)
    errors = Z * np.sqrt(dispersion * np.maximum(totals, open_time > 0)) / np.maximum(open_time, 1e-300)
    return Profile(interval, (first + np.arange(size)) * interval, rates, errors, daily)


def even_times(times: Floats, pieces: Pieces, profile: Profile) -> tuple[Floats, float]:
    """The times in the window, on a clock that stops outside it and runs with the daily profile.

    The window lasts as long on this clock as on the real one. That length is also returned.
    """
    speeds = profile.at(pieces.starts + pieces.lengths / 2) if profile.daily else np.ones(len(pieces.starts))
    length = float(pieces.lengths @ pieces.chosen)
    speeds = speeds * pieces.chosen
    speeds *= length / max(float(speeds @ pieces.lengths), 1e-300)
    passed = np.cumsum(speeds * pieces.lengths) - speeds * pieces.lengths
    place = pieces.holding(times)
    even = passed[place] + speeds[place] * np.minimum(times - pieces.starts[place], pieces.lengths[place])
    return np.maximum.accumulate(even[pieces.chosen[place]]), length
