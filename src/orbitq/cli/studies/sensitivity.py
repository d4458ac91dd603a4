"""`orbitq sensitivity`."""

from typing import Annotated

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import option
from orbitq.cli.output import show, working
from orbitq.cli.parsing import load_model

EXAMPLE = "orbitq sensitivity call_center --measure cost"


def sensitivity(
    model: flags.Model,
    settings: flags.Settings = None,
    parameters: Annotated[
        list[str] | None, option("NAME", "Change only this parameter; may be repeated.", flag="--parameter")
    ] = None,
    measures: flags.Measures = None,
    tolerance: flags.Tolerance = 1e-9,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    limits: flags.Limit = None,
) -> None:
    """Show how each measure moves with each parameter.

    Gives the derivative and the elasticity, for every parameter that is a real number.
    """
    with working(limits):
        result = orbitq.sensitivity(
            load_model(model, settings), parameters=parameters, measures=measures, tolerance=tolerance
        )
    show(result, as_json, plot)
