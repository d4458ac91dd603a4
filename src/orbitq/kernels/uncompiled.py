"""Running a kernel as plain Python, for a limited time.

The kernel's source is read again, and every loop in it gets a look at the clock. It then runs on copies of
its arrays. If the time runs out, or Python fails where machine code would go on, nothing has been changed,
and the same call can be made again in machine code.
"""

import ast
import math
import threading
import time
from collections.abc import Callable
from functools import cache
from importlib.util import decode_source
from pathlib import Path
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from orbitq.kernels.copies import Copies, TooMuchError, UnfitError

STAND_INS: dict[Any, Callable[..., Any]] = {}  # what uncompiled kernels call in place of some others

# Machine code divides by zero, reads past the end of a row and calls intrinsics. Python raises one of these.
_FAILURES = (ArithmeticError, AttributeError, LookupError, NameError, RuntimeError, TypeError, ValueError)
_MATH = SimpleNamespace(**{**vars(math), "ldexp": lambda x, power: math.ldexp(x, int(power))})
_CHECK = "if __now() > __call.deadline: raise __TooMuch"
_CALL = threading.local()


def run(kernel: Any, arguments: tuple[Any, ...], seconds: float) -> Any:
    """The result of the call. If it raises `UnfitError`, the arguments are as they were."""
    outer = getattr(_CALL, "deadline", math.inf)
    try:
        function, copies = _plain(kernel), Copies(arguments)
        _CALL.deadline = min(outer, time.perf_counter() + seconds)
        with np.errstate(all="ignore"):  # so integers wrap around, as hashes need
            result = function(*copies.arguments)
    except _FAILURES as error:
        raise UnfitError(f"as plain Python it fails with {error!r}") from error
    finally:
        _CALL.deadline = outer
    return copies.commit(result)


def callees(kernel: Any) -> dict[str, Any]:
    """The kernels that a kernel calls, by the names that it has for them."""
    function = kernel.py_func
    named = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    return {name: value for name, value in named.items() if hasattr(value, "py_func") and value is not kernel}


def reached(kernel: Any) -> list[Any]:
    """A kernel, and all those that it calls, however indirectly."""
    found = [kernel]
    for each in found:  # which grows
        found += [callee for callee in dict.fromkeys(callees(each).values()) if callee not in found]
    return found


@cache
def _plain(kernel: Any) -> Callable[..., Any]:
    """The kernel's function with a clock in its loops, calling the same form of other kernels."""
    function = kernel.py_func
    code = _codes(function.__code__.co_filename).get(function.__code__)
    if code is None:
        raise UnfitError("its source is missing or has changed, or it is defined inside a function")
    names = {name: _MATH if value is math else value for name, value in function.__globals__.items()}
    names |= {name: _plain(callee) for name, callee in callees(kernel).items() if callee not in STAND_INS}
    names |= {name: plain for each, plain in STAND_INS.items() for name in names if names[name] is each}
    names |= {"__now": time.perf_counter, "__call": _CALL, "__TooMuch": TooMuchError}
    return FunctionType(code, names, argdefs=function.__defaults__)


@cache
def _codes(file: str) -> dict[CodeType, CodeType]:
    """The rewritten code of each decorated function in a file, under its code as it is written there."""
    try:
        tree = ast.parse(decode_source(Path(file).read_bytes()))
        written = _functions(tree, file)
    except (OSError, SyntaxError):
        return {}
    tree.body = [
        _Rewriter().visit(node)
        for node in tree.body
        if isinstance(node, ast.FunctionDef) and node.decorator_list
    ]
    rewritten = _functions(ast.fix_missing_locations(tree), file)
    return {written[key]: code for key, code in rewritten.items()}


def _functions(tree: ast.Module, file: str) -> dict[tuple[str, int], CodeType]:
    constants = compile(tree, file, "exec", dont_inherit=True).co_consts
    return {(code.co_name, code.co_firstlineno): code for code in constants if isinstance(code, CodeType)}


class _Rewriter(ast.NodeTransformer):
    def visit_For(self, node: ast.For | ast.While) -> ast.AST:
        self.generic_visit(node)
        [check] = ast.parse(_CHECK).body
        for part in ast.walk(check):
            ast.copy_location(part, node.body[0])
        node.body.insert(0, check)
        return node

    visit_While = visit_For

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Make `(a < b) + (c < d)` a count, as it is in Numba. In NumPy it would be a truth value."""
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left, node.right = (
                ast.BinOp(ast.Constant(1), ast.Mult(), side) if isinstance(side, ast.Compare) else side
                for side in (node.left, node.right)
            )
        return node
