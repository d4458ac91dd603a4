"""Simulation against the exact solver and closed forms. Two half-widths are over four standard errors."""

import math
from collections import namedtuple
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings

import orbitq
from orbitq import Arrivals, Deterministic, Exponential, Negative, Orbit, Queue, Servers, Station
from orbitq.simulation.native.kinds import Addresses
from orbitq.simulation.native.programs import call
from orbitq.simulation.randomness import exponential, new_generators
from stations import stations


def near(result, name, truth, slack=0.0):
    estimate = result.measures[name]
    assert abs(estimate.value - truth) <= 2 * estimate.error + slack + 1e-9 * abs(truth), (
        name,
        estimate,
        truth,
    )
    assert estimate.error <= (0.15 * abs(truth) if truth else 1e-3), (name, estimate, truth)


def agree(model, **options):
    exact, simulated = orbitq.solve(model), orbitq.simulate(model, seed=1, jobs=1, **options)
    assert list(simulated.measures) == list(exact.measures)
    for name, truth in exact.measures.items():
        near(simulated, name, truth.value, truth.error)
    return exact, simulated


def poisson(rate, service, count=1, **parts):
    return Station(arrivals=[Arrivals(rate=rate)], servers=Servers(count=count, service=service), **parts)


def test_near_fails_on_an_error_that_would_cover_anything():
    with pytest.raises(AssertionError):
        near(SimpleNamespace(measures={"x": orbitq.Estimate(5, math.inf)}), "x", 1)


def test_a_storm_that_comes_and_goes_is_measured():
    agree(orbitq.load("retry_storm", demand=8, buffer=20), precision=0.05, budget=2e7)


@pytest.mark.parametrize("name", [name for name in orbitq.examples() if name != "retry_storm"])
def test_bundled_examples(name):
    exact, simulated = agree(orbitq.load(name), precision=0.05, budget=1e7)
    for variable, law in simulated.distributions.items():
        truth = np.cumsum(exact.distributions[variable])
        size = min(len(law), len(truth))
        assert law.sum() == pytest.approx(1)
        assert np.abs(np.cumsum(law)[:size] - truth[:size]).max() < 0.04


@settings(max_examples=15)
@given(stations())
def test_random_stations(station):
    agree(station, precision=0.03, budget=2e6)


LAWS = [
    (Deterministic(value=1), 0),
    (orbitq.Lognormal(mean=1, scv=2), 2),
    (orbitq.Gamma(mean=1, scv=3), 3),
    (orbitq.Gamma(mean=1, scv=0.3), 0.3),
    (orbitq.Uniform(low=0.5, high=1.5), 1 / 12),
    (orbitq.Empirical(values=[0, 0.3, 2.7]), 1.46),
]


@pytest.mark.parametrize(("law", "scv"), LAWS)
def test_retrial_queue_with_any_service(law, scv):
    load, retrial = 0.6, 0.5
    result = orbitq.simulate(poisson(load, law, orbit=Orbit(retrial_rate=retrial)), precision=0.02, seed=2)
    near(result, "mean_orbit", load**2 / (1 - load) * ((1 + scv) / 2 + 1 / retrial))
    near(result, "blocking_probability", load)
    assert result.measures["mean_orbit"].error <= 0.02 * result["mean_orbit"]
    assert result.warnings == []


@pytest.mark.parametrize(
    ("first_rate", "row", "slack"),
    [
        (0.5, (6.309, 6.233, 6.230), 0.003),
        (1, (7.411, 7.219, 7.160), 0.008),
        (1.5, (12.64, 11.90, 11.65), 0.045),
    ],
)
def test_table_3_of_the_hysteresis_paper(first_rate, row, slack):
    model = orbitq.load("hysteresis", first_rate=first_rate)
    laws = orbitq.Uniform(low=0, high=2), orbitq.Uniform(low=0.5, high=1.5), Deterministic(value=1)
    for law, truth in zip(laws, row, strict=True):
        variant = model.model_copy(update={"servers": Servers(count=3, service=law)})
        near(orbitq.simulate(variant, horizon=2e5, seed=3), "mean_queue", truth, slack)


def test_fixed_gaps():
    root = 0.5
    for _ in range(200):
        root = math.exp(-1.5 * (1 - root))
    station = Station(
        arrivals=[Arrivals(interarrival=Deterministic(value=1.5))],
        servers=Servers(service=Exponential(rate=1)),
        queue=Queue(),
    )
    near(orbitq.simulate(station, seed=4), "mean_wait", root / (1 - root))


