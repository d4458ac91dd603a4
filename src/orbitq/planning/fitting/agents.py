"""Who was on duty, and how long an agent stays away between two calls.

A pause between two calls of an agent is time away (wrap-up or a break) and then idle time. The two can be
told apart only while someone waits: an agent who is then between calls is away, and one who answers has just
come back. So a pause counts as watched only at such times, and its law is fitted from its hazard there.
"""

from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.planning.fitting.hazards import Branches, Spells, Watch, fit_branches, some_of
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.logs.outcomes import SERVED
from orbitq.result import Estimate
from orbitq.sheets.instants import HOUR
from orbitq.sheets.values import resolution

LONGEST_BREAK = HOUR  # an agent who is silent for longer was off duty
_MEAL = HOUR / 2  # and so was one who is silent for this long, where pauses are far shorter
_RINGING = 30.0  # seconds for which a phone may ring before a free agent answers
_FEWEST = 30  # pauses that are seen to end
_COARSEST = 10.0  # seconds in a tick of the clock
_OVERLAPPING = 0.1  # the share of calls that may start before the agent's last has ended


@dataclass(frozen=True, eq=False)
class Shifts:
    """The stretches for which single agents were on duty, in order of their starts."""

    starts: Floats
    ends: Floats

    def on_duty(self, times: Floats) -> Ints:
        return np.searchsorted(self.starts, times, "right") - np.searchsorted(np.sort(self.ends), times)

    def worked(self, starts: Floats, ends: Floats, most: float = np.inf) -> Floats:
        """The agents' seconds on duty in each of these periods, with at `most` so many counted at once."""
        changes = np.sort(np.concatenate([self.starts, self.ends]))
        agents = np.minimum(self.on_duty((changes[:-1] + changes[1:]) / 2), most)
        so_far = np.append(0, np.cumsum(agents * np.diff(changes)))
        return np.interp(ends, changes, so_far) - np.interp(starts, changes, so_far)


def find_shifts(arrivals: Floats, agents: Ints, silence: float, overhang: float) -> Shifts:
    """A shift runs from the arrival of an agent's first call until `overhang` after that of the last.

    It ends where two of those arrivals are over `silence` apart. No wait, service time or outcome is read,
    so that a backtest cannot see them.
    """
    known = np.flatnonzero(agents)
    order = known[np.argsort(agents[known], kind="stable")]
    times = arrivals[order]
    apart = (np.diff(agents[order]) != 0) | (np.diff(times) > silence)
    starts, ends = times[np.append(True, apart)], times[np.append(apart, True)] + min(overhang, silence)
    order = np.lexsort((ends, starts))
    return Shifts(starts[order], ends[order])


class UnseenPausesError(Exception):
    """The log does not show the time between calls. The message says why."""


class OverlapError(UnseenPausesError):
    """An agent has several calls at once."""


def fit_pauses(calls: Calls) -> tuple[Branches, float]:
    """The law of the time away after a call, with breaks as its long branch; and the longest break.

    A meal or a meeting belongs in a roster, and not in this law. So the longest break is half an hour, unless
    ordinary pauses could last that long.

    Raises:
        UnseenPausesError: The log cannot show it.
    """
    step = resolution(calls.arrivals)
    if step > _COARSEST:
        raise UnseenPausesError(f"the times of arrival are rounded to {step:g} s")
    served = (calls.outcomes == SERVED) & np.isfinite(calls.waits)
    if not served.any() or not (calls.services > 0).any():
        raise UnseenPausesError("that needs the wait and the service time of each call")
    step = max(step, min(resolution(calls.waits[served]), 1))
    answers = calls.arrivals + calls.leads + calls.waits
    known = np.flatnonzero(served & (calls.agents != 0))
    order = known[np.lexsort((np.nan_to_num(calls.services[known]), answers[known], calls.agents[known]))]
    ends = (answers + np.nan_to_num(calls.services))[order[:-1]]
    following = answers[order[1:]]
    pauses = np.where(np.diff(calls.agents[order]) == 0, np.round(following - ends, 6), np.inf)
    overlap = pauses < -max(3 * step, 1)
    if overlap.sum() > _OVERLAPPING * (pauses <= LONGEST_BREAK).sum():
        raise OverlapError(f"{overlap.sum():,} calls start before the same agent's last one has ended")
    # Where hardly any call is answered at once, the shortest waits are the ringing of a free agent's phone.
    ringing = min(float(np.quantile(calls.waits[served], 0.1)), _RINGING / 6)
    watch = _while_waiting(calls, _RINGING if ringing > max(step, 0.5) else 1.5 * step)
    watched = np.interp(following, *watch) > np.interp(following - 1e-3, *watch)
    every = Spells(ends, np.maximum(pauses, 0), watched)
    spells = every.take(some_of((pauses <= LONGEST_BREAK) & ~overlap))
    if spells.ended.sum() < _FEWEST:
        raise UnseenPausesError(
            f"it shows only while callers wait, and fewer than {_FEWEST} answered calls did"
        )
    law = fit_branches(spells, step, LONGEST_BREAK, watch, shaped=True)
    longest = float(np.clip(6 * max(law.means.max(), spells.lengths.mean()), _MEAL, LONGEST_BREAK))
    if spells.lengths.max() > longest:
        spells = every.take(some_of((pauses <= longest) & ~overlap))
        law = fit_branches(spells, step, LONGEST_BREAK, watch, shaped=True)

    def blurred(length: Estimate) -> Estimate:
        """Rounding may move all pauses one way, and while a phone rings, idle agents seem to be away."""
        return Estimate(length.value, (length.error or 0) + max(step, 0.01) + ringing)

    return Branches(blurred(law.mean), blurred(law.short), law.long, law.long_share), longest


def _while_waiting(calls: Calls, allowance: float) -> Watch:
    """The time for which someone had been waiting longer than the `allowance` for a free agent to answer."""
    waited = calls.waits > allowance
    joins = (calls.arrivals + calls.leads)[waited]
    times = np.concatenate([calls.arrivals[:1], joins + allowance, joins + calls.waits[waited]])
    order = np.argsort(times, kind="stable")
    waiting = np.cumsum(np.repeat([0, 1, -1], [1, len(joins), len(joins)])[order])
    return times[order], np.append(0, np.cumsum(np.diff(times[order]) * (waiting[:-1] > 0)))
