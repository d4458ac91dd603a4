"""A station with every expression worked out and checked: what the solvers and the simulation read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import InputError, located
from orbitq.model.expressions.scope import Scope
from orbitq.model.expressions.syntax import check_name
from orbitq.model.expressions.terms import Scalar, select, total, variable
from orbitq.model.laws import Duration, Exponential, reachable
from orbitq.model.measures import MeasurePlan, Planner
from orbitq.stations.station import Arrivals, Orbit, Station


@dataclass(frozen=True, eq=False)
class Stream:
    """A stream of batches. It is the MAP (`d0`, `d1`) unless its gaps follow a law that is not phase-type.

    `batch[k]` is the chance of size k + 1. A stream that never shuts has an infinite `shut_at`.
    """

    name: str | None
    d0: Floats | None
    d1: Floats | None
    interarrival: Duration | None
    batch: Floats
    shut_at: float
    reopen_below: float

    @property
    def mean_batch(self) -> float:
        return float(self.batch @ np.arange(1, len(self.batch) + 1))


@dataclass(frozen=True, eq=False)
class Layout:
    """The numbers of a station. An absent queue or orbit has no places; counts are whole floats or inf.

    `delay` is the law of each customer's time to a retry, whichever key stated it, or None for never.
    """

    station: Station
    scope: Scope
    streams: tuple[Stream, ...]
    servers: float
    service: Duration
    feedback: float
    queue_places: float
    patience: Duration | None
    negative_rate: float
    orbit_places: float
    delay: Duration | None
    constant_rate: float
    abandon_rate: float
    after_block: float
    after_retry: float
    after_abandon: float
    after_service: float


@np.errstate(all="ignore")  # what overflows is refused by the checks
def lay_out(station: Station) -> Layout:
    """Work out the station's numbers for its present parameters."""
    with located(station._source):
        scope = station._scope()
        servers, queue, orbit = station.servers, station.queue, station.orbit or _NO_ORBIT
        feedback = scope.probability("servers.feedback", servers.feedback)
        return Layout(
            station=station,
            scope=scope,
            streams=_streams(scope, station.arrivals),
            servers=scope.whole("servers.count", servers.count),
            service=servers.service._resolve(scope, "servers.service"),
            feedback=feedback,
            queue_places=scope.whole("queue.capacity", queue.capacity) if queue else 0.0,
            patience=queue.patience._resolve(scope, "queue.patience") if queue and queue.patience else None,
            negative_rate=scope.rate("negative.rate", station.negative.rate) if station.negative else 0.0,
            orbit_places=scope.whole("orbit.capacity", orbit.capacity),
            delay=_delay(scope, orbit),
            constant_rate=scope.rate("orbit.constant_rate", orbit.constant_rate),
            abandon_rate=scope.rate("orbit.abandon_rate", orbit.abandon_rate),
            after_block=scope.probability("orbit.after_block", orbit.after_block),
            after_retry=scope.probability("orbit.after_retry", orbit.after_retry),
            after_abandon=scope.probability("orbit.after_abandon", orbit.after_abandon),
            after_service=scope.probability("orbit.after_service", orbit.after_service),
        )


_NO_ORBIT = Orbit.model_construct(capacity=0, after_block=0)


def _delay(scope: Scope, orbit: Orbit) -> Duration | None:
    if orbit.delay is not None:
        if orbit.retrial_rate is not None:
            raise InputError("orbit: `delay` stands in place of `retrial_rate`. Remove one of them.")
        return orbit.delay._resolve(scope, "orbit.delay")
    rate = scope.rate("orbit.retrial_rate", orbit.retrial_rate or 0)
    return Exponential.model_construct(rate=rate)._resolve(scope, "orbit.retrial_rate") if rate else None


def _streams(scope: Scope, arrivals: Sequence[Arrivals]) -> tuple[Stream, ...]:
    if not arrivals:
        raise InputError("arrivals: a station needs a stream. Add [[arrivals]] with a `rate`.")
    streams: list[Stream] = []
    for place, stated in enumerate(arrivals, 1):
        key = f"arrivals[{place}]"
        if stated.name is not None:
            with located(f"{key}.name"):
                check_name(f"{stated.name}_blocking_probability")
                if any(stream.name == stated.name for stream in streams):
                    raise InputError(f"another stream is named '{stated.name}'. Give each its own name.")
        shut_at = reopen_below = scope.whole(f"{key}.shut_at", stated.shut_at)
        if stated.reopen_below is not None:
            reopen_below = scope.whole(f"{key}.reopen_below", stated.reopen_below)
            if "shut_at" not in stated.model_fields_set:
                raise InputError(f"{key}.reopen_below: the stream never shuts. Add `shut_at`.")
            if reopen_below > shut_at:
                raise InputError(
                    f"{key}.reopen_below: is {reopen_below:g}, but must not exceed shut_at, {shut_at:g}."
                )
        batch = np.trim_zeros(scope.probabilities(f"{key}.batch", stated.batch), "b")
        streams.append(Stream(stated.name, *_process(scope, key, stated), batch, shut_at, reopen_below))
    return tuple(streams)