def test_fixed_patience():
    """Barrer's formula for M/M/1 with a deadline for the start of service."""
    load, patience = 0.9, 2
    station = poisson(load, Exponential(rate=1), queue=Queue(patience=Deterministic(value=patience)))
    decay = math.exp(-(1 - load) * patience)
    near(
        orbitq.simulate(station, seed=5),
        "loss_probability",
        (1 - load) * load * decay / (1 - load**2 * decay),
    )


def test_a_timer_for_each_retry_equals_the_common_clock():
    orbit = {"constant_rate": 0.3, "abandon_rate": 0.05, "after_retry": 0.8}
    exact = orbitq.solve(poisson(1.8, Exponential(rate=1), 2, orbit=Orbit(retrial_rate=0.5, **orbit)))
    timed = poisson(1.8, Exponential(rate=1), 2, orbit=Orbit(delay=orbitq.Gamma(mean=2, scv=1), **orbit))
    result = orbitq.simulate(timed, seed=6)
    for name in exact.measures:
        near(result, name, exact[name])


def test_negative_customers_cut_fixed_services_short():
    station = poisson(3, Deterministic(value=1), negative=Negative(rate=2))
    held = (1 - math.exp(-2)) / 2
    result = orbitq.simulate(station, seed=7)
    near(result, "mean_busy", held / (held + 1 / 3))
    near(result, "throughput", math.exp(-2) / (held + 1 / 3))


def test_every_kind_of_measure():
    measures = {
        "spread": "var(in_system)",
        "top": "quantile(in_system, 0.9)",
        "soon": "wait_within(2)",
        "at_once": "wait_within(0)",
        "long": "wait_quantile(0.9)",
        "short": "wait_quantile(0.2)",
        "crowd": "time_to(in_system >= 3)",
        "ratio": "mean(queue) / prob(busy > 0)",
    }
    result = orbitq.simulate(
        poisson(0.5, Exponential(rate=1), queue=Queue(), measures=measures), seed=8, precision=0.02
    )
    truths = (2, 3, 1 - 0.5 / math.e, 0.5, 2 * math.log(5), 0, 22, 1)
    for name, truth in zip(measures, truths, strict=True):
        near(result, name, truth)
        assert result.measures[name].error <= 0.02 * result[name]


@settings(max_examples=5)
@given(stations(finite=True))
def test_waits_and_passages_of_random_stations(station):
    measures = {"soon": "wait_within(0.5)", "long": "wait_quantile(0.9)", "first": "time_to(busy > 0)"}
    agree(station.model_copy(update={"measures": measures}), precision=0.05, budget=2e7)


def test_a_chain_too_large_to_list():
    count = 40
    chain = orbitq.Chain(
        state={f"x{k}": orbitq.Variable(max=1) for k in range(count)},
        event=[
            orbitq.Event(name="flip", rate=f"3 if x{k} else 1", then={f"x{k}": f"1 - x{k}"})
            for k in range(count)
        ],
        measures={"flips": "rate(flip)", "spread": f"var({' + '.join(f'x{k}' for k in range(count))})"},
    )
    result = orbitq.simulate(chain, precision=0.05, seed=9)
    near(result, "flips", 1.5 * count)
    near(result, "spread", count * 3 / 16)
    near(result, "mean_x7", 0.25)


def test_arrivals_far_rarer_than_services_keep_their_digits():
    near(orbitq.simulate(poisson(1e-13, Exponential(rate=1), math.inf), seed=10), "mean_busy", 1e-13)


Draws = namedtuple("Draws", "generators sample")


def fill(w: object, until: float, most: int) -> int:
    for k in range(len(w.sample)):
        w.sample[k] = exponential(w.generators, 0)
    return 0


def test_exponential_numbers():
    from scipy.stats import chisquare

    sample = np.empty(2_000_000)
    call(fill, [Addresses(Draws(new_generators((1,), 1), sample))], 0.0, 0)
    edges = np.append(np.linspace(0, 10, 200), np.inf)
    assert chisquare(np.histogram(sample, edges)[0], -np.diff(np.exp(-edges)) * len(sample)).pvalue > 1e-3
