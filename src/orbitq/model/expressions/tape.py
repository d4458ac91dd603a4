"""Terms as a straight list of instructions, which one compiled loop runs on many states at once.

Register r of state s is `registers[r, s]`. The first registers hold the variables, the next the constants.
A fault is NaN.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.kernels import inline, kernel
from orbitq.model.expressions.terms import ARITHMETIC, Scalar, Term, ordered

OPERATIONS = (*ARITHMETIC, "select", "lookup")
_UNARY = ("lookup", "abs", "floor", "ceil", "exp", "log", "sqrt")
ARITY = {name: 1 if name in _UNARY else 3 if name == "select" else 2 for name in OPERATIONS}
_OPCODES = {operation: opcode for opcode, operation in enumerate(OPERATIONS)}
(ADD, SUBTRACT, MULTIPLY, DIVIDE, QUOTIENT, REMAINDER, POWER, LESS, AT_MOST, EQUAL, UNEQUAL) = range(11)
(LEAST, GREATEST, ABS, FLOOR, CEIL, EXP, LOG, SQRT, SELECT, LOOKUP) = range(11, len(OPERATIONS))


class Machine(NamedTuple):
    """A tape's arrays, with registers for a batch of states, as kernels take them."""

    code: Ints
    tables: Floats
    outputs: Ints
    registers: Floats


