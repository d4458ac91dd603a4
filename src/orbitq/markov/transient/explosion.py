"""Recognizing a chain that explodes: one that makes infinitely many jumps in a finite time.

No window can hold its distribution. So a path is followed from where the probability leaks out. If its
speed grows as a power above 1 of its size, it gets to infinity in a finite time. This is evidence and no
proof, and it is used only to refuse.
"""

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.limits import current_limits
from orbitq.markov.statespace.asymptotic_form import asymptotic_form
from orbitq.markov.statespace.exploring import JumpTable, jump_table
from orbitq.markov.statespace.walks import walk
from orbitq.model.process import Process

_JUMPS = (10_000, 90_000, 900_000)  # the legs of the path
_STRETCH = 10_000  # jumps that are held in memory at once
_LEAST_POWER = 1.15  # one that is nearer to 1 cannot be told from it


def exploding_variables(process: Process, state: Ints, within: float) -> list[str]:
    """The variables that appear to grow without bound from `state` before the time `within`, if any."""
    table, path, random = jump_table(process, {}), state, np.random.default_rng(0)
    times: list[float] = []
    ends = []
    for jumps in _JUMPS:
        path, time = _follow(table, path, jumps, random)
        times.append(time)
        ends.append(path - table.lows + 1.0)
        if not sum(times) < within:
            return []
    growing = [axis for axis in process.unbounded if ends[2][axis] > 1.5 * ends[1][axis] + 100]
    sizes = np.array(ends)[:, growing].sum(axis=1)
    if not growing or not sum(times) + _time_left(sizes, np.array(times[1:])) < within:
        return []
    for axis in growing:
        # A threshold further on may stop the growth.
        form = asymptotic_form(process.program.tape, axis, path[None], signed=len(process.jumps))
        ahead = form.breakpoints[form.breakpoints > state[axis]]
        if form.periodic or (ahead < path[axis] + current_limits().states).any():
            return []
    return [process.axes[axis].name for axis in growing]


def _time_left(sizes: Floats, times: Floats) -> float:
    """The time from the last of three sizes to infinity, if the speed goes on growing as a power of them."""
    gains = np.diff(sizes)
    if gains.min() <= 0:
        return np.inf
    speeds, middles = gains / times, gains / np.diff(np.log(sizes))
    power = np.log(speeds[1] / speeds[0]) / np.log(middles[1] / middles[0])
    speed = speeds[1] * (sizes[2] / middles[1]) ** power
    return float(sizes[2] / speed / (power - 1)) if power > _LEAST_POWER else np.inf


def _follow(table: JumpTable, state: Ints, jumps: int, random: np.random.Generator) -> tuple[Ints, float]:
    """The state after so many jumps, and their mean time.

    That is not finite if the path has no valid way on.
    """
    time = 0.0
    for _ in range(jumps // _STRETCH):
        states, stays = walk(table, state[None], _STRETCH, random)
        state, time = states[-1, 0], time + float(stays.sum())
    return state, time
