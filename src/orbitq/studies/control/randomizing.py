"""The chances with which a policy must randomize to meet its constraints exactly.

The policies of the best mixture are all best at the multipliers, and so is any way of switching among them.
Here one is drawn at random times, which a model can state as one more variable. Only the chances remain to be
set, so that the constraints which have a price hold with equality.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from orbitq.arrays import Floats
from orbitq.policies.policy import DRAW, Policy
from orbitq.policies.rules import condition_text

_MOST_NAMED = 4


@np.errstate(all="ignore")
def with_chances(policy: Policy, shares: Floats, rate: float, excesses: Callable[[Policy], Floats]) -> Policy:
    """The policy whose `excesses` over the limits are 0, as nearly as can be. `shares` is a first guess."""
    from scipy.optimize import least_squares

    def drawing(logits: Floats) -> Policy:
        # Where the chances make no difference, the search's step is 0/0.
        weights = np.exp(np.append(0.0, np.where(np.isnan(logits), first, logits).clip(-40, 40)))
        return replace(policy, chances=tuple((weights / weights.sum()).tolist()), redraw_rate=rate)

    first = np.log(shares[1:] / shares[0])
    found = least_squares(
        lambda x: excesses(drawing(x)), first, xtol=1e-13, ftol=1e-15, gtol=None, max_nfev=40
    )
    return drawing(found.x)


def where_it_randomizes(policy: Policy) -> list[dict[str, int]]:
    """The listed states in which the draw matters."""
    if not policy.chances:
        return []
    values = policy.values.reshape(len(policy.chances), -1, len(policy.decisions))
    differing = np.flatnonzero((values != values[0]).any(axis=(0, 2)))
    return [
        dict(zip(policy.variables[1:], row, strict=True)) for row in policy.states[differing, 1:].tolist()
    ]


def likeliest(policy: Policy) -> Policy:
    """The policy that is followed under the first draw."""
    if policy.variables[:1] != (DRAW,):
        return policy
    first = policy.states[:, 0] == 0
    return Policy(policy.variables[1:], policy.decisions, policy.states[first, 1:], policy.values[first])


def exceptions_in_words(policy: Policy) -> list[str]:
    """Where, and with which chance, the other draws depart from the first."""
    if not policy.chances:
        return []
    usual, lines = likeliest(policy), []
    values = policy.values.reshape(len(policy.chances), -1, len(policy.decisions))
    for chance, drawn in zip(policy.chances[1:], values[1:], strict=True):
        departures = [
            f"{policy.decisions[k]} = {drawn[row, k]:.12g} at "
            + condition_text(usual, {column: (x, x) for column, x in enumerate(usual.states[row].tolist())})
            for row, k in np.argwhere(drawn != values[0]).tolist()
        ]
        more = [f"{len(departures) - _MOST_NAMED} more in the table"] * (len(departures) > _MOST_NAMED)
        lines.append(f"but with the chance {chance:.6g}, {'; '.join(departures[:_MOST_NAMED] + more)}")
    return [*lines, f"the draw is made anew at random times, at the rate {policy.redraw_rate:g}"]