def _process(
    scope: Scope, key: str, stated: Arrivals
) -> tuple[Floats | None, Floats | None, Duration | None]:
    keys = ("rate", "rates", "generator", "d0", "d1", "interarrival")
    given = [name for name in keys if getattr(stated, name) is not None]
    if given == ["rate"]:
        rate = np.array([[scope.rate(f"{key}.rate", stated.rate)]])
        return -rate, rate, None
    if given == ["interarrival"] and stated.interarrival:
        gap = stated.interarrival._resolve(scope, f"{key}.interarrival")
        if gap.phases is None:
            return None, None, gap
        return gap.phases.generator, np.outer(gap.phases.exits, gap.phases.initial), gap
    if given == ["rates", "generator"]:
        d1 = np.diag(scope.vector(f"{key}.rates", stated.rates))
        key = f"{key}.generator"
        d0 = scope.balanced(key, scope.matrix(key, stated.generator, len(d1)), np.zeros(len(d1))) - d1
    elif given == ["d0", "d1"]:
        d0 = scope.matrix(f"{key}.d0", stated.d0)
        d1 = scope.matrix(f"{key}.d1", stated.d1, len(d0))
        if (d1 < 0).any():
            raise InputError(f"{key}.d1: holds a negative rate. Only the diagonal of d0 may be negative.")
        key = f"{key}.d0 + d1"
        d0 = scope.balanced(key, d0, d1.sum(axis=1))
    else:
        raise InputError(
            f"{key}: has {' and '.join(f'`{name}`' for name in given) or 'no rate'}. Give `rate`, "
            "or `rates` and `generator`, or `d0` and `d1`, or `interarrival`."
        )
    links = reachable(np.abs(d0) + d1)
    if not links.all(axis=0).any():
        recurrent = np.flatnonzero((links <= links.T).all(axis=1))
        other = recurrent[~links[recurrent[0], recurrent]][0]
        raise InputError(
            f"{key}: phases {recurrent[0] + 1} and {other + 1} lie in separate closed classes, so the long "
            "run depends on where the stream starts. Add rates that join them."
        )
    return d0, d1, None


def station_observables(busy: Scalar, queue: Scalar, orbit: Scalar) -> dict[str, Scalar]:
    """The state variables that a station's measures may use."""
    in_station = busy + queue
    return {
        "busy": busy,
        "queue": queue,
        "orbit": orbit,
        "in_station": in_station,
        "in_system": in_station + orbit,
    }


def plan_station_measures(layout: Layout, observables: dict[str, Scalar] | None = None) -> MeasurePlan:
    """The built-in measures and the user's. By default the state is (busy, queue, orbit).

    The built-in ones rest on these flows, in customers per unit of time, each a "rate" statistic:
    `offered:i` and `blocked:i` (first attempts of stream i, and those turned away), `entered` (first attempts
    that enter the station or the orbit), `served` (who leave for good after a finished service) and `lost`
    (who leave for good in any other way). In the long run lost = offered - served, without the cancellation.
    A named stream that can shut also has `shut:i` (time spent shut) and `switches:i` (shuttings and
    reopenings).
    """
    observables = observables or station_observables(variable(0), variable(1), variable(2))
    with located(layout.station._source):
        planner = Planner(layout.scope, observables, events=None)
        busy, queue, orbit = (planner.mean(observables[name]) for name in ("busy", "queue", "orbit"))
        offered = [planner.rate(f"offered:{i}") for i in range(len(layout.streams))]
        blocked = [planner.rate(f"blocked:{i}") for i in range(len(layout.streams))]
        built_in = {
            "mean_busy": busy,
            "mean_queue": queue,
            "mean_orbit": orbit,
            "mean_in_system": busy + queue + orbit,
            "utilization": _share(busy, layout.servers if layout.servers < math.inf else 0.0),
            "throughput": planner.rate("served"),
            "blocking_probability": _share(total(blocked), total(offered)),
            "loss_probability": _share(planner.rate("lost"), total(offered)),
            "mean_wait": _share(queue + orbit, planner.rate("entered")),
        }
        for stream, turned_away, attempts in zip(layout.streams, blocked, offered, strict=True):
            if stream.name is not None:
                built_in[f"{stream.name}_blocking_probability"] = _share(turned_away, attempts)
        for i, (stream, stated) in enumerate(zip(layout.streams, layout.station.arrivals, strict=True)):
            if stream.name is not None and "shut_at" in stated.model_fields_set:
                for measure, flow in (("shut_probability", "shut"), ("switch_rate", "switches")):
                    shuts = stream.shut_at < math.inf
                    built_in[f"{stream.name}_{measure}"] = planner.rate(f"{flow}:{i}") if shuts else 0.0
        return planner.plan(built_in, layout.station)


def _share(part: Scalar, whole: Scalar) -> Scalar:
    """A ratio that is 0 where there is nothing to count."""
    return select(whole, part / whole, 0.0) if whole != 0 else 0.0
