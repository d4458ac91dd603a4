"""`stress`: its arguments, the choice of a method, and the search."""

import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from orbitq.errors import InputError, LimitError, NotApplicableError, did_you_mean, located
from orbitq.files import PathLike
from orbitq.limits import current_limits
from orbitq.loading import AnyModel, as_model
from orbitq.model.chain import Chain
from orbitq.model.expressions.syntax import parse
from orbitq.parallel import check_workers
from orbitq.sheets.values import seconds
from orbitq.simulation.analysis.effort import Order, default_budget
from orbitq.simulation.options import check_options
from orbitq.simulation.workers import hiring
from orbitq.stations.compiling import measure_plan
from orbitq.stations.parts.client import ClientPart
from orbitq.stations.station import Station, lay_out
from orbitq.studies.parameters import Interval, at_point, is_whole, read_ranges, split_name
from orbitq.studies.stress.exact import ExactStress
from orbitq.studies.stress.result import Stress
from orbitq.studies.stress.scenario import STUCK, Scenario, StressFindings
from orbitq.studies.stress.search import RiskSearch
from orbitq.studies.stress.simulated import SimulatedStress

DURATION = "for"  # the name by which `find` knows the length of the shock
SPEED = "speed"  # a shock may set this in any station

_METHODS = ("exact", "simulation")
_QUICK_WORK, _QUICK_STATES = 6e7, 300_000  # beyond these, simulation is likely to be quicker
# By default, `until` is so many times the shock's length, and so many lives of a request after its end.
_AFTERMATH, _LIFETIMES = 10, 10
_CURVES = ("attempt_rate", "mean_in_station", "response_p50", "response_p99")


def stress(
    model: Station | Chain | PathLike,
    shock: Mapping[str, Any],
    *,
    duration: float | str | None = None,
    until: float | str | None = None,
    stuck: str | None = None,
    find: Mapping[str, Any] | None = None,
    risk: float = 0.05,
    method: str | None = None,
    points: int = 41,
    precision: float = 0.01,
    budget: float | None = None,
    seed: int | None = None,
    jobs: int | None = None,
) -> Stress:
    """Start a model from calm, apply a shock for a time, and find the chance that it stays stuck.

    Args:
        model: A model, its file, or the name of a bundled example.
        shock: The values that parameters take during the shock. An expression is read in the calm model.
            `speed` is that of all servers, unless it is a parameter.
        duration: How long the shock lasts. A duration such as "2m" is in seconds.
        until: The time of the verdict, from the start of the shock (ten times its duration, or later
            if requests live long).
        stuck: A condition on the state. Without one, a run is stuck if its goodput is below half of the calm
            one.
        find: A parameter, or "for" for the duration, with its range as `(low, high)` or "low:high". This
            finds the value at which the chance of staying stuck is `risk`.
        risk: The chance of staying stuck that `find` counts as safe.
        method: "exact" or "simulation". By default it is exact where that applies and is quick.
        points: How many times the curves have. They lie closest during the shock and just after it.
        precision: Simulate until the chance's 95% half-width is at most this.
        budget: Stop simulating after about this many events (4e8).
        seed: One seed gives one answer. By default one is drawn, and reported.
        jobs: How many threads to use; by default, one for each core.

    Returns:
        The measures `stuck_probability`, `time_to_recover`, `goodput_before` and `goodput_after`, the curves
            in `transient`, and with `find`, what was `found`.

    Raises:
        LimitError: The model does not settle even without the shock, or the budget is too small for one run.

    Examples:
        >>> result = orbitq.stress("retry_storm", {"capacity": 2}, duration=5, until=40, stuck="backlog > 30")
        >>> round(result["stuck_probability"], 2)
        0.68
    """
    check_workers(jobs, None)
    check_options(precision, budget=budget, seed=seed, points=points)
    if method not in (None, *_METHODS):
        raise InputError(f"there is no method '{method}' for stress. {did_you_mean(str(method), _METHODS)}")
    if not (isinstance(risk, Real) and 0 < risk < 1):
        raise InputError(f"the risk must be above 0 and below 1, such as 0.05, not {risk!r}.")
    model = as_model(model)
    seed = int.from_bytes(os.urandom(4)) if seed is None else int(seed)
    with located(model._source), hiring(jobs, None) as workers, np.errstate(all="ignore"):
        sought = None if find is None else _range(model, find)
        longest = sought[1].high if sought and sought[0] == DURATION else None
        scenario = _scenario(model, shock, duration, longest, until, stuck, points)
        runner = _Runner(method, Order(seed, float(precision), float(budget or default_budget(1)), workers))
        found, warnings = None, [*_model_warnings(model), *_unused(scenario)]
        if sought:
            scenario, found, doubts = _found(scenario, runner, *sought, float(risk))
            warnings += doubts
        outcome = runner.outcome(scenario, stretches_budget=budget is None)
    stated = {"parameters": scenario.shock_values, DURATION: scenario.duration, "until": scenario.until}
    return Stress(
        title=model.title,
        method=outcome.method,
        parameters=scenario.model._scope().parameters,
        measures=outcome.measures,
        distributions={},
        diagnostics=outcome.diagnostics,
        warnings=warnings + outcome.warnings,
        transient=outcome.curves,
        shock={**stated, "stuck": stuck},
        found=found,
        shown=_shown(scenario, outcome),
    )


