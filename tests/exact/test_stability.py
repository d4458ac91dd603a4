"""Which systems have a steady state, and how the others are refused."""

import math

import pytest

import orbitq
from building import assert_covers, birth_death, chain, network, station

RETRY = {"retrial_rate": 1}
REDIAL = {"queue": {"patience": {"law": "exponential", "rate": 1}}, "orbit": {**RETRY, "after_abandon": 1}}
BURSTS = {"generator": [[-1, 1], [0.25, -0.25]]}


def shortest_queue(rate):
    return chain(
        "x y",
        ("x <= y", rate, {"x": "x + 1"}),
        ("x > y", rate, {"y": "y + 1"}),
        ("x > 0", 1, {"x": "x - 1"}),
        ("y > 0", 1, {"y": "y - 1"}),
    )


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (station(6, 5, queue={}), "offered load 6 exceeds capacity 5"),
        (station(6, 5, orbit=RETRY), "offered load 6 exceeds capacity 5"),
        (station(5, 5, queue={}), "offered load 5 equals capacity 5"),
        (station(5, 5, orbit={"retrial_rate": 1e-4}), "offered load 5 equals capacity 5"),
        (station(5, 5, orbit={"retrial_rate": 1e6}), "offered load 5 equals capacity 5"),
        (station(0.3, 3, 0.1, queue={}), "equals capacity 3"),
        (station(1 + 1e-9, 1, queue={}), "1.000000001 exceeds capacity 1"),
        (orbitq.load("hyperexponential_retrial", load=1), "offered load 5 equals capacity 5"),
        (station(0.8, orbit={"constant_rate": 1}), "constant rate 1 are too slow"),
        (station(0.5, orbit={"constant_rate": 0.5}), "too slow"),
        (station(0.1, orbit={}), "nobody in the orbit ever retries"),
        (station(0.6, feedback=0.5, queue={}), "offered load 1.2 exceeds capacity 1"),
        (station(0.6, orbit={**RETRY, "after_service": 0.5}), "offered load 1.2 exceeds capacity 1"),
        (station(0.1, feedback=1, queue={}), "comes back"),
        (station(1.6, negative=0.5, orbit=RETRY), "offered load 1.6 exceeds capacity 1.5"),
        (station(2, orbit={**RETRY, "after_block": 0.6}), "offered load 1.2 exceeds capacity 1"),
        (station(1, 0, queue={}), "capacity 0"),
        (station(None, stream={"rates": [3, 0.6], **BURSTS}, queue={}), "offered load 1.08 exceeds"),
        (orbitq.load("hysteresis", first_rate=1.8), "offered load 3.06 exceeds capacity 3"),
        (station(6, 5, **REDIAL), "offered load 6 exceeds capacity 5"),
        (station(5, 5, **REDIAL), "offered load 5 equals capacity 5"),
        (
            station(0.6, queue={}, orbit={**RETRY, "after_service": 0.5}),
            "offered load 1.2 exceeds capacity 1",
        ),
        (station(0.3, queue={}, orbit={"constant_rate": 0.1, "after_service": 0.5}), "too slow"),
        (station(3, stream={"shut_at": 4}, queue={}, orbit=RETRY), "offered load 3 exceeds capacity 1"),
        (birth_death(2, 1), "rises at the rate 2 and falls at 1"),
        (birth_death(1, 1), "wanders"),
        (birth_death(1, 0), "rises at the rate 1 and falls at 0"),
        (birth_death("n + 1", "n + 1"), "wanders"),
        (birth_death("1", "1 + 0.5 / n"), "wanders"),
        (birth_death("0.5 if n < 5000 else 2", 1), "rises at the rate 2"),
        (birth_death("0.5 if n < 1e9 else 2", 1), "rises at the rate 2"),
        (birth_death(0.5, "1 / (1 + n / 1000)"), "n grows.*falls ever more slowly"),
        (birth_death("2 * n", "n", {"start": 1}), "n grows"),
        (orbitq.load("feedback", arrival=[90, 90, 90]), "fast"),
        (orbitq.load("feedback", slow_rate=2), "slow"),
        (network([1, 0], [2, 1], [[0, 1], [0, 0]]), "q1 wanders"),
        (network([0.5, 0, 0], [2, 0.4, 1], [[0, 1, 0], [0, 0, 1], [0, 0, 0]]), "q1 grows"),
        (shortest_queue(2.2), "x \\+ y grows"),
    ],
)
def test_unstable_systems_are_refused_with_the_reason(model, reason):
    with pytest.raises(orbitq.UnstableError, match=reason):
        orbitq.solve(model)


