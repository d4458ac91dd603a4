"""What `sweep` returns."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from orbitq.errors import did_you_mean
from orbitq.files import PathLike, for_excel, write_file
from orbitq.result import Document
from orbitq.studies.method import SIMULATION
from orbitq.studies.parameters import Point
from orbitq.studies.points import PointOutcome

if TYPE_CHECKING:
    import polars


def is_csv(path: PathLike) -> bool:
    """Whether `path` names a CSV file, which needs no Polars. An unknown format is refused."""
    if Path(path).suffix.lower() == ".csv":
        return True
    from orbitq.sheets.writing import table_format

    return table_format(path) == "csv"


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Document):
    """A row for each point of a grid. `sweep["cost"]` is a column as an array, with NaN where a point failed.

    Attributes:
        over: The values of each swept parameter. The last one changes fastest from row to row.
        measures: The names of the measures.
        rows: For each point the swept parameters, the measures (None where it failed) and `status`.
        errors: For each point the absolute error of each measure.
        seed: The seed that all points share, if they were simulated.
        title: The model's title.
        method: The method that solved the points.
        parameters: The value of each parameter that is not swept.
        points: The swept parameters' values at each point.
        warnings: What to know before relying on it. Python prints none of them.
    """

    title: str
    method: str
    parameters: dict[str, Any]
    over: dict[str, list[Any]]
    measures: list[str]
    shown: list[str]  # the measures, the most telling first
    chosen: bool  # whether the user picked them
    points: list[Point]
    outcomes: list[PointOutcome]
    seed: int | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        """A parameter that shares its name with another column has `_parameter` added."""
        errors = [f"{name}_error" for name in self.measures] if self.method == SIMULATION else []
        columns: list[str] = []
        for name in (*self.measures, "status", *errors):
            while name in columns or (name == "status" and len(columns) < len(self.measures)):
                name += "_"
            columns.append(name)
        return [*(f"{name}_parameter" if name in columns else name for name in self.over), *columns]

    def cells(self, point: Point, outcome: PointOutcome) -> list[Any]:
        errors = map(outcome.errors.get, self.measures) if self.method == SIMULATION else ()
        return [*point.values(), *map(outcome.values.get, self.measures), outcome.status, *errors]

    @property
    def _cells(self) -> list[list[Any]]:
        return list(map(self.cells, self.points, self.outcomes))

    @property
    def rows(self) -> list[dict[str, Any]]:
        columns = self.columns
        return [dict(zip(columns, cells, strict=True)) for cells in self._cells]

    @property
    def errors(self) -> list[Mapping[str, float | None]]:
        return [outcome.errors for outcome in self.outcomes]

    def __getitem__(self, column: str) -> np.ndarray:
        if column not in self.columns:
            raise KeyError(f"there is no column '{column}'. {did_you_mean(str(column), self.columns)}")
        place = self.columns.index(column)
        return np.array([math.nan if cells[place] is None else cells[place] for cells in self._cells])

    def to_dict(self) -> dict[str, Any]:
        keys = ("title", "method", "parameters", "over", "rows", "errors")
        seed = () if self.seed is None else ("seed",)
        return {"format": 1, **self._plain(*keys, *seed, "warnings")}

    def to_frame(self) -> "polars.DataFrame":
        """The rows as a Polars data frame. A parameter whose values are lists has them as text."""
        import polars as pl

        series = []
        for place, (name, cells) in enumerate(zip(self.columns, zip(*self._cells, strict=True), strict=True)):
            if any(isinstance(cell, str | list) for cell in cells):
                series.append(pl.Series(name, list(map(str, cells)), pl.String))
            elif place < len(self.over) and all(
                isinstance(cell, int) and abs(cell) < 2**63 for cell in cells
            ):
                series.append(pl.Series(name, cells, pl.Int64))
            else:
                series.append(
                    pl.Series(name, [cell if cell is None else float(cell) for cell in cells], pl.Float64)
                )
        return pl.DataFrame(series)

    def save(self, path: PathLike) -> None:
        """Write the rows as CSV, TSV, xlsx or Parquet, by the file's ending."""
        if is_csv(path):
            write_file(path, for_excel(csv_text([self.columns, *self._cells])))
        else:
            from orbitq.sheets.writing import write_table

            write_table(self.to_frame(), path)
