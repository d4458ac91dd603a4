"""What `staff` returns."""

from dataclasses import asdict, dataclass
from typing import Any

import polars as pl
from numpy.typing import NDArray

from orbitq.errors import did_you_mean
from orbitq.files import PathLike, write_file
from orbitq.planning.reading import Reading
from orbitq.result import Document, plain
from orbitq.sheets.writing import table_format, write_table
from orbitq.views import show


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan(Document):
    """A staffing plan. `plan["agents"]` is that column as an array.

    Attributes:
        intervals: A dictionary for each interval, in order of queue and of time.
        days: A dictionary for each day of each queue, with its hours and the service to all its callers.
        shifts: A dictionary for each shift on each day, with its `name` and the `count` of people on it.
        roster: The `cost` of the shifts, whether that is `proven` the least, and the intervals left
            `uncovered`.
        settings: The goal and the callers' behavior, with durations in seconds.
        totals: The calls, the hours of agents and the service, over all intervals.
        columns: The column of the forecast that was taken for each role.
        reading: The forecast's `format`, the `units` of its columns, and `notes` on what was added up.
        notes: How a model or an abandon rate was used.
        source: The name of the forecast.
        warnings: What to know before relying on it. Python prints none of them.
    """

    source: str
    intervals: list[dict[str, Any]]
    days: list[dict[str, Any]]
    shifts: list[dict[str, Any]]
    roster: dict[str, Any] | None
    settings: dict[str, Any]
    totals: dict[str, float]
    columns: dict[str, str]
    reading: Reading
    notes: list[str]
    warnings: list[str]

    def __getitem__(self, column: str) -> NDArray[Any]:
        if column not in self.intervals[0]:
            raise KeyError(f"there is no column '{column}'. {did_you_mean(str(column), self.intervals[0])}")
        return self._frame().cast({"queue": pl.String})[column].to_numpy()

    def to_dict(self) -> dict[str, Any]:
        keys = ("settings", "columns", "intervals", "days", "totals", "shifts", "roster", "notes", "warnings")
        return plain(
            {"format": 1, **{key: getattr(self, key) for key in keys}, "reading": asdict(self.reading)}
        )

    def _frame(self) -> pl.DataFrame:
        return pl.DataFrame(self.intervals, infer_schema_length=None).fill_nan(None)

    def to_frame(self) -> pl.DataFrame:
        """A Polars frame of the intervals, with `queue` if named and `interval_length` if it varies."""
        frame = self._frame()
        idle = {
            "queue": not frame["queue"].count(),
            "rostered": self.roster is None,
            "interval_length": frame["interval_length"].n_unique() == 1,
        }
        return frame.drop(name for name, drop in idle.items() if drop)

    def save(self, path: PathLike) -> None:
        """By the file's ending, write the intervals as CSV, TSV or Parquet, or the whole plan as xlsx."""
        if table_format(path) == "xlsx":
            write_file(path, show(self, "workbook"))
        else:
            write_table(self.to_frame(), path)
