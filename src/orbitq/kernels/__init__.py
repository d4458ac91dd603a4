"""The decorators for compiled loops.

Kernels take the model as arrays, so they are compiled once for each installation and then read from disk.
They must not call BLAS or LAPACK (`np.dot`, `np.linalg`), which would import SciPy at every start.

Until compiling pays, a kernel runs as plain Python (see `tiers`). So it should stay within the bounds of its
arrays, and get addresses only from `products.address`. Where Python fails, the kernel is compiled instead.
"""

import contextlib
import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from orbitq.kernels.uncompiled import STAND_INS

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function, **options: Any) -> Function:
    """Compile `function`. It releases the GIL, and division by zero gives inf or NaN as in NumPy."""
    options.setdefault("fastmath", False)  # or it would be inherited from the first kernel to call this one
    compiled = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        try:
            from orbitq.kernel_cache import KernelCache
            from orbitq.kernels.tiers import Tiers

            store = KernelCache(compiled, partial(_use_public_cache, compiled))
            store.attach()
            Tiers(compiled, store).attach()
        except (ImportError, AttributeError):
            _use_public_cache(compiled)
    return cast(Function, compiled)


def bare_kernel(function: Function) -> Function:
    """A kernel that makes no arrays, and so need not count references. It may reorder its sums."""
    return kernel(function, _nrt=False, fastmath={"reassoc", "contract"})


def inline(function: Function) -> Function:
    """A small helper that is compiled into the kernels that call it."""
    return kernel(function, inline="always")


def stands_in_for(compiled: Callable[..., Any]) -> Callable[[Function], Function]:
    """Marks what uncompiled kernels call in place of a kernel or an intrinsic that Python cannot run."""

    def mark(function: Function) -> Function:
        STAND_INS[compiled] = function
        return function

    return mark


def _use_public_cache(compiled: Any) -> None:
    """Do what `cache=True` does, for a Numba whose private parts no longer fit `KernelCache`.

    That cache notices changes to the kernel's own file only. But it names its files after the function, so
    a digest of all the sources goes into that name.
    """
    compiled.py_func.__qualname__ += f"_{_package_digest()}"
    with contextlib.suppress(RuntimeError):  # no folder is writable, so every process compiles
        compiled.enable_caching()


@cache
def _package_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:16]
