"""The meaning of expressions: from text and the names in scope to numbers, lists and terms."""

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

from orbitq.errors import InputError, LimitError, NotWholeError, did_you_mean
from orbitq.limits import current_limits, over_limit
from orbitq.model.expressions.syntax import OPERATORS, parse, quoted
from orbitq.model.expressions.terms import Scalar, Term, apply, fault, is_fault, lookup, select, truth


@dataclass(frozen=True)
class _Row:
    """One of several lists, chosen by the state."""

    rows: tuple["Value", ...]
    index: Term


Value = float | Term | tuple[Any, ...] | _Row
Special = Callable[[Sequence[ast.expr]], Scalar]

_CONSTANTS = {"inf": math.inf, "true": 1.0, "false": 0.0}
_OF_ONE_NUMBER = ("abs", "floor", "ceil", "exp", "log", "sqrt")
FUNCTIONS = (*_OF_ONE_NUMBER, "min", "max", "sum", "len", "range")


def evaluate(source: Any, names: Mapping[str, Value], specials: Mapping[str, Special] | None = None) -> Value:
    """The value of a number, an expression's text or tree, or a list of these.

    `specials` are further functions, which are handed their arguments unevaluated.
    """
    try:
        if isinstance(source, list | tuple):
            return tuple(evaluate(item, names, specials) for item in source)
        if isinstance(source, str | ast.expr):
            tree = parse(source) if isinstance(source, str) else source
            return _Evaluator(names, specials or {}).value(tree)
    except RecursionError:
        raise over_limit("depth", "an expression or list is nested too deeply for Python") from None
    return _number(source)


def scalar(value: Value) -> Scalar:
    """`value`, which must not be a list."""
    if isinstance(value, tuple | _Row):
        raise InputError("a list stands where a number is needed. Pick one item, as in rates[0].")
    return value


def _number(literal: Any) -> float:
    if not isinstance(literal, int | float):
        raise InputError(f"{quoted(str(literal))} is not a number. Remove the inner quotes from a name.")
    try:
        value = float(literal)
    except OverflowError:
        raise InputError("a number is beyond the largest, 1.8e308. Write inf for no limit.") from None
    if math.isnan(value):
        raise InputError("nan is not a number that a model can use. Give a value.")
    return value


class _Evaluator:
    def __init__(self, names: Mapping[str, Value], specials: Mapping[str, Special]) -> None:
        self.names = names
        self.specials = specials
        self.items = 0

    def value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant():
                return _number(node.value)
            case ast.Name():
                return self._named(node.id)
            case ast.List():
                return tuple(map(self.value, node.elts))
            case ast.BinOp():
                left, right = scalar(self.value(node.left)), scalar(self.value(node.right))
                return _binary(OPERATORS[type(node.op)], left, right)
            case ast.UnaryOp():
                operand = scalar(self.value(node.operand))
                if isinstance(node.op, ast.Not):
                    return apply("==", operand, 0.0)
                return apply("-", 0.0, operand) if isinstance(node.op, ast.USub) else operand
            case ast.Compare():
                sides = [scalar(self.value(side)) for side in (node.left, *node.comparators)]
                links = [apply(OPERATORS[type(op)], *sides[i : i + 2]) for i, op in enumerate(node.ops)]
                return reduce(_and, links)
            case ast.BoolOp():
                operands = [scalar(self.value(operand)) for operand in node.values]
                return reduce(_and if isinstance(node.op, ast.And) else _or, operands)
            case ast.IfExp():
                return _choose(scalar(self.value(node.test)), self.value(node.body), self.value(node.orelse))
            case ast.Subscript():
                return _index(self.value(node.value), scalar(self.value(node.slice)))
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, node.args)
        raise InputError(f"only these functions can be called: {', '.join(FUNCTIONS)}.")

    def _named(self, name: str) -> Value:
        if name in self.names:
            return self.names[name]
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        raise InputError(f"the name {quoted(name)} is not known here. {did_you_mean(name, self.names)}")

    def _call(self, name: str, nodes: Sequence[ast.expr]) -> Value:
        if name in self.specials:
            return self.specials[name](nodes)
        if name not in FUNCTIONS:
            advice = did_you_mean(name, (*self.specials, *FUNCTIONS))
            raise InputError(f"there is no function {quoted(name)} here. {advice}")
        arguments = [self.value(node) for node in nodes]
        if name == "range":
            return self._count(_range(arguments))
        if name in ("min", "max") and len(arguments) > 1:
            return self._of_list(name, tuple(arguments))
        if len(arguments) != 1:
            raise InputError(f"{name}() takes one argument, not {len(arguments)}.")
        if name in _OF_ONE_NUMBER:
            return apply(name, scalar(arguments[0]))
        return self._of_list(name, arguments[0])

    def _of_list(self, name: str, items: Value) -> Value:
        if isinstance(items, _Row):
            return _index(tuple(self._of_list(name, row) for row in items.rows), items.index)
        if not isinstance(items, tuple):
            if is_fault(items):
                return items
            raise InputError(f"{name}() of one argument needs a list, not a number.")
        if name == "len":
            return float(len(items))
        if not items:
            return 0.0 if name == "sum" else fault(f"{name}() of an empty list has no value")
        self._count(items)
        return reduce(lambda a, b: apply("+" if name == "sum" else name, a, b), map(scalar, items))

    def _count(self, items: Value) -> Value:
        self.items += len(items) if isinstance(items, tuple) else 0
        if self.items > current_limits().items:
            raise over_limit("items", f"an expression goes through {self.items:,} items of lists")
        return items


