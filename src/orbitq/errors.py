"""The ways in which orbitq refuses, each with the exit status of the command."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class OrbitqError(Exception):
    """Base of every refusal. The message says what is wrong and how to mend it.

    Examples:
        >>> try:
        ...     orbitq.solve("call_center", method="guess")
        ... except orbitq.OrbitqError as error:
        ...     print(error.exit_status)
        2
    """

    exit_status = 2


class InputError(OrbitqError, ValueError):
    """A model, file or argument is wrong.

    Examples:
        >>> orbitq.load("call_center", sped=2)
        Traceback (most recent call last):
        orbitq.errors.InputError: call_center: there is no parameter 'sped' to set. Did you mean 'speed'?
    """


class NotWholeError(InputError):
    """A number that has to be whole is not. If it is a key's value, `key` and its `formula` are given."""

    def __init__(self, message: str, key: str = "", formula: object = None) -> None:
        super().__init__(message)
        self.key, self.formula = key, formula


class FileInUseError(InputError):
    """Another program holds a file that is to be written. `result` is what was worked out all the same."""

    result: Any = None


class NotApplicableError(OrbitqError):
    """The method that was asked for does not apply to this model.

    Examples:
        >>> orbitq.solve("erlang_b", method="fluid")
        Traceback (most recent call last):
        orbitq.errors.NotApplicableError: ...
    """


class UnstableError(OrbitqError):
    """The system has no steady state.

    Examples:
        >>> orbitq.solve(orbitq.load("call_center", speed=0.5))
        Traceback (most recent call last):
        orbitq.errors.UnstableError: no steady state...
    """

    exit_status = 3


class LimitError(OrbitqError):
    """The accuracy asked for was not reached, or a limit was hit.

    Examples:
        >>> with orbitq.Limits(states=100):
        ...     orbitq.solve("call_center")
        Traceback (most recent call last):
        orbitq.errors.LimitError: ...
    """

    exit_status = 4


class ObservedGrowthError(LimitError, UnstableError):
    """A simulation kept growing. That is evidence against a steady state but no proof, so the status is 4."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists them if none is near."""
    from difflib import get_close_matches

    known = list(dict.fromkeys(choices))
    by_lower_case = {choice.lower(): choice for choice in known}
    near = get_close_matches(word[:100].lower(), by_lower_case, n=1)
    if near:
        return f"Did you mean '{by_lower_case[near[0]]}'?"
    if not known:
        return "There are none to choose from."
    return f"Choose from: {', '.join(known[:25])}{', ...' if len(known) > 25 else ''}."


@contextmanager
def located(place: str | None) -> Iterator[None]:
    """Put `place` (a file or a key) in front of the message of a refusal that is about that place."""
    try:
        yield
    except (InputError, NotApplicableError, LimitError) as error:
        if place and not str(error).startswith(f"{place}: "):
            error.args = (f"{place}: {error}",)
        raise


@contextmanager
def saving(result: object, advice: str = "") -> Iterator[None]:
    """If another program holds a file that the block writes, let the refusal carry `result` and `advice`."""
    try:
        yield
    except FileInUseError as error:
        error.result, error.args = result, (f"{error} {advice}".strip(),)
        raise


def unlocated(error: OrbitqError, place: str | None) -> str:
    """The message without the `place` that `located` has put in front of it."""
    return str(error).removeprefix(f"{place}: ")