def _scenario(
    model: AnyModel, shock: Any, duration: Any, longest: float | None, until: Any, stuck: Any, points: int
) -> Scenario:
    """`longest` is the end of the range of durations, if that is what is sought."""
    if not isinstance(shock, Mapping) or not shock:
        raise InputError("say what the shock does to a parameter, as in --shock speed=0.2.")
    if (duration is None) == (longest is None):
        raise InputError(
            "say how long the shock lasts, as in --for 10."
            if duration is None
            else "--for and --find for=... each give the length of the shock. Leave out one of them."
        )
    length = seconds(DURATION, duration if longest is None else longest, zero=True)
    end = (
        max(_AFTERMATH * length, length + _LIFETIMES * _lifetime(model))
        if until is None
        else seconds("until", until)
    )
    if end <= length:
        raise InputError(
            f"until: counts from the start of the shock, so it must be later than its end, {length:g}. "
            f"Give a time such as {_AFTERMATH * length or 100:g}."
        )
    if stuck is not None:
        if not isinstance(stuck, str) or not stuck.strip():
            raise InputError(
                f'stuck: must be a condition on the state, such as "in_station > 30", not {stuck!r}.'
            )
        try:
            parse(stuck)
            measure_plan(model.model_copy(update={"measures": {"stuck": f"prob({stuck})"}}))
        except InputError as error:
            reason = str(error).rpartition("measures.stuck: ")[2]
            raise InputError(
                f'stuck: must be a condition on the state, such as "in_station > 30". But {reason}'
            ) from None
    if SPEED in shock and SPEED not in model.parameters and isinstance(model, Station):
        model = _with_speed(model)
    return Scenario(model, shock, length, end, stuck, points)


def _model_warnings(model: AnyModel) -> list[str]:
    return list((lay_out(model).frame.scope if isinstance(model, Station) else model._scope()).warnings)


def _lifetime(model: AnyModel) -> float:
    """The longest that a client's request can go on."""
    parts = lay_out(model).every(ClientPart) if isinstance(model, Station) else []
    return max((rules.lifetime for part in parts for rules in part.rules), default=0.0)


def _unused(scenario: Scenario) -> list[str]:
    """A warning for each shocked parameter that no expression of the model names."""
    written = re.findall(r'"((?:[^"\\]|\\.)*)"', scenario.model.model_copy(update={"title": ""}).to_toml())
    used = set(re.findall(r"\w+", " ".join(written)))
    names = [split_name(name)[0] for name in scenario.shock]
    return [f"The shock sets {name}, which the model does not use." for name in names if name not in used]


def _with_speed(model: Station) -> Station:
    """The model with a parameter that multiplies the speed of all its servers, so that a shock can set it."""

    def slowed(holder: Any) -> Any:
        servers = holder.servers.model_copy(update={"speed": f"{SPEED} * ({holder.servers.speed})"})
        return holder.model_copy(update={"servers": servers})

    changes = {"parameters": {**model.parameters, SPEED: 1}}
    if model.stations:
        return model.model_copy(
            update={**changes, "stations": {name: slowed(each) for name, each in model.stations.items()}}
        )
    return slowed(model.model_copy(update=changes))


