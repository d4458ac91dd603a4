"""A model's parameters, and the checked numbers that its expressions stand for."""

import ast
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import InputError, NotWholeError, located
from orbitq.limits import current_limits, over_limit
from orbitq.model.expressions.evaluation import Value, evaluate, scalar
from orbitq.model.expressions.syntax import check_name, parse, spelling
from orbitq.model.expressions.terms import Fault

ROUNDING = 1e-12  # a sum this close to its target is mended in silence
_TYPED_PROBABILITIES = 0.0101  # and this close with a warning: 0.33, 0.33, 0.33
_TYPED_RATES = 0.005  # the same for a generator's row, relative to its diagonal


def refuse_fault(value: Value) -> None:
    """Raise if `value` is a fault."""
    if isinstance(value, Fault):
        raise value.refusal(f"{value.data}.")


def _divisible_by(key: str, value: float) -> float:
    if value < 1e-300:
        raise InputError(f"{key}: {value:.3g} is too small to compute with. The least above 0 is 1e-300.")
    return value


def _leaves(value: Value) -> Iterator[Value]:
    pending = [(value, 0)]
    for _ in range(current_limits().items + 1):
        if not pending:
            return
        item, depth = pending.pop()
        if depth > current_limits().depth:
            raise over_limit("depth", f"a list is nested {depth} deep")
        if isinstance(item, tuple):
            pending.extend((inner, depth + 1) for inner in item)
        else:
            yield item
    if pending:
        raise over_limit("items", "a list holds too many items")


def _as_written(value: Any, source: Any) -> Any:
    """`value` as plain data, in which a whole number is an int unless it was written with a point."""
    if isinstance(value, tuple):
        sources = source if isinstance(source, tuple) else [source] * len(value)
        return [_as_written(item, written) for item, written in zip(value, sources, strict=True)]
    return (
        int(value) if value.is_integer() and abs(value) < 2**53 and not isinstance(source, float) else value
    )


