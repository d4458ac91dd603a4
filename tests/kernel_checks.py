"""Two checks of every kernel that any test calls, made as Numba first looks for its machine code.

Its types must be listed for `orbitq compile`, and it must be able to run as plain Python.
"""

import inspect

from numba import types

from orbitq.kernels import signatures, uncompiled
from orbitq.kernels.copies import Copies, TooMuchError, UnfitError


def faults_of(tiers, arguments, pin):
    """What is wrong with this call. With `pin`, its types are listed instead of missed."""
    line = signatures.line_of(tiers.kernel, tiers.types(arguments))
    if line not in signatures.listed():
        if pin:
            with signatures.FILE.open("a") as file:
                file.write(f"{line}\n")
        else:
            yield f"`orbitq compile` would miss {line}. Run this test with --pin-kernels."
    try:
        uncompiled.run(tiers.kernel, Copies(arguments).arguments, seconds=0.02)
    except TooMuchError:
        pass
    except UnfitError as error:
        if not isinstance(error.__cause__, ArithmeticError | ValueError):  # which extreme numbers may cause
            yield f"{tiers.kernel.__name__} would be compiled even for the smallest model, as {error}."


def fits(line):
    """Whether a line's kernel still exists, with as many arguments, and its named tuples as many fields."""
    try:
        kernel, signature = signatures.read_line(line)
    except (ImportError, AttributeError):
        return False
    kinds = list(signature)
    for kind in kinds:
        kinds += kind.types if isinstance(kind, types.BaseTuple) else ()
        if isinstance(kind, types.BaseNamedTuple) and len(kind.fields) != len(kind.types):
            return False
    return hasattr(kernel, "py_func") and len(inspect.signature(kernel.py_func).parameters) == len(signature)


def tidy_the_list():
    signatures.FILE.write_text(
        "".join(f"{line}\n" for line in sorted(set(signatures.listed())) if fits(line))
    )
