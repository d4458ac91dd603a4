"""Waits by Galerkin projection along the orbit."""

import math

import numpy as np
import pytest

import orbitq
from building import station
from orbitq.dynamics import projected, timed
from plain_solver import PlainStation

ASKED = {"soon": "wait_within(0.5)", "later": "response_within(6)", "slow": "wait_quantile(0.95)"}


def center(agents=3, load=1.2, places=3, order="fifo", measures=ASKED, rate=None, parts=None, **orbit):
    queue = {"capacity": places, "patience": {"law": "exponential", "mean": 1}, "order": order}
    orbit = {"retrial_rate": 0.15, "after_abandon": 0.6, "after_retry": 0.6} | orbit
    return station(rate or load * agents, agents, queue=queue, orbit=orbit, measures=measures, **parts or {})


@pytest.fixture
def by_states(monkeypatch):
    """Lets small chains be projected too, and lists the customers who are then followed state by state."""
    followed = []

    class Noted(timed.Wait):
        def __init__(self, tagged, *rest):
            followed.append(tagged.question.quantity)
            super().__init__(tagged, *rest)

    monkeypatch.setattr(projected, "_FEWEST_STATES", 0)
    monkeypatch.setattr(projected, "_SHORTEST", 0)
    monkeypatch.setattr(timed, "Wait", Noted)
    return followed


def assert_covers_the_unprojected(model, tolerances, monkeypatch):
    results = [orbitq.solve(model, tolerance=tolerance).measures for tolerance in tolerances]
    with monkeypatch.context() as patch:
        patch.setattr(projected, "_FEWEST_STATES", math.inf)
        patch.setattr(timed, "Wait", timed.Wait.__base__)
        truths = orbitq.solve(model, tolerance=1e-10).measures
    for tolerance, result in zip(tolerances, results, strict=True):
        for name in model.measures:
            found, truth = result[name], truths[name]
            assert abs(found.value - truth.value) <= found.error + truth.error, name
            assert found.error <= tolerance * found.value, name


@pytest.mark.parametrize(
    "model",
    [
        center(),
        center(order="lifo", constant_rate=1),
        center(order="random", parts={"stream": {"batch": [0.8, 0, 0.2]}}, load=0.8),
        center(after_service=0.2, load=0.8, parts={"negative": 0.1}),
        # The orbit is seldom so long, so polynomials over all its values would not notice these thresholds.
        center(retrial_rate="0.15 * (8 if orbit > 45 else 1)"),
        center(rate="3.6 * (0.1 if orbit >= 50 else 1)", after_abandon="0.6 * (orbit < 50)"),
    ],
)
def test_the_error_covers_the_customer_followed_state_by_state(model, by_states, monkeypatch):
    assert_covers_the_unprojected(model, (1e-3, 1e-8), monkeypatch)
    assert not by_states


@pytest.mark.parametrize(
    "model",
    [
        center(retrial_rate="0.3 / (1 + exp(20 - orbit)) + 0.1"),
        center(1, 0.2, 1, measures={"soon": "wait_within(3)"}, retrial_rate=1e7, after_retry=1),
        center(20, 9, 2, measures={"rare": "response_within(1e-9)"}, retrial_rate=5),
    ],
    ids=["no polynomial", "stiff", "a tiny share"],
)
def test_what_a_projection_cannot_do_is_done_state_by_state(model, by_states, monkeypatch):
    assert_covers_the_unprojected(model, (1e-7,), monkeypatch)
    assert by_states


def test_a_full_orbit_agrees_with_the_plain_solver(by_states):
    model = center(2, places=1, capacity=30, measures={"soon": "wait_within(0.5)", "late": "wait_within(9)"})
    result, wait = orbitq.solve(model), PlainStation(model).followed("wait")
    assert [result["soon"], result["late"]] == pytest.approx([wait.within(0.5), wait.within(9)], abs=1e-9)
    assert not by_states


def test_the_mean_wait_is_littles(by_states):
    nodes, weights = np.polynomial.legendre.leggauss(60)
    times = np.expm1(4.5 * (nodes + 1)) / 30
    measures = {f"w{k}": f"wait_within({time!r})" for k, time in enumerate(times.tolist())}
    model = center(20, 0.8, 8, measures=measures, retrial_rate=0.3, after_abandon=1, after_retry=1)
    result = orbitq.solve(model)
    late = 1 - np.array([result[name] for name in measures])
    assert (4.5 * weights * (times + 1 / 30)) @ late == pytest.approx(result["mean_wait"], rel=1e-6)
    assert not by_states


def test_two_hundred_agents_agree_with_simulation():
    model = center(200, 1.05, 20, measures={"slow": "wait_quantile(0.97)"}, retrial_rate=2)
    exact = orbitq.solve(model, tolerance=1e-6)["slow"]
    simulated = orbitq.simulate(model, horizon=1e4, seed=1, jobs=1).measures["slow"]
    assert abs(exact - simulated.value) <= 2 * simulated.error < 0.2 * exact
