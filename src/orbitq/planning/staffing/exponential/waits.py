"""What becomes of a first attempt that finds every server busy.

Only those ahead of it matter. So each table has a column for each number of callers ahead, and a row for each
stage of the *drain*: after a fall in staff, no call starts until the agents who are leaving have finished
theirs. Row 0 is the usual case, in which nobody is leaving.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import digamma, gammaln, xlogy

from orbitq import progress
from orbitq.arrays import Floats
from orbitq.kernels import bare_kernel, kernel
from orbitq.limits import current_limits, over_limit, require_memory
from orbitq.planning.staffing.exponential.traffic import Traffic

_WORK_PER_CALL = 1e8
_USUAL_STAGES, _MOST_STAGES = 24, 64


def most_ticks(mean: float) -> int:
    """A count that a Poisson variable with this mean exceeds with a chance below 1e-9."""
    return int(mean + 6 * math.sqrt(mean) + 10)


def tick_weights(mean: float, states: int) -> list[Floats]:
    """The Poisson law of the number of ticks in uniformization, in runs between which to report progress."""
    if mean > current_limits().states:
        raise over_limit("states", f"--within spans about {mean:,.0f} events")
    require_memory(32 * states, "the law of the wait")
    counts = np.arange(most_ticks(mean) + 1)
    weights = np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1))
    runs = 1 + int(min(len(weights), len(weights) * states / _WORK_PER_CALL))
    return np.array_split(weights, runs) if runs > 1 else [weights]


@dataclass(frozen=True)
class Team:
    """The `servers` on duty, and up to `leaving` more who are finishing a last call."""

    traffic: Traffic
    servers: int
    leaving: int = 0

    @cached_property
    def stages(self) -> Floats:
        """How many are still leaving in each stage. A long drain takes several of them to a stage."""
        count = max(_USUAL_STAGES, min(self.leaving // 3, _MOST_STAGES))
        if self.leaving <= count:
            return np.arange(self.leaving + 1.0)
        busy = np.geomspace(
            self.servers + 1, self.servers + self.leaving + 1, count + 1
        )  # equally long stages
        return np.unique(np.round(busy - self.servers - 1))

    @cached_property
    def exits(self) -> Floats:
        """The rate at which the queue moves up in stage 0, and that at which each other stage ends."""
        handle_times = np.diff(digamma(self.servers + self.stages + 1))  # a sum of 1 / busy over the stage
        return self.traffic.service_rate * np.append(self.servers, 1 / handle_times)

    def answered_within(self, time: float, places: int) -> Floats:
        """The chance of an answer within this time."""
        table = np.zeros((len(self.exits), places))
        near = _answered_within(self, time, rounded_up(places))[:, :places]
        table[:, : near.shape[1]] = near
        return table

    def fates(self, places: int) -> Floats:
        """Two tables: the chance of an answer, and that chance times the mean wait for it."""
        tables = np.zeros((2, len(self.exits), places))
        _fill_fates(tables, self.exits, self.traffic.abandon_rate)
        return tables

    def expected(self, values: Floats, time: float, answer: float = 0.0) -> Floats:
        """The mean of a table's `values` after this time. An answer counts as `answer`, hanging up as 0."""
        abandon, now, total = self.traffic.abandon_rate, values.copy(), np.zeros(values.shape)
        fastest = float(self.exits.max()) + values.shape[1] * abandon or 1.0
        for weights in tick_weights(fastest * time, values.size):
            progress.report("Following a caller")
            _step_back(
                weights,
                now,
                total,
                np.zeros(now.shape[1] + 1),
                self.exits / fastest,
                abandon / fastest,
                answer,
            )
        return total


def rounded_up(places: int) -> int:
    """One of few sizes, so that a table serves for similar queues."""
    return 1 << max(places - 1, 0).bit_length()


@lru_cache(256)
def _answered_within(team: Team, time: float, places: int) -> Floats:
    moves = most_ticks((team.exits[0] + places * team.traffic.abandon_rate) * time)
    return team.expected(np.zeros((len(team.exits), min(places, moves))), time, answer=1.0)


@bare_kernel
def _step_back(
    weights: Floats,
    values: Floats,
    total: Floats,
    closer: Floats,
    exits: Floats,
    abandon: float,
    answer: float,
) -> None:
    """Add to `total` the weighted values after each further tick. Rates are per tick.

    `closer` is room for a row's values with one caller fewer ahead.
    """
    for weight in weights:
        for stage in range(len(values) - 1, -1, -1):
            row, summed, rate, shifted = values[stage], total[stage], exits[stage], closer[1:]
            closer[0] = answer
            for ahead in range(len(row)):
                summed[ahead] += weight * row[ahead]
                shifted[ahead] = row[ahead]
            freed = values[stage - 1] if stage else closer
            for ahead in range(len(row)):
                hang_ups = ahead * (closer[ahead] - row[ahead]) - row[ahead]
                row[ahead] += rate * (freed[ahead] - row[ahead]) + abandon * hang_ups


@kernel
def _fill_fates(tables: Floats, exits: Floats, abandon: float) -> None:
    """By conditioning on the first event. Where nothing ever happens, both stay 0."""
    for stage in range(len(exits)):
        for ahead in range(tables.shape[2] if exits[stage] + abandon > 0 else 0):
            for kind in range(2):
                closer = tables[kind, stage, ahead - 1] if ahead else 1.0 - kind
                freed = tables[kind, stage - 1, ahead] if stage else closer
                onward = exits[stage] * freed + ahead * abandon * closer + kind * tables[0, stage, ahead]
                tables[kind, stage, ahead] = onward / (exits[stage] + (ahead + 1) * abandon)
