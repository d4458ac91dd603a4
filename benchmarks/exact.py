"""Time and peak memory of the exact solver, each case in a process of its own."""

import json
import subprocess
import sys
import time

import numpy as np

import cases
import orbitq
from timing import best_time, peak_megabytes, print_table, verdict

# name: (model, measure, true value, the relative distance from it that is allowed)
CASES = {
    "M/H2/50 retrial": (lambda: cases.h2_retrial(50), "mean_orbit", 18.17283324, 1e-8),
    "the same, written as a chain": (lambda: cases.h2_retrial_chain(50), "mean_orbit", 18.17283324, 1e-8),
    "M/M/1000 retrial, load 0.95": (lambda: cases.mm_retrial(1000, 0.95, 1), "mean_busy", 950, 1e-9),
    "negative customers, saturation 0.999": (
        lambda: orbitq.load("negative_customers", saturation=0.999),
        "mean_busy",
        0.999 * 0.999925,
        1e-9,
    ),
    "M/M/20 retrial, 10,000 levels": (lambda: cases.mm_retrial(20, 0.8, 1, 9_999), "mean_busy", 16, 1e-9),
    "M/M/20 retrial, 100,000 levels": (lambda: cases.mm_retrial(20, 0.8, 1, 99_999), "mean_busy", 16, 1e-9),
    "closed network of five stations": (
        lambda: cases.closed_network(57),
        "mean_q0",
        cases.network_mean(57),
        1e-9,
    ),
}


def measure(name):
    build, key, truth, allowed = CASES[name]
    model = build()
    orbitq.solve("call_center")
    seconds, result = best_time(lambda: orbitq.solve(model).to_dict())
    assert abs(result["measures"][key]["value"] / truth - 1) <= allowed, (
        name,
        result["measures"][key],
        truth,
    )
    return {"seconds": seconds, "megabytes": peak_megabytes(), **result["diagnostics"]}


def dense_level_reduction(levels, servers=50):
    """The mean orbit by the textbook method: a dense solve with each level's whole block."""
    phases = [(slow, fast) for slow in range(servers + 1) for fast in range(servers + 1 - slow)]
    index = {phase: i for i, phase in enumerate(phases)}
    starts, ends = np.zeros((2, len(phases), len(phases)))
    for (slow, fast), i in index.items():
        for step, chance, rate in (((1, 0), 0.4, 0.5 * slow), ((0, 1), 0.6, 3 * fast)):
            if slow + fast < servers:
                starts[i, index[slow + step[0], fast + step[1]]] = chance
            if rate:
                ends[i, index[slow - step[0], fast - step[1]]] = rate
    arrival, free = 0.9 * servers, starts.sum(axis=1)
    up, across = np.diag(arrival * (1 - free)), arrival * starts + ends
    # Above level n: the mass and the sum of the orbit's size, for each unit of time in a state of level n.
    sums, returns = np.zeros((len(phases), 2)), np.zeros_like(up)
    for level in range(levels, -1, -1):
        block = across + returns
        block -= np.diag(block.sum(axis=1) + 0.5 * level * free)
        sums += np.array([1, level])
        if level:
            ratio = np.linalg.solve(-block.T, up.T).T
            sums, returns = ratio @ sums, ratio @ (0.5 * level * starts)
    block[:, -1] = sums[:, 0]
    return np.linalg.solve(block.T, np.eye(len(phases))[-1]) @ sums[:, 1]


def main():
    found = {
        name: json.loads(subprocess.check_output([sys.executable, __file__, name], text=True))
        for name in CASES
    }
    rows = [
        (name, f"{each['states']:,}", each["solver"], f"{each['seconds']:.2f}", f"{each['megabytes']:.0f}")
        for name, each in found.items()
    ]
    print_table(
        "Exact solves at tolerance 1e-9, exploration included",
        ("model", "states", "solver", "s", "peak MB"),
        rows,
    )
    station, chain, _, _, short, long, _ = found.values()
    started = time.perf_counter()
    assert abs(dense_level_reduction(station["cutoffs"]["orbit"]) / 18.17283324 - 1) < 1e-8
    dense = time.perf_counter() - started
    ratios = [
        verdict(
            f"dense level reduction ({dense:.0f} s, all cores) / M/H2/50",
            dense / station["seconds"],
            least=30,
        ),
        verdict("M/H2/50 peak memory, GB", station["megabytes"] / 1000, most=1),
        verdict("M/H2/50 as a chain / as a station", chain["seconds"] / station["seconds"], most=1.5),
        verdict("100,000 levels / 10,000 levels", long["seconds"] / short["seconds"], most=12),
    ]
    print_table("Exact solves: targets", ("ratio", "measured", "target", "met"), ratios)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1]))) if sys.argv[1:] else main()