def _range(model: AnyModel, find: Any) -> tuple[str, Interval]:
    if not isinstance(find, Mapping) or len(find) != 1:
        raise InputError("find: name one parameter, or for, with its range, as in --find demand=1:10.")
    [(name, stated)] = find.items()
    if name == DURATION:
        ends = stated.split(":") if isinstance(stated, str) else stated
        times = (
            [seconds("find for", end, zero=True) for end in ends] if isinstance(ends, list | tuple) else []
        )
        span = Interval(*times) if len(times) == 2 and times[0] < times[1] else None
    else:
        with located("find"):
            span = read_ranges(model, find, intervals=True)[name]  # type: ignore[assignment]
    if not isinstance(span, Interval):
        raise InputError(f"find {name}: give a range with the lower end first, as in {name}=1:10.")
    return name, span


class _Runner:
    """Answers scenarios by the method asked for. Without one, it is exact until that proves slow."""

    def __init__(self, method: str | None, order: Order) -> None:
        self.method, self.order = method, order

    def start(self, scenario: Scenario, detailed: bool = False) -> ExactStress | SimulatedStress:
        if self.method == "exact":
            if scenario.stuck is None:
                raise NotApplicableError(
                    "judging by goodput takes whole runs, so it needs a simulation. Say what stuck means "
                    "with --stuck, or leave out --method."
                )
            return ExactStress(scenario, math.inf)
        if self.method is None and scenario.stuck is not None:
            limits = replace(current_limits(), states=min(_QUICK_STATES, current_limits().states))
            with limits, suppress(NotApplicableError, LimitError):
                return ExactStress(scenario, _QUICK_WORK)
        self.method = "simulation"
        return SimulatedStress(scenario, self.order, detailed)

    def outcome(self, scenario: Scenario, stretches_budget: bool) -> StressFindings:
        method = self.start(scenario, detailed=True)
        if isinstance(method, ExactStress):
            return method.outcome()
        return method.outcome(self.order.precision, stretches_budget)


def _found(
    scenario: Scenario, runner: _Runner, name: str, span: Interval, risk: float
) -> tuple[Scenario, dict[str, Any], list[str]]:
    """The scenario at the value that is found, or else at the end of the range that is nearer to the risk."""
    whole = name != DURATION and is_whole(scenario.model, name, span)
    low, high = (math.ceil(span.low), math.floor(span.high)) if whole else (span.low, span.high)
    if low >= high:
        raise InputError(f"find {name}: it is a whole number, so the range must hold at least two.")

    def at(value: float) -> Scenario:
        if name == DURATION:
            return replace(scenario, duration=value)
        return replace(scenario, model=at_point(scenario.model, {name: value}))

    half_width = min(1.5 * runner.order.precision, risk / 4, (1 - risk) / 4)
    search = RiskSearch(lambda value: runner.start(at(value)), risk, half_width, 4 * runner.order.budget)
    found, doubts = search.between(low, high, whole)
    value, warnings = found["value"], [f"{name} = {each}" if each[0].isdigit() else each for each in doubts]
    if value is None:
        value = search.nearest()
        warnings.append(
            f"The chance of staying stuck is {'at most' if found['safe'] == 'everywhere' else 'above'} "
            f"{risk:g} at both ends of the range of {name}. The measures are those at {value:g}. "
            "Widen the range."
        )
    return at(value), {"name": name, **found, "risk": risk}, warnings


def _shown(scenario: Scenario, outcome: StressFindings) -> list[str]:
    curves = outcome.curves.measures
    if isinstance(scenario.model, Station):
        others = [name for name in _CURVES if name in curves] + ["mean_orbit"] * (
            "attempt_rate" not in curves
        )
    else:
        others = [name for name in curves if name.startswith("mean_")]
    moving = [name for name in others if name in curves and np.nan_to_num(curves[name]).any()]
    return list(dict.fromkeys([STUCK, *filter(None, [scenario.goodput]), *moving]))[:6]
