"""How often the intervals of rare passage times hold the exact value, over ten seeds for each model."""

import statistics

import orbitq
from orbitq import (
    Arrivals,
    Chain,
    Event,
    Exponential,
    Moments,
    Node,
    Orbit,
    Queue,
    Servers,
    Station,
    Variable,
)
from timing import print_table

SEEDS = range(10)


def station(rate, count=1, service=None, **parts):
    servers = Servers(count=count, service=service or Exponential(rate=1))
    return Station(arrivals=[Arrivals(rate=rate)], servers=servers, **parts)


def stage(rate, **keys):
    return Node(servers=Servers(service=Exponential(rate=rate)), queue=Queue(), **keys)


MACHINES = Chain(
    state={"failed": Variable(max=4)},
    event=[
        Event(rate="1e-3 * (4 - failed)", then={"failed": "failed + 1"}),
        Event(when="failed > 0", rate=1, then={"failed": "failed - 1"}),
    ],
)
TANDEM = Station(arrivals=[Arrivals(rate=1)], stations={"a": stage(4 / 3, next="b"), "b": stage(2)})
CASES = (
    ("M/M/1", station(0.5, queue=Queue()), "in_system >= 48"),
    ("M/H2/1", station(0.4, service=Moments(mean=1, scv=4), queue=Queue()), "queue >= 60"),
    ("M/M/45", station(20, 45, queue=Queue()), "queue >= 10"),
    ("M/M/5 retrial", station(2, 5, orbit=Orbit(retrial_rate=0.5)), "orbit >= 25"),
    ("tandem, the first the slower", TANDEM, "b_in_station >= 25"),
    ("four machines", MACHINES, "failed == 4"),
    ("retry_storm, backoff 30", orbitq.load("retry_storm", backoff=30), "backlog == buffer"),
)


def main():
    rows = []
    for name, model, condition in CASES:
        model = model.model_copy(update={"measures": {"t": f"time_to({condition})"}})
        exact = orbitq.transient(model, points=[0], measures=["t"], tolerance=1e-4)["t"][0]
        found = [
            orbitq.simulate(model, precision=0.3, horizon=100, seed=seed).measures["t"] for seed in SEEDS
        ]
        covered = sum(abs(each.value - exact) <= each.error for each in found)
        mean = statistics.fmean(each.value for each in found) / exact
        widest = max(each.error / each.value for each in found)
        rows.append(
            (
                name,
                f"`{condition}`",
                f"{exact:.2g}",
                f"{covered} of {len(SEEDS)}",
                f"{mean:.2f}",
                f"{widest:.0%}",
            )
        )
    header = ("model", "condition", "exact time", "covered", "mean over exact", "widest half-width")
    print_table("Splitting at precision 0.3", header, rows)


if __name__ == "__main__":
    main()
