"""Install orbitq into .venv and run a task there: `python scripts/dev.py TASK`. It needs only Python 3.11+.

demo       solve the call-center example
check      lint and type-check
docs       serve the docs site at http://127.0.0.1:8000
test       check, build the docs site into build/site (a warning fails it), and run the tests
oldest     run the tests in .venv-oldest, on the oldest release of each library that pyproject.toml allows
fuzz       try many more random cases than `test` does, within an hour and (on Linux) 8 GB of address space
benchmark  measure the figures in the docs

Further arguments go to pytest or to `mkdocs serve`, or name the benchmarks to run.
"""

import os
import subprocess
import sys
import tomllib
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = ROOT / "pyproject.toml"
IN_PARALLEL = ("-q", "-n", "auto", "--dist", "loadfile", "--no-loadscope-reorder")


def run(*command, timeout=None, **variables):
    """Run a command in the project's folder, and stop if it fails."""
    environment = {**os.environ, "PYTHONUTF8": "1", "PYTHONDONTWRITEBYTECODE": "", **variables}
    if status := subprocess.call(command, cwd=ROOT, env=environment, timeout=timeout):
        sys.exit(status)


def installed(extras="", pins=(), folder=None):
    """The Python of a virtual environment that has orbitq with these extras. Pip runs only if it must."""
    home = ROOT / (folder or os.environ.get("VENV", ".venv"))
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(home, with_pip=True, symlinks=os.name != "nt")
    stamp = home / f"installed-{extras}"
    if not stamp.exists() or stamp.read_bytes() != PROJECT.read_bytes():
        run(
            python,
            "-m",
            "pip",
            "install",
            "-q",
            "--no-compile",
            "-e",
            f".[{extras}]" if extras else ".",
            *pins,
        )
        stamp.write_bytes(PROJECT.read_bytes())
    return python


def demo():
    run(installed(), "-m", "orbitq", "solve", "call_center")


def check():
    for command in ("ruff check .", "ruff format --check .", "mypy"):
        run(installed("dev"), "-m", *command.split())


def docs(*arguments):
    run(installed("dev"), "-m", "mkdocs", "serve", *arguments)


def test(*arguments):
    """What does not depend on another step runs beside it, and no kernel is compiled twice."""
    with ThreadPoolExecutor() as pool:
        steps = [pool.submit(run, "sh", "scripts/install-chromium.sh")] if os.name != "nt" else []
        # Pip uses one core, so another compiles meanwhile. Only the second compile reports a failure.
        command = [installed(), "-m", "orbitq", "compile", "--jobs", "1"]
        variables = {**os.environ, "PYTHONPATH": str(ROOT / "src"), "PYTHONDONTWRITEBYTECODE": ""}
        with subprocess.Popen(command, env=variables, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
            python = installed("dev")
            steps += [pool.submit(check), pool.submit(run, python, "-m", "mkdocs", "build", "--strict")]
        steps += [pool.submit(run, python, "-m", "orbitq", "compile")]
        for step in steps:
            step.result()
    run(python, "-m", "pytest", *IN_PARALLEL, *arguments)


def oldest(*arguments):
    """The workbench is left out, as its libraries ask for newer releases than the rest of orbitq does."""
    project = tomllib.loads(PROJECT.read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    pins = [each.replace(">=", "==") for each in (*project["dependencies"], *extras["cluster"])]
    tools = [each for each in extras["dev"] if not each.startswith("orbitq")]
    python = installed("cluster", [*pins, *tools], ".venv-oldest")
    run(python, "-m", "pytest", *IN_PARALLEL, "--ignore", "tests/app", *arguments)


def fuzz(*arguments):
    python = installed("dev")
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9, 8 * 10**9))
    run(python, "-m", "pytest", "-q", "-k", "fuzz", *arguments, timeout=3600, ORBITQ_FUZZ_EXAMPLES="10000")


def benchmark(*names):
    python = installed("dev,peers")
    run(python, "-m", "orbitq", "compile")  # or a short benchmark would time kernels that run uncompiled
    run(python, "benchmarks/everything.py", *names)


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (demo, check, docs, test, oldest, fuzz, benchmark)}
    if len(sys.argv) < 2 or sys.argv[1] not in tasks:
        sys.exit(__doc__)
    tasks[sys.argv[1]](*sys.argv[2:])
