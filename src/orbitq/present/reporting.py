"""`report`: one HTML file that says what a model is and what it does, and needs nothing else to be read."""

import contextvars
import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orbitq import progress
from orbitq.errors import InputError, LimitError, saving
from orbitq.files import PathLike, write_file
from orbitq.model.chain import Chain
from orbitq.policies.applying import under_policy
from orbitq.policies.policy import Policy
from orbitq.present import pages
from orbitq.present.canvas import Figure
from orbitq.present.results.distributions import distributions_figure
from orbitq.present.tables import Table, result_table
from orbitq.result import Document
from orbitq.stations.station import Station
from orbitq.studies.compare.command import NEXT_METHOD, compare
from orbitq.studies.compare.result import Comparison
from orbitq.version import __version__

if TYPE_CHECKING:
    import polars

_LEAST_SECONDS = 3.0  # that an approximation is given, however quick the reference was


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report(Document):
    """A model's report.

    Attributes:
        html: The page.
        comparison: The results that it shows. `comparison.reference` gives its measures.
        warnings: Those of the reference.
    """

    html: str
    comparison: Comparison
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return self.comparison.to_dict()

    def to_frame(self) -> "polars.DataFrame":
        """The measures as a Polars data frame with the columns measure, value and error."""
        return self.comparison.reference.to_frame()

    def save(self, path: PathLike) -> None:
        """Write the page."""
        _check_ending(path)
        write_file(path, self.html.encode(errors="replace"))


def report_table(document: Report) -> Table:
    return result_table(document.comparison.reference)


def report_figure(document: Report) -> Figure:
    return distributions_figure(document.comparison.reference)


def framed(document: Report) -> str:
    """The page in a frame of its own, for a notebook."""
    return str(pages.render("frame.html", page=document.html))


def report(
    model: Station | Chain | PathLike,
    *,
    out: PathLike | None = None,
    tolerance: float = 1e-9,
    precision: float = 0.01,
    seed: int | None = None,
    policy: Policy | PathLike | None = None,
) -> Report:
    """A page with the model's diagram, parameters, measures, distributions, methods and file.

    The measures are exact, or simulated where there is no exact answer.

    Args:
        model: A model, its file, or the name of a bundled example.
        out: The HTML file to write.
        tolerance: As for `solve`.
        precision: As for `simulate`.
        seed: As for `simulate`.
        policy: A policy file, or `control(...).policy`, for a model that has `decisions`.

    Returns:
        The page as `html`, and the results that it shows.

    Raises:
        UnstableError: There is no steady state. No file is written.

    Examples:
        >>> page = orbitq.report("erlang_b", out="erlang_b.html")
        >>> page.comparison.reference.method
        'exact'
    """
    model = under_policy(model, policy)
    if out is not None:
        _check_ending(out)
    with progress.watching(_Timekeeper()):
        comparison = compare(model, tolerance=tolerance, precision=precision, seed=seed, time_limit=math.inf)
    progress.report("Drawing the report")
    result = comparison.reference
    if result.method == "exact":
        command = "orbitq solve model.toml" + f" --tolerance {tolerance:g}" * (tolerance != 1e-9)
    else:
        command = f"orbitq compare model.toml --precision {precision:g} --seed {result.diagnostics['seed']}"
    compared = len(comparison.results) > 1
    html = pages.render(
        "report.html",
        title=model.title or "Queueing model",
        version=__version__,
        simulated=result.method != "exact",
        headlines=pages.headlines_html(model, result),
        warnings=pages.warnings_html(result.warnings),
        diagram=pages.diagram_html(model),
        parameters=pages.parameters_html(model, result) if result.parameters else "",
        measures=pages.measures_html(model, result),
        distributions=pages.distributions_html(model, result),
        comparison=pages.comparison_html(model, comparison),
        compared=pages.figure_html(comparison, "Each method's distribution functions") if compared else "",
        cautions=pages.warnings_html([each for each in comparison.warnings if each not in result.warnings]),
        command=command,
        text=model.to_toml(),
    )
    document = Report(html=str(html), comparison=comparison, warnings=result.warnings)
    if out is not None:
        with saving(document):
            document.save(out)
    return document


def _check_ending(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report's file must end in .html. For a PDF, print it from a browser.")


class _Timekeeper:
    """A watcher that stops an approximation once it has taken longer than the reference did.

    `compare` then lists that method as skipped, with the reason. Compiling is not counted.
    """

    def __init__(self) -> None:
        self._outside = contextvars.copy_context()
        self._last = time.monotonic()
        self._compiling = False
        self._spent = 0.0
        self._allowed = math.inf

    def __call__(self, task: str, done: float | None) -> None:
        self._outside.run(progress.report, task, done)
        now = time.monotonic()
        self._spent += 0 if self._compiling else now - self._last
        self._last, self._compiling = now, task == progress.COMPILING
        if task.startswith(NEXT_METHOD):
            if task.removeprefix(NEXT_METHOD) not in ("exact", "simulation"):
                if math.isinf(self._allowed):
                    self._allowed = max(_LEAST_SECONDS, self._spent)
                self._spent = 0.0
        elif self._spent > self._allowed and not self._compiling:
            raise LimitError(f"it was stopped after {self._allowed:.0f} s. `orbitq compare` can wait longer.")
