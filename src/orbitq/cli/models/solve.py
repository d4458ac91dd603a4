"""`orbitq solve`."""

from typing import Annotated

import orbitq
from orbitq.cli.common import (
    JsonOption,
    LimitOption,
    ModelArgument,
    PlotOption,
    SetOption,
    StartOption,
    load_model,
    show,
    start_of,
    working,
)
from orbitq.cli.flags import ToleranceOption, option


def solve(
    model: ModelArgument,
    settings: SetOption = None,
    method: Annotated[
        str,
        option(
            "NAME", "exact, or an approximation: fluid, diffusion, heavy-load, merging or projected-merging."
        ),
    ] = "exact",
    tolerance: ToleranceOption = 1e-9,
    start: StartOption = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    limits: LimitOption = None,
) -> None:
    """Give the long-run measures, each with its error."""
    with working(limits):
        stated = load_model(model, settings)
        result = orbitq.solve(stated, method=method, tolerance=tolerance, start=start_of(start))
    show(result, as_json, result.warnings, plot)
