"""`orbitq report`."""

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


def report(
    model: ModelArgument,
    settings: SetOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="The file to write.  [default: MODEL.html]")
    ] = None,
    tolerance: Annotated[float, typer.Option(help="The relative error allowed in the exact answer.")] = 1e-9,
    precision: Annotated[float, typer.Option(help="The relative half-width asked of a simulation.")] = 0.01,
    seed: Annotated[int | None, typer.Option(help="Makes a simulation repeatable.")] = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    limits: LimitOption = None,
) -> None:
    """Write one HTML file to send or print."""
    out = out or Path(f"{Path(model).stem}.html")
    with working(limits):
        document = orbitq.report(
            load_model(model, settings), out=out, tolerance=tolerance, precision=precision, seed=seed
        )
    show(document, as_json, document.warnings, plot)
    if not as_json:
        print(f"\nWrote {out}.")
