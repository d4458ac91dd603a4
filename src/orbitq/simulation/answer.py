"""From what the runs found to the result that `simulate` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from orbitq.arrays import Floats
from orbitq.limits import current_limits, require_memory
from orbitq.result import Result, plain
from orbitq.simulation.analysis.long_run import Findings
from orbitq.simulation.analysis.replications import Curves
from orbitq.simulation.analysis.subjects import Subject
from orbitq.simulation.analysis.tallies import add_up

_PADDED_LENGTH = 1_000_000  # a bounded variable's distribution runs to its max, if that is no farther


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Course(Result):
    """A result that also has, in `transient`, the `times`, `measures` and `errors` at some points."""

    transient: Curves

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "transient": plain(vars(self.transient))}


def _distributions(
    subject: Subject, findings: Findings, warnings: list[str]
) -> tuple[dict[str, Floats], dict[str, int]]:
    """The law of each reported variable, and the value at which it begins if that is not 0."""
    laws: dict[str, Floats] = {}
    lows: dict[str, int] = {}
    for (name, each), law in zip(subject.observables.items(), findings.reading.total.laws, strict=False):
        low = int(min(each.low, law.values[0]))
        length = int(max(law.values[-1], each.high if each.high - low < _PADDED_LENGTH else low)) - low + 1
        if length > 2 * current_limits().states:
            warnings.append(f"The distribution of {name} spans {length:,} values, and is left out.")
            continue
        require_memory(8 * length, f"the distribution of {name}")
        laws[name] = add_up((law.values - low).astype(np.int64), law.weights / law.weights.sum(), length)
        lows |= {name: low} if low else {}
    return laws, lows


def simulated_result(
    title: str, subject: Subject, seed: int, findings: Findings, curves: Curves | None, warnings: list[str]
) -> Result:
    """`subject` is the model at time 0, and `warnings` are those that arose before the run."""
    reading = findings.reading
    if (np.isnan(reading.values) & ~reading.unseen).any():
        subject.plan.with_errors(reading.statistics, np.zeros(len(reading.statistics)))  # words the refusal
    warnings = [*subject.scope.warnings, *warnings, *findings.warnings]
    distributions, minimums = _distributions(subject, findings, warnings)
    summary = f"{findings.diagnostics['summary']}, seed {seed}; errors are 95% half-widths"
    content: dict[str, Any] = {
        "title": title,
        "method": "simulation",
        "parameters": subject.scope.parameters,
        "measures": reading.estimates(),
        "distributions": distributions,
        "minimums": minimums,
        "diagnostics": {**findings.diagnostics, "summary": summary, "seed": seed},
        "warnings": warnings,
    }
    return Result(**content) if curves is None else Course(**content, transient=curves)
