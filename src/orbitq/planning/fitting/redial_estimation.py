"""The chance and the delay of redialing, and which calls are first attempts.

People also call again for new reasons. The hazard h₀ of doing so, a time t after a call ends, is read from
the callers who were served. It is kept apart for callers who call more or less often at other times, and
follows the rate of all first attempts, since frequent callers and busy hours may have more than their share
of the unserved calls. One who was not served has that hazard too and, with the chance p, a redial after a
delay with the distribution function F: exponential, or a mixture of a quick and a late exponential. So their
next call has the hazard

    h₀(t) + h₁(t),  where  exp(−∫h₁) = 1 − p ∫ v dF.

v is the chance that the log would show the redial: none while the center is closed, and less than 1 where ids
are logged only for calls that queue. p, F and h₀ maximize the likelihood of the times to the next call. The
errors include those of h₀, and allow for differences between days and between callers. A call that follows an
unserved one by t is a redial with the chance h₁ / (h₀ + h₁).
"""

import math
from dataclasses import dataclass

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.planning.fitting import hours
from orbitq.planning.fitting.estimating import Check
from orbitq.planning.fitting.hazards import EVIDENCE, Branches, Spells, Watch, bin_edges
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.logs.outcomes import SERVED
from orbitq.planning.fitting.next_calls import NextCalls, delay_law, summary
from orbitq.result import Estimate
from orbitq.sheets.instants import DAY, HOUR
from orbitq.sheets.sheet import Mask
from orbitq.sheets.values import resolution

FEWEST = 10  # unserved calls with a known caller
_HORIZON = 12 * HOUR  # for which a caller is followed, unless most redials come later
_ORDINARY = HOUR / 4  # as a mean delay
_SHARES = np.array([0.25, 0.5, 0.75, 0.9])


@dataclass(frozen=True, eq=False)
class Redials:
    """`law` is that of the delay. It is None where unserved callers call again no more than served ones.

    `first` marks the first attempts. `guessed` is the number of unserved calls whose redial, if any, could
    not be seen, and was taken out of the arrivals at the rate p. `kinds` are the chances of a quick and of a
    late redial, if the law has both. `hidden` is the share of redials that came without their caller's id.
    """

    probability: Estimate
    law: Branches | None
    first: Mask
    guessed: float = 0.0
    check: Check | None = None
    kinds: tuple[Estimate, ...] = ()
    hidden: float = 0.0

    @property
    def delay(self) -> Estimate | None:
        return self.law.mean if self.law else None


def fit_redials(calls: Calls) -> Redials | None:
    """None if too few of the unserved callers are known."""
    ends, last = calls.ends, calls.arrivals[-1]
    following = _following(calls.callers)
    called = following >= 0
    gaps = np.where(called, calls.arrivals[following], last) - ends
    step = min(resolution(calls.arrivals), 60)
    usable = (calls.callers != 0) & (gaps >= -2 * step) & (called | (gaps > 0))
    spells, unserved = Spells(ends, np.maximum(gaps, 0), called), calls.outcomes != SERVED
    if (usable & unserved).sum() < FEWEST:
        return None
    longest = min(DAY, (last - calls.arrivals[0]) / 2)
    returns = gaps[usable & unserved & called & (gaps > 0)]
    horizon, linked = min(_HORIZON, longest), np.zeros(len(gaps))
    opened, visible = _visibility(calls)
    strata = _strata(calls, following, horizon)
    # The rate of first attempts needs the redials, so a first fit that counts them in is followed by another.
    first_fit = True
    while True:
        edges = bin_edges(float(np.quantile(returns, 0.02)) if len(returns) else horizon, horizon, step)
        activity = _activity(calls, following[called], linked[called], step)
        table = NextCalls(spells, usable, unserved, strata, calls.callers, edges, activity, opened, visible)
        single, gain = table.likeliest()
        if gain <= EVIDENCE:
            # The likeliest delay is mere noise, so the bound also holds for an ordinary one.
            ordinary = np.array([single[0], math.log(min(_ORDINARY, horizon / 4))])
            bound = single[0] + max(table.errors(each, 1)[0] for each in (single, ordinary))
            bound += 3 / (usable & unserved).sum()
            return Redials(Estimate(0.0, min(1.0, float(bound))), None, np.ones(len(gaps), bool))
        double, more = (single, gain) if first_fit else table.likeliest(single)
        point = double if more - gain > EVIDENCE else single
        linked = np.where(usable & unserved & called, table.redial_chances(point, spells.lengths, strata), 0)
        chances, means = delay_law(point)
        if chances @ -np.expm1(-horizon / means) < 0.9 and horizon < longest:
            horizon = longest
        elif not first_fit:
            break
        first_fit = False
    errors = table.errors(point, len(point))
    if point is single:  # a second kind of redial may be there, though it could not be shown
        errors[0] = math.hypot(errors[0], double[0] - single[0])
    chance, *parts = (Estimate(float(a), float(b)) for a, b in zip(summary(point), errors, strict=True))
    law = Branches(*parts[:4])

    hidden, seen = table.hidden(point), np.where(usable, spells.lengths, 0)[unserved]
    to_come = chance.value * law.beyond(seen)
    missed = hidden * (chance.value - to_come)
    unseen = (to_come + missed) / (1 - chance.value + to_come + missed) * (1 - linked[unserved])
    first = np.ones(len(gaps), bool)
    first[following[unserved][_systematic(linked[unserved])]] = False
    since = ends[unserved] + seen * (to_come > missed)
    _remove_unseen(first, calls.arrivals, since[_systematic(unseen)], law)
    guessed = float(unseen.sum()) / chance.value
    return Redials(chance, law, first, guessed, _check(table, point, law), tuple(parts[4:]), hidden)


