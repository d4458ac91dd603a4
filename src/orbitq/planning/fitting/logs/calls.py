"""A log as arrays: when each call came, how long it waited and was served, how it ended and who took part."""

from dataclasses import dataclass, fields

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.sheets.sheet import Mask


@dataclass(frozen=True, eq=False)
class Calls:
    """Times are seconds. An unknown wait or service is NaN, and an unknown caller, agent, type or priority 0.

    `leads` are the times from the arrival to the start of the wait, as in a voice menu.
    """

    arrivals: Floats
    waits: Floats
    services: Floats
    outcomes: Ints
    callers: Ints
    lines: Ints
    leads: Floats
    agents: Ints
    types: Ints
    priorities: Ints

    @property
    def ends(self) -> Floats:
        return self.arrivals + np.nan_to_num(self.waits) + np.nan_to_num(self.services)

    def take(self, rows: Ints | Mask) -> "Calls":
        return Calls(*(getattr(self, each.name)[rows] for each in fields(self)))
