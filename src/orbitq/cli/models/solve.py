"""`orbitq solve`."""

from typing import Annotated

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import option
from orbitq.cli.output import show, working
from orbitq.cli.parsing import load_model, start_of

EXAMPLE = "orbitq solve call_center --set speed=1.2"


def solve(
    model: flags.Model,
    settings: flags.Settings = None,
    method: Annotated[
        str,
        option(
            "NAME", "exact, or an approximation: fluid, diffusion, heavy-load, merging or projected-merging."
        ),
    ] = "exact",
    tolerance: flags.Tolerance = 1e-9,
    start: Annotated[
        list[str] | None,
        option("VARIABLE=VALUE", "The state from which `time_to` measures count; may be repeated."),
    ] = None,
    policy: flags.PolicyFile = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    limits: flags.Limit = None,
) -> None:
    """Give the long-run measures, each with its error."""
    with working(limits):
        stated = load_model(model, settings)
        result = orbitq.solve(
            stated, method=method, tolerance=tolerance, start=start_of(start), policy=policy
        )
    show(result, as_json, plot)
