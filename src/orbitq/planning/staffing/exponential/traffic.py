"""The calls of one interval, and the service that they get."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Traffic:
    """First attempts, and how callers behave. Rates are per second.

    An agent handles `concurrency` contacts at once, and so stands for that many servers.
    """

    arrival_rate: float
    service_rate: float
    abandon_rate: float = 0.0
    redial: float = 0.0
    retrial_rate: float = 0.0
    concurrency: float = 1.0

    @property
    def load(self) -> float:
        return self.arrival_rate / self.service_rate

    @property
    def patient(self) -> "Traffic":
        """The same calls if nobody hung up, as Erlang C has it."""
        return Traffic(self.arrival_rate, self.service_rate, concurrency=self.concurrency)

    def servers(self, agents: int) -> int:
        return math.floor(agents * self.concurrency + 1e-9)


@dataclass(frozen=True)
class Performance:
    """The service in one interval. The defaults are for an interval without calls.

    `speed_of_answer` is the mean time on hold of the first attempts that are answered, and
    `abandon_probability` is a share of all attempts.
    """

    service_level: float = 1.0
    speed_of_answer: float = 0.0
    abandon_probability: float = 0.0
    occupancy: float = 0.0
