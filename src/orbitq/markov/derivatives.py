"""How stationary means respond to a change in the rates (perturbation analysis).

If the generator Q changes at the rate Q', the distribution π changes by π' with π' Q = -w, where w = π Q' is
the net inflow that the change causes. The mean m of a formula f then changes by

    w N (f - m),

with the fundamental matrix N of `poisson`. That takes one solve for each w, or one Poisson equation for each
f, on a single factorization.
"""

import math
from collections.abc import Sequence

import numpy as np

from orbitq.arrays import Floats
from orbitq.markov.linalg.balance import Balance
from orbitq.markov.linalg.bounded import BOUNDED_FLOOR
from orbitq.markov.linalg.fundamental import LevelInverse
from orbitq.markov.linalg.gth import as_columns
from orbitq.markov.linalg.krylov import FLOOR, weak_blocks
from orbitq.markov.poisson import FrontInverse, invert
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.stationary import BOUNDED
from orbitq.markov.statistics import EPSILON, tally_statistics
from orbitq.markov.truncation.accuracy import Steady
from orbitq.model.expressions.terms import ARITHMETIC, Scalar, Term, ordered

_WORST_ROUNDING = 2e-8  # relative to the size that a response has by nature
_MOST_PASSES = 8


def net_inflow(steady: Steady, slopes: Floats) -> Floats:
    """w, given the derivative of each edge's rate."""
    assert steady.space is not None
    generator = steady.space.generator
    flows = np.repeat(steady.law.probabilities, np.diff(generator.first)) * slopes
    entering = np.bincount(generator.targets, flows, generator.size).astype(float, copy=False)
    return entering - np.add.reduceat(flows, generator.first[:-1])


class Response:
    """The response of a steady state's statistics to each of about `count` changes.

    Attributes:
        sound: Whether rounding leaves the derivatives accurate. It does not if modes are barely joined.
        scales: For each statistic, about how far it moves if every rate changes by its own size.
        rounding: The rounding error in such a move.
    """

    def __init__(self, steady: Steady, count: int) -> None:
        assert steady.space is not None
        self._generator, self._law = steady.space.generator, steady.law.probabilities
        counted = tally_statistics(steady.process, steady.states, self._law)
        linear = [each.kind in ("mean", "var", "rate") for each in steady.process.measures.statistics]
        self._moving = np.flatnonzero(linear & (counted.ranges > 0) & np.isfinite(counted.ranges))
        self._deviations = counted.tape.evaluate(steady.states)[self._moving]
        self._deviations -= counted.means[self._moving, None]
        self.scales, self.rounding = np.zeros((2, len(linear)))
        self.scales[self._moving] = (counted.spreads.sum(axis=1) + counted.magnitudes)[self._moving]
        self._inverse = invert(self._generator, steady.states, steady.law)
        self._potentials: Floats | None = None
        self._iteration: _Iteration | None = None
        if self._inverse is not None:
            self._prepare(self._inverse, count)
        elif steady.law.check is not None:
            self._iteration = _Iteration(self._generator, steady)
            self.rounding = _WORST_ROUNDING * self.scales
        solvable = self._inverse is not None or (self._iteration is not None and self._iteration.sound)
        self.sound = solvable and bool((self.rounding <= _WORST_ROUNDING * self.scales + 1e-280).all())

    def _prepare(self, inverse: LevelInverse | FrontInverse, count: int) -> None:
        flows = as_columns([self._law * self._generator.totals])
        with np.errstate(over="ignore", invalid="ignore"):
            inverse.multiply(flows, left=True)
            self.rounding[self._moving] = EPSILON * (np.abs(self._deviations) @ flows[:, 0])
        if 0 < len(self._moving) < count:
            self._potentials = as_columns(self._deviations)
            inverse.multiply(self._potentials, left=False)

    def to(self, inflows: Sequence[Floats]) -> Floats:
        """A row of the statistics' derivatives for each w. It is NaN if iteration did not converge."""
        slopes = np.zeros((len(inflows), len(self.scales)))
        if self._potentials is not None:
            slopes[:, self._moving] = np.array(inflows) @ self._potentials[:, : len(self._moving)]
        elif self._inverse is not None:
            columns = as_columns(inflows)
            self._inverse.multiply(columns, left=True)
            slopes[:, self._moving] = (self._deviations @ columns).T[: len(inflows)]
        elif self._iteration is not None:
            slopes[:, self._moving] = [self._deviations @ self._iteration.solve(w) for w in inflows]
        return slopes