def _following(callers: Ints) -> Ints:
    """The place of the same caller's next call, or -1."""
    known = np.flatnonzero(callers)
    order = known[np.argsort(callers[known], kind="stable")]
    same = callers[order[1:]] == callers[order[:-1]]
    following = np.full(len(callers), -1)
    following[order[:-1][same]] = order[1:][same]
    return following


def _strata(calls: Calls, following: Ints, horizon: float) -> Ints:
    """How often each call's caller calls at other times: 0 for never, and one more for each doubling.

    Calls within an hour of the last count as one, so that redials make nobody a frequent caller.
    """
    times, fresh = calls.arrivals - calls.arrivals[0], calls.callers != 0
    fresh[following[(following >= 0) & (times[following] - times < min(HOUR, horizon / 4))]] = False
    order = np.argsort(calls.callers, kind="stable")
    callers, fresh = np.cumsum(np.diff(calls.callers[order], prepend=0) != 0), fresh[order]
    keys = (
        callers * (times[-1] + 3 * horizon) + times[order]
    )  # each caller's calls, on a stretch of their own
    near = np.searchsorted(keys[fresh], keys + horizon) - np.searchsorted(keys[fresh], keys - horizon)
    strata = np.zeros(len(times), np.int64)
    strata[order] = np.log2(1 + np.bincount(callers, fresh)[callers] - near)
    return strata


def _visibility(calls: Calls) -> tuple[Watch, Watch]:
    """The time for which the center was open, and that in which a call would have been logged with its id."""
    opened = ~hours.closed_gaps(np.diff(calls.arrivals))
    at_once, known = calls.waits == 0, calls.callers != 0
    expected = known.sum() * at_once[~known].mean() if not known.all() else 0
    queued_only = expected >= 30 and at_once[known].sum() < expected / 8

    def watch(gaps: Mask) -> Watch:
        changes = np.flatnonzero(np.concatenate([[True], gaps[1:] != gaps[:-1], [True]]))
        times = calls.arrivals[changes]
        return times, np.append(0, np.cumsum(np.diff(times) * gaps[changes[:-1]]))

    # A call would have queued if the last one did.
    return watch(opened), watch(opened & ~at_once[:-1] if queued_only else opened)


def _activity(calls: Calls, later: Ints, redials: Floats, step: float) -> Watch:
    """The first attempts by known callers until each time. Each `later` call may be one of the `redials`."""
    weights = (calls.callers != 0).astype(float)
    weights[later] -= redials
    pieces = hours.open_pieces(calls.arrivals, step, 1800.0, None)
    counts = np.bincount(pieces.holding(calls.arrivals), weights, len(pieces.starts))
    times = np.column_stack([pieces.starts, pieces.starts + pieces.lengths]).ravel()
    return times, np.append(0, np.repeat(np.cumsum(counts), 2)[:-1])


def _systematic(chances: Floats) -> Mask:
    """A choice of items, each with its chance, in which the number chosen is the sum of the chances."""
    return np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0


def _remove_unseen(first: Mask, arrivals: Floats, since: Floats, law: Branches) -> None:
    """Unmark one call for each redial that cannot be traced: the next to come after a typical delay."""
    spread = (np.arange(1, len(since) + 1) * (math.sqrt(5) - 1) / 2) % 1
    times = np.sort(since + law.quantiles(spread))
    closed = np.append(hours.closed_gaps(np.diff(arrivals)), True)
    free = np.flatnonzero(first)
    places = np.searchsorted(arrivals[free], times[~closed[np.searchsorted(arrivals, times) - 1]])
    ranks = np.arange(len(places))
    places = np.maximum.accumulate(places - ranks) + ranks
    first[free[places[(places > 0) & (places < len(free))]]] = False


def _check(table: NextCalls, point: Floats, law: Branches) -> Check:
    """The share who have redialed by each time, with no law assumed, beside the fit."""
    chance, times = float(point[0]), table.edges[1:]
    observed, noise = table.redialed(point)
    fitted = chance * (1 - law.beyond(times))
    distances, complaint = np.abs(observed - fitted), None
    if (beyond := distances > np.maximum(0.15 * chance, 3 * noise)).any():
        worst = int(np.argmax(distances * beyond))
        complaint = (
            f"The law of the delay fits the redials poorly: {observed[worst]:.0%} of those not served redial "
            f"within {times[worst]:.0f} s, where it gives {fitted[worst]:.0%}."
        )
    reached = np.maximum.accumulate(observed) / chance
    shares = _SHARES[reached[-1] >= _SHARES]
    return Check(shares, np.interp(shares, reached, times), law.quantiles(shares), complaint)
