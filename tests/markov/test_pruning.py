"""Solving on the likely states alone: the error covers the truth, or all the states are solved after all."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from building import assert_covers, chain
from known_chains import known_chain
from orbitq.markov.linalg.ascent import stationary_by_levels
from orbitq.markov.linalg.levels import arrange
from orbitq.markov.statespace.exploring import explore
from orbitq.markov.truncation import cutoffs
from orbitq.markov.truncation.pruning import solving
from orbitq.stations.compiling import compile_model

CHAINS = Path(__file__).parents[1] / "data" / "chains"
TOP = 90


def solved(model, pruning, tolerance=1e-6):
    """The answer when every chain counts as large, or none does."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (solving, cutoffs):
            patch.setattr(module, "LARGE", 0 if pruning else np.inf)
        return orbitq.solve(model, tolerance=tolerance)


def is_pruned(result):
    return "likely states" in result.diagnostics["summary"]


def machines(*events, top=TOP, state=(), when="true", **measures):
    """Two banks of machines. Each machine is down for a 21st of the time, whatever the others do."""
    usual = [
        event
        for name in "xy"
        for event in (
            (when, f"({top} - {name}) / 20", {name: f"{name} + 1"}),
            (when, name, {name: f"{name} - 1"}),
        )
    ]
    return chain({"x": {"max": top}, "y": {"max": top}, **dict(state)}, *usual, *events, measures=measures)


def assert_all_cover(result, truths):
    for name, truth in truths.items():
        assert_covers(result.measures[name], truth, 1e-6)


def assert_agree(found, whole):
    for name, estimate in found.measures.items():
        assert abs(estimate.value - whole[name]) <= estimate.error + whole.measures[name].error + 1e-280, name


def test_a_chain_of_far_more_states_than_the_limit_is_solved_on_the_likely_ones():
    with orbitq.Limits(states=300_000):
        result = orbitq.solve(machines(top=1500, spread="var(x + y)", middle="quantile(x, 0.5)"))
    assert is_pruned(result)
    assert_all_cover(result, {"mean_x": 1500 / 21, "spread": 3000 * 20 / 21**2, "middle": 71})
    assert result.diagnostics["stability"] == "proven"


def test_the_probability_left_out_covers_what_is_missing_from_a_distribution():
    from scipy.stats import binom

    result = solved(machines(), pruning=True, tolerance=1e-3)
    assert is_pruned(result)
    gap = np.abs(result.distributions["x"] - binom.pmf(np.arange(TOP + 1), TOP, 1 / 21)).sum() / 2
    assert 0 < gap < result.diagnostics["probability_beyond"] < 1e-3


def test_the_workstation_cluster_has_its_published_value():
    result = orbitq.solve(orbitq.load(CHAINS / "cluster.toml", N=128), tolerance=1e-6)
    assert result.diagnostics["states"] < 597_012 / 5
    assert abs(result["premium"] - 0.997937891) < result.measures["premium"].error + 5e-10


def test_fifty_servers_with_two_phases_serve_their_load():
    model = orbitq.load("hyperexponential_retrial", servers=50, load=0.8, retrial=1)
    result = orbitq.solve(model, tolerance=1e-6)
    assert is_pruned(result)
    assert_all_cover(result, {"mean_busy": 40, "throughput": 40})
    assert (result.diagnostics["stability"], result.warnings) == ("proven", [])


@pytest.mark.parametrize("least", [25, 40, TOP])
def test_a_rare_event_is_found_wherever_it_lies(least):
    from scipy.stats import binom

    result = solved(machines(rare=f"prob(x >= {least})"), pruning=True)
    assert result["rare"] == pytest.approx(binom.sf(least - 1, TOP, 1 / 21), rel=1e-6, abs=0)


TRAPS = {
    "a second mode": machines(("60 < x < 90", 1e8, {"x": "x + 1"})),
    "a slow corner": machines((f"x + y == {2 * TOP}", 1e-250, {"x": 0}), when=f"x + y < {2 * TOP}"),
    "an absorbing corner": machines(when=f"x + y < {2 * TOP}"),
    "a crash at one end": machines(
        (f"y == {TOP}", 1, {"down": 1}), ("down == 1", 1e-150, {"down": 0}), state={"down": {"max": 1}}
    ),
}


@pytest.mark.parametrize("model", TRAPS.values(), ids=TRAPS)
def test_a_trap_beyond_the_likely_states_is_not_missed(model):
    found = solved(model, pruning=True)
    assert not is_pruned(found)
    assert max(found["mean_x"] / TOP, found.measures.get("mean_down", found.measures["mean_x"]).value) > 0.9


