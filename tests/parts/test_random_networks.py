"""All parts, drawn at random, against a solver that lists the customers one by one."""

import math

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import orbitq
from networks import networks, random_network
from plain_solver import PlainStation, TooLargeError


def written_out(model, most):
    try:
        return PlainStation(model, most)
    except TooLargeError:
        assume(False)


def a_class(plain, which):
    """The name of a class, or None for all."""
    names = [None, *(each["name"] for each in plain.rules.classes if each)]
    return names[which % len(names)]


def solved(model, measures=(), **options):
    """The result with these measures, named m0, m1, ... A refusal must be one of the two that are known."""
    asked = model.model_copy(update={"measures": {f"m{k}": text for k, text in enumerate(measures)}})
    try:
        return orbitq.solve(asked, **options)
    except orbitq.NotApplicableError as error:
        refusal = str(error)
    assert "queue.order: " in refusal or ".preempts: " in refusal
    assert "simulate" in refusal
    return assume(False)


def assert_same(found, truths):
    assert set(found) == set(truths)
    for name, truth in truths.items():
        assert found[name] == pytest.approx(truth, rel=1e-9, abs=1e-12), name


@settings(max_examples=25)
@given(networks())
def test_every_built_in_measure(model):
    truths = written_out(model, 150).measures()
    assert_same({name: each.value for name, each in solved(model).measures.items()}, truths)


@settings(max_examples=15)
@given(networks(), st.integers(0, 3))
def test_waits_response_times_and_retries_by_class(model, which):
    plain = written_out(model, 80)
    name = a_class(plain, which)
    truths, of = plain.timed(name), f", {name}" if name else ""
    result = solved(model, [f"wait_quantile(0.9{of})", f"response_quantile(0.9{of})", *truths])
    for k, (text, truth) in enumerate(truths.items(), 2):
        assert result[f"m{k}"] == pytest.approx(truth, abs=1e-9), text
    for quantity, time in (("wait", result["m0"]), ("response", result["m1"])):
        followed = plain.followed(quantity, name)
        if time == math.inf:
            assert followed.ever() == pytest.approx(0, abs=1e-14)
        else:
            share = followed.within(time) / followed.ever()
            assert share == pytest.approx(0.9, abs=1e-7) or (time == 0 and share > 0.9), quantity


@settings(max_examples=10)
@given(networks())
def test_the_course_from_an_empty_station(model):
    assume(all(stream.rate is not None for stream in model.arrivals))
    plain = written_out(model, 100)
    solved(model)
    course = orbitq.transient(model, points=[1.5])
    assert_same(
        {name: row[0] for name, row in course.measures.items()}, plain.measures(law=plain.law_at(1.5))
    )


def assert_simulation_agrees(model, plain, which):
    """Three half-widths of a 95% interval are six standard errors."""
    timed = plain.timed(a_class(plain, which))
    asked = {f"m{k}": text for k, text in enumerate(timed)}
    simulated = orbitq.simulate(model.model_copy(update={"measures": asked}), horizon=3e4, seed=1, jobs=1)
    truths = plain.measures() | {name: timed[text] for name, text in asked.items()}
    assert set(simulated.measures) == set(truths)
    for name, truth in truths.items():
        found = simulated.measures[name]
        assert abs(found.value - truth) <= 3 * found.error + 3e-4, (asked.get(name, name), found, truth)


@settings(max_examples=25)
@given(networks(), st.integers(0, 3))
def test_simulation_agrees_also_where_there_is_no_exact_solution(model, which):
    assert_simulation_agrees(model, written_out(model, 150), which)


@pytest.mark.parametrize("seed", [244])
def test_models_that_once_went_wrong(seed):
    model = random_network(seed)
    found = {name: each.value for name, each in orbitq.solve(model).measures.items()}
    assert_same(found, (plain := PlainStation(model)).measures())
    assert_simulation_agrees(model, plain, 0)
