"""Ratios of polynomials in unknowns that are not negative, with coefficients that are arrays.

A formula of the state is enclosed on a whole box of states by writing each variable, and each part that is
not rational, in terms of an unknown z ≥ 0:

    from low up            low + z
    from low to high       (low + high z) / (1 + z)

Denominators have no negative coefficient. So a ratio whose numerator has no positive coefficient is at most 0
in every state of the box, however far out: an inequality over infinitely many states becomes one inequality
for each monomial.

Each coefficient is an array with an entry for each box. NaN marks a box in which nothing is known.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

Monomial = tuple[int, ...]  # the numbers of the unknowns that are multiplied, in increasing order
Polynomial = dict[Monomial, Any]

_MOST_WORK = 3e8  # multiplications for one set of boxes, about half a second
_OVERHEAD = 1000  # what starting an operation on arrays costs, in multiplications
_CANCELLED = 4 * float(np.finfo(float).eps)  # a sum this small beside its terms is what rounding left of 0


class TooLargeError(Exception):
    """The search for a certificate would take too much. It leaves the question open."""


class Ratio(NamedTuple):
    """`factors` are the places, in `Algebra.factors`, of the polynomials whose product is the denominator."""

    numerator: Polynomial
    factors: tuple[int, ...] = ()

    @property
    def is_constant(self) -> bool:
        """Whether it has no unknown in any box."""
        return len(self.numerator) == 1 and not self.factors


def constant(values: Any) -> Ratio:
    return Ratio({(): values})


def scaled(ratio: Ratio, factor: Any) -> Ratio:
    return Ratio({key: value * factor for key, value in ratio.numerator.items()}, ratio.factors)


def only_where(keep: Any, ratio: Ratio) -> Ratio:
    """`ratio` in the boxes that are kept, and 0 in the others, even if it is unknown there."""
    return Ratio({key: np.where(keep, value, 0.0) for key, value in ratio.numerator.items()}, ratio.factors)


def _sum(a: Polynomial, b: Polynomial) -> Polynomial:
    total = dict(a)
    for key, value in b.items():
        if key not in a:
            total[key] = value
        elif not key:
            total[key] = a[key] + value
        else:
            both = a[key] + value
            total[key] = both * (abs(both) > _CANCELLED * abs(value))
            if not np.count_nonzero(total[key]):
                del total[key]
    return total


class Algebra:
    """Arithmetic on ratios over `size` boxes. It numbers the unknowns and keeps the denominators' factors."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.unknowns = self._work = 0
        self.factors: list[Polynomial] = []
        self._products: dict[tuple[int, ...], Polynomial] = {(): {(): 1.0}}

    def _product(self, a: Polynomial, b: Polynomial) -> Polynomial:
        self._work += len(a) * len(b) * (self.size + _OVERHEAD)
        if self._work > _MOST_WORK:
            raise TooLargeError
        product: Polynomial = {}
        for left, x in a.items():
            for right, y in b.items():
                key = tuple(sorted(left + right)) if left and right else left or right
                product[key] = product[key] + x * y if key in product else x * y
        return product

    def between(self, low: Any, high: Any) -> Ratio:
        """A new unknown quantity, of which only these bounds are known. Either may be infinite."""
        varies = low != high
        if not np.count_nonzero(varies):
            return constant(low)
        z, self.unknowns = (self.unknowns,), self.unknowns + 1
        rising, falling = varies & (high == np.inf), varies & (low == -np.inf)
        closed = varies & ~rising & ~falling
        first = np.where(falling, np.where(rising, np.nan, high), low) if np.count_nonzero(falling) else low
        numerator = {(): first, z: np.where(closed, high, 1.0 * rising - falling)}
        return Ratio(numerator, (self._place({(): 1.0, z: 1.0 * closed}),) if closed.any() else ())

    def _place(self, factor: Polynomial) -> int:
        for place, known in enumerate(self.factors):
            if known.keys() == factor.keys() and all(np.all(known[key] == factor[key]) for key in known):
                return place
        self.factors.append(factor)
        return len(self.factors) - 1

    def denominator(self, factors: tuple[int, ...]) -> Polynomial:
        if factors not in self._products:
            self._products[factors] = self._product(self.denominator(factors[:-1]), self.factors[factors[-1]])
        return self._products[factors]

    def over_one_denominator(self, ratios: Sequence[Ratio]) -> tuple[list[Polynomial], tuple[int, ...]]:
        """The numerators of `ratios` over their least common denominator, and its factors."""
        kinds = {ratio.factors for ratio in ratios}
        if len(kinds) == 1:
            return [ratio.numerator for ratio in ratios], kinds.pop()
        common = Counter[int]()
        for factors in kinds:
            common |= Counter(factors)
        lacking = {
            kind: self.denominator(tuple(sorted((common - Counter(kind)).elements()))) for kind in kinds
        }
        numerators = [self._product(ratio.numerator, lacking[ratio.factors]) for ratio in ratios]
        return numerators, tuple(sorted(common.elements()))

    def add(self, a: Ratio, b: Ratio) -> Ratio:
        numerators, factors = self.over_one_denominator((a, b))
        return Ratio(_sum(*numerators), factors)

    def total(self, ratios: Iterable[Ratio]) -> Ratio:
        total = constant(0.0)
        for ratio in ratios:
            total = self.add(total, ratio)
        return total

    def subtract(self, a: Ratio, b: Ratio) -> Ratio:
        return self.add(a, scaled(b, -1.0))

    def multiply(self, a: Ratio, b: Ratio) -> Ratio:
        return Ratio(self._product(a.numerator, b.numerator), tuple(sorted(a.factors + b.factors)))

    def divide(self, a: Ratio, b: Ratio) -> Ratio:
        """The quotient, which is unknown in the boxes where the coefficients of `b` leave room for a zero."""
        lead = np.where(b.numerator[()] == 0, np.nan, b.numerator[()])
        # With the constant term scaled to 1, a divisor that is constant in a box is 1 there.
        divisor = {key: value / lead + 0.0 for key, value in b.numerator.items() if key}  # never -0.0
        valid = ~np.isnan(lead)
        for value in divisor.values():
            valid = valid & (value >= 0)
        lead = np.where(valid, lead, np.nan)
        product = self._product(a.numerator, self.denominator(b.factors))
        numerator = {key: value / lead for key, value in product.items()}
        if not divisor:
            return Ratio(numerator, a.factors)
        place = self._place({(): 1.0} | {key: np.where(valid, value, 0.0) for key, value in divisor.items()})
        return Ratio(numerator, tuple(sorted((*a.factors, place))))

    def bounds(self, ratio: Ratio) -> tuple[Any, Any]:
        """The least and greatest value in each box. A ratio is a mean of its coefficients' ratios."""
        first = low = high = ratio.numerator[()]
        denominator, unknown = self.denominator(ratio.factors), np.isnan(first)
        for key in (ratio.numerator.keys() | denominator.keys()) - {()}:
            top = ratio.numerator.get(key, 0.0)
            quotient = np.divide(top, denominator.get(key, 0.0))  # 0 / 0 has no weight, and is passed over
            low, high, unknown = np.fmin(low, quotient), np.fmax(high, quotient), unknown | np.isnan(top)
        if not np.count_nonzero(unknown | np.isinf(first)):
            return low, high
        endless = np.isinf(first)  # a limit that is not set, such as `places = inf`
        low, high = np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high)
        return np.where(endless, first, low), np.where(endless, first, high)

    def nonnegative(self, ratio: Ratio) -> Ratio:
        """An enclosure with no negative coefficient, for a quantity that is known not to be negative."""
        doubtful: Any = False
        for value in ratio.numerator.values():
            doubtful = doubtful | ~np.greater_equal(value, 0)
        if not np.count_nonzero(doubtful):
            return ratio
        low, high = (np.where(doubtful, np.maximum(bound, 0), 0.0) for bound in self.bounds(ratio))
        return self.add(only_where(~doubtful, ratio), self.between(low, high))
