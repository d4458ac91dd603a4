"""Bounds on the size of what orbitq takes on, so that it refuses early instead of exhausting the machine."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field, fields
from typing import Self

from orbitq.errors import InputError, LimitError
from orbitq.machine import memory_size

_IN_FORCE: ContextVar[tuple["Limits", ...]] = ContextVar("limits", default=())


def _default_memory() -> int:
    return min(8_000_000_000, memory_size() // 2)


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The limits for the calls made inside `with Limits(states=50_000_000): ...`.

    Attributes:
        file_size: Bytes in a model file.
        depth: Levels of nesting in an expression.
        power: Size of a constant exponent.
        items: Length of a `range` or a list, and entries in a law's matrix.
        events: Events in a chain, once `for` loops and batches are expanded.
        states: States that are explored.
        memory: Bytes for a state space or a factorization: 8 GB, or half the machine's or the container's
            if that is less.

    Examples:
        >>> with orbitq.Limits(file_size=100):
        ...     orbitq.load("call_center")
        Traceback (most recent call last):
        orbitq.errors.LimitError: call_center: the file has too many bytes, over the limit of 100. ...
    """

    file_size: int = 5_000_000
    depth: int = 200
    power: int = 1_000_000
    items: int = 1_000_000
    events: int = 50_000
    states: int = 10_000_000
    memory: int = field(default_factory=_default_memory)

    def __post_init__(self) -> None:
        for limit in fields(self):
            value = getattr(self, limit.name)
            if not isinstance(value, int | float) or not 1 <= value < 2**62:
                raise InputError(f"the limit '{limit.name}' must be a number from 1 to 1e18, not {value!r}")
            object.__setattr__(self, limit.name, int(value))

    def __enter__(self) -> Self:
        _IN_FORCE.set((*_IN_FORCE.get(), self))
        return self

    def __exit__(self, *exception: object) -> None:
        _IN_FORCE.set(_IN_FORCE.get()[:-1])


_DEFAULT = Limits()


def current_limits() -> Limits:
    """The limits in force. Work sent to another thread or process must enter them again."""
    entered = _IN_FORCE.get()
    return entered[-1] if entered else _DEFAULT


def over_limit(name: str, what: str) -> LimitError:
    """The refusal for `what` (a clause) exceeding the limit `name`."""
    return LimitError(
        f"{what}, over the limit of {getattr(current_limits(), name):,}. "
        f"To allow more, use --limit {name}=N (in Python, orbitq.Limits({name}=N))."
    )


def too_large(name: str, what: str) -> LimitError:
    """The same for a Markov chain that is too large to solve, but could be simulated."""
    return LimitError(f"{over_limit(name, what)} Or run `orbitq simulate`, which lists no states.")


def require_memory(size: float, what: str, refusal: Callable[[str, str], LimitError] = over_limit) -> None:
    """Refuse before `size` bytes are taken for `what`."""
    if size > current_limits().memory:
        raise refusal("memory", f"{what} needs about {int(size):,} bytes of memory")
