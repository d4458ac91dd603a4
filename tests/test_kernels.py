"""The cache of compiled code never gives code that is not the kernel's. Each run is a process of its own."""

import ast
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import kernel_checks
import orbitq
from orbitq import precompiling
from orbitq.kernels import signatures, uncompiled

FILES = {
    "records.py": """
from typing import NamedTuple
import numpy as np
SERVED, LOST = range(2)
TABLE = np.array([10, 20])
EXTRA = 0
class Pair(NamedTuple):
    first: int
    second: int
""",
    "helpers.py": """
import records
from orbitq.kernels import inline
@inline
def extra():
    return records.EXTRA + 0
""",
    "counting.py": """
from helpers import extra
from orbitq.kernels import kernel
from records import SERVED, TABLE, Pair
@kernel
def entry():
    return TABLE[SERVED] + extra()
@kernel
def answer(pair):
    return entry() + pair.first
""",
}
ASK = """
import counting, orbitq
tasks = []
{meanwhile}
with orbitq.watching(lambda task, done: tasks.append(task)):
    print(counting.answer(counting.Pair(first=1, second=2)), "compiled" if tasks else "loaded")
"""
FULL_DISK = """
import os
def full(*_):
    raise OSError(28, "No space left on device")
os.fsync = full
"""


class Project:
    """A small program whose kernels use constants and helpers from other modules."""

    def __init__(self, folder):
        self.folder = folder
        for name, text in FILES.items():
            (folder / name).write_text(text)

    def change(self, name, old, new):
        (self.folder / name).write_text(FILES[name].replace(old, new))

    def start(self, script):
        environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
        command = [sys.executable, "-B", "-c", script]
        return subprocess.Popen(command, cwd=self.folder, env=environment, stdout=subprocess.PIPE, text=True)

    def ask(self, meanwhile="", before=""):
        return self.start(before + ASK.format(meanwhile=meanwhile)).communicate()[0].strip()

    def kept(self):
        return sorted((self.folder / "__pycache__").iterdir())


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def test_any_change_that_a_kernel_depends_on_compiles_it_again(project):
    assert (project.ask(), project.ask()) == ("11 compiled", "11 loaded")
    for name, old, new, answer in [
        ("records.py", "SERVED, LOST", "LOST, SERVED", "21 compiled"),
        ("records.py", "[10, 20]", "[30, 20]", "31 compiled"),
        ("records.py", "EXTRA = 0", "EXTRA = 100", "111 compiled"),
        ("helpers.py", "+ 0", "- 100", "11 compiled"),
    ]:
        project.change(name, old, new)
        assert project.ask() == answer
    assert len(project.kept()) == 2
    project.change("helpers.py", "+ 0", "- 100  # a remark")
    assert project.ask() == "11 loaded"


def test_the_order_of_a_named_tuples_fields_counts(project):
    assert project.ask() == "11 compiled"
    project.change("records.py", "first: int\n    second: int", "second: int\n    first: int")
    assert project.ask() == "11 compiled"


def test_an_upgrade_under_an_open_process(project):
    newer = FILES["counting.py"].replace("TABLE[SERVED]", "TABLE[SERVED] + 5")
    assert project.ask(f"open('counting.py', 'w').write({newer!r})") == "11 compiled"
    assert project.ask() == "16 compiled"


