"""The day under a whole model, in the general simulator, and plans that are corrected by it.

The model keeps every part. A schedule gives it each interval's agents, scales its streams to the interval's
calls, and scales its speed of service to the interval's handle time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import polars as pl

from orbitq.arrays import Floats
from orbitq.planning.staffing.carry_over import fewest_hours
from orbitq.planning.staffing.center import Center
from orbitq.planning.staffing.credibility import credible
from orbitq.planning.staffing.exponential.traffic import Performance
from orbitq.planning.staffing.goals import Goal
from orbitq.planning.staffing.models.summary import Summary
from orbitq.stations.parts.arrivals import ArrivalsPart
from orbitq.stations.station import Station, lay_out

_CALLS = 3e6  # simulated in one check, over all its runs
_MOST_RUNS, _FEWEST_RUNS = 2000, 64
_EVENTS_PER_CALL, _EVENTS_PER_RUN = 4, 4000
_CORRECTIONS, _ADDITIONS = 2, 3  # rounds of each
_Z = 1.96
_SETTLING = 4 * 3600.0
_AGENTS, _SCALE, _SPEED = "staff_servers", "staff_calls", "staff_speed"


@dataclass(frozen=True)
class Simulated(Performance):
    """`errors` are the 95% half-widths of the first three measures."""

    errors: tuple[float, ...] = (0.0, 0.0, 0.0)

    @property
    def at_best(self) -> Performance:
        level, speed, lost = self.errors
        return Performance(
            self.service_level + level,
            self.speed_of_answer - speed,
            self.abandon_probability - lost,
            self.occupancy,
        )


class SimulatedDay:
    """Checks of a center's plans against the model that `summary` describes. One plan always gets one answer."""

    def __init__(self, center: Center, summary: Summary) -> None:
        self._center, self._summary, self._model = center, summary, _scheduled(summary.model)
        self._spells = np.split(
            np.arange(len(center.traffic)), np.flatnonzero(~np.array(center.table.follows))[1:]
        )
        self._runs = int(np.clip(_CALLS / max(center.table.calls.sum(), 1), _FEWEST_RUNS, _MOST_RUNS))
        self._known: dict[tuple[int, ...], Floats] = {}

    def __call__(self, agents: Sequence[int]) -> list[Simulated]:
        found = []
        for spell in self._spells:
            key = (int(spell[0]), *(agents[place] for place in spell))
            if key not in self._known:
                self._known[key] = self._simulated(spell.tolist(), key[1:])
            found += self._known[key].tolist()
        return [
            Simulated(*values, plain.occupancy, tuple(errors)) if calls else Simulated()
            for (values, errors), plain, calls in zip(
                found, self._center.day(agents), self._center.table.calls, strict=True
            )
        ]

    def _simulated(self, places: list[int], agents: Sequence[int]) -> Floats:
        """The three measures, and their errors, for each of some intervals that follow one another."""
        from orbitq.simulation.running import simulate

        center, summary = self._center, self._summary
        traffic, table = [center.traffic[place] for place in places], center.table
        if not (calls := float(table.calls[places].sum())):
            return np.zeros((len(places), 2, 3))
        # A model's own variables get time to forget their start before the first call comes. After the last
        # interval no call comes, and its agents stay for those on hold.
        lead = _SETTLING if summary.model.state else 1.0
        edges = lead + np.append(0, np.cumsum(table.lengths[places]))
        rows = [-len(places), *range(len(places)), -1]
        schedule = {
            "time": np.append(0, edges),
            _AGENTS: [traffic[row].servers(agents[row]) for row in rows],
            _SCALE: [
                max(traffic[row].arrival_rate * (row >= 0) / summary.arrival_rate, 1e-12) for row in rows
            ],
            _SPEED: [summary.service / float(table.handle_times[places[row]]) for row in rows],
        }
        with TemporaryDirectory() as folder:
            log = Path(folder) / "calls.parquet"
            result = simulate(
                self._model,
                schedule=schedule,
                horizon=float(edges[-1] + center.goal.within + 10 / traffic[-1].service_rate),
                precision=1e-4,
                budget=max(1e5, self._runs * (_EVENTS_PER_CALL * calls + _EVENTS_PER_RUN)),
                seed=places[0] + 1,
                log=log,
            )
            return _measures(pl.scan_parquet(log), edges, center.goal.within, result.diagnostics["runs"])


