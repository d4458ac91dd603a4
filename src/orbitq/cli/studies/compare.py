"""`orbitq compare`."""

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
    working,
)
from orbitq.cli.flags import (
    BudgetOption,
    PrecisionOption,
    SeedOption,
    ToleranceOption,
    option,
)


def compare(
    model: ModelArgument,
    settings: SetOption = None,
    methods: Annotated[
        list[str] | None, option("NAME", "Only this method, or simulation; may be repeated.", flag="--method")
    ] = None,
    tolerance: ToleranceOption = 1e-9,
    precision: PrecisionOption = 0.01,
    budget: BudgetOption = None,
    seed: SeedOption = None,
    out: Annotated[Path | None, option("FILE", "Also write the table, as .csv, .tex or .json.")] = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    limits: LimitOption = None,
) -> None:
    """Hold every method that applies against the exact answer."""
    from orbitq.studies.compare.result import table_ending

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
