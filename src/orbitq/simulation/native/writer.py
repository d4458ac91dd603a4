"""The text of one function in LLVM's language: its blocks, its variables, and operations on
numbers and memory.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from orbitq.simulation.native.kinds import FLAG, FLOAT, INT, UNSIGNED, Kind, Value, constant, llvm_type

TABLES = "tables"  # the tag of the words that say where the arrays are

# Each operator in Python, and as an instruction on whole numbers and on floats.
_ARITHMETIC: dict[str, tuple[Callable[[Any, Any], Any], str, str]] = {
    "Add": (operator.add, "add", "fadd"),
    "Sub": (operator.sub, "sub", "fsub"),
    "Mult": (operator.mul, "mul", "fmul"),
    "Div": (operator.truediv, "", "fdiv"),
    "FloorDiv": (operator.floordiv, "", ""),
    "Mod": (operator.mod, "", ""),
    "Pow": (operator.pow, "", ""),
    "LShift": (operator.lshift, "shl", ""),
    "RShift": (operator.rshift, "ashr", ""),
    "BitAnd": (operator.and_, "and", ""),
    "BitOr": (operator.or_, "or", ""),
    "BitXor": (operator.xor, "xor", ""),
}
_COMPARISONS = {"Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}


class Slot(NamedTuple):
    """A number in memory."""

    address: str
    dtype: np.dtype
    tag: str | None


class WidenedError(Exception):
    """A variable has turned out to be a float, so the function must be written again."""


def _common(a: Value, b: Value) -> str:
    return next(kind for kind in (FLOAT, UNSIGNED, INT) if kind in (a.kind, b.kind, INT))


class Writer:
    """Nothing is written where the code cannot be reached, which prunes the branches that constants rule out.

    Args:
        kinds: Those of the variables, as far as they are known.
        tag_number: Gives the number of the metadata by which LLVM knows a tag.
        declarations: Collects the functions of LLVM's own that are used.
    """

    def __init__(
        self, kinds: dict[str, Kind], tag_number: Callable[[str], int], declarations: set[str]
    ) -> None:
        self.kinds, self._tag_number, self._declarations = kinds, tag_number, declarations
        self._lines: list[str] = []
        self._slots: list[str] = []
        self._targets: set[str] = set()
        self._count, self.reachable = 0, True

    def body(self) -> str:
        slots = [f"%{name}.slot = alloca {llvm_type(kind)}" for name, kind in self.kinds.items()]
        return "\n".join([*slots, *self._slots, *self._lines])

    def fresh(self) -> str:
        self._count += 1
        return f"t{self._count}"

    def line(self, text: str) -> None:
        self._lines.append(text)

    def make(self, kind: Kind, instruction: str) -> Value:
        self.line(f"%{(name := self.fresh())} = {instruction}")
        return Value(kind, f"%{name}")

    def room(self, words: int) -> str:
        """The address of some words on the stack."""
        self._slots.append(f"%{(name := self.fresh())} = alloca i64, i64 {words}")
        return f"%{name}"

    # Control.

    def end(self, instruction: str) -> None:
        if self.reachable:
            self.line(instruction)
        self.reachable = False

    def jump(self, label: str) -> None:
        self._targets |= {label} if self.reachable else set()
        self.end(f"br label %{label}")

    def fork(self, test: Value, then: str, otherwise: str) -> None:
        test = self.cast(test, FLAG)
        if test.constant is not None:
            self.jump(then if test.constant else otherwise)
        else:
            self._targets |= {then, otherwise}
            self.end(f"br i1 {test.text}, label %{then}, label %{otherwise}")

    def enter(self, label: str) -> bool:
        """Go on in this block, and say whether anything leads to it."""
        self.jump(label)
        self.reachable = label in self._targets
        if self.reachable:
            self.line(f"{label}:")
        return self.reachable

    # Variables and memory.

    def assign(self, name: str, value: Value) -> None:
        kind = self.kinds.setdefault(name, INT if value.kind == FLAG else value.kind)
        if value.kind == FLOAT and kind in (INT, UNSIGNED):
            self.kinds[name] = FLOAT
            raise WidenedError
        self.line(f"store {llvm_type(kind)} {self.cast(value, kind).text}, ptr %{name}.slot")

    def read(self, name: str) -> Value:
        return self.make(self.kinds[name], f"load {llvm_type(self.kinds[name])}, ptr %{name}.slot")

    def offset(self, address: str, index: Value, size: int) -> str:
        """The address of an item of `size` bytes."""
        return self.make(
            INT, f"getelementptr inbounds [{size} x i8], ptr {address}, i64 {self.cast(index, INT).text}"
        ).text

    def _tagged(self, tag: str | None) -> str:
        return "" if tag is None else f", !tbaa !{self._tag_number(tag)}"

    def word(self, table: str, number: int, kind: Kind) -> Value:
        address = self.offset(table, constant(number), 8)
        return self.make(kind, f"load {llvm_type(kind)}, ptr {address}{self._tagged(TABLES)}")

    def set_word(self, table: str, number: int, value: Value) -> None:
        address = self.offset(table, constant(number), 8)
        self.line(f"store {llvm_type(value.kind)} {value.text}, ptr {address}{self._tagged(TABLES)}")

    def load(self, place: Slot) -> Value:
        letter, bits = place.dtype.kind, 8 * place.dtype.itemsize
        kind = FLOAT if letter == "f" else UNSIGNED if (letter, bits) == ("u", 64) else INT
        stored = "double" if letter == "f" else f"i{bits}"
        value = self.make(kind, f"load {stored}, ptr {place.address}{self._tagged(place.tag)}")
        return (
            value
            if bits == 64
            else self.make(INT, f"{'zext' if letter == 'u' else 'sext'} {stored} {value.text} to i64")
        )

    def store(self, place: Slot, value: Value) -> None:
        letter, bits = place.dtype.kind, 8 * place.dtype.itemsize
        value, stored = (
            self.cast(value, FLOAT if letter == "f" else INT),
            "double" if letter == "f" else f"i{bits}",
        )
        if bits < 64:
            value = self.make(INT, f"trunc i64 {value.text} to {stored}")
        self.line(f"store {stored} {value.text}, ptr {place.address}{self._tagged(place.tag)}")

    # Numbers.

    def cast(self, value: Value, kind: Kind) -> Value:
        if value.kind == kind:
            return value
        if not (isinstance(kind, str) and isinstance(value.kind, str)):
            raise TypeError(f"{value.kind} cannot stand for {kind}")
        if value.constant is not None:
            number = {FLAG: bool, FLOAT: float}.get(kind, int)(value.constant)
            return constant(number)._replace(kind=kind)
        if kind == FLAG:
            return self.compare("NotEq", value, constant(0))
        if FLOAT not in (kind, value.kind) and value.kind != FLAG:
            return value._replace(kind=kind)
        whole_to_float = "sitofp" if value.kind == INT else "uitofp"
        instruction = whole_to_float if kind == FLOAT else "zext" if value.kind == FLAG else "fptosi"
        return self.make(kind, f"{instruction} {llvm_type(value.kind)} {value.text} to {llvm_type(kind)}")

    def compare(self, name: str, a: Value, b: Value) -> Value:
        relation, kind = _COMPARISONS[name], _common(a, b)
        if a.constant is not None and b.constant is not None:
            return constant(getattr(operator, relation)(a.constant, b.constant))
        if kind == FLOAT:  # NaN is unequal to all, and neither less nor greater
            instruction = f"fcmp {'u' if relation == 'ne' else 'o'}{relation}"
        else:
            instruction = f"icmp {'' if relation in ('eq', 'ne') else 's' if kind == INT else 'u'}{relation}"
        return self.make(
            FLAG, f"{instruction} {llvm_type(kind)} {self.cast(a, kind).text}, {self.cast(b, kind).text}"
        )

    def select(self, test: Value, a: Value, b: Value) -> Value:
        kind = _common(a, b)
        then, otherwise = (f"{llvm_type(kind)} {self.cast(each, kind).text}" for each in (a, b))
        return self.make(kind, f"select i1 {test.text}, {then}, {otherwise}")

    def function(self, name: str, *arguments: Value) -> Value:
        """One of LLVM's own functions of floats."""
        self._declarations.add(f"declare double @llvm.{name}.f64({', '.join(['double'] * len(arguments))})")
        given = ", ".join(f"double {self.cast(each, FLOAT).text}" for each in arguments)
        return self.make(FLOAT, f"call double @llvm.{name}.f64({given})")

    def arithmetic(self, name: str, a: Value, b: Value) -> Value:
        in_python, on_whole, on_floats = _ARITHMETIC[name]
        kind = FLOAT if name in ("Div", "Pow") else _common(a, b)
        if a.constant is not None and b.constant and kind != UNSIGNED:
            return self.cast(constant(in_python(a.constant, b.constant)), kind)
        a, b = self.cast(a, kind), self.cast(b, kind)
        if name == "Pow":
            return self.function("pow", a, b)
        if name in ("FloorDiv", "Mod"):
            return self._divide(a, b)[name == "Mod"]
        instruction = (
            on_floats if kind == FLOAT else "lshr" if (name, kind) == ("RShift", UNSIGNED) else on_whole
        )
        return self.make(kind, f"{instruction} {llvm_type(kind)} {a.text}, {b.text}")

    def _divide(self, a: Value, b: Value) -> tuple[Value, Value]:
        """As Python's `divmod`, whose remainder has the sign of the divisor."""
        zero, operands = constant(0), f"{llvm_type(a.kind)} {a.text}, {b.text}"
        if a.kind == FLOAT:
            rest = self.make(FLOAT, f"frem {operands}")
            quotient = self.function("rint", self.arithmetic("Div", self.arithmetic("Sub", a, rest), b))
        elif b.constant and b.constant > 0 and math.log2(b.constant).is_integer():
            shift, mask = constant(int(math.log2(b.constant))), constant(b.constant - 1)
            return self.arithmetic("RShift", a, shift), self.arithmetic("BitAnd", a, mask)
        else:
            quotient, rest = self.make(INT, f"sdiv {operands}"), self.make(INT, f"srem {operands}")
        signs = self.compare("NotEq", self.compare("Lt", rest, zero), self.compare("Lt", b, zero))
        wrong = self.cast(self.arithmetic("BitAnd", signs, self.cast(rest, FLAG)), FLAG)
        return self.arithmetic("Sub", quotient, wrong), self.select(
            wrong, self.arithmetic("Add", rest, b), rest
        )
