"""The compiled steps that carry the moments of `transient` through time.

Time advances by the second-order backward differentiation formula (BDF2), with steps as long as the change
in the distribution allows. A step costs the same however many calls it spans.
"""

import math

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.kernels import bare_kernel, kernel

_CURVATURE = 6e-4  # the probability by which a late step may depart from the line through the last two
_DRAINED = 1e-8  # the chance of a state that is too small to follow


@kernel
def advance(
    work: Floats,
    spent: Floats,
    clock: Floats,
    tops: Ints,
    steps: int,
    low: int,
    servers: int,
    exits: Floats,
    rates: Floats,
) -> None:
    """Take up to so many steps, and add the time in each state to `spent`.

    `work` has the moments now and one step ago, and the ratios of the moments one step ago. `clock` has the
    time, the last step, the next step, the end, and about the mean of the orbit. In
    each stage, the states from `tops` on hold nothing.
    """
    kinds, stages, size = work.shape[1:]
    arrive, finish, abandon, redial, retry = rates[0], rates[1], rates[2], rates[3], rates[4]
    now, before, free, end = work[0], work[1], servers - low, clock[3]
    rows, ratios, scratch = np.zeros((kinds, size)), np.zeros((kinds, size)), np.zeros(size)
    hang_ups, downs = np.zeros(size), np.zeros(size)
    for i in range(size):
        hang_ups[i] = max(i - free, 0) * abandon
        downs[i] = hang_ups[i] + min(low + i, servers) * finish
    for _ in range(steps):
        time, last, step = clock[0], clock[1], clock[2]
        step = end - time if end - time < 1.2 * step else step
        growth = step / last if last else 0.0
        implicit, departure, orbit, orbit_departure = step * (1 + growth) / (1 + 2 * growth), 0.0, 1.0, 0.0
        most = 1000 + 10 * clock[4]
        for stage in range(stages - 1, -1, -1):
            above = tops[stage + 1] if stage + 1 < stages else 0
            a, b = 0, size
            if stage:
                if max(tops[stage], above) <= free:
                    continue
                a, b = free, int(min(size, max(tops[stage], above) + 12 + 8 * arrive * step))
            _predict(work, stage, a, b, growth, most, rows, ratios)
            for kind in range(kinds):
                if above > free:
                    top = min(above, b)
                    _add(rows[kind, free:top], implicit * exits[stage + 1], now[kind, stage + 1, free:top])
                if kind:
                    joining = implicit * kind * redial
                    _add_product(
                        rows[kind, free : b - 1],
                        joining,
                        hang_ups[free + 1 : b],
                        rows[kind - 1, free + 1 : b],
                    )
                row, old, older = rows[kind, a:b], now[kind, stage, a:b], before[kind, stage, a:b]
                decay = kind * retry + (exits[stage] if stage else 0.0)
                falls = hang_ups[a:b] if stage else downs[a:b]
                _eliminate(row, ratios[kind, a:b], falls, scratch, implicit, decay, arrive, retry)
                off, total = _accept(row, old, older, growth)
                if kind < 2:
                    _add(spent[kind, stage, a:b], step / 2, old)
                    _add(spent[kind, stage, a:b], step / 2, older)
                if kind == 0:
                    departure += off
                elif kind == 1:
                    orbit, orbit_departure = orbit + total, orbit_departure + off
            while stage and b > a and abs(now[0, stage, b - 1]) + abs(before[0, stage, b - 1]) < _DRAINED:
                b -= 1
                for kind in range(kinds):
                    now[kind, stage, b] = before[kind, stage, b] = 0.0
            tops[stage] = b
        time = end if step == end - time else time + step
        # An error of shape early on has little time in which to count, and then wears off.
        allowed = min(_CURVATURE * end / time, 0.1)
        factor = math.sqrt(allowed / max(departure, orbit_departure / orbit, 1e-300))
        clock[0], clock[1], clock[4] = time, step, orbit
        clock[2] = min(max(step * min(max(factor, 0.5), 1.6), time / 100), end / 16)
        if time == end:
            break


@bare_kernel
def _add(total: Floats, factor: float, values: Floats) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]


@bare_kernel
def _add_product(total: Floats, factor: float, first: Floats, second: Floats) -> None:
    for i in range(len(total)):
        total[i] += factor * first[i] * second[i]


@bare_kernel
def _accept(new: Floats, old: Floats, older: Floats, growth: float) -> tuple[float, float]:
    """Move on by a step. Gives how far `new` is from the line through the last two, and its sum."""
    off, total = 0.0, 0.0
    for i in range(len(new)):
        off += abs(new[i] - old[i] - growth * (old[i] - older[i]))
        total += new[i]
        older[i], old[i] = old[i], new[i]
    return off, total


@bare_kernel
def _predict(
    work: Floats, stage: int, a: int, b: int, growth: float, most: float, rows: Floats, ratios: Floats
) -> None:
    """Put the known side of BDF2 in `rows`, and in `ratios` those of the moments at the end of the step.

    In states with next to no probability the ratios are noise, which could grow. So the first is held below
    `most`, and each of the others near the line through those before it.
    """
    kinds, weight = len(rows), growth * growth / (1 + 2 * growth)
    for kind in range(kinds):
        now, before, row = work[0, kind, stage, a:b], work[1, kind, stage, a:b], rows[kind, a:b]
        for i in range(len(now)):
            row[i] = now[i] + weight * (now[i] - before[i])
        ahead, lower, lowest = ratios[kind, a:b], ratios[kind - 1, a:b], ratios[max(kind - 2, 0), a:b]
        if kind + 1 < kinds:
            higher, known = work[0, kind + 1, stage, a:b], work[2, kind, stage, a:b]
            for i in range(len(now)):
                ratio = min(max(higher[i] * now[i] / (now[i] * now[i] + 1e-200), 0.0), most)
                ahead[i] = ratio + min(max(growth * (ratio - known[i]), -0.3 * ratio), 0.3 * ratio)
                known[i] = ratio
            for i in range(len(now) if kind > 1 else 0):
                ahead[i] = min(ahead[i], lower[i] + 1 + 1.2 * max(lower[i] - lowest[i], 0.0))
        elif kind:
            for i in range(len(now)):
                ahead[i] = max(2 * lower[i] - lowest[i], 0.0)


@bare_kernel
def _eliminate(
    row: Floats,
    ratios: Floats,
    falls: Floats,
    inverses: Floats,
    step: float,
    decay: float,
    arrive: float,
    retry: float,
) -> None:
    """Solve one moment's tridiagonal system in place, with each pivot as a sum of what cannot come back.

    The last state reflects. A tiny inflow keeps the far tail clear of the slow, denormal numbers.
    """
    rising, escape, size = 0.0, 0.0, len(row)
    for i in range(size):
        gone = 1 + step * decay + step * falls[i] * escape
        up = step * (arrive + retry * ratios[i]) if i < size - 1 else 0.0
        inverse = 1 / (gone + up)
        row[i] = (row[i] + rising) * inverse
        rising, escape, inverses[i] = up * row[i] + 1e-200, gone * inverse, inverse
    falling = 0.0
    for i in range(size - 1, -1, -1):
        row[i] += falling * inverses[i]
        falling = step * falls[i] * row[i]
