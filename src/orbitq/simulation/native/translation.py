"""The statements and functions of a kernel, and the module that holds them all."""

import ast
import inspect
import linecache
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, TypeVar, get_args

import numpy as np

from orbitq.simulation.native.expressions import Expressions
from orbitq.simulation.native.kinds import (
    FLOAT,
    INT,
    UNSIGNED,
    Array,
    Bundle,
    Kind,
    Value,
    constant,
    llvm_type,
)
from orbitq.simulation.native.writer import Slot, WidenedError, Writer

Function = TypeVar("Function", bound=Callable[..., Any])

_ANNOTATED: dict[Any, str] = {int: INT, bool: INT, float: FLOAT, np.uint64: UNSIGNED}
_MOST_UNROLLED = 8


def step(function: Function) -> Function:
    """Mark a part of a kernel that is always merged into its callers.

    Any other is merged only where that pays.
    """
    vars(function)["marks"] = "alwaysinline"
    return function


def rare(function: Function) -> Function:
    """Mark a part of a kernel that seldom runs in any model. It is kept out of the way of its callers."""
    vars(function)["marks"] = "cold noinline"
    return function


@cache
def _definitions(file: str) -> dict[str, ast.FunctionDef]:
    tree = ast.parse("".join(linecache.getlines(file)))
    return {node.name: node for node in tree.body if isinstance(node, ast.FunctionDef)}


class _Statements(Expressions):
    """`results` are the kinds that the function returns, or None until a `return` shows them."""

    def __init__(self, unit: "Module", writer: Writer, function: Any) -> None:
        super().__init__(unit, writer, function.__globals__)
        stated = function.__annotations__["return"]
        kinds = [] if stated is None else [_ANNOTATED.get(each) for each in get_args(stated) or [stated]]
        self.results: Any = None if None in kinds else kinds
        self._loops: list[tuple[str, str]] = []

    def run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            if self.writer.reachable:
                self._statement(statement)

    def _statement(self, node: ast.stmt) -> None:
        writer = self.writer
        match node:
            case ast.Pass() | ast.Expr(value=ast.Constant()):
                pass
            case ast.Expr():
                self.value(node.value)
            case ast.Assign():
                value = self.value(node.value)
                for target in node.targets:
                    self._assign(target, value)
            case ast.AugAssign():
                changed = writer.arithmetic(
                    type(node.op).__name__, self.value(node.target), self.value(node.value)
                )
                self._assign(node.target, changed)
            case ast.If():
                labels, end = (writer.fresh(), writer.fresh()), writer.fresh()
                self.branch(node.test, *labels)
                for label, body in zip(labels, (node.body, node.orelse), strict=True):
                    writer.enter(label)
                    self.run(body)
                    writer.jump(end)
                writer.enter(end)
            case ast.While(orelse=[]):
                self._loop(lambda body, end: self.branch(node.test, body, end), lambda: None, node.body)
            case ast.For(
                target=ast.Name(id=name), iter=ast.Call(func=ast.Name(id="range"), args=ends), orelse=[]
            ):
                self._count(name, [writer.cast(self.value(end), INT) for end in ends], node)
            case ast.Continue() | ast.Break():
                writer.jump(self._loops[-1][isinstance(node, ast.Break)])
            case ast.Return():
                self._return([] if node.value is None else self.value(node.value))
            case _:
                raise TypeError(f"a kernel cannot have {ast.unparse(node)}")

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Tuple):
            for each, part in zip(target.elts, value, strict=True):
                self._assign(each, part)
        elif isinstance(target, ast.Name):
            self.writer.assign(target.id, value)
        elif isinstance(place := self.locate(target), Slot):
            self.writer.store(place, value)
        else:
            raise TypeError(f"a kernel cannot assign to {ast.unparse(target)}")

    def _loop(
        self, test: Callable[[str, str], None], begin: Callable[[], None], body: list[ast.stmt]
    ) -> None:
        writer = self.writer
        top, inside, end = writer.fresh(), writer.fresh(), writer.fresh()
        writer.enter(top)
        test(inside, end)
        if writer.enter(inside):
            self._loops.append((top, end))
            begin()
            self.run(body)
            writer.jump(self._loops.pop()[0])
        writer.enter(end)

    def _count(self, name: str, ends: list[Value], node: ast.For) -> None:
        """A loop over a range, whose step must be above 0. One that is known to be short is written out."""
        writer, counter = self.writer, f"count.{node.lineno}"
        start, stop, stride = [*[constant(0)] * (len(ends) == 1), *ends, constant(1)][:3]
        if writer.compare("Lt", start, stop).constant is False:
            return
        known = [each.constant for each in (start, stop, stride)]
        leaves = any(isinstance(each, ast.Break | ast.Continue) for each in ast.walk(node))
        if None not in known and len(range(*known)) <= _MOST_UNROLLED and not leaves:
            for value in range(*known):
                if writer.reachable:
                    writer.assign(name, constant(value))
                    self.run(node.body)
            return

        def begin() -> None:
            writer.assign(name, now := writer.read(counter))
            writer.assign(counter, writer.arithmetic("Add", now, stride))

        writer.assign(counter, start)
        self._loop(
            lambda *ways: writer.fork(writer.compare("Lt", writer.read(counter), stop), *ways),
            begin,
            node.body,
        )

    def _return(self, found: Value | list[Value]) -> None:
        values = found if isinstance(found, list) else [found]
        self.results = self.results or [each.kind for each in values]
        whole, text = _result_type(self.results), "undef"
        for k, (value, kind) in enumerate(zip(values, self.results, strict=True)):
            part = f"{llvm_type(kind)} {self.writer.cast(value, kind).text}"
            text = self.writer.make(INT, f"insertvalue {whole} {text}, {part}, {k}").text
        self.writer.end(f"ret {whole} {text}")


