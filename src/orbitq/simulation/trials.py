"""The trials of multilevel splitting, as both engines' kernels run them.

A path is one row of words, its *memory*, so that it can be stored and copied at little cost. A trial loads a
stored path, and runs it until its *score* reaches the `ceiling`, or falls to a `floor`. The score is infinite
where the rare event holds. All that a trial has come to is kept in one record, so a kernel may return at any
moment and go on later.
"""

import math
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.simulation.engines import ARRIVED, CROSSED
from orbitq.simulation.native.programs import World
from orbitq.simulation.native.translation import step
from orbitq.simulation.randomness import Generators, Records, uniform

SURVIVAL = 1 / 3  # the chance with which a trial goes on past a floor that is not the last

PROGRESS = np.dtype(
    [(name, "i8") for name in ("begun", "under_way", "kept", "rung", "cycling", "work")]
    + [(name, "f8") for name in ("level", "weight", "hits")]
)
_ROULETTE = 0


class TrialSet(NamedTuple):
    """Trial k begins from the row `picks[k]` of `sources`, and notes its highest score in `peaks[k]`.

    Those that reach the `level` are kept as rows of `kept`, each with its weight. `floors` descend. At each
    but the last, a trial is stopped at random, and one that survives weighs more (Russian roulette).

    With `cycling`, there is a single trial, which is never stopped. It is kept each time that it reaches the
    level after it has been down at the floor.
    """

    progress: Records
    memory: Ints
    sources: Ints
    picks: Ints
    floors: Floats
    kept: Ints
    weights: Floats
    peaks: Floats
    roulette: Generators


@step
def _copy(source: Ints, target: Ints) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@step
def launch(w: World) -> None:
    """Load the next trial."""
    at, band = w.progress[0], w.band[0]
    _copy(w.sources[w.picks[at.begun]], w.memory)
    at.begun += 1
    at.under_way, at.rung, at.weight = 1, 0, 1.0
    band.floor, band.ceiling, band.peak = w.floors[0], at.level, -math.inf


@step
def _land(w: World) -> None:
    """The trial's score has left its band."""
    at, band = w.progress[0], w.band[0]
    rose = band.score >= band.ceiling
    if rose and (band.ceiling < math.inf if at.cycling else band.score < math.inf):
        _copy(w.memory, w.kept[at.kept])
        w.weights[at.kept] = at.weight
        at.kept += 1
    if band.score == math.inf:
        at.hits += at.weight
        at.under_way = 0
    elif at.cycling:
        band.floor, band.ceiling = (w.floors[0], math.inf) if rose else (-math.inf, at.level)
    elif rose or at.rung + 1 == len(w.floors) or uniform(w.roulette, _ROULETTE) > SURVIVAL:
        at.under_way = 0
    else:
        at.rung += 1
        at.weight /= SURVIVAL
        band.floor = w.floors[at.rung]
    w.peaks[at.begun - 1] = band.peak


@step
def follow_up(w: World, reason: int, work: int, most: int) -> bool:
    """An engine has run a trial for some work, and stopped for a reason. Whether the kernel may go on."""
    at = w.progress[0]
    at.work += work
    if reason == CROSSED and not math.isnan(w.band[0].score):
        _land(w)
    elif reason == ARRIVED and not at.cycling:  # it has come to rest
        at.under_way = 0
    else:
        return False
    return at.work < most


@step
def is_done(w: World) -> bool:
    """Whether all trials have ended, or there is no room to keep another."""
    at = w.progress[0]
    return at.kept == len(w.kept) or (at.begun == len(w.picks) and not at.under_way)


@step
def leaves(band: Records, score: float) -> bool:
    """Note a score, and say whether it is outside the band. One that has no value is."""
    band.score, band.peak = score, max(band.peak, score)
    return not band.floor < score < band.ceiling
