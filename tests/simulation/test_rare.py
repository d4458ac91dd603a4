"""Splitting against exact passage times, and runs from overload against models with one regime or two."""

import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import orbitq
from orbitq import Arrivals, Chain, Event, Exponential, Node, Orbit, Queue, Servers, Station, Variable
from orbitq.model.expressions.evaluation import evaluate
from orbitq.model.expressions.terms import substitute, truth, variable
from orbitq.simulation.rare.scores import distance

SERVICE = (Path(__file__).parents[1] / "data" / "service.toml").read_text()


def station(rate, count=1, service=None, **parts):
    servers = Servers(count=count, service=service or Exponential(rate=1))
    return Station(arrivals=[Arrivals(rate=rate)], servers=servers, **parts)


def walk(up, down, **bounds):
    events = [Event(rate=up, then={"n": "n + 1"}), Event(when="n > 0", rate=down, then={"n": "n - 1"})]
    return Chain(state={"n": Variable(**bounds)}, event=events)


def asking(model, condition):
    return model.model_copy(update={"measures": {"t": f"time_to({condition})"}})


def stage(rate, **keys):
    return Node(servers=Servers(service=Exponential(rate=rate)), queue=Queue(), **keys)


@pytest.mark.parametrize(
    ("model", "condition", "budget"),
    [
        (walk(0.5, 1), "n == 48", 2e7),  # 1.1e15
        (station(0.02, queue=Queue()), "in_system >= 5", 2e7),  # by a single long service
        (walk("1e-3 * (4 - n)", 1, max=4), "n == 4", 2e7),  # by rare steps
        (station(4, 14, queue=Queue()), "queue >= 4", 3e7),  # whose distance is flat at first
        (station(2, 5, orbit=Orbit(retrial_rate=1)), "orbit >= 12 and busy == 5", 3e7),
        (station(0.2, service=orbitq.Moments(mean=1, scv=3), queue=Queue()), "queue >= 20", 3e7),
        (
            Station(arrivals=[Arrivals(rate=1)], stations={"a": stage(2, next="b"), "b": stage(4)}),
            "b_queue >= 9",
            4e7,
        ),
        (orbitq.load("retry_storm", attempts=1.5), "backlog == buffer", 3e7),
    ],
)
def test_rare_passages(model, condition, budget):
    model = asking(model, condition)
    exact = orbitq.transient(model, points=[0], measures=["t"], tolerance=1e-4)["t"][0]
    estimate = orbitq.simulate(model, precision=0.25, horizon=100, budget=budget, seed=1).measures["t"]
    assert exact > 2e5
    assert abs(estimate.value - exact) <= 1.3 * estimate.error < 0.7 * exact


def test_a_rare_passage_with_a_law_that_has_a_memory():
    """The count must rise within one service: by Poisson events in a lognormal time. A cycle takes 2."""
    from scipy import integrate, stats

    law, sigma = orbitq.Lognormal(mean=1, scv=0.5), math.sqrt(math.log(1.5))
    model = Station(
        state={"seen": Variable()},
        arrivals=[Arrivals(rate=1)],
        servers=Servers(service=law, on_finish={"seen": 0}),
        event=[Event(when="busy", rate=1, then={"seen": "seen + 1"})],
        measures={"t": "time_to(seen >= 30)"},
    )
    density = stats.lognorm(sigma, scale=math.exp(-(sigma**2) / 2)).pdf
    chance = integrate.quad(
        lambda time: density(time) * stats.poisson.sf(29, time), 0, 500, points=[25], epsabs=0
    )[0]
    estimate = orbitq.simulate(model, precision=0.25, horizon=100, budget=4e7, seed=1).measures["t"]
    assert abs(estimate.value - 2 / chance) <= 1.3 * estimate.error < 1.5 / chance


def test_the_time_to_tip_of_an_independent_simulator():
    model = orbitq.loads(SERVICE.replace('"exponential", mean', '"deterministic", value'), demand=7)
    result = orbitq.simulate(
        asking(model, "in_station >= 60"), precision=0.3, horizon=100, budget=4e7, seed=1
    )
    assert abs(result["t"] - 1.8e6) < result.measures["t"].error + 5e5 < 1.5e6


