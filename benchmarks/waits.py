"""Waits at 200 agents whose callers abandon into an orbit, in plain solves of the same model."""

import itertools
import math
import time

import orbitq
from timing import print_table, verdict

TOLERANCE = 1e-6
MEASURES = ("wait_quantile(0.95)", "wait_quantile(0.99)", "response_quantile(0.95)", "wait_within(0.1)")


def center(load, places, redial, agents=200, **measures):
    """Patience is as long as a call on average. Half of those who hang up or find no place try again."""
    return orbitq.Station(
        arrivals=[orbitq.Arrivals(rate=load * agents)],
        servers=orbitq.Servers(count=agents, service=orbitq.Exponential(mean=1)),
        queue=orbitq.Queue(capacity=places, patience=orbitq.Exponential(mean=1)),
        orbit=orbitq.Orbit(retrial_rate=redial, after_abandon=0.5, after_block=0.5, after_retry=0.5),
        measures=measures,
    )


def seconds(model):
    """The least processor time of three solves, or of fewer if they are long."""
    times = []
    while len(times) < 3 and sum(times) < 1:
        started = time.process_time()
        orbitq.solve(model, tolerance=TOLERANCE)
        times.append(time.process_time() - started)
    return min(times)


def main():
    seconds(center(1.0, 20, 2, wait=MEASURES[0]))  # loads the kernels
    rows, worst = [], dict.fromkeys(MEASURES, 0.0)
    for case in itertools.product((0.9, 1.0, 1.1), (20, math.inf), (2, 0.1)):
        plain = seconds(center(*case))
        ratios = {measure: seconds(center(*case, asked=measure)) / plain for measure in MEASURES}
        worst = {measure: max(worst[measure], ratio) for measure, ratio in ratios.items()}
        rows.append((*case, f"{plain:.3f}", *(f"{ratio:.1f}" for ratio in ratios.values())))
    header = ("load", "places", "redial rate", "plain solve (s)", *(f"`{measure}`" for measure in MEASURES))
    print_table("Waits at 200 agents, in plain solves", header, rows)
    targets = [
        verdict(f"`{measure}` in plain solves, at worst", worst[measure], most=10) for measure in MEASURES[:2]
    ]
    print_table("Targets for waits", ("figure", "measured", "target", "met"), targets)


if __name__ == "__main__":
    main()
