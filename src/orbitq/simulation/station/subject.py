"""A station made ready for simulation."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import InputError, NotApplicableError, OrbitqError
from orbitq.model.expressions.terms import Scalar, variables_of
from orbitq.model.laws import Duration
from orbitq.model.measures import TAGGED, Statistic
from orbitq.model.process import Observable, Start
from orbitq.simulation import randomness
from orbitq.simulation.analysis.subjects import ENOUGH_SWITCHES, LARGEST, Doubt, Subject
from orbitq.simulation.engines import StateError
from orbitq.simulation.station.encoding import ticks_per_unit
from orbitq.simulation.station.engine import StationEngine, encoded
from orbitq.simulation.station.stability import station_is_stable
from orbitq.stations.frame import BUSY, Flow
from orbitq.stations.layout import Layout
from orbitq.stations.measures import plan_measures
from orbitq.stations.parts.absences import AbsencePart
from orbitq.stations.parts.arrivals import ArrivalsPart
from orbitq.stations.parts.client import ClientPart
from orbitq.stations.parts.negative import NegativePart
from orbitq.stations.parts.variables import VariablesPart
from orbitq.stations.routes import Outline
from orbitq.stations.start import Opening, stated_start
from orbitq.stations.station import Station, lay_out

_ENOUGH_DRAWS = 200  # which put the second moment within about 7%
_LARGEST_OVERLOAD = 2e5


class StationSubject(Subject):
    """One row of a schedule. The state is the frame's counters, and `outline` says what cannot happen."""

    follows_customers = True

    def __init__(
        self,
        layout: Layout,
        outlines: Sequence[Outline],
        outline: Outline,
        opening: Opening,
        ticks: float,
        **options: Any,
    ) -> None:
        frame, measures = layout.frame, plan_measures(layout)
        self.layout, self._outline, self._flows = layout, outline, measures.flows
        observables = {
            name: Observable(each.term, min(ends.low for ends in same), max(ends.high for ends in same))
            for name, each in frame.reported.items()
            if (same := [one.process.observables[name] for one in outlines])
        }
        ranges = np.array([[*one.counter_ranges.values()] for one in outlines], float).clip(-LARGEST, LARGEST)
        ranges = np.column_stack([ranges[:, :, 0].min(axis=0), ranges[:, :, 1].max(axis=0)])
        terms = {each.term: name for name, each in frame.reported.items()}
        named = {term.data: terms[term] for term in frame.counters.values() if term in terms}
        variables = {named.get(k, f"_{k}"): (low, high) for k, (low, high) in enumerate(ranges.tolist())}
        start = np.zeros(len(ranges), np.int64)
        start[[frame.counters[counter].data for counter in opening.own]] = [*opening.own.values()]
        passages = [each.term for each in measures.plan.statistics if each.kind == "time_to"]
        super().__init__(frame.scope, measures.plan, observables, variables, start, {})
        groups = self.split_meter([variables_of([term]) for term in passages])
        self.tagged = [each for each in measures.plan.statistics if each.kind in TAGGED]
        encoder = encoded(layout, [each.process.build.layout for each in outlines], ticks, groups)
        self.durations = encoder.durations
        self.engine = engine = StationEngine(encoder, opening, ranges, tagged=self.tagged, **options)
        self.quiet_engine, self.wait_bits, self._counts = engine.without_log(), engine.wait_bits, engine.flows
        self._known_places: dict[Flow, list[int]] = {}
        streams = layout.every(ArrivalsPart)
        self._is_closed_loop = not all(isinstance(each.rate, float) for each in streams)
        self.period = max(
            (each.gap.mean for each in streams if each.gap and not each.gap.is_exponential), default=0.0
        )
        self.can_surge = not _is_clockwork(layout, self.durations.values())
        lifetime = max(
            (rules.lifetime for part in layout.every(ClientPart) for rules in part.rules), default=0
        )
        self.overload_size = min(2 * lifetime * self._offered(Flow("offered")), _LARGEST_OVERLOAD)

    @property
    def _crowding(self) -> list[str]:
        return [name for name in ("in_system", "away") if name in self.observables]

    def _places(self, flow: Flow) -> list[int]:
        if flow not in self._known_places:
            self._known_places[flow] = [
                k for k, flows in enumerate(self._counts) if any(map(flow.includes, flows))
            ]
        return self._known_places[flow]

    def counted(self, statistic: Statistic, counts: Floats, times: Floats) -> Floats:
        if statistic.kind in TAGGED:
            at = len(self._counts) + 2 * self.tagged.index(statistic)
            return counts[:, at] / np.maximum(counts[:, at + 1], 1)
        return counts[:, self._places(self._flows[statistic.flow])].sum(axis=1) / times

    def _offered(self, flow: Flow) -> float:
        """The rate at which customers come, as far as it is known; a rate that depends on the
        state counts as 1.
        """
        streams = [each for each in self.layout.every(ArrivalsPart) if flow.stream in (None, each.index)]
        return sum(rate if isinstance(rate := each.mean_rate(), float) else 1.0 for each in streams)

    def unseen_size(self, statistic: Statistic, value: float) -> float:
        if statistic.kind in TAGGED:
            routes = self._outline.routes()
            varies = statistic.quantity != "wait" or any(
                r.stream is not None and r.target.kind != BUSY for r in routes
            )
            return float(value in (0, 1) and bool(routes) and varies)
        flow = self._flows[statistic.flow]
        if value or not self._outline.can_flow(flow):
            return 0.0
        return 1.0 if flow.name == "shut" else self._offered(flow) or 1.0

    def doubts(self, sums: Floats) -> list[Doubt]:
        time, counts = sums[0], sums[self.first_count :]
        entered = counts[self._places(Flow("entered"))].sum()
        found = [
            _heavy_tail(key, law, entered) for key, law in self.durations.items() if key.endswith(".service")
        ]
        for stream in self.layout.every(ArrivalsPart):
            if stream.gap is None:
                found.append(_slow_phases(stream, time))
            else:
                found.append(_heavy_tail(f"{stream.key}.interarrival", stream.gap, time / stream.gap.mean))
        found += self._rare_events(sums)
        return [doubt for doubt in found if doubt is not None and doubt.factor > 1]

    def _rare_events(self, sums: Floats) -> list[Doubt | None]:
        """Each kind of absence, and each of the model's own events, that can happen should be seen often."""
        found: list[Doubt | None] = []
        for k, [flow, *_] in enumerate(self._counts):
            seen = sums[self.first_count + k]
            if (
                flow.name.startswith("happening ")
                and seen < ENOUGH_SWITCHES
                and self._is_steady_source(key := flow.name.partition(" ")[2], seen)
            ):
                text = f"The run has seen too few of {key}: {seen:.0f}, where {ENOUGH_SWITCHES} are needed."
                found.append(Doubt(ENOUGH_SWITCHES / max(seen, 1), text))
        return found

    def _is_steady_source(self, key: str, seen: float) -> bool:
        """An absence with a plain rate or chance keeps happening.

        Anything else may be barred by the state.
        """
        for part in self.layout.every(AbsencePart):
            if part.key == key:
                causes = (part.busy_rate, part.idle_rate, part.after_finish)
                return seen > 0 or any(isinstance(each, float) and each > 0 for each in causes)
        return seen > 16  # more than once in a run, so it is no single step away from the start

    def demands(self, sums: Floats) -> Floats:
        if self._is_closed_loop:
            return super().demands(sums)
        return sums[:, self.first_count :][:, self._places(Flow("offered"))].sum(axis=1) / sums[:, 0]

    def event_rates(self) -> dict[str, Scalar]:
        layout, offered = self.layout, self._offered(Flow("offered"))
        rates = {jump.label: jump.rate for part in layout.every(VariablesPart) for jump in part.jumps}
        rates |= {part.key: part.rate for part in layout.every(NegativePart)}
        for part in layout.every(AbsencePart):
            servers = min(layout.frame.nodes[part.node].servers, LARGEST)
            rates[part.key] = (part.busy_rate + part.idle_rate) * servers + part.after_finish * offered
        for stream in layout.every(ArrivalsPart):
            own = self._offered(Flow("offered", stream=stream.index)) / stream.mean_batch
            rates[f"the rarest batch of {stream.key}"] = own * _least(stream.batch)
            if stream.d0 is not None and stream.d1 is not None and len(stream.d0) > 1:
                visits = stream.phase_shares() * -(stream.d0 + stream.d1).diagonal()
                rates[f"the rarest phase of {stream.key}"] = _least(visits)
        phased = {key: law.phases for key, law in self.durations.items() if law.phases is not None}
        return rates | {
            f"the rarest phase of {key}": offered * _least(law.initial) for key, law in phased.items()
        }

    def known_stable(self) -> bool:
        return station_is_stable(self.layout, self._outline)

    def refusal(self, error: StateError) -> OrbitqError:
        if error.jump < 0:
            return super().refusal(error)
        state = self.describe(error.state)
        if error.jump > 0:
            name, (low, high) = list(self.variables.items())[error.jump - 1]
            return InputError(
                f"in the state {state}, an update sets {name} to {error.value:g}, which is not a whole "
                "number from "
                f"{low:g} to {high:g}. Correct `then`, `on_start` or `on_finish`."
            )
        blamed = self.layout.frame.invalid_number(error.state.astype(float).tolist(), state)
        return blamed or InputError(
            f"event: in the state {state}, a rate is negative or not finite. Exclude it with `when`."
        )


