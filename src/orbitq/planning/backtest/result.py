"""What `backtest` returns."""

from dataclasses import asdict, dataclass
from typing import Any

import polars as pl

from orbitq.planning.reading import Reading
from orbitq.result import Document, Estimate
from orbitq.sheets.sheet import LeftOut


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest(Document):
    """Predictions beside what happened. Waits are in seconds.

    Attributes:
        days: For each, its `date`, `calls` and mean `agents` on duty; and its `abandon_probability` and
            `mean_wait` under `actual`, `predicted`, `low`, `high` (a 95% interval), `erlang_a` and
            `erlang_c`.
        hours: The same for each hour, with its `start`.
        errors: Under "days" and "hours": each model's mean absolute error, and the `chance` in it.
        estimates: What was fitted, with 95% half-widths.
        source: The name of the log that was predicted.
        fitted: Words for the calls that were fitted.
        columns: The column that was taken for each role.
        reading: The `format` that the log has, the `units` of its columns, and `notes` on what was added up.
        left_out: The rows that are no calls, by `reason`, with their number (`rows`) and first `lines`.
        warnings: What to know before relying on it. Python prints none of them.
    """

    days: list[dict[str, Any]]
    hours: list[dict[str, Any]]
    errors: dict[str, dict[str, Any]]
    estimates: dict[str, Estimate]
    source: str
    fitted: str
    columns: dict[str, str]
    reading: Reading
    left_out: list[LeftOut]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": 1,
            **self._plain("days", "hours", "errors", "estimates", "fitted", "columns"),
            "reading": asdict(self.reading),
            "left_out": [asdict(entry) for entry in self.left_out],
            "warnings": self.warnings,
        }

    def to_frame(self) -> pl.DataFrame:
        """A row for each day, whose `start` is empty, and then one for each hour."""
        days = [{"date": day["date"], "start": None, **day} for day in self.days]
        return pl.json_normalize([*days, *self.hours], separator="_", infer_schema_length=None)
