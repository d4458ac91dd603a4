"""`orbitq report`."""

from pathlib import Path
from typing import Annotated

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import option
from orbitq.cli.output import show, showing_anyway, working
from orbitq.cli.parsing import load_model

EXAMPLE = "orbitq report call_center --out center.html"


def report(
    model: flags.Model,
    settings: flags.Settings = None,
    out: Annotated[Path | None, option("FILE.html", "The file to write.", default="MODEL.html")] = None,
    tolerance: flags.Tolerance = 1e-9,
    precision: flags.Precision = 0.01,
    seed: flags.Seed = None,
    policy: flags.PolicyFile = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    limits: flags.Limit = None,
) -> None:
    """Write one HTML file to send or print."""
    out = out or Path(f"{Path(model).stem}.html")
    with showing_anyway(as_json, plot), working(limits):
        document = orbitq.report(
            load_model(model, settings),
            out=out,
            tolerance=tolerance,
            precision=precision,
            seed=seed,
            policy=policy,
        )
    show(document, as_json, plot)
    if not as_json:
        print(f"\nWrote {out}.")