def _least(weights: Floats) -> float:
    """The least that is above 0, or else 0."""
    return float(min(weights[weights > 0], default=0.0))


def _is_clockwork(layout: Layout, laws: Iterable[Duration]) -> bool:
    """Whether gaps and services are all bounded, so that no chance can bring a surge about."""
    gaps = [each.gap for each in layout.every(ArrivalsPart)]
    return all(law is not None and law.values is not None for law in (*gaps, *laws))


def _slow_phases(stream: ArrivalsPart, time: float) -> Doubt | None:
    """A MAP must enter each phase that matters many times, and also forget its phase many times."""
    assert stream.d0 is not None
    assert stream.d1 is not None
    rates, shares = stream.d0 + stream.d1, stream.phase_shares()
    arrivals = shares * stream.d1.sum(axis=1)
    used = shares > 1e-14
    if used.sum() < 2:
        return None
    matters = used & ((shares > 1e-4) | (arrivals > 1e-4 * arrivals.sum()))
    forgetting = np.sort(-np.linalg.eigvals(rates[np.ix_(used, used)]).real)[1]
    switches = time * min((shares * -rates.diagonal())[matters].min(), max(forgetting, 0) / 4)
    text = (
        f"The run has seen too few switches of the slow phases of {stream.key}: about {switches:.2g}, where "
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
    rows = [lay_out(station) for station in stations]
    encoders = [encoded(row, rows, 1.0) for row in rows]
    shapes = {
        (len(e.frame.counters), *(law[2] * (law[0] != randomness.EMPIRICAL) for law in e.laws))
        for e in encoders
    }
    if len(shapes) > 1:
        raise NotApplicableError(
            "the schedule changes the number of phases of a law or a stream, or an array's `size`, so "
            "times in progress cannot "
            "carry over. Keep the phases, and change their rates."
        )
    outlines = [Outline(row, rows, empty=len(rows) == 1 and not start) for row in rows]
    build = outlines[0].process.build
    stated = stated_start(build, start)
    opening = stated._replace(
        own={c: build.axes[term.data].start for c, term in build.own.items()} | stated.own
    )
    statistics = [each for outline in outlines for each in outline.process.measures.statistics]
    limits = [each.argument for each in statistics if each.kind in ("wait_within", "response_within")]
    moments = [*(time for each in encoders for time in each.fixed_times), *times, *limits]
    ticks = ticks_per_unit([law for each in encoders for law in each.durations.values()], moments)
    bits = min(12, max(8, math.ceil(math.log2(4 / precision))))
    return [
        StationSubject(
            row,
            outlines,
            outline,
            opening,
            ticks,
            wait_bits=bits,
            logging=logging,
            pause=pause,
            closing=closing,
        )
        for row, outline, pause in zip(rows, outlines, [*times[1:], math.inf], strict=True)
    ]
