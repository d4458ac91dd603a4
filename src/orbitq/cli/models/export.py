"""`orbitq export`."""

import json
from pathlib import Path
from typing import Annotated

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import option
from orbitq.cli.output import warn, working
from orbitq.cli.parsing import load_model

EXAMPLE = "orbitq export call_center --out center.prism"


def export(
    model: flags.Model,
    to: Annotated[
        str, option("prism|mtx", "The PRISM language, or Matrix Market and a list of states.")
    ] = "prism",
    out: Annotated[Path | None, option("FILE", "The file to write.", default="print it")] = None,
    settings: flags.Settings = None,
    tolerance: Annotated[float, option("SHARE", "The relative error that sets the cut-offs.")] = 1e-9,
    as_json: flags.Json = False,
    limits: flags.Limit = None,
) -> None:
    """Write the model's Markov chain for another tool."""
    with working(limits):
        exported = orbitq.export(load_model(model, settings), to=to, tolerance=tolerance)
        files = [str(path) for path in exported.save(out)] if out else []
    warn(exported.warnings)
    if as_json:
        content = {"files": files} if out else {"text": exported.text, "states": exported.states}
        print(
            json.dumps({"format": 1, "cutoffs": exported.cutoffs, **content, "warnings": exported.warnings})
        )
    elif out:
        print(f"Wrote {' and '.join(files)}")
    else:
        warn(["The list of states is written only with --out or --json."] if exported.states else [])
        print(exported.text, end="")
