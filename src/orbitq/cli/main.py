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
from orbitq.errors import OrbitqError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"]},
)
_COMMANDS = (  # as `--help` lists them
    "models.solve models.simulate studies.compare studies.reproduce studies.sweep studies.optimize "
    "studies.control studies.boundary studies.stress studies.sensitivity models.transient "
    "planning.fit planning.backtest planning.staff models.report models.export models.examples "
    "models.schema models.app"
)
for _module in _COMMANDS.split():
    _name = _module.rpartition(".")[2]
    app.command(_name)(getattr(import_module(f"orbitq.cli.{_module}"), _name))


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
    """Queues whose customers come back. Start with: orbitq solve call_center

    Exit status: 0 done; 2 bad input, or a method that does not apply; 3 no steady state; 4 the accuracy
    was not reached, or a limit was hit.
    """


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
