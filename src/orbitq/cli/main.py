"""The entry point: the list of commands, and how each kind of failure ends."""

import atexit
import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

import orbitq
from orbitq.cli.help import Command, CommandList
from orbitq.errors import OrbitqError

_COMMANDS = {  # as `--help` lists them
    "Get a model's answers": "models.solve models.simulate models.transient",
    "Choose a design or a policy": "studies.sweep studies.optimize studies.sensitivity studies.control",
    "Find where it breaks down": "studies.boundary studies.stress",
    "Work from your own data": "planning.fit planning.backtest planning.staff",
    "Check approximations": "studies.compare studies.reproduce",
    "Show and share": "models.app models.report models.export",
    "Get set up": "models.examples models.schema models.compile",
}

app = typer.Typer(
    cls=CommandList,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"]},
    epilog="`orbitq COMMAND --help` gives a command's flags and an example.\n\n"
    "Exit status: 0 done; 2 bad input, or a method that does not apply; 3 no steady state; 4 the accuracy "
    "was not reached, or a limit was hit.",
)
for _heading, _places in _COMMANDS.items():
    for _place in _places.split():
        _name, _module = _place.rpartition(".")[2], import_module(f"orbitq.cli.{_place}")
        app.command(_name, cls=Command, epilog=_module.EXAMPLE, rich_help_panel=_heading)(
            getattr(_module, _name)
        )


def _show_version(asked: bool) -> None:
    if asked:
        print(f"orbitq {orbitq.__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Queues whose customers come back. Start with: orbitq solve call_center"""


def _fail(message: str, status: int) -> None:
    from orbitq.present.tables import printable

    print(f"error: {printable(message)}", file=sys.stderr)
    sys.exit(status)


def main() -> None:
    # Loading the compiler makes many objects that last for good. Collecting among them, on the way in and
    # again on the way out, would be a fifth of a short run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        try:
            app(prog_name="orbitq")
        except SystemExit as ended:
            if isinstance(ended.__context__, BrokenPipeError):  # which Typer reports as a plain failure
                raise ended.__context__ from None
            raise
        finally:
            sys.stdout.flush()
    except OrbitqError as error:
        _fail(str(error), error.exit_status)
    except MemoryError:
        _fail("the machine ran out of memory. Make the model smaller, or loosen the accuracy.", 4)
    except KeyboardInterrupt:
        sys.exit(130)
    except OSError as error:
        # Python would try to flush the same output again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            sys.exit(141)
        _fail(f"{error.filename or 'cannot write the output'}: {error.strerror or error}", 2)
