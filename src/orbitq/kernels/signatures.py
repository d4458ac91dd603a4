"""The types of the arguments with which Python calls each kernel, so that all can be compiled ahead.

`signatures.jsonl` has a line for each: the kernel's name, then its types. The tests keep it complete. One
that calls a kernel with types that are not listed fails, and `pytest --pin-kernels` adds them.
"""

import json
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numba
import numpy as np
from numba import types

from orbitq.kernel_cache import KernelCache

FILE = Path(__file__).with_suffix(".jsonl")


def listed() -> list[str]:
    """The lines of the file."""
    return FILE.read_text("utf-8").splitlines()


def line_of(kernel: Any, signature: tuple[Any, ...]) -> str:
    """The line that lists this signature."""
    return json.dumps([_name(kernel.py_func), *map(_written, signature)])


def read_line(line: str) -> tuple[Any, tuple[Any, ...]]:
    """The kernel and the signature that a line lists."""
    name, *signature = json.loads(line)
    return resolve_name(f"orbitq.{name}"), tuple(map(_read, signature))


def is_kept(kernel: Any, signature: tuple[Any, ...]) -> bool:
    """Whether the machine code reached the disk. Numba's own cache would have raised an error if not."""
    return not isinstance(kernel._cache, KernelCache) or kernel._cache.may_hold(signature)


def _name(thing: Any) -> str:
    return f"{thing.__module__.removeprefix('orbitq.')}:{thing.__name__}"


def _written(kind: Any) -> Any:
    """An array is "float64 2 C" (entries, dimensions, order), a tuple a list, and a named tuple a dict."""
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}{'' if kind.mutable else ' readonly'}"
    if isinstance(kind, types.BaseTuple):
        items = [_written(each) for each in kind.types]
        return {_name(kind.instance_class): items} if isinstance(kind, types.BaseNamedTuple) else items
    return None if kind is types.none else str(kind)


def _read(written: Any) -> Any:
    if written is None:
        return types.none
    if isinstance(written, dict):
        [(name, items)] = written.items()
        return types.BaseTuple.from_types(list(map(_read, items)), resolve_name(f"orbitq.{name}"))
    if isinstance(written, list):
        return types.BaseTuple.from_types(list(map(_read, written)))
    name, *shape = written.split()
    number = numba.from_dtype(np.dtype(name))
    return types.Array(number, int(shape[0]), shape[1], readonly="readonly" in shape) if shape else number
