"""The value at which the chance of staying stuck crosses a risk, by bisection with sequential tests.

The chance is taken to rise, or to fall, all through the range. At each value runs are added until the value
is surely safe, or surely not, or too close to tell. The interval reaches from the last value that is surely
on one side to the first that is surely on the other.
"""

import math
from collections.abc import Callable
from typing import Any

from orbitq.studies.stress.scenario import Assessment, Bounds, NoCalmError

SAFE, UNSURE, UNSAFE = -1, 0, 1
_FINEST, _FINEST_EXACT = 2e-3, 1e-5  # the relative gap between two values at which the search ends


class RiskSearch:
    """`method_at` gives the scenario at a value.

    One value gets runs until its chance is known to `half_width`.
    """

    def __init__(
        self, method_at: Callable[[float], Assessment], risk: float, half_width: float, budget: float
    ) -> None:
        self._method_at, self._risk, self._half_width, self._budget = method_at, risk, half_width, budget
        self._tried: dict[float, Bounds] = {}
        self.work = 0.0

    def _side(self, value: float) -> int:
        low, _, high = self._tried[value]
        return SAFE if high <= self._risk else UNSAFE if low > self._risk else UNSURE

    def _try(self, value: float) -> None:
        try:
            method = self._method_at(value)
        except NoCalmError:  # which is as unsafe as can be
            self._tried[value] = Bounds(1.0, 1.0, 1.0)
            return
        self._tried[value] = method.bounds()
        while self._side(value) == UNSURE and method.refine(self._half_width):
            self._tried[value] = method.bounds()
        self.work += method.work

    def _bracket(self, first: int) -> tuple[float, list[float], float]:
        """The last value that is surely on the `first` side, those in doubt, and the next one."""
        values = sorted(self._tried)
        high = next((each for each in values if self._side(each) == -first), values[-1])
        low = max((each for each in values if each < high and self._side(each) == first), default=values[0])
        return low, [each for each in values if low < each < high], high

    def between(self, low: float, high: float, whole: bool) -> tuple[dict[str, Any], list[str]]:
        """The `value`, its `error` and on which side it is `safe`; and any warnings."""
        ends = low, high
        for end in ends:
            self._try(end)
        safe = [self._tried[end].value <= self._risk for end in ends]
        doubts = [
            f"{end:g} is too close to the risk to tell. Widen the range."
            for end in ends
            if self._side(end) == UNSURE
        ]
        if safe[0] == safe[1]:
            return {"value": None, "error": None, "safe": "everywhere" if safe[0] else "nowhere"}, doubts
        first = SAFE if safe[0] else UNSAFE
        while True:
            low, unsure, high = self._bracket(first)
            left, right = max(
                [(low, [*unsure, high][0]), ([low, *unsure][-1], high)], key=lambda gap: gap[1] - gap[0]
            )
            exact = all(each.high - each.low < 1e-3 for each in self._tried.values())
            finest = (_FINEST_EXACT if exact else _FINEST) * max(
                abs(left), abs(right), (ends[1] - ends[0]) / 100
            )
            if right - left <= max(1 if whole else finest, (high - low) / 3 if unsure else 0):
                break
            if self.work > self._budget:
                doubts.append(
                    "The search ran out of events, so its interval is wider than it could be. Raise --budget."
                )
                break
            self._try(math.floor((left + right) / 2) if whole else (left + right) / 2)
        value = self._crossing([low, *unsure, high], safe[0], whole)
        # The last safe whole number is at most the one before the first that is surely not.
        error = max(value - low - (whole and not safe[0]), high - value - (whole and safe[0]))
        return {"value": value, "error": error, "safe": "below" if safe[0] else "above"}, doubts

    def nearest(self) -> float:
        """The value whose chance came nearest to the risk, of those that have a calm if there are any."""
        return min(
            self._tried,
            key=lambda each: (self._tried[each].low == 1, abs(self._tried[each].value - self._risk), -each),
        )

    def _crossing(self, values: list[float], safe_below: bool, whole: bool) -> float:
        """Where the estimates cross the risk, coming from the safe side."""
        values = values if safe_below else values[::-1]
        k = next(
            (k for k, each in enumerate(values) if k and self._tried[each].value > self._risk),
            len(values) - 1,
        )
        before, after = values[k - 1 : k + 1]
        rise = self._tried[after].value - self._tried[before].value
        share = min(max((self._risk - self._tried[before].value) / rise, 0), 1) if rise > 0 else 0.5
        return int(before) if whole else before + share * (after - before)
