"""Independent runs of a day in the general simulator, and the service that each interval's callers got.

`simulate` measures waits over a whole horizon. Here its engines are driven directly, and their log of
customers is summed by the interval in which each first called.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from orbitq.arrays import Floats
from orbitq.simulation.analysis.subjects import Subject
from orbitq.simulation.engines import ARRIVED, TABLE_FULL, StateError
from orbitq.simulation.station.subject import station_subjects
from orbitq.stations.station import Station

_EVENTS_AT_ONCE = 1e6
_RUNS_AT_ONCE = 10
# Each measure is the ratio of two of the sums, and has a value for where the second is 0.
_CALLS, _IN_TIME, _ANSWERED, _WAITED, _ATTEMPTS, _LOST = range(6)
_RATIOS = ((_IN_TIME, _CALLS, 1.0), (_WAITED, _ANSWERED, math.inf), (_LOST, _ATTEMPTS, 0.0))


class ScheduleRows:
    """The rows of one schedule, ready to simulate.

    Preparing a row takes longer than running it, and one plan differs from the last in few rows, so each is
    kept.

    The first row is in force until the first of the `edges`, and the last from the last of them until `end`.
    `model_of(row, servers)` gives the model of a row.
    """

    def __init__(self, model_of: Callable[[int, int], Station], edges: Floats, end: float) -> None:
        self.edges, self.end, self._model_of = edges, end, model_of
        self._known: dict[tuple[int, int], Subject] = {}
        self._widest = -1

    def subjects(self, servers: Sequence[int]) -> list[Subject]:
        """One for each row, with so many servers."""
        wanted = list(enumerate(servers))
        if max(servers) > self._widest:  # the rows of a run must agree on the bounds of the state
            self._known, self._widest = {}, math.ceil(1.5 * max(servers)) + 2
        if missing := [each for each in wanted if each not in self._known]:
            self._prepare(missing)
            if len({self._known[each].engine.ticks for each in wanted}) > 1:  # and on the unit of time
                self._prepare(wanted)
        return [self._known[each] for each in wanted]

    def _prepare(self, rows: list[tuple[int, int]]) -> None:
        ends = [*self.edges.tolist(), self.end]
        models = [self._model_of(*each) for each in (*rows, (0, self._widest))]
        times = [0.0, *(ends[row] for row, _ in rows)]
        made = station_subjects(models, times, {}, closing=self.end, precision=0.1, logging=True)
        self._known |= dict(zip(rows, made, strict=False))


def measured(
    schedule: ScheduleRows,
    servers: Sequence[int],
    within: float,
    runs: int,
    seed: int,
    report: Callable[[float], None],
) -> Floats:
    """For each interval, a row of its service level, speed of answer and abandonment, and one of errors.

    Abandonment is the share of these callers' attempts that are not answered. Errors are 95% half-widths.
    `report` is told the share of the work that is done.
    """
    report(0)
    subjects, edges, end = schedule.subjects(servers), schedule.edges, schedule.end
    sums, ticks = np.zeros((runs, 6, len(edges) - 1)), subjects[0].engine.ticks
    for first in range(0, runs, _RUNS_AT_ONCE):
        numbers = range(first, min(first + _RUNS_AT_ONCE, runs))
        paths = [subjects[0].engine.begin((seed, number)) for number in numbers]
        for row, (subject, until) in enumerate(zip(subjects, [*edges.tolist(), end], strict=True)):
            table = subject.engine.table()
            for number, path in zip(numbers, paths, strict=True):
                report((first + len(paths) * row / len(subjects)) / runs)
                try:
                    if row:
                        subject.engine.adopt(path, table)
                    while (reason := subject.engine.advance(path, table, until, _EVENTS_AT_ONCE)) != ARRIVED:
                        if reason == TABLE_FULL:
                            table.wipe()
                except StateError as error:
                    raise subject.refusal(error) from None
                if until == end:
                    path.note_present()
                if until == end or sum(map(len, path.entries)) > 5000:
                    sums[number] += _summed(path.entries, ticks, edges, within)
                    path.entries = []
    return _ratios(sums)


def _summed(entries: list[Any], ticks: float, edges: Floats, within: float) -> Floats:
    log = np.concatenate([each.view(np.uint8) for each in entries]).view(entries[0].dtype)
    places, waits = (
        np.searchsorted(edges, log["born"] / ticks, "right"),
        (log["started"] - log["born"]) / ticks,
    )
    served, retries = log["services"] > 0, log["retries"] + log["futile"]
    answered = served & ((retries == 0) | (waits == 0))
    retries = np.where(answered, 0, retries)  # any that it made were after its service
    terms = (
        np.ones(len(log)),
        served & (waits <= within),
        answered,
        np.where(answered, waits, 0),
        1 + retries,
        retries + ~served,
    )
    return np.array([np.bincount(places, each, len(edges) + 1)[1:-1] for each in terms])


def _ratios(sums: Floats) -> Floats:
    """The errors are by the delta method, over the runs."""
    found, totals = np.zeros((sums.shape[2], 2, 3)), sums.sum(axis=0)
    for k, (part, whole, otherwise) in enumerate(_RATIOS):
        values = totals[part] / np.maximum(totals[whole], 1)
        spread = np.sqrt(len(sums) * (sums[:, part] - values * sums[:, whole]).var(axis=0, ddof=1))
        found[:, 0, k] = np.where(totals[whole] > 0, values, otherwise)
        # Where nothing varied, the error is that of a rare event that was never seen.
        found[:, 1, k] = np.maximum(1.96 * spread, 3) / np.maximum(totals[whole], 3)
    found[totals[_CALLS] == 0, 0, 1] = 0
    return found
