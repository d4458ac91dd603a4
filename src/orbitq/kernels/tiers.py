"""Tiered execution: a kernel runs as plain Python until compiling it pays.

Compiling what a solve needs takes half a minute, and a small model is solved in a second without it. So a
kernel that has no machine code on disk gets an allowance of time, in proportion to what compiling it would
cost. Every process draws on the same allowance. The call that uses it up is stopped, and made again in
machine code. So is a call whose arrays are large, or which fails as plain Python.

Numba asks for a choice only when it has no machine code in memory, so compiled calls pay nothing for this.
"""

import contextlib
import os
import time
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from numba.core.dispatcher import OmittedArg

from orbitq.kernel_cache import KernelCache
from orbitq.kernels import uncompiled
from orbitq.kernels.copies import UnfitError

_SHARE = 0.5  # of the time to compile a kernel, which it may spend uncompiled
_SECONDS_PER_KERNEL, _SECONDS_PER_BYTE = 0.2, 0.0004  # to compile it, by the length of its bytecode
_SECONDS_TO_START = 1.5  # the compiler, which the first kernel to be compiled in a process must do
_TICK = 0.01  # seconds. The account on disk has a byte for each, so processes can add to it at once.


def compile_seconds(kernel: Any) -> float:
    """Roughly how long it takes to compile a kernel and those that it calls."""
    codes = [each.py_func.__code__.co_code for each in uncompiled.reached(kernel)]
    return sum(_SECONDS_PER_KERNEL + _SECONDS_PER_BYTE * len(code) for code in codes)


class Tiers:
    """Chooses how one kernel runs."""

    _compiler_started = False

    def __init__(self, kernel: Any, cache: KernelCache) -> None:
        self.kernel, self._cache = kernel, cache
        self._spent = self._unsaved = 0.0

    def attach(self) -> None:
        """Take the place of the method by which Numba gets the code for arguments of new types."""
        self._machine_code = self.kernel._compile_for_args
        self.kernel._compile_for_args = lambda *arguments: self.choose(arguments)

    def choose(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        """The function that Numba is to call with these arguments."""
        if os.environ.get("ORBITQ_COMPILE") == "always" or self._cache.may_hold(self.types(arguments)):
            return self._machine_code(*arguments)
        cost = self._compile_seconds + (0 if Tiers._compiler_started else _SECONDS_TO_START)
        seconds = _SHARE * cost - max(self._spent, self._saved())
        return partial(self._run_uncompiled, seconds) if seconds > 0 else self._compile(arguments)

    def types(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        """The signature that Numba would compile for."""
        return tuple(map(self.kernel.typeof_pyval, arguments))

    @cached_property
    def _compile_seconds(self) -> float:
        return compile_seconds(self.kernel)

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        Tiers._compiler_started = True
        return self._machine_code(*arguments)

    def _run_uncompiled(self, seconds: float, *arguments: Any) -> Any:
        values = tuple(each.value if isinstance(each, OmittedArg) else each for each in arguments)
        started = time.perf_counter()
        try:
            return uncompiled.run(self.kernel, values, seconds)
        except UnfitError:
            pass  # Compiling comes after this block, which still holds the copies of the arrays.
        finally:
            self._charge(time.perf_counter() - started)
        return self._compile(arguments)(*arguments)

    def _saved(self) -> float:
        try:
            return self._cache.account.stat().st_size * _TICK
        except OSError:
            return 0.0

    def _charge(self, seconds: float) -> None:
        self._spent += seconds
        ticks, self._unsaved = divmod(self._unsaved + seconds, _TICK)
        if ticks:
            with contextlib.suppress(OSError), open(self._cache.account, "ab") as file:
                file.write(b"." * int(ticks))
