"""What `boundary` returns."""

from dataclasses import dataclass, field
from typing import Any

from orbitq.result import Document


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

    def to_dict(self) -> dict[str, Any]:
        keys = ("parameter", "value", "error", "stable", "proven", "whole", "range")
        keys_of_region = ["region"] * (self.region is not None)
        return {"format": 1, **self._plain("title", *keys, *keys_of_region, "parameters", "warnings")}
