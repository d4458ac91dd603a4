"""The measures of a law at one moment, with their errors."""

from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats
from orbitq.markov.statistics import EPSILON, distributions, integrand, quantiles, tally_statistics
from orbitq.markov.transient.solver import SparseDistribution
from orbitq.model.expressions.terms import Term
from orbitq.model.measures import MeasurePlan
from orbitq.model.process import Process


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The statistics and distributions at one time. Timed statistics are NaN until they are filled in."""

    process: Process
    values: Floats
    errors: Floats
    distributions: dict[str, Floats]
    warnings: list[str]

    def measures(self, names: list[str]) -> tuple[Floats, Floats]:
        """The values and errors of these measures, both NaN where a formula has no value."""
        plan = self.process.measures
        values = plan.values(self.values[None])[0]
        errors = np.full(len(values), np.nan)
        defined = ~np.isnan(values)
        if not defined.all():
            formulas = {
                name: f for (name, f), kept in zip(plan.formulas.items(), defined, strict=True) if kept
            }
            plan = MeasurePlan(plan.statistics, formulas)
        errors[defined] = plan.with_errors(self.values, self.errors)[1]
        errors += 2 * EPSILON * np.where(np.isfinite(values) & (errors > 0), np.abs(values), 0)
        places = [list(self.process.measures.formulas).index(name) for name in names]
        return values[places] + 0.0, errors[places]


def snapshot(process: Process, law: SparseDistribution) -> Snapshot:
    masses = law.masses / law.masses.sum()
    counted = tally_statistics(process, law.states, masses)
    values, errors = counted.means.copy(), np.zeros(len(counted.means))
    for k, statistic in enumerate(process.measures.statistics):
        term = integrand(process, statistic)
        if statistic.kind in ("mean", "var", "rate"):
            # What is misplaced may lie a little beyond the states in hand, and may meet a rare condition.
            reach = 3 * counted.ranges[k] + isinstance(term, Term)
            if np.isfinite(values[k]) and (law.misplaced or law.rounding):
                errors[k] = law.misplaced * reach + law.rounding * 2 * counted.spreads[k, -1]
                errors[k] += 4 * EPSILON * counted.magnitudes[k]
        elif statistic.kind == "quantile":
            doubt = law.misplaced + law.rounding
            shares = np.clip(statistic.argument + np.array([0, -doubt, doubt]), 0, 1).tolist()
            values[k], low, high = quantiles(term, law.states, masses, shares)
            errors[k] = np.inf if statistic.argument in (0, 1) and law.misplaced else high - low
        else:
            values[k] = np.nan
    return Snapshot(process, values, errors, *distributions(process, law.states, masses))
