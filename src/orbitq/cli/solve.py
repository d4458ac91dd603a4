"""`orbitq solve`."""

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


def solve(
    model: ModelArgument,
    settings: SetOption = None,
    method: Annotated[str, typer.Option(metavar="NAME", help="How to solve it.")] = "exact",
    tolerance: Annotated[float, typer.Option(help="The relative error allowed in each measure.")] = 1e-9,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    limits: LimitOption = None,
) -> None:
    """Give the long-run measures, each with its error."""
    with working(limits):
        result = orbitq.solve(load_model(model, settings), method=method, tolerance=tolerance)
    show(result, as_json, result.warnings, plot)
