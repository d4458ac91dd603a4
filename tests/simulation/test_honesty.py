"""Intervals that cover, warnings where they may not, and refusals where there is no steady state."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import orbitq
from orbitq import (
    Arrivals,
    Chain,
    Deterministic,
    Event,
    Exponential,
    Orbit,
    Queue,
    Servers,
    Station,
    Variable,
)
from orbitq.model.expressions.ranges import ranges_of
from orbitq.model.expressions.terms import apply, select, substitute, variable
from orbitq.simulation.analysis.intervals import student

SLOW = [[-0.002, 0.002], [0.001, -0.001]]


def single(rate, service=None, **parts):
    servers = Servers(service=service or Exponential(rate=1))
    return Station(arrivals=[Arrivals(rate=rate)], servers=servers, **parts)


def walk(up, down="1", **keys):
    events = [Event(rate=up, then={"n": "n + 1"}), Event(when="n > 0", rate=down, then={"n": "n - 1"})]
    return Chain(state={"n": Variable()}, event=events, **keys)


def test_intervals_cover():
    runs = [
        orbitq.simulate(single(0.7, queue=Queue()), precision=0.1, seed=seed, jobs=1) for seed in range(40)
    ]
    scores = np.array(
        [(run["mean_in_system"] - 7 / 3) / run.measures["mean_in_system"].error for run in runs]
    )
    assert (np.abs(scores) <= 1).sum() >= 36
    assert scores.std() > 0.25  # and are not needlessly wide


def test_student():
    from scipy.stats import t

    for freedom in (7, 15, 200):
        assert student(freedom) == pytest.approx(t.ppf(0.975, freedom), rel=1e-4)


@pytest.mark.parametrize("kind", ["chain", "station"])
def test_slow_switching(kind):
    model = orbitq.load("feedback", arrival=[1, 0.1], switching=SLOW)
    if kind == "station":
        servers = Servers(service=Exponential(rate=60))
        model = Station(arrivals=[Arrivals(rates=[1, 0.1], generator=SLOW)], servers=servers, queue=Queue())
    for horizon in (50, 20_000):
        assert any(
            "too few switches" in each for each in orbitq.simulate(model, horizon=horizon, seed=1).warnings
        )
    assert not any("switches" in each for each in orbitq.simulate(model, horizon=1e6, seed=1).warnings)


def test_a_rare_long_service_is_waited_for():
    law = orbitq.Hyperexponential(probabilities=[1 - 1e-7, 1e-7], rates=[1, 1e-5])
    result = orbitq.simulate(single(0.3, law, queue=Queue()), seed=1, budget=5e6)
    assert any("long times of servers.service" in each for each in result.warnings)


def test_a_short_run_at_a_heavy_load_warns():
    assert orbitq.simulate(single(0.99, queue=Queue()), horizon=1e4, seed=1).warnings


def test_rare_measures_stop_early_and_are_named():
    measures = {"never": "prob(queue > 200)", "rare": "prob(queue > 12)", "impossible": "prob(busy > 1)"}
    result = orbitq.simulate(single(0.5, queue=Queue(), measures=measures), seed=1, budget=4e7)
    unseen, short = result.warnings
    assert "never" in unseen
    assert "rare (" in short
    assert "4e+07" in short
    assert result.diagnostics["events"] < 1e7
    assert result["never"] == 0 < result.measures["never"].error < 1e-3
    assert result.measures["impossible"] == result.measures["blocking_probability"] == orbitq.Estimate(0, 0)


def test_a_far_start_is_forgotten():
    result = orbitq.simulate(single(0.5, queue=Queue()), start={"queue": 5000}, precision=0.03, seed=1)
    assert result.diagnostics["warm_up"] > 9000
    assert abs(result["mean_in_system"] - 1) < 0.06


@pytest.mark.parametrize(
    "model",
    [
        single(1, queue=Queue()),
        single(1, Deterministic(value=1), queue=Queue()),
        single(1.01, orbitq.Lognormal(mean=1, scv=2), orbit=Orbit(retrial_rate=1)),
        single(0.6, orbit=Orbit(constant_rate=0.5)),
        walk(1.001),
    ],
)
def test_unstable_by_the_drift(model):
    with pytest.raises(orbitq.UnstableError, match="When it is large"):
        orbitq.simulate(model, seed=1)


@pytest.mark.parametrize("options", [{}, {"horizon": 100}])
def test_unstable_by_the_growth(options):
    model = single(0.8, Deterministic(value=1), orbit=Orbit(constant_rate=0.5))
    with pytest.raises(orbitq.UnstableError, match=r"not proven.*observed growth: orbit") as refusal:
        orbitq.simulate(model, seed=1, budget=1e7, **options)
    assert refusal.value.exit_status == 4


def test_events_that_come_ever_faster_end_at_the_budget():
    with pytest.raises(orbitq.LimitError, match="--budget"):
        orbitq.simulate(walk("(n + 1) ** 2"), horizon=100, points=2, budget=1e6, seed=1)


def test_negative_customers_make_stability_depend_on_the_law():
    """With signals at the rate 1 a server clears 2 exponential services a unit of time, but 4.1 of these."""
    law = orbitq.Empirical(values=[0.05] * 4 + [4.8])
    model = single(2.5, law, queue=Queue(), negative=orbitq.Negative(rate=1))
    held = 1 - 0.8 * math.exp(-0.05) - 0.2 * math.exp(-4.8)
    assert orbitq.simulate(model, seed=1, precision=0.05)["mean_busy"] == pytest.approx(2.5 * held, rel=0.03)


def test_a_chain_that_comes_to_rest():
    chain = Chain(
        state={"n": Variable(max=5, start=5)},
        event=[Event(when="n > 0", rate="n", then={"n": "n - 1"})],
        measures={"empty": "time_to(n == 0)", "now": "time_to(n == 5)", "never": "time_to(n * n == 2)"},
    )
    result = orbitq.simulate(chain, seed=1, precision=0.05)
    assert result.measures["mean_n"] == result.measures["now"] == orbitq.Estimate(0, 0)
    assert abs(result["empty"] - 137 / 60) < 2 * result.measures["empty"].error
    assert result["never"] == math.inf
    assert "came to rest for good" in result.warnings[-1]


def test_faults_name_their_place():
    with pytest.raises(orbitq.InputError, match=r"event\[1\].*n = 4.*rate is not valid"):
        orbitq.simulate(walk("3.5 - n"), seed=1, start={"n": 0}, horizon=100)
    with pytest.raises(orbitq.InputError, match=r"mean\(1 / queue\) has no value.*queue = 0"):
        orbitq.simulate(single(0.5, queue=Queue(), measures={"x": "mean(1 / queue)"}), seed=1)


formulas = st.recursive(
    st.sampled_from([variable(0), variable(1), 0.0, 2.0, -1.0]),
    lambda parts: (
        st.builds(
            apply, st.sampled_from(["+", "-", "*", "/", "<", "<=", "==", "!=", "min", "max"]), parts, parts
        )
        | st.builds(select, parts, parts, parts)
    ),
    max_leaves=8,
)


@given(formulas)
def test_ranges_hold_every_value(formula):
    [(low, high)] = ranges_of([formula], [(0, 3), (-2, 1)])
    for x in range(4):
        for y in range(-2, 2):
            [value] = substitute([formula], {0: float(x), 1: float(y)})
            assert not isinstance(value, float) or low <= value <= high
