"""Neither the kernel that is chosen nor the way in which it keeps its timers changes any number."""

from collections import Counter

import pytest

import orbitq
from building import station
from orbitq.simulation.native import programs
from orbitq.simulation.station import tailoring
from orbitq.simulation.station.parts import servers

WAITS = {"slow": "response_quantile(0.9)"}
PATIENT = {"patience": {"law": "deterministic", "value": 2}}


def simulated(model):
    return orbitq.simulate(model, horizon=2e4, seed=1, jobs=1).measures


def test_a_long_run_gets_its_own_kernel_and_the_same_numbers(monkeypatch):
    model = station(4, 5, queue={"capacity": 2}, orbit={"retrial_rate": 1}, measures=WAITS)
    shared = simulated(model)
    monkeypatch.setattr(tailoring, "_EVENTS", Counter())
    monkeypatch.setattr(tailoring, "_LONG_PATH", 100)
    monkeypatch.setattr(tailoring, "_LONG_RUN", 100_000)
    assert simulated(model) == shared
    assert max(tailoring._EVENTS, key=tailoring._EVENTS.get) in [key[1] for key in programs._LOADED]

    # Other rates and sizes need no other kernel.
    structures = set(tailoring._EVENTS)
    simulated(station(3, 5, queue={"capacity": 7}, orbit={"retrial_rate": 0.3}, measures=WAITS))
    assert set(tailoring._EVENTS) == structures


@pytest.mark.parametrize(
    "model",
    [
        station(6, 8, queue={}, measures=WAITS),
        # The services of a batch end at the same instant, and who is fed back depends on their order.
        station(
            1,
            4,
            orbitq.Deterministic(value=1),
            stream={"batch": [0, 0.5, 0.5]},
            feedback=0.3,
            queue=PATIENT,
            measures=WAITS,
        ),
    ],
)
def test_a_sorted_row_of_services_gives_what_a_heap_gives(model, monkeypatch):
    in_a_row = simulated(model)
    monkeypatch.setattr(servers, "LONGEST_ROW", 0)
    assert simulated(model) == in_a_row
