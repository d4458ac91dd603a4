"""`orbitq compile`."""

from orbitq.cli import flags
from orbitq.cli.output import warn, working

EXAMPLE = "orbitq compile --jobs 4"


def compile(jobs: flags.Jobs = None) -> None:
    """Compile all numerical routines ahead, as for an image.

    This is optional, and takes a minute or two. Without it, each routine is compiled once a job needs its
    speed. The code is made for this kind of processor, and NUMBA_CACHE_DIR may name a folder for it.
    """
    from orbitq.precompiling import compile_all

    with working():
        folder, warnings = compile_all(jobs)
    warn(warnings)
    print(f"The numerical routines are compiled, and kept under {folder}")
