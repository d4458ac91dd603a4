"""How often the simulation's 95% intervals hold the exact value, over 200 seeds.

Run `python benchmarks/intervals.py [PRECISION]`. The default, 0.05, makes short runs: the harder test.
"""

import sys

import numpy as np

import orbitq
from timing import print_table

SEEDS, TARGET = 200, 0.92


def cases():
    """Each model, with a horizon that is too short for it."""
    single = orbitq.Station(
        arrivals=[orbitq.Arrivals(rate=0.9)],
        servers=orbitq.Servers(service=orbitq.Exponential(rate=1)),
        queue=orbitq.Queue(),
    )
    slow = orbitq.load("feedback", arrival=[1, 0.1], switching=[[-0.002, 0.002], [0.001, -0.001]])
    return {
        "M/M/1 at load 0.9": (single, 20_000),
        "call_center": (orbitq.load("call_center"), 10_000),
        "feedback, slow MMPP": (slow, 10_000),
    }


def study(model, **options):
    """The least coverage of any measure, the share of runs that warn, and the least that cover or warn."""
    exact = orbitq.solve(model).measures
    runs = [orbitq.simulate(model, seed=seed, jobs=1, **options) for seed in range(SEEDS)]
    covered = np.array(
        [
            [
                abs(run[name] - truth.value) <= run.measures[name].error + truth.error
                for name, truth in exact.items()
            ]
            for run in runs
        ]
    )
    warned = np.array([bool(run.warnings) for run in runs])
    return covered.mean(axis=0).min(), warned.mean(), (covered | warned[:, None]).mean(axis=0).min()


def main(precision=0.05):
    rows = []
    for name, (model, horizon) in cases().items():
        for option, value in (("precision", precision), ("horizon", horizon)):
            shares = study(model, **{option: value})
            met = "yes" if shares[-1] >= TARGET else "NO"
            rows.append((name, f"`--{option} {value}`", *(f"{share:.1%}" for share in shares), met))
    header = (
        "model",
        "run",
        "covered (worst measure)",
        "warned",
        "covered or warned",
        f"at least {TARGET:.0%}",
    )
    print_table(f"Coverage of the 95% intervals over {SEEDS} seeds", header, rows)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
