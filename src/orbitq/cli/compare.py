"""`orbitq compare`."""

from pathlib import Path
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


def compare(
    model: ModelArgument,
    settings: SetOption = None,
    methods: Annotated[
        list[str] | None,
        typer.Option("--method", metavar="NAME", help="Only this method, or simulation; may be repeated."),
    ] = None,
    tolerance: Annotated[float, typer.Option(help="The relative error allowed in the exact answer.")] = 1e-9,
    precision: Annotated[float, typer.Option(help="The relative half-width asked of a simulation.")] = 0.01,
    budget: Annotated[float | None, typer.Option(help="The most events that a simulation may take.")] = None,
    seed: Annotated[int | None, typer.Option(help="Makes a simulation repeatable.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the table, as .csv, .tex or .json.")
    ] = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    limits: LimitOption = None,
) -> None:
    """Hold every method that applies against the exact answer."""
    from orbitq.studies.comparing import table_ending

    if out is not None:
        table_ending(out)
    with working(limits):
        comparison = orbitq.compare(
            load_model(model, settings),
            methods=methods or None,
            tolerance=tolerance,
            precision=precision,
            budget=budget,
            seed=seed,
        )
    show(comparison, as_json, comparison.warnings, plot)
    if out is not None:
        comparison.save(out)
