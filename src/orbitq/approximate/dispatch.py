"""Runs the approximation that is asked for by name."""

from orbitq.approximate.answer import approximate_result
from orbitq.approximate.heavy import heavy_load
from orbitq.approximate.merging import merging
from orbitq.approximate.slow_retries import diffusion, fluid
from orbitq.errors import NotApplicableError, located
from orbitq.markov.stability import assess
from orbitq.markov.truncation.forecast import require_room
from orbitq.model.process import Process
from orbitq.result import Result

_FOR_ORBITS = {"fluid": fluid, "diffusion": diffusion, "heavy-load": heavy_load}


def approximate(process: Process, method: str, tolerance: float) -> Result:
    """The answer of one approximation. `tolerance` bounds what its own cut-offs leave out, not its error."""
    with located(process.source):
        require_room(process)
        try:
            if method in _FOR_ORBITS:
                answer = _FOR_ORBITS[method](process, assess(process), tolerance)
            else:
                answer = merging(process, tolerance, projected=method == "projected-merging")
        except NotApplicableError as error:
            raise NotApplicableError(f"{method} does not apply: {error}") from None
        return approximate_result(process, method, answer)
