"""Stations in which any part meets any other."""

import numpy as np
import pytest
from hypothesis import assume, given, settings

import orbitq
from orbitq.markov.steady_state import steady_state
from orbitq.model.expressions.tape import Tape
from orbitq.stations.compiling import compile_model
from orbitq.stations.frame import Flow
from plain_solver import PlainStation, stationary
from stations import random_station, stations


@settings(max_examples=30)
@given(stations(finite=True, load=(0.2, 2)))
def test_finite_stations_agree_with_a_chain_written_out_state_by_state(model):
    result = orbitq.solve(model)
    assume(result.diagnostics["states"] < 700)
    for name, value in PlainStation(model).measures().items():
        assert result[name] == pytest.approx(value, rel=1e-9, abs=1e-13), name


@settings(max_examples=20)
@given(stations(finite=True, decades=8, load=(0.01, 3)))
def test_errors_cover_high_precision_arithmetic(model):
    result = orbitq.solve(model)
    assume(result.diagnostics["states"] < 150)
    for name, value in PlainStation(model).measures(precise=True).items():
        assert abs(result[name] - value) <= result.measures[name].error + 1e-100, name


@given(stations())
def test_flows_balance_and_match_a_plain_solver(model):
    process = compile_model(model)
    steady = steady_state(process, 1e-9, with_space=True)
    law, generator = steady.law.probabilities, steady.space.generator.matrix()
    assert law.min() >= 0
    assert np.all(np.abs(law @ generator) <= 1e-12 * (law * -generator.diagonal() + 1e-12 * law.max()))
    flows = [process.flow(Flow(name)) for name in ("offered", "served", "lost")]
    offered, served, lost = Tape(flows, len(process.axes)).evaluate(steady.states) @ law
    assert served + lost == pytest.approx(offered, rel=1e-8)
    if len(law) < 1200:
        assert law == pytest.approx(stationary(generator.toarray()), abs=1e-11)


@settings(max_examples=25)
@given(stations(decades=3, load=(0.3, 0.9)))
def test_the_error_at_a_loose_tolerance_covers_a_tight_answer(model):
    with orbitq.Limits(states=400_000):
        try:
            tight = orbitq.solve(model, tolerance=1e-10)
        except orbitq.LimitError:
            assume(False)
    for tolerance in (1e-2, 1e-5):
        for name, loose in orbitq.solve(model, tolerance=tolerance).measures.items():
            assert abs(loose.value - tight[name]) <= loose.error + tight.measures[name].error, name
            assert loose.error <= tolerance * abs(loose.value) + 1e-280


@pytest.mark.parametrize("seed", [103, 939])
def test_errors_cover_a_knock_on_effect_and_a_rare_phase_of_a_geometric_tail(seed):
    model = random_station(seed, decades=8, load=(0.9, 0.999))
    tight = orbitq.solve(model)
    for name, loose in orbitq.solve(model, tolerance=1e-5).measures.items():
        assert abs(loose.value - tight[name]) <= loose.error + tight.measures[name].error, name
