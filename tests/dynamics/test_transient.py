import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import poisson

import orbitq
from building import birth_death, chain, station
from stations import random_station

PATIENCE = {"patience": {"law": "exponential", "mean": 2}}


def assert_follows(course, name, truth, tolerance=1e-9):
    gaps = np.abs(course[name] - truth)
    assert (gaps <= course.errors[name] + 1e-15 * np.abs(truth).max()).all(), (gaps, course.errors[name])
    assert course.errors[name].max() <= tolerance * np.abs(truth).max()


@pytest.mark.parametrize("load", [0.01, 3, 400])
def test_infinite_servers(load):
    model = station(load, math.inf, measures={"variance": "var(busy)"})
    course = orbitq.transient(model, until=6, points=7)
    means = -load * np.expm1(-course.times)
    assert_follows(course, "mean_busy", means)
    assert_follows(course, "variance", means)
    laws = course.distributions["busy"]
    assert laws == pytest.approx(poisson.pmf(np.arange(laws.shape[1]), means[:, None]), abs=1e-11)


@given(st.floats(-8, 12), st.floats(-8, 12), st.floats(-6, 9))
def test_two_states_at_any_rates(on, off, until):
    on, off = 10**on, 10**off
    model = chain({"x": {"max": 1}}, ("x == 0", on, {"x": "1"}), ("x == 1", off, {"x": "0"}))
    course = orbitq.transient(model, until=10**until, points=4)
    truth = -on / (on + off) * np.expm1(-(on + off) * course.times)
    assert course["mean_x"] == pytest.approx(truth, rel=1e-9, abs=1e-13)
    assert (np.abs(course["mean_x"] - truth) <= course.errors["mean_x"] + 1e-15 * truth).all()
    assert course.errors["mean_x"].max() <= 1e-9


def test_stiff_rates_on_many_states():
    """Arrivals are switched on and off so fast that n is M/M/∞, which starts at its mean."""
    events = [
        (True, "0.4 * x", {"n": "n + 1"}),
        (True, "n / 1000", {"n": "n - 1"}),
        (True, 1e10, {"x": "1 - x"}),
    ]
    model = chain({"n": {"start": 200}, "x": {"max": 1}}, *events, measures={"variance": "var(n)"})
    course = orbitq.transient(model, until=6000, points=4)
    assert course.diagnostics["states"] > 300
    assert course["mean_n"] == pytest.approx(200, rel=1e-10)
    assert course["variance"] == pytest.approx(-200 * np.expm1(-course.times / 500), rel=1e-9)


def test_an_overloaded_queue():
    """It is empty for a time of 1 in all, during which the server loses that much work."""
    course = orbitq.transient(station(2, queue={}), until=2000, points=1)
    assert_follows(course, "mean_in_system", np.array([2001.0]))


def test_a_rare_event_keeps_its_digits():
    course = orbitq.transient(birth_death(1, "n", measures={"rare": "prob(n >= 30)"}), until=2, points=1)
    assert course["rare"][0] == pytest.approx(poisson.sf(29, -math.expm1(-2)), rel=1e-8, abs=0)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_it_tends_to_the_steady_state_and_stays_there(seed):
    model = random_station(seed, finite=seed % 2, load=(0.2, 0.5))
    steady = orbitq.solve(model)
    ends = orbitq.transient(model, until=1e5, points=1)
    stays = orbitq.transient(model, until=3, points=2, start="steady")
    for name in steady.measures:
        assert [*ends[name], *stays[name]] == pytest.approx([steady[name]] * 3, rel=1e-7, abs=1e-9), name


def test_a_schedule_against_matrices_written_out():
    """Two servers and one waiting place; the states are (busy, queue) = 00, 10, 20, 21, 01, 11."""
    model = station("rate", "count", queue={"capacity": 1}, parameters={"rate": 1.5, "count": 2})
    schedule = {"time": [0, 2, 3, 4], "count": [2, 0, 2, 2], "rate": [1.5, 1.5, 1.5, 0]}
    course = orbitq.transient(model, until=5, points=6, schedule=schedule)

    def flow(edges):
        rates = np.zeros((6, 6))
        for source, target, rate in edges:
            rates[source, target] = rate
        return expm(rates - np.diag(rates.sum(axis=1)))

    serving = [(1, 0, 1), (2, 1, 2), (3, 2, 2)]
    staffed = flow([*serving, (0, 1, 1.5), (1, 2, 1.5), (2, 3, 1.5)])
    unstaffed = flow([(0, 4, 1.5), (1, 5, 1.5), (2, 3, 1.5), (1, 0, 1), (2, 1, 2), (3, 5, 2), (5, 4, 1)])
    laws = [np.eye(6)[0]]
    for step in (staffed, staffed, unstaffed @ np.eye(6)[[0, 1, 2, 3, 1, 2]], staffed, flow(serving)):
        laws.append(laws[-1] @ step)
    assert_follows(course, "mean_busy", np.array(laws) @ [0, 1, 2, 2, 0, 1])
    assert_follows(course, "mean_queue", np.array(laws) @ [0, 0, 0, 1, 1, 1])
    assert course.scheduled["count"].tolist() == [2, 2, 0, 2, 2, 2]


