"""Verdicts rest on a Lyapunov function, and the cut-offs go wherever the chain lingers."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import orbitq
from building import assert_covers, birth_death, chain, station
from known_chains import known_chain
from orbitq.markov.stability import assess
from orbitq.markov.stability.certificates import Stable
from orbitq.markov.stability.covering.enclosure import Enclosure
from orbitq.markov.stability.covering.ratios import TooLargeError
from orbitq.markov.warm_start import WarmStart
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import apply, select, variable
from orbitq.simulation.analysis.overload import Overload
from orbitq.stations.compiling import compile_model
from orbitq.stations.station import lay_out
from stations import stations


def case(name, **parameters):
    return orbitq.load(Path(__file__).parents[1] / f"data/chains/{name}.toml", **parameters)


def is_stable(model):
    """True or False if that is proven, and None if not."""
    try:
        return assess(compile_model(model)).stable or None
    except orbitq.UnstableError:
        return False


def total_weights(slowing=60, patience=0.002):
    """In far_mode.toml the total is a birth-death chain. These are the weights of the totals from 1 up."""
    n = np.arange(1.0, 3000)
    return n, np.cumprod(0.8 / (2 / (1 + (n / slowing) ** 4) + patience * n))


@pytest.mark.parametrize(
    ("model", "truths"),
    [
        (case("two_class_retrial"), {"mean_o1": 12.6, "mean_o2": 0.42, "load": 0.8}),
        (case("collisions", lam=0.3, sg=1), {"mean_orbit": 0.9}),
        (case("collisions"), {"mean_orbit": 17.6}),
        (case("tandem_two_orbits"), {"mean_o1": 2.7}),
    ],
)
def test_models_from_the_literature(model, truths):
    result = orbitq.solve(model, tolerance=1e-7)
    assert (result.diagnostics["stability"], result.warnings) == ("proven", [])
    for name, truth in truths.items():
        assert_covers(result.measures[name], truth, 1e-7)


def test_two_classes_are_stable_exactly_below_load_one():
    for l1, l2, t1, t2 in itertools.product((1, 6, 8.5), (0.1, 0.2, 0.7), (0.05, 5), (50,)):
        assert is_stable(case("two_class_retrial", l1=l1, l2=l2, t1=t1, t2=t2)) == (l1 / 10 + l2 < 1)


def test_simulate_and_sweep_give_the_same_verdict():
    model = case("two_class_retrial")
    load = orbitq.simulate(model, seed=1, precision=0.2).measures["load"]
    assert abs(load.value - 0.8) < 2 * load.error < 0.1
    table = orbitq.sweep(model, over={"l1": [1, 6, 8, 9]}, tolerance=1e-4, jobs=1)
    assert [row["status"] for row in table.rows] == ["ok", "ok", "unstable", "unstable"]


@pytest.mark.parametrize(
    ("model", "far_mode"),
    [
        (birth_death(1, "0.5 if 200 <= n < 420 else 2"), True),
        (case("far_mode"), True),
        (birth_death(1, "0.5 if n < 20 else 2"), False),
        (case("tandem_two_orbits"), False),
    ],
)
def test_a_simulation_warns_of_a_mode_that_it_never_reached(model, far_mode):
    warnings = [each for each in orbitq.simulate(model, seed=1, precision=0.3).warnings if "regime" in each]
    assert ["has two regimes" in each for each in warnings] == [True] * far_mode


def test_the_drift_shows_a_mode_that_no_surge_reached(monkeypatch):
    monkeypatch.setattr("orbitq.simulation.analysis.long_run.probe", lambda *_: Overload())
    [warning] = orbitq.simulate(case("far_mode"), seed=1, precision=0.3).warnings
    assert "second regime near (x = " in warning


@pytest.mark.parametrize("model", ["feedback", "call_center"])
def test_a_crowd_that_drains_for_longer_than_the_budget_is_no_second_regime(model):
    assert not [each for each in orbitq.simulate(model, seed=1, budget=1e5).warnings if "regime" in each]


def test_the_message_names_a_sum_that_grows():
    with pytest.raises(orbitq.UnstableError, match=r"a \+ b \+ c \+ d grows.*at least 0\.3333 "):
        orbitq.solve(case("rybko_stolyar"))
    with pytest.raises(orbitq.UnstableError, match=r"orbit grows.*at least 0\.1 "):
        orbitq.solve(case("collisions", lam=0.6))
    with pytest.raises(orbitq.UnstableError, match="orbit wanders"):
        orbitq.solve(case("collisions", lam=0.5))


def test_heavy_load_finds_the_capacity_under_collisions():
    result = orbitq.solve(case("collisions", lam=0.499), method="heavy-load")
    assert result.diagnostics["capacity_rate"] == pytest.approx(0.5)
    assert result["mean_orbit"] == pytest.approx(2 * 0.499**2 * 11 / 0.002, rel=0.01)


def test_a_far_mode_of_two_variables_decides_the_mean():
    n, weights = total_weights()
    result = orbitq.solve(case("far_mode"), tolerance=1e-6)
    assert (result.diagnostics["stability"], result.warnings) == ("proven", [])
    assert result["n"] == pytest.approx(n @ weights / (1 + weights.sum()), rel=1e-9)


def test_a_far_mode_decides_a_passage_time():
    model = case("far_mode", K=25, th=0.004).model_copy(update={"measures": {"t": "time_to(x + y == 0)"}})
    [time] = orbitq.transient(model, points=[0], start={"x": 1}, measures=["t"], tolerance=1e-6)["t"]
    assert time == pytest.approx(total_weights(25, 0.004)[1].sum() / 0.8, rel=1e-6)


def test_a_sweep_meets_a_far_mode_that_its_first_point_lacks():
    table = orbitq.sweep(case("far_mode", K=20), over={"th": [0.2, 0.005]}, tolerance=1e-6, jobs=1)
    for row in table.rows:
        n, weights = total_weights(20, row["th"])
        assert row["n"] == pytest.approx(n @ weights / (1 + weights.sum()), rel=1e-6)


def test_a_mode_that_is_too_far_to_reach_is_named():
    with pytest.raises(orbitq.LimitError, match=r"may be a second mode.*x = \d{5}"):
        orbitq.solve(case("far_mode", th=2e-5))


def periodic(factor="1"):
    """Two walks whose rates alternate, which no enclosure can tell apart."""
    events = [(True, f"(4 if {v} % 2 == 0 else 0.03) * {factor}", {v: f"{v} + 1"}) for v in "xy"]
    return chain("x y", *events, *((f"{v} > 0", 1, {v: f"{v} - 1"}) for v in "xy"))


def test_without_a_certificate_the_answer_says_what_it_assumes():
    result = orbitq.solve(birth_death("4 if n % 2 == 0 else 0.125", 1))
    [warning] = result.warnings
    assert result.diagnostics["stability"] == "assumed"
    assert warning.startswith("Stability is assumed") and "give n a `max`" in warning


def test_without_a_certificate_the_drift_is_followed_from_far_starts():
    result = orbitq.solve(periodic("(1 + 30 * (40 < x + y < 120))"), tolerance=1e-4)
    assert result.diagnostics["stability"] == "assumed"
    assert 115 < result["mean_x"] + result["mean_y"] < 125
    with pytest.raises(orbitq.LimitError, match=r"cannot decide.*does not come back"):
        orbitq.solve(periodic("(1 + 30 * (x + y > 120))"))


@pytest.mark.parametrize("name", orbitq.examples())
def test_every_example_is_proven(name):
    assert is_stable(orbitq.load(name))


@given(stations(decades=3, load=(0.2, 0.99)))
def test_random_stations_are_proven(model):
    assert is_stable(model)


@pytest.mark.parametrize("seeds", [range(k, k + 16) for k in range(0, 32, 16)])
def test_random_chains_get_their_known_verdicts_and_means(seeds):
    for seed in seeds:
        known = known_chain(seed)
        assert is_stable(known.model) == (known.truths is not None), seed
        if known.truths is not None and len(known.model.state) < 4:
            try:
                with orbitq.Limits(states=30_000):
                    result = orbitq.solve(known.model, tolerance=1e-4)
            except orbitq.LimitError:
                continue
            for name, truth in known.truths.items():
                assert abs(result[name] - truth) <= result.measures[name].error + 1e-13 * truth, seed


def test_only_parts_that_conserve_work_declare_it():
    def conserves(model):
        return all(part.conserves_work for part in lay_out(model).parts)

    assert conserves(orbitq.load("negative_customers"))
    assert not conserves(station(orbit={"retrial_rate": 1, "collision": 0.5}))
    assert not conserves(station(absences=[{"idle_rate": 1, "length": orbitq.Exponential(rate=1)}]))


def _formulas(parts):
    binary = st.sampled_from(["+", "-", "*", "/", "//", "%", "**", "<", "<=", "==", "!=", "min", "max"])
    unary = st.sampled_from(["abs", "floor", "ceil", "exp", "log", "sqrt"])
    return st.one_of(
        st.builds(apply, binary, parts, parts),
        st.builds(apply, unary, parts),
        st.builds(select, *[parts] * 3),
    )


LEAVES = st.sampled_from([variable(0), variable(1), variable(0), 0.0, 1.0, 2.0, 0.5, -1.5, 7.0])
RANGES = st.tuples(st.integers(-3, 9), st.sampled_from([0, 1, 5, np.inf]))


@settings(max_examples=500)
@given(st.recursive(LEAVES, _formulas, max_leaves=8), RANGES, RANGES)
@np.errstate(all="ignore")
def test_an_enclosure_holds_every_value_in_its_box(formula, first, second):
    tape, (lows, widths) = Tape([formula], 2), np.array([first, second], dtype=float).T
    try:
        enclosure = Enclosure(tape, lows[None], (lows + widths)[None])
        low, high = enclosure.algebra.bounds(enclosure[int(tape.outputs[0])])
    except TooLargeError:
        assume(False)
    offsets = np.array(list(itertools.product([0, 1, 2, 3, 5, 20, 1000], repeat=2)))
    [values] = tape.evaluate(lows + np.minimum(offsets, widths))
    values = values[np.isfinite(values)]
    slack = 1e-9 * (1 + np.abs(values))
    assert (low - slack <= values).all() and (values <= high + slack).all()


def far_load(load):
    """A queue whose load matters only far beyond the states that hold its probability."""
    return compile_model(birth_death(f"0.3 if n < 60 else {load}", 1))


def test_a_certificate_for_an_interval_covers_that_interval_alone():
    process, far = far_load(0.8), {0: 70}
    [register] = np.flatnonzero(process.program.tape.constants == 0.8).tolist()
    certificate = assess(process).certificate
    assert certificate.carried_over(process, far, {register: (0.8, 1.001)}) is None
    wide = certificate.carried_over(process, far, {register: (0.8, 0.999)})
    assert [wide.covers(far_load(load), far) for load in (0.79, 0.9, 0.999, 1.1)] == [
        False,
        True,
        True,
        False,
    ]
    assert not wide.covers(process, {0: 69})
    assert not wide.covers(compile_model(birth_death("0.3 if n < 60 else 0.9", 0.5)), far)


def test_warm_starts_certify_many_steps_at_once_and_stop_at_capacity(monkeypatch):
    searches, carried_over = [], Stable.carried_over
    monkeypatch.setattr(Stable, "carried_over", lambda *given: searches.append(1) or carried_over(*given))
    warm = WarmStart(1e-9)
    for load in np.linspace(0.801, 0.999, 100):
        warm.solve(far_load(load))
    assert warm.reused == 99 and len(searches) < 20
    with pytest.raises(orbitq.UnstableError):
        warm.solve(far_load(1.001))
