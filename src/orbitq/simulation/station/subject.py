"""A station made ready for simulation."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from orbitq.arrays import Floats
from orbitq.dynamics.start_values import Start, station_start
from orbitq.errors import NotApplicableError
from orbitq.model.expressions.terms import variable
from orbitq.model.laws import Duration
from orbitq.model.measures import MeasurePlan, Statistic
from orbitq.model.process import Observable
from orbitq.simulation.analysis.subjects import ENOUGH_SWITCHES, LARGEST, Doubt, Subject
from orbitq.simulation.station import records
from orbitq.simulation.station.encoding import durations, phase_shares, stream_rate, ticks_per_unit
from orbitq.simulation.station.engine import StationEngine
from orbitq.simulation.station.stability import station_is_stable
from orbitq.stations.layout import Layout, Stream, lay_out, plan_station_measures, station_observables
from orbitq.stations.station import Station

_TOTALS = {"entered": records.ENTERED, "served": records.SERVED, "lost": records.LOST}

_ENOUGH_DRAWS = 200  # which put the second moment within about 7%


class StationSubject(Subject):
    """`highs` bounds busy, queue and orbit. A `fresh` station starts empty, and has no schedule."""

    follows_customers = True

    def __init__(
        self, layout: Layout, plan: MeasurePlan, engine: StationEngine, highs: Sequence[float], fresh: bool
    ) -> None:
        terms, tops = station_observables(*map(variable, range(3))), station_observables(*highs)
        observables = {name: Observable(term, 0, tops[name]) for name, term in terms.items()}  # type: ignore[arg-type]
        self.layout = layout
        reached = (True, self._queues, self._orbits) if fresh else (True, True, True)
        variables = {
            name: (0.0, min(high, LARGEST) * used)
            for name, high, used in zip(terms, highs, reached, strict=False)
        }
        super().__init__(layout.scope, plan, observables, variables, np.zeros(3, np.int64), {})
        self.engine, self.quiet_engine = engine, engine.without_log()
        self.wait_bits, self.limits = engine.wait_bits, _limits(plan)

    @cached_property
    def _rates(self) -> list[float]:
        return [stream_rate(stream) for stream in self.layout.streams]

    @property
    def _fills(self) -> bool:
        return self.layout.servers + self.layout.queue_places < math.inf

    @property
    def _queues(self) -> bool:
        return self.layout.queue_places > 0 and self.layout.servers < math.inf

    @property
    def _blocks(self) -> bool:
        return self._fills or any(stream.shut_at < math.inf for stream in self.layout.streams)

    @property
    def _abandons(self) -> bool:
        return self._queues and self.layout.patience is not None

    @property
    def _orbits(self) -> bool:
        layout = self.layout
        ways = (
            self._blocks * layout.after_block + self._abandons * layout.after_abandon + layout.after_service
        )
        return layout.orbit_places > 0 and ways > 0

    def _can_flow(self, flow: str) -> bool:
        layout, (name, _, index) = self.layout, flow.partition(":")
        if name in ("shut", "switches"):
            return layout.streams[int(index)].shut_at < math.inf
        if index:
            blocks = self._fills or layout.streams[int(index)].shut_at < math.inf
            return self._rates[int(index)] > 0 and (name == "offered" or blocks)
        if name != "lost":
            return layout.servers > 0
        spills = layout.orbit_places < math.inf
        return bool(
            layout.negative_rate
            or (self._blocks and (spills or layout.after_block < 1))
            or (self._abandons and (spills or layout.after_abandon < 1))
            or (self._orbits and (layout.abandon_rate or (self._fills and layout.after_retry < 1)))
        )

    def counted(self, statistic: Statistic, counts: Floats, times: Floats) -> Floats:
        name, _, index = statistic.flow.partition(":")
        if statistic.kind == "wait_within":
            within = counts[:, self.limits.index(statistic.argument) - len(self.limits)]
            return within / np.maximum(counts[:, records.DECIDED], 1)
        if index:
            place = records.PER_STREAM * int(index) + records.STREAM_FLOWS.index(name)
            return counts[:, records.FIRST_COUNT + place] / times
        return counts[:, _TOTALS[name]] / times

    def unseen_size(self, statistic: Statistic, value: float) -> float:
        if statistic.kind == "wait_within":
            return float(value in (0, 1) and any(self._rates) and (self._queues or self._blocks))
        if value or not self._can_flow(statistic.flow):
            return 0.0
        name, _, index = statistic.flow.partition(":")
        return 1.0 if name == "shut" else self._rates[int(index)] if index else sum(self._rates)

    def doubts(self, sums: Floats) -> list[Doubt]:
        time, counts = sums[0], sums[self.first_count :]
        found = [_heavy_tail("servers.service", self.layout.service, counts[records.ENTERED])]
        for place, stream in enumerate(self.layout.streams, 1):
            key, gap = f"arrivals[{place}]", stream.interarrival
            if gap is None:
                found.append(_slow_phases(key, stream, time))
            else:
                found.append(_heavy_tail(f"{key}.interarrival", gap, time / gap.mean))
        return [doubt for doubt in found if doubt is not None and doubt.factor > 1]

    def known_stable(self) -> bool:
        return station_is_stable(self.layout)


def _slow_phases(key: str, stream: Stream, time: float) -> Doubt | None:
    """A MAP must enter each phase that matters many times, and also forget its phase many times."""
    assert stream.d0 is not None
    assert stream.d1 is not None
    rates, shares = stream.d0 + stream.d1, phase_shares(stream)
    arrivals = shares * stream.d1.sum(axis=1)
    used = shares > 1e-14
    if used.sum() < 2:
        return None
    matters = used & ((shares > 1e-4) | (arrivals > 1e-4 * arrivals.sum()))
    forgetting = np.sort(-np.linalg.eigvals(rates[np.ix_(used, used)]).real)[1]
    switches = time * min((shares * -rates.diagonal())[matters].min(), max(forgetting, 0) / 4)
    text = (
        f"The run has seen too few switches of the slow phases of {key}: about {switches:.2g}, where "
        f"{ENOUGH_SWITCHES} are needed."
    )
    return Doubt(ENOUGH_SWITCHES / max(switches, 1e-300), text)


def _heavy_tail(key: str, law: Duration, draws: float) -> Doubt | None:
    """Queues depend on the second moment, whose estimate needs many times E X⁴ / (E X²)² draws."""
    if law.phases is not None:
        powers = [np.ones(len(law.phases.initial))]
        for order in range(1, 5):
            powers.append(order * np.linalg.solve(-law.phases.generator * law.mean, powers[-1]))
        weight = float(law.phases.initial @ powers[4] / (law.phases.initial @ powers[2]) ** 2)
    elif law.values is not None:
        weight = float(((law.values / law.mean) ** 4).mean()) / (1 + law.scv) ** 2
    else:
        weight = min(1 + law.scv, 1e50) ** 4 if law.law == "lognormal" else 1 + 6 * law.scv
    text = (
        f"The run has seen too few of the long times of {key}: {draws:,.0f} draws, where "
        f"{_ENOUGH_DRAWS * weight:.2g} are needed."
    )
    return Doubt(_ENOUGH_DRAWS * weight / draws, text) if draws else None


def _limits(plan: MeasurePlan) -> list[float]:
    return [each.argument for each in plan.statistics if each.kind == "wait_within"]


def _require_same_phases(layouts: Sequence[Layout]) -> None:
    def shape(layout: Layout) -> list[int]:
        laws = [law for law in durations(layout) if law is not layout.delay or not law.is_exponential]
        sizes = [len(law.phases.initial) if law.phases else 0 for law in laws]
        return sizes + [0 if stream.d0 is None else len(stream.d0) for stream in layout.streams]

    if any(shape(layout) != shape(layouts[0]) for layout in layouts):
        raise NotApplicableError(
            "the schedule changes the number of phases of a law or a stream, so times in progress cannot "
            "carry over. Keep the phases, and change their rates."
        )


def station_subjects(
    stations: Sequence[Station],
    times: Sequence[float],
    start: Start,
    *,
    closing: float,
    precision: float,
    logging: bool,
) -> list[Subject]:
    """One for each row of a schedule. `closing` is the horizon of replications, or inf for the long run."""
    layouts = [lay_out(station) for station in stations]
    plans = [plan_station_measures(layout) for layout in layouts]
    _require_same_phases(layouts)
    opening = station_start(layouts[0], start)
    moments = [*times, *(limit for plan in plans for limit in _limits(plan) if limit < math.inf)]
    ticks = ticks_per_unit(layouts, moments)
    bits = min(12, max(8, math.ceil(math.log2(4 / precision)))) * bool(plans[0].needing(["wait_quantile"]))
    highs = np.max(
        [(each.servers, each.queue_places, each.orbit_places) for each in layouts], axis=0
    ).tolist()
    if stations[0].queue is not None and len(layouts) > 1 and any(each.feedback for each in layouts):
        highs[1] += highs[0]  # one who is fed back by a server going off duty waits, even in a full queue
    subjects: list[Subject] = []
    for layout, plan, pause in zip(layouts, plans, [*times[1:], math.inf], strict=True):
        engine = StationEngine(
            layout,
            opening,
            ticks=ticks,
            limits=_limits(plan),
            wait_bits=bits,
            logging=logging,
            pause=pause,
            closing=closing,
        )
        subjects.append(StationSubject(layout, plan, engine, highs, len(layouts) == 1 and not start))
    return subjects
