"""Formulas of the state, as a graph of operations with all constants folded.

A value is a float, or a `Term` where it depends on the state. An operation that has no value, such as
1 / 0, gives a *fault* that spreads to whatever uses it, except through the branch of `select` that is not
taken. So a formula can be evaluated whole, without jumps, and still fail only where Python would.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from itertools import count
from typing import Any

from orbitq.errors import InputError, NotWholeError, OrbitqError

_SERIALS = count()


class Term:
    """One operation. `data` is a variable's position, a lookup's table or a fault's message."""

    __slots__ = ("arguments", "data", "operation", "serial")

    def __init__(self, operation: str, arguments: tuple["Scalar", ...] = (), data: Any = None) -> None:
        self.operation = operation
        self.arguments = arguments
        self.data = data
        self.serial = next(_SERIALS)

    @property
    def may_fail(self) -> bool:
        """Whether the formula has an operation that gives no value for some operands."""
        return any(term.operation in _PARTIAL for term in ordered([self]))

    def __add__(self, other: "Scalar") -> "Scalar":
        return self if other == 0 else apply("+", self, other)

    def __sub__(self, other: "Scalar") -> "Scalar":
        return self if other == 0 else apply("-", self, other)

    def __rsub__(self, other: "Scalar") -> "Scalar":
        return apply("-", other, self)

    def __mul__(self, other: "Scalar") -> "Scalar":
        """The product, taking 0 times anything as 0: for formulas that are known to be finite."""
        return 0.0 if other == 0 else self if other == 1 else apply("*", self, other)

    def __truediv__(self, other: "Scalar") -> "Scalar":
        return apply("/", self, other)

    def __rtruediv__(self, other: "Scalar") -> "Scalar":
        return apply("/", other, self)

    __radd__ = __add__
    __rmul__ = __mul__


class Fault(Term):
    """A term without a value, and the kind of error that this is."""

    __slots__ = ("refusal",)
    refusal: type[OrbitqError]


Scalar = float | Term


def _whole(rounding: Callable[[float], int]) -> Callable[[float], float]:
    return lambda x: x if math.isinf(x) else rounding(x)


ARITHMETIC: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": operator.mod,
    "**": math.pow,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    "min": min,
    "max": max,
    "abs": abs,
    "floor": _whole(math.floor),
    "ceil": _whole(math.ceil),
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
}
COMPARISONS = ("<", "<=", "==", "!=")
_PARTIAL = {"/", "//", "%", "**", "exp", "log", "sqrt", "lookup", "fault"}


@cache
def variable(position: int) -> Term:
    """The state variable at `position`."""
    return Term("variable", data=position)


def fault(message: str, refusal: type[OrbitqError] = InputError) -> Term:
    """The absence of a value; `message` says why, and `refusal` is raised if the value is needed."""
    term = Fault("fault", data=message)
    term.refusal = refusal
    return term


def is_fault(value: object) -> bool:
    return isinstance(value, Fault)


def apply(operation: str, *arguments: Scalar) -> Scalar:
    """An operation of `ARITHMETIC`, or `>` or `>=`."""
    if operation[0] == ">":
        return apply(operation.replace(">", "<"), *reversed(arguments))
    terms = [argument for argument in arguments if isinstance(argument, Term)]
    if terms:
        return next(filter(is_fault, terms), None) or Term(operation, arguments)
    try:
        value = float(ARITHMETIC[operation](*arguments))
    except ZeroDivisionError:
        return fault("it divides by zero")
    except OverflowError:
        return fault(f"{_spelled(operation, arguments)} is beyond the largest number, 1.8e308")
    except ValueError:
        value = math.nan
    return fault(f"{_spelled(operation, arguments)} has no value") if math.isnan(value) else value


def _spelled(operation: str, arguments: Sequence[Scalar]) -> str:
    numbers = [f"{argument:g}" for argument in arguments]
    return f"{operation}({', '.join(numbers)})" if operation.isalpha() else f" {operation} ".join(numbers)


def select(condition: Scalar, then: Scalar, otherwise: Scalar) -> Scalar:
    """`then if condition else otherwise`."""
    if not isinstance(condition, Term):
        return then if condition else otherwise
    return condition if is_fault(condition) else Term("select", (condition, then, otherwise))


def lookup(table: Sequence[float], index: Scalar) -> Scalar:
    """`table[index]`, where a negative index counts from the end."""
    if isinstance(index, Term):
        return index if is_fault(index) else Term("lookup", (index,), tuple(table))
    if not float(index).is_integer():
        return fault(f"the index {index:g} is not a whole number", NotWholeError)
    if not -len(table) <= index < len(table):
        return fault(f"the index {index:g} is outside a list of {len(table)} items (the first has index 0)")
    return float(table[int(index)])


def truth(value: Scalar) -> Scalar:
    """1 where `value` counts as true, else 0."""
    if isinstance(value, Term) and value.operation in COMPARISONS:
        return value
    return apply("!=", value, 0.0)


def total(values: Iterable[Scalar]) -> Scalar:
    return sum(values, 0.0)


def ordered(roots: Iterable[Scalar]) -> list[Term]:
    """Every term that `roots` depend on, each after its arguments."""
    found: dict[int, Term] = {}
    pending = list(roots)
    while pending:
        term = pending.pop()
        if isinstance(term, Term) and term.serial not in found:
            found[term.serial] = term
            pending.extend(term.arguments)
    return [found[serial] for serial in sorted(found)]


def variables_of(roots: Iterable[Scalar]) -> set[int]:
    """The positions of the variables that `roots` depend on."""
    return {term.data for term in ordered(roots) if term.operation == "variable"}


def affine(roots: Iterable[Scalar]) -> set[Term]:
    """The terms under `roots` that are a constant plus multiples of variables."""
    found: set[Term] = set()
    for term in ordered(roots):
        varying = [argument for argument in term.arguments if isinstance(argument, Term)]
        scales = len(varying) == 1 and term.operation in ("*", "/" if term.arguments[0] is varying[0] else "")
        if (scales or term.operation in ("variable", "+", "-")) and found.issuperset(varying):
            found.add(term)
    return found


def substitute(roots: Sequence[Scalar], values: Mapping[int, Scalar]) -> list[Scalar]:
    """`roots` with the variable at each position in `values` replaced, and constants folded again."""
    done: dict[int, Scalar] = {}

    def new(value: Scalar) -> Scalar:
        return done[value.serial] if isinstance(value, Term) else value

    for term in ordered(roots):
        arguments = [new(argument) for argument in term.arguments]
        if term.operation == "variable":
            done[term.serial] = values.get(term.data, term)
        elif all(map(operator.is_, arguments, term.arguments)):
            done[term.serial] = term
        elif term.operation == "select":
            done[term.serial] = select(*arguments)
        elif term.operation == "lookup":
            done[term.serial] = lookup(term.data, arguments[0])
        else:
            done[term.serial] = apply(term.operation, *arguments)
    return [new(root) for root in roots]


def explain(value: Scalar, state: Iterable[float]) -> str:
    """Why `value` is not an ordinary number in `state`, or else what it is."""
    [there] = substitute([value], dict(enumerate(map(float, state))))
    return there.data if isinstance(there, Term) else f"it is {there:g}"