class _Iteration:
    """Solves x Q = -w for a chain too wide to factor, with the preconditioner that found its distribution."""

    def __init__(self, generator: SparseGenerator, steady: Steady) -> None:
        self._system = Balance(generator, steady.states)
        self._order, self._places = self._system.order, self._system.places
        flow = steady.law.probabilities[self._order] * self._system.totals
        floor = BOUNDED_FLOOR if steady.law.solver == BOUNDED else FLOOR  # as deep as the law is resolved
        self._scale = np.maximum(flow, floor * flow.max())
        self.sound = weak_blocks(generator)[1] == 1  # a residual cannot see across weak links

    def solve(self, inflow: Floats) -> Floats:
        system, w = self._system, inflow[self._order]
        flow, size = np.zeros(len(w)), np.abs(w / self._scale).max()
        for _ in range(_MOST_PASSES):
            imbalance = w + system.inflows(flow) - flow
            imbalance = (imbalance - imbalance.sum() / self._scale.sum() * self._scale) / self._scale
            if np.abs(imbalance).max() <= 1e-11 * size:
                return (flow / system.totals)[self._places]
            flow += system.correction(self._scale, imbalance * self._scale, 1e-7)
        return np.full(len(w), math.nan)


def jacobian(formulas: Sequence[Scalar], point: Floats) -> Floats:
    """Row i holds the derivatives of formula i in each variable, at `point`."""
    known: dict[int, tuple[float, Floats]] = {}
    zero = np.zeros(len(point))

    def at(value: Scalar) -> tuple[float, Floats]:
        return known[value.serial] if isinstance(value, Term) else (value, zero)

    for term in ordered(formulas):
        if term.operation == "variable":
            known[term.serial] = (float(point[term.data]), np.eye(1, len(point), term.data)[0])
            continue
        values, slopes = zip(*map(at, term.arguments), strict=True) if term.arguments else ((), ())
        try:
            value, factors = _local(term, values)
        except (ArithmeticError, ValueError, IndexError):  # in a branch that is not taken, or a corner
            value, factors = math.nan, [math.nan] * len(values)
        parts = (np.where(slope == 0, 0, f * slope) for f, slope in zip(factors, slopes, strict=False) if f)
        with np.errstate(all="ignore"):
            known[term.serial] = (value, sum(parts, zero))
    return np.array([at(formula)[1] for formula in formulas]).reshape(len(formulas), len(point))


def _local(term: Term, values: Sequence[float]) -> tuple[float, Sequence[float]]:
    """An operation's value, and its derivative in each argument; none for one that moves in steps."""
    if term.operation == "fault":
        return math.nan, ()
    a, b = values[0], values[-1]
    if term.operation == "select":
        return (values[1], (0, 1, 0)) if a else (b, (0, 0, 1))
    if term.operation == "lookup":
        return term.data[int(a)], ()
    value = float(ARITHMETIC[term.operation](*values))
    with np.errstate(all="ignore"):
        x = np.float64(a)
        rules: dict[str, Sequence[float]] = {
            "+": (1, 1),
            "-": (1, -1),
            "*": (b, a),
            "/": (1 / np.float64(b), -value / np.float64(b)),
            "%": (1, -(x // b)),
            "**": (b * x ** (b - 1), value * np.log(x)),
            "min": (a <= b, a > b),
            "max": (a >= b, a < b),
            "abs": (np.sign(x),),
            "exp": (value,),
            "log": (1 / x,),
            "sqrt": (0.5 / np.sqrt(x),),
        }
    return value, rules.get(term.operation, ())
