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
    StartOption,
    assignments,
    load_model,
    show,
    working,
)
from orbitq.errors import InputError


def start_of(texts: list[str] | None) -> dict[str, str] | str | None:
    """What `--start` states: values of variables, or the steady state."""
    if texts and "steady" in texts:
        if set(texts) != {"steady"}:
            raise InputError("--start steady sets every variable. Leave out the other --start flags.")
        return "steady"
    return assignments("--start", texts) or None


def solve(
    model: ModelArgument,
    settings: SetOption = None,
    method: Annotated[str, typer.Option(metavar="NAME", help="How to solve it.")] = "exact",
    tolerance: Annotated[float, typer.Option(help="The relative error allowed in each measure.")] = 1e-9,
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
