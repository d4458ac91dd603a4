"""`orbitq control`."""

from pathlib import Path
from typing import Annotated

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import option
from orbitq.cli.output import show, showing_anyway, working
from orbitq.cli.parsing import load_model

EXAMPLE = "orbitq control gears --minimize cost"


def control(
    model: flags.Model,
    minimize: Annotated[
        str | None, option("MEASURE", "Make this least. It must be linear in means, probabilities and rates.")
    ] = None,
    maximize: Annotated[str | None, option("MEASURE", "Make this greatest instead.")] = None,
    subject_to: Annotated[
        list[str] | None, option("CONDITION", 'A constraint, such as "mean_orbit <= 2"; may be repeated.')
    ] = None,
    out: Annotated[Path | None, option("POLICY.csv", "Also write the policy, for --policy.")] = None,
    settings: flags.Settings = None,
    tolerance: flags.Tolerance = 1e-9,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    limits: flags.Limit = None,
) -> None:
    """Find the best action in every state of a model.

    The model lists what may be chosen under [decisions].
    """
    with showing_anyway(as_json, plot), working(limits):
        best = orbitq.control(
            load_model(model, settings),
            minimize=minimize,
            maximize=maximize,
            subject_to=subject_to or (),
            tolerance=tolerance,
            out=out,
        )
    show(best, as_json, plot)