def _binary(operation: str, left: Scalar, right: Scalar) -> Scalar:
    if operation == "**" and not isinstance(right, Term) and abs(right) > current_limits().power:
        return fault(str(over_limit("power", f"the exponent is {right:g}")).rstrip("."), LimitError)
    return apply(operation, left, right)


def _and(left: Scalar, right: Scalar) -> Scalar:
    return select(left, right, 0.0)


def _or(left: Scalar, right: Scalar) -> Scalar:
    return select(left, left, right)


def _choose(condition: Scalar, then: Value, otherwise: Value) -> Value:
    if not isinstance(condition, Term):
        return then if condition else otherwise
    if isinstance(then, tuple | _Row) or isinstance(otherwise, tuple | _Row):
        return _index((otherwise, then), truth(condition))
    return select(condition, then, otherwise)


def _index(items: Value, index: Scalar) -> Value:
    if is_fault(items) or is_fault(index):
        return items if is_fault(items) else index
    if isinstance(items, _Row):
        return _index(tuple(_index(row, index) for row in items.rows), items.index)
    if not isinstance(items, tuple):
        raise InputError("a number cannot be indexed. Remove the [...], or make it a list.")
    if isinstance(index, Term) and all(isinstance(item, float) for item in items):
        return lookup(items, index)
    position = lookup(range(len(items)), index)
    if not isinstance(position, Term):
        return items[int(position)]
    if is_fault(position):
        return position
    if any(isinstance(item, tuple | _Row) for item in items):
        return _Row(items, position)
    chosen: Scalar = items[-1]
    for place, item in enumerate(items[:-1]):
        chosen = select(apply("==", position, float(place)), item, chosen)
    return chosen


def _range(arguments: Sequence[Value]) -> Value:
    if not 1 <= len(arguments) <= 3:
        raise InputError("range() takes a stop, or a start, a stop and perhaps a step.")
    ends = []
    for argument in map(scalar, arguments):
        if is_fault(argument):
            return argument
        if isinstance(argument, Term):
            raise InputError("range() cannot depend on the state. Loop over all values and use `when`.")
        if not argument.is_integer():
            return fault(f"range() needs whole numbers, not {argument:g}", NotWholeError)
        ends.append(int(argument))
    if ends[2:] == [0]:
        return fault("the step of range() is zero")
    values = range(*ends)
    if values[current_limits().items :]:
        raise over_limit("items", f"a range has about {(values.stop - values.start) // values.step:,} items")
    return tuple(map(float, values))
