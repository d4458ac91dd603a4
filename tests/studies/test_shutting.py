"""The share of time that a stream is shut, and its switching rate."""

import math

import pytest

import orbitq


def station(**thresholds):
    return orbitq.Station(
        arrivals=[orbitq.Arrivals(name="main", rate=1, **thresholds)],
        servers=orbitq.Servers(service=orbitq.Exponential(rate=1)),
        queue=orbitq.Queue(capacity=20),
    )


@pytest.mark.parametrize(("low", "high"), [(1, 1), (4, 4), (1, 5), (3, 7)])
def test_one_server_by_its_cycle(low, high):
    # At equal rates, rising from k to k + 1 takes k + 1 on average; while shut, each step down takes 1.
    opened, shut = sum(range(low, high + 1)), high - low + 1
    result = orbitq.solve(station(shut_at=high, reopen_below=low))
    assert result["main_shut_probability"] == pytest.approx(shut / (opened + shut), 1e-12)
    assert result["main_switch_rate"] == pytest.approx(2 / (opened + shut), 1e-12)


def test_a_stream_that_never_switches():
    assert "main_switch_rate" not in orbitq.solve(station()).measures
    for thresholds, share in (
        ({"shut_at": math.inf}, 0),
        ({"shut_at": 0}, 1),
        ({"shut_at": 3, "reopen_below": 0}, 1),
    ):
        result = orbitq.solve(station(**thresholds))
        assert (result["main_shut_probability"], result["main_switch_rate"]) == (share, 0)


@pytest.mark.parametrize("low", [7, 12])
def test_batches_agree_with_simulation(low):
    model = orbitq.load("hysteresis", low=low)
    exact, simulated = orbitq.solve(model), orbitq.simulate(model, horizon=100_000, seed=1, jobs=1)
    for name in ("second_shut_probability", "second_switch_rate"):
        assert abs(exact[name] - simulated[name]) < 2.5 * simulated.measures[name].error < 0.05 * exact[name]


def test_approximations_give_them_too():
    model = orbitq.Station(
        arrivals=[orbitq.Arrivals(name="main", rate=2.5, shut_at=3, reopen_below=2)],
        servers=orbitq.Servers(count=3, service=orbitq.Exponential(rate=1)),
        orbit=orbitq.Orbit(retrial_rate=0.1),
    )
    exact, near = orbitq.solve(model), orbitq.solve(model, method="diffusion")
    for name in ("main_shut_probability", "main_switch_rate"):
        assert near[name] == pytest.approx(exact[name], 0.005)