@pytest.mark.parametrize(
    "parts",
    [
        {"queue": PATIENCE, "orbit": {"retrial_rate": 1, "after_abandon": 0.5}},
        {"orbit": {"retrial_rate": 1}, "feedback": 0.3, "service": orbitq.Erlang(phases=2, mean="1 / speed")},
        {"queue": {"capacity": "count"}, "feedback": 0.3, "service": orbitq.Moments(mean="1 / speed", scv=3)},
        {
            "queue": {},
            "negative": 0.3,
            "stream": {"shut_at": "count + 3", "reopen_below": 3, "batch": [0.5, 0.5]},
        },
        {"rate": None, "queue": {}, "stream": {"interarrival": orbitq.Erlang(phases=3, mean="1 / speed")}},
        {"rate": None, "queue": {}, "stream": {"rates": ["rate", 0.2], "generator": [[-1, 1], [0.3, -0.3]]}},
    ],
)
def test_staffing_2_0_2_agrees_with_simulation(parts):
    model = station(
        **{"rate": "rate", "count": "count", **parts}, parameters={"rate": 1.5, "count": 2, "speed": 1}
    )
    schedule = {"time": [0, 3, 6, 9], "count": [2, 0, 2, 1], "rate": [1.5, 1, 0, 2], "speed": [1, 1, 2, 1]}
    options = {"points": 13, "schedule": schedule, "start": {"busy": 2}}
    exact = orbitq.transient(model, until=12, **options)
    simulated = orbitq.simulate(model, horizon=12, precision=0.05, seed=1, jobs=1, **options).transient
    for name in ("mean_busy", "mean_queue", "mean_orbit"):
        gaps = np.abs(exact[name] - simulated.measures[name])
        assert (gaps <= 2.2 * np.array(simulated.errors[name]) + 1e-3).all(), name
        assert max(simulated.errors[name]) <= 0.25 * exact[name].max(), name


def test_the_service_level_of_those_who_arrive_before_the_doors_open():
    """One who comes at t is served at the opening, at 2, if fewer than two came before."""
    measures = {"level": "wait_within(1)", "slow": "wait_quantile(0.9)"}
    model = station(1, "count", queue={}, parameters={"count": 0}, measures=measures)
    course = orbitq.transient(model, points=[0.5, 1], schedule={"time": [2], "count": [2]})
    assert course["level"] == pytest.approx([0, 2 / math.e], abs=1e-10)
    assert "slow" not in course.measures
    assert "Left out slow" in course.warnings[0]


def test_the_service_level_tends_to_the_steady_one_and_outlasts_the_arrivals():
    orbit = {"retrial_rate": 1, "after_abandon": 0.5}
    model = station(
        "rate", 2, queue=PATIENCE, orbit=orbit, parameters={"rate": 1}, measures={"w": "wait_within(1)"}
    )
    course = orbitq.transient(model, points=[199, 400], schedule={"time": [300], "rate": [0]})
    assert course["w"] == pytest.approx([orbitq.solve(model)["w"], 1], abs=1e-8)


def test_a_chain_keeps_what_is_above_a_lowered_bound():
    events = [("n < room", 1, {"n": "n + 1"}), (True, "n", {"n": "n - 1"})]
    model = chain({"n": {"max": "room"}}, *events, parameters={"room": 3})
    course = orbitq.transient(model, until=2, points=3, start="steady", schedule={"time": [0], "room": [0]})
    assert_follows(course, "mean_n", 15 / 16 * np.exp(-course.times))


def test_a_schedule_may_not_change_the_number_of_phases():
    model = station(1, 2, orbitq.Erlang(phases="k", mean=1), parameters={"k": 2})
    with pytest.raises(orbitq.NotApplicableError, match="simulate"):
        orbitq.transient(model, until=2, schedule={"time": [1], "k": [3]})


def test_a_measure_without_a_value_at_first():
    course = orbitq.transient(birth_death(1, 1, measures={"inverse": "1 / mean_n"}), until=1, points=2)
    assert course.to_dict()["measures"]["inverse"][0] is None
    assert course.warnings == ["inverse has no value at the time 0."]


def test_the_command(run, tmp_path):
    (tmp_path / "day.csv").write_text("time,servers\n0,14\n10m,0\n")
    arguments = ["transient", "erlang_a", "--until", "20m", "--points", 3, "--schedule", tmp_path / "day.csv"]
    document = run(*arguments, "--start", "steady", "--json", "--out", tmp_path / "out.csv").json
    assert (document["times"], document["scheduled"]) == ([0, 600, 1200], {"servers": [14, 0, 0]})
    assert document["measures"]["mean_busy"][1] == pytest.approx(orbitq.solve("erlang_a")["mean_busy"])
    assert [sum(law) for law in document["distributions"]["queue"]] == pytest.approx([1, 1, 1])
    assert (tmp_path / "out.csv").read_text("utf-8-sig").startswith("time,servers,mean_busy")
    assert "mean_queue" in run(*arguments, "--plot", tmp_path / "day.svg").out
    assert "mean_queue" in (tmp_path / "day.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["--until", "-1"], 2, "until"),
        (["--until", "nan"], 2, "until"),
        (["--until", "soon"], 2, "until"),
        (["--until", 1, "--points", 0], 2, "points"),
        (["--until", 1, "--measure", "mean_orbt"], 2, "mean_orbit"),
        (["--until", 1, "--start", "steady", "--start", "orbit=1"], 2, "Leave out"),
        (["--until", 1, "--start", "steady", "--set", "speed=0.1"], 3, "--start variable=value"),
        (["--until", 1, "--tolerance", 1e-18], 4, "--tolerance"),
        (["--until", 50, "--limit", "states=100"], 4, "--limit states"),
    ],
)
def test_refusals(run, arguments, status, words):
    refused = run("transient", "call_center", *arguments)
    assert (refused.status, words in refused.err) == (status, True), refused.err
