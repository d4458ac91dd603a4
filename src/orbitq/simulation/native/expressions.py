"""The expressions of a kernel."""

import ast
import builtins
import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, Protocol

import numpy as np

from orbitq.simulation.native.kinds import (
    FLAG,
    FLOAT,
    INT,
    UNSIGNED,
    WORDS,
    Array,
    Bundle,
    Record,
    Value,
    constant,
)
from orbitq.simulation.native.writer import Slot, Writer

STATUS = "status"  # the array of one record whose fields are also those of the world

_CASTS: dict[Any, str] = {
    int: INT,
    np.int64: INT,
    np.uint64: UNSIGNED,
    float: FLOAT,
    np.float64: FLOAT,
    bool: FLAG,
}
_FUNCTIONS = {getattr(home, name): name for home in (math, np) for name in ("exp", "log", "sqrt", "cos")}
_FUNCTIONS |= {np.floor: "floor", np.ceil: "ceil"}


class Unit(Protocol):
    """What a function needs of the module that it is part of."""

    constants: Mapping[str, float]

    def call(self, writer: Writer, function: Callable[..., Any], arguments: list[Value]) -> Any: ...

    def constant_array(self, array: np.ndarray) -> Value: ...


class Expressions:
    """An expression gives a `Value`, a list of them for a tuple, or an object of Python's,
    such as a module.
    """

    def __init__(self, unit: Unit, writer: Writer, names: Mapping[str, Any]) -> None:
        self.unit, self.writer, self.names = unit, writer, names

    def value(self, node: ast.expr) -> Any:
        writer = self.writer
        match node:
            case ast.Constant(value=number):
                return constant(number)
            case ast.Name(id=name) if name in writer.kinds:
                return writer.read(name)
            case ast.Name(id=name):
                return self._known(self.names[name] if name in self.names else getattr(builtins, name))
            case ast.Tuple(elts=items):
                return [self.value(item) for item in items]
            case ast.Attribute() | ast.Subscript():
                return writer.load(found) if isinstance(found := self.locate(node), Slot) else found
            case ast.BinOp():
                return writer.arithmetic(
                    type(node.op).__name__, self.value(node.left), self.value(node.right)
                )
            case ast.UnaryOp(op=ast.USub()):
                return writer.arithmetic("Mult", self.value(node.operand), constant(-1))
            case ast.UnaryOp(op=ast.Not()):
                return writer.compare("Eq", self.value(node.operand), constant(0))
            case ast.Compare(ops=[ast.In()], comparators=[ast.Tuple(elts=items)]):
                left = self.value(node.left)
                tests = [writer.compare("Eq", left, self.value(item)) for item in items]
                return reduce(lambda a, b: writer.arithmetic("BitOr", a, b), tests)
            case ast.Compare(ops=[relation], comparators=[right]):
                return writer.compare(type(relation).__name__, self.value(node.left), self.value(right))
            case ast.Compare():
                return self._choice(node, ast.Constant(True), ast.Constant(False), node)
            case ast.IfExp():
                return self._choice(node.test, node.body, node.orelse, node)
            case ast.BoolOp():
                return self._short_circuit(node)
            case ast.Call(func=ast.Attribute(attr="view", value=number)):  # the bits of a float
                return writer.make(INT, f"bitcast double {self.value(number).text} to i64")
            case ast.Call(keywords=[]):
                return self._call(self.value(node.func), [self.value(each) for each in node.args])
        raise TypeError(f"a kernel cannot have {ast.unparse(node)}")

    def branch(self, test: ast.expr, then: str, otherwise: str) -> None:
        """Go to one of two blocks."""
        writer = self.writer
        match test:
            case ast.UnaryOp(op=ast.Not()):
                self.branch(test.operand, otherwise, then)
            case ast.BoolOp():
                for operand in test.values:
                    onward = writer.fresh()
                    self.branch(
                        operand, *((onward, otherwise) if isinstance(test.op, ast.And) else (then, onward))
                    )
                    if not writer.enter(onward):
                        return
                writer.jump(then if isinstance(test.op, ast.And) else otherwise)
            case ast.Compare(ops=[_, _, *_]):
                left = self.value(test.left)
                for relation, operand in zip(test.ops, test.comparators, strict=True):
                    onward, right = writer.fresh(), self.value(operand)
                    writer.fork(writer.compare(type(relation).__name__, left, right), onward, otherwise)
                    if not writer.enter(onward):
                        return
                    left = right
                writer.jump(then)
            case _:
                writer.fork(self.value(test), then, otherwise)

    def _choice(self, test: ast.expr, then: ast.expr, otherwise: ast.expr, whole: ast.expr) -> Any:
        writer, name, count = self.writer, _name_of(whole), None
        labels, end = (writer.fresh(), writer.fresh()), writer.fresh()
        self.branch(test, *labels)
        for label, node in zip(labels, (then, otherwise), strict=True):
            if writer.enter(label):
                found = self.value(node)
                count = len(found) if isinstance(found, list) else None
                for k, each in enumerate(found if count else [found]):
                    writer.assign(f"{name}.{k}", each)
                writer.jump(end)
        writer.enter(end)
        return [writer.read(f"{name}.{k}") for k in range(count)] if count else writer.read(f"{name}.0")

    def _short_circuit(self, node: ast.BoolOp) -> Value:
        """As in Python, the value is that of the last operand that was needed."""
        writer, name, end = self.writer, _name_of(node), self.writer.fresh()
        for operand in node.values:
            writer.assign(name, value := self.value(operand))
            onward = writer.fresh()
            writer.fork(value, *((onward, end) if isinstance(node.op, ast.And) else (end, onward)))
            if not writer.enter(onward):
                break
        writer.enter(end)
        return writer.read(name)

    def _known(self, thing: Any) -> Any:
        if isinstance(thing, np.ndarray):
            return self.unit.constant_array(thing)
        return constant(thing) if isinstance(thing, int | float | np.number) else thing

    def locate(self, node: ast.expr) -> Any:
        """The `Slot` of a number in memory, or else the value of an attribute or an item."""
        match node:
            case ast.Subscript(
                value=ast.Attribute(attr="shape", value=array), slice=ast.Constant(value=int(axis))
            ):
                return self.writer.word(self.value(array).text, 1 + axis, INT)
            case ast.Subscript():
                owner, index = self.value(node.value), self.value(node.slice)
                return owner[index.constant] if isinstance(owner, list) else self._item(owner, index)
            case ast.Attribute(attr=name):
                owner = self.value(node.value)
                return (
                    self._member(owner, name)
                    if isinstance(owner, Value)
                    else self._known(getattr(owner, name))
                )
        raise TypeError(f"a kernel cannot assign to {ast.unparse(node)}")

    def _member(self, owner: Value, name: str) -> Value | Slot:
        if isinstance(owner.kind, Record):
            if (field := f"{owner.kind.tag}.{name}") in self.unit.constants:
                return constant(self.unit.constants[field])
            dtype, offset = owner.kind.dtype.fields[name][:2]  # type: ignore[index]
            return Slot(
                self.writer.offset(owner.text, constant(offset), 1), dtype, f"{owner.kind.tag}.{name}"
            )
        assert isinstance(owner.kind, Bundle)
        for member, kind, word in owner.kind.members:
            if member == name:
                return Value(kind, self.writer.offset(owner.text, constant(word), 8))
        if name in self.unit.constants:
            return constant(self.unit.constants[name])
        return self._member(self._item(self._member(owner, STATUS), constant(0)), name)  # type: ignore[arg-type]

    def _item(self, array: Value, index: Value | list[Value]) -> Value | Slot:
        writer, kind = self.writer, array.kind
        assert isinstance(kind, Array)
        first, indices = writer.word(array.text, 0, kind), index if isinstance(index, list) else [index]
        place = writer.cast(indices[0], INT)
        if kind.dimensions == 2:
            width = writer.word(array.text, 2, INT)
            place = writer.arithmetic("Mult", place, width)
            if len(indices) == 1:  # a row, which gets words of its own
                words = writer.room(WORDS)
                writer.set_word(words, 0, Value(kind, writer.offset(first.text, place, kind.dtype.itemsize)))
                writer.set_word(words, 1, width)
                return Value(kind._replace(dimensions=1), words)
            place = writer.arithmetic("Add", place, writer.cast(indices[1], INT))
        address = writer.offset(first.text, place, kind.dtype.itemsize)
        return (
            Value(Record(kind.tag, kind.dtype), address)
            if kind.dtype.names
            else Slot(address, kind.dtype, kind.tag)
        )

    def _call(self, function: Any, arguments: list[Value]) -> Any:
        writer, first = self.writer, arguments[0]
        if function in _CASTS:
            return writer.cast(first, _CASTS[function])
        if function in _FUNCTIONS:
            return writer.function(_FUNCTIONS[function], first)
        if function in (min, max):
            relation = "Lt" if function is min else "Gt"
            return reduce(
                lambda a, b: writer.select(writer.cast(writer.compare(relation, b, a), FLAG), b, a), arguments
            )
        if function is abs:
            return writer.function("fabs", first)
        if function is len:
            return writer.word(first.text, 1, INT)
        if function is math.isnan:
            return writer.compare("NotEq", first, first)
        return self.unit.call(writer, function, arguments)


def _name_of(node: ast.expr) -> str:
    """That of the variable which holds an expression's value."""
    return f"at.{node.lineno}.{node.col_offset}.{node.end_lineno}.{node.end_col_offset}"
