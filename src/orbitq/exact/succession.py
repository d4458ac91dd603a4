"""Steady states of a model at one set of parameters after another, each on the states of the one before."""

import math

from orbitq.errors import LimitError, located
from orbitq.exact.accuracy import Steady
from orbitq.exact.cutoffs import depth_for
from orbitq.exact.profile import suggest_cutoff
from orbitq.exact.stability import assess
from orbitq.exact.steady import steady_state, steady_state_like
from orbitq.model.process import Process

_OVERSIZED = 1e-7  # once the mass beyond the cut-offs has shrunk by this factor, fewer states will do


class Succession:
    """`last` is the latest steady state, and `reused` counts those that needed no exploration."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.last: Steady | None = None
        self.reused = 0
        self._least_beyond = 0.0
        self._misses = 0

    def solve(self, process: Process) -> Steady:
        """The same as `steady_state`, within the tolerance."""
        steady = self._on_last_states(process)
        if steady is None:
            steady = steady_state(process, self.tolerance)
            self._least_beyond = _OVERSIZED * steady.beyond
        self.last = steady
        return steady

    def _on_last_states(self, process: Process) -> Steady | None:
        like = self.last
        if like is None or like.space is None or like.beyond < self._least_beyond:
            return None
        # Where the steps are too long for the states to serve, try only after 1, 2, 4, 8, ... misses.
        self._misses += 1
        if self._misses & (self._misses - 1):
            return None
        try:
            steady = steady_state_like(process, self.tolerance, like)
        except LimitError:
            return None
        if steady is None or not self._nothing_beyond(process, steady):
            return None
        self.reused += 1
        self._misses = 0
        return steady

    def _nothing_beyond(self, process: Process, steady: Steady) -> bool:
        """A station drains no slower as it fills, but a chain may have a second mode or an escape far out."""
        if process.layout is not None or not steady.cutoffs:
            return True
        with located(process.source):
            outlook = assess(process)
        if any(
            top > steady.cutoffs.get(axis, math.inf) for axis, top in outlook.survey.space.cutoffs.items()
        ):
            return False
        if outlook.profile is None:
            return True
        wanted = suggest_cutoff(process, outlook.survey, outlook.profile, depth_for(self.tolerance) - 5)
        return wanted <= steady.cutoffs.get(outlook.profile.axis, -math.inf)
