"""Poisson or Markov-modulated Poisson (MMPP) arrivals, by likelihood.

An MMPP with the rates Λ (diagonal), the generator Q and the stationary law π gives the gaps t₁, t₂, ... the
likelihood π Πᵢ [exp((Q − Λ) tᵢ) Λ] 1. Only reversible generators are tried, which all of two phases are:
then √π (Q − Λ) / √π is symmetric, and in its eigenbasis each gap costs one exponential for each phase.
The number of phases is the one with the least Bayesian information criterion (BIC).

Here the mean gap is the unit of time, except in what is returned.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from orbitq import progress
from orbitq.arrays import Floats
from orbitq.kernels import kernel
from orbitq.planning.fitting.estimating import Check, Z
from orbitq.result import Estimate

MOST_PHASES = 3
MOST_GAPS = 50_000  # of a longer log, ten evenly spaced stretches that hold this many give the bursts
_FEWEST_GAPS = 50
_FEWEST_WINDOWS = 30
_RANGE = 12.0  # of the logarithms of the parameters


@kernel
def _log_likelihood(gaps: Floats, decays: Floats, jumps: Floats, ends: Floats) -> float:
    size = len(decays)
    weights, aged = ends.copy(), ends.copy()
    total, scale = 0.0, 1.0
    for gap in gaps:
        for i in range(size - 1):
            aged[i] = weights[i] * math.exp(max(decays[i] * gap, -200.0))
        aged[size - 1] = weights[size - 1]
        mass = 0.0
        for j in range(size):
            weight = 0.0
            for i in range(size):
                weight += aged[i] * jumps[j, i]
            weights[j] = weight
            mass += weight * ends[j]
        if not mass > 0:
            return -1e300
        for j in range(size):
            weights[j] /= mass
        scale *= mass
        if not 1e-100 < scale < 1e100:
            total, scale = total + math.log(scale), 1.0
    return total + math.log(scale)


@dataclass(frozen=True, eq=False)
class _Modulation:
    """`point` holds the logarithms of the rates, of π up to a factor, and of the symmetric couplings."""

    point: Floats
    size: int

    def parts(self) -> tuple[Floats, Floats, Floats]:
        """The rates, √π, and √π Q / √π."""
        size, values = self.size, np.exp(self.point)
        shares = np.append(1.0, values[size : 2 * size - 1])
        roots = np.sqrt(shares / shares.sum())
        symmetric = np.zeros((size, size))
        symmetric[np.triu_indices(size, 1)] = values[2 * size - 1 :]
        symmetric += symmetric.T
        return values[:size], roots, symmetric - np.diag(symmetric @ roots / roots)

    def log_likelihood(self, gaps: Floats) -> float:
        rates, roots, symmetric = self.parts()
        decays, basis = np.linalg.eigh(symmetric - np.diag(rates))
        jumps = np.ascontiguousarray(basis.T @ (rates[:, None] * basis))
        return _log_likelihood(gaps, decays - decays[-1], jumps, roots @ basis) + decays[-1] * gaps.sum()

    def dispersion(self, lengths: Floats) -> Floats:
        """The variance of the count in each of these lengths of time, over its mean."""
        rates, roots, symmetric = self.parts()
        decays, basis = np.linalg.eigh(symmetric)
        weights = ((roots * rates / (roots**2 @ rates)) @ basis[:, :-1]) ** 2 / -decays[:-1]
        spans = np.outer(lengths, -decays[:-1])
        return 1 + 2 * (1 + np.expm1(-spans) / spans) @ weights

    def summary(self) -> Floats:
        """Each phase's rate over the mean rate, and then each phase's mean stay."""
        rates, roots, symmetric = self.parts()
        return np.append(rates / (roots**2 @ rates), -1 / np.diag(symmetric))


@dataclass(frozen=True, eq=False)
class Bursts:
    """The phases, slowest first: their rates as `multiples` of the mean, and their `stays` in seconds.

    A Poisson stream has one phase and no stays. `dispersion` is that of the count in the whole log.
    """

    multiples: list[Estimate]
    stays: list[Estimate]
    generator: Floats
    criteria: dict[int, float]
    gap_scv: float
    dispersion: float
    check: Check

    @property
    def verdict(self) -> str:
        if self.gap_scv < 0.7 and self.check.complaint:
            return "more regular than Poisson"
        if len(self.multiples) == 1:
            return "Poisson"
        return "near-Poisson" if self.gap_scv < 1.5 else "bursty"


def fit_bursts(times: Floats, length: float) -> Bursts:
    """The stream that made two or more increasing `times` between 0 and `length`."""
    unit = length / len(times)
    gaps = np.diff(times) / unit
    gap_scv = float(gaps.var() / gaps.mean() ** 2) if gaps.any() else 0.0
    if len(gaps) > MOST_GAPS:
        starts = np.linspace(0, len(gaps) - MOST_GAPS // 10, 10).astype(int)
        gaps = gaps[np.add.outer(starts, np.arange(MOST_GAPS // 10)).ravel()]
    best = _Modulation(np.array([-math.log(max(gaps.mean(), 1e-9))]), 1)
    criteria = {1: math.log(len(gaps)) - 2 * best.log_likelihood(gaps)}
    while best.size < MOST_PHASES and len(gaps) >= _FEWEST_GAPS:
        with threadpool_limits(1):  # idle BLAS threads would spin between these tiny products
            larger = _most_likely(gaps, _starts(best))
        criteria[larger.size] = len(larger.point) * math.log(len(gaps)) - 2 * larger.log_likelihood(gaps)
        if criteria[larger.size] >= criteria[best.size]:
            break
        best = larger
    criteria = {size: value - min(criteria.values()) for size, value in criteria.items()}
    check = _check(times / unit, best, unit)
    if best.size == 1:
        return Bursts([Estimate(1.0, 0.0)], [], np.zeros((1, 1)), criteria, gap_scv, 1.0, check)
    rates, roots, symmetric = best.parts()
    order = np.argsort(rates)
    values, errors = best.summary().reshape(2, -1), _errors(best, gaps).reshape(2, -1)
    return Bursts(
        [Estimate(float(values[0, i]), float(errors[0, i])) for i in order],
        [Estimate(float(values[1, i]) * unit, float(errors[1, i]) * unit) for i in order],
        (symmetric * roots / roots[:, None])[np.ix_(order, order)] / unit,
        criteria,
        gap_scv,
        float(best.dispersion(np.array([float(len(times))]))[0]),
        check,
    )


def _starts(smaller: _Modulation) -> list[_Modulation]:
    """Ways to add a phase, faster or slower than one that there is, rare or common, brief or lasting."""
    rates, roots, symmetric = smaller.parts()
    size, starts = smaller.size + 1, []
    factors = (0.03, 0.4, 0.7, 1.5, 3, 20) if size == 2 else (0.3, 3)
    for phase, factor, share, coupling in product(range(size - 1), factors, (0.1, 1), (1e-3, 1e-2, 0.1)):
        couplings = np.pad(symmetric, (0, 1), constant_values=coupling / 30)
        couplings[phase, -1] = coupling
        new_rates, shares = np.append(rates, rates[phase] * factor), np.append(roots, roots[phase]) ** 2
        shares[-1] *= share
        new_rates[[phase, -1]] *= (1 + share) / (1 + share * factor)
        values = np.concatenate([new_rates, shares[1:] / shares[0], couplings[np.triu_indices(size, 1)]])
        starts.append(_Modulation(np.clip(np.log(values), -_RANGE, _RANGE), size))
    return starts


def _most_likely(gaps: Floats, starts: list[_Modulation]) -> _Modulation:
    size = starts[0].size

    def loss(point: Floats) -> float:
        progress.report(f"Fitting arrivals with {size} phases")
        return min(-_Modulation(point, size).log_likelihood(gaps) / len(gaps), 1e6) * 100

    points = sorted((start.point for start in starts), key=loss)[: 2 if size == 2 else 1]
    bounds = [(-_RANGE, _RANGE)] * len(points[0])
    # The search ends when a step gains less than a thousandth in log likelihood.
    options = {"ftol": 1e-3 / len(gaps), "eps": 1e-6, "maxcor": 20}
    found = [minimize(loss, point, method="L-BFGS-B", bounds=bounds, options=options) for point in points]
    return _Modulation(min(found, key=lambda each: each.fun).x, size)


def _errors(best: _Modulation, gaps: Floats) -> Floats:
    """Of `best.summary()`, from the curvature of the likelihood."""
    step, size = 0.01, len(best.point)
    shifts = step * np.eye(size)

    def both_ways(shift: Floats) -> float:
        return sum(_Modulation(best.point + sign * shift, best.size).log_likelihood(gaps) for sign in (1, -1))

    peak = 2 * best.log_likelihood(gaps)
    curvature = np.diag([peak - both_ways(shift) for shift in shifts])
    for i, j in zip(*np.triu_indices(size, 1), strict=True):
        mixed = peak - both_ways(shifts[i] + shifts[j]) - curvature[i, i] - curvature[j, j]
        curvature[i, j] = curvature[j, i] = mixed / 2
    strengths, axes = np.linalg.eigh(np.clip(curvature / step**2, -1e100, 1e100))
    slopes = [
        (_Modulation(best.point + shift, best.size).summary() - best.summary()) / step for shift in shifts
    ]
    # A direction in which the likelihood is flat is uncertain by the whole range of the search.
    return Z * np.sqrt((np.transpose(slopes) @ axes) ** 2 @ (1 / np.maximum(strengths, _RANGE**-2)))


def _check(times: Floats, best: _Modulation, unit: float) -> Check:
    lengths = np.array([4.0**power for power in range(12) if 4**power * _FEWEST_WINDOWS <= len(times)])
    windows = len(times) // lengths
    observed = np.zeros(len(lengths))
    for place, (length, count) in enumerate(zip(lengths, windows.astype(int), strict=True)):
        counts = np.bincount(np.maximum(times // length, 0).astype(int), minlength=count)[:count]
        observed[place] = counts.var(ddof=1) / max(counts.mean(), 1e-300)
    fitted = best.dispersion(lengths)
    misses = np.abs(np.log(np.maximum(observed, 1e-9) / fitted)) - 3 * np.sqrt(2 / windows)
    complaint = None
    if len(misses) and misses.max() > math.log(1.4):
        worst = int(misses.argmax())
        effect = "understates" if observed[worst] > fitted[worst] else "overstates"
        complaint = (
            f"The arrivals fit poorly: counts in {lengths[worst] * unit:.3g} s have {observed[worst]:.3g} "
            f"times a Poisson variance, where the fit has {fitted[worst]:.3g}. "
            f"The model probably {effect} waiting."
        )
    return Check(lengths * unit, observed, fitted, complaint)
