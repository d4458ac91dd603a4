import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import orbitq
from building import assert_covers, station
from orbitq.formulas import erlang_a, erlang_c
from plain_solver import PlainStation
from stations import random_station, stations


def patience(mean):
    return {"patience": {"law": "exponential", "mean": mean}}


def measuring(model, **measures):
    return model.model_copy(update={"measures": measures})


def test_published_erlang_c_and_a():
    """The values are from pyworkforce's tests."""
    center = {"rate": 100 / 1800, "count": 14, "service": 1 / 180, "measures": {"level": "wait_within(20)"}}
    assert orbitq.solve(station(queue={}, **center))["level"] == pytest.approx(0.88835, abs=5e-6)
    assert orbitq.solve(station(queue=patience(300), **center))["level"] == pytest.approx(0.916792, abs=5e-7)
    crowded = station(143, 144, queue={}, measures={"waits": "1 - wait_within(0)"})
    assert orbitq.solve(crowded)["waits"] == pytest.approx(0.901283, abs=5e-7)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-9])
@pytest.mark.parametrize("load", [0.2, 0.9, 0.99])
def test_the_error_covers_the_single_server_law(load, tolerance):
    measures = {"within": "wait_within(3)", "q90": "wait_quantile(0.9)", "q": "wait_quantile(0.999)"}
    result = orbitq.solve(station(load, queue={}, measures=measures), tolerance=tolerance)
    assert_covers(result.measures["within"], 1 - load * math.exp(-3 * (1 - load)), tolerance)
    for name, share in (("q90", 0.9), ("q", 0.999)):
        assert_covers(result.measures[name], math.log(load / (1 - share)) / (1 - load), tolerance)


def test_ten_thousand_servers():
    measures = {"level": "wait_within(0.01)"}
    patient = orbitq.solve(station(9950, 10_000, queue={}, measures=measures))
    truth = erlang_c(10_000, arrival_rate=9950, service_rate=1).service_level(0.01)
    assert patient["level"] == pytest.approx(truth, rel=1e-10)
    impatient = orbitq.solve(station(10_500, 10_000, queue=patience(2), measures=measures))
    truth = erlang_a(10_000, arrival_rate=10_500, service_rate=1, abandon_rate=0.5).service_level(0.01)
    assert truth < 1e-6
    assert impatient["level"] == pytest.approx(truth, rel=1e-8)


def test_renewal_arrivals_see_their_own_law():
    """In E2/M/1 the wait exceeds t with the chance s exp(-(1 - s) t), where s = (1.5 / (2.5 - s))^2."""
    stream = {"interarrival": orbitq.Erlang(phases=2, mean=4 / 3)}
    root = 2 - math.sqrt(7) / 2
    result = orbitq.solve(station(None, stream=stream, queue={}, measures={"within": "wait_within(2)"}))
    assert_covers(result.measures["within"], 1 - root * math.exp(-2 * (1 - root)))


def test_quantiles_at_the_ends_and_without_service():
    measures = {"low": "wait_quantile(0.3)", "top": "wait_quantile(1)"}
    result = orbitq.solve(station(0.5, queue={}, measures=measures))
    assert (result["low"], result["top"]) == (0, math.inf)
    assert "no upper bound" in result.warnings[0]
    losing = orbitq.solve(station(1.0, measures={**measures, "within": "wait_within(5)"}))
    assert (losing["top"], losing["within"]) == (0, pytest.approx(0.5))
    closed = orbitq.solve(
        station(1.0, 0, queue=patience(1), measures={**measures, "within": "wait_within(5)"})
    )
    assert (closed["low"], closed["within"]) == (math.inf, 0)


