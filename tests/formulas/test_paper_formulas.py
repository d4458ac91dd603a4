"""The papers' formulas against the exact solver, the general methods, and the equations as printed."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from orbitq import formulas

FIRST, SECOND = [0.5, 0.3, 0.2], [0.2, 0.3, 0.5]
SWITCHING = [[-0.5, 0.2, 0.3], [0.1, -0.3, 0.2], [0.3, 0.2, -0.5]]


def shedding_station(servers, first_rate, second_rate, low, high, first, second):
    return orbitq.Station(
        arrivals=[
            orbitq.Arrivals(rate=first_rate, batch=first),
            orbitq.Arrivals(name="second", rate=second_rate, batch=second, shut_at=high, reopen_below=low),
        ],
        servers=orbitq.Servers(count=servers, service=orbitq.Exponential(rate=1)),
        queue=orbitq.Queue(),
    )


def assert_same_queue(found, exact):
    for name in ("mean_queue", "mean_in_system", "mean_wait", "throughput", "loss_probability"):
        assert getattr(found, name) == pytest.approx(exact[name], rel=1e-8, abs=1e-13), name
    second = exact["second_blocking_probability"]
    assert found.second_loss_probability == pytest.approx(second, rel=1e-8, abs=1e-13)
    shared = min(len(found.distribution), len(exact.distributions["in_system"]))
    assert found.distribution[:shared] == pytest.approx(exact.distributions["in_system"][:shared], abs=1e-9)
    assert found.distribution.sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    "case",
    [
        (3, 0.5, 4, 7, 12),
        (3, 1.5, 3, 7, 207),
        (3, 0.5, 0.8, 7, 207),
        (3, 1, 1, 3, 3),
        (1, 0, 2, 1, 2),
        (10_000, 5_000, 700, 10_010, 10_210),
    ],
)
def test_hysteresis_against_the_exact_solver(case):
    keys = dict(zip(("first_rate", "second_rate", "reopen_below", "shut_at"), case[1:], strict=True))
    batches = formulas.hysteresis(case[0], **keys, service_rate=1, first_batch=FIRST, second_batch=SECOND)
    assert_same_queue(batches, orbitq.solve(shedding_station(*case, FIRST, SECOND)))
    single = formulas.hysteresis_single(case[0], **keys, service_rate=1)
    assert_same_queue(single, orbitq.solve(shedding_station(*case, [1], [1])))


@given(st.integers(1, 300), st.floats(0, 0.95), st.floats(0, 30), st.integers(0, 20), st.integers(0, 400))
@settings(derandomize=True, max_examples=40, deadline=None)
def test_the_explicit_form_is_the_recurrence(servers, first, second, gap, band):
    keys = {"first_rate": first * servers, "second_rate": second * servers, "service_rate": 1}
    keys |= {"reopen_below": servers + gap, "shut_at": servers + gap + band}
    explicit, recurrence = formulas.hysteresis_single(servers, **keys), formulas.hysteresis(servers, **keys)
    assert explicit.mean_queue == pytest.approx(recurrence.mean_queue, rel=1e-9, abs=1e-250)
    shut = servers + gap + band
    assert explicit.normal[:shut] == pytest.approx(recurrence.normal[:shut], rel=1e-9, abs=1e-250)


@pytest.mark.parametrize(("first", "mean_queue"), [(0.5, 6.4438), (1, 7.8281), (1.5, 14.4815)])
def test_hysteresis_meets_the_printed_equations(first, mean_queue):
    second, n, low, high = 4.5 - first, 3, 7, 12
    found = formulas.hysteresis(
        n,
        first_rate=first,
        second_rate=second,
        service_rate=1,
        reopen_below=low,
        shut_at=high,
        first_batch=FIRST,
        second_batch=SECOND,
    )
    assert found.mean_queue == pytest.approx(mean_queue, abs=5e-5)
    p, q = found.normal[:high], found.overload
    sizes = np.pad((first * np.array(FIRST) + second * np.array(SECOND)) / n, (1, high))
    for i in range(low, high - 1):  # (8)
        assert p[i + 1] == pytest.approx((1 + 4.5 / n) * p[i] - p[:i] @ sizes[i:0:-1], rel=1e-12)
    numerator = np.zeros(high + 5)  # (19)
    numerator[low] = n * q[low]
    for k in range(high):
        numerator[high + 1] -= second * p[k] * sum(SECOND[high - 1 - k :])
        for size, chance in enumerate(FIRST, 1):
            numerator[k + size + 1] -= first * p[k] * chance * (k + size >= high)
    slope, bend = (np.polynomial.Polynomial(numerator).deriv(order)(1) for order in (1, 2))
    spare = n - first * 1.7
    derivative = -(spare * bend + first * (1.7 + 3.5) * slope) / (2 * spare**2)  # (20)
    assert derivative == pytest.approx(q @ np.arange(len(q)), rel=1e-10)


@pytest.mark.parametrize(("places", "arrival"), [(1, 2), (20, 2), (500, 20), (200, 0.1)])
def test_variable_rate_against_the_exact_solver(places, arrival):
    speeds = [1.5 if i <= 4 else 2 if i <= 14 else 2.5 for i in range(1, places + 2)]
    found = formulas.variable_rate(arrival_rate=arrival, retrial_rate=1, service_rates=speeds)
    exact = orbitq.solve(orbitq.load("variable_rate_threshold", places=places, arrival=arrival))
    phases, orbits = exact.joint.states.T
    assert found.joint[phases, orbits] == pytest.approx(exact.joint.probabilities, rel=1e-9, abs=1e-100)
    assert found.busy[-1] == pytest.approx(exact["full"], rel=1e-9, abs=1e-100)
    assert found.mean_orbit == pytest.approx(exact["mean_orbit"], rel=1e-10)


def test_variable_rate_is_theorem_1_as_printed():
    arrival, retrial, m = Fraction(2), Fraction(3, 2), 6
    mu = {i: Fraction(i + 3, 3) for i in range(1, m + 2)}
    beta, kappa = {i: arrival / (arrival + mu[i]) for i in mu}, -arrival / retrial

    def a(i, gap):
        return (arrival + mu[i]) / mu[i] * (beta[i] ** (gap + 1) * math.prod(range(i, i + gap)) - kappa**gap)

    def d(k):
        middle = arrival**2 * beta[k] ** (m - k) / (m * retrial * mu[m + 1])
        last = arrival / retrial * sum(beta[k] ** gap / (gap + k) for gap in range(m - k + 1))
        return ((arrival + mu[k]) / mu[k] + middle + last) / (math.factorial(k - 1) * mu[k])

    big = {}
    for j in range(1, m + 1):
        big[j] = sum(a(k, j - k) * big[k] for k in range(1, j)) + arrival * kappa ** (j - 1)
    empty = 1 / (1 + sum(d(k) * big[k] for k in big))
    found = formulas.variable_rate(arrival_rate=2, retrial_rate=1.5, service_rates=list(mu.values()))
    assert found.idle[0] == pytest.approx(float(empty), rel=1e-13)
    for i in range(1, m + 1):
        expected = empty * beta[i] ** (m - i) * big[i] / (math.factorial(i - 1) * mu[i])
        assert found.joint[i, m - 1] == pytest.approx(float(expected), rel=1e-13)


def merged_feedback(model):
    keys = dict(orbitq.load("feedback").parameters) | model
    return formulas.feedback(arrival_rates=keys.pop("arrival"), generator=keys.pop("switching"), **keys)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"threshold": 0, "divert": 1},
        {"fast_places": 4, "slow_places": 3, "arrival": [80, 30, 5]},
        {"fast_places": 2, "slow_places": 1},
        {"fast_places": 500, "arrival": [48, 60, 5], "divert": 0.5},
        {"slow_places": 500, "slow_rate": 5},
    ],
)
def test_feedback_is_the_general_merging(changes):
    found = merged_feedback(changes)
    general = orbitq.solve(orbitq.load("feedback", **changes), method="merging")
    for name in ("mean_fast", "mean_slow", "diverted_rate", "loss_probability"):
        assert getattr(found, name) == pytest.approx(general[name], rel=1e-8, abs=1e-14), name
    for row in np.argsort(-general.joint.probabilities)[:30]:
        chance = general.joint.probabilities[row]
        assert found.probability(*general.joint.states[row]) == pytest.approx(chance, rel=1e-8)


def test_feedback_is_exact_in_the_limit_of_rare_changes_of_class():
    changes = {"fast_done": 1 - 1e-5, "slow_done": 1e-5, "divert": 1e-5}
    changes["switching"] = (1e-10 * np.array(SWITCHING)).tolist()
    exact = orbitq.solve(orbitq.load("feedback", **changes))
    for name in ("mean_fast", "mean_slow", "diverted_rate"):
        assert getattr(merged_feedback(changes), name) == pytest.approx(exact[name], rel=1e-4)


def test_feedback_says_when_only_the_approximation_fails():
    with pytest.raises(orbitq.NotApplicableError, match="approximation has no steady state"):
        merged_feedback({"arrival": [80, 30, 5]})


@pytest.mark.parametrize(("scv", "mean_orbit"), [(1, 6.4), (4, 11.2), (25, 44.8)])
def test_mg1_retrial(scv, mean_orbit):
    found = formulas.mg1_retrial(arrival_rate=0.8, mean_service=1, service_scv=scv, retrial_rate=1)
    station = orbitq.Station(
        arrivals=[orbitq.Arrivals(rate=0.8)],
        servers=orbitq.Servers(service=orbitq.Moments(mean=1, scv=scv)),
        orbit=orbitq.Orbit(retrial_rate=1),
    )
    assert found.mean_orbit == pytest.approx(mean_orbit)
    assert found.mean_wait == pytest.approx(orbitq.solve(station)["mean_wait"], rel=1e-8)


H2 = {"probabilities": [0.4, 0.6], "rates": [0.5, 3]}


def test_hyperexponential_retrial_is_the_limit_of_the_exact_answer():
    found = formulas.hyperexponential_retrial(5, arrival_rate=4, **H2)
    exact = orbitq.solve(orbitq.load("hyperexponential_retrial", retrial=0.001))
    assert found.busy == pytest.approx(exact.distributions["busy"], abs=2e-4)
    assert found.total_retrial_rate == pytest.approx(0.001 * exact["mean_orbit"], rel=3e-3)
    fluid = orbitq.solve("hyperexponential_retrial", method="fluid")
    assert found.total_retrial_rate == pytest.approx(fluid.diagnostics["kappa"], rel=1e-10)
    there = (fluid.joint.states[:, :2] == [3, 1]).all(axis=1)
    assert found.probability(3, 1) == pytest.approx(fluid.joint.probabilities[there].sum(), rel=1e-9)


@pytest.mark.parametrize("arrival", [0, 1, 9_000, 9_990, 9_999.999])
def test_ten_thousand_servers_carry_the_whole_load(arrival):
    found = formulas.hyperexponential_retrial(10_000, arrival_rate=arrival, **H2)
    assert found.busy @ np.arange(10_001) == pytest.approx(arrival, rel=1e-12)
    assert found.total_retrial_rate == pytest.approx(
        (arrival + found.total_retrial_rate) * found.busy[-1], rel=1e-9, abs=0
    )


def test_the_corrected_shape_converges_and_the_printed_one_does_not():
    def distances(saturation):
        rates = saturation * 1.5 * np.array([0.840, 0.992, 1.145])
        law = formulas.negative_customers(
            arrival_rates=rates, generator=SWITCHING, service_rate=1, negative_rate=0.5, retrial_rate=1
        )
        assert law.capacity == 1.5
        printed = replace(law, shape=1 + (law.shape - 1) / law.capacity).distribution
        exact = orbitq.solve(orbitq.load("negative_customers", saturation=saturation)).distributions["orbit"]
        size = min(len(exact), len(printed))
        return [np.abs(np.cumsum(each[:size] - exact[:size])).max() for each in (law.distribution, printed)]

    assert distances(0.99) == pytest.approx([0.012, 0.13], rel=0.05)
    corrected, printed = distances(0.998)
    assert corrected < 0.003
    assert printed > 0.13


def test_the_gamma_law_of_a_plain_retrial_queue():
    law = formulas.negative_customers(arrival_rates=[1.8], service_rate=2, negative_rate=0, retrial_rate=0.5)
    assert (law.capacity, law.shape, law.rate) == pytest.approx((1, 5, 0.1))


def test_refusals():
    queue = {"first_rate": 1, "second_rate": 1, "service_rate": 1, "reopen_below": 4, "shut_at": 6}
    stream = {"arrival_rates": [0.1, 0.2], "service_rate": 1, "negative_rate": 0, "retrial_rate": 1}
    with pytest.raises(orbitq.UnstableError, match="first stream alone"):
        formulas.hysteresis(1, **queue)
    with pytest.raises(orbitq.InputError, match="servers <= reopen_below"):
        formulas.hysteresis(5, **queue)
    with pytest.raises(orbitq.InputError, match="first_batch: the probabilities sum"):
        formulas.hysteresis(2, **queue, first_batch=[0.5, 0.2])
    with pytest.raises(orbitq.InputError, match="service_rates"):
        formulas.variable_rate(arrival_rate=1, retrial_rate=1, service_rates=[1, 0])
    with pytest.raises(orbitq.UnstableError):
        formulas.hyperexponential_retrial(5, arrival_rate=5.1, **H2)
    for generator in (None, [[-1, 2], [1, -1]], [[0, 0], [0, 0]], "text"):
        with pytest.raises(orbitq.InputError, match=r"^generator"):
            formulas.negative_customers(**stream, generator=generator)
