"""What `compare` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from orbitq.errors import did_you_mean
from orbitq.files import PathLike, ending_of, for_excel, write_file
from orbitq.result import Document, Result, plain
from orbitq.views import show

if TYPE_CHECKING:
    import polars

ENDINGS = ("csv", "tex", "json")


@dataclass(frozen=True, eq=False, kw_only=True)
class Compared:
    """One method's result, and how far it is from the reference.

    Attributes:
        seconds: The time that it took.
        relative_errors: |value − reference| / |reference| of each measure; inf if only the reference is 0.
        kolmogorov: For each variable, the greatest gap between the two distribution functions.
        cosine: The cosine similarity of the joint laws, or None if one of them is not known.
        far_off: The measures that are more than 10% off, beyond what the errors of both can explain.
        result: The method's own result.
    """

    result: Result
    seconds: float
    relative_errors: dict[str, float]
    kolmogorov: dict[str, float]
    cosine: float | None
    far_off: list[str]

    def to_dict(self) -> dict[str, Any]:
        distances = {name: {"kolmogorov": gap} for name, gap in self.kolmogorov.items()}
        if self.cosine is not None:
            distances.setdefault("joint", {})["cosine"] = self.cosine
        own = {"distances": distances, "relative_errors": self.relative_errors, "far_off": self.far_off}
        return {**self.result.to_dict(), **plain(own), "seconds": self.seconds}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Document):
    """The methods side by side. `comparison["diffusion"]` is that method's entry.

    Attributes:
        results: An entry for each method that applies, the reference first.
        skipped: Why each other method gave no answer.
        warnings: What to know before relying on it. Python prints none of them.
    """

    results: list[Compared]
    skipped: dict[str, str]
    warnings: list[str]

    @property
    def reference(self) -> Result:
        """The exact answer, or a simulation where there is none."""
        return self.results[0].result

    def __getitem__(self, method: str) -> Compared:
        entries = {entry.result.method: entry for entry in self.results}
        if method not in entries:
            raise KeyError(
                self.skipped.get(method) or f"'{method}' was not run. {did_you_mean(str(method), entries)}"
            )
        return entries[method]

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": 1,
            "title": self.reference.title,
            "parameters": plain(self.reference.parameters),
            "reference": self.reference.method,
            "results": [entry.to_dict() for entry in self.results],
            "skipped": self.skipped,
            "warnings": self.warnings,
        }

    def to_frame(self) -> "polars.DataFrame":
        """A row for each method: its time, its distances, and each measure with its relative error."""
        import polars as pl

        rows = []
        for entry in self.results:
            row = {"method": entry.result.method, "seconds": entry.seconds, "cosine": entry.cosine}
            row |= {f"kolmogorov({name})": distance for name, distance in entry.kolmogorov.items()}
            for name, estimate in entry.result.measures.items():
                column = f"value({name})" if name in row else name
                row |= {column: estimate.value, f"relative_error({name})": entry.relative_errors.get(name)}
            rows.append(row)
        return pl.DataFrame(
            rows, {name: pl.String if name == "method" else pl.Float64 for row in rows for name in row}
        )

    def save(self, path: PathLike) -> None:
        """Write the table as CSV or LaTeX, or the document as JSON, by the file's ending."""
        ending = ending_of(path, ENDINGS, "comparison")
        if ending == "csv":
            write_file(path, for_excel(self.to_frame().write_csv()))
        else:
            write_file(path, show(self, "latex") if ending == "tex" else self.to_json() + "\n")
