"""Values from brute-force solutions, other projects and closed forms."""

import json
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import orbitq
from building import assert_covers, birth_death, chain, network, station

BRUTE_FORCE = json.loads((Path(__file__).parents[1] / "data" / "brute_force.json").read_text())


@pytest.mark.parametrize("case", BRUTE_FORCE, ids=lambda case: f"{case['model']}{list(case['set'].values())}")
def test_the_papers_models_match_brute_force(case):
    result = orbitq.solve(orbitq.load(case["model"], **case["set"]))
    for name, value in case["measures"].items():
        assert result[name] == pytest.approx(value, rel=1e-8, abs=1e-12)
        assert result.measures[name].error <= 1e-9 * abs(value)
    for law in result.distributions.values():
        assert law.min() >= 0
        assert law.sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("orbit", "published", "precise"),
    [
        ({"retrial_rate": 0.5}, 3.24306844547676, 3.24306844547625082),
        ({"retrial_rate": 5}, 1.1516474221525, 1.1516474221509616),
        ({"retrial_rate": 100}, 0.903101396820811, 0.90310139682240122),
        ({"retrial_rate": 0.5, "after_block": 0.6}, 1.17093318593371, None),
    ],
)
def test_three_server_retrial_values_from_line(orbit, published, precise):
    """LINE's tests give values that are right to 2e-12. The precise ones are from 40-digit arithmetic."""
    estimate = orbitq.solve(station(2, 3, orbit=orbit), tolerance=1e-13).measures["mean_orbit"]
    assert estimate.value == pytest.approx(published, abs=2e-12)
    if precise:
        assert_covers(estimate, precise, 1e-13)


@pytest.mark.parametrize("scv", [0.05, 0.3, 1, 4, 25, 100])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-9])
def test_single_server_retrial_with_any_variance(scv, tolerance):
    model = station(0.8, 1, orbitq.Moments(mean=1, scv=scv), orbit={"retrial_rate": 1})
    truth = 0.64 * (1 + scv) / 0.4 + 0.64 / 0.2
    assert_covers(orbitq.solve(model, tolerance=tolerance).measures["mean_orbit"], truth, tolerance)


def test_finite_queue_values_from_octave_queueing():
    result = orbitq.solve(station(3, 2, 2, queue={"capacity": 3}))
    assert math.floor(result["blocking_probability"] * 1e6) == 85113  # printed cut short, not rounded
    assert_covers(result.measures["blocking_probability"], 243 / 2855)
    assert round(result["mean_in_system"], 5) == 2.00595


def test_erlang_values():
    assert round(orbitq.solve("erlang_a")["loss_probability"], 6) == 0.013984  # from pyworkforce
    assert (
        round(orbitq.solve(orbitq.load("erlang_c", calls=1430, servers=144))["wait_probability"], 6)
        == 0.901283
    )
    terms = [Fraction(10**n, math.factorial(n)) for n in range(15)]
    assert_covers(orbitq.solve("erlang_b").measures["blocking_probability"], float(terms[-1] / sum(terms)))


@pytest.mark.parametrize(("c", "mean"), [(5, 5.679249959967679), (31, 31.81500388515128)])
def test_tandem_from_the_quantitative_verification_benchmark_set(c, mean):
    model = chain(
        {"a": {"max": c}, "phase": {"min": 1, "max": 2}, "b": {"max": c}},
        (f"a < {c}", 4 * c, {"a": "a + 1"}),
        (f"a > 0 and phase == 1 and b < {c}", 1.8, {"a": "a - 1", "b": "b + 1"}),
        ("a > 0 and phase == 1", 0.2, {"phase": 2}),
        (f"a > 0 and phase == 2 and b < {c}", 2, {"a": "a - 1", "b": "b + 1", "phase": 1}),
        ("b > 0", 4, {"b": "b - 1"}),
        measures={"customers": "mean(a + b)"},
    )
    result = orbitq.solve(model)
    assert result["customers"] == pytest.approx(mean, rel=1e-14)
    assert len(result.distributions["phase"]) == 2
    assert result.minimums == {"phase": 1}


