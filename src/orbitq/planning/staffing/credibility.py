"""Noisy estimates of like things, each drawn toward their mean by as much as its noise warrants."""

import numpy as np

from orbitq.arrays import Floats


def credible(values: Floats, variances: Floats) -> Floats:
    """Empirical Bayes estimates, with DerSimonian and Laird's variance between the true values.

    A value with an infinite variance says nothing, and gets the mean.
    """
    known = np.isfinite(variances) & np.isfinite(values)
    if not known.any():
        return np.zeros(len(values))
    own, noise = values[known], np.maximum(variances[known], 1e-12)
    weights = 1 / noise
    scatter = weights @ (own - np.average(own, weights=weights)) ** 2 - (len(own) - 1)
    between = max(0.0, scatter / max(weights.sum() - weights @ weights / weights.sum(), 1e-9))
    mean = np.average(own, weights=1 / (noise + between))
    estimates = np.full(len(values), mean)
    estimates[known] += between / (between + noise) * (own - mean)
    return estimates
