"""The approximations: their cost as the orbit grows, and the time to reproduce the papers."""

from functools import partial

import orbitq
from orbitq.studies.compare.distances import kolmogorov
from timing import best_time, print_table


def diffusion_rows():
    """With 20 servers, the orbit grows a hundredfold while the work should not."""
    models = [
        orbitq.load("hyperexponential_retrial", servers=20, load=0.9, retrial=retrial)
        for retrial in (0.1, 0.001)
    ]
    (small, _), (large, found) = (
        best_time(partial(orbitq.solve, each, method="diffusion"), 5) for each in models
    )
    exact_time, exact = best_time(partial(orbitq.solve, models[1]), 2)
    assert kolmogorov(found.distributions["orbit"], exact.distributions["orbit"]) < 0.005
    assert abs(found["mean_orbit"] - exact["mean_orbit"]) < 2  # customers, among thousands
    return [
        ("diffusion: time at retrial rate 0.001 over time at 0.1", f"{large / small:.2f}", "under 1.5"),
        ("exact over diffusion at retrial rate 0.001", f"{exact_time / large:.0f}", "over 5"),
    ]


def reproduce_row():
    seconds, reproduction = best_time(orbitq.reproduce, 1)
    assert not reproduction.warnings
    return ("reproduce, all five papers: time over one minute", f"{seconds / 60:.2f}", "at most 1")


def main():
    print_table("Approximations", ("what", "ratio", "target"), [*diffusion_rows(), reproduce_row()])


if __name__ == "__main__":
    main()
