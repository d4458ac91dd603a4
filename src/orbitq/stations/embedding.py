"""One server with any law of service, by embedding at its services.

During a service the rest of the model is a Markov chain. Uniformized at a rate L, it moves only at the ticks
of a Poisson process. Where it is when the service ends, and how long it stays in each state until then,
depend on the service only through the number of ticks. So a variable counts them, in the stages of
`model.stages`: every other transition raises it, and idle ticks make up the rate L.

The chain that results has the same embedded chain at the services as the real system, and the same mean times
between. Hence it has the same long-run averages and flows. It does not have the same transients or waits.

Where no bound on a rate is known, as when each of a queue may abandon, L allows for a ceiling. In states past
the ceiling such transitions count as no tick. `markov.refinement` raises the ceiling, and the number of
stages, until neither matters.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from orbitq.errors import LimitError, NotApplicableError, located
from orbitq.model.chain import Chain
from orbitq.model.expressions.ranges import Range, ranges_of
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import (
    COMPARISONS,
    Scalar,
    Term,
    apply,
    select,
    total,
    variable,
    variables_of,
)
from orbitq.model.measures import TIMED
from orbitq.model.process import Jump, Process
from orbitq.model.stages import stages_of
from orbitq.stations.builder import Clock
from orbitq.stations.compiling import StationProcess, compile_layout, compile_model
from orbitq.stations.frame import AWAY, BUSY, QUEUE
from orbitq.stations.layout import Layout
from orbitq.stations.parts.servers import ServersPart
from orbitq.stations.station import Station, lay_out
from orbitq.stations.transitions import FINISHED, Group, Place, Transition, entry

_DIGITS = (11, 14, 20, 28, 40, 60, 90, 140, 220)  # of the stages' tail, at each level of refinement
_FIRST_CEILING = 8.0  # ticks in a mean service; it doubles with each level
_MARGIN = 1.0625  # keeps the rate of idle ticks above 0, whatever the rounding
# A ceiling is cheaper than a bound of more ticks than this, if a variable with over a few values sets it.
_MOST_TICKS, _FEW = 100, 20
_MOST_LISTED = 5000  # states in which rates are evaluated to find their bound


class _Changes(NamedTuple):
    """The positions of the transitions that can change the state during a service.

    The rates of those that are `bounded` add up to at most `bound` times the speed, unless the speed is 0.
    """

    bounded: list[int]
    bound: float
    others: list[int]


@dataclass(frozen=True, eq=False, kw_only=True)
class EmbeddedProcess(StationProcess):
    """A chain with the steady state of a station whose services are not phase-type.

    Attributes:
        level: How often it has been refined.
        allowances: By class, the part of L that is for the transitions whose rates have a bound.
        ceilings: By class, the part for all others, if there are any.
    """

    level: int
    allowances: dict[int, float]
    ceilings: dict[int, float]

    @property
    def auxiliary(self) -> list[int]:
        return [clock.stage.data for clock in self.build.clocks]

    @property
    def far_states_differ(self) -> str:
        keys = [clock.key for clock in self.build.clocks if clock.klass in self.ceilings]
        if not keys:
            return ""
        return f"some rates during a service have no known bound, so far out {keys[0]} is only approximated"

    def refined(self) -> Process:
        if self.level + 1 == len(_DIGITS):
            raise LimitError(
                f"{self.build.clocks[0].key}: the measures still change with the number of stages for this "
                "law. Use a larger --tolerance, or run `orbitq simulate`."
            )
        return _embed(self.build.layout, self.level + 1).starting_at(self.start)


def compile_steady(model: Station | Chain, like: Process | None = None) -> Process:
    """A Markov chain that has the model's steady state, and may be of no other use.

    `like` is this chain at nearby parameters. It lends its ticks, so that the rates change smoothly.
    """
    if isinstance(model, Chain):
        return compile_model(model)
    layout = lay_out(model)
    general = [part for part in layout.every(ServersPart) if part.general]
    if not general:
        return compile_layout(layout)
    for part in general:
        if part.count > 1 or part is not general[0]:
            with located(model._source):
                part.laws[part.general[0]].require_phases(part.keys[part.general[0]])
    return _embed(layout, like.level, like) if isinstance(like, EmbeddedProcess) else _embed(layout, 0)


def _embed(layout: Layout, level: int, like: EmbeddedProcess | None = None) -> EmbeddedProcess:
    # The rate of the ticks is read off a draft, in which each service has a single stage.
    draft = compile_layout(layout, stages={})
    changes, allowances, ceilings, stages = {}, {}, {}, {}
    # A heavy tail makes every queue long. Several such are too many states, so there more of it is merged at
    # first. The two moments that are kept often decide all the measures.
    merged = 10.0 ** -(_DIGITS[level] - 4 if len(draft.unbounded) < 2 else 2**level + 1)
    with located(draft.source):
        _refuse_timed(draft)
        for clock in draft.build.clocks:
            klass = clock.klass
            changes[klass] = _changes_during(draft, clock)
            needed = changes[klass].bound
            allowances[klass] = max(_MARGIN * needed, 1e-3 / clock.law.mean)
            if like and like.allowances.get(klass, 0.0) > 1.001 * needed:
                allowances[klass] = like.allowances[klass]
            if changes[klass].others:
                ceilings[klass] = (like and like.ceilings.get(klass)) or (
                    _FIRST_CEILING * 2**level / clock.law.mean
                )
            rate = allowances[klass] + _MARGIN * ceilings.get(klass, 0.0)
            stages[klass] = stages_of(clock.key, clock.law, rate, _DIGITS[level], merged)
    plain = compile_layout(layout, stages=stages)
    jumps, idle = [t.jump() for t in plain.transitions], []
    for clock in plain.build.clocks:
        jumps, tick = _with_ticks(plain, jumps, clock, changes[clock.klass], ceilings.get(clock.klass, 0.0))
        idle.append(tick)
    given = {each.name: getattr(plain, each.name) for each in fields(plain)}
    given["jumps"] = (*(jump for jump in jumps if jump.updates or layout.frame.varying), *idle)
    return EmbeddedProcess(**given, level=level, allowances=allowances, ceilings=ceilings)


def _refuse_timed(draft: StationProcess) -> None:
    if names := draft.measures.needing(TIMED):
        clock = draft.build.clocks[0]
        raise NotApplicableError(
            f"measures.{names[0]}: with the {clock.law.law} law of {clock.key}, long-run averages and "
            "distributions of the state are exact, but not those of waits, nor passage times. Leave out "
            f'{", ".join(names)}, or run `orbitq simulate`, or match the law by law = "moments".'
        )


def _changes_during(process: StationProcess, clock: Clock) -> _Changes:
    build, transitions = process.build, process.transitions
    ranges: list[Range] = [(axis.low, axis.high) for axis in process.axes]
    for place in build.places:
        if place.node == clock.place.node and place.kind in (BUSY, AWAY):
            ranges[place.position] = (1.0, 1.0) if place is clock.place else (0.0, 0.0)
    speed = build.formula(clock.speed)
    slowest = _least_positive(speed, ranges)
    bounds = {
        k: high / slowest if slowest else math.inf
        for k, (_, high) in enumerate(ranges_of([t.rate for t in transitions], ranges))
        if high > 0 and transitions[k].jump().updates and not _finishes(transitions[k], clock.place)
    }
    crowds = {j for j, (low, high) in enumerate(ranges) if _FEW < high - low < math.inf}
    # Intervals overstate a sum of branches, so rates that depend on few states are evaluated in them all.
    listed: list[int] = []
    used = variables_of([speed])
    for k in bounds:
        more = used | variables_of([transitions[k].rate])
        if bounds[k] * clock.law.mean > _MOST_TICKS and crowds & variables_of([transitions[k].rate]):
            bounds[k] = math.inf
        elif math.prod(ranges[j][1] - ranges[j][0] + 1 for j in more) <= _MOST_LISTED:
            listed, used = [*listed, k], more
    box = [(low, high if j in used else low) for j, (low, high) in enumerate(ranges)]
    bound = _greatest([transitions[k].rate for k in listed], speed, box) if listed else 0.0
    rest = {k: high for k, high in bounds.items() if k not in listed}
    others = [k for k, high in rest.items() if high == math.inf]
    bound += sum(high for high in rest.values() if high < math.inf)
    return _Changes([k for k in bounds if k not in others], bound, others)


@np.errstate(all="ignore")
def _greatest(rates: list[Scalar], speed: Scalar, box: Sequence[Range]) -> float:
    """The greatest sum of `rates` over `speed`. A value that is not valid is an error where it is met."""
    states = np.array(list(product(*(range(int(low), int(high) + 1) for low, high in box))), dtype=np.int64)
    values = Tape([speed, *rates], len(box)).evaluate(states)
    values = np.where(np.isfinite(values) & (values > 0), values, 0.0)
    return float((values[1:].sum(axis=0) / values[0])[values[0] > 0].max(initial=0))


def _least_positive(term: Scalar, ranges: Sequence[Range]) -> float:
    """A bound from below on the positive values of a formula: 0 if none is known, inf if there are none."""
    [(low, high)] = ranges_of([term], ranges)
    if low > 0 or high <= 0 or not isinstance(term, Term):
        return low if low > 0 else math.inf
    if term.operation in ("variable", *COMPARISONS):
        return 1.0
    if term.operation == "lookup":
        return min(value for value in term.data if value > 0)
    parts = term.arguments[1:] if term.operation == "select" else term.arguments
    if term.operation in ("select", "+", "*", "min", "max") and min(ranges_of(parts, ranges))[0] >= 0:
        least = [_least_positive(part, ranges) for part in parts]
        return math.prod(least) if term.operation == "*" else min(least)
    return 0.0


def _finishes(t: Transition, place: Place) -> bool:
    return any(m.source is place and getattr(m.target, "cause", None) == FINISHED for m in t.moves)


def _ends_service(t: Transition, clock: Clock) -> bool:
    """Whether the service that the clock times is over after `t`: finished, or cut short for good."""

    def in_progress(place: Place) -> bool:  # being served, held by an absent server, or preempted
        mine = (place.node, place.klass) == (clock.place.node, clock.klass)
        return mine and (place.kind == BUSY or (place.kind == QUEUE and place.phase is not None))

    resumed = [m.source for m in t.moves if in_progress(m.target) and getattr(m.source, "resumes", False)]
    return any(
        in_progress(m.source) and isinstance(m.target, Group) and m.target not in resumed for m in t.moves
    )


def _with_ticks(
    process: StationProcess, jumps: list[Jump], clock: Clock, changes: _Changes, ceiling: float
) -> tuple[list[Jump], Jump]:
    """The transitions' `jumps` with their effect on the clock's stage, and the jump for an idle tick."""
    transitions, stage = process.transitions, clock.stage
    speed, serving = process.build.formula(clock.speed), variable(clock.place.position)
    bounded = total(transitions[k].rate for k in changes.bounded)
    others = total(transitions[k].rate for k in changes.others)
    counting = serving * apply("<", stage, float(clock.stages.counted)) * apply(">", speed, 0.0)
    within = apply("<=", others, ceiling * speed) if ceiling else 1.0
    after = dict.fromkeys(changes.bounded, stage + counting)
    after |= dict.fromkeys(changes.others, stage + counting * within)
    jumps = list(jumps)
    for k, t in enumerate(transitions):
        if (ends := _ends_service(t, clock)) or k in after:
            new = 0.0 if ends else after[k]
            jumps[k] = replace(jumps[k], updates={**jumps[k].updates, stage.data: new})
    taken = select(counting, bounded + select(within, others, 0.0), 0.0)
    idle = select(serving, speed * entry(clock.stages.onward, stage) - taken, 0.0)
    return jumps, Jump("advance", "event 'advance'", idle, {stage.data: stage + 1.0})
