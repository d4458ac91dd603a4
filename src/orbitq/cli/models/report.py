"""`orbitq report`."""

from pathlib import Path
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
    showing_anyway,
    working,
)
from orbitq.cli.flags import (
    PrecisionOption,
    SeedOption,
    ToleranceOption,
    option,
)


def report(
    model: ModelArgument,
    settings: SetOption = None,
    out: Annotated[Path | None, option("FILE.html", "The file to write.", default="MODEL.html")] = None,
    tolerance: ToleranceOption = 1e-9,
    precision: PrecisionOption = 0.01,
    seed: SeedOption = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    limits: LimitOption = None,
) -> None:
    """Write one HTML file to send or print."""
    out = out or Path(f"{Path(model).stem}.html")
    with showing_anyway(as_json, plot), working(limits):
        document = orbitq.report(
            load_model(model, settings), out=out, tolerance=tolerance, precision=precision, seed=seed
        )
    show(document, as_json, document.warnings, plot)
    if not as_json:
        print(f"\nWrote {out}.")
