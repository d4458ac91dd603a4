import math
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

import orbitq
from building import assert_covers, birth_death, chain, station


def until(condition):
    return {"time": f"time_to({condition})"}


def climb(up, down, low, high):
    """The mean time from `low` to `high` in a birth-death chain, in exact arithmetic."""
    step, steps = Fraction(0), []
    for n in range(high):
        step = (1 + Fraction(down(n)) * step) / Fraction(up)
        steps.append(step)
    return float(sum(steps[low:]))


def without_steady_state(model, **options):
    course = orbitq.transient(model, until=0, points=1, **options)
    return course["time"][0], " ".join(course.warnings)


@given(st.floats(0.05, 0.95), st.integers(1, 200), st.floats(0, 1))
def test_birth_death_closed_form(up, high, share):
    low = int(share * (high - 1))
    result = orbitq.solve(birth_death(up, 1, measures=until(f"n >= {high}")), start={"n": low})
    assert_covers(result.measures["time"], climb(up, lambda n: 1, low, high))


def test_a_station_at_a_time_far_beyond_its_scale():
    result = orbitq.solve(station(2, 4, queue={}, measures=until("queue == 60")), start={"in_station": 7})
    assert result["time"] > 1e18
    assert_covers(result.measures["time"], climb(2, lambda n: min(n, 4), 7, 64))


@pytest.mark.parametrize("tolerance", [1e-3, 1e-9])
def test_the_error_covers_what_lies_past_the_cut_off(tolerance):
    model = birth_death(0.96875, 1, measures=until("n == 0"))
    assert_covers(orbitq.solve(model, start={"n": 10}, tolerance=tolerance).measures["time"], 320, tolerance)


def test_from_the_steady_state_and_from_where_it_holds():
    model = birth_death(0.5, 1, measures=until("n == 0"))
    assert_covers(orbitq.solve(model, start="steady").measures["time"], 2)
    assert orbitq.solve(model)["time"] == 0


def test_services_under_way_begin_in_their_own_phases():
    """The longer of two services, each exponential at the rate 1 or 4."""
    law = orbitq.Hyperexponential(probabilities=[0.5, 0.5], rates=[1, 4])
    result = orbitq.solve(station(0, 2, law, measures=until("busy == 0")), start={"busy": 2})
    assert_covers(result.measures["time"], 2 * 0.625 - (1 / 2 + 2 / 5 + 1 / 8) / 4)


def test_a_modulated_stream_starts_in_its_long_run_phases():
    stream = {"rates": [0, 2], "generator": [[-1, 1], [3, -3]]}
    result = orbitq.solve(station(None, stream=stream, measures=until("busy == 1")))
    assert_covers(result.measures["time"], 0.75 * 3 + 0.25 * 2)


def test_absorbing_states():
    steps = [("0 < n < 10", 1, {"n": f"n + {step}"}) for step in (1, -1)]
    measures = {"over": "time_to(n == 0 or n == 10)", "ruin": "time_to(n == 0)"}
    result = orbitq.solve(chain({"n": {"max": 10, "start": 3}}, *steps, measures=measures))
    assert_covers(result.measures["over"], 10.5)
    assert result["ruin"] == math.inf
    assert "(n = 10) can be reached first" in result.warnings[0]
    assert "Left out mean_n" in result.warnings[1]
    dying = chain({"n": {"start": 3}}, (True, "n", {"n": "n - 1"}), measures=until("n == 0"))
    assert_covers(orbitq.solve(dying).measures["time"], 11 / 6)


@pytest.mark.parametrize(
    ("model", "start", "reason"),
    [
        (birth_death(0.5, 1, measures=until("n < 0")), {}, "no state that can be reached"),
        (birth_death(1.2, 1, measures=until("n == 0")), {"n": 3}, "grows without bound"),
        (birth_death(1, 1, measures=until("n == 0")), {"n": 3}, "wanders without bound"),
        (station(4, 3, orbit={"retrial_rate": 1}, measures=until("busy == 0")), {"busy": 3}, "may grow"),
    ],
)
def test_a_condition_that_may_never_hold(model, start, reason):
    time, warning = without_steady_state(model, start=start)
    assert time == math.inf
    assert reason in warning


def test_a_trap_with_endless_states():
    queue = [(True, 0.5, {"n": "n + 1"}), ("n > 0", 1, {"n": "n - 1"})]
    fates = [("fate == 0", 1, {"fate": fate}) for fate in (1, 2)]
    state = {"n": {}, "fate": {"max": 2}}
    result = orbitq.solve(chain(state, *queue, *fates, measures=until("fate == 1")))
    assert result["time"] == math.inf
    assert "(n = 0, fate = 2) can be reached first" in result.warnings[0]
    way_out = ("fate == 2 and n == 300", 1, {"fate": 1})
    time, _ = without_steady_state(chain(state, *queue, *fates, way_out, measures=until("fate == 1")))
    assert 2.0**298 < time < 2.0**304


def test_an_overloaded_model_gets_there_all_the_same(run, tmp_path):
    model = birth_death(2, 1, measures=until("n >= 5000"))
    assert without_steady_state(model)[0] == pytest.approx(4999, rel=1e-10)
    model.save(tmp_path / "over.toml")
    refused = run("solve", tmp_path / "over.toml")
    assert (refused.status, "orbitq transient" in refused.err) == (3, True)


def test_a_rare_end_of_a_growing_chain_is_not_called_impossible():
    events = [(True, 1, {"n": "n + 1"}), (True, 0.004, {"down": "1"})]
    model = chain({"n": {}, "down": {"max": 1}}, *events, measures=until("down == 1"))
    assert without_steady_state(model)[0] == pytest.approx(250, rel=1e-9)


@pytest.mark.parametrize(
    ("start", "words"),
    [
        ("bussy=1", "Did you mean 'busy'"),
        ("busy=6", "outside its range 0 to 5"),
        ("queue=1", "outside its range 0 to 0"),
        ("orbit=1.5", "whole number"),
        ("orbit=inf", "whole number"),
        ("in_system=2", "in_station and orbit"),
        ("orbit", "name=value"),
    ],
)
def test_a_bad_start_is_refused(run, start, words):
    refused = run("solve", "call_center", "--start", start)
    assert (refused.status, words in refused.err) == (2, True), refused.err


@pytest.mark.parametrize("top", [290, 2000])
def test_a_time_out_of_range_costs_no_other_measure(top):
    measures = {**until(f"n >= {top}"), "near": "time_to(n >= 3)", "rate": "1 / time", "ratio": "time / time"}
    model = birth_death(0.1, 1, measures=measures)
    result = orbitq.solve(model)
    assert_covers(result.measures["mean_n"], 1 / 9)
    assert_covers(result.measures["near"], climb(0.1, lambda n: 1, 0, 3))
    assert result.measures["time"] == orbitq.Estimate(math.inf, math.inf)
    assert result.measures["rate"] == orbitq.Estimate(0, 1e-280)
    assert result.to_dict()["measures"]["ratio"] == {"value": None, "error": "inf"}
    assert result.warnings == [
        f"time_to(n >= {top}) is out of range: it is above 1e+280, and is given as inf."
    ]
    time, warning = without_steady_state(model)
    assert (time, "out of range" in warning) == (math.inf, True)
