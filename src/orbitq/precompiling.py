"""Compiling everything ahead of its first use, for `orbitq compile`."""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from orbitq.errors import InputError
from orbitq.kernel_cache import cache_folder, passed_over
from orbitq.kernels import signatures
from orbitq.kernels.tiers import compile_seconds
from orbitq.kernels.uncompiled import reached
from orbitq.loading import loads
from orbitq.parallel import check_workers, run_tasks
from orbitq.simulation.native import programs
from orbitq.simulation.running import simulate

_STATION = "[[arrivals]]\nrate = 1\n[servers]\ncount = 2\nservice = { law = 'exponential', mean = 1 }\n"
_VARYING, _CLIENT = "speed = '1 + busy'\n", "[client]\ntimeout = 2\nattempts = 2\n"
_CHAIN = "[state]\nn = { max = 1 }\n[[event]]\nrate = 1\nthen = { n = '1 - n' }\n"
# The simulator has machine code for the simplest stations and for all others, each with clients and without,
# and for chains. The models of one row share some of it.
_SIMULATED = (
    (_STATION + _CLIENT, _STATION + _VARYING + _CLIENT),
    (_STATION, _STATION + _VARYING),
    (_CHAIN,),
)
_ADVICE = "Set NUMBA_CACHE_DIR to a folder that you may write to, both now and when orbitq runs."


def compile_all(jobs: int | None = None) -> tuple[Path, list[str]]:
    """Compile whatever is not on disk yet. Give the folder under which it is kept, and any warnings."""
    check_workers(jobs, None)
    groups = _groups(signatures.listed())
    functions = [signatures.read_line(line)[0].py_func for group in groups for line in group]
    folders = [cache_folder(function) for function in (*functions, programs.call)]
    for folder in dict.fromkeys(folders):
        _require_writable(folder)
    tasks: list[Callable[[], None]] = [partial(_compile, group) for group in groups]
    tasks[1:1] = [partial(_simulate, texts) for texts in _SIMULATED]
    for _ in run_tasks(tasks, "Compiling", jobs=jobs, seconds=10.0):
        pass
    home = Path(os.path.commonpath(folders))
    refused = [each[0] for each in map(passed_over, folders) if each]
    warning = f"{os.path.commonpath(refused or [home])} is not writable, so {home} is used instead."
    return home, [warning] if refused else []


def _groups(lines: list[str]) -> list[list[str]]:
    """The lines in groups that share no kernel, so that none is compiled twice. The slowest come first."""
    groups: list[tuple[set[Any], list[str]]] = []
    for line in lines:
        own, *called = reached(signatures.read_line(line)[0])
        kernels, members = {own, *(each for each in called if "inline" not in each.targetoptions)}, [line]
        for other in [group for group in groups if group[0] & kernels]:
            groups.remove(other)
            kernels, members = kernels | other[0], other[1] + members
        groups.append((kernels, members))
    groups.sort(key=lambda group: -sum(map(compile_seconds, group[0])))
    return [members for _, members in groups]


def _require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot keep compiled code in {folder}: {error.strerror}. {_ADVICE}") from None


def _compile(lines: list[str]) -> None:
    for kernel, signature in map(signatures.read_line, lines):
        kernel.compile(signature)
        if not signatures.is_kept(kernel, signature):
            folder = cache_folder(kernel.py_func)
            raise InputError(f"cannot keep compiled code in {folder}: the disk may be full. {_ADVICE}")


def _simulate(texts: tuple[str, ...]) -> None:
    for text in texts:
        simulate(loads(text), horizon=5, points=2, precision=0.5, seed=1, jobs=1)
