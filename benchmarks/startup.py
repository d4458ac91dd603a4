"""How long the command takes to start, once its caches are warm."""

import subprocess
import sys
from pathlib import Path

from timing import best_time, print_table, verdict


def seconds(*command):
    return best_time(lambda: subprocess.run(command, check=True, capture_output=True), repeats=7, budget=120)[
        0
    ]


def main():
    orbitq = Path(sys.executable).with_name("orbitq")
    numpy = seconds(sys.executable, "-c", "import numpy")
    rows = []
    for arguments, most in ((["--help"], 2), (["solve", "call_center"], 10)):
        taken = seconds(orbitq, *arguments)
        rows.append(verdict(f"`orbitq {' '.join(arguments)}` ({taken:.2f} s)", taken / numpy, most=most))
    print_table(
        f"Start-up, in units of `import numpy` ({numpy:.2f} s)",
        ("command", "measured", "target", "met"),
        rows,
    )


if __name__ == "__main__":
    main()
