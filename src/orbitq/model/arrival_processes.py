"""Markovian arrival processes (MAPs): the checked matrices D0 and D1, and the long-run law of the phases."""

from typing import Any

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import InputError
from orbitq.model.expressions.scope import Scope
from orbitq.model.laws import reachable


def modulated(scope: Scope, key: str, rates: Any, generator: Any) -> tuple[Floats, Floats]:
    """D0 and D1 of a Markov-modulated Poisson process, from the keys of the stream at `key`."""
    d1 = np.diag(scope.vector(f"{key}.rates", rates))
    key = f"{key}.generator"
    d0 = scope.balanced(key, scope.matrix(key, generator, len(d1)), np.zeros(len(d1))) - d1
    return _with_one_closed_class(key, d0, d1)


def markovian(scope: Scope, key: str, stated_d0: Any, stated_d1: Any) -> tuple[Floats, Floats]:
    """The same for a stream that states D0 and D1 themselves."""
    d0 = scope.matrix(f"{key}.d0", stated_d0)
    d1 = scope.matrix(f"{key}.d1", stated_d1, len(d0))
    if (d1 < 0).any():
        raise InputError(f"{key}.d1: holds a negative rate. Only the diagonal of d0 may be negative.")
    key = f"{key}.d0 + d1"
    return _with_one_closed_class(key, scope.balanced(key, d0, d1.sum(axis=1)), d1)


def _with_one_closed_class(key: str, d0: Floats, d1: Floats) -> tuple[Floats, Floats]:
    links = reachable(np.abs(d0) + d1)
    if not links.all(axis=0).any():
        recurrent = np.flatnonzero((links <= links.T).all(axis=1))
        other = recurrent[~links[recurrent[0], recurrent]][0]
        raise InputError(
            f"{key}: phases {recurrent[0] + 1} and {other + 1} lie in separate closed classes, so the long "
            "run depends on where the stream starts. Add rates that join them."
        )
    return d0, d1


def long_run_shares(generator: Floats) -> Floats:
    """The share of time in each phase, by GTH elimination with a recurrent phase kept to the last."""
    order = np.roll(np.arange(len(generator)), -int(reachable(generator).all(axis=0).argmax()))
    rates, shares = generator[np.ix_(order, order)], np.ones(len(generator))
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    for k in range(1, len(rates)):
        shares[k] = shares[:k] @ rates[:k, k]
    return shares[np.argsort(order)] / shares.sum()
