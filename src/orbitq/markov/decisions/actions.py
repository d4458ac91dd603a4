"""The states of a decision process, and the jumps that each action allows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orbitq.arrays import Flags, Floats, Indices, Ints
from orbitq.markov.statespace.generator import SparseGenerator, starts_of


@dataclass(frozen=True, eq=False)
class ActionSpace:
    """`generator` has the edges of all actions. Action a has edge e if `members[kinds[e], a]`.

    Arrays over actions and states have a row for each action. A policy is an array of one action per state.
    """

    states: Ints
    generator: SparseGenerator
    kinds: Indices
    members: Flags

    @cached_property
    def sources(self) -> Ints:
        return self.generator.sources.astype(np.int64)

    @cached_property
    def _slots(self) -> Ints:
        return self.kinds.astype(np.int64) * self.generator.size + self.sources

    @cached_property
    def totals(self) -> Floats:
        """The greatest rate at which each state is left."""
        return self.summed(self.generator.rates).max(axis=0)

    @cached_property
    def stays(self) -> Floats:
        """The mean time in each state (a row) under each action. It is 0 for one that stops the chain."""
        totals = np.ascontiguousarray(self.summed(self.generator.rates).T)
        return np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)

    def summed(self, by_edge: Floats | Flags) -> Floats:
        """For each action and state, the sum over its edges."""
        size = self.generator.size
        by_kind = np.bincount(self._slots, by_edge, len(self.members) * size).reshape(-1, size)
        return np.einsum("ka,ks->as", self.members.astype(float), by_kind)

    def drifts(self, values: Floats) -> Floats:
        """Q h for each action."""
        return self.summed(self.generator.rates * (values[self.generator.targets] - values[self.sources]))

    def edges_of(self, policy: Ints) -> Flags:
        return self.members.ravel()[self.kinds * self.members.shape[1] + policy[self.sources]]

    def edges_among(self, allowed: Flags) -> Flags:
        """The edges of the actions that are allowed in their states."""
        return (self.members @ allowed).ravel()[self._slots]

    def with_edges(self, kept: Flags) -> SparseGenerator:
        first, targets, rates = self.generator
        return SparseGenerator(starts_of(kept)[first], targets[kept], rates[kept])

    def among(self, keep: Flags) -> "ActionSpace":
        generator, kept = self.generator.among(keep)
        return ActionSpace(self.states[keep], generator, self.kinds[kept], self.members)

    def steps_to(self, goal: Flags, edges: Flags) -> Floats:
        """The fewest of these edges that lead from each state to the `goal`; inf if none do."""
        from scipy.sparse import csgraph, csr_array

        pairs = self.generator.targets[edges], self.sources[edges].astype(np.int32)
        backward = csr_array((np.ones(len(pairs[0])), pairs), (len(goal),) * 2)
        return csgraph.dijkstra(backward, indices=np.flatnonzero(goal), unweighted=True, min_only=True)

    def heading_for(self, goal: Flags, allowed: Flags) -> Ints:
        """In each state, the allowed action that is likeliest to come nearer to the `goal`."""
        steps, rates = self.steps_to(goal, self.edges_among(allowed)), self.generator.rates
        nearer = self.summed(rates * (steps[self.generator.targets] < steps[self.sources]))
        return np.where(allowed, nearer / np.fmax(self.summed(rates), 1e-300), -1).argmax(axis=0)

    def end_components(self) -> tuple[Indices, Flags]:
        """The greatest sets that some policy wholly visits and never leaves, and the actions that stay.

        Each state has the number of its set, or -1.
        """
        allowed = np.ones((self.members.shape[1], self.generator.size), dtype=bool)
        while True:
            labels, _ = self.with_edges(self.edges_among(allowed)).classes()
            staying = allowed & (self.summed(labels[self.sources] != labels[self.generator.targets]) == 0)
            if np.array_equal(staying, allowed):
                return np.where(allowed.any(axis=0), labels, -1), allowed
            allowed = staying

    def surely_reaching(self, goal: Flags) -> Flags:
        """The actions with which each state can still be sure of reaching the `goal`."""
        winning = np.ones(len(goal), dtype=bool)
        while True:
            allowed = winning & (self.summed(~winning[self.generator.targets]) == 0)
            still = np.isfinite(self.steps_to(goal, self.edges_among(allowed)))
            if np.array_equal(still, winning):
                return allowed
            winning = still
