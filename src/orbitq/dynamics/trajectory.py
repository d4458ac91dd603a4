"""What `transient` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from orbitq.arrays import Floats
from orbitq.errors import did_you_mean
from orbitq.files import PathLike
from orbitq.result import Document, plain

if TYPE_CHECKING:
    import polars


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trajectory(Document):
    """Measures and distributions over time. `trajectory["mean_orbit"]` is that measure at each of the times.

    Attributes:
        times: When they are given.
        measures: The values of each measure; NaN at a time when its formula has none.
        errors: The absolute error of each of those values.
        distributions: For each state variable, a row for each time with its law from its `min` up.
        minimums: The `min` of each variable for which it is not 0.
        parameters: Those of the model as stated.
        scheduled: For each parameter that a schedule changes, its value at each of the times.
        shown: The measures that the table and the figure show.
        fixed: The measures that rest on `time_to` alone, and so are the same at every time.
        diagnostics: How the answer was reached. The keys may change.
        title: The model's title.
        warnings: What to know before relying on it. Python prints none of them.
    """

    title: str
    parameters: dict[str, Any]
    times: Floats
    measures: dict[str, Floats]
    errors: dict[str, Floats]
    distributions: dict[str, Floats]
    minimums: dict[str, int] = field(default_factory=dict)
    scheduled: dict[str, Floats] = field(default_factory=dict)
    shown: list[str] = field(default_factory=list)
    fixed: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __getitem__(self, measure: str) -> Floats:
        if measure not in self.measures:
            raise KeyError(f"there is no measure '{measure}'. {did_you_mean(str(measure), self.measures)}")
        return self.measures[measure]

    def to_dict(self) -> dict[str, Any]:
        document = {
            "format": 1,
            "title": self.title,
            "method": "exact",
            "parameters": self.parameters,
            "times": self.times,
            **({"scheduled": self.scheduled} if self.scheduled else {}),
            "measures": self.measures,
            "errors": self.errors,
            "distributions": self.distributions,
            **({"minimums": self.minimums} if self.minimums else {}),
            "diagnostics": self.diagnostics,
            "warnings": self.warnings,
        }
        return plain(document)

    def to_frame(self) -> "polars.DataFrame":
        """A row for each time, with the scheduled parameters and the measures."""
        import polars as pl

        columns = {**self.scheduled, **self.measures}
        clock = "time"
        while clock in columns:
            clock += "_"
        return pl.DataFrame({clock: self.times, **columns})

    def save(self, path: PathLike) -> None:
        """Write the rows of `to_frame` as CSV, TSV, xlsx or Parquet, by the file's ending."""
        from orbitq.sheets.writing import write_table

        write_table(self.to_frame(), path)
