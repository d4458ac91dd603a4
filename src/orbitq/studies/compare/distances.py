"""How far one law is from another."""

import numpy as np

from orbitq.arrays import Floats
from orbitq.markov.statespace.grouping import unique_rows
from orbitq.result import Joint


def kolmogorov(first: Floats, second: Floats) -> float:
    """The greatest gap between two distribution functions. Both laws must start at the same value."""
    gaps = np.zeros(max(len(first), len(second)))
    gaps[: len(first)] = first
    gaps[: len(second)] -= second
    return min(1.0, float(np.abs(np.cumsum(gaps)).max()))


def cosine(first: Joint, second: Joint) -> float:
    """The cosine of the angle between two joint laws of the same variables, as vectors over the states."""
    examples, kinds = unique_rows(np.concatenate([first.states, second.states]))
    one = np.bincount(kinds[: len(first.states)], first.probabilities, len(examples))
    other = np.bincount(kinds[len(first.states) :], second.probabilities, len(examples))
    return min(1.0, float((one * other).sum() / np.sqrt((one**2).sum() * (other**2).sum())))
