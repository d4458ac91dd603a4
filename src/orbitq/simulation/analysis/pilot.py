"""A pilot: many short runs from the start state, which show how long the model takes to settle."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.simulation.analysis.effort import SETTLING, pace
from orbitq.simulation.analysis.subjects import Subject
from orbitq.simulation.analysis.tallies import Batch, merged
from orbitq.simulation.engines import ARRIVED, TABLE_FULL
from orbitq.simulation.workers import SLICE

_MOST_RUNS, _FEWEST_RUNS = 256, 16
_FIRST_EVENTS = 100  # in a run
_CHEAP = 5e5  # work in a stage, above which the next has half the runs
_ALIKE = 1.12  # the ratio of two crowds that count as the same


class Stage(NamedTuple):
    """The runs' `states` at a time, and the `batch` of all of them since the stage before.

    They have `settled` if their crowd, and their debt, is what it was at half that time. `work` is that of
    all stages so far.
    """

    time: float
    states: Ints
    batch: Batch
    settled: bool
    work: float


def _typical(crowds: Floats) -> float:
    """The mean without the highest quarter, in which are any runs that have tipped into another regime.

    One is added, so that small crowds are not told apart by chance.
    """
    return float(np.sort(crowds)[: 3 * len(crowds) // 4].mean()) + 1


def stages(subject: Subject, seed: int, most_work: float) -> Iterator[Stage]:
    """The pilot at times that double, for as long as `most_work` lasts."""
    engine, table = subject.quiet_engine, subject.quiet_engine.table()
    time = float(f"{_FIRST_EVENTS * pace(engine, seed)[0]:.1g}")
    paths = [engine.begin((seed, SETTLING, k)) for k in range(_MOST_RUNS)]
    work, earlier = 0.0, None
    while True:
        batches, before = [], work
        for path in paths:
            reason = None
            while reason != ARRIVED:
                work -= path.work
                reason = engine.advance(path, table, time, min(SLICE, most_work))
                work += path.work
                if work > most_work:
                    return
                if reason == TABLE_FULL:
                    batches.append(subject.meter.read(engine, table))
        batches.append(subject.meter.read(engine, table))
        states = np.array([path.state for path in paths])
        levels = np.array([subject.crowds(states), [path.debt for path in paths]])
        settled = earlier is not None and all(
            1 / _ALIKE <= _typical(now) / _typical(then[: len(now)]) <= _ALIKE
            for now, then in zip(levels, earlier, strict=True)
        )
        yield Stage(time, states, merged(batches), settled, work)
        if work - before > _CHEAP:
            paths = paths[: max(len(paths) // 2, _FEWEST_RUNS)]
        time, earlier = 2 * time, levels