class Tape:
    """Compiled `formulas` of `inputs` variables. Formula k ends up in register `outputs[k]`.

    A row of `code` is (opcode, result, a, b, c), naming registers; for a lookup, b and c are the start and
    length of its part of `tables`.
    """

    def __init__(self, formulas: Sequence[Scalar], inputs: int) -> None:
        constants = [0.0] * inputs
        known: dict[Hashable, int] = {}
        placed: dict[int, int] = {}
        table_starts: dict[tuple[float, ...], int] = {}
        tables: list[float] = []
        code: list[tuple[int, ...]] = []

        def register(value: Scalar) -> int:
            if isinstance(value, Term):
                return placed[value.serial]
            if value not in known:
                known[value] = len(constants)
                constants.append(value)
            return known[value]

        for term in ordered(formulas):
            if term.operation in ("variable", "fault"):
                placed[term.serial] = term.data if term.operation == "variable" else register(math.nan)
                continue
            operands = [register(argument) for argument in term.arguments]
            if term.operation == "lookup":
                if term.data not in table_starts:
                    table_starts[term.data] = len(tables)
                    tables.extend(term.data)
                operands += [table_starts[term.data], len(term.data)]
            key = (_OPCODES[term.operation], *(*operands, 0, 0)[:3])
            if key not in known:
                known[key] = len(constants)
                code.append((key[0], len(constants), *key[1:]))
                constants.append(0.0)
            placed[term.serial] = known[key]
        self.inputs = inputs
        self.outputs: Ints = np.array([register(formula) for formula in formulas], dtype=np.int64)
        self.code: Ints = np.array(code, dtype=np.int64).reshape(-1, 5)
        self.tables: Floats = np.array(tables, dtype=float)
        self.constants: Floats = np.array(constants, dtype=float)

    def registers(self, most: int) -> Floats:
        """Room to run on up to `most` states at once, or fewer if that would spill out of the cache."""
        width = max(1, min(most, max(8, 100_000 // max(1, len(self.constants)))))
        return self.constants[:, None].repeat(width, axis=1)

    def same_but_constants(self, other: "Tape") -> bool:
        """Whether the two tapes have the same instructions, outputs and registers."""
        pairs = (self.code, other.code), (self.outputs, other.outputs)
        return len(self.constants) == len(other.constants) and all(
            a.tobytes() == b.tobytes() for a, b in pairs
        )

    def machine(self, most: int) -> Machine:
        """The tape for `run_on`, in batches of up to `most` states."""
        return Machine(self.code, self.tables, self.outputs, self.registers(most))

    def evaluate(self, states: Floats | Ints) -> Floats:
        """Row k holds formula k in each of `states` (one state to a row)."""
        values = np.empty((len(self.outputs), len(states)))
        registers = self.registers(len(states))
        for first in range(0, len(states), registers.shape[1]):
            some = states[first : first + registers.shape[1]]
            registers[: self.inputs, : len(some)] = some.T
            run(self.code, self.tables, registers, len(some))
            values[:, first : first + len(some)] = registers[self.outputs, : len(some)]
        return values


@inline
def run_on(machine: Machine, states: Ints, start: int, end: int) -> int:
    """Run on the states from `start` up to `end`, or on as many as fit the registers, and say how many."""
    count = min(machine.registers.shape[1], end - start)
    for s in range(np.uint64(count)):
        for position in range(np.uint64(states.shape[1])):
            machine.registers[position, s] = states[np.uint64(start) + s, position]
    run(machine.code, machine.tables, machine.registers, count)
    return count


@kernel
def run(code: Ints, tables: Floats, registers: Floats, count: int) -> None:
    """Run the instructions on the first `count` columns of `registers`."""
    r = registers
    n = np.uint64(count)
    for line in range(len(code)):
        op = code[line, 0]
        to, a = np.uint64(code[line, 1]), np.uint64(code[line, 2])
        b, c = np.uint64(code[line, 3]), np.uint64(code[line, 4])
        if op == ADD:
            for s in range(n):
                r[to, s] = r[a, s] + r[b, s]
        elif op == SUBTRACT:
            for s in range(n):
                r[to, s] = r[a, s] - r[b, s]
        elif op == MULTIPLY:
            for s in range(n):
                r[to, s] = r[a, s] * r[b, s]
        elif op == DIVIDE:
            for s in range(n):
                r[to, s] = r[a, s] / r[b, s] if r[b, s] != 0 else np.nan
        elif op == SELECT:
            for s in range(n):
                x, y, z = r[a, s], r[b, s], r[c, s]
                r[to, s] = z if x == 0 else (y if x == x else x)
        elif op == LESS:
            for s in range(n):
                x, y = r[a, s], r[b, s]
                r[to, s] = 1.0 if x < y else (0.0 if x >= y else np.nan)
        elif op == AT_MOST:
            for s in range(n):
                x, y = r[a, s], r[b, s]
                r[to, s] = 1.0 if x <= y else (0.0 if x > y else np.nan)
        elif op in (EQUAL, UNEQUAL):
            same = 1.0 if op == EQUAL else 0.0
            for s in range(n):
                x, y = r[a, s], r[b, s]
                r[to, s] = same if x == y else (1.0 - same if (x < y) | (x > y) else np.nan)
        elif op == LEAST:
            for s in range(n):
                x, y = r[a, s], r[b, s]
                r[to, s] = x if x <= y else (y if x > y else np.nan)
        elif op == GREATEST:
            for s in range(n):
                x, y = r[a, s], r[b, s]
                r[to, s] = x if x >= y else (y if x < y else np.nan)
        elif op == LOOKUP:
            start, size = code[line, 3], code[line, 4]
            for s in range(n):
                x = r[a, s]
                valid = -size <= x < size and x == np.floor(x)
                r[to, s] = tables[start + int(x) + (size if x < 0 else 0)] if valid else np.nan
        else:
            for s in range(n):
                r[to, s] = _rare(op, r[a, s], r[b, s])


@kernel
def _rare(op: int, x: float, y: float) -> float:
    if op == QUOTIENT:
        return x // y if y != 0 else np.nan
    if op == REMAINDER:
        return x % y if y != 0 else np.nan
    if op == POWER:
        return x**y if x == x and y == y and (x != 0 or y >= 0) else np.nan
    if op == ABS:
        return abs(x)
    if op == FLOOR:
        return np.floor(x)
    if op == CEIL:
        return np.ceil(x)
    if op == EXP:
        return np.exp(x)
    if op == LOG:
        return np.log(x) if x > 0 else np.nan
    return np.sqrt(x)