@pytest.mark.parametrize(
    "parts",
    [
        {"orbit": {"retrial_rate": 1.5, "constant_rate": 0.5}},
        {"orbit": {"retrial_rate": 2}, "service": orbitq.Moments(mean=1, scv=1.5)},
        {"orbit": {"retrial_rate": 2, "after_abandon": 1}, "queue": {"capacity": 2, **patience(1)}},
        {"orbit": {"retrial_rate": 2}, "queue": {"capacity": 1}, "stream": {"batch": [0.8, 0, 0.2]}},
    ],
)
def test_the_mean_wait_through_an_orbit_is_littles(parts):
    nodes, weights = np.polynomial.legendre.leggauss(60)
    times = np.expm1(3 * (nodes + 1))
    measures = {f"w{k}": f"wait_within({time!r})" for k, time in enumerate(times.tolist())}
    result = orbitq.solve(station(0.7, 2, measures=measures, **parts))
    late = 1 - np.array([result[name] for name in measures])
    assert (3 * weights * (times + 1)) @ late == pytest.approx(result["mean_wait"], rel=1e-7)


@pytest.mark.parametrize("parts", [{}, {"feedback": 0.2}, {"negative": 0.3}])
def test_a_quantile_inverts_the_share_among_those_served(parts):
    orbit = {"retrial_rate": 1, "after_abandon": 0.5, "abandon_rate": 0.2}
    model = station(1.8, 2, queue={"capacity": 2, **patience(1)}, orbit=orbit, **parts)
    time = orbitq.solve(measuring(model, q="wait_quantile(0.9)"))["q"]
    result = orbitq.solve(measuring(model, share=f"wait_within({time!r}) / wait_within(500)"))
    assert result["share"] == pytest.approx(0.9, abs=1e-9)


@settings(max_examples=25)
@given(stations(finite=True, load=(0.4, 1.5)))
def test_waits_agree_with_a_customer_followed_state_by_state(model):
    asked = {"now": "wait_within(0)", "soon": "wait_within(0.5)", "later": "wait_within(4)"}
    assume(orbitq.solve(model).diagnostics["states"] < 250)
    result = orbitq.solve(measuring(model, **asked, slow="wait_quantile(0.95)"))
    wait = PlainStation(model).followed("wait")
    *shares, by_then = map(wait.within, [0, 0.5, 4, result["slow"]])
    assert [result[name] for name in asked] == pytest.approx(shares, abs=1e-8)
    assert min(by_then / wait.ever(), math.inf if result["slow"] else 0.95) == pytest.approx(0.95, abs=1e-6)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans())
def test_waits_agree_with_simulation(seed, finite):
    model = measuring(
        random_station(seed, finite=finite, load=(0.3, 0.55)),
        now="wait_within(0)",
        soon="wait_within(0.5)",
        later="wait_within(3)",
        slow="wait_quantile(0.95)",
    )
    exact = orbitq.solve(model, tolerance=1e-4)
    simulated = orbitq.simulate(model, horizon=2e5, seed=seed, jobs=1)
    for name in model.measures:
        estimate = simulated.measures[name]
        assert abs(exact[name] - estimate.value) <= 2.5 * estimate.error + 2e-4, name
        assert estimate.error <= 0.25 * exact[name] + 0.01, name


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_loose_answer_covers_a_tight_one(seed):
    measures = {"soon": "wait_within(1)", "slow": "wait_quantile(0.97)", "full": "time_to(in_system >= 3)"}
    model = measuring(random_station(seed, finite=seed % 2, load=(0.3, 0.5)), **measures)
    loose, tight = (orbitq.solve(model, tolerance=tolerance).measures for tolerance in (1e-2, 1e-7))
    for name in measures:
        covered = pytest.approx(tight[name].value, abs=loose[name].error + tight[name].error, rel=0)
        assert loose[name].value == covered, name


def test_very_fast_retries_act_as_a_queue_in_random_order():
    model = station(0.5, orbit={"retrial_rate": 1e7}, measures={"soon": "wait_within(1e-4)"})
    assert orbitq.solve(model)["soon"] == pytest.approx(0.5, abs=1e-4)


def test_a_law_without_an_exact_solution_points_to_simulation():
    queue = {"patience": {"law": "deterministic", "value": 1}}
    with pytest.raises(orbitq.NotApplicableError, match=r"queue\.patience.*simulate"):
        orbitq.solve(station(queue=queue, measures={"within": "wait_within(1)"}))
