"""What every method returns."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.errors import InputError, did_you_mean, located
from orbitq.files import PathLike, decode, read_bytes, write_file
from orbitq.views import show

if TYPE_CHECKING:
    import polars
    from matplotlib.figure import Figure


def plain(data: Any) -> Any:
    """`data` as strict JSON holds it: lists for arrays, "inf" for an infinity, None for NaN."""
    if isinstance(data, np.ndarray | np.generic):
        finite = data.dtype.kind in "fiub" and np.isfinite(data).all()
        return data.tolist() if finite else plain(data.tolist())
    if isinstance(data, Estimate):
        return data.to_dict()
    if isinstance(data, Mapping):
        return {key: plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [plain(item) for item in data]
    if isinstance(data, float) and not math.isfinite(data):
        return None if math.isnan(data) else str(data)
    return data


def _restored(data: Any) -> Any:
    if isinstance(data, list):
        return [_restored(item) for item in data]
    if isinstance(data, dict):
        return {key: _restored(value) for key, value in data.items()}
    return float(data) if data in ("inf", "-inf") else data


class Document:
    """What a command gives. It shows as a table in a terminal or a notebook, and has JSON and a figure."""

    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The content as plain data."""
        raise NotImplementedError

    def _plain(self, *keys: str) -> dict[str, Any]:
        """These attributes as plain data."""
        return {key: plain(getattr(self, key)) for key in keys}

    def to_json(self) -> str:
        """The document that the command prints with `--json`."""
        return json.dumps(self.to_dict(), allow_nan=False)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """The Matplotlib figure, which is also written to `path` (PNG, SVG or PDF) if that is given."""
        return show(self, "plot", path)

    def __repr__(self) -> str:
        return show(self, "text")

    def _repr_html_(self) -> str:
        return show(self, "html")


@dataclass(frozen=True)
class Estimate:
    """A value with its error. `float(estimate)` is the value.

    Attributes:
        value: The value.
        error: Its absolute error: a bound if exact, a 95% half-width if simulated, and None if not known.

    Examples:
        >>> estimate = orbitq.solve("call_center").measures["throughput"]
        >>> abs(estimate.value - 2) <= estimate.error
        True
    """

    value: float
    error: float | None

    def __float__(self) -> float:
        return self.value

    def to_dict(self) -> dict[str, Any]:
        return plain({"value": self.value, "error": self.error})


@dataclass(frozen=True, eq=False)
class Joint:
    """The joint distribution of the state variables.

    Attributes:
        variables: Their names.
        states: A row for each state, with a column for each variable.
        probabilities: The probability of each row.
    """

    variables: tuple[str, ...]
    states: Ints
    probabilities: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Document):
    """The long-run answer of one method for one model. `result["mean_orbit"]` is that measure's value.

    Attributes:
        measures: The value and error of each measure.
        distributions: For each state variable, the probabilities of its values from its `min` up.
        minimums: The `min` of each variable for which it is not 0.
        diagnostics: How the answer was reached. The keys depend on the method, and may change.
        joint: The joint law where the method gives it. It is not stored in JSON.
        title: The model's title.
        method: The method, such as "exact" or "simulation".
        parameters: The value of each parameter.
        warnings: What to know before relying on it. Python prints none of them.

    Examples:
        >>> orbitq.solve("call_center").save("result.json")
        >>> result = orbitq.Result.load("result.json")
        >>> round(result["utilization"], 6), len(result.distributions["busy"])
        (0.72, 6)
    """

    title: str
    method: str
    parameters: dict[str, Any]
    measures: dict[str, Estimate]
    distributions: dict[str, Floats]
    minimums: dict[str, int] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    joint: Joint | None = None

    def __getitem__(self, measure: str) -> float:
        if measure not in self.measures:
            raise KeyError(f"there is no measure '{measure}'. {did_you_mean(str(measure), self.measures)}")
        return self.measures[measure].value

    def to_dict(self) -> dict[str, Any]:
        laws = ("distributions", "minimums") if self.minimums else ("distributions",)
        keys = ("title", "method", "parameters", "measures", *laws, "diagnostics", "warnings")
        return {"format": 1, **self._plain(*keys)}

    def to_frame(self) -> "polars.DataFrame":
        """The measures as a Polars data frame with the columns measure, value and error."""
        import polars as pl

        rows = [(name, estimate.value, estimate.error) for name, estimate in self.measures.items()]
        return pl.DataFrame(
            rows, {"measure": pl.String, "value": pl.Float64, "error": pl.Float64}, orient="row"
        )

    def save(self, path: PathLike) -> None:
        """Write the JSON document."""
        write_file(path, self.to_json() + "\n")

    @staticmethod
    def load(path: PathLike) -> "Result":
        """The result in a file written by `save` or by `--json`."""
        data = read_bytes(path)
        with located(str(path)):
            text, _ = decode(data)
            try:
                document = json.loads(text)
                if document["format"] == 1:
                    return _from_format_1(document)
            except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError) as error:
                raise InputError(f"not a result ({error!r}). Give a file written by --json.") from None
            raise InputError(
                f"this orbitq reads results of format 1, not {document['format']!r}. Upgrade it."
            )


def _from_format_1(document: dict[str, Any]) -> Result:
    def estimate(entry: dict[str, Any]) -> Estimate:
        value, error = entry["value"], entry["error"]
        return Estimate(math.nan if value is None else float(value), None if error is None else float(error))

    return Result(
        title=document["title"],
        method=document["method"],
        parameters=_restored(document["parameters"]),
        measures={name: estimate(entry) for name, entry in document["measures"].items()},
        distributions={name: np.array(law, dtype=float) for name, law in document["distributions"].items()},
        minimums=dict(document.get("minimums", {})),
        diagnostics=_restored(document["diagnostics"]),
        warnings=list(document["warnings"]),
    )
