"""What `control` returns."""

from dataclasses import dataclass
from typing import Any

from orbitq.policies.policy import Policy
from orbitq.result import Estimate, Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Control(Result):
    """The result under the best policy.

    Attributes:
        objective: The expression that was made least or greatest.
        sense: "minimize" or "maximize".
        value: The objective under the policy.
        bound: A value of the objective that no policy beats.
        policy: The table of decisions. `policy.save(path)` writes its file, and `solve`, `simulate` and
            `report` take it as it is.
        words: The policy in words, a line for each threshold or switching curve.
        randomizes: The states in which the decision is left to chance.
        constraints: For each, its `condition`, the `margin` by which it holds, and its `multiplier`: what
            the objective gains for each unit by which the limit is eased.
    """

    objective: str
    sense: str
    value: Estimate
    bound: float
    policy: Policy
    words: list[str]
    randomizes: list[dict[str, int]]
    constraints: list[dict[str, Any]]

    def to_dict(self) -> dict[str, Any]:
        policy = {"words": self.words, "randomizes": self.randomizes, **self.policy.to_dict()}
        own = self._plain("objective", "sense", "value", "bound", "constraints")
        return {**super().to_dict(), **own, "policy": policy}
