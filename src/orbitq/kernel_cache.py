"""The disk cache of compiled kernels. It stands in for Numba's, and so uses some of Numba's private names.

Each compiled version of a kernel is one file, named by a fingerprint of all that went into it. There is no
index to fall out of step, and a file appears whole or not at all. So processes can share the folder, even if
they run different versions of orbitq, and a failed save costs no more than compiling again.

The fingerprint is taken from the functions and constants in memory, which are what Numba compiles. The source
files may have changed since they were imported.
"""

import contextlib
import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache, _CacheLocator
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from orbitq import progress
from orbitq.errors import InputError
from orbitq.files import write_file

_LIBRARIES = {"builtins", "llvmlite", "numba", "numpy", *sys.stdlib_module_names}  # known by their versions
_SETTINGS = ("NUMBA_BOUNDSCHECK", "NUMBA_OPT")
_PACK, _UNPACK = CompileResult._reduce, CompileResult._rebuild
_CHECKSUM_SIZE = 32
_FOLDERS: dict[str, Path] = {}
_READ_ONLY: dict[Path, list[Path]] = {}


class KernelCache:
    """The compiled versions of one kernel, behind the methods that Numba's dispatcher calls.

    If Numba's private interface turns out to have changed, `give_way` puts its own cache in this one's place.
    """

    def __init__(self, dispatcher: Any, give_way: Callable[[], None]) -> None:
        self._dispatcher, self._function, self._give_way = dispatcher, dispatcher.py_func, give_way
        module = self._function.__module__.rpartition(".")[2]
        self._stem = f"{module}.{self._function.__name__}.{sys.implementation.cache_tag}"
        self._files: dict[Any, Path] = {}

    def attach(self) -> None:
        """Take the place of the dispatcher's empty cache. If there is none, this raises AttributeError."""
        self._empty, self._dispatcher._cache = self._dispatcher._cache, self

    def __getattr__(self, name: str) -> Any:
        """Anything else that Numba asks for, its empty cache answers."""
        return getattr(vars(self).get("_empty"), name)

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        loaded = self._or_public(self._load, "load_overload", arguments, options)
        if loaded is None:
            progress.report(progress.COMPILING)
        return loaded

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        self._or_public(self._save, "save_overload", arguments, options)

    def _or_public(self, own: Callable[..., Any], name: str, arguments: Any, options: Any) -> Any:
        try:
            return own(*arguments, **options)
        except (AttributeError, TypeError):
            self._dispatcher._cache = self._empty
            self._give_way()
            return getattr(self._dispatcher._cache, name)(*arguments, **options)

    @property
    def cache_path(self) -> Path:
        return cache_folder(self._function)

    @cached_property
    def account(self) -> Path:
        """The file that counts the time which this version of the kernel has spent uncompiled."""
        return self.cache_path / f"{self._stem}.{fingerprint(self._dispatcher)}.spent"

    def may_hold(self, signature: Any) -> bool:
        """Whether there is a file for these types of arguments, or Numba's cache has taken over."""
        try:
            file = self._file(signature, self._dispatcher.targetctx.codegen())
        except (AttributeError, TypeError):
            return True
        return self._dispatcher._cache is not self or any(map(os.path.exists, _places(file)))

    def _load(self, signature: Any, context: Any) -> Any:
        """The compiled code, or None. Unlike Numba's loader, this does not import the whole compiler."""
        if payload := read_checked(self._file(signature, context.codegen())):
            rtsys.initialize(context)
            return _UNPACK(context, *pickle.loads(payload))
        context.refresh()
        return None

    def _save(self, signature: Any, compiled: Any) -> None:
        """Keep the compiled code if there is room, and delete what earlier versions of the kernel left."""
        file = self._file(signature, compiled.codegen)
        if compiled.library.has_dynamic_globals:  # these are addresses in this process
            return
        if not save_checked(file, dumps(_PACK(compiled))):
            return
        with contextlib.suppress(OSError):
            for other in file.parent.glob(f"{self._stem}.*.*"):
                if fingerprint(self._dispatcher) not in other.name:
                    other.unlink()

    def _file(self, signature: Any, codegen: Any) -> Path:
        if signature not in self._files:
            versions = numba.__version__, llvmlite.__version__, np.__version__
            settings = tuple(map(os.environ.get, _SETTINGS))
            target = _digest((list(_type_names(signature)), codegen.magic_tuple(), versions, settings))
            name = f"{self._stem}.{fingerprint(self._dispatcher)}.{target}.kernel"
            self._files[signature] = self.cache_path / name
        return self._files[signature]


