"""What counts as good enough service, in one interval and over several."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from orbitq.arrays import Floats
from orbitq.planning.staffing.exponential.traffic import Performance

SLACK = 1e-9  # so that rounding never costs an agent


@dataclass(frozen=True)
class Goal:
    """Answer the share `answer` of callers `within` seconds, and keep the other measures within their limits.

    The defaults ask for nothing.
    """

    answer: float = 0.0
    within: float = 20.0
    speed_of_answer: float = math.inf
    abandon: float = 1.0
    occupancy: float = 1.0

    def margins(self, service: Performance) -> Floats:
        """By how much the service level, the speed of answer, abandonment and occupancy beat their goals."""
        return np.array(
            [
                service.service_level - self.answer if self.answer else math.inf,
                1 - service.speed_of_answer / self.speed_of_answer
                if self.speed_of_answer < math.inf
                else math.inf,
                1 - service.abandon_probability / self.abandon if self.abandon < 1 else math.inf,
                self.occupancy + SLACK - service.occupancy if self.occupancy < 1 else math.inf,
            ]
        )

    def met(self, service: Performance, slack: float = 0.0) -> bool:
        return not (self.margins(service) < -slack).any()

    def crossing(self, fewer: Performance, more: Performance) -> float:
        """Where the goal is met on the line from one service (0) to a better one (1), occupancy aside."""
        pairs = zip(self.margins(fewer)[:3].tolist(), self.margins(more)[:3].tolist(), strict=True)
        shares = [low / (low - high) if low > -math.inf else 1.0 for low, high in pairs if low < min(high, 0)]
        return max(shares, default=0.0)

    def tightened(self, factors: Sequence[float]) -> "Goal":
        """The goal for a model that understates late answers, their wait and abandonment by these factors."""
        late, slow, lost = factors
        return replace(
            self,
            answer=self.answer and min(max(1 - (1 - self.answer) / late, 0.01), 1 - 1e-6),
            speed_of_answer=self.speed_of_answer / slow,
            abandon=min(self.abandon / lost, 0.99) if self.abandon < 1 else 1.0,
        )


def weights(calls: float, service: Performance, redial: float) -> Floats:
    """The callers, the answered and the attempts, over whom an interval's three measures are means."""
    lost = 1.0 if math.isnan(service.abandon_probability) else service.abandon_probability
    return calls * np.array([1, 1 - lost, 1 / max(1 - redial * lost, 1e-9)])


def pooled(calls: Sequence[float], services: Sequence[Performance], redial: float) -> Performance:
    """The service to the callers of several intervals together. It says nothing of occupancy."""
    counts = np.array([weights(*each, redial) for each in zip(calls, services, strict=True)])
    values = np.array([[s.service_level, s.speed_of_answer, s.abandon_probability] for s in services])
    totals = counts.sum(axis=0)
    if not totals[0]:
        return Performance()
    level, speed, lost = (counts * np.where(counts > 0, values, 0)).sum(axis=0) / np.maximum(totals, 1e-300)
    return Performance(float(level), float(speed) if totals[1] else math.inf, float(lost))
