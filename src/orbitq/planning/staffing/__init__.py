"""From a forecast to the agents needed in each interval."""

from orbitq.planning.staffing.command import staff as staff
