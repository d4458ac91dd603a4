"""Telling that no policy is stable, from the flow over the cut-offs.

Under a stable policy that flow dies out as the cut-offs rise. If even the least possible flow does not, the
cause is instability, or else a mode far out. Lyapunov functions for some of the policies tell which.
"""

from fractions import Fraction

import numpy as np

from orbitq.errors import UnstableError
from orbitq.markov.decisions.components import Optimizer
from orbitq.markov.decisions.constraints import PolicyMix
from orbitq.markov.stability import assess
from orbitq.markov.statespace.survey import Survey
from orbitq.policies.applying import under_policy
from orbitq.policies.policy import Policy
from orbitq.stations.compiling import compile_model
from orbitq.studies.control.problem import DecisionProblem, Truncation
from orbitq.studies.control.tables import equivalent_actions, tabulate

_MOST_FIXED = 32  # policies of one fixed action that are tested


class OverflowWatch:
    """Sees the best policy at each cut-off in turn."""

    def __init__(self, problem: DecisionProblem, first: Survey) -> None:
        self._problem, self._some_stable = problem, False
        self._homogeneous = all(each.homogeneous for each in first.growing.values())
        self._flows: list[float] = []
        self._least: list[float] = []

    def check(self, within: Truncation, optimizer: Optimizer, mixture: PolicyMix) -> None:
        """Raise `UnstableError` if it is now plain that no policy is stable."""
        problem, flows, states, policy = self._problem, self._flows, within.space.states, mixture.policies[0]
        flows.append(float(mixture.law @ within.overflow[policy, np.arange(len(policy))]))
        share = 0.4 if len(within.rims) == 1 else 0.9  # at the very edge of stability, the flow halves
        if (
            self._some_stable
            or len(flows) < 4
            or not flows[-1] > share * flows[-2] > share**2 * flows[-3] > 0
        ):
            return
        nowhere, actions = np.zeros((1, 0), dtype=np.int64), problem.actions[:_MOST_FIXED]
        if not all(self._why_unstable(Policy((), problem.decisions, nowhere, row[None])) for row in actions):
            return
        least = optimizer.solve(within.overflow, policy, 1e-4 * flows[-1])
        self._least.append(least.gain)
        if self._homogeneous and len(within.rims) > 1:
            # No rate changes further out, so there is no far mode. A proof for a switching curve is slow.
            if len(self._least) > 1 and least.bound > 0.99 * self._least[-2] > 0:
                names = " and ".join(problem.process.axes[axis].name for axis in within.rims)
                raise UnstableError(
                    f"no policy is stable. Under the one that holds back growth best, {names} still overflow "
                    f"at the rate {least.gain:.3g}, and a higher cut-off does not lessen that."
                )
            return
        same, lower = (
            equivalent_actions(within, least.policy),
            within.lower_part(within.cutoffs, Fraction(3, 4)),
        )
        reason = self._why_unstable(tabulate(problem, states[lower], [same[:, lower]]))
        if reason and self._why_unstable(tabulate(problem, states, [same])):
            raise UnstableError(
                f"no policy is stable. Under the one that holds back growth best, there is {reason}"
            )

    def _why_unstable(self, policy: Policy) -> str:
        """The reason, if this policy is proven unstable."""
        try:
            self._some_stable |= assess(compile_model(under_policy(self._problem.model, policy))).stable
        except UnstableError as error:
            return str(error)
        return ""
