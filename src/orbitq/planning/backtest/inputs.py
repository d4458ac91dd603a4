"""All that a prediction may know of the period that it predicts. No wait, service or outcome is in it."""

from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.planning.fitting.agents import Shifts
from orbitq.planning.fitting.details import Behavior
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.sheets.instants import DAY, HOUR
from orbitq.sheets.values import resolution


@dataclass(frozen=True, eq=False)
class Period:
    """The `arrivals` in order, their `classes`, and who was on duty.

    `hours` are the starts of the hours that have calls, and `in_hour` is the place there of each call.
    """

    arrivals: Floats
    classes: Ints
    shifts: Shifts
    hours: Floats
    in_hour: Ints

    @classmethod
    def of(cls, calls: Calls, behavior: Behavior, servers: int | None) -> "Period":
        """With `servers`, that many are on duty throughout."""
        arrivals, classes = calls.arrivals, behavior.sorting.of(calls)
        if (step := resolution(arrivals)) > 1:  # calls that share a coarse stamp did not come at once
            arrivals = arrivals + step * np.random.default_rng(0).random(len(arrivals))
        order = np.argsort(arrivals, kind="stable")
        hours, in_hour = np.unique(arrivals[order] // HOUR * HOUR, return_inverse=True)
        if servers is None:
            shifts = behavior.shifts(calls)
        else:
            shifts = Shifts(np.full(servers, hours[0]), np.full(servers, hours[-1] + HOUR))
        return cls(arrivals[order], classes[order], shifts, hours, in_hour)

    @property
    def calls(self) -> Ints:
        """Their number in each hour."""
        return np.bincount(self.in_hour)

    @property
    def days(self) -> tuple[Floats, Ints]:
        """The start of each day, and the place of its first hour."""
        return np.unique(self.hours // DAY * DAY, return_index=True)

    def staffing(self) -> tuple[Floats, Floats]:
        """The seconds of each hour in which someone was on duty, and the agents' seconds on duty in it."""
        starts, ends = self.hours, self.hours + HOUR
        return self.shifts.worked(starts, ends, most=1), self.shifts.worked(starts, ends)
