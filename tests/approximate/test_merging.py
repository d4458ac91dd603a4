import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from orbitq import formulas
from orbitq.studies.compare.distances import kolmogorov

METHODS = ("merging", "projected-merging")
SWITCHING = np.array([[-34, 20, 14], [18, -32, 14], [4, 16, -20]])


def merged_by(model, *by):
    return model.model_copy(update={"merging": orbitq.Merging(by=by)})


def stationary(rates):
    system = np.column_stack([rates - np.diag(rates.sum(axis=1)), np.ones(len(rates))])
    return np.linalg.lstsq(system.T, np.eye(len(rates) + 1)[-1])[0]


@given(st.integers(0, 10_000), st.booleans())
@settings(derandomize=True, max_examples=10, deadline=None)
def test_two_levels_against_dense_algebra(seed, projected):
    rates = np.random.default_rng(seed).uniform(0.1, 1, (2, 3, 2, 2, 3, 2))
    chain = orbitq.Chain(
        state={"z": {"max": 1}, "b": {"max": 2}, "a": {"max": 1}},
        parameters={"table": rates.reshape(12, 12)},
        event=[
            {"rate": f"table[6 * a + 2 * b + z][{k}]", "then": {"a": a, "b": b, "z": z}}
            for k, (a, b, z) in enumerate(itertools.product(range(2), range(3), range(2)))
        ],
        merging={"by": ["a", "b"]},
    )
    within = np.einsum("abzABZ->abzZ" if projected else "abzabZ->abzZ", rates)
    inner = np.array([[stationary(each) for each in row] for row in within])
    between = np.einsum("abz,abzABZ->abB" if projected else "abz,abzaBZ->abB", inner, rates)
    middle = np.array([stationary(each) for each in between])
    outer = stationary(np.einsum("ab,abz,abzABZ->aA", middle, inner, rates))
    joint = orbitq.solve(chain, method=METHODS[projected]).joint
    z, b, a = joint.states.T
    assert joint.probabilities == pytest.approx(outer[a] * middle[a, b] * inner[a, b, z], rel=1e-10)


