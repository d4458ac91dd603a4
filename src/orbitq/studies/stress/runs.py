"""Simulated runs through a shock: the warm-up, the shock and what follows, each judged on its own."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from orbitq.arrays import Flags, Floats, Ints
from orbitq.model.expressions.tape import Tape
from orbitq.simulation.analysis.subjects import Subject
from orbitq.simulation.analysis.tallies import Masses, Meter, merged
from orbitq.simulation.engines import (
    ARRIVED,
    CALL_WORK,
    TABLE_FULL,
    Engine,
    Histograms,
    StateError,
    VisitTable,
)
from orbitq.simulation.randomness import Key
from orbitq.simulation.workers import SLICE

CALM, SHOCKED, AFTER = range(3)  # the rows of the schedule
_FEWEST_REQUESTS = 8  # by which a quiet spell can be judged


@dataclass(frozen=True, eq=False)
class Judge:
    """Tells whether a run is stuck: by a condition on its state, or by its goodput over a `span` of time.

    Args:
        subject: The calm model.
        goodput: The place of that measure among the model's, or None.
        least: A goodput below this is stuck, unless there is a `condition`.
        demand: The calm rate at which customers come. Where fewer came, `least` is lower in proportion.
    """

    subject: Subject
    condition: Tape | None
    goodput: int | None
    least: float = 0.0
    demand: float = 1.0
    span: float = 0.0

    def goodputs(self, sums: Floats) -> Floats:
        """For each row of sums."""
        with np.errstate(all="ignore"):
            return self.subject.plan.values(self.subject.statistics(sums))[:, self.goodput]

    def is_stuck(self, states: Ints, sums: Floats) -> Flags:
        """For each state, with the sums of the span that leads up to it."""
        if self.condition is not None:
            return self.condition.evaluate(states)[0] != 0
        return ~(self.goodputs(sums) >= self.thresholds(sums))

    def thresholds(self, sums: Floats) -> Floats:
        """For each row of sums, the goodput below which it is stuck. A quiet spell is no sign of that."""
        demands = self.subject.demands(sums)
        quiet = (demands < self.demand / 2) & (demands * sums[:, 0] < _FEWEST_REQUESTS)
        return self.least * np.minimum(demands / self.demand, 1) * ~quiet


class Run(NamedTuple):
    """The state at each of some times, and the sums and the laws of response times since the time before."""

    states: Ints
    sums: Floats
    laws: list[tuple[Masses, ...]]


@dataclass(frozen=True, eq=False)
class Procedure:
    """How to make one run. Time 0 of the scenario is `warm_up` after the start state.

    Each run begins up to a `period` late, so that the shock falls anywhere in the rhythm of the arrivals.

    With `meters`, the sums hold the time averages of the state. Without, they hold only the counts. With
    `screens`, a run that is stuck at time 0 is thrown away.
    """

    engines: list[Engine]
    meters: list[Meter] | None
    judge: Judge
    warm_up: float
    period: float
    duration: float
    screens: bool
    most_work: float

    def begin(self, key: Key) -> Any:
        path = self.engines[CALM].begin(key)
        if self.period:
            path.postpone(self.period * np.random.default_rng(key).random())
        return path

    def run(self, path: Any, tables: list[VisitTable], times: Floats, brief: bool) -> Run | None:
        """The run of a new path, with stops at these times from 0 on; or None if it is thrown away."""
        self._stretch(path, tables, CALM, -self.judge.span, brief)
        states, stretches, row = [], [], CALM
        for k, time in enumerate(times.tolist()):
            if k and (now := SHOCKED if time <= self.duration else AFTER) != row:
                row = now
                self.engines[row].adopt(path, tables[row])
            stretches.append(self._stretch(path, tables, row, time, brief))
            states.append(path.state)
            if not k and self.screens and self.judge.is_stuck(states[0][None], stretches[0][0][None])[0]:
                return None
        return Run(
            np.array(states), np.array([sums for sums, _ in stretches]), [laws for _, laws in stretches]
        )

    def _stretch(
        self, path: Any, tables: list[VisitTable], row: int, time: float, brief: bool
    ) -> tuple[Floats, tuple[Masses, ...]]:
        engine, table, began, subject = self.engines[row], tables[row], path.time, self.judge.subject
        batches, reason = [], None
        while reason != ARRIVED:
            if path.work > self.most_work:
                raise OverrunError
            try:
                reason = engine.advance(path, table, self.warm_up + time, SLICE)
            except StateError as error:
                error.row = row
                raise
            if self.meters and reason in (ARRIVED, TABLE_FULL):
                batches.append(self.meters[row].read(engine, table))
            elif reason == TABLE_FULL:
                table.wipe()
        path.work += 4 * CALL_WORK
        sums = np.zeros(subject.first_count + engine.counts * subject.follows_customers)
        if batches:
            batch = merged(batches)
            return sums + batch.sums[: len(sums)], batch.laws
        sums[0], laws = path.time - began, Histograms()
        if subject.follows_customers:
            sums[subject.first_count :], laws = engine.collect(table, histograms=not brief)
        return sums, tuple(Masses(*law) for law in laws)


class OverrunError(Exception):
    """A single run has taken more work than it may."""


@dataclass(eq=False)
class ShockRuns:
    """Makes runs until it has `tried` as many as are `wanted`, and keeps those that are not thrown away.

    `brief` runs need no laws of response times.
    """

    procedure: Procedure
    times: Floats
    key: Key
    brief: bool
    wanted: int = 0
    tried: int = 0
    work: float = 0.0
    events: int = 0
    kept: list[Run] = field(default_factory=list)

    @property
    def finished(self) -> bool:
        return self.tried >= self.wanted

    def work_a_slice(self) -> None:
        tables, end = [engine.table() for engine in self.procedure.engines], self.work + SLICE
        while not self.finished and self.work < end:
            path = self.procedure.begin((*self.key, self.tried))
            if run := self.procedure.run(path, tables, self.times, self.brief):
                self.kept.append(run)
            self.tried, self.work, self.events = (
                self.tried + 1,
                self.work + path.work,
                self.events + path.events,
            )
