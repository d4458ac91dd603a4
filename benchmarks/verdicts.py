"""Verdicts on stability, and errors, on random chains whose truth is known; and what a certificate costs.

Give a number of chains to change the default.
"""

import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import cases
import orbitq
from orbitq.machine import core_count
from orbitq.markov.stability import assess
from orbitq.markov.stability.search import find_certificate
from orbitq.stations.compiling import compile_model
from timing import best_time, print_table, verdict

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from known_chains import known_chain

STATES, TOLERANCE = 200_000, 1e-5
COLUMNS = ("proven", "assumed", "proven, too large", "status 3", "undecided", "wrong verdict", "uncovered")


def outcome(seed):
    """The chain's family, and which of `COLUMNS` became of it."""
    known = known_chain(seed)
    try:
        with orbitq.Limits(states=STATES):
            result = orbitq.solve(known.model, tolerance=TOLERANCE)
    except orbitq.UnstableError:
        return known.family, "status 3" if known.truths is None else "wrong verdict"
    except orbitq.LimitError:
        with orbitq.Limits(states=STATES):
            if not assess(compile_model(known.model)).stable:
                return known.family, "undecided"
        return known.family, "wrong verdict" if known.truths is None else "proven, too large"
    if known.truths is None:
        return known.family, "wrong verdict"
    # The closed forms themselves are good to about 1e-13.
    gaps = (abs(result[name] - truth) - 1e-13 * truth for name, truth in known.truths.items())
    covered = all(gap <= result.measures[name].error for name, gap in zip(known.truths, gaps, strict=True))
    return known.family, result.diagnostics["stability"] if covered else "uncovered"


def study(count):
    tally, failures = defaultdict(Counter), []
    with ProcessPoolExecutor(core_count()) as pool:
        for seed, (family, kind) in enumerate(pool.map(outcome, range(count), chunksize=8)):
            for row in (family, "all"):
                tally[row][kind] += 1
            failures += [f"{kind} at seed {seed}"] * (kind in COLUMNS[-2:])
    tally["all"] = tally.pop("all")
    rows = [(family, counts.total(), *(counts[kind] for kind in COLUMNS)) for family, counts in tally.items()]
    title = f"Random chains, at tolerance {TOLERANCE:g} and within {STATES:,} states"
    print_table(title, ("family", "chains", *COLUMNS), rows)
    assert not failures, failures


@np.errstate(all="ignore")
def costs():
    models = {
        "M/M/3 retrial": cases.mm_retrial(3, 2 / 3, 0.5),
        "call center": orbitq.load("call_center"),
        "M/H2/5 retrial, slow retries": cases.h2_retrial(5, 0.9, 0.1),
        "M/M/100 retrial": cases.mm_retrial(100, 0.95, 1),
        "M/H2/50 retrial": cases.h2_retrial(50),
        "M/M/1000 retrial": cases.mm_retrial(1000, 0.95, 1),
    }
    rows = []
    for name, model in models.items():
        process = compile_model(model)
        outlook = assess(process)
        proving, _ = best_time(partial(find_certificate, process, outlook.survey, outlook.cutoffs), 200, 2)
        solving, _ = best_time(partial(orbitq.solve, model), 200, 4)
        rows.append(verdict(name, proving / (solving - proving), most=0.2))
    print_table(
        "The certificate's time over that of the rest of a solve", ("model", "ratio", "target", "met"), rows
    )


if __name__ == "__main__":
    costs()
    study(int(sys.argv[1]) if sys.argv[1:] else 2400)
