"""The decorator for compiled loops.

Kernels take the model as arrays, so they are compiled once for each installation and then read from disk.
They must not call BLAS or LAPACK (`np.dot`, `np.linalg`), which would import SciPy at every start.
"""

import contextlib
import os
import pickle
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

from orbitq import progress

Function = TypeVar("Function", bound=Callable[..., Any])


class _QuickCache(FunctionCache):
    """Numba's disk cache, less the second that it spends importing the compiler to load finished code.

    It also notices when a kernel that is called from another file changes, and outlives a damaged
    cache or a full disk.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        try:
            loaded = self._load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):
            loaded = None
            with contextlib.suppress(OSError):
                self.flush()
        if loaded is None:
            progress.report(progress.COMPILING)
            context.refresh()
        return loaded

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        stamps = tuple(os.stat(file).st_mtime for file in sorted(_sources(self._py_func.__module__, set())))
        return (*super()._index_key(signature, codegen), stamps)


def _sources(module: str, found: set[str]) -> set[str]:
    """The files of `module` and of the compiled code that it imports."""
    file = sys.modules[module].__file__
    if file is not None and file not in found:
        found.add(file)
        for value in list(vars(sys.modules[module]).values()):
            if isinstance(value, Dispatcher) or type(value).__name__ == "_Intrinsic":
                _sources(value.__wrapped__.__module__, found)
    return found


def kernel(function: Function, **options: Any) -> Function:
    """Compile `function`. It releases the GIL, and division by zero gives inf or NaN as in NumPy."""
    compiled = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    # Numba raises RuntimeError when no folder is writable; the kernel then compiles in every process.
    with contextlib.suppress(RuntimeError):
        compiled._cache = _QuickCache(function)
    return cast(Function, compiled)


def bare_kernel(function: Function) -> Function:
    """A kernel that makes no arrays, and so need not count references. It may reorder its sums."""
    return kernel(function, _nrt=False, fastmath={"reassoc", "contract"})


def inline(function: Function) -> Function:
    """A small helper that is compiled into the kernels that call it."""
    return cast(Function, numba.njit(function, error_model="numpy", inline="always"))
