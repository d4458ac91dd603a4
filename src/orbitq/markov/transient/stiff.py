"""Long steps on a window, whose cost does not depend on how fast its fastest rate is.

The resolvent R = (I - γ Q)^-1 is the distribution after an exponential time of mean γ. With a = t / γ,

    exp(Q t) = f(R),    f(r) = exp(a - a / r),

and fast rates, however fast, only bring an eigenvalue of R nearer to 0, where f is flat. So f is expanded in
Chebyshev polynomials on [0, 1], and p T_k(2 R - I) follows from their recurrence with one solve for each k,
all on one factorization. The sizes of the last terms give the error. Where probability drifts or cycles too
much within the step they do not die out, and the step is refused.

Elimination finds the slow rates as small differences of fast ones. Each solve is therefore refined against a
residual that adds up the flows without rounding.
"""

import math

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats
from orbitq.kernels import inline, kernel
from orbitq.limits import require_memory
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.statistics import EPSILON
from orbitq.markov.transient.windows import Step, Window

MOST_JUMPS = 1e14  # Λ t in one step; beyond it, refinement would not converge
_RATIO = 24.0  # a, at which the series converges fastest
_RATIOS = (16.0, 36.0)  # and at which a factorization still serves
_TERMS, _NODES = 64, 256
_ATTAINABLE = 3e-14  # relative to the mass


def resolvent_cost(size: int, breadth: float) -> float:
    """A step's cost in multiplications, where a cut across the window meets `breadth` states."""
    return 3e6 + 200 * _fill(size, breadth) + 3 * breadth**3


def _fill(size: int, breadth: float) -> float:
    return size * (4 + 8 * math.log2(breadth + 1)) + 6 * breadth**2


class Resolvent:
    """The factors of I - γ Q, for steps of about `duration`."""

    def __init__(self, window: Window, duration: float, breadth: float) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        require_memory(24 * _fill(window.size, breadth), f"a long step on {window.size:,} states")
        self.window, self._mean = window, duration / _RATIO
        matrix = (sparse.eye_array(window.size) - self._mean * window.generator.matrix()).T.tocsc()
        self._factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        self._scaled = window.generator._replace(rates=self._mean * window.generator.rates)
        loss = EPSILON * (1 + self._mean * window.fastest)
        self._refinements = math.ceil(math.log(8 * EPSILON) / math.log(loss)) - 1

    def serves(self, window: Window, duration: float) -> bool:
        return window is self.window and _RATIOS[0] <= duration / self._mean <= _RATIOS[1]

    def step(self, masses: Floats, duration: float, allowed: float, task: str) -> Step | None:
        """The masses after `duration`, or None if the step is too long for the series to converge."""
        coefficients, scale = _coefficients(duration / self._mean), float(np.abs(masses).sum())
        allowed = max(allowed, _ATTAINABLE * scale)
        older, old = masses, 2 * self._solve(masses) - masses
        total = coefficients[0] * older + coefficients[1] * old
        # A coefficient may be near 0 by chance, so each term is judged by the greatest that is still to come.
        envelope = np.maximum.accumulate(np.abs(coefficients[::-1]))[::-1]
        rounding = 4 * EPSILON * scale
        for term in range(2, _TERMS):
            older, old = old, 4 * self._solve(old) - 2 * old - older
            total += coefficients[term] * old
            norm = float(np.abs(old).sum())
            rounding += EPSILON * norm * (4 * term * envelope[term] + 0.1)
            error = rounding + 4 * envelope[term] * norm
            if error <= allowed:
                return Step(total, error)
            if not rounding < allowed:
                break
            progress.report(task)
        return None

    def _solve(self, inflow: Floats) -> Floats:
        solution = self._factors.solve(inflow)
        for _ in range(self._refinements):
            residual, carried = inflow.copy(), np.zeros(len(inflow))
            _add_flows(self._scaled, solution, residual, carried)
            solution += self._factors.solve(residual + carried)
        return solution


def _coefficients(ratio: float) -> Floats:
    """The coefficients of f in Chebyshev polynomials of 2 r - 1."""
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    values = np.exp(-ratio * np.tan(angles / 2) ** 2)
    coefficients = np.cos(np.outer(np.arange(_TERMS), angles)) @ values * (2 / _NODES)
    coefficients[0] /= 2
    return coefficients


@inline
def _add(sums: Floats, carried: Floats, place: int, amount: float) -> None:
    """Knuth's sum of two numbers, whose rounding error goes to `carried`."""
    total = sums[place] + amount
    added = total - sums[place]
    carried[place] += (sums[place] - (total - added)) + (amount - added)
    sums[place] = total


@kernel
def _add_flows(scaled: SparseGenerator, x: Floats, sums: Floats, carried: Floats) -> None:
    """Add x (γ Q - I) to `sums` + `carried`."""
    first, targets, rates = scaled
    for state in range(len(x)):
        _add(sums, carried, state, -x[state])
        for edge in range(first[state], first[state + 1]):
            flow = x[state] * rates[edge]
            _add(sums, carried, state, -flow)
            _add(sums, carried, targets[edge], flow)
