"""`solve`: one model, by the method that is asked for."""

from dataclasses import replace

from orbitq.dynamics.modes import two_modes
from orbitq.dynamics.starts import is_steady, started
from orbitq.dynamics.timed import with_timed
from orbitq.errors import InputError, UnstableError, did_you_mean, located
from orbitq.files import PathLike
from orbitq.loading import as_model
from orbitq.markov.passage import passage_measures
from orbitq.markov.stability import assess
from orbitq.markov.statespace.survey import survey
from orbitq.markov.steady_state import check_tolerance, exact_result, steady_state
from orbitq.markov.truncation.accuracy import Steady
from orbitq.model.chain import Chain
from orbitq.model.measures import TIMED
from orbitq.model.process import Process, Start
from orbitq.result import Estimate, Result
from orbitq.stations.compiling import compile_model
from orbitq.stations.embedding import compile_steady
from orbitq.stations.station import Station

METHODS = ("exact", "fluid", "diffusion", "heavy-load", "merging", "projected-merging")
_ASSUMED = "Stability is assumed, not proven. To check, give each variable a `max`, and compare the times."


def solve(
    model: Station | Chain | PathLike,
    *,
    method: str = "exact",
    tolerance: float = 1e-9,
    start: Start | str | None = None,
) -> Result:
    """The long-run measures and distributions of a model.

    Args:
        model: A model, its file, or the name of a bundled example.
        method: "exact", or one of the approximations "fluid", "diffusion", "heavy-load", "merging" and
            "projected-merging".
        tolerance: The relative error allowed in each exact measure.
        start: Values of state variables at time 0, or "steady". `time_to` counts from there.

    Returns:
        Each measure with its error, and the distribution of each state variable.

    Raises:
        UnstableError: There is no steady state.
        NotApplicableError: The method cannot take this model.
        LimitError: The tolerance cannot be reached within the limits.

    Examples:
        >>> result = orbitq.solve("call_center")
        >>> round(result["mean_busy"], 6), result.measures["mean_busy"].error < 1e-8
        (3.6, True)
    """
    if method not in METHODS:
        raise InputError(f"there is no method '{method}'. {did_you_mean(str(method), METHODS)}")
    check_tolerance(tolerance)
    process = (compile_steady if method == "exact" else compile_model)(as_model(model))
    if start is not None:
        with located(process.source):
            process = started(process, start)
    if method != "exact":
        from orbitq.approximate.dispatch import approximate

        return approximate(process, method, tolerance)
    try:
        steady = steady_state(process, tolerance)
    except UnstableError as error:
        if passages := passage_measures(process):
            advice = f"To get {', '.join(passages)} all the same, run `orbitq transient` with --until 0."
            error.args = (f"{error} {advice}",)
        raise
    except InputError:
        passages = passage_measures(process)
        if not passages or is_steady(start) or not _ends_by_chance(process):
            raise
        return _passages_alone(process, passages, tolerance, start)
    result = exact_result(finish(steady, tolerance, start))
    return replace(result, warnings=[*result.warnings, *two_modes(process, result.distributions)])


def finish(steady: Steady, tolerance: float, start: Start | str | None = None) -> Steady:
    """The steady state with its waits and passage times filled in."""
    process = steady.process
    if not process.measures.needing(TIMED):
        return steady
    with located(process.source):
        return with_timed(steady, start, tolerance)


def _ends_by_chance(process: Process) -> bool:
    """Whether the chain has several closed classes."""
    with located(process.source):
        generator = survey(process).space.generator
    return int(generator.closed(*generator.classes()).sum()) > 1


def _passages_alone(
    process: Process, names: list[str], tolerance: float, start: Start | str | None
) -> Result:
    from orbitq.dynamics.evolving import transient

    at_once = transient(process.model, points=[0], start=start, measures=names, tolerance=tolerance)  # type: ignore[arg-type]
    with located(process.source):
        proven = assess(process).stable
    left_out = ", ".join(name for name in process.measures.formulas if name not in names)
    warning = (
        f"Left out {left_out}: the chain has several closed classes, so where it ends up is a matter of "
        "chance. `orbitq transient` shows how likely each is."
    )
    return Result(
        title=process.model.title,
        method="exact",
        parameters=process.scope.parameters,
        measures={name: Estimate(float(at_once[name][0]), float(at_once.errors[name][0])) for name in names},
        distributions={},
        diagnostics={"summary": "passage times only", "stability": "proven" if proven else "assumed"},
        warnings=[*at_once.warnings, warning, *[_ASSUMED] * (not proven)],
    )
