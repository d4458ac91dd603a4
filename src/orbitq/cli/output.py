"""Running a command's work under its limits, and printing its progress, its result and its warnings."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orbitq.cli.parsing import assignments
from orbitq.errors import FileInUseError, InputError, did_you_mean

if TYPE_CHECKING:
    from orbitq.result import Document


@contextmanager
def working(limits: Iterable[str] | None = None) -> Iterator[None]:
    """Run the body of a command under its `--limit` flags, showing progress on standard error."""
    from dataclasses import fields

    from orbitq.cli.display import Display
    from orbitq.limits import Limits
    from orbitq.progress import watching

    known = [limit.name for limit in fields(Limits)]
    values: dict[str, Any] = {}
    for name, text in assignments("--limit", limits).items():
        if name not in known:
            raise InputError(f"--limit: there is no limit '{name}'. {did_you_mean(name, known)}")
        try:
            values[name] = float(text)
        except ValueError:
            raise InputError(f"--limit {name}: '{text}' is not a number. Write one such as 5e7.") from None
    with Limits(**values), Display() as display, watching(display.update):
        yield


def warn(warnings: Iterable[str]) -> None:
    from orbitq.present.tables import printable

    for warning in warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)


def show(document: "Document", as_json: bool, plot: Path | None) -> None:
    """Print a document as JSON or as its own table, with its warnings on standard error, and draw it."""
    warn(document.warnings)
    print(document.to_json() if as_json else repr(document))
    if plot is not None:
        document.plot(plot)


@contextmanager
def showing_anyway(as_json: bool, plot: Path | None) -> Iterator[None]:
    """If the work was done but another program holds its file, show the result before the refusal."""
    try:
        yield
    except FileInUseError as error:
        if error.result is not None:
            show(error.result, as_json, plot)
        raise