def _scheduled(model: Station) -> Station:
    """The model with parameters for its servers, its calls and its speed, and without its own measures."""
    keys: dict[str, Any] = {name: value for name, value in model._keys().items() if name != "measures"}
    parameters, servers = keys.setdefault("parameters", {}), keys["servers"]
    if servers.get("count") in parameters:  # other keys may follow the number of servers
        parameters[servers["count"]] = _AGENTS
    keys["parameters"] = {
        _AGENTS: lay_out(model).frame.nodes[0].servers,
        _SCALE: 1.0,
        _SPEED: 1.0,
        **parameters,
    }
    servers |= {"count": _AGENTS, "speed": f"({servers.get('speed', 1)}) * {_SPEED}"}
    for stream, part in zip(keys["arrivals"], lay_out(model).every(ArrivalsPart), strict=True):
        assert part.d0 is not None and part.d1 is not None
        if "rate" in stream:
            stream["rate"] = f"({stream['rate']}) * {_SCALE}"
        elif "rates" in stream:  # bursts last as long at any rate of calls
            stream["rates"] = [f"{rate!r} * {_SCALE}" for rate in part.d1.diagonal().tolist()]
        else:
            stream.pop("interarrival", None)
            for name, matrix in (("d0", part.d0), ("d1", part.d1)):
                stream[name] = [[f"{rate!r} * {_SCALE}" for rate in row] for row in matrix.tolist()]
    return Station._from_keys(keys)  # type: ignore[no-any-return]


def _measures(log: pl.LazyFrame, edges: Floats, within: float, runs: int) -> Floats:
    """Each measure is a ratio of sums over independent runs, with its error by the delta method."""
    answered = pl.col("start").is_not_null() & (pl.col("retries") == 0)
    waiting = pl.col("start").is_null() & (pl.col("retries") == 0) & (pl.col("outcome") == "present")
    place = pl.lit(pl.Series(edges)).search_sorted(pl.col("arrival"), side="right").cast(pl.Int64) - 1
    sums = (
        log.group_by(place.alias("place"), "run")
        .agg(
            calls=pl.len(),
            in_time=(pl.col("wait") <= within).sum(),
            answered=answered.sum(),
            waited=pl.col("wait").filter(answered).sum(),
            lost=(~answered & ~waiting).sum(),
        )
        .filter(pl.col("place").is_between(0, len(edges) - 2))
        .collect()
    )
    places, size = sums["place"].to_numpy(), len(edges) - 1
    found = np.zeros((size, 2, 3))
    ratios = (("in_time", "calls", 1.0), ("waited", "answered", math.inf), ("lost", "calls", 0.0))
    for k, (part, whole, otherwise) in enumerate(ratios):
        parts, wholes = (sums[name].to_numpy().astype(float) for name in (part, whole))
        totals = np.bincount(places, wholes, size)
        values = np.bincount(places, parts, size) / np.maximum(totals, 1)
        squares = np.bincount(places, (parts - values[places] * wholes) ** 2, size) * runs / (runs - 1)
        # Where nothing varied, the error is that of a rare event that was never seen.
        errors = np.maximum(_Z * np.sqrt(squares), 3) / np.maximum(totals, 3)
        found[:, 0, k], found[:, 1, k] = np.where(totals > 0, values, otherwise), errors
    found[np.bincount(places, minlength=size) == 0, 0, 1] = 0
    return found


def corrected_plan(center: Center, check: SimulatedDay) -> tuple[list[int], list[float]]:
    """As `fewest_hours`, for the whole model.

    The exponential center does the search. Simulation shows by what factors it misjudges each interval, and the
    goals are tightened or eased by those. Agents are then added wherever the simulation still shows a miss.
    """
    goal, agents = center.goal, [need.agents for need in center.needs]
    fractional: list[float] = []
    for _ in range(_CORRECTIONS):
        factors = _factors(check(agents), center.day(agents))
        agents, fractional = fewest_hours(center, [goal.tightened(each) for each in factors.tolist()])
    for _ in range(_ADDITIONS):
        for place, service in enumerate(check(agents)):
            if not goal.met(service):
                agents[place] += _step(goal, service, agents[place])
                fractional[place] = agents[place]
    return agents, fractional


def _step(goal: Goal, service: Simulated, agents: int) -> int:
    """A larger center takes more agents to make the same difference, by the square-root rule."""
    return 1 if goal.met(service.at_best) else math.ceil(math.sqrt(agents + 1) / 8)


def _factors(simulated: Sequence[Simulated], plain: Sequence[Performance]) -> Floats:
    """How many times greater the share of late answers, the wait and abandonment are in simulation."""
    ours, theirs = (
        np.array([[1 - s.service_level, s.speed_of_answer, s.abandon_probability] for s in services])
        for services in (plain, simulated)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        logs, noise = (
            np.log(theirs / ours),
            (np.array([each.errors for each in simulated]) / _Z / theirs) ** 2,
        )
    return np.exp(np.array([credible(logs[:, k], noise[:, k]) for k in range(3)]).T.clip(-3, 3))
