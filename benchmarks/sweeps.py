"""A sweep against separate solves, two cores against one, and derivatives against one solve."""

from functools import partial

import numpy as np

import orbitq
from timing import best_time, print_table

SPEEDS = np.linspace(0.8, 1.8, 1000)


def sweep_rows():
    model = orbitq.load("call_center")
    orbitq.sweep(model, {"speed": SPEEDS[:40]}, jobs=1)
    runs = {
        "separate": lambda: [orbitq.solve(model.set(speed=speed))["cost"] for speed in SPEEDS],
        "one": partial(orbitq.sweep, model, {"speed": SPEEDS}, jobs=1),
        "two": partial(orbitq.sweep, model, {"speed": SPEEDS}, jobs=2),
    }
    times, answers = dict.fromkeys(runs, np.inf), {}
    for _ in range(5):  # in turn, so that a busy spell hits all three alike
        for name, run in runs.items():
            seconds, answers[name] = best_time(run, repeats=1)
            times[name] = min(times[name], seconds)
    np.testing.assert_allclose(answers["one"]["cost"], answers["separate"], rtol=2e-9)
    assert answers["two"].rows == answers["one"].rows
    separate, one, two = times.values()
    return [
        (
            "1,000-point sweep on one core / 1,000 solves",
            f"{one:.2f} / {separate:.2f}",
            f"{one / separate:.2f}",
            "≤ 0.5",
        ),
        ("that sweep on one core / on two", f"{one:.2f} / {two:.2f}", f"{one / two:.2f}", "≥ 1.7"),
    ]


def sensitivity_row():
    orbitq.sensitivity("call_center")
    model = orbitq.load("hyperexponential_retrial", servers=50, load=0.9, retrial=0.5)
    solving, _ = best_time(partial(orbitq.solve, model), repeats=2)
    deriving, found = best_time(partial(orbitq.sensitivity, model), repeats=2)
    above, below = (orbitq.solve(model.set(load=0.9 + step))["mean_orbit"] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(found.derivatives["mean_orbit"]["load"], (above - below) / 2e-5, rtol=1e-6)
    what = "all derivatives of M/H2/50 retrial / one solve"
    return what, f"{deriving:.2f} / {solving:.2f}", f"{deriving / solving:.2f}", "a small multiple"


def main():
    print_table(
        "Sweeps and derivatives", ("work", "seconds", "ratio", "target"), [*sweep_rows(), sensitivity_row()]
    )


if __name__ == "__main__":
    main()
