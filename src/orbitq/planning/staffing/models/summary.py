"""A station as the exponential center nearest to it, and which of its parts that leaves out."""

import math
import re
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from orbitq.errors import InputError, NotApplicableError, located
from orbitq.files import PathLike
from orbitq.loading import as_model, read_model
from orbitq.model.chain import Chain
from orbitq.model.laws import Duration
from orbitq.model.phrases import rounded
from orbitq.planning.fitting.model_file import WRAP_UP
from orbitq.stations.parts.absences import AbsencePart
from orbitq.stations.parts.arrivals import ArrivalsPart
from orbitq.stations.parts.orbit import OrbitPart
from orbitq.stations.parts.queue import QueuePart
from orbitq.stations.parts.servers import ServersPart
from orbitq.stations.station import Station, lay_out

ModelSource = Station | PathLike | tuple[str, bytes]

# The keys that an exponential center has. Any other, even one that is added later, calls for simulation.
_EXPONENTIAL = {
    "arrivals": {"rate", "name"},
    "servers": {"count", "service"},
    "queue": {"patience"},
    "orbit": {"retrial_rate", "after_abandon", "delay"},
}
_HEADING = {"title", "format", "parameters", "measures", "merging"}
_WORDS = {
    "state": "the model's own variables",
    "event": "the model's own variables",
    "arrivals.rate": "bursts of calls",
    "arrivals.rates": "bursts of calls",
    "arrivals.generator": "bursts of calls",
    "arrivals.priority": "priorities",
    "arrivals.service": "the classes' own service",
    "arrivals.queue": "the classes' own queues",
    "queue.capacity": "the limit on the queue",
}


@dataclass(frozen=True, eq=False)
class Summary:
    """The means of a model over its classes, with times in seconds.

    Attributes:
        away: The mean time for which a call keeps its agent beyond its service.
        wrap_up: The part of that which is wrap-up. If there is none, the service is taken to include it.
        patience: The mean of the exponential law under which as many hang up early in the wait.
        beyond: The parts that an exponential center does not have.
    """

    model: Station
    name: str
    arrival_rate: float
    service: float
    away: float
    wrap_up: float
    patience: float | None
    redial: float
    redial_delay: float | None
    beyond: list[str]

    def notes(self) -> list[str]:
        notes = [
            f"The callers and the agents behave as in {self.name}, whose calls and servers are replaced."
        ]
        if self.away:
            notes.append(
                f"Each call keeps its agent for {rounded(self.away, 3)} s beyond its handle time, by "
                "the model's absences. Leave that time out of --shrinkage."
            )
        if self.beyond:
            notes.append(
                "The long run takes all times as exponential and all calls as alike. It leaves out "
                f"{', '.join(self.beyond)}."
            )
            notes.append(
                "The service with carry-over leaves out nothing: it is the whole model's, in simulation."
            )
        return notes


