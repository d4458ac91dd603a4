"""A station, as a model states it: streams, servers, a queue, an orbit and negative customers."""

import math
from typing import Any

from pydantic import Field, field_serializer

from orbitq.model.base import Model
from orbitq.model.laws import Law
from orbitq.model.sections import Matrix, Number, Section, Text, Vector


class Arrivals(Section):
    """A stream of first attempts, by `rate`, `rates` and `generator`, `d0` and `d1`, or `interarrival`."""

    name: Text | None = Field(None, description="Adds the measure <name>_blocking_probability.")
    rate: Number = Field(None, description="The rate of a Poisson stream.")
    rates: Vector = Field(None, description="The rate in each phase of a Markov-modulated Poisson stream.")
    generator: Matrix = Field(None, description="The rates between those phases; each row sums to 0.")
    d0: Matrix = Field(None, description="A Markovian arrival process: changes of phase without an arrival.")
    d1: Matrix = Field(None, description="A Markovian arrival process: changes of phase with an arrival.")
    interarrival: Law | None = Field(None, description="The law of the gaps of a renewal stream.")
    batch: Vector = Field((1,), description="The probabilities of batch sizes 1, 2, ...")
    shut_at: Number = Field(math.inf, description="The stream shuts when in_station reaches this.")
    reopen_below: Number = Field(None, description="It reopens when in_station is below this (shut_at).")

    @field_serializer("shut_at")
    def _as_given(self, shut_at: Any) -> Any:
        """A `shut_at` that is stated adds measures even if it is inf, so a dump must tell the two apart."""
        return shut_at if "shut_at" in self.model_fields_set else None


class Servers(Section):
    """Identical servers."""

    count: Number = Field(1, description="How many there are.")
    service: Law = Field(description='The law of a service, such as { law = "exponential", mean = 1 }.')
    feedback: Number = Field(0, description="The chance that a finished customer needs service again.")


class Queue(Section):
    """A waiting room, first come first served."""

    capacity: Number = Field(math.inf, description="Waiting places.")
    patience: Law | None = Field(None, description="The law of the time after which one who waits abandons.")


class Orbit(Section):
    """Where customers stay between attempts."""

    retrial_rate: Number = Field(None, description="Retries per unit of time of each customer in orbit (0).")
    constant_rate: Number = Field(0, description="Further retries per unit of time of the whole orbit.")
    delay: Law | None = Field(None, description="The law of the time to a retry, in place of retrial_rate.")
    capacity: Number = Field(math.inf, description="Places; one who finds none leaves.")
    abandon_rate: Number = Field(0, description="The rate at which each customer in orbit gives up.")
    after_block: Number = Field(1, description="The chance that a first attempt turned away joins the orbit.")
    after_retry: Number = Field(1, description="The chance that a retry which finds no room stays in orbit.")
    after_abandon: Number = Field(
        0, description="The chance that one who abandons the queue joins the orbit."
    )
    after_service: Number = Field(
        0, description="The chance that one who is done, and not fed back, joins it."
    )


class Negative(Section):
    """A Poisson stream of signals, each of which removes one customer in service."""

    rate: Number = Field(description="Signals per unit of time.")


class Station(Model):
    """A queueing station built from parts. A part that is left out is absent."""

    arrivals: tuple[Arrivals, ...] = Field(description="One [[arrivals]] table for each stream.")
    servers: Servers = Field(description="A [servers] table with the law of `service`.")
    queue: Queue | None = None
    orbit: Orbit | None = None
    negative: Negative | None = None

    def _check(self) -> None:
        from orbitq.stations.layout import lay_out, plan_station_measures

        plan_station_measures(lay_out(self))
