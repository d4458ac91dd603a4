"""Values and 95% intervals of measures, from batches of simulated time.

A measure is a formula of sums over the batches. Leaving out one batch at a time (the jackknife) gives each
batch's *influence* on it, for ratios, variances and users' formulas alike. The half-width is the larger of
two: one that takes the batches as independent, and one that takes only 16 large groups of them so. That
guards against correlation, and against stopping just when one estimate of the variance happens to be low.
Both are widened for skewness (Johnson), which matters for rare events.

A quantile's interval inverts that of the distribution function (Woodruff). Something that could vary but
never did gets the bound 3 / n, where n is the run's worth in independent observations.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Flags, Floats
from orbitq.model.expressions.terms import variables_of
from orbitq.model.measures import MeasurePlan
from orbitq.result import Estimate
from orbitq.simulation.analysis.subjects import Subject
from orbitq.simulation.analysis.tallies import ROUNDED_BITS, Batch, Masses, merged

GROUPS = 16
_Z = 1.959963984540054


def student(freedom: int) -> float:
    """The 97.5% point of Student's t, to four digits from 7 degrees of freedom up (Fisher's expansion)."""
    terms = (_Z**3 + _Z) / 4, (5 * _Z**5 + 16 * _Z**3 + 3 * _Z) / 96, 2.5558, 1.5895
    return _Z + sum(term / freedom ** (power + 1) for power, term in enumerate(terms))


def half_widths(influence: Floats) -> Floats:
    """For each column, whose rows are the batches' shares of an estimate's deviation."""
    size = len(influence)
    grouped = np.add.reduceat(influence, np.arange(GROUPS) * size // GROUPS) if size > GROUPS else influence
    with np.errstate(all="ignore"):
        widths = [
            student(len(x) - 1) * np.sqrt((x * x).sum(axis=0) / (1 - 1 / len(x)))
            for x in (influence, grouped)
        ]
        skewness = np.nan_to_num(((influence / np.sqrt((influence**2).sum(axis=0))) ** 3).sum(axis=0))
        widest = np.maximum(*widths) * (1 + (2 * _Z**2 + 1) / (6 * _Z) * np.abs(skewness))
    return np.where(np.isnan(widest), np.inf, widest)


def _influence(whole: Floats, left_out: Floats) -> Floats:
    shifts = np.where(left_out == whole, 0.0, whole - left_out)
    return (shifts - shifts.mean(axis=0)) * (1 - 1 / len(left_out))


@dataclass(frozen=True, eq=False)
class Estimates:
    """The measures of some batches.

    Attributes:
        extra: The error that the influences do not show: of quantiles, passage times and things never seen.
        unseen: Which measures rest on something that could have varied but did not.
        worth: How many independent observations of the slowest variable the batches are worth.
    """

    names: tuple[str, ...]
    values: Floats
    influence: Floats
    extra: Floats
    unseen: Flags
    statistics: Floats
    worth: float
    total: Batch

    @property
    def errors(self) -> Floats:
        errors = half_widths(self.influence) + self.extra
        return np.where(np.isnan(self.values), np.inf, errors)

    def estimates(self) -> dict[str, Estimate]:
        pairs = zip(self.names, self.values.tolist(), self.errors.tolist(), strict=True)
        return {name: Estimate(value + 0.0, error) for name, value, error in pairs}


def read(
    subject: Subject,
    plan: MeasurePlan,
    batches: Sequence[Batch],
    samples: float,
    given: Mapping[int, Estimate],
    others: Sequence[Subject] = (),
) -> Estimates:
    """`samples` caps the batches' worth, and is 0 if nothing is random. `given` holds statistics found apart.

    `others` are the other rows of a schedule that the batches span.
    """
    total = merged(batches)
    sums = np.vstack([total.sums, total.sums - np.array([batch.sums for batch in batches])])
    with np.errstate(all="ignore"):
        rows, worth = subject.statistics(sums), _worth(subject, sums, total, samples)
        apart, unseen = np.zeros(rows.shape[1]), set()
        for k, each in enumerate(plan.statistics):
            column, size = subject.columns.get(k), 0.0
            if k in given:
                rows[:, k], apart[k] = given[k].value, given[k].error
            elif each.kind.endswith("quantile"):
                rows[:, k], apart[k] = _quantile(subject, k, batches, total, worth)
            elif column is None:
                if each.kind != "time_to":
                    size = max(one.unseen_size(each, rows[0, k]) for one in (subject, *others))
            elif total.least[column] == total.most[column]:
                rows[:, k] = 0.0 if each.kind == "var" else total.least[column]
                size = max(_reach(one, column, total.least[column]) for one in (subject, *others))
            if size and samples:
                apart[k] = size * min(3 / worth, 1.0)
                unseen.add(k)
        values = plan.values(rows)
        influence = _influence(values[0], values[1:])
        extra = _moves(plan, rows[0], apart)
        # A formula with a step in it may not feel one batch, though the step lies within the error.
        if (flat := ~influence.any(axis=0)).any():
            extra += flat * _moves(plan, rows[0], half_widths(_influence(rows[0], rows[1:])))
    rests = [bool(unseen and unseen & variables_of([formula])) for formula in plan.formulas.values()]
    return Estimates(
        tuple(plan.formulas), values[0], influence, extra, np.array(rests), rows[0], worth, total
    )


def _reach(subject: Subject, column: int, value: float) -> float:
    """How far a formula that has kept one value might stray."""
    low, high = subject.range_of(subject.terms[column])
    span = max(high - value, value - low) if low < high else 0.0
    return span if span < 1e6 * max(abs(value), 1) else max(abs(value), 1)


def _moves(plan: MeasurePlan, statistics: Floats, errors: Floats) -> Floats:
    """How far each measure moves in all if each statistic in turn moves by its error."""
    [moved] = errors.nonzero()
    shifts = np.zeros((len(moved), len(errors)))
    shifts[np.arange(len(moved)), moved] = errors[moved]
    rows = plan.values(np.vstack([statistics, statistics + shifts, statistics - shifts]))
    moves = np.where(rows[1:] == rows[0], 0.0, np.abs(rows[1:] - rows[0]))
    return np.nan_to_num(np.fmax(moves[: len(moved)], moves[len(moved) :]), nan=np.inf, posinf=np.inf).sum(
        axis=0
    )


def _worth(subject: Subject, sums: Floats, total: Batch, samples: float) -> float:
    count = len(subject.observables)
    means, variances = (each[:, :count] for each in subject.moments(sums))
    noise = (half_widths(_influence(means[0], means[1:])) / _Z) ** 2
    varied = (total.least < total.most)[:count] & (noise > 0)
    return max(1.0, float((variances[0] / noise)[varied].min(initial=samples or math.inf)))


def _quantile(
    subject: Subject, k: int, batches: Sequence[Batch], total: Batch, worth: float
) -> tuple[float, float]:
    statistic, column = subject.plan.statistics[k], subject.columns.get(k, -1)
    place = subject.histograms.get(k, column)
    if place >= len(total.laws):  # the states at one instant say nothing of waits
        return 0.0, math.inf
    law, share = total.laws[place], statistic.argument
    if not len(law.values):
        return 0.0, 0.0 if worth == math.inf or subject.range_of(subject.terms[0]) == (0, 0) else math.inf
    [value] = law.quantiles([share])

    def below(part: Masses) -> tuple[float, float, float]:
        return (
            part.weights[part.values < value].sum(),
            part.weights[part.values <= value].sum(),
            part.weights.sum(),
        )

    parts = np.array([below(batch.laws[place]) for batch in batches])
    sums = np.vstack([parts.sum(axis=0), parts.sum(axis=0) - parts])
    shares = sums[:, :2] / sums[:, 2:]
    slack = float(half_widths(_influence(shares[0], shares[1:])).max())
    error = float(np.abs(law.quantiles([share - slack, share + slack]) - value).max())
    low, high = subject.range_of(statistic.term) if column >= 0 else (0, math.inf)
    if shares[0, 1] > 1 - 1e-12 and (1 - share) * worth < 3:  # the tail beyond the sample may hold it
        error = max(error, high - value)
    if shares[0, 0] == 0 and share * worth < 3:
        error = max(error, value - low)
    bits = subject.wait_bits if column < 0 else ROUNDED_BITS if law.rounded else math.inf
    return float(value), error + (abs(value) * 2.0 ** -(bits + 1) if bits < math.inf else 0.0)