class Scope:
    """The values of the parameters. Each method evaluates one key of the model and names it in any error."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self.names: dict[str, Value] = {}
        self.parameters: dict[str, Any] = {}
        self.warnings: list[str] = []
        items = 0
        for name, source in parameters.items():
            with located(f"parameters.{name}"):
                check_name(name)
                self._refuse_forward(source, parameters)
                value = evaluate(source, self.names)
                for leaf in _leaves(value):
                    refuse_fault(leaf)
                    items += 1
                if items > current_limits().items:
                    raise over_limit("items", f"the parameters hold {items:,} numbers")
            self.names[spelling(name)] = value
            self.parameters[name] = _as_written(value, source)

    def _refuse_forward(self, source: Any, parameters: Mapping[str, Any]) -> None:
        if not isinstance(source, str):
            return
        for node in ast.walk(parse(source)):
            if isinstance(node, ast.Name) and node.id in parameters and node.id not in self.names:
                raise InputError(f"it uses '{node.id}', but a parameter may use only those above it.")

    def warn(self, warning: str) -> None:
        """Add a warning once, however often the measures are planned."""
        if warning not in self.warnings:
            self.warnings.append(warning)

    def constant(self, key: str, source: Any) -> Value:
        """A number or a list of any shape."""
        with located(key):
            value = evaluate(source, self.names)
            for leaf in _leaves(value):
                refuse_fault(leaf)
            return value

    def number(self, key: str, source: Any, low: float = -math.inf, high: float = math.inf) -> float:
        """A number from `low` to `high`, which may be infinite."""
        with located(key):
            value = scalar(evaluate(source, self.names))
            refuse_fault(value)
        assert isinstance(value, float)
        if not low <= value <= high:
            bounds = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
            raise InputError(f"{key}: must be {bounds}, but is {value:.12g}.")
        return value

    def rate(self, key: str, source: Any) -> float:
        """A finite number that is not negative."""
        value = self.number(key, source, 0)
        if math.isinf(value):
            raise InputError(f"{key}: must be finite, but is inf.")
        return _divisible_by(key, value) if value else value

    def positive(self, key: str, source: Any) -> float:
        """A finite number above zero, whose reciprocal is finite too."""
        value = self.number(key, source)
        if not 0 < value <= 1e300:
            raise InputError(f"{key}: must be above 0 and finite, but is {value:.12g}.")
        return _divisible_by(key, value)

    def probability(self, key: str, source: Any) -> float:
        return self.number(key, source, 0, 1)

    def whole(self, key: str, source: Any, low: float = 0) -> float:
        """A whole number from `low` up, or inf."""
        value = self.number(key, source, low)
        if math.isinf(value):
            return value
        if abs(value - round(value)) > 1e-13 * max(1, abs(value)):
            message = f"{key}: must be a whole number, but is {value:.12g}. Use floor() or ceil()."
            raise NotWholeError(message, key, source)
        if abs(value) > 1e15:
            raise InputError(f"{key}: {value:g} is too large to count exactly. Write inf for no limit.")
        return float(round(value))

    def vector(self, key: str, source: Any) -> Floats:
        """A list of one or more finite numbers, none negative."""
        value = self.constant(key, source)
        if not isinstance(value, tuple) or not value or not all(isinstance(item, float) for item in value):
            raise InputError(f"{key}: must be a list of one or more numbers, such as [0.5, 0.5].")
        for place, item in enumerate(value, 1):
            if not 0 <= item < math.inf:
                raise InputError(f"{key}: item {place} must be finite and at least 0, but is {item:.12g}.")
        return np.array(value)

    def probabilities(self, key: str, source: Any) -> Floats:
        """A list that sums to 1."""
        values = self.vector(key, source)
        total = float(sum(values.tolist()))
        if abs(total - 1) > _TYPED_PROBABILITIES:
            raise InputError(f"{key}: the probabilities sum to {total:.12g}. Make them sum to 1.")
        if abs(total - 1) > ROUNDING:
            self.warnings.append(f"{key}: the probabilities sum to {total:.12g} and were normalized to 1.")
        return values / total

    def matrix(self, key: str, source: Any, size: int | None = None) -> Floats:
        """A square matrix of finite numbers, none negative off the diagonal."""
        rows = self.constant(key, source)
        if not isinstance(rows, tuple) or not rows or not all(isinstance(row, tuple) for row in rows):
            raise InputError(f"{key}: must be a list of rows, such as [[-1, 1], [2, -2]].")
        size = size or len(rows)
        if len(rows) != size:
            raise InputError(f"{key}: has {len(rows)} rows but needs {size}, one for each phase.")
        for i, row in enumerate(rows):
            if len(row) != size or not all(isinstance(item, float) and abs(item) <= 1e300 for item in row):
                raise InputError(f"{key}: row {i + 1} must hold {size} finite numbers, one for each phase.")
            for j, item in enumerate(row):
                if item < 0 and i != j:
                    raise InputError(
                        f"{key}: row {i + 1}, column {j + 1} is {item:g}. Only the diagonal may be negative."
                    )
        return np.array(rows)

    def balanced(self, key: str, matrix: Floats, exits: Floats) -> Floats:
        """`matrix` with the diagonal that makes each row sum to minus its entry in `exits`."""
        mended = matrix.copy()
        np.fill_diagonal(mended, 0)
        diagonal = -(mended.sum(axis=1) + exits)
        for row, (given, right) in enumerate(zip(matrix.diagonal(), diagonal, strict=True), 1):
            problem = f"{key}: row {row} sums to {given - right:.6g}, not 0"
            if abs(given - right) > _TYPED_RATES * abs(right):
                raise InputError(f"{problem}. Make its diagonal entry {right + 0.0:.12g}.")
            if abs(given - right) > ROUNDING * abs(right):
                self.warnings.append(f"{problem}; it was normalized with the diagonal entry {right:.12g}.")
        np.fill_diagonal(mended, diagonal)
        return mended
