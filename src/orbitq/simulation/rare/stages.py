"""The stages of splitting: collecting the paths that leave the usual states, and taking them up a level."""

import math
from copy import copy
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.limits import require_memory
from orbitq.simulation.analysis.effort import FOREVER
from orbitq.simulation.engines import ARRIVED, CALL_WORK, CROWDED, TABLE_FULL, Engine
from orbitq.simulation.randomness import Key, new_generators
from orbitq.simulation.trials import PROGRESS, TrialSet
from orbitq.simulation.workers import SLICE

_FIRST_ROWS = 32


class StalledError(Exception):
    """Splitting has run out of work, or has met a state in which its score has no value."""


class Paths(NamedTuple):
    """Stored paths, each with the weight that it stands for."""

    rows: Ints
    weights: Floats


class Outcomes(NamedTuple):
    """The paths that reached a level, the weight of those that met the rare event, and each trial's peak."""

    paths: Paths
    hits: float
    peaks: Floats


class Splitter:
    """Runs trials on an engine that scores its states, until they have taken `most_work`."""

    def __init__(self, engine: Engine, most_work: float) -> None:
        self.engine, self.table, self.most_work, self.work = engine, engine.table(), most_work, 0.0

    def begin(self, key: Key, floor: float, level: float) -> None:
        """Begin a path in the start state. It is kept whenever it reaches the level from the floor."""
        self._path, self._rng = self.engine.begin(key), np.random.default_rng(key)
        self._memory, self._roulette = self._path.packed(), new_generators((*key, 0), 1)
        self._by_size = {
            len(self._memory): (self._path, self._memory)
        }  # the same path with more and more room
        self._prepare(self._memory[None].copy(), np.zeros(1, np.int64), level, [floor], cycling=True)

    def follow(self, until: float) -> tuple[Paths, float, bool]:
        """Go on with that path: the copies kept on the way, the time reached, and if the event ended it."""
        self._trials.progress["kept"] = 0
        outcomes = self._run(until)
        return outcomes.paths, self._path.time, outcomes.hits > 0

    def climb(self, paths: Paths, count: int, level: float, floors: list[float]) -> Outcomes:
        """Run `count` trials from copies of these paths, which are chosen by their weights."""
        require_memory(32 * count, "the trials of splitting")
        self._path, self._memory = self._by_size[paths.rows.shape[1]]
        ends = np.cumsum(paths.weights)
        marks = (np.arange(count) + self._rng.random()) * (ends[-1] / count)
        self._prepare(paths.rows, np.searchsorted(ends[:-1], marks), level, floors, cycling=False)
        (rows, weights), hits, peaks = self._run(FOREVER)
        return Outcomes(Paths(rows, weights * (ends[-1] / count)), hits * ends[-1] / count, peaks)

    def _prepare(self, sources: Ints, picks: Ints, level: float, floors: list[float], cycling: bool) -> None:
        progress = np.zeros(1, PROGRESS)
        progress["level"], progress["cycling"] = level, cycling
        kept = np.empty((_FIRST_ROWS, len(self._memory)), np.int64), np.empty(_FIRST_ROWS)
        given = progress, self._memory, sources, picks, np.array(floors)
        self._trials = TrialSet(*given, *kept, np.full(len(picks), -math.inf), self._roulette)

    def _run(self, until: float) -> Outcomes:
        at = self._trials.progress[0]
        while at["under_way"] or at["begun"] < len(self._trials.picks):
            if self.work > self.most_work:
                raise StalledError
            if at["kept"] == len(self._trials.kept):
                self._make_room(self._trials.kept[: at["kept"]])
            at["work"] = 0
            most = max(1, min(SLICE, self.most_work - self.work))
            reason = self.engine.run_trials(self._path, self.table, self._trials, until, most)
            self.work += at["work"] + 8 * CALL_WORK
            if math.isnan(self.table.band["score"][0]):
                raise StalledError
            if reason == TABLE_FULL:
                self.table.wipe()
            elif reason == CROWDED:
                self._enlarge()
            elif reason == ARRIVED and at["cycling"]:
                break
        trials, kept = self._trials, at["kept"]
        return Outcomes(
            Paths(trials.kept[:kept].copy(), trials.weights[:kept].copy()), at["hits"], trials.peaks
        )

    def _make_room(self, kept: Ints) -> None:
        size = max(2 * len(kept), _FIRST_ROWS)
        require_memory(4 * 8 * size * kept.shape[1], "the stored paths of splitting")
        rows, weights = np.empty((size, kept.shape[1]), np.int64), np.empty(size)
        rows[: len(kept)], weights[: len(kept)] = kept, self._trials.weights[: len(kept)]
        self._trials = self._trials._replace(kept=rows, weights=weights)

    def _enlarge(self) -> None:
        """A trial has more customers than there is room for, so every path gets twice the room."""
        trials, self._path = self._trials, copy(self._path)
        rows = self._path.enlarged(
            np.vstack([trials.sources, trials.kept[: trials.progress["kept"][0]], self._memory])
        )
        self._memory = self._path.packed()
        self._by_size[len(self._memory)] = self._path, self._memory
        self._trials = trials._replace(memory=self._memory, sources=rows[: len(trials.sources)])
        self._make_room(rows[len(trials.sources) : -1])
        self.work += 20 * CALL_WORK * len(rows)
