"""What is known of a process before it is solved: whether it is stable, and where to cut it off at first."""

import math
from dataclasses import dataclass

import numpy as np

from orbitq.markov.drift_profile import DriftProfile, depth_for, profile, suggest_cutoff
from orbitq.markov.stability.certificates import Far, Stable, Unstable
from orbitq.markov.stability.search import find_certificate
from orbitq.markov.stability.wording import unstable
from orbitq.markov.statespace.survey import Survey, survey
from orbitq.model.process import Process


@dataclass(frozen=True, eq=False)
class Outlook:
    """What the first exploration and the search for a certificate have shown.

    Attributes:
        profile: The drift at all scales, if just one variable grows.
        cutoffs: Where a first solve should cut the long variables off.
        stable: Whether a steady state is proven: by `certificate`, or as the chain is finite.
    """

    survey: Survey
    profile: DriftProfile | None
    cutoffs: dict[int, int]
    certificate: Stable | None
    stable: bool


def require_stable(process: Process) -> None:
    """Raise `UnstableError` if it can be proven that there is no steady state."""
    if process.unbounded:
        assess(process)


@np.errstate(all="ignore")
def assess(process: Process, tolerance: float = 1e-9, first: Survey | None = None) -> Outlook:
    """Survey the process, and raise `UnstableError` if it can be proven that there is no steady state."""
    first = first or survey(process)
    drifts = profile(process, first) if len(first.growing) == 1 else None
    cutoffs = _first_cutoffs(process, first, drifts, tolerance)
    certificate = certify(process, first, cutoffs) if first.growing else None
    finite = not first.growing or all(axis.high < math.inf for axis in process.axes)
    return Outlook(first, drifts, cutoffs, certificate, finite or certificate is not None)


def certify(process: Process, first: Survey, wanted: Far) -> Stable | None:
    """A certificate of stability, if one is found. One of instability raises `UnstableError`."""
    certificate = find_certificate(process, first, wanted)
    if isinstance(certificate, Unstable):
        raise unstable(process, certificate)
    return certificate


def _first_cutoffs(
    process: Process, first: Survey, drifts: DriftProfile | None, tolerance: float
) -> dict[int, int]:
    cutoffs = dict(first.space.cutoffs)
    for axis, growth in first.growing.items():
        low = process.axes[axis].low
        # The decay is read in the upper half, which should be past the thresholds and many steps long.
        passed = int(growth.breakpoints[growth.breakpoints < cutoffs[axis]].max(initial=low))
        steps = 8 * growth.rise if growth.regular else 0
        cutoffs[axis] = max(cutoffs[axis], low + max(2 * (passed - low + 2), steps))
    if drifts is not None:
        suggested = suggest_cutoff(process, first, drifts, depth_for(tolerance))
        cutoffs[drifts.axis] = max(cutoffs[drifts.axis], suggested)
    return cutoffs
