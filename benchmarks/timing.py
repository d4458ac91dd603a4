"""What the benchmarks share: timing a call, and printing a table."""

import time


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
