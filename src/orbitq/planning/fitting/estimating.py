"""What the estimators share: the width of an interval, and a fit set beside its data."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from orbitq.arrays import Floats, Ints

Z = 1.959963984540054  # errors are 95% half-widths
TOLERATED = 0.05  # the distance between two distribution functions above which a fit is poor
_FEWEST_CLUSTERS = 5


def half_width(influences: Floats, *clusterings: Floats | Ints) -> float:
    """The error of an estimate that each row moves by its influence.

    Rows of one cluster, such as a day or a caller, may move it together. What each way of clustering adds
    to the variance of independent rows is counted (a cluster-robust, or sandwich, error).
    """
    independent = Z**2 * float(influences @ influences)
    square = independent
    for labels in clusterings:
        sums = np.bincount(np.unique(labels, return_inverse=True)[1], influences)
        if len(sums) >= _FEWEST_CLUSTERS:
            square += max(0, stdtrit(len(sums) - 1, 0.975) ** 2 * len(sums) * sums.var(ddof=1) - independent)
    return math.sqrt(square)


@dataclass(frozen=True, eq=False)
class Check:
    """What the data show and what the fit gives at each of some points. `complaint` says why it is poor.

    For a duration the points are shares and the values quantiles. For arrivals the points are lengths
    of time, and the values are the variance of the count in such a time over its mean.
    """

    points: Floats
    observed: Floats
    fitted: Floats
    complaint: str | None = None