def summarize(source: ModelSource, within: float) -> Summary:
    model = read_model(source[1], source[0], {}) if isinstance(source, tuple) else as_model(source)
    name = PurePath(model._source).name if model._source else "the model"
    with located(model._source):
        if not isinstance(model, Station) or model.stations or model.decisions:
            raise NotApplicableError(
                "--model: must be one station without decisions, as `orbitq fit --out` writes it. "
                "For any other model, try numbers of servers with `orbitq sweep`."
            )
        layout = lay_out(model)
        shares = np.zeros(len(layout.frame.classes))
        for stream in layout.every(ArrivalsPart):
            shares[stream.klass] += _mean_rate(model, stream)
        if not (total := float(shares.sum())):
            raise InputError("arrivals: the rates are all 0, so they give no mix of calls. Give each a rate.")
    shares /= total
    [servers], queues, orbits = layout.every(ServersPart), layout.every(QueuePart), layout.every(OrbitPart)
    speed = servers.speed if isinstance(servers.speed, float) and servers.speed else 1.0
    repeats = 1 / max(1 - _plain(servers.feedback), 1e-3)
    service = float(shares @ [law.mean for law in servers.laws]) / speed * repeats
    away, wrap_up, staying = 0.0, 0.0, 1.0
    for part in layout.every(AbsencePart):
        times = staying * _plain(part.after_finish) * repeats + _plain(part.busy_rate) * service
        time = times * part.length.mean / max(1 - _plain(part.repeat), 1e-3)
        away, wrap_up = away + time, wrap_up + time * (part.stated.name == WRAP_UP)
        staying *= 1 - _plain(part.after_finish)
    patience = queues[0].patience if queues else [None] * len(shares)
    hang_ups = shares * [_early_hazard(law, max(within, service / 6)) for law in patience]
    redials, delays = np.zeros((2, len(shares)))
    for klass, rules in orbits[0].rules.items() if orbits else ():
        rate = 1 / rules.delay.mean if rules.delay else _plain(rules.retrial_rate)
        if rate:
            redials[klass], delays[klass] = hang_ups[klass] * _plain(rules.after_abandon), 1 / rate
    varying = [re.sub(r"\[\d+\]", "", each.key) for each in layout.frame.varying]
    laws = [("service", servers.laws), ("patience", patience)]
    laws += [("redial delay", [rules.delay for rules in part.rules.values()]) for part in orbits]
    beyond = [
        f"the law of {what}" for what, own in laws if any(law and not law.is_exponential for law in own)
    ]
    beyond += ["the lack of a queue"] * (not queues)
    beyond += [_WORDS.get(key, f"how {key} follows the state") for key in varying]
    return Summary(
        model=model,
        name=name,
        arrival_rate=total,
        service=service,
        away=away,
        wrap_up=wrap_up,
        patience=float(1 / hang_ups.sum()) if hang_ups.any() else None,
        redial=float(redials.sum() / hang_ups.sum()) if redials.any() else 0.0,
        redial_delay=float(redials @ delays / redials.sum()) if redials.any() else None,
        beyond=list(dict.fromkeys([*beyond, *_other_keys(model._keys())])),
    )


def _mean_rate(model: Station, stream: ArrivalsPart) -> float:
    """A rate may follow the model's own variables, as shared bursts do. Their chain then gives its mean."""
    if stream.d1 is None:
        raise NotApplicableError(
            f"{stream.key}.interarrival: cannot be scaled to the forecast. Give a `rate`."
        )
    if isinstance(rate := stream.mean_rate(), float):
        return rate
    from orbitq.methods import solve

    own = {
        key: value
        for key, value in model._keys().items()
        if key in ("parameters", "state", "define", "event")
    }
    try:
        chain = Chain._from_keys(own | {"measures": {"staff_rate": f"mean({stream.stated.rate})"}})
        return solve(chain)["staff_rate"] * stream.mean_batch
    except InputError:
        raise NotApplicableError(
            f"{stream.key}.rate: follows the state of the station, so it cannot be scaled to the "
            "forecast. Give a plain `rate`."
        ) from None


def _plain(number: object) -> float:
    """A number that follows the state counts as 0 in the summary."""
    return float(number) if isinstance(number, int | float) else 0.0


def _early_hazard(law: Duration | None, time: float) -> float:
    """The mean rate of hanging up over the first `time` of a wait. Under a goal, long waits are rare."""
    if law is None or law.phases is None or law.is_exponential:
        return 1 / law.mean if law else 0.0
    from scipy.linalg import expm

    staying = float(law.phases.initial @ expm(law.phases.generator * time).sum(axis=1))
    return max(-math.log(staying) / time, 1e-3 / law.mean) if staying > 1e-9 else 1 / law.mean


def _other_keys(keys: dict[str, Any]) -> list[str]:
    found = []
    for table, stated in keys.items():
        if table in _EXPONENTIAL:
            for each in stated if isinstance(stated, list) else [stated]:
                found += [f"{table}.{key}" for key in each if key not in _EXPONENTIAL[table]]
        elif table not in _HEADING and stated:
            found.append("the laws of the absences" if table == "absences" else table)
    return [_WORDS.get(key, key) for key in found]
