"""Predictions beside what happened, for each day or hour, and their errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.planning.backtest.inputs import Period
from orbitq.planning.backtest.replay import Runs
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.logs.outcomes import ABANDONED
from orbitq.sheets.instants import HOUR

MEASURES = ("abandon_probability", "mean_wait")
MODELS = ("predicted", "erlang_a", "erlang_c")
FEWEST_CALLS = 20  # in a day or an hour that counts toward the errors


def score(
    period: Period, calls: Calls, runs: Runs, formulas: Mapping[str, Floats], firsts: Ints
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """A row for each run of hours that begins at one of `firsts`, and the errors over those rows.

    `formulas` has the hang-ups and the seconds waited in each hour, by each of the other models.
    """

    def summed(hourly: Floats | Ints) -> Floats:
        return np.add.reduceat(hourly, firsts, axis=-1)

    counts, (staffed, worked) = summed(period.calls), map(summed, period.staffing())
    fitted, varied = summed(runs.fitted) / counts, summed(runs.varied) / counts
    # With this rule, one more run falls between the two with just the chance that they span.
    low, high = np.quantile(varied, [0.025, 0.975], axis=0, method="weibull")
    happened = summed(_what_happened(period, calls))
    actual = happened[:2] / [counts, np.where(happened[2] > 0, happened[2], np.nan)]
    values = {"actual": actual, "predicted": fitted.mean(axis=0), "low": low, "high": high}
    values |= {name: summed(totals) / counts for name, totals in formulas.items()}
    rows = [
        {
            "calls": int(counts[row]),
            "agents": float(worked[row] / max(staffed[row], 1e-9)),
            **{name: _by_measure(each[:, row]) for name, each in values.items()},
        }
        for row in range(len(firsts))
    ]
    counted = (counts >= min(FEWEST_CALLS, counts.max())) & np.isfinite(actual)

    def mean(cells: Floats) -> dict[str, float | None]:
        known = counted & np.isfinite(cells)
        return _by_measure(
            np.where(known, cells, 0).sum(axis=1) / np.where(known.any(axis=1), known.sum(axis=1), np.nan)
        )

    errors = {
        "count": int(counted[0].sum()),
        **{name: mean(np.abs(values[name] - actual)) for name in MODELS},
        "chance": mean(np.abs(fitted - values["predicted"]).mean(axis=0)),
        "bias": mean(values["predicted"] - actual),
        "covered": mean(((low <= actual) & (actual <= high)).astype(float)),
        "erlang_c_unstable": int((counted[0] & np.isnan(values["erlang_c"][1])).sum()),
    }
    return rows, errors


def _what_happened(period: Period, calls: Calls) -> Floats:
    """The hang-ups, the seconds waited and the number of known waits, in each hour."""
    hours = np.searchsorted(period.hours, calls.arrivals // HOUR * HOUR)
    columns = calls.outcomes == ABANDONED, np.nan_to_num(calls.waits), np.isfinite(calls.waits)
    return np.array([np.bincount(hours, each, len(period.hours)) for each in columns])


def _by_measure(values: Floats) -> dict[str, float | None]:
    return {
        name: None if np.isnan(value) else float(value) for name, value in zip(MEASURES, values, strict=True)
    }