@pytest.mark.parametrize("load", [0.001, 0.5, 0.99, 0.9999, 0.999999])
def test_one_server_at_any_load(load):
    model = station(load, queue={}, measures={"third": "prob(in_system > 2)"})
    result = orbitq.solve(model)
    assert_covers(result.measures["mean_in_system"], load / (1 - load))
    assert_covers(result.measures["third"], load**3)
    assert result.distributions["in_system"][:3] == pytest.approx((1 - load) * load ** np.arange(3), rel=1e-8)


def test_geometric_tail_with_batches_phases_variance_and_quantile():
    measures = {"spread": "var(in_system)", "high": "quantile(in_system, 0.99)", "far": "prob(queue > 20000)"}
    model = station(
        0.66, 1, orbitq.Erlang(phases=3, mean=1), stream={"batch": [0.5, 0.5]}, queue={}, measures=measures
    )
    result = orbitq.solve(model)
    assert "geometric" in result.diagnostics["solver"]
    load = 0.99
    assert_covers(result.measures["mean_wait"], (load * (4 / 3) + (2.5 / 1.5 - 1)) / (2 * (1 - load)))
    cut = orbitq.solve(model.model_copy(update={"queue": orbitq.Queue(capacity=40_000)}))
    for name in measures:
        assert result[name] == pytest.approx(cut[name], rel=1e-9)


def test_infinite_server_station_is_poisson():
    result = orbitq.solve(station(700, math.inf, measures={"spread": "var(busy)", "none": "prob(busy == 0)"}))
    assert_covers(result.measures["mean_busy"], 700)
    assert_covers(result.measures["spread"], 700)
    assert result["none"] == pytest.approx(math.exp(-700), rel=1e-9)


@pytest.mark.parametrize("load", [100, 1900])
def test_thousands_of_servers_whose_probabilities_underflow(load):
    result = orbitq.solve(station(load, 2000, orbit={"retrial_rate": 1}))
    assert_covers(result.measures["mean_busy"], load)


@pytest.mark.parametrize("arrivals", [[0.9, 0], [0.3, 0.1, 0.1]])
def test_jackson_networks(arrivals):
    size = len(arrivals)
    routing = np.eye(size, k=1) * 0.75
    routing[-1, 0] = 0.125
    services = [1.25, 1, 1][:size]
    loads = np.linalg.solve(np.eye(size) - routing.T, arrivals) / services
    result = orbitq.solve(network(arrivals, services, routing.tolist()))
    for i, load in enumerate(loads):
        assert_covers(result.measures[f"mean_q{i}"], load / (1 - load))


def test_catastrophes():
    model = chain("n", (True, 2, {"n": "n + 1"}), ("n > 0", 1, {"n": "n - 1"}), ("n > 0", 0.125, {"n": 0}))
    ratio = (3.125 - math.sqrt(3.125**2 - 8)) / 2
    assert_covers(orbitq.solve(model).measures["mean_n"], ratio / (1 - ratio))


def test_power_tail():
    # The weights are 1 / ((n + 1) ... (n + 8)), whose mean is 1 / 6.
    result = orbitq.solve(birth_death("n + 1", "n + 8"), tolerance=1e-7)
    assert_covers(result.measures["mean_n"], 1 / 6, 1e-7)


def test_map_and_phase_type_feedback_reduces_to_the_papers_model():
    paper = orbitq.load("feedback")
    rates, switching = np.diag(paper.parameters["arrival"]), np.array(paper.parameters["switching"])
    general = orbitq.load(
        "feedback_map_ph",
        d0=switching - rates,
        d1=rates,
        fast_generator=[[-100, 40], [0, -60]],  # each phase ends at the rate 60: still exponential
        slow_generator=[[-45, 0], [0, -45]],
    )
    expected, result = orbitq.solve(paper), orbitq.solve(general)
    for name in ("mean_fast", "mean_slow", "diverted_rate"):
        assert result[name] == pytest.approx(expected[name], rel=2e-9)