def cache_folder(function: Callable[..., Any]) -> Path:
    """The folder that Numba would choose for a function's compiled code, or its first choice if none will do.

    It passes over folders that are not writable. Those are still read, since an image is often built by one
    user and run by another.
    """
    file = function.__code__.co_filename
    source = os.path.dirname(file)
    if source not in _FOLDERS:
        choices = [Path(source, "__pycache__")]
        if numba.config.CACHE_DIR:
            choices.insert(0, Path(numba.config.CACHE_DIR, _CacheLocator.get_suitable_cache_subpath(file)))
        try:
            folder = Path(FunctionCache(function).cache_path)
            _READ_ONLY[folder] = choices[: choices.index(folder)] if folder in choices else choices
        except (RuntimeError, OSError):
            folder, *_READ_ONLY[choices[0]] = choices
        _FOLDERS[source] = folder
    return _FOLDERS[source]


def passed_over(folder: Path) -> list[Path]:
    """The folders that would be used in place of this one if they were writable."""
    return _READ_ONLY.get(folder, [])


def _places(file: Path) -> list[Path]:
    return [file, *(folder / file.name for folder in passed_over(file.parent))]


def read_checked(file: Path) -> bytes | None:
    """What `save_checked` wrote, there or in a folder passed over, unless it is missing or damaged."""
    for place in _places(file):
        with contextlib.suppress(OSError):
            content = place.read_bytes()
            if content[:_CHECKSUM_SIZE] == hashlib.sha256(content[_CHECKSUM_SIZE:]).digest():
                return content[_CHECKSUM_SIZE:]
    return None


def save_checked(file: Path, payload: bytes) -> bool:
    """Write compiled code after its checksum, and say whether that worked. A failure costs only time."""
    with contextlib.suppress(OSError, InputError):
        file.parent.mkdir(parents=True, exist_ok=True)
        write_file(file, hashlib.sha256(payload).digest() + payload)
        return True
    return False


def _digest(plain: object) -> str:
    return hashlib.sha256(repr(plain).encode()).hexdigest()[:20]


def _type_names(types: Any) -> Iterator[object]:
    """The arguments' types. The name of a named tuple's type lacks its fields, so they are added."""
    for each in types:
        yield str(each), getattr(each, "fields", None) if isinstance(each, numba.types.BaseTuple) else None
        if isinstance(each, numba.types.BaseTuple):
            yield from _type_names(each.types)


@cache
def fingerprint(kernel: Any) -> str:
    """A digest of a kernel, and of every function and constant that it refers to, however indirectly."""
    reached, descriptions = [kernel], []
    for each in reached:  # which grows as functions are met
        function = inspect.unwrap(each)
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        code, names = _read_code(function.__code__)
        used = {name: function.__globals__[name] for name in names if name in function.__globals__}
        parts = getattr(each, "targetoptions", None), function.__defaults__, closure, used
        descriptions.append((code, _described(parts, names, reached)))
    return _digest(descriptions)


@cache
def _read_code(code: CodeType) -> tuple[str, tuple[str, ...]]:
    """A digest of the bytecode, and the names of the globals and attributes that it uses at any depth."""
    names, constants = list(code.co_names), []
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            constant, inner_names = _read_code(constant)
            names += inner_names
        constants.append(_described(constant, (), []))
    return _digest((code.co_code, code.co_argcount, code.co_varnames, names, constants)), tuple(names)


def _described(value: Any, names: tuple[str, ...], reached: list[Any]) -> object:
    """`value` as plain data that is the same in every process.

    A function of ours joins `reached`, and stands as its place there. Of a module of ours, only the
    attributes among `names` count.
    """
    if isinstance(value, ModuleType):
        if value.__name__.partition(".")[0] in _LIBRARIES:
            return value.__name__
        value = {name: vars(value)[name] for name in names if name in vars(value)}
        names = tuple(name for name in names if not isinstance(value.get(name), ModuleType))
    if isinstance(value, dict):
        return {key: _described(item, names, reached) for key, item in sorted(value.items())}
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, tuple | list):
        return getattr(value, "_fields", None), [_described(item, names, reached) for item in value]
    if isinstance(value, np.ndarray):
        return repr(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, type):
        return value.__module__, value.__qualname__, getattr(value, "_fields", None)
    if callable(value) and isinstance(function := inspect.unwrap(value), FunctionType):
        if function.__module__.partition(".")[0] in _LIBRARIES:
            return function.__module__, function.__qualname__
        if value not in reached:
            reached.append(value)
        return "function", reached.index(value)
    if type(value).__repr__ is object.__repr__ and type(value).__module__.partition(".")[0] in _LIBRARIES:
        return repr(type(value))  # its own repr is only its address
    return repr(value)
