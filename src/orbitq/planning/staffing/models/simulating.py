"""The day under a whole model, in the general simulator, and plans that are corrected by it.

The model keeps every part. A schedule gives it each interval's agents, scales its streams to the interval's
calls, and scales its speed of service to the interval's handle time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats
from orbitq.planning.staffing.carry_over import fewest_hours
from orbitq.planning.staffing.center import Center
from orbitq.planning.staffing.credibility import credible
from orbitq.planning.staffing.exponential.traffic import Performance
from orbitq.planning.staffing.models.summary import Summary
from orbitq.stations.parts.arrivals import ArrivalsPart
from orbitq.stations.station import Station, lay_out

if TYPE_CHECKING:
    from orbitq.planning.staffing.models.runs import ScheduleRows

_CALLS = 2e6  # simulated in one check, over all its runs
_CALLS_PER_INTERVAL = 60  # starting an interval takes as long as so many calls
_FEWEST_RUNS, _MOST_RUNS = 100, 1000
_NO_CALLS = 1e-12  # a stream with phases cannot have the rate 0
_CORRECTIONS, _ADDITIONS = 2, 3  # rounds of each
_Z = 1.96  # standard errors in a half-width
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
    """Checks of a center's plans against a whole model. The seeds are fixed, so one plan gets one answer."""

    def __init__(self, center: Center, summary: Summary, runs: int | None) -> None:
        self._center, self._summary, self._model = center, summary, _scheduled(summary.model)
        self._spells = np.split(
            np.arange(len(center.traffic)), np.flatnonzero(~np.array(center.table.follows))[1:]
        )
        work = (center.table.calls + _CALLS_PER_INTERVAL).sum()
        self._runs = runs or int(np.clip(_CALLS / work, _FEWEST_RUNS, _MOST_RUNS))
        self._known: dict[tuple[int, ...], Floats] = {}
        self._schedules: dict[int, ScheduleRows] = {}
        self._round = 0

    def __call__(self, agents: Sequence[int]) -> list[Simulated]:
        found = []
        keys = [(int(spell[0]), *(agents[place] for place in spell)) for spell in self._spells]
        self._round += any(key not in self._known for key in keys)
        for spell, key in zip(self._spells, keys, strict=True):
            if key not in self._known:
                self._known[key] = self._simulated(spell.tolist(), key[1:])
            found += self._known[key].tolist()
        return [
            Simulated(level, speed, lost, plain.occupancy, tuple(errors)) if calls else Simulated()
            for ((level, speed, lost), errors), plain, calls in zip(
                found, self._center.day(agents), self._center.table.calls, strict=True
            )
        ]

    def _simulated(self, places: list[int], agents: Sequence[int]) -> Floats:
        """The three measures, and their errors, for each of some intervals that follow one another."""
        from orbitq.planning.staffing.models.runs import ScheduleRows, measured

        center, table, first = self._center, self._center.table, places[0]
        if not table.calls[places].any():
            return np.zeros((len(places), 2, 3))
        # A model's own variables get time to forget their start before the first call comes. After the last
        # interval no call comes, and its agents stay for those on hold.
        if first not in self._schedules:
            lead = _SETTLING if self._summary.model.state else 1.0
            edges = lead + np.append(0, np.cumsum(table.lengths[places]))
            end = math.ceil(edges[-1] + center.goal.within + 20 / center.traffic[places[-1]].service_rate)
            self._schedules[first] = ScheduleRows(partial(self._row, places), edges, end)
        servers = [center.traffic[place].servers(count) for place, count in zip(places, agents, strict=True)]

        def report(done: float) -> None:
            whole = (first + done * len(places)) / len(center.traffic)
            progress.report(f"Simulating the model, round {self._round}", whole)

        rows = [servers[0], *servers, servers[-1]]
        return measured(self._schedules[first], rows, center.goal.within, self._runs, first, report)

    def _row(self, places: list[int], row: int, servers: int) -> Station:
        """The model in a row of the schedule, which has one without calls before `places` and one after."""
        center, summary = self._center, self._summary
        place = places[min(max(row - 1, 0), len(places) - 1)]
        rate = center.traffic[place].arrival_rate if 0 < row <= len(places) else 0.0
        return self._model.set(
            **{
                _AGENTS: servers,
                _SCALE: max(rate / summary.arrival_rate, _NO_CALLS),
                _SPEED: summary.service / float(center.table.handle_times[place]),
            }
        )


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
    return Station._from_keys(keys)


def corrected_plan(center: Center, check: SimulatedDay) -> tuple[list[int], list[float]]:
    """As `fewest_hours`, for the whole model.

    The exponential center does the search. Simulation shows by what factors it misjudges each interval, and
    the goals are tightened or eased by those. Agents are then added wherever the simulation still shows a
    miss.
    """
    goal, agents = center.goal, [need.agents for need in center.needs]
    fractional: list[float] = []
    for _ in range(_CORRECTIONS):
        factors = _factors(check(agents), center.day(agents))
        agents, fractional = fewest_hours(center, [goal.tightened(each) for each in factors.tolist()])
    for _ in range(_ADDITIONS):
        services, plain = check(agents), center.day(agents)
        for place, factors in enumerate(_factors(services, plain).tolist()):
            # The factors draw on all intervals, so that one interval's bad luck does not cost an agent.
            if not (goal.tightened(factors).met(plain[place]) and goal.met(services[place].at_best)):
                agents[place] += math.ceil(math.sqrt(agents[place] + 1) / 10)
                fractional[place] = agents[place]
    return agents, fractional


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
