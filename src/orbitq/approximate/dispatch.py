"""Runs the approximation that is asked for by name."""

from orbitq.approximate.answer import approximate_result
from orbitq.approximate.asymptotic import diffusion, fluid
from orbitq.approximate.heavy import heavy_load
from orbitq.approximate.merging import merging
from orbitq.errors import NotApplicableError, located
from orbitq.markov.stability import assess
from orbitq.model.process import Process
from orbitq.result import Result

_FOR_ORBITS = {"fluid": fluid, "diffusion": diffusion, "heavy-load": heavy_load}


def approximate(process: Process, method: str, tolerance: float) -> Result:
    """The answer of one approximation. `tolerance` bounds what its own cut-offs leave out, not its error."""
    with located(process.source):
        try:
            if method in _FOR_ORBITS:
                if not process.unbounded:
                    raise NotApplicableError(
                        "it needs a variable without bound, and all have one. Use exact."
                    )
                answer = _FOR_ORBITS[method](process, assess(process), tolerance)
            else:
                answer = merging(process, tolerance, projected=method == "projected-merging")
        except NotApplicableError as error:
            raise NotApplicableError(f"{method} does not apply: {error}") from None
        return approximate_result(process, method, answer)
