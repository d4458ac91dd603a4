"""The chain within a region, its distribution, and the flow that leaves it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.markov.statespace.exploring import explore_region
from orbitq.markov.statespace.region import Region
from orbitq.markov.stationary import StationaryDistribution, with_restarts
from orbitq.markov.statistics import Tally, tally_statistics
from orbitq.model.process import Process

_COMMON = 1e-3  # the share of the flow that the common states leave out


@dataclass(frozen=True, eq=False)
class Restriction:
    """`flows` is the flow through each of the `states`, and `dropped` the part of it that leaves them."""

    states: Ints
    law: StationaryDistribution
    counted: Tally
    flows: Floats
    dropped: Floats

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
    totals = generator.totals + leaks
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
    most = (
        law.probabilities
        if law.check is None
        else law.probabilities + 10 * abs(law.check - law.probabilities)
    )
    counted = tally_statistics(process, states, law.probabilities)
    return Restriction(states, law, counted, law.probabilities * totals, most * leaks)
