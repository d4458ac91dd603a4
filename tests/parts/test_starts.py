"""Start states and schedules with classes and arrays."""

import pytest

import orbitq
from building import chain

RESERVED = orbitq.Station(
    arrivals=[{"name": "a", "rate": 0.2, "priority": 1}, {"name": "b", "rate": 0.2, "reserve": 1}],
    servers={"count": 2, "service": orbitq.Exponential(rate=1)},
    queue={"capacity": 3},
)
NAMES = ("a_mean_busy", "a_mean_queue", "b_mean_busy", "b_mean_queue")


@pytest.mark.parametrize(
    ("start", "counts"),
    [
        ({"b_busy": 1, "b_queue": 1}, [0, 0, 1, 1]),
        ({"b_in_station": 2}, [0, 0, 1, 1]),
        ({"b_queue": 1}, [0, 0, 1, 1]),
        ({"a_busy": 1, "b_in_station": 1}, [1, 0, 0, 1]),
        ({"b_busy": 1, "a_queue": 1}, [1, 1, 1, 0]),
    ],
)
def test_a_start_respects_reserves_and_those_stated_to_be_in_service(start, counts):
    exact = orbitq.transient(RESERVED, points=[0], start=start)
    assert [exact[name][0] for name in NAMES] == counts
    simulated = orbitq.simulate(RESERVED, start=start, horizon=1, points=2, seed=1, budget=1e5).transient
    assert [simulated.measures[name][0] for name in NAMES] == counts


def test_a_refusal_names_the_class():
    with pytest.raises(orbitq.InputError, match="b_queue is 4, outside its range 0 to 3"):
        orbitq.transient(RESERVED, points=[0], start={"b_queue": 4})


@pytest.mark.parametrize(("command", "end"), [(orbitq.simulate, "horizon"), (orbitq.transient, "until")])
def test_a_schedule_cannot_resize_an_array(command, end, tmp_path):
    model = chain({"n": {"size": "k", "max": 1}}, (True, 1, {"n[0]": "1 - n[0]"}), parameters={"k": 3})
    (path := tmp_path / "sizes.csv").write_text("time,k\n0,3\n2,1\n")
    with pytest.raises(orbitq.NotApplicableError, match="`size`"):
        command(model, schedule=path, **{end: 4})
