"""`orbitq sensitivity`."""

from typing import Annotated

import typer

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
from orbitq.cli.studying import MeasureOption, ToleranceOption


def sensitivity(
    model: ModelArgument,
    settings: SetOption = None,
    parameter: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Change only this parameter; may be repeated.")
    ] = None,
    measure: MeasureOption = None,
    tolerance: ToleranceOption = 1e-9,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    limits: LimitOption = None,
) -> None:
    """Give the derivative and elasticity of each measure in each real parameter."""
    with working(limits):
        result = orbitq.sensitivity(
            load_model(model, settings), parameters=parameter, measures=measure, tolerance=tolerance
        )
    show(result, as_json, result.warnings, plot)
