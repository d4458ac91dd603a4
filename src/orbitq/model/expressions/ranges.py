"""Bounds on a formula of the state, by interval arithmetic.

They tell a quantity that cannot vary from one that merely has not been seen to.
"""

import math
from collections.abc import Sequence

from orbitq.model.expressions.terms import Scalar, Term, ordered

Range = tuple[float, float]
_ANY = (-math.inf, math.inf)


def ranges_of(formulas: Sequence[Scalar], variables: Sequence[Range]) -> list[Range]:
    """Bounds on each formula that hold while each variable stays in its range."""
    known: dict[int, Range] = {}

    def bounds(value: Scalar) -> Range:
        return known[value.serial] if isinstance(value, Term) else (value, value)

    for term in ordered(formulas):
        if term.operation == "variable":
            known[term.serial] = variables[term.data]
        elif term.operation == "lookup":
            known[term.serial] = min(term.data), max(term.data)
        else:
            known[term.serial] = _operate(term.operation, *map(bounds, term.arguments))
    return list(map(bounds, formulas))


def _operate(operation: str, a: Range = _ANY, b: Range = _ANY, c: Range = _ANY) -> Range:
    equal, apart = a[0] == a[1] == b[0] == b[1], a[1] < b[0] or b[1] < a[0]
    match operation:
        case "select":
            ends = [*(b if a != (0, 0) else ()), *(c if a[0] <= 0 <= a[1] else ())]
        case "+":
            ends = [a[0] + b[0], a[1] + b[1]]
        case "-":
            ends = [a[0] - b[1], a[1] - b[0]]
        case "*":
            ends = [x * y if x and y else 0.0 for x in a for y in b]
        case "/" if b[0] > 0 or b[1] < 0:
            ends = [x / y for x in a for y in b]
        case "exp" if a[1] < 700:
            ends = [math.exp(x) for x in a]
        case "**" if 0 < a[0] <= a[1] <= 1 and b[0] >= 0:
            ends = [x**y for x in a for y in b]
        case "min" | "max":
            ends = list(map(min if operation == "min" else max, a, b))
        case "<":
            ends = [a[1] < b[0], a[0] < b[1]]
        case "<=":
            ends = [a[1] <= b[0], a[0] <= b[1]]
        case "==":
            ends = [equal, not apart]
        case "!=":
            ends = [apart, not equal]
        case _:
            return _ANY
    return _ANY if any(map(math.isnan, ends)) else (float(min(ends)), float(max(ends)))
