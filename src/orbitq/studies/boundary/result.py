"""What `boundary` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from orbitq.result import Document

if TYPE_CHECKING:
    import polars


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Boundary(Document):
    """The edge of stability in one parameter.

    Attributes:
        parameter: The parameter's name.
        value: Where stability ends. For a whole number, the last value that is stable.
        error: The absolute error of `value`.
        stable: On which side the model is stable: "below" or "above". With a `region`, it may also be
            "everywhere" or "nowhere", and there is then no `value`.
        proven: Whether a Lyapunov function was found on each side, within the error.
        whole: Whether the parameter takes whole numbers only.
        range: The ends of the range that was searched.
        region: With a second parameter: its name as `parameter`, and `points`, each with that parameter's
            value as `at`, and with the `value`, `error` and `stable` there.
        title: The model's title.
        parameters: The model's own value of each parameter.
        warnings: What to know before relying on it.
    """

    title: str
    parameters: dict[str, Any]
    parameter: str
    value: float | None
    error: float | None
    stable: str
    proven: bool
    whole: bool
    range: tuple[float, float]
    region: dict[str, Any] | None = None
    warnings: list[str] = field(default_factory=list)

    def to_frame(self) -> "polars.DataFrame":
        """The edge as a Polars data frame, with a row for each point of the region if there is one."""
        import polars as pl

        points = self.region["points"] if self.region else [vars(self)]
        second = {self.region["parameter"]: [each["at"] for each in points]} if self.region else {}
        found = {self.parameter: "value", "its error": "error", "stable side": "stable"}
        return pl.DataFrame(
            second | {name: [p[key] for p in points] for name, key in found.items()}, strict=False
        )

    def to_dict(self) -> dict[str, Any]:
        keys = ("parameter", "value", "error", "stable", "proven", "whole", "range")
        keys_of_region = ["region"] * (self.region is not None)
        return {"format": 1, **self._plain("title", *keys, *keys_of_region, "parameters", "warnings")}
