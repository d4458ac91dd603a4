"""`orbitq app`."""

import sys
from importlib.util import find_spec
from typing import Annotated

import typer

from orbitq.errors import InputError

EXAMPLE = "orbitq app --port 8081"


def app(
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, help="The port; 0 takes any that is free.")
    ] = 8080,
    browser: Annotated[
        bool, typer.Option(help="Open the page in a browser, when started from a terminal.")
    ] = True,
) -> None:
    """Work with models in the browser, on this machine only."""
    if find_spec("nicegui") is None:
        raise InputError('the workbench is an extra. In orbitq\'s folder, run: pip install ".[app]"')
    from orbitq.app.server import serve

    serve(port, browser and sys.stdout.isatty())
