"""The chain within a region, its distribution, and the flow that leaves it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orbitq.arrays import Flags, Floats, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.statespace.exploring import explore_region
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.statespace.region import Region
from orbitq.markov.stationary import StationaryDistribution, with_restarts
from orbitq.markov.statistics import Tally, tally_statistics
from orbitq.model.process import Process

_SLOWEST = 8
_USUAL = 0.02  # a usual jump carries at least this share of a state's flow
_COMMON = 1e-3  # the share of the flow that the common states leave out


@dataclass(frozen=True, eq=False)
class Restriction:
    """`flows` is the flow through each of the `states`, and `dropped` the part of it that leaves them.

    `jumps` says which of the process's jumps are made among them.
    """

    states: Ints
    law: StationaryDistribution
    counted: Tally
    flows: Floats
    dropped: Floats
    generator: SparseGenerator
    jumps: Flags

    @cached_property
    def depths(self) -> Floats:
        """Minus the logarithm of each state's share of all the flow."""
        return math.log(self.flows.sum()) - np.log(self.flows)

    @cached_property
    def depth(self) -> float:
        """The same for the flow that is dropped."""
        return float(np.log(self.flows.sum() / self.dropped.sum()))

    @property
    def busiest(self) -> Ints:
        return self.states[self.flows.argmax()]

    def suspects(self) -> Ints:
        """The states in which the chain may be trapped: the slowest, and every local peak but the busiest.

        No usual jump joins a peak to a busier state. A set of states that takes many jumps to leave has one:
        its own busiest state. A set that takes few jumps and yet a long time has slow states.
        """
        flags = self.flows > 0
        _find_peaks(self.generator, self.flows, self.law.probabilities, flags)
        stays = np.nan_to_num(self.law.probabilities / self.flows)
        flags[np.argpartition(-stays, min(_SLOWEST, len(stays) - 1))[:_SLOWEST]] = True
        flags[self.flows.argmax()] = False
        return self.states[flags]

    def common(self) -> Ints:
        """The states that carry nearly all of the flow, the busiest first."""
        candidates = np.flatnonzero(self.flows > _COMMON / len(self.flows) * self.flows.sum())
        order = candidates[np.argsort(-self.flows[candidates])]
        running = self.flows[order].cumsum()
        return self.states[order[: 1 + running.searchsorted((1 - _COMMON) * running[-1])]]


def restrict(process: Process, region: Region, seed: Ints, bounded: bool) -> Restriction:
    """Solve on the states of `region` that `seed` leads to and that lead back to it."""
    space = explore_region(process, region, seed)
    generator, states = space.generator, space.states
    leaks = np.bincount(space.cuts[:, 0], space.cut_rates, len(states)).astype(float)
    totals, made = generator.totals + leaks, np.bincount(space.jumps, minlength=len(process.jumps)) > 0
    if not generator.all_return():
        labels, _ = generator.classes()
        if not (keep := labels == labels[0]).all():
            lost = ~keep[generator.targets]
            leaks += np.bincount(generator.sources[lost], generator.rates[lost], len(states))
            generator, states, leaks, totals = (
                generator.among(keep)[0],
                states[keep],
                leaks[keep],
                totals[keep],
            )
    law = with_restarts(generator, states, leaks, bounded)
    dropped = (law.probabilities + law.errors) * leaks
    counted = tally_statistics(process, states, law.probabilities)
    return Restriction(states, law, counted, law.probabilities * totals, dropped, generator, made)


@bare_kernel
def _find_peaks(generator: SparseGenerator, flows: Floats, probabilities: Floats, peaks: Flags) -> None:
    """Of two states that a usual jump joins, clear the flag of the one that is less busy."""
    first, targets, rates = generator
    for state in range(len(flows)):
        for edge in range(first[state], first[state + 1]):
            lesser = state if flows[state] < flows[targets[edge]] else np.int64(targets[edge])
            if (
                probabilities[state] * rates[edge] >= _USUAL * flows[lesser]
                and flows[state] != flows[targets[edge]]
            ):
                peaks[lesser] = False
