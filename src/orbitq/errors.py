"""The ways in which orbitq refuses, each with the exit status of the command."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class OrbitqError(Exception):
    """Base of every refusal. The message says what is wrong and how to mend it."""

    exit_status = 2


class InputError(OrbitqError, ValueError):
    """A model, file or argument is wrong."""


class NotApplicableError(OrbitqError):
    """The method that was asked for does not apply to this model."""


class UnstableError(OrbitqError):
    """The system has no steady state."""

    exit_status = 3


class LimitError(OrbitqError):
    """The accuracy asked for was not reached, or a limit was hit."""

    exit_status = 4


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