def test_the_means_of_the_fast_queue():
    means = [orbitq.solve("feedback", method=method)["mean_fast"] for method in METHODS]
    assert means == pytest.approx([0.2438, 0.1845], abs=5e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_error_falls_as_changes_of_class_slow_down(method):
    errors = []
    for slowness in (1, 0.1, 0.01):
        rare = {"fast_done": 1 - 0.2 * slowness, "slow_done": 0.4 * slowness, "divert": 0.1 * slowness}
        model = orbitq.load("feedback", switching=SWITCHING * slowness**2, **rare)
        merged, exact = orbitq.solve(model, method=method), orbitq.solve(model)
        errors.append(max(abs(merged[name] / exact[name] - 1) for name in ("mean_fast", "mean_slow")))
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[2] < 0.01


def test_a_station_merged_by_its_phase_is_a_mixture_of_steady_stations():
    model = orbitq.load("negative_customers", saturation=0.8)
    means = [
        formulas.mg1_retrial(
            arrival_rate=1.2 * rate, mean_service=1 / 1.5, service_scv=1, retrial_rate=1
        ).mean_orbit
        for rate in (0.840, 0.992, 1.145)
    ]
    merged = orbitq.solve(merged_by(model, "phase"), method="merging")
    assert merged["mean_orbit"] == pytest.approx(np.dot([0.275, 0.4, 0.325], means), rel=1e-8)


def test_projected_merging_by_the_orbit_runs_the_phases_as_the_fluid_does():
    model = merged_by(orbitq.load("hyperexponential_retrial", retrial=0.01), "orbit")
    merged, exact = orbitq.solve(model, method="projected-merging"), orbitq.solve(model)
    assert merged["mean_orbit"] == pytest.approx(exact["mean_orbit"], rel=0.01)
    assert kolmogorov(merged.distributions["busy"], exact.distributions["busy"]) < 0.002


@pytest.mark.parametrize("method", METHODS)
def test_a_sum_that_is_a_chain_of_its_own_is_merged_exactly(method):
    model = orbitq.Station(
        arrivals=[{"rate": 2.5}],
        servers={"count": 3, "service": orbitq.Exponential(rate=1)},
        queue={},
        merging={"by": ["in_station"]},
    )
    expected = formulas.erlang_c(3, arrival_rate=2.5, service_rate=1).mean_queue
    assert orbitq.solve(model, method=method)["mean_queue"] == pytest.approx(expected, rel=1e-9)


def test_a_class_that_falls_apart_is_merged_part_by_part():
    chain = orbitq.Chain(
        state={"on": {"max": 1}, "kind": {"max": 1}},
        event=[
            {"when": "on == 0", "rate": "1 + 2 * kind", "then": {"on": 1}},
            {"when": "on == 1", "rate": 1e-6, "then": {"on": 0}},
            {"when": "on == 1", "rate": 1, "then": {"kind": "1 - kind"}},
        ],
        merging={"by": ["on"]},
        measures={"share": "prob(on == 0 and kind == 0) / prob(on == 0)"},
    )
    merged = orbitq.solve(chain, method="merging")
    assert merged["share"] == pytest.approx(0.75)
    assert "within the class on = 0 do not reach each other" in merged.warnings[0]


@pytest.mark.parametrize(
    ("model", "where"),
    [
        (orbitq.load("feedback", arrival=[80, 30, 5]), "phase = 0, slow = ., fast"),
        (orbitq.load("feedback", arrival=[48, 30, 5]), "phase = 0, slow = ., fast"),
        (orbitq.load("feedback", slow_rate=8), "phase = 0, slow"),
        (merged_by(orbitq.load("negative_customers"), "phase"), "phase = 2, orbit"),
    ],
)
def test_no_steady_state_for_the_approximation_alone(model, where):
    message = (
        f"approximation has no steady state, although the system has one: within the class {where} grows"
    )
    with pytest.raises(orbitq.NotApplicableError, match=message):
        orbitq.solve(model, method="merging")


def test_a_merged_chain_whose_rates_grow_can_still_escape():
    model = merged_by(orbitq.load("negative_customers"), "phase", "orbit")
    with pytest.raises(orbitq.NotApplicableError, match="within the class phase = 2, orbit grows"):
        orbitq.solve(model, method="projected-merging")


def test_a_long_tail_is_not_taken_for_an_escape():
    keys = {
        "fast_rate": 60,
        "slow_rate": 500,
        "fast_done": 0.8,
        "slow_done": 0.4,
        "divert": 0.1,
        "threshold": 2,
    }
    merged = orbitq.solve(orbitq.load("feedback", arrival=[47.7], switching=[[0]], **keys), method="merging")
    assert merged["mean_fast"] == pytest.approx(
        formulas.feedback(arrival_rates=[47.7], **keys).mean_fast, rel=1e-9
    )


def test_wrong_classes_name_the_choices():
    model = orbitq.load("negative_customers")
    with pytest.raises(orbitq.NotApplicableError, match=r"Add \[merging\].*busy, orbit.*phase"):
        orbitq.solve(model, method="merging")
    with pytest.raises(orbitq.InputError, match=r"'fase' is not one of busy, .*Did you mean 'phase'"):
        orbitq.solve(merged_by(model, "fase"), method="merging")
    with pytest.raises(orbitq.InputError, match="twice"):
        orbitq.solve(merged_by(model, "phase", "phase"), method="merging")


def test_a_class_with_two_ends_is_refused():
    chain = orbitq.Chain(
        state={"outer": {"max": 1}, "inner": {"max": 2}},
        event=[
            {"for": {"end": [1, 2]}, "when": "inner == 0", "rate": 1, "then": {"inner": "end"}},
            {"rate": 1, "then": {"outer": "1 - outer", "inner": 0}},
        ],
        merging={"by": ["outer"]},
    )
    with pytest.raises(
        orbitq.NotApplicableError, match=r"within the class outer = . there are several closed"
    ):
        orbitq.solve(chain, method="merging")
