"""How long the command takes to start: with its caches warm, and at its first run after an install."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import best_time, print_table, verdict

ORBITQ = Path(sys.executable).with_name("orbitq")
CENTER = """
[[arrivals]]
rate = 4
[servers]
count = 5
service = { law = "exponential", mean = 1 }
[orbit]
retrial_rate = 0.5
"""


def seconds(*command):
    taken, _ = best_time(lambda: subprocess.run(command, check=True, capture_output=True), 7, budget=120)
    return taken


def first_seconds(*arguments, compile=""):
    """The time of a command that finds no compiled code."""

    def first_run():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "center.toml").write_text(CENTER)
            environment = {**os.environ, "NUMBA_CACHE_DIR": folder, "ORBITQ_COMPILE": compile}
            subprocess.run([ORBITQ, *arguments], cwd=folder, env=environment, check=True, capture_output=True)

    return best_time(first_run)[0]


def warm():
    numpy = seconds(sys.executable, "-c", "import numpy")
    rows = []
    for arguments, most in ((["--help"], 2), (["solve", "call_center"], 10)):
        taken = seconds(ORBITQ, *arguments)
        rows.append(verdict(f"`orbitq {' '.join(arguments)}` ({taken:.2f} s)", taken / numpy, most=most))
    title = f"Start-up, in units of `import numpy` ({numpy:.2f} s)"
    print_table(title, ("command", "measured", "target", "met"), rows)


def cold():
    compiling = first_seconds("solve", "center.toml", compile="always")
    rows = []
    for command in ("solve center.toml", "simulate center.toml --seed 1", "solve call_center"):
        taken = first_seconds(*command.split())
        rows.append(verdict(f"`orbitq {command}` ({taken:.1f} s)", taken / compiling, most=0.2))
    title = f"The first run, as a share of a first solve that compiles its kernels ({compiling:.0f} s)"
    print_table(title, ("command", "measured", "target", "met"), rows)


if __name__ == "__main__":
    warm()
    cold()
