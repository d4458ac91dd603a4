"""`orbitq boundary`."""

from typing import Annotated

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import option
from orbitq.cli.output import show, working
from orbitq.cli.parsing import load_model, ranges

EXAMPLE = "orbitq boundary call_center --over speed=0.1:2"


def boundary(
    model: flags.Model,
    over: Annotated[
        list[str] | None,
        option("NAME=LOW:HIGH", "The parameter and its range. With two, it maps where the model is stable."),
    ] = None,
    settings: flags.Settings = None,
    tolerance: Annotated[float, option("SHARE", "The relative error allowed in the value.")] = 1e-9,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    limits: flags.Limit = None,
) -> None:
    """Find the value of a parameter at which stability ends."""
    with working(limits):
        edge = orbitq.boundary(load_model(model, settings), ranges(over), tolerance=tolerance)
    show(edge, as_json, plot)
