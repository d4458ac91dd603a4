"""What is kept of a stretch of simulated time: a few sums, and the laws of a few quantities."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import Scalar
from orbitq.simulation.engines import Engine, Histograms, StateError, VisitTable

_MOST_VALUES = 20_000  # a law with more that are not whole is rounded to ROUNDED_BITS
ROUNDED_BITS = 12


class Masses(NamedTuple):
    """Increasing values, each with its weight. `rounded` if values have lost digits."""

    values: Floats
    weights: Floats
    rounded: bool = False

    def quantiles(self, shares: Sequence[float]) -> Floats:
        """For each share, the least value whose distribution function reaches it."""
        running = np.cumsum(self.weights)
        places = np.searchsorted(running, np.array(shares) * running[-1] * (1 - 1e-13))
        return self.values[np.minimum(places, len(running) - 1)]


def add_up(places: Ints, weights: Floats, length: int = 0) -> Floats:
    """The weight at each place."""
    return np.asarray(np.bincount(places, weights, length), dtype=float)


def gather(values: Floats, weights: Floats, rounded: bool = False) -> Masses:
    """The law of some weighted values."""
    if not len(values):
        return Masses(values, weights)
    low = values.min()
    whole = bool((values == np.rint(values)).all())
    if whole and values.max() < low + 4 * len(values) + 1000:
        dense = add_up((values - low).astype(np.int64), weights)
        [places] = dense.nonzero()
        return Masses(places + low, dense[places], rounded)
    distinct, places = np.unique(values, return_inverse=True)
    if len(distinct) > _MOST_VALUES and not whole:
        digits, exponents = np.frexp(values)
        coarse = np.ldexp(np.rint(np.ldexp(digits, ROUNDED_BITS + 1)), exponents - ROUNDED_BITS - 1)
        (distinct, places), rounded = np.unique(coarse, return_inverse=True), True
    return Masses(distinct, add_up(places, weights), rounded)


class Batch(NamedTuple):
    """A stretch of time, seen through the formulas f of a `Meter`.

    `sums` holds the time, each ∫ (f − center) dt, each ∫ (f − center)² dt, and the engine's counts. `laws`
    holds those of the meter's listed formulas, and then the engine's histograms.
    """

    sums: Floats
    least: Floats
    most: Floats
    laws: tuple[Masses, ...]


def merged(batches: Sequence[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    sums, least, most, laws = zip(*batches, strict=True)
    return Batch(
        np.add.reduce(sums),
        np.minimum.reduce(least),
        np.maximum.reduce(most),
        tuple(
            gather(np.concatenate(values), np.concatenate(weights), any(rounded))
            for values, weights, rounded in (zip(*parts, strict=True) for parts in zip(*laws, strict=True))
        ),
    )


def add_to(batches: dict[int, Batch], place: int, batch: Batch) -> None:
    batches[place] = merged([batches[place], batch]) if place in batches else batch


@dataclass(frozen=True, eq=False)
class Meter:
    """Formulas of the state. The laws of the first `listed` are kept.

    `groups` has the group of the visit table that each formula is read from, if there are several.
    """

    tape: Tape
    listed: int
    centers: Floats
    groups: Ints | None = None

    @staticmethod
    def of(terms: Sequence[Scalar], listed: int, start: Ints) -> "Meter":
        tape = Tape(terms, len(start))
        centers = np.nan_to_num(tape.evaluate(start[None])[:, 0], posinf=0, neginf=0)
        return Meter(tape, listed, centers)

    def read(self, engine: Engine, table: VisitTable) -> Batch:
        """Take the times and counts off a table."""
        counts, waits = engine.collect(table)
        [rows] = table.times[: table.used[0]].nonzero()
        times = table.times[rows] / engine.ticks
        table.times[rows] = 0
        states, groups = table.states[rows], table.group_of[rows]
        if table.is_full:
            table.wipe()
        return self.weigh(states, times, counts, waits, groups)

    def weigh(
        self,
        states: Ints,
        times: Floats,
        counts: Floats,
        waits: Histograms | None = None,
        groups: Ints | None = None,
    ) -> Batch:
        values = self.tape.evaluate(states)
        least, most = values.min(axis=1, initial=np.inf), values.max(axis=1, initial=-np.inf)
        if np.isnan(least).any():
            term, row = np.argwhere(np.isnan(values))[0]
            raise StateError(states[row], term=int(term))
        weights, time = np.broadcast_to(times, values.shape), times.sum()
        if groups is not None and self.groups is not None:
            weights, time = times * (groups == self.groups[:, None]), times[groups == 0].sum()
        with np.errstate(invalid="ignore", over="ignore"):
            offsets = values - self.centers[:, None]
            weighted = np.where(weights > 0, offsets * weights, 0)
            sums = np.concatenate([[time], weighted.sum(axis=1), (weighted * offsets).sum(axis=1), counts])
        laws = [
            gather(row[own > 0], own[own > 0])
            for row, own in zip(values[: self.listed], weights, strict=False)
        ]
        return Batch(sums, least, most, (*laws, *(Masses(*each) for each in waits or ())))
