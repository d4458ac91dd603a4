"""`sweep`: a model's measures at every point of a grid of parameters."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from orbitq import progress
from orbitq.errors import FileInUseError, NotApplicableError, saving
from orbitq.files import PathLike, append_file, for_excel, write_file
from orbitq.loading import as_model
from orbitq.model.chain import Chain
from orbitq.parallel import check_workers
from orbitq.stations.station import Station
from orbitq.studies.method import choose_method
from orbitq.studies.parameters import Point, grid, point_text, read_ranges
from orbitq.studies.points import OK, PointOutcome, chosen_measures, solve_points
from orbitq.studies.sweep.journal import Journal
from orbitq.studies.sweep.result import Sweep, csv_text, is_csv

_MOST_WARNINGS = 10


def sweep(
    model: Station | Chain | PathLike,
    over: Mapping[str, str | Iterable[Any]],
    *,
    method: str = "exact",
    measures: Sequence[str] | None = None,
    tolerance: float = 1e-9,
    precision: float | None = None,
    horizon: float | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
) -> Sweep:
    """The measures at every combination of some parameters' values.

    A point that is unstable or fails is a row with that status.

    Args:
        model: A model, its file, or the name of a bundled example.
        over: For each parameter (or entry, as "rates[0]") its values, or text such as "1:2:0.1" or "1,2,5".
        method: One that `solve` takes, or "simulation", which uses the same random numbers at every point.
        measures: The measures to keep (all).
        tolerance: As for `solve`.
        precision: As for `simulate`.
        horizon: As for `simulate`.
        seed: As for `simulate`.
        out: A CSV, TSV, xlsx or Parquet file. Rows are saved as they finish, and the same call resumes.
        jobs: The most processes to use (one for each core).
        executor: Where to run instead, such as a Dask client's `get_executor()`.

    Returns:
        A row for each point, with its measures and its status.

    Examples:
        >>> table = orbitq.sweep("call_center", {"speed": [1, 1.5, 2]})
        >>> table["mean_busy"].round(3).tolist()
        [3.6, 2.4, 1.8]
    """
    model = as_model(model)
    chosen = choose_method(method, tolerance, precision, horizon, seed)
    check_workers(jobs, executor)
    ranges: dict[str, Any] = read_ranges(model, over, intervals=False)
    points, order = grid(ranges)
    kept, shown = chosen_measures(model, measures)
    grows = out is not None and is_csv(out)  # refuses an unknown ending before any work
    journal = None if out is None else Journal(Path(out), model, ranges, chosen)
    chosen = journal.method if journal else chosen.seeded()
    done = {place: each for place, each in journal.outcomes.items() if place < len(points)} if journal else {}
    table = Sweep(
        title=model.title,
        method=chosen.name,
        parameters={name: value for name, value in model._scope().parameters.items() if name not in ranges},
        over=ranges,
        measures=kept,
        shown=shown,
        chosen=bool(measures),
        points=points,
        outcomes=[],
        seed=chosen.seed,
    )
    notes = [f"Resumed: {len(done):,} of {len(points):,} rows were done already."] if done else []
    ordered = [points[place] for place in order]
    growing = _GrowingFile(Path(out), table, ordered) if out is not None and grows else None
    runs = solve_points(model, chosen, ordered, "Sweeping", jobs=jobs, executor=executor, skip=set(done))
    with closing(runs):
        for run in runs:
            done.update(run)
            if journal:
                journal.add(run)
            if growing:
                growing.add(run, done)
    outcomes = [outcome for _, outcome in sorted((order[place], each) for place, each in done.items())]
    applies = any(map(_applies, outcomes))
    table = replace(table, outcomes=outcomes, warnings=[*notes, *gathered_warnings(points, outcomes)])
    if out is not None and applies:
        kept_rows = "The rows are kept: once it is closed, the same sweep writes them without solving again."
        with saving(table, kept_rows):
            table.save(out)
    if journal:
        journal.remove()
    if not applies:
        raise NotApplicableError(outcomes[0].status)
    return table


def _applies(outcome: PointOutcome) -> bool:
    return outcome.refusal != NotApplicableError.__name__


class _GrowingFile:
    """A CSV file that gains the rows as they finish. An older file stays until the first row comes.

    If another program takes hold of the file, it stops growing. The journal has the rows all the same.
    """

    def __init__(self, path: Path, table: Sweep, points: Sequence[Point]) -> None:
        self._path, self._table, self._points = path, table, points
        self._begun = self._held = False

    def add(self, run: list[tuple[int, PointOutcome]], done: Mapping[int, PointOutcome]) -> None:
        if self._held:
            return
        try:
            if self._begun:
                append_file(self._path, self._text(run))
            elif any(_applies(outcome) for _, outcome in run):
                write_file(self._path, for_excel(csv_text([self._table.columns]) + self._text(done.items())))
                self._begun = True
        except FileInUseError:
            self._held = True
            progress.report(f"Another program holds {self._path}. Close it there before the sweep ends")

    def _text(self, outcomes: Iterable[tuple[int, PointOutcome]]) -> str:
        return csv_text(self._table.cells(self._points[place], outcome) for place, outcome in outcomes)


def gathered_warnings(points: Sequence[Point], outcomes: Sequence[PointOutcome]) -> list[str]:
    """Each warning once, with where it arose."""
    counts = Counter(warning for outcome in outcomes for warning in dict.fromkeys(outcome.warnings))
    solved = sum(outcome.status == OK for outcome in outcomes)
    warnings = []
    for warning, count in counts.most_common(_MOST_WARNINGS):
        first = next(point for point, each in zip(points, outcomes, strict=True) if warning in each.warnings)
        place = f"At {point_text(first)}{f' and {count - 1:,} more' * (count > 1)}: "
        warnings.append(warning if count == solved else place + warning)
    if len(counts) > _MOST_WARNINGS:
        warnings.append(
            f"There are {len(counts) - _MOST_WARNINGS:,} more warnings. Solve a point to see its own."
        )
    return warnings
