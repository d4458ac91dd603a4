"""`orbitq sensitivity`."""

from typing import Annotated

import orbitq
from orbitq.cli.common import (
    JsonOption,
    LimitOption,
    ModelArgument,
    PlotOption,
    SetOption,
    load_model,
    show,
    working,
)
from orbitq.cli.flags import (
    MeasureOption,
    ToleranceOption,
    option,
)


def sensitivity(
    model: ModelArgument,
    settings: SetOption = None,
    parameters: Annotated[
        list[str] | None, option("NAME", "Change only this parameter; may be repeated.", flag="--parameter")
    ] = None,
    measures: MeasureOption = None,
    tolerance: ToleranceOption = 1e-9,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    limits: LimitOption = None,
) -> None:
    """Show how each measure moves with each parameter.

    Gives the derivative and the elasticity, for every parameter that is a real number.
    """
    with working(limits):
        result = orbitq.sensitivity(
            load_model(model, settings), parameters=parameters, measures=measures, tolerance=tolerance
        )
    show(result, as_json, result.warnings, plot)