def test_a_full_disk_or_a_damaged_file_costs_only_time(project):
    project.ask()
    before = project.kept()
    project.change("records.py", "SERVED, LOST", "LOST, SERVED")
    assert (project.ask(FULL_DISK), project.kept()) == ("21 compiled", before)
    assert project.ask() == "21 compiled"
    for file in project.kept():
        content = bytearray(file.read_bytes())
        content[len(content) // 2] ^= 1
        file.write_bytes(content)
    assert (project.ask(), project.ask()) == ("21 compiled", "21 loaded")


def test_first_runs_at_once_with_different_types(project):
    script = "import counting; print(*(counting.answer(counting.Pair(x, x)) for x in {}))"
    runs = [project.start(script.format([value])) for value in (1, 0.5, 2j)]
    assert [run.communicate()[0].strip() for run in runs] == ["11", "10.5", "(10+2j)"]
    assert project.start(script.format([1, 0.5, 2j])).communicate()[0].strip() == "11 10.5 (10+2j)"
    assert len(project.kept()) == 4


@pytest.mark.parametrize(
    "change",
    [
        "import sys; sys.modules['orbitq.kernel_cache'] = None  # as if one of its imports had gone",
        "import orbitq.kernel_cache as module; module.FunctionCache = lambda function, more: None",
    ],
)
def test_numbas_public_cache_stands_in_if_its_private_parts_change(project, change):
    hits = "import atexit; atexit.register(lambda: print(len(counting.answer.stats.cache_hits)))"
    before = f"import numba\n{change}\n"
    assert [project.ask(hits, before).split()[::2] for _ in range(2)] == [["11", "0"], ["11", "1"]]


TIERED = """
import os
del os.environ["ORBITQ_COMPILE"]
from orbitq.kernels import tiers
"""
SLOW = """
from orbitq.kernels import kernel
@kernel
def count(tally, times):
    while times > 0:
        tally[0] += 1
        times -= 1
"""


def test_a_kernel_is_compiled_once_all_its_runs_have_used_up_its_allowance(project):
    """Here each run takes a second by the clock, and the allowance is one and a half."""
    clock = "import types\ntiers.time = types.SimpleNamespace(perf_counter=iter(range(9)).__next__)\n"
    before = f"{TIERED}{clock}tiers.compile_seconds = lambda kernel: 1.5\n"
    ask = ASK.format(meanwhile="") + "print(len(counting.answer.signatures))"
    runs = [project.start(before + ask).communicate()[0].split()[1:] for _ in range(4)]
    assert runs == [["loaded", "0"], ["loaded", "0"], ["compiled", "1"], ["loaded", "1"]]


def test_a_call_that_would_take_python_an_hour_is_made_again_in_machine_code(project):
    (project.folder / "slow.py").write_text(SLOW)
    script = "tiers._SHARE = 0.02\nimport numpy, slow\nslow.count(a := numpy.array([7]), 10**10); print(a[0])"
    assert project.start(TIERED + script).communicate(timeout=100)[0].strip() == str(10**10 + 7)


def test_code_in_a_folder_that_is_not_writable_is_still_read(project):
    assert project.ask() == "11 compiled"
    before = (
        f"import os; os.environ['XDG_CACHE_HOME'] = {str(project.folder / 'own')!r}\n"
        "from numba.core import caching\n"
        "def ensure(locator):\n"
        "    if {} or '__pycache__' in locator.get_cache_path(): raise PermissionError\n"
        "caching._CacheLocator.ensure_cache_path = ensure\n"
    )
    assert [project.ask(before=before.replace("{}", none)) for none in ("False", "True")] == ["11 loaded"] * 2


def modules():
    source = Path(orbitq.__file__).parent
    for path in sorted(source.glob("*/**/*.py")):
        if path.parent.name not in ("app", "views", "kernels") and path.stem != "__init__":
            yield path, ".".join(("orbitq", *path.relative_to(source).with_suffix("").parts))


def test_every_kernel_is_compiled_ahead():
    """One that Python names must be listed itself. Any other must be called by a kernel that is."""
    lines = signatures.listed()
    assert [line for line in lines if not kernel_checks.fits(line)] == [], "run pytest --pin-kernels"
    assert [signatures.line_of(*signatures.read_line(line)) for line in lines] == lines
    listed = {signatures.read_line(line)[0] for line in lines}
    covered = {each for kernel in listed for each in uncompiled.reached(kernel)}
    missing = set()
    for path, name in modules():
        kernels = {key: each for key, each in vars(import_module(name)).items() if hasattr(each, "py_func")}
        missing |= {f"{name}.{key}" for key, each in kernels.items() if each not in covered}
        for node in ast.parse(path.read_text("utf-8")).body if kernels and ".simulation." not in name else ():
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name not in kernels:
                body = (part for statement in node.body for part in ast.walk(statement))
                named = {part.id for part in body if isinstance(part, ast.Name)} & set(kernels)
                missing |= {f"{name}.{key}" for key in named if kernels[key] not in listed}
    assert not missing, "run a test that calls these, with --pin-kernels"


def test_the_command_compiles_what_is_listed_and_says_where(run, monkeypatch):
    lines = [line for line in signatures.listed() if "_find_extremes" in line or "tape:run" in line]
    monkeypatch.setattr(signatures, "listed", lambda: lines)
    monkeypatch.setattr(precompiling, "_SIMULATED", precompiling._SIMULATED[-1:])
    folder = Path(run("compile", "--jobs", 1).out.partition(" under ")[2].strip())
    for kernel, signature in map(signatures.read_line, lines):
        assert signature in kernel.signatures
        assert any(folder.rglob(f"*.{kernel.__name__}.*.kernel"))


def test_the_command_refuses_a_folder_that_it_cannot_write_to(run, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setattr(precompiling, "cache_folder", lambda function: tmp_path / "file" / "cache")
    outcome = run("compile")
    assert (outcome.status, outcome.out) == (2, "")
    assert f"cannot keep compiled code in {tmp_path}" in outcome.err


def fingerprints():
    from orbitq.kernel_cache import KernelCache, fingerprint

    source = Path(orbitq.__file__).parent
    found = {}
    for path in sorted(source.glob("*/**/*.py")):
        if "kernels import" in (text := path.read_text("utf-8")) or "@step" in text or "@routine" in text:
            module = import_module(".".join(("orbitq", *path.relative_to(source).with_suffix("").parts)))
            for name, value in vars(module).items():
                if isinstance(getattr(value, "_cache", None), KernelCache):
                    found[f"{module.__name__}.{name}"] = fingerprint(value)
    return found


def test_every_kernel_has_the_same_fingerprint_in_every_process():
    own = fingerprints()
    assert "orbitq.model.expressions.tape.run" in own
    assert subprocess.check_output([sys.executable, __file__], text=True).strip() == repr(own)


if __name__ == "__main__":
    print(fingerprints())
