"""`compare`: every method that applies to a model, each with its error against a reference."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

from orbitq import progress
from orbitq.errors import InputError, LimitError, NotApplicableError
from orbitq.files import PathLike
from orbitq.loading import as_model
from orbitq.methods import METHODS, solve
from orbitq.model.chain import Chain
from orbitq.result import Estimate, Result
from orbitq.simulation.options import check_options
from orbitq.stations.station import Station
from orbitq.studies.compare.clock import OutOfTimeError, Stopwatch
from orbitq.studies.compare.distances import cosine, kolmogorov
from orbitq.studies.compare.result import Compared, Comparison
from orbitq.studies.method import SIMULATION, method_named
from orbitq.studies.points import measure_plan

NEXT_METHOD = "Comparing: "  # the progress report with which each method begins, before its name

_FAR_OFF = 0.1  # a relative error above this is flagged
_FLATTERING = 0.95  # a cosine above this looks good
_ZERO = 1e-12
_REPEAT_WITHIN = 1.0  # seconds
_FIRST_EVENTS = 6e6
_MORE_TIME = "To wait longer, use --time-limit SECONDS (in Python, time_limit)."


def compare(
    model: Station | Chain | PathLike,
    *,
    methods: Iterable[str] | None = None,
    tolerance: float = 1e-9,
    precision: float = 0.01,
    budget: float | None = None,
    seed: int | None = None,
    time_limit: float = 60,
) -> Comparison:
    """Every method that applies, against the exact answer, or against a simulation where there is none.

    Args:
        model: A model, its file, or the name of a bundled example.
        methods: The methods to hold against the reference: those of `solve`, and "simulation". By default,
            all of `solve`'s.
        tolerance: The relative error allowed in the exact answer.
        precision: The relative half-width asked of a simulation.
        budget: The most events that a simulation may take, as in `simulate`.
        seed: The seed of a simulation.
        time_limit: The seconds within which to end, compiling aside; it may be inf. A method that uses up its
            share is skipped.

    Returns:
        Each method's result and its distance from the reference, and why the others were skipped.

    Raises:
        UnstableError: There is no steady state.
        LimitError: Neither the exact solver nor simulation gives a reference within the limits.

    Examples:
        >>> comparison = orbitq.compare("call_center", methods=["diffusion"])
        >>> round(comparison["diffusion"].kolmogorov["orbit"], 3)
        0.049
    """
    model, chosen = as_model(model), _chosen(methods)
    check_options(precision, budget=budget, seed=seed)
    if isinstance(time_limit, bool) or not isinstance(time_limit, Real) or not time_limit > 0:
        raise InputError(
            f"the time limit must be a number of seconds above 0, such as 60, not {time_limit!r}."
        )
    runs: dict[str, tuple[Result, float]] = {}
    skipped: dict[str, str] = {}
    clock, order, late = Stopwatch(time_limit), [*dict.fromkeys(["exact", SIMULATION, *chosen])], []
    for place, method in enumerate(order):
        if method == SIMULATION and runs and method not in chosen:
            continue
        progress.report(NEXT_METHOD + method)
        # Without a reference there is no comparison, so that comes first. The others share what is left.
        share = 1 / (len(order) - place) if runs else 0.75 if method == SIMULATION else 0.5
        begun, deadline = clock.spent, clock.deadline(share)
        try:
            try:
                if method == SIMULATION:
                    runs[method] = _simulated(model, clock, deadline, budget, precision=precision, seed=seed)
                else:
                    runs[method] = _solved(model, clock, deadline, method=method, tolerance=tolerance)
            except OutOfTimeError:
                late.append(method)
                raise LimitError(
                    f"it was stopped after {clock.spent - begun:.1f} s, for the comparison to end within "
                    f"{time_limit:g} s. {_MORE_TIME}"
                ) from None
        except (NotApplicableError, LimitError) as error:
            if method == SIMULATION and not runs:
                raise type(error)(
                    f"there is no reference. Exact: {skipped['exact']} Simulation: {error}"
                ) from None
            # An approximation wraps the refusal that has the reason in one that names the method.
            wraps = error.__suppress_context__ and isinstance(error.__context__, NotApplicableError)
            skipped[method] = str(error.__context__ if wraps else error)
        except InputError as error:
            # The model is sound, so this is the method's own trouble, such as a measure that divides by 0.
            if not runs or method == SIMULATION:
                raise
            skipped[method] = str(error)
    reference = next(iter(runs.values()))[0]
    results = [_measured(result, seconds, reference, clock) for result, seconds in runs.values()]
    left_out = [f"Left out for lack of time: {', '.join(late)}. {_MORE_TIME}"] * bool(late)
    return Comparison(results=results, skipped=skipped, warnings=[*_warnings(results), *left_out])


def _chosen(methods: Iterable[str] | None) -> list[str]:
    if methods is not None and not isinstance(methods, Iterable):
        raise InputError(f'methods: must be a list of names, such as ["diffusion"], not {methods!r}.')
    names = METHODS if methods is None else [methods] if isinstance(methods, str) else methods
    return [method_named(name) for name in names]


def _starting_state(model: Station | Chain) -> dict[str, int] | None:
    """The rest point of the fluid limit, from which to simulate, or None if there is none.

    From an empty system, an orbit too large to solve exactly would take most of a run to fill.
    """
    try:
        fluid = solve(model, method="fluid")
        assert fluid.joint is not None
        likeliest = fluid.joint.states[fluid.joint.probabilities.argmax()].tolist()
    except (NotApplicableError, LimitError, InputError):
        return None
    state = dict(zip(fluid.joint.variables, likeliest, strict=True))
    if isinstance(model, Chain):
        return state
    # A station's start names each orbit, but not its phases, nor the class of the streams without one.
    start: Counter[str] = Counter()
    for name, value in state.items():
        if value and name not in model.state and (orbit := re.fullmatch(r"(.*orbit)(_\d+)?", name)):
            start[orbit[1]] += value
    return {name: size for name, size in start.items() if not name.endswith("others_orbit")}


def _solved(
    model: Station | Chain, clock: Stopwatch, deadline: float, **options: Any
) -> tuple[Result, float]:
    """A method's result and its seconds.

    A run that was quick or that compiled is repeated, so that loading code is not counted.
    """
    work = partial(solve, model, **options)
    result, seconds = clock.run(work, deadline)
    if seconds < _REPEAT_WITHIN or clock.compiled:
        with suppress(OutOfTimeError):
            return clock.run(work, deadline)
    return result, seconds


def _simulated(
    model: Station | Chain, clock: Stopwatch, deadline: float, budget: float | None, **options: Any
) -> tuple[Result, float]:
    """A simulation and its seconds. The budget is raised in steps, so that there is one if time runs out."""
    from orbitq.simulation.analysis.effort import default_budget
    from orbitq.simulation.running import simulate

    start, found = None, None
    if not measure_plan(model).needing(["time_to"]):  # which counts from the model's own start state
        with suppress(OutOfTimeError):
            start = clock.run(partial(_starting_state, model), (2 * clock.spent + deadline) / 3)[0]
    work = partial(simulate, model, start=start, **options)
    most, events = budget or default_budget(options["precision"]), _FIRST_EVENTS
    try:
        while 2 * events < most:
            with suppress(LimitError):  # a short run may show nothing but growth
                found = clock.run(partial(work, budget=events), deadline)
                if found[0].diagnostics["events"] < events / 2 and not found[0].warnings:
                    return found
            events *= 8
        return clock.run(partial(work, budget=budget), deadline)
    except OutOfTimeError:
        if found is None:
            raise
    warning = f"The simulation was kept short for lack of time. {_MORE_TIME}"
    return replace(found[0], warnings=[*found[0].warnings, warning]), found[1]


def _is_unsettled(result: Result) -> bool:
    return result.diagnostics.get("settled") is False


def _relative_error(value: float, reference: float) -> float:
    if value == reference or (reference == 0 and abs(value) < _ZERO):
        return 0.0
    return abs(value - reference) / abs(reference) if 0 < abs(reference) < math.inf else math.inf


def _is_far_off(found: Estimate, reference: Estimate) -> bool:
    unexplained = abs(found.value - reference.value) - (found.error or 0) - (reference.error or 0)
    return unexplained > (_FAR_OFF * abs(reference.value) or _ZERO)


def _cosine(result: Result, reference: Result, clock: Stopwatch) -> float | None:
    if result is reference and result.joint is not None:
        return 1.0
    if result.joint is None or reference.joint is None or result.joint.variables != reference.joint.variables:
        return None
    return clock.run(partial(cosine, result.joint, reference.joint), clock.limit)[0]


def _measured(result: Result, seconds: float, reference: Result, clock: Stopwatch) -> Compared:
    shared = [name for name in reference.measures if name in result.measures]
    errors = {name: _relative_error(result[name], reference[name]) for name in shared}
    far_off = [name for name in shared if _is_far_off(result.measures[name], reference.measures[name])]
    far_off = [] if _is_unsettled(reference) else far_off
    warnings = list(result.warnings)
    try:
        similarity = _cosine(result, reference, clock)
    except (LimitError, OutOfTimeError) as error:
        similarity = None
        warnings.append(f"The cosine is left out: {str(error) or 'there was no time for it.'}")
    if far_off and similarity is not None and similarity > _FLATTERING:
        amounts = (
            f"{name} is {errors[name]:.0%} off" if errors[name] < math.inf else f"{name} is not 0"
            for name in far_off
        )
        warnings.append(f"The cosine of {similarity:.4f} looks good, but {', '.join(amounts)}.")
    laws = {name: law for name, law in result.distributions.items() if name in reference.distributions}
    return Compared(
        result=replace(result, warnings=warnings),
        seconds=seconds,
        relative_errors=errors,
        kolmogorov={name: kolmogorov(law, reference.distributions[name]) for name, law in laws.items()},
        cosine=similarity,
        far_off=far_off,
    )


def _warnings(results: list[Compared]) -> list[str]:
    """The reference's warnings, then each other method's own under its name."""
    reference = results[0].result
    warnings = list(reference.warnings)
    if _is_unsettled(reference):
        warnings.append(
            "There is no exact answer, and the simulation did not settle. A gap may be its fault rather than "
            "a method's, so none is flagged."
        )
    elif reference.method != "exact":
        warnings.append("There is no exact answer, so the reference is simulated and has noise of its own.")
    for result in (entry.result for entry in results[1:]):
        warnings += [f"{result.method}: {each}" for each in result.warnings if each not in reference.warnings]
    return warnings
