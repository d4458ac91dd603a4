"""Compiling a kernel's text, keeping the machine code on disk, and calling it."""

import ctypes
import hashlib
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from orbitq import progress
from orbitq.kernel_cache import cache_folder, read_checked, save_checked
from orbitq.simulation.native.kinds import Addresses, bundle_of
from orbitq.simulation.native.translation import Module

World = Any
Entry = Callable[[World, float, int], int]

# Arrays that are another's memory under a second name, and one that may be that of any other.
_TAGS = {"numbers": "registers", "memory": None}
_LOCK = threading.Lock()
_LOADED: dict[tuple[Any, ...], tuple[Any, list[Any], Any]] = {}


@cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell the features of every processor
        return llvm.get_host_cpu_name(), ""


def _target() -> Any:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(
        name, features, opt=2, reloc="default", codemodel="jitdefault", jit=True
    )


def _compiled(text: str) -> bytes:
    progress.report(progress.COMPILING)
    target, module = _target(), llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.loop_unrolling = False  # the loops are short
    builder = llvm.create_pass_builder(target, options)
    builder.getModulePassManager().run(module, builder)
    return bytes(target.emit_object(module))


def _machine_code(name: str, text: str) -> bytes:
    """The file is named by a digest of the text itself, so it cannot be out of date."""
    digest = hashlib.sha256(repr((text, _processor(), llvmlite.__version__)).encode()).hexdigest()[:20]
    folder = cache_folder(_machine_code)
    file = folder and folder / f"{name}.{digest}.kernel"
    if file and (code := read_checked(file)):
        return code
    code = _compiled(text)
    if file:
        save_checked(file, code)
    return code


def _load(
    entry: Entry, tables: Sequence[Addresses], constants: Mapping[str, float]
) -> tuple[Any, list[Any], Any]:
    """The function, the types of the arrays that it was made for, and what keeps its code in memory."""
    module, flat = Module(constants), [name for table in tables for name in table.flat]
    module.export(
        entry, bundle_of([table.group for table in tables], flat, _TAGS), [table.size for table in tables]
    )
    code = _machine_code(entry.__name__, module.text())
    holder = llvm.create_mcjit_compiler(llvm.parse_assembly("", llvm.create_context()), _target())
    holder.add_object_file(llvm.ObjectFileRef.from_data(code))
    holder.finalize_object()
    signature = ctypes.CFUNCTYPE(
        ctypes.c_int64, *[ctypes.c_void_p] * len(tables), ctypes.c_double, ctypes.c_int64
    )
    return signature(holder.get_function_address(entry.__name__)), [table.dtypes for table in tables], holder


def call(
    entry: Entry,
    tables: Sequence[Addresses],
    until: float,
    most: float,
    constants: tuple[tuple[str, float], ...] = (),
) -> int:
    """Run `entry(w, until, most)` on the world of these tables. Other threads run meanwhile.

    `constants` are fields of the status, or as "nodes.order" those of all records in an array, with their
    values. Each set of them gets machine code of its own.
    """
    key = entry, constants
    if key not in _LOADED:
        with _LOCK:
            if key not in _LOADED:
                _LOADED[key] = _load(entry, tables, dict(constants))
    function, dtypes, _ = _LOADED[key]
    if [table.dtypes for table in tables] != dtypes:
        raise TypeError(f"{entry.__name__} was compiled for other types of array")
    return int(function(*[table.address for table in tables], until, int(most)))
