"""What the benchmarks share: measuring a call, and printing a table."""

import re
import resource
import time
from pathlib import Path


def best_time(function, repeats=3, budget=10.0):
    """(least seconds, last result) over `repeats` calls, or fewer once `budget` seconds are spent."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        started = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - started)
    return min(times), result


def print_table(title, header, rows):
    """A Markdown table under a heading."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def verdict(what, measured, *, least=None, most=None):
    """A table's row for a figure that should be at `least` or at `most` some value."""
    met = measured >= least if most is None else measured <= most
    return what, f"{measured:.3g}", f"≥ {least}" if most is None else f"≤ {most}", "yes" if met else "NO"


def peak_megabytes():
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # where getrusage would count the parent's peak too
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