@pytest.mark.parametrize(
    "model",
    [
        Chain(
            state={"queue": Variable()},
            event=[
                Event(rate=0.5, then={"queue": "queue + 1"}),
                Event(when="queue > 0", rate=1, then={"queue": "queue - 1"}),
                Event(rate=1e-8, then={"queue": "queue + 99"}),
            ],
        ),
        station(0.5, queue=Queue(), absences=[orbitq.Absence(busy_rate=1e-8, length=Exponential(mean=1e3))]),
        station(
            0.5,
            service=orbitq.Hyperexponential(probabilities=[1 - 1e-8, 1e-8], rates=[1, 1e-3]),
            queue=Queue(),
        ),
    ],
)
def test_a_rare_jump_that_would_come_first_leaves_no_interval(model):
    result = orbitq.simulate(asking(model, "queue >= 30"), precision=0.5, horizon=100, budget=1.5e7, seed=1)
    assert result.measures["t"].error == math.inf
    assert "may well come first" in result.warnings[0]


def test_a_passage_that_splitting_cannot_reach_has_no_interval():
    result = orbitq.simulate(asking(walk(0.5, 1), "n * n == 50"), seed=1, budget=2e6, precision=0.1)
    assert result.measures["t"].error == math.inf
    assert "lower bound" in result.warnings[0]
    assert "short beside time_to(n * n == 50)" in result.warnings[1]


conditions = st.recursive(
    st.sampled_from(["x >= 3", "x + y > 4", "y == 2", "x != y", "y < 1", "x"]),
    lambda parts: (
        st.builds("({}) and ({})".format, parts, parts)
        | st.builds("({}) or ({})".format, parts, parts)
        | st.builds("not ({})".format, parts)
    ),
    max_leaves=4,
)


@given(conditions)
def test_the_distance_is_zero_just_where_the_condition_holds(text):
    condition = truth(evaluate(text, {"x": variable(0), "y": variable(1)}))
    for x, y in np.ndindex(5, 4):
        holds, gap = substitute([condition, distance(condition)], {0: float(x), 1: float(y)})
        assert (gap == 0) == bool(holds)


@pytest.mark.parametrize("options", [{"budget": 2e7}, {"horizon": 1e4}])
def test_two_regimes_are_both_within_the_interval(options):
    model = orbitq.load("retry_storm", backoff=5).model_copy(
        update={"measures": {"goodput": "rate(answered)"}}
    )
    result = orbitq.simulate(model, seed=1, **options)
    regimes = result.diagnostics["regimes"]
    assert "two regimes" in result.warnings[0]
    assert regimes["calm"]["goodput"]["value"] > 5.4 > 0.1 > regimes["overload"]["goodput"]["value"]
    for name, exact in orbitq.solve(model, tolerance=1e-4).measures.items():
        assert abs(result[name] - exact.value) <= result.measures[name].error
    assert "calm" in repr(result)


def test_a_storm_needs_a_surge_as_large_as_the_service():
    model = orbitq.loads(SERVICE, demand=5000, workers=200, mean_service=0.03, places=10_000, timeout=1)
    result = orbitq.simulate(model, horizon=10, seed=1)
    assert result.diagnostics["regimes"]["overload"]["success_probability"]["value"] < 0.01


def test_a_calm_that_cannot_last_is_refused():
    with pytest.raises(orbitq.UnstableError, match="began in overload kept growing"):
        orbitq.simulate(orbitq.loads(SERVICE, places=math.inf, demand=4), precision=0.1, budget=2e7, seed=1)


@pytest.mark.parametrize(
    "model",
    [
        station(0.9, queue=Queue()),
        station(0.8, orbit=Orbit(retrial_rate=0.05)),
        station("0.1 * (8 - in_system)", queue=Queue()),
        orbitq.loads(SERVICE, attempts=1),
        walk("0.5 * (n < 9) + 0.1 * (20 - n) * (n >= 9)", 1),
    ],
)
def test_one_regime_is_not_taken_for_two(model):
    for seed in range(3):
        result = orbitq.simulate(model, precision=0.1, seed=seed, budget=1e7)
        assert result.diagnostics["recovered_from"] >= 8
        assert not any("regime" in each or "spell" in each for each in result.warnings)


def test_flows_over_time_are_those_of_the_exact_transient():
    model = station(60, 50, queue=Queue(capacity=3))
    exact = orbitq.transient(model, until=6, points=4)
    curves = orbitq.simulate(model, horizon=6, points=4, precision=0.06, seed=1).transient
    for name in ("throughput", "blocking_probability"):
        assert (np.abs(curves.measures[name] - exact[name])[1:] <= 1.5 * curves.errors[name][1:]).all()
    assert curves.errors["throughput"].max() < 0.1 * exact["throughput"].max()
