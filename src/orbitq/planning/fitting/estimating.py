"""What the estimators share: the width of an interval, and a fit set beside its data."""

from dataclasses import dataclass

from orbitq.arrays import Floats

Z = 1.959963984540054  # errors are 95% half-widths
TOLERATED = 0.05  # the distance between two distribution functions above which a fit is poor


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
