"""Run every benchmark, or those named, each in its own process, and print their tables as one page."""

import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

BENCHMARKS = (
    "peers pruning exact chains waits release startup simulation classes approximations sweeps control day "
    "planning reading slider staffing storms live_storm splitting backtest trust verdicts intervals"
)
PACKAGES = "orbitq numpy scipy numba stormpy line-solver cimba simpy ciw"


def processor():
    described = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", described.read_text()) if described.exists() else None
    return named[1] if named else platform.machine()


def main(names):
    unknown = set(names) - set(BENCHMARKS.split())
    if unknown:
        sys.exit(f"There is no benchmark {', '.join(sorted(unknown))}. Choose from: {BENCHMARKS}")
    versions = ", ".join(f"{package} {version(package)}" for package in PACKAGES.split())
    print(
        f"{processor()}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}.", flush=True
    )
    failed = [
        name
        for name in names or BENCHMARKS.split()
        if subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=False).returncode
    ]
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
