"""What `fit` returns."""

from dataclasses import asdict, dataclass
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from orbitq.errors import InputError, did_you_mean
from orbitq.files import PathLike, write_file
from orbitq.planning.fitting.details import FitDetails
from orbitq.planning.fitting.model_file import model_text
from orbitq.planning.reading import Reading
from orbitq.result import Document, Estimate, plain
from orbitq.sheets.instants import DAY, label
from orbitq.sheets.sheet import LeftOut

if TYPE_CHECKING:
    from orbitq.stations.station import Station


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Document):
    """What a log shows. `fit["mean_service"]` is that estimate's value.

    Attributes:
        estimates: The value and the 95% half-width of each, in seconds.
        columns: The column that was taken for each role.
        reading: The `format` that the log has, the `units` of its columns, and `notes` on what was added up.
        rows: The number of calls that were used, once the rows of each are merged.
        left_out: The other rows, by `reason`, with their number (`rows`) and first `lines`.
        source: The name of the log.
        warnings: What to know before relying on it. Python prints none of them.
    """

    source: str
    estimates: dict[str, Estimate]
    columns: dict[str, str]
    reading: Reading
    rows: int
    left_out: list[LeftOut]
    warnings: list[str]
    _parts: FitDetails

    def __getitem__(self, name: str) -> float:
        if name not in self.estimates:
            raise KeyError(f"there is no estimate '{name}'. {did_you_mean(str(name), self.estimates)}")
        return self.estimates[name].value

    def to_toml(self) -> str:
        """The text of the commented model file. It needs the servers, and service times or their mean."""
        if self._parts.missing:
            raise InputError(
                f"a model needs what the log does not hold. Give {' and '.join(self._parts.missing)}."
            )
        return model_text(
            PurePath(self.source).name, self.estimates, self._parts, [*self.reading.notes, *self.warnings]
        )

    def save(self, path: PathLike) -> None:
        """Write the model file."""
        write_file(path, self.to_toml())

    @property
    def model(self) -> "Station":
        """The station that the model file states."""
        from orbitq.loading import loads

        return loads(self.to_toml())  # type: ignore[return-value]

    @property
    def schedule(self) -> pl.DataFrame:
        """The parameter `arrival_rate` by time of day, as `transient` takes it.

        It has `servers` too if the log shows who was on duty, unless their number was given.
        """
        profile, duty = self._parts.profile, self._parts.duty
        starts = [label(start % DAY, "clock") for start in profile.starts.tolist()]
        frame = pl.DataFrame({"time": starts, "arrival_rate": profile.rates})
        if duty and self._parts.servers is None:
            return frame.with_columns(servers=np.maximum(duty.profile.round(), profile.rates > 0).astype(int))
        return frame

    def to_dict(self) -> dict[str, Any]:
        parts, bursts, profile = self._parts, self._parts.bursts, self._parts.profile
        arrivals = {
            "kind": "poisson" if len(bursts.multiples) == 1 else "mmpp",
            "verdict": bursts.verdict,
            "phases": len(bursts.multiples),
            "rate_multiples": [each.to_dict() for each in bursts.multiples],
            "mean_stays": [each.to_dict() for each in bursts.stays],
            "generator": bursts.generator,
            "bic": {str(phases): value for phases, value in bursts.criteria.items()},
            "gap_scv": bursts.gap_scv,
            "window": parts.window,
            "open_time": parts.open_time,
            "redials": parts.redials,
        }
        checks = {
            name: {
                "at": each.points,
                "observed": each.observed,
                "fitted": each.fitted,
                "poor": bool(each.complaint),
            }
            for name, each in parts.checks.items()
        }
        service, duty = parts.behavior.service, parts.duty
        classes = [
            {
                **{key: getattr(each, key) for key in ("name", "label", "calls", "share", "priority")},
                "mean_service": each.service and each.service.mean,
                "mean_patience": each.patience and each.patience.mean,
            }
            for each in parts.behavior.classes
        ]
        document = {
            "format": 1,
            "estimates": {name: estimate.to_dict() for name, estimate in self.estimates.items()},
            "columns": self.columns,
            "reading": asdict(self.reading),
            "rows": self.rows,
            "left_out": [asdict(entry) for entry in self.left_out],
            "arrivals": arrivals,
            "service_law": service.name if service else None,
            "classes": classes,
            "agents": duty and {"named": duty.agents, "shifts": duty.shifts, "on_duty": duty.profile},
            "profile": {
                **self.schedule.to_dict(as_series=False),
                "error": profile.errors,
                "daily": profile.daily,
            },
            "checks": checks,
            "model": None if parts.missing else self.to_toml(),
            "warnings": self.warnings,
        }
        return plain(document)

    def to_frame(self) -> pl.DataFrame:
        """The estimates, with the columns estimate, value and error."""
        rows = [(name, each.value, each.error) for name, each in self.estimates.items()]
        return pl.DataFrame(
            rows, {"estimate": pl.String, "value": pl.Float64, "error": pl.Float64}, orient="row"
        )
