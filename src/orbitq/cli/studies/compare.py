"""`orbitq compare`."""

from pathlib import Path
from typing import Annotated

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import option
from orbitq.cli.output import show, working
from orbitq.cli.parsing import load_model

EXAMPLE = "orbitq compare feedback"


def compare(
    model: flags.Model,
    settings: flags.Settings = None,
    methods: Annotated[
        list[str] | None, option("NAME", "Only this method, or simulation; may be repeated.", flag="--method")
    ] = None,
    tolerance: flags.Tolerance = 1e-9,
    precision: flags.Precision = 0.01,
    budget: flags.Budget = None,
    seed: flags.Seed = None,
    time_limit: Annotated[
        float, option("SECONDS", "End within this time, and skip the methods that are too slow.")
    ] = 60,
    out: Annotated[Path | None, option("FILE", "Also write the table, as .csv, .tex or .json.")] = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    limits: flags.Limit = None,
) -> None:
    """Show how far each method is from the exact answer."""
    from orbitq.files import ending_of
    from orbitq.studies.compare.result import ENDINGS

    if out is not None:
        ending_of(out, ENDINGS, "comparison")
    with working(limits):
        comparison = orbitq.compare(
            load_model(model, settings),
            methods=methods or None,
            tolerance=tolerance,
            precision=precision,
            budget=budget,
            seed=seed,
            time_limit=time_limit,
        )
    show(comparison, as_json, plot)
    if out is not None:
        comparison.save(out)
