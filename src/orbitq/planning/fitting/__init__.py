"""From a log of calls or requests to estimates and a model."""

from orbitq.planning.fitting.command import fit as fit