def _result_type(kinds: Sequence[Kind]) -> str:
    return f"{{{', '.join(map(llvm_type, kinds))}}}"


class Module:
    """The functions that some entry points reach.

    The fields of records in `constants` are taken as given.
    """

    def __init__(self, constants: Mapping[str, float]) -> None:
        self.constants = constants
        self._texts: list[str] = []
        self._declarations: set[str] = set()
        self._tags: dict[str, int] = {}
        self._functions: dict[tuple[Any, ...], tuple[str, list[Kind]]] = {}
        self._arrays: dict[int, Value] = {}

    def _writer(self, kinds: dict[str, Kind]) -> Writer:
        return Writer(
            kinds, lambda tag: self._tags.setdefault(tag, 2 * len(self._tags) + 2), self._declarations
        )

    def constant_array(self, array: np.ndarray) -> Value:
        if id(array) not in self._arrays:
            name, items = (
                f"@table{len(self._arrays)}",
                ", ".join(f"double {constant(x).text}" for x in array.tolist()),
            )
            self._texts.append(f"{name}.items = private constant [{len(array)} x double] [{items}]")
            self._texts.append(
                f"{name} = private constant {{ptr, i64}} {{ptr {name}.items, i64 {len(array)}}}"
            )
            self._arrays[id(array)] = Value(Array("constants", array.dtype, 1), name)
        return self._arrays[id(array)]

    def call(self, writer: Writer, function: Callable[..., Any], arguments: list[Value]) -> Any:
        function = inspect.unwrap(function)  # one that Numba compiles for the exact side may be shared
        stated = [_ANNOTATED.get(each) for name, each in function.__annotations__.items() if name != "return"]
        arguments = [
            writer.cast(value, kind or value.kind) for value, kind in zip(arguments, stated, strict=True)
        ]
        key = (function, *(each.kind for each in arguments))
        if key not in self._functions:
            self._functions[key] = self._define(function, [each.kind for each in arguments])
        name, results = self._functions[key]
        whole, given = (
            _result_type(results),
            ", ".join(f"{llvm_type(each.kind)} {each.text}" for each in arguments),
        )
        returned = writer.make(INT, f"call {whole} {name}({given})").text
        values = [
            writer.make(kind, f"extractvalue {whole} {returned}, {k}") for k, kind in enumerate(results)
        ]
        return values[0] if len(values) == 1 else values

    def _define(self, function: Any, arguments: list[Kind]) -> tuple[str, list[Kind]]:
        node, kinds = _definitions(function.__code__.co_filename)[function.__name__], dict[str, Kind]()
        parameters = [(each.arg, kind) for each, kind in zip(node.args.args, arguments, strict=True)]
        while True:
            writer = self._writer(kinds)
            statements = _Statements(self, writer, function)
            try:
                for name, kind in parameters:
                    writer.assign(name, Value(kind, f"%{name}.given"))
                statements.run(node.body)
                break
            except WidenedError:
                continue
        writer.end("unreachable" if statements.results else "ret {} undef")
        name, given = (
            f"@{function.__name__}.{len(self._functions)}",
            (f"{llvm_type(k)} %{n}.given" for n, k in parameters),
        )
        marks = f"nounwind {getattr(function, 'marks', '')}"
        self._texts.append(
            f"define internal {_result_type(statements.results)} {name}({', '.join(given)}) {marks} "
            f"{{\n{writer.body()}\n}}"
        )
        return name, statements.results

    def export(self, function: Callable[..., int], world: Bundle, sizes: Sequence[int]) -> None:
        """Add an entry point for `function(w, until, most)`, which takes a table of each of these
        sizes for `w`.
        """
        writer = self._writer({})
        words, places = (
            writer.room(sum(sizes)),
            [(k, word) for k, size in enumerate(sizes) for word in range(size)],
        )
        for place, (table, word) in enumerate(places):
            writer.set_word(
                words, place, writer.word(f"%table{table}", word, world if word % 3 == 0 else INT)
            )
        result = self.call(
            writer, function, [Value(world, words), Value(FLOAT, "%until"), Value(INT, "%most")]
        )
        writer.end(f"ret i64 {result.text}")
        given = [*(f"ptr %table{k}" for k in range(len(sizes))), "double %until", "i64 %most"]
        self._texts.append(
            f"define i64 @{function.__name__}({', '.join(given)}) nounwind {{\n{writer.body()}\n}}"
        )

    def text(self) -> str:
        """Each tag is a type of its own for LLVM's type-based alias analysis, under one root."""
        tags = [
            f'!{number - 1} = !{{!"{tag}", !0, i64 0}}\n!{number} = !{{!{number - 1}, !{number - 1}, i64 0}}'
            for tag, number in self._tags.items()
        ]
        return "\n".join([*sorted(self._declarations), *self._texts, '!0 = !{!"orbitq"}', *tags])
