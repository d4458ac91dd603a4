"""What the commands share: the flags that nearly all take, loading the model, and printing.

Commands import the library inside their bodies, so that `--help` loads none of it.
"""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from orbitq.errors import FileInUseError, InputError, did_you_mean

if TYPE_CHECKING:
    from orbitq.model.chain import Chain
    from orbitq.result import Document
    from orbitq.stations.station import Station


def _figure_file(path: Path | None) -> Path | None:
    """Refuse a name that cannot be drawn to before the work is done, not after."""
    if path is not None:
        from orbitq.present.canvas import figure_format

        figure_format(path)
    return path


ModelArgument = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model file, or the name of a bundled example.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Replace a parameter; may be repeated."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON document instead of a table.")]
PlotOption = Annotated[
    Path | None,
    typer.Option(
        "--plot", metavar="FILE", callback=_figure_file, help="Also draw the result, as PNG, SVG or PDF."
    ),
]
StartOption = Annotated[
    list[str] | None,
    typer.Option("--start", metavar="VARIABLE=VALUE", help="The state at time 0; may be repeated."),
]
LimitOption = Annotated[
    list[str] | None,
    typer.Option(
        "--limit",
        metavar="NAME=N",
        help="Change a limit: states, memory, events, items, depth, power or file_size; may be repeated.",
    ),
]


def assignments(flag: str, texts: Iterable[str] | None) -> dict[str, str]:
    """The name=value pairs given to a repeatable flag."""
    pairs = {}
    for text in texts or ():
        name, sign, value = (part.strip() for part in text.partition("="))
        if not (name and sign and value):
            raise InputError(f"{flag} {text}: write {flag} name=value, with no spaces around the =.")
        pairs[name] = value
    return pairs


def start_of(texts: list[str] | None) -> dict[str, str] | str | None:
    """What `--start` states: values of variables, or the steady state."""
    if texts and "steady" in texts:
        if set(texts) != {"steady"}:
            raise InputError("--start steady sets every variable. Leave out the other --start flags.")
        return "steady"
    return assignments("--start", texts) or None


def load_model(source: str, settings: Iterable[str] | None) -> "Station | Chain":
    """The model that MODEL and `--set` state."""
    from orbitq.loading import load, parse_value

    return load(source, **{name: parse_value(text) for name, text in assignments("--set", settings).items()})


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


def show(document: "Document", as_json: bool, warnings: Iterable[str] = (), plot: Path | None = None) -> None:
    """Print a document as JSON or as its own table, with its warnings on standard error, and draw it."""
    warn(warnings)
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
            show(error.result, as_json, error.result.warnings, plot)
        raise
