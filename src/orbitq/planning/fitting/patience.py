"""The law of patience.

One who was served shows only that their patience was longer than their wait. So the exponential law of
greatest likelihood has as its mean all the time waited over the number who abandoned. Where callers are
clearly of two kinds, hasty and patient, the law is a mixture of two exponentials (hyperexponential). It is
checked against the Kaplan-Meier curve, which assumes no law.
"""

from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats
from orbitq.planning.fitting.estimating import TOLERATED, Check, Z
from orbitq.planning.fitting.hazards import Branches, Spells, fit_branches, some_of
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.logs.outcomes import ABANDONED, BLOCKED
from orbitq.result import Estimate
from orbitq.sheets.values import resolution

_SHARES = np.array([0.02, 0.05, 0.1, 0.25, 0.5, 0.75])
_FEWEST_AT_RISK = 30
_FEWEST_FOR_TWO = 50  # hang-ups
_SLIGHT = 0.01  # a change in the distribution function that is not worth a second branch


@dataclass(frozen=True, eq=False)
class Patience:
    """`mean` is the time waited for each hang-up, which is the mean of `law` only if that is exponential."""

    mean: Estimate
    law: Branches
    check: Check


def fit_patience(calls: Calls) -> Patience:
    """From calls of which at least one was abandoned after a positive wait."""
    waited = (calls.waits > 0) & (calls.outcomes != BLOCKED)
    spells = Spells(calls.arrivals, calls.waits, calls.outcomes == ABANDONED)
    waits, abandoned = spells.lengths[waited], spells.ended[waited]
    count = int(abandoned.sum())
    mean = Estimate(float(waits.sum()) / count, Z * float(waits.sum()) / count**1.5)
    times, events = np.unique(waits[abandoned], return_counts=True)
    at_risk = len(waits) - np.searchsorted(np.sort(waits), times)
    seen = at_risk >= _FEWEST_AT_RISK
    times, events, at_risk = times[seen], events[seen], at_risk[seen]
    law, sample = Branches(mean, mean), spells.take(some_of(waited))
    staying = np.cumprod(1 - events / at_risk, dtype=np.float64)
    noise = staying * np.sqrt(np.cumsum(events / at_risk**2.0))
    in_doubt = (np.abs(staying - law.beyond(times)) > np.maximum(_SLIGHT, 2 * noise)).any()
    if in_doubt and sample.ended.sum() >= _FEWEST_FOR_TWO:
        longest = 10 * max(mean.value, float(waits.max()))
        step = min(resolution(waits), 1)
        mixed = fit_branches(sample, step, longest, since=step / 2)  # a wait of 0 is a hang-up in the menu
        if mixed.long and np.abs(mixed.beyond(times) - law.beyond(times)).max(initial=0) > _SLIGHT:
            law = mixed
    return Patience(mean, law, _check(law, times, staying, 3 * noise))


def _check(law: Branches, times: Floats, staying: Floats, noise: Floats) -> Check:
    fitted = law.beyond(times)
    distances, complaint = np.abs(staying - fitted), None
    if (beyond := distances > np.maximum(TOLERATED, noise)).any():
        worst = int(np.argmax(distances * beyond))
        complaint = (
            f"{'Hyperexponential' if law.long else 'Exponential'} patience fits poorly: "
            f"{1 - staying[worst]:.0%} would hang up within {times[worst]:.3g} s, where it gives "
            f"{1 - fitted[worst]:.0%}."
        )
    shares = _SHARES[1 - staying.min(initial=1) >= _SHARES]
    return Check(shares, times[np.searchsorted(1 - staying, shares)], law.quantiles(shares), complaint)
