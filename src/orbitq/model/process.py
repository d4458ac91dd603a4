"""The one form in which every model reaches the solvers: integer variables and their jumps."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from orbitq.arrays import Ints
from orbitq.errors import InputError, LimitError, OrbitqError, did_you_mean
from orbitq.model.base import Model
from orbitq.model.expressions.scope import Scope
from orbitq.model.expressions.terms import Scalar, Term, explain, substitute
from orbitq.model.measures import MeasurePlan

if TYPE_CHECKING:
    from orbitq.model.expressions.tape import Tape

Start = Mapping[str, Any]  # values of variables at time 0, as numbers or expressions


@dataclass(frozen=True)
class Axis:
    """A state variable; `high` may be inf."""

    name: str
    low: int
    high: float
    start: int

    def checked(self, start: int) -> int:
        """A value for time 0, which must be in the variable's range."""
        if not self.low <= start <= self.high:
            raise InputError(f"start: {self.name} is {start}, outside its range {self.low} to {self.high:g}.")
        return start


@dataclass(frozen=True, eq=False)
class Jump:
    """An event with its loop values filled in.

    `rate` includes the guard: it is 0 where the event is off. `updates` gives the new value of the variable
    at each position, and counts only where the rate is above 0. `label` names the event in messages, and
    `cure` says there how to mend a bad update. `key` is the model's key that a method's refusal names.
    """

    name: str
    label: str
    rate: Scalar
    updates: Mapping[int, Scalar]
    cure: str = "Correct `then`, or exclude the state with `when`."
    key: str = ""


@dataclass(frozen=True, eq=False)
class Observable:
    """A variable whose distribution is reported.

    If it `lumps` unlike states into one value, that is no mode.
    """

    term: Scalar
    low: int
    high: float
    lumps: bool = False


class FarFlows(NamedTuple):
    """Far out, the sum `name` is joined and left at these rates. If `critical`, they are equal."""

    name: str
    joining: float
    leaving: float
    critical: bool


class Escape(Protocol):
    """What is known of how an unstable process grows."""

    def sentence(self) -> str:
        """What grows, and how fast."""

    def balance(self, joining: Scalar) -> FarFlows | None:
        """The flows of the sum of all long variables, if it grows. It is joined at the rate `joining`."""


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
    """

    model: Model
    scope: Scope
    axes: tuple[Axis, ...]
    jumps: tuple[Jump, ...]
    observables: Mapping[str, Observable]
    flows: Mapping[str, Scalar]
    measures: MeasurePlan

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

    @property
    def load(self) -> Scalar | None:
        """The work that is offered for each server, in a state, if the model has such a thing."""
        return None

    @property
    def orbits(self) -> list[int] | None:
        """The positions of the variables that count customers in orbit, if the model says which they are."""
        return None

    def key_behind(self, jump: int, axis: int) -> str:
        """The place in the model that makes a jump depend on a variable, for messages."""
        return self.jumps[jump].label

    @property
    def main_measures(self) -> list[str]:
        """The measures to show where there is no room for all."""
        return list(self.measures.formulas)

    @property
    def auxiliary(self) -> list[int]:
        """The positions of variables that the model does not have, which only help to find its steady state.

        A process with any is exact only in the limit of being `refined`.
        """
        return []

    @property
    def far_states_differ(self) -> str:
        """Why a verdict on this chain's stability is no proof for the model, if it is none."""
        return ""

    def refined(self) -> "Process":
        """A process with the same measures that stands for the model much more closely."""
        return self

    @property
    def settling(self) -> Sequence[Sequence[Jump]]:
        """What happens at once when this process takes over in a schedule.

        Each item is a step, whose jumps have chances for rates. It is repeated until it changes nothing.
        """
        return ()

    def opening(self, start: Start) -> Iterator[Sequence[Jump]]:
        """Such steps, each made once, that lead from the start state to the one in which `start` holds."""
        values = start_values(self.scope, start, self.axes)
        yield [
            Jump("", "start", 1.0, {k: float(values.get(a.name, a.start)) for k, a in enumerate(self.axes)})
        ]

    def begun(self, start: Start) -> "Process":
        """The process that starts as `start` says, which may decide where it ends up."""
        [[jump]] = self.opening(start)
        return self.starting_at(jump.updates.values())  # type: ignore[arg-type]

    def explain(self, escape: Escape) -> str:
        """Why there is no steady state, and what would mend that."""
        return f"{escape.sentence()}. It must fall faster than it rises, or have a `max`."

    def with_jumps(self, jumps: Iterable[Jump]) -> "Process":
        """A plain process with the same variables and measures, and other jumps."""
        return Process(
            self.model, self.scope, self.axes, tuple(jumps), self.observables, self.flows, self.measures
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
            return InputError(f"{where} {problem}. {jump.cure}")
        return InputError(f"{where} a formula has no value. Exclude the state with `when`.")


def start_values(scope: Scope, start: Start, axes: Sequence[Axis]) -> dict[str, int]:
    """The values that `start` gives to some of these variables, checked."""
    known, values = {axis.name: axis for axis in axes}, {}
    for name, stated in start.items():
        if name not in known:
            raise InputError(
                f"start: '{name}' is not a variable that can be set. {did_you_mean(str(name), known)}"
            )
        stated = stated.item() if isinstance(stated, np.generic) else stated
        if not isinstance(stated, int | float | str):
            raise InputError(f"start.{name}: must be a whole number, not {stated!r}.")
        value = scope.whole(f"start.{name}", stated, -math.inf)
        if not abs(value) < 2**53:
            raise InputError(f"start.{name}: must be a whole number below 9e15, but is {value:g}.")
        values[name] = known[name].checked(int(value))
    return values
