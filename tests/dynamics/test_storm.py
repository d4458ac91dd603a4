import pytest

import orbitq
from building import station

SLOWDOWN = {"time": [0, 10, 20], "capacity": [10, 2, 10]}


def goodput_afterwards(**parameters):
    model = orbitq.load("retry_storm", **parameters)
    return orbitq.transient(model, points=[200], schedule=SLOWDOWN, measures=["goodput"], tolerance=1e-4)[
        "goodput"
    ][0]


def test_goodput_stays_down_after_a_brief_slowdown():
    assert goodput_afterwards() < 0.5


@pytest.mark.parametrize("fix", [{"backoff": 30}, {"attempts": 1.5}, {"shed_at": 15, "resume_below": 10}])
def test_each_fix_brings_it_back(fix):
    assert goodput_afterwards(**fix) > 5


def test_the_share_of_time_in_a_storm_is_that_of_the_passage_times():
    calm = orbitq.solve("retry_storm")
    lasts = orbitq.solve("retry_storm", start={"backlog": 60, "retrying": 27})["time_to_recover"]
    assert calm["storm"] == pytest.approx(lasts / (lasts + calm["time_to_tip"]), rel=0.01)
    assert "backlog has two separate modes, at 0 and 60" in calm.warnings[0]


@pytest.mark.parametrize(
    "model",
    [
        "call_center",
        "hysteresis",
        "variable_rate_threshold",
        station(30, 20, queue={"patience": {"law": "exponential", "mean": 2}}),
        station(1, 1000, stream={"batch": [0, 0.99, 0.01]}),
    ],
)
def test_one_mode_gets_no_warning(model):
    assert not any("modes" in warning for warning in orbitq.solve(model).warnings)


def test_a_station_with_two_modes():
    stream = {"rates": [5, 40], "generator": [[-0.01, 0.01], [0.01, -0.01]]}
    assert "in_station has two separate modes" in orbitq.solve(station(None, 100, stream=stream)).warnings[0]
