"""Whether the exact solver's errors cover the truth, on random stations.

In the plain stations, rates are spread over eight orders of magnitude and loads run to 0.999. The others draw
all parts, with classes, absences and networks, and are kept small. Give a number of stations to change the
default, and then a word to run only the checks that have it in their names, as in `trust.py 1000 parts`.
"""

import itertools
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import orbitq
from orbitq.machine import core_count
from timing import print_table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from networks import random_network
from plain_solver import PlainStation, TooLargeError
from stations import random_station

LOADS = ((0.05, 0.9), (0.9, 0.999))
MOST_EVENTS = 1000  # batches that preempt or collide can make so many that compiling takes a minute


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
    return gaps_to_simulation(model, exact, seed=seed, precision=0.05, budget=4e6)


def gaps_to_simulation(model, exact, **options):
    simulated = orbitq.simulate(model, jobs=1, **options)
    if simulated.warnings:
        return "the simulation warns"
    return [
        (abs(each.value - exact[name].value), each.error + exact[name].error)
        for name, each in simulated.measures.items()
        if each.error
    ]


def against_listed_customers(seed):
    """The first model from this seed on that is small enough. Some have their waits checked too."""
    for attempt in itertools.count(seed * 1000):
        model = random_network(attempt, decades=(1, 1, 4)[seed % 3])
        try:
            plain = PlainStation(model, 80)
            names = [None, *(each["name"] for each in plain.rules.classes if each)]
            timed = plain.timed(names[attempt % len(names)]) if seed % 6 == 0 else {}
            asked = {f"timed_{k}": text for k, text in enumerate(timed)}
            with orbitq.Limits(events=MOST_EVENTS):
                found = orbitq.solve(model.model_copy(update={"measures": asked})).measures
        except (TooLargeError, orbitq.NotApplicableError):
            continue
        # The plain solver has its own rounding: of the rates, and for the waits of all its arithmetic.
        truths = {
            name: (truth, 1e-14 * truth + 1e-120) for name, truth in plain.measures(precise=True).items()
        }
        truths |= {name: (timed[text], 1e-12) for name, text in asked.items()}
        return [(abs(found[name].value - x), found[name].error + own) for name, (x, own) in truths.items()]
    raise AssertionError


def all_parts_against_simulation(seed):
    model = random_network(seed, endless=seed % 2)
    with orbitq.Limits(states=5000, events=MOST_EVENTS):
        exact = orbitq.solve(model, tolerance=1e-6).measures
    return gaps_to_simulation(model, exact, seed=seed, horizon=2e4)


def outcome_of(check, seed):
    """Pairs of a gap and the error that should cover it, or why the station is left out."""
    try:
        with orbitq.Limits(states=200_000):
            return check(seed)
    except orbitq.LimitError:
        return "too many states or events, or refused for rounding"
    except orbitq.NotApplicableError:
        return "without an exact solution"


def main(count=1000, word=""):
    rows = []
    for name, check in (
        ("150-digit arithmetic (finite stations)", against_high_precision),
        ("tolerances 1e-2 and 1e-5 against 1e-9", against_a_tight_tolerance),
        ("simulation (95% intervals)", against_simulation),
        ("all parts: customers listed one by one, in 150 digits", against_listed_customers),
        ("all parts: simulation (95% intervals)", all_parts_against_simulation),
    ):
        if word not in name:
            continue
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
    main(*map(int, sys.argv[1:2]), *sys.argv[2:])