def crashing(trigger, repair, freezes):
    """The machines go on while the system is down, unless the crash `freezes` them."""
    crash = (f"down == 0 and {trigger}", 1, {"down": 1}), ("down == 1", repair, {"down": 0})
    return machines(*crash, state={"down": {"max": 1}}, when="down == 0" if freezes else "true")


@pytest.mark.parametrize("freezes", [False, True])
@pytest.mark.parametrize("trigger", ["x == 15 and y == 15", "x >= 14 and y >= 14 and x + y <= 40"])
def test_a_trap_that_is_entered_near_the_edge_has_its_true_weight(trigger, freezes):
    model = crashing(trigger, 1e-9, freezes)
    assert_agree(solved(model, True, 1e-3), solved(model, False, 1e-9))


def test_a_jump_that_no_walker_has_met_keeps_the_chain_whole():
    spot = "x == 30 and y == 31"
    model = machines((spot, 1e-60, {"x": 0}), when=f"not ({spot})")
    assert solved(model, pruning=True)["mean_x"] == pytest.approx(30, rel=1e-6)


def test_the_extreme_quantiles_are_the_ends_of_the_range():
    result = solved(machines(most="quantile(x, 1)", least=f"quantile({TOP} - y, 0)"), pruning=True)
    assert (result["most"], result["least"]) == (TOP, 0)


def test_a_second_closed_class_that_is_rarely_entered_is_still_an_error():
    sides = [("side == 0", 1, {"side": 1}), ("side == 0", 1e-9, {"side": 2})]
    with pytest.raises(orbitq.InputError, match="2 closed classes"):
        solved(machines(*sides, state={"side": {"max": 2}}), pruning=True)


def odd_machines(seed):
    """With rare far jumps, zones that drive the chain outward, and a slow phase."""
    rng = np.random.default_rng(seed)
    events = []
    for _ in range(rng.integers(1, 4)):
        (a, b), level, rare = rng.permutation(["x", "y"]), rng.integers(5, TOP), 10 ** rng.uniform(-14, -1)
        events += [
            [("true", rare, {a: level})],
            [(f"{a} + {level} <= {TOP}", rare, {a: f"{a} + {level}"})],
            [(f"{level} < {a} < {TOP}", f"{10 ** rng.uniform(-0.5, 1.5)} * {a}", {a: f"{a} + 1"})],
            [(f"{a} > 0 and {b} < {TOP}", f"{rng.uniform(0.1, 3)} * {a}", {a: f"{a} - 1", b: f"{b} + 1"})],
            [(f"{a} >= {level}", 1, {"slow": 1}), ("slow == 1", rare, {"slow": 0})],
            [(f"x == {level % 9 + 10} and y == 12", 1, {"slow": 1}), ("slow == 1", rare, {"slow": 0})],
        ][rng.integers(6)]
    own = rng.choice(["var(x)", "prob(x + y > 25)", "mean(x * y)", "quantile(y, 0.999)", "mean(exp(x / 4))"])
    state = {"slow": {"max": 1}} if "slow" in str(events) else {}
    when = "slow == 0" if state and rng.random() < 0.5 else "true"
    return machines(*events, state=state, when=when, own=str(own))


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.sampled_from([1e-3, 1e-9]))
def test_the_error_covers_the_whole_chains_answer(seed, tolerance):
    model = odd_machines(seed)
    assert_agree(solved(model, True, tolerance), solved(model, False, 1e-9))


@pytest.mark.parametrize("seed", [2, 3, 5, 12, 22, 23, 32, 33])
def test_several_unbounded_variables_have_their_closed_forms(seed):
    known = known_chain(seed)
    result = solved(known.model, pruning=True)
    assert is_pruned(result)
    assert_all_cover(result, known.truths)


def test_what_leaks_from_a_chain_of_levels_starts_again_in_the_lowest():
    space = explore(compile_model(machines(top=12)), {})
    generator, leaks = space.generator, np.random.default_rng(0).random(len(space.states)) / 10
    levels = arrange(generator, space.states, 0, 1)
    law = stationary_by_levels(generator, levels, leaks)
    restarts, lowest = law * leaks - law @ generator.matrix(), space.states[:, 0] == 0
    assert np.abs(restarts[~lowest]).max() < 1e-15
    assert restarts[lowest].min() > -1e-15
    assert restarts[lowest].sum() == pytest.approx(law @ leaks, rel=1e-12)
