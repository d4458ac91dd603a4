"""What `sensitivity` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from orbitq.files import PathLike
from orbitq.result import Document, Estimate

if TYPE_CHECKING:
    import polars


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity(Document):
    """Derivatives of measures in parameters, as `derivatives[measure][parameter]`.

    Attributes:
        measures: The value and error of each measure.
        elasticities: The percent by which a measure moves for one percent in a parameter; None if it is 0.
        errors: An estimate of each derivative's absolute error.
        skipped: Why a parameter, a measure, or a "measure in parameter" has no derivative.
        derivatives: For each measure, its derivative in each parameter.
        title: The model's title.
        parameters: The value of each parameter.
        warnings: What to know before relying on it. Python prints none of them.
    """

    title: str
    parameters: dict[str, Any]
    measures: dict[str, Estimate]
    derivatives: dict[str, dict[str, float]]
    elasticities: dict[str, dict[str, float | None]]
    errors: dict[str, dict[str, float]]
    skipped: dict[str, str]
    shown: list[str]  # the measures, the most telling first
    warnings: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        keys = ("title", "parameters", "measures", "derivatives", "elasticities", "errors", "skipped")
        return {"format": 1, **self._plain(*keys, "warnings")}

    def to_frame(self) -> "polars.DataFrame":
        """A row for each pair, with the columns measure, parameter, derivative, error and elasticity."""
        import polars as pl

        rows = [
            (measure, name, value, self.errors[measure][name], self.elasticities[measure][name])
            for measure, row in self.derivatives.items()
            for name, value in row.items()
        ]
        numbers = dict.fromkeys(("derivative", "error", "elasticity"), pl.Float64)
        return pl.DataFrame(rows, {"measure": pl.String, "parameter": pl.String, **numbers}, orient="row")

    def save(self, path: PathLike) -> None:
        """Write the rows of `to_frame` as CSV, TSV, xlsx or Parquet, by the file's ending."""
        from orbitq.sheets.writing import write_table

        write_table(self.to_frame(), path)
