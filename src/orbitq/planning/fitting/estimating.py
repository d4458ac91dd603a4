"""What the estimators share: the width of an interval, a log's rounding, and a fit set beside its data."""

from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats

Z = 1.959963984540054  # errors are 95% half-widths
TOLERATED = 0.05  # the distance between two distribution functions above which a fit is poor

_STEPS = (3600, 1800, 900, 300, 60, 1, 0.1, 0.01, 0.001)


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


def resolution(values: Floats) -> float:
    """The step to which a log has rounded `values`, or 0."""
    sample = values[:: max(1, len(values) // 2000)]
    for step in _STEPS:
        if (np.abs(sample / step - np.round(sample / step)) * step < 1e-6).all():
            return step
    return 0.0