@pytest.mark.parametrize(
    ("model", "measure", "truth"),
    [
        (station(1.4, negative=0.5, orbit=RETRY), "mean_busy", 1.4 / 1.5),
        (station(0.49, feedback=0.5, queue={}), "mean_in_system", 49),
        (station(0.5, orbit={"constant_rate": 0.55}), "mean_busy", 0.5),
        (station(None, stream={"rates": [3, 0.25], **BURSTS}, queue={}), "mean_busy", 0.8),
        (station(3, stream={"shut_at": 2}, queue={}), "mean_in_system", 21 / 13),
        (station(3, queue={"patience": {"law": "exponential", "rate": 1}}), "mean_in_system", 3),
        (station(4.5, 5, **REDIAL), "mean_busy", 4.5),
        (station(0.4, queue={}, orbit={**RETRY, "after_service": 0.5}), "mean_orbit", 0.4),
        (station(0.5, queue={}, orbit=RETRY), "mean_orbit", 0),
        (station(0, orbit=RETRY), "mean_wait", 0),
        (birth_death("2 * (n < 300)", 1), "mean_n", 299),
        (birth_death("2 * (n != 1000000)", 1), "mean_n", 999_999),
        (birth_death("0.5 * (n < 1e12)", 1, {"max": 1e12}), "mean_n", 1),
        (birth_death(1, "2 ** n", measures={"flow": "mean(2 ** n * (n > 0))"}), "flow", 1),
        (birth_death("4 if n % 2 == 0 else 0.125", 1, measures={"empty": "prob(n == 0)"}), "empty", 0.1),
        (birth_death("0.125 if n % 2 == 0 else 4", 1, measures={"empty": "prob(n == 0)"}), "empty", 4 / 9),
        (shortest_queue(1.5).model_copy(update={"measures": {"b": "mean((x > 0) + (y > 0))"}}), "b", 1.5),
        (
            chain("x y", (True, 1, {"x": "x + 1", "y": "y + 1"}), ("y > 0", 2, {"x": "x - 1", "y": "y - 1"})),
            "mean_x",
            1,
        ),
    ],
)
def test_stable_systems_that_look_unstable(model, measure, truth):
    estimate = orbitq.solve(model).measures[measure]
    assert estimate.value == pytest.approx(truth, rel=1e-9)
    assert estimate.error <= 1e-9 * truth


def test_impatient_orbit_is_stable_at_any_load():
    for orbit in ({"abandon_rate": 0.1}, {"after_retry": 0.9}):
        result = orbitq.solve(station(30, orbit={**RETRY, **orbit}))
        assert result["throughput"] == pytest.approx(30 * (1 - result["loss_probability"]), rel=1e-7)


def test_closed_network_need_not_state_its_bounds():
    state = {"a": {"start": 40}, "b": {}, "c": {}}
    moves = [(f"{x} > 0", 1, {x: f"{x} - 1", y: f"{y} + 1"}) for x, y in ("ab", "bc", "ca")]
    assert_covers(orbitq.solve(chain(state, *moves)).measures["mean_b"], 40 / 3)


def test_second_mode_beyond_a_deep_valley_is_found():
    model = birth_death("0.5 if n < 200 else 2 if n < 1000 else 0.5", 1)
    assert_covers(orbitq.solve(model).measures["mean_n"], 1000)
    smooth = birth_death("0.25 + 3 * exp(-((n - 600) / 300) ** 2)", 1)
    weights, log = [], 0.0
    for n in range(3000):
        weights.append(log)
        log += math.log(0.25 + 3 * math.exp(-(((n - 600) / 300) ** 2)))
    weights = [math.exp(weight - max(weights)) for weight in weights]
    assert orbitq.solve(smooth)["mean_n"] == pytest.approx(
        sum(n * w for n, w in enumerate(weights)) / sum(weights)
    )


def test_what_the_drift_cannot_settle_is_said_and_gets_no_number():
    with orbitq.Limits(states=200_000), pytest.raises(orbitq.LimitError, match="cannot decide"):
        orbitq.solve(birth_death("4 if n % 2 == 0 else 0.5", 1))


@pytest.mark.parametrize(
    "model",
    [
        birth_death("n + 1", "n + 2"),  # a steady state, but no mean
        birth_death(1, 2, measures={"m": "mean(exp(n))"}),
        birth_death(1, 2, measures={"m": "mean(2 ** n)"}),
        chain({"n": {"min": 1}}, (True, 1, {"n": "2 * n"}), (True, 0.8, {"n": 1})),
        chain({"n": {"min": 1}}, (True, 1, {"n": "n * n + 1"}), (True, 1e4, {"n": 1})),
    ],
)
def test_infinite_means_get_no_number(model):
    with orbitq.Limits(states=200_000), pytest.raises(orbitq.LimitError):
        orbitq.solve(model)
