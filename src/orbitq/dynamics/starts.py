"""The law at time 0, and what becomes of a law at the moment when a schedule changes the model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from orbitq.arrays import Flags, Floats, Ints
from orbitq.errors import InputError, UnstableError
from orbitq.markov.statistics import EPSILON
from orbitq.markov.steady_state import steady_state
from orbitq.markov.transient.solver import SparseDistribution, merged
from orbitq.markov.truncation.accuracy import Steady
from orbitq.model.expressions.tape import Tape
from orbitq.model.measures import MeasurePlan, Statistic
from orbitq.model.process import Jump, Process, Start

STEADY = "steady"

_TAIL_EFFECT = 3.0  # a cut-off loses the mass beyond it, adds that to the rest, and turns back some flow


def start_law(
    process: Process, start: Start | str | None, misplaced: float, known: Steady | None = None
) -> SparseDistribution:
    """The law at time 0. `misplaced` and `known` serve for the steady state, as in `steady_spread`."""
    if not is_steady(start):
        return _stated_start(process, start)
    try:
        return steady_spread(process, misplaced, known)
    except UnstableError as error:
        raise UnstableError(f"start: {error} Or start from a state, with --start variable=value.") from None


def is_steady(start: object) -> bool:
    return isinstance(start, str) and start == STEADY


def started(process: Process, start: Start | str) -> Process:
    """The process once `start` is checked. Where it starts may decide where it ends up."""
    return process if is_steady(start) else process.begun(_values(start))


def _values(start: Start | str | None) -> Start:
    if start is not None and not isinstance(start, Mapping):
        raise InputError(
            f'start: must be "steady" or values of variables, as in {{"orbit": 10}}, not {start!r}.'
        )
    return start or {}


def _stated_start(process: Process, start: Start | str | None) -> SparseDistribution:
    """The law in which the named variables have these values, and the others are at their own start."""
    states, masses, steps = process.start[None], np.ones(1), 0
    for jumps in process.opening(_values(start)):
        states, masses = merged(*AtOnce(jumps, len(process.axes)).apply(states, masses)[:2])
        steps += len(jumps) > 1
    return SparseDistribution(states, masses, 0.0, 4 * EPSILON * steps)


class AtOnce:
    """Jumps that happen at once, with their rates as weights."""

    def __init__(self, jumps: Sequence[Jump], width: int) -> None:
        self._parts = [
            (list(j.updates), Tape([j.rate, *j.updates.values()], width)) for j in jumps if j.rate != 0
        ]

    def apply(self, states: Ints, masses: Floats) -> tuple[Ints, Floats, Flags]:
        """The states that follow, which need not be distinct, their masses, and which have changed."""
        found = [(states[:0], masses[:0], np.zeros(0, dtype=bool))]
        for positions, tape in self._parts:
            values = tape.evaluate(states)
            happens = values[0] > 0
            after = states[happens]
            changed = (after[:, positions] != values[1:, happens].T).any(axis=1)
            after[:, positions] = values[1:, happens].T
            found.append((after, masses[happens] * values[0, happens], changed))
        after, weights, changed = (np.concatenate(each) for each in zip(*found, strict=True))
        return after, weights, changed


def hand_over(settling: Sequence[Sequence[Jump]], law: SparseDistribution) -> SparseDistribution:
    """The law once a process has taken over, as when those who wait take the servers that come on duty."""
    for jumps in settling if len(law.masses) else ():
        step, states, masses, settled = AtOnce(jumps, law.states.shape[1]), law.states, law.masses, []
        while len(masses):
            states, masses, changed = step.apply(states, masses)
            settled.append((states[~changed], masses[~changed]))
            states, masses = merged(states[changed], masses[changed])
        states, masses = merged(*(np.concatenate(each) for each in zip(*settled, strict=True)))
        law = replace(law, states=states, masses=masses, rounding=law.rounding + 4 * EPSILON)
    return law


def steady_spread(process: Process, misplaced: float, known: Steady | None = None) -> SparseDistribution:
    """The stationary law, with cut-offs high enough to misplace no more than this."""
    if known is None or _TAIL_EFFECT * known.beyond > misplaced:
        bare = replace(process, measures=MeasurePlan((Statistic("mean", "mean(1)", 1.0),), {}))
        known = steady_state(bare, misplaced / _TAIL_EFFECT)
    masses, check = known.law.probabilities, known.law.check
    doubt = _TAIL_EFFECT * known.beyond + (0.0 if check is None else 10 * float(np.abs(masses - check).sum()))
    # Roundings compound from state to state, over as many of them as the law is wide.
    width = sum(float(masses @ np.abs(column - masses @ column)) for column in known.states.T)
    return SparseDistribution(known.states[masses > 0], masses[masses > 0], doubt, EPSILON * (16 + 6 * width))
