"""`orbitq reproduce`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import option
from orbitq.cli.output import show, showing_anyway, working
from orbitq.errors import saving

EXAMPLE = "orbitq reproduce variable_rate --out paper"
_PAPERS = "feedback, hysteresis, hyperexponential_retrial, variable_rate or negative_customers"


def reproduce(
    paper: Annotated[str | None, typer.Argument(metavar="PAPER", help=f"{_PAPERS}.  [default: all]")] = None,
    out: Annotated[Path | None, option("FOLDER", "Also write each table and figure to a file there.")] = None,
    formats: Annotated[
        list[str] | None,
        option("KIND", "png, svg, pdf, csv or tex; may be repeated.", default="png and csv", flag="--format"),
    ] = None,
    seed: Annotated[int, option("N", "The seed of the table that is simulated.")] = 1,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    limits: flags.Limit = None,
) -> None:
    """Recompute the tables and figures of five published papers.

    Each value is set beside the published one.
    """
    from orbitq.papers.reproducing import prepare_folder

    if out is not None:
        prepare_folder(out, formats or None)
    elif formats:
        raise orbitq.InputError("--format says what to write, so it needs --out FOLDER.")
    with showing_anyway(as_json, plot), working(limits):
        reproduction = orbitq.reproduce(paper, seed=seed)
        with saving(reproduction):
            files = [] if out is None else reproduction.save(out, formats=formats or None)
    show(reproduction, as_json, plot)
    if out is not None:
        print(f"Wrote {len(files)} file{'s' * (len(files) != 1)} in {out}", file=sys.stderr)
