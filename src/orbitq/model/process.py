"""The one form in which every model reaches the solvers: integer variables and their jumps."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from orbitq.arrays import Ints
from orbitq.errors import InputError, LimitError, OrbitqError
from orbitq.model.base import Model
from orbitq.model.expressions.scope import Scope
from orbitq.model.expressions.terms import Scalar, Term, explain, substitute
from orbitq.model.measures import MeasurePlan

if TYPE_CHECKING:
    from orbitq.model.expressions.tape import Tape
    from orbitq.stations.layout import Layout


@dataclass(frozen=True)
class Axis:
    """A state variable; `high` may be inf."""

    name: str
    low: int
    high: float
    start: int


@dataclass(frozen=True, eq=False)
class Jump:
    """An event with its loop values filled in.

    `rate` includes the guard: it is 0 where the event is off. `updates` gives the new value of the variable
    at each position, and counts only where the rate is above 0. `label` names the event in messages.
    """

    name: str
    label: str
    rate: Scalar
    updates: Mapping[int, Scalar]


@dataclass(frozen=True, eq=False)
class Observable:
    """A variable whose distribution is reported."""

    term: Scalar
    low: int
    high: float


@dataclass(frozen=True, eq=False)
class Program:
    """The jumps as arrays, for kernels.

    After `tape` has run, jump j's rate is in register `rates[j]`, and for k from `first_update[j]` up to
    `first_update[j + 1]` the variable at `positions[k]` takes the value in register `values[k]`.
    """

    tape: "Tape"
    rates: Ints
    first_update: Ints
    positions: Ints
    values: Ints


@dataclass(frozen=True, eq=False)
class Process:
    """A continuous-time Markov chain with what is to be reported of it.

    `flows` gives, for each name that a "rate" statistic uses, the firings per unit of time in a state.
    `layout` is set if the model is a station; solvers use it for wording only.
    """

    model: Model
    scope: Scope
    axes: tuple[Axis, ...]
    jumps: tuple[Jump, ...]
    observables: Mapping[str, Observable]
    flows: Mapping[str, Scalar]
    measures: MeasurePlan
    layout: "Layout | None" = None

    @property
    def source(self) -> str | None:
        """The model's file, for messages."""
        return self.model._source

    @property
    def start(self) -> Ints:
        return np.array([axis.start for axis in self.axes], dtype=np.int64)

    @property
    def unbounded(self) -> list[int]:
        """The positions of the variables that have no `max`."""
        return [position for position, axis in enumerate(self.axes) if axis.high == math.inf]

    @cached_property
    def program(self) -> Program:
        from orbitq.model.expressions.tape import Tape

        updates = [update for jump in self.jumps for update in jump.updates.items()]
        tape = Tape([jump.rate for jump in self.jumps] + [value for _, value in updates], len(self.axes))
        return Program(
            tape=tape,
            rates=tape.outputs[: len(self.jumps)],
            first_update=np.cumsum([0] + [len(jump.updates) for jump in self.jumps], dtype=np.int64),
            positions=np.array([position for position, _ in updates], dtype=np.int64),
            values=tape.outputs[len(self.jumps) :],
        )

    def starting_at(self, state: Iterable[int]) -> "Process":
        """The same process from another start state."""
        axes = tuple(replace(axis, start=int(value)) for axis, value in zip(self.axes, state, strict=True))
        return replace(self, axes=axes)

    def describe(self, state: Iterable[int]) -> str:
        """A state in the model's names."""
        return (
            f"({', '.join(f'{axis.name} = {value}' for axis, value in zip(self.axes, state, strict=True))})"
        )

    def bad_jump(self, index: int, state: Ints) -> OrbitqError:
        """The error for a jump whose rate is not valid in `state`, or that leaves a variable's range."""
        jump = self.jumps[index]
        place = f"{self.source}: " if self.source else ""
        where = f"{place}{jump.label}: in the state {self.describe(state)}"
        rate, *values = substitute([jump.rate, *jump.updates.values()], dict(enumerate(map(float, state))))
        if isinstance(rate, Term) or not 0 <= rate < math.inf:
            return InputError(
                f"{where} the rate is not valid: {explain(jump.rate, state)}. "
                "A rate must be finite and not negative; correct it, or exclude the state with `when`."
            )
        for position, value in zip(jump.updates, values, strict=True):
            axis = self.axes[position]
            if isinstance(value, Term):
                problem = f"the new value of {axis.name} is not valid: {value.data}"
            elif not value.is_integer():
                problem = f"it sets {axis.name} to {value:.12g}, which is not a whole number"
            elif 2**53 < value <= axis.high:
                return LimitError(f"{where} it sets {axis.name} to {value:g}, too large to count exactly.")
            elif not axis.low <= value <= axis.high:
                problem = f"it sets {axis.name} to {value:g}, outside its range {axis.low} to {axis.high:g}"
            else:
                continue
            return InputError(f"{where} {problem}. Correct `then`, or exclude the state with `when`.")
        return InputError(f"{where} a formula has no value. Exclude the state with `when`.")
