"""`solve`: one model, by the method that is asked for."""

from orbitq.errors import InputError, did_you_mean
from orbitq.exact.steady import check_tolerance, exact_result, steady_state
from orbitq.files import PathLike
from orbitq.model.chain import Chain
from orbitq.model.compiling import compile_model
from orbitq.model.reading import as_model
from orbitq.model.station import Station
from orbitq.result import Result

METHODS = ("exact", "fluid", "diffusion", "heavy-load", "merging", "projected-merging")


def solve(model: Station | Chain | PathLike, *, method: str = "exact", tolerance: float = 1e-9) -> Result:
    """The long-run measures and distributions of a model.

    Args:
        model: A model, its file, or the name of a bundled example.
        method: "exact", or one of the approximations "fluid", "diffusion", "heavy-load", "merging" and
            "projected-merging".
        tolerance: The relative error allowed in each exact measure.

    Raises:
        UnstableError: There is no steady state.
        NotApplicableError: The method cannot take this model.
        LimitError: The tolerance cannot be reached within the limits.
    """
    if method not in METHODS:
        raise InputError(f"there is no method '{method}'. {did_you_mean(str(method), METHODS)}")
    check_tolerance(tolerance)
    process = compile_model(as_model(model))
    if method != "exact":
        from orbitq.approximate.dispatch import approximate

        return approximate(process, method, tolerance)
    return exact_result(steady_state(process, tolerance))
