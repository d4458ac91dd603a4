"""Whether the exact solver's errors cover the truth, on random stations.

Rates are spread over eight orders of magnitude and loads run to 0.999. Give a number of stations to change
the default.
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import orbitq
from orbitq.machine import core_count
from timing import print_table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from plain_solver import PlainStation
from stations import random_station

LOADS = ((0.05, 0.9), (0.9, 0.999))


def against_high_precision(seed):
    model = random_station(seed, decades=8, load=LOADS[seed % 2], finite=True)
    result = orbitq.solve(model)
    if result.diagnostics["states"] > 250:
        return "too large to check"
    truths = PlainStation(model).measures(precise=True)
    return [
        (abs(result[name] - truth), result.measures[name].error + 1e-120) for name, truth in truths.items()
    ]


def against_a_tight_tolerance(seed):
    model = random_station(seed, decades=8, load=LOADS[seed % 2])
    tight = orbitq.solve(model, tolerance=1e-9).measures
    return [
        (abs(loose.value - tight[name].value), loose.error + tight[name].error)
        for tolerance in (1e-2, 1e-5)
        for name, loose in orbitq.solve(model, tolerance=tolerance).measures.items()
    ]


def against_simulation(seed):
    model = random_station(seed, decades=(1, 3, 8)[seed % 3], load=LOADS[seed % 2])
    exact = orbitq.solve(model, tolerance=1e-6).measures
    simulated = orbitq.simulate(model, seed=seed, precision=0.05, budget=4e6, jobs=1)
    if simulated.warnings:
        return "the simulation warns"
    return [
        (abs(each.value - exact[name].value), each.error + exact[name].error)
        for name, each in simulated.measures.items()
        if each.error
    ]


def outcome_of(check, seed):
    """Pairs of a gap and the error that should cover it, or why the station is left out."""
    try:
        with orbitq.Limits(states=200_000):
            return check(seed)
    except orbitq.LimitError:
        return "over 200,000 states, or refused for rounding"


def main(count=1000):
    rows = []
    for name, check in (
        ("150-digit arithmetic (finite stations)", against_high_precision),
        ("tolerances 1e-2 and 1e-5 against 1e-9", against_a_tight_tolerance),
        ("simulation (95% intervals)", against_simulation),
    ):
        left_out, ratios = Counter(), []
        with ProcessPoolExecutor(core_count()) as pool:
            outcomes = list(pool.map(partial(outcome_of, check), range(count), chunksize=10))
        for seed, outcome in enumerate(outcomes):
            if isinstance(outcome, str):
                left_out[outcome] += 1
            else:
                ratios += [(gap / error if gap else 0, seed) for gap, error in outcome]
        worst, where = max(ratios)
        covered = sum(ratio <= 1 for ratio, _ in ratios) / len(ratios)
        reasons = "; ".join(f"{number} {reason}" for reason, number in left_out.items())
        rows.append(
            (
                name,
                count - left_out.total(),
                len(ratios),
                f"{covered:.2%}",
                f"{worst:.2g} (seed {where})",
                reasons,
            )
        )
    header = ("checked against", "stations", "measures", "covered", "worst gap / error", "left out")
    print_table("Errors on random stations", header, rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
