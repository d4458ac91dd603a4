"""What formulas become once one variable is large: polynomials in it, past some breakpoints.

A comparison of two polynomials is settled beyond the last root of their difference. Those roots are the
*breakpoints*: the thresholds, server counts and table lengths that an exploration has to pass before what it
has seen is typical. A polynomial is a list of coefficients, each an array over the phases (the values of the
other variables). NaN marks a formula that is not a polynomial, or has no value.
"""

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from orbitq.arrays import Ints
from orbitq.markov.statespace.grouping import distinct
from orbitq.model.expressions.tape import ARITY, OPERATIONS, Tape

Coefficients = list[Any]

_MOST_DEGREE = 4
_UNKNOWN: Coefficients = [np.nan]
_ON_NUMBERS: dict[str, Any] = {
    "//": np.floor_divide,
    "%": np.mod,
    "**": np.power,
    "floor": np.floor,
    "ceil": np.ceil,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
}
_BY_SIGN: dict[str, Any] = {"<": np.less, "<=": np.less_equal, "==": np.equal, "!=": np.not_equal}


@dataclass(frozen=True, eq=False)
class AsymptoticForm:
    """A polynomial for each formula. `periodic` if the variable enters a remainder or a rounding."""

    polynomials: list[Coefficients]
    breakpoints: Ints
    periodic: bool


def asymptotic_form(tape: Tape, axis: int, phases: Ints, signed: int = 0) -> AsymptoticForm:
    """The tape's formulas for large values of variable `axis`, with the others as in each row of `phases`.

    Where one of the first `signed` formulas changes sign is a breakpoint too.
    """
    with np.errstate(all="ignore"):
        run = _Run(tape, axis, phases)
        polynomials = [run.registers[register] for register in tape.outputs.tolist()]
        for polynomial in polynomials[:signed]:
            run.sign(polynomial)
    roots = np.concatenate([np.zeros(0), *(np.ravel(root) for root in run.roots)])
    breakpoints = distinct(np.ceil(roots[np.abs(roots) < 2.0**50]).astype(np.int64))
    return AsymptoticForm(polynomials, breakpoints, run.periodic)


def _trimmed(polynomial: Coefficients) -> Coefficients:
    while len(polynomial) > 1 and not np.count_nonzero(polynomial[-1]):
        polynomial.pop()
    return polynomial if len(polynomial) <= _MOST_DEGREE + 1 else _UNKNOWN


def _difference(a: Coefficients, b: Coefficients) -> Coefficients:
    return _trimmed([x - y for x, y in zip_longest(a, b, fillvalue=0.0)])


def _product(a: Coefficients, b: Coefficients) -> Coefficients:
    product: Coefficients = [0.0] * (len(a) + len(b) - 1)
    for i, x in enumerate(a):
        for j, y in enumerate(b):
            product[i + j] = product[i + j] + x * y
    return _trimmed(product)


def _where(condition: Any, a: Coefficients, b: Coefficients, sign: Any) -> Coefficients:
    chosen = [np.where(condition, x, y) for x, y in zip_longest(a, b, fillvalue=0.0)]
    chosen[0] = chosen[0] + 0 * sign
    return _trimmed(chosen)


def _constant(polynomial: Coefficients) -> Any:
    """The value in the phases where it does not depend on the variable, and NaN in the others."""
    value = polynomial[0]
    for coefficient in polynomial[1:]:
        value = np.where(coefficient == 0, value, np.nan)
    return value


class _Run:
    def __init__(self, tape: Tape, axis: int, phases: Ints) -> None:
        self.roots: list[Any] = []
        self.periodic = False
        self.registers: list[Coefficients] = [[constant] for constant in tape.constants]
        for position, column in enumerate(phases.T.astype(float)):
            self.registers[position] = [np.float64(0), np.float64(1)] if position == axis else [column]
        moving = {axis}
        for opcode, result, a, b, c in tape.code.tolist():
            operation = OPERATIONS[opcode]
            operands = [a, b, c][: ARITY[operation]]
            arguments = [self.registers[register] for register in operands]
            if operation == "lookup":
                value = self._lookup(tape.tables[b : b + c], arguments[0])
            else:
                value = self._apply(operation, *arguments)
            if not moving.isdisjoint(operands):
                moving.add(result)
                self.periodic |= operation in ("%", "//", "floor", "ceil") and bool(np.isnan(value[0]).any())
            self.registers[result] = value

    def sign(self, polynomial: Coefficients) -> Any:
        """The sign for large values, noting where it is settled."""
        sign = np.sign(polynomial[0])
        for degree, leading in enumerate(polynomial[1:], 1):
            if degree == 1:
                root = -polynomial[0] / leading
            else:  # Fujiwara's bound
                ratios = (abs(polynomial[k] / leading) ** (1 / (degree - k)) for k in range(degree))
                root = 2 * np.max(np.broadcast_arrays(*ratios), axis=0)
            self.roots.append(root)
            sign = np.where((leading == 0) | ~np.isfinite(polynomial[0]), sign, np.sign(leading))
        return sign

    def _lookup(self, table: Any, index: Coefficients) -> Coefficients:
        if len(index) > 1:
            self.sign(_difference(index, [float(len(table))]))
        place = _constant(index)
        valid = (-len(table) <= place) & (place < len(table))
        return [np.where(valid, table[np.where(valid, place, 0).astype(int)], np.nan)]

    def _apply(
        self, operation: str, a: Coefficients, b: Coefficients = _UNKNOWN, c: Coefficients = _UNKNOWN
    ) -> Coefficients:
        match operation:
            case "+":
                return _difference(a, [-x for x in b])
            case "-":
                return _difference(a, b)
            case "*":
                return _product(a, b)
            case "/":
                divisor = _constant(b)
                return [x / np.where(divisor == 0, np.nan, divisor) for x in a]
            case "select":
                sign = self.sign(a)
                return _where(sign != 0, b, c, sign)
            case "abs":
                sign = self.sign(a)
                return [x * sign for x in a]
            case "min" | "max":
                sign = self.sign(_difference(a, b))
                return _where(sign <= 0 if operation == "min" else sign >= 0, a, b, sign)
            case "<" | "<=" | "==" | "!=":
                sign = self.sign(_difference(a, b))
                return [_BY_SIGN[operation](sign, 0) + 0 * sign]
            case "**" if len(a) > 1 and len(b) == 1 and np.ndim(b[0]) == 0 and b[0] in (1, 2, 3, 4):
                return a if b[0] == 1 else _product(a, self._apply("**", a, [b[0] - 1]))
            case "%" if len(a) > 1:  # the first period must be seen whole
                self.sign(_difference(a, b))
        arguments = (a, b) if operation in ("//", "%", "**") else (a,)
        return [_ON_NUMBERS[operation](*map(_constant, arguments))]
