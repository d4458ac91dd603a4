"""Large chains on their likely states, beside the same solve on all the states within the cut-offs.

Each is solved in a process of its own, and timed by the clock.
"""

from itertools import pairwise

import cases
import orbitq
from chains import apart, load
from contestant import TOLERANCE
from timing import best_time, peak_megabytes, print_table, verdict


def line(stations, rate):
    """Single servers in a row, each with the service rate 1."""
    names = [f"q{k}" for k in range(stations)]
    moves = [{a: f"{a} - 1", b: f"{b} + 1"} for a, b in pairwise(names)] + [{names[-1]: f"{names[-1]} - 1"}]
    events = [
        {"when": f"{name} > 0", "rate": 1, "then": move} for name, move in zip(names, moves, strict=True)
    ]
    return orbitq.Chain(
        state={name: {} for name in names}, event=[{"rate": rate, "then": {"q0": "q0 + 1"}}, *events]
    )


def erlang_30():
    servers = orbitq.Servers(count=3, service=orbitq.Erlang(phases=30, mean=1))
    return orbitq.Station(arrivals=[orbitq.Arrivals(rate=2.1)], servers=servers, queue=orbitq.Queue())


# name: (model, a measure, its true value)
CASES = {
    "M/M/1000 retrial": (cases.mm_retrial(1000, 0.95, 1), "mean_busy", 950),
    "M/H2/50 retrial": (cases.h2_retrial(50), "mean_busy", 45),
    "M/H2/100 retrial": (cases.h2_retrial(100), "mean_busy", 90),
    "M/H2/500 retrial": (cases.h2_retrial(500), "mean_busy", 450),
    "workstation cluster, N = 128": (load("cluster", {"N": 128}), "premium", 0.997937891),
    "two orbits in tandem": (load("tandem_two_orbits", {"lam": 0.84}), "mean_a", 0.84),
    "four queues in a row": (line(4, 0.35), "mean_q3", 0.35 / 0.65),
    "M/E30/3": (erlang_30(), "mean_busy", 2.1),
}
LARGEST, UNPRUNED = "M/H2/500 retrial", "M/E30/3"


def measure(name, pruning):
    """The states, the seconds and the peak megabytes."""
    from orbitq.markov.truncation.pruning import solving

    model, key, truth = CASES[name]
    if not pruning:
        solving._MOST_WIDE = 0
    orbitq.solve(cases.h2_retrial(20), tolerance=TOLERANCE)
    seconds, result = best_time(lambda: orbitq.solve(model, tolerance=TOLERANCE), repeats=4, budget=4)
    assert abs(result[key] - truth) <= result.measures[key].error + 1e-9, (name, result.measures[key])
    return result.diagnostics["states"], seconds, peak_megabytes()


def main():
    found, rows = {}, []
    for name in CASES:
        states, seconds, megabytes = found[name] = apart(measure, name, True)
        whole = ["", ""]
        if name not in (LARGEST, UNPRUNED):
            all_states, all_seconds, _ = apart(measure, name, False)
            whole = [f"{all_states:,}", f"{all_seconds / seconds:.2g}"]
        rows.append((name, f"{states:,}", f"{seconds:.3g}", f"{megabytes:.0f}", *whole))
    header = ("model", "states", "s", "peak MB", "states without pruning", "time without, over time with")
    print_table(f"Likely states, at tolerance {TOLERANCE:g}", header, rows)
    targets = [
        verdict(
            "100 servers / 50 servers", found["M/H2/100 retrial"][1] / found["M/H2/50 retrial"][1], most=4
        ),
        verdict("500 servers, seconds", found[LARGEST][1], most=60),
        verdict("500 servers, GB", found[LARGEST][2] / 1000, most=4),
    ]
    print_table("Likely states: targets", ("figure", "measured", "target", "met"), targets)


if __name__ == "__main__":
    main()
