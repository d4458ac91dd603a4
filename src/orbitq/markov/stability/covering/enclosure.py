"""A tape's formulas, enclosed on boxes of states (see `ratios`).

Arithmetic is carried out exactly, so shares such as x / (x + y) still add up to 1. A comparison that goes
both ways within a box becomes an unknown from 0 to 1, which all comparisons of the same two quantities share.
Any other operation is replaced by its bounds. An enclosure may be too wide, but is never too narrow.
"""

import math
from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from orbitq.arrays import Floats
from orbitq.markov.stability.covering.ratios import Algebra, Ratio, constant, only_where, scaled
from orbitq.model.expressions.tape import ARITY, OPERATIONS, Tape, run
from orbitq.model.expressions.terms import COMPARISONS

Spans = Mapping[int, tuple[float, float]]  # the least and greatest value of some of a tape's constants

_MOST_TERMS = 16  # a power that would have more is replaced by its bounds
_HUGE = 1e100  # a lower bound is cut down to this, so that products of it stay in range
_ONE = constant(1.0)


class Enclosure:
    """The formulas on the boxes from `lows` to `highs`, which have a row for each box.

    `enclosure[r]` is register r as a ratio. `unknowns` gives the unknown of each variable that has a range.
    The constants in the registers of `spans` take every value in those intervals.
    """

    def __init__(self, tape: Tape, lows: Floats, highs: Floats, spans: Spans | None = None) -> None:
        self.algebra = algebra = Algebra(len(lows))
        self._tables = tape.tables
        # What depends on no variable with a range is read off one ordinary run, at the boxes' low corners.
        self.corners = tape.constants[:, None].repeat(len(lows), axis=1)
        self.corners[: tape.inputs] = lows.T
        run(tape.code, tape.tables, self.corners, len(lows))
        self.varying: dict[int, Ratio] = {}
        self.unknowns: dict[int, int] = {}
        for axis in (lows != highs).any(axis=0).nonzero()[0].tolist():
            self.unknowns[axis] = algebra.unknowns
            self.varying[axis] = algebra.between(lows[:, axis], highs[:, axis])
        for register, (low, high) in (spans or {}).items():
            self.varying[register] = algebra.between(np.full(len(lows), low), np.full(len(lows), high))
        self._conditions: dict[int, Any] = {}
        self._orders: dict[tuple[int, int], tuple[Ratio, Ratio, Ratio]] = {}
        for opcode, result, *registers in tape.code.tolist():
            operation = OPERATIONS[opcode]
            if self.varying.keys().isdisjoint(registers[: ARITY[operation]]):
                continue
            self.varying[result] = self._apply(operation, result, *registers)
            if operation in COMPARISONS:
                self._conditions[result] = partial(self.__getitem__, result)
            elif operation == "select":  # as `and` and `or` are written
                self._conditions[result] = cache(partial(self._chosen_truth, *registers))

    def __getitem__(self, register: int) -> Ratio:
        return self.varying.get(register) or constant(self.corners[register])

    def _apply(self, operation: str, result: int, first: int, second: int, third: int) -> Ratio:
        algebra, a = self.algebra, self[first]
        match operation:
            case "+":
                return algebra.add(a, self[second])
            case "-":
                return algebra.subtract(a, self[second])
            case "*":
                return algebra.multiply(a, self[second])
            case "/":
                return algebra.divide(a, self[second])
            case "select":
                return self._choose(self._truth(first), self[second], self[third])
            case "<" | "<=" | "==" | "!=":
                less, equal, greater = self._order(first, second)
                parts = {"<": [less], "<=": [less, equal], "==": [equal], "!=": [less, greater]}[operation]
                return parts[0] if len(parts) == 1 else algebra.add(*parts)
            case "min":
                return self._least(a, self[second])
            case "max":
                return scaled(self._least(scaled(a, -1.0), scaled(self[second], -1.0)), -1.0)
            case "abs":
                return algebra.nonnegative(scaled(self._least(a, scaled(a, -1.0)), -1.0))
            case "**" if second not in self.varying and (whole := self._whole_power(a, self.corners[second])):
                return whole
        low, high = algebra.bounds(a)
        fixed = low == high
        if ARITY[operation] == 2:
            fixed = fixed & np.equal(*algebra.bounds(self[second]))
        wide = self._bounded(operation, a, np.where(fixed, np.nan, low), high, second, third)
        return algebra.add(constant(np.where(fixed, self.corners[result], 0.0)), only_where(~fixed, wide))

    def _bounded(self, operation: str, a: Ratio, low: Any, high: Any, second: int, third: int) -> Ratio:
        """An operation that is not rational, from the bounds of its first operand. NaN skips a box."""
        algebra, skipped = self.algebra, np.isnan(low)

        def between(least: Any, greatest: Any) -> Ratio:
            least, greatest = np.fmax(np.minimum(least, _HUGE), -np.inf), np.fmin(greatest, np.inf)
            return algebra.between(np.where(skipped, 0.0, least), np.where(skipped, 0.0, greatest))

        def concave(at_low: Any, at_high: Any, slope: Any) -> Ratio:
            """A rising concave function lies between its first value and its tangent there."""
            tangent = ~skipped & np.isinf(high) & np.isfinite(slope) & (low > 0)
            rise = only_where(tangent, scaled(algebra.subtract(a, constant(low)), slope))
            part = algebra.multiply(rise, algebra.between(np.zeros(algebra.size), 1.0 * tangent))
            return algebra.add(between(at_low, np.where(tangent, at_low, at_high)), part)

        def rounded(value: Ratio, rounding: Any, offset: float) -> Ratio:
            least, greatest = map(rounding, algebra.bounds(value))
            few = greatest - least <= 1
            steps = between(np.where(few, least, offset), np.where(few, greatest, offset + 1))
            return algebra.add(only_where(~few, value), steps)

        match operation:
            case "lookup":
                table = self._tables[second : second + third]
                return between(table.min(), table.max())
            case "floor":
                return rounded(a, np.floor, -1.0)
            case "ceil":
                return rounded(a, np.ceil, 0.0)
            case "//":
                return rounded(algebra.divide(a, self[second]), np.floor, -1.0)
            case "%":
                least, greatest = algebra.bounds(self[second])
                return between(np.minimum(least, 0), np.maximum(greatest, 0))
            case "exp":
                return between(np.exp(low), np.exp(high))
            case "log":
                return concave(np.log(low), np.log(high), 1 / low)
            case "sqrt":
                return concave(np.sqrt(np.maximum(low, 0)), np.sqrt(high), 0.5 / np.sqrt(low))
        least, greatest = algebra.bounds(self[second])
        base = np.where(low >= 0, low, np.nan)
        if np.all((least == greatest) & (least > 0) & (least < 1)):
            return concave(base**least, high**least, least * base ** (least - 1))
        # A power of a positive number is monotone in both operands, so its extremes are at the corners.
        ends = np.broadcast_arrays(base**least, base**greatest, high**least, high**greatest)
        return between(np.min(ends, axis=0) + 0 * base, np.max(ends, axis=0) + 0 * base)

    def _whole_power(self, base: Ratio, exponents: Floats) -> Ratio | None:
        exponent = float(exponents[0])
        if not (exponents == exponent).all() or not exponent.is_integer() or abs(exponent) > _MOST_TERMS:
            return None
        if math.comb(len(base.numerator) - 1 + int(abs(exponent)), len(base.numerator) - 1) > _MOST_TERMS:
            return None
        power = _ONE
        for _ in range(int(abs(exponent))):
            power = self.algebra.multiply(power, base)
        return power if exponent >= 0 else self.algebra.divide(_ONE, power)

    def _gap(self, a: Ratio, b: Ratio) -> tuple[Any, Any]:
        """The bounds of a − b. Two limits that are both not set are equal."""
        low, high = self.algebra.bounds(self.algebra.subtract(a, b))
        both = np.isinf(a.numerator[()]) & (a.numerator[()] == b.numerator[()])
        return np.where(both, 0.0, low), np.where(both, 0.0, high)

    def _least(self, a: Ratio, b: Ratio) -> Ratio:
        algebra, (low, high) = self.algebra, self._gap(a, b)
        first, open_ = high <= 0, (low < 0) & (high > 0)
        known = algebra.add(only_where(first, a), only_where(~first & ~open_, b))
        if not np.count_nonzero(open_):
            return known
        ends = (
            np.where(open_, np.minimum(*end), 0.0) for end in zip(*map(algebra.bounds, (a, b)), strict=True)
        )
        return algebra.add(known, algebra.between(*ends))

    def _order(self, first: int, second: int) -> tuple[Ratio, Ratio, Ratio]:
        """The indicators that one register is less than, equal to and greater than the other."""
        if first > second:
            return self._order(second, first)[::-1]
        if (first, second) not in self._orders:
            self._orders[first, second] = self._signs(*self._gap(self[first], self[second]))
        return self._orders[first, second]

    def _signs(self, low: Any, high: Any) -> tuple[Ratio, Ratio, Ratio]:
        algebra = self.algebra
        less = algebra.between(1.0 * (high < 0), 1.0 * (low < 0))
        rest = algebra.subtract(_ONE, less)
        greater = algebra.multiply(rest, algebra.between(1.0 * (low > 0), 1.0 * (high > 0)))
        return less, algebra.subtract(rest, greater), greater

    def _truth(self, register: int) -> Ratio:
        """1 where the register counts as true, and 0 where it does not."""
        if register in self._conditions:
            return self._conditions[register]()
        low, high = self.algebra.bounds(self[register])
        truth = self.algebra.between(1.0 * ((low > 0) | (high < 0)), 1.0 * ((low != 0) | (high != 0)))
        self._conditions[register] = lambda: truth
        return truth

    def _chosen_truth(self, condition: int, then: int, otherwise: int) -> Ratio:
        return self._choose(self._truth(condition), self._truth(then), self._truth(otherwise))

    def _choose(self, truth: Ratio, then: Ratio, otherwise: Ratio) -> Ratio:
        """A branch that is not taken in a box may be unknown there, and must not spoil the result."""
        algebra, (low, high) = self.algebra, self.algebra.bounds(truth)
        then, otherwise = only_where(high > 0, then), only_where(low < 1, otherwise)
        if truth.is_constant:
            return algebra.add(then, otherwise)
        falsehood = algebra.subtract(_ONE, truth)
        return algebra.add(algebra.multiply(truth, then), algebra.multiply(falsehood, otherwise))
