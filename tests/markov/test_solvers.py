"""Each stationary solver, on chains chosen to trouble it."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import orbitq
from building import assert_covers, birth_death, chain, station
from orbitq.markov.linalg.ascent import stationary_by_levels
from orbitq.markov.linalg.dissection import dissect, stationary_by_dissection
from orbitq.markov.linalg.krylov import iterate
from orbitq.markov.linalg.levels import arrange, level_choices
from orbitq.markov.statespace.exploring import explore
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.stations.compiling import compile_model


def random_grid(seed):
    """An irreducible chain on a box, with steps of mixed lengths that only some states take."""
    rng = np.random.default_rng(seed)
    sides = rng.integers(1, [14, 25, 3])
    states = np.array(list(itertools.product(*map(range, sides + 1))))
    size = len(states)
    sources, targets = [np.arange(size)], [np.roll(np.arange(size), 1)]
    if rng.random() < 0.7:
        sources, targets = (
            [np.arange(1, size), np.arange(size - 1)],
            [np.arange(size - 1), np.arange(1, size)],
        )
    for step in rng.integers(-2, 4, (4, 3)) * rng.integers(2, size=(4, 3)):
        moved = states + step
        takes = ((moved >= 0) & (moved <= sides)).all(axis=1) & (rng.random(size) < rng.choice([0.1, 1]))
        sources.append(np.flatnonzero(takes))
        targets.append(np.ravel_multi_index(moved[takes].T, sides + 1))
    sources, targets = np.concatenate(sources), np.concatenate(targets)
    moves = sources != targets
    return SparseGenerator.from_edges(
        size, sources[moves], targets[moves], rng.uniform(0.5, 2, moves.sum())
    ), states


def textbook_gth(rates):
    """Some of these grids are so ill-conditioned that Gaussian elimination keeps only four digits."""
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        entering = np.flatnonzero(rates[:k, k])
        rates[entering, :k] += np.outer(rates[entering, k], rates[k, :k])
    x = np.ones(len(rates))
    for k in range(1, len(rates)):
        x[k] = x[:k] @ rates[:k, k]
        x[: k + 1] /= max(1, x[k])
    return x / x.sum()


@example(982)
@given(st.integers(0, 2**32))
def test_every_solver_and_every_choice_of_levels_agree(seed):
    generator, states = random_grid(seed)
    law = stationary_by_dissection(generator, dissect(generator, states, math.inf))
    assert law == pytest.approx(textbook_gth(generator.matrix().toarray()), rel=1e-12, abs=1e-280)
    for _, axis, step in level_choices(generator, states):
        assert stationary_by_levels(generator, arrange(generator, states, axis, step)) == pytest.approx(
            law, rel=1e-12, abs=0
        )


@given(st.integers(0, 2**32))
def test_classes_match_scipy(seed):
    rng = np.random.default_rng(seed)
    generator = SparseGenerator.from_edges(60, *rng.integers(60, size=(2, 90)), np.ones(90))
    labels, count = generator.classes()
    expected, theirs = connected_components(generator.matrix(), connection="strong")
    assert count == expected == len(set(zip(labels, theirs, strict=True)))
    assert (labels[generator.sources] >= labels[generator.targets]).all()


def clusters(sides, link):
    """Two boxes of reversible random walks, joined at a corner by the rates `link` and 3 `link`."""
    state = {"side": {"max": 1}} | {f"x{i}": {"max": top} for i, top in enumerate(sides)}
    corner = " and ".join(f"x{i} == 0" for i in range(len(sides)))
    events = [
        (f"side == 0 and {corner}", link, {"side": 1}),
        (f"side == 1 and {corner}", 3 * link, {"side": 0}),
    ]
    for i, top in enumerate(sides):
        events += [(f"x{i} < {top}", 1, {f"x{i}": f"x{i} + 1"}), (f"x{i} > 0", 1.25, {f"x{i}": f"x{i} - 1"})]
    return chain(state, *events)


@pytest.mark.parametrize("sides", [[1], [300], [30, 30], [150, 150]])
def test_two_clusters_joined_by_a_rate_of_1e_minus_14(sides):
    assert_covers(orbitq.solve(clusters(sides, 1e-14)).measures["mean_side"], 0.25)


@pytest.mark.parametrize("link", [1, 1e-14])
def test_iteration_finds_the_product_form(link):
    space = explore(compile_model(clusters([7, 7, 7, 7], link)), {})
    truth = 0.8 ** space.states[:, 1:].sum(axis=1) / 3.0 ** space.states[:, 0]
    for law in iterate(space.generator, space.states):
        assert law == pytest.approx(truth / truth.sum(), rel=1e-9, abs=0)


def test_two_modes_across_a_valley_deeper_than_floating_point():
    model = birth_death("0.25 if n < 1000 else 4 * (n < 2000)", 1, {"max": 2000})
    assert_covers(orbitq.solve(model).measures["mean_n"], 1000)


def test_transient_states_get_no_probability():
    model = chain({"n": {"start": 9, "max": 9}}, ("n > 0", 1, {"n": "n - 1"}), ("n == 0", 3, {"n": 1}))
    assert orbitq.solve(model).distributions["n"].tolist() == pytest.approx([0.25, 0.75] + [0] * 8)
    assert orbitq.solve(birth_death("n", "2 * n", {"start": 5}))["mean_n"] == 0


def test_several_closed_classes_show_a_state_from_each():
    model = chain({"n": {"start": 1, "max": 2}}, ("n == 1", 1, {"n": 0}), ("n == 1", 1, {"n": 2}))
    with pytest.raises(orbitq.InputError, match=r"2 closed classes.*\(n = 0\), \(n = 2\)"):
        orbitq.solve(model)
    endless = chain(
        {"way": {"max": 2}, "n": {}},
        *(("way == 0", 1, {"way": way}) for way in (1, 2)),
        ("way > 0", 1, {"n": "n + 1"}),
        ("n > 0", 2, {"n": "n - 1"}),
    )
    with pytest.raises(orbitq.InputError, match=r"\(way = 1, n = 0\), \(way = 2, n = 0\)"):
        orbitq.solve(endless)


def test_a_cut_off_that_makes_dead_ends_does_no_harm():
    # In phase 1 the only way on is upward, so at the cut-off that state is stuck.
    model = chain(
        {"n": {}, "phase": {"max": 1}},
        ("phase == 0", 1, {"phase": 1}),
        ("phase == 1", 1, {"phase": 0, "n": "n + 1"}),
        ("phase == 0 and n > 0", "n", {"n": "n - 1"}),
        measures={"departures": "mean(n * (phase == 0))"},
    )
    assert_covers(orbitq.solve(model).measures["departures"], 0.5)


@pytest.mark.parametrize(
    ("measure", "truth"),
    [
        ("prob(n >= 400)", 0.5**400),
        ("prob(n == 777)", 0.5**778),
        ("prob(n > 1e6)", 0),
        ("mean(n ** 6)", 4683),
        ("mean(1.75 ** n)", 4),
        ("var(n)", 2),
        ("quantile(n, 0.5)", 0),
        ("quantile(n, 0.99)", 6),
        ("quantile(n, 1 - 1e-12)", 39),
        ("quantile(-n, 0.2)", -2),
    ],
)
def test_the_cut_off_follows_the_users_own_measures(measure, truth):
    assert_covers(orbitq.solve(birth_death(1, 2, measures={"m": measure})).measures["m"], truth)


def test_a_rare_long_overload_is_not_hidden_behind_a_quick_decay():
    stream = {"rates": [0.3, 1.5], "generator": [[-1e-15, 1e-15], [1e-3, -1e-3]]}
    cut = orbitq.solve(station(None, stream=stream, orbit={"retrial_rate": 5, "capacity": 30_000}))
    for tolerance in (1e-4, 1e-9):
        result = orbitq.solve(station(None, stream=stream, orbit={"retrial_rate": 5}), tolerance=tolerance)
        assert_covers(result.measures["mean_orbit"], cut["mean_orbit"], tolerance)


def test_a_measure_that_cancels_to_zero_has_an_honest_error():
    result = orbitq.solve(station(0.5, orbit={"retrial_rate": 1}, measures={"gap": "throughput - 0.5"}))
    assert abs(result["gap"]) <= result.measures["gap"].error < 1e-13
    assert "gap" in result.warnings[0]


def test_a_tolerance_below_rounding_is_refused():
    with pytest.raises(orbitq.LimitError, match="rounding error"):
        orbitq.solve("call_center", tolerance=1e-17)


@pytest.mark.parametrize(("factor", "reset"), [(2, 5), (3, 20), (10, 5000)])
def test_steps_that_multiply_the_variable(factor, reset):
    model = chain({"n": {"min": 1}}, (True, 1, {"n": f"{factor} * n"}), (True, reset, {"n": 1}))
    assert_covers(orbitq.solve(model, tolerance=1e-6).measures["mean_n"], reset / (reset + 1 - factor), 1e-6)


def test_a_rare_leap_to_a_far_value():
    model = chain("n", ("n == 0", 1e-12, {"n": 5000}), ("n > 0", 1, {"n": "n - 1"}), ("n == 0", 1, {"n": 1}))
    assert_covers(orbitq.solve(model).measures["mean_n"], (1 + 1e-12 * 5000 * 5001 / 2) / (2 + 5e-9))


def test_a_long_overloaded_queue():
    result = orbitq.solve(station(2, queue={"capacity": 100_000}))
    assert_covers(result.measures["mean_in_system"], 100_000)
    assert result.diagnostics["solver"] == "level reduction"


@pytest.mark.parametrize("rate", [1e-4, 1e4])
def test_dissection_of_a_chain_whose_far_side_underflows(rate):
    events = [(f"{x} < 200", rate, {x: f"{x} + 1"}) for x in "xy"] + [
        (f"{x} > 0", 1, {x: f"{x} - 1"}) for x in "xy"
    ]
    space = explore(compile_model(chain({x: {"max": 200} for x in "xy"}, *events)), {})
    steps = (space.states if rate < 1 else 200 - space.states).sum(axis=1)
    law = stationary_by_dissection(space.generator, dissect(space.generator, space.states, math.inf))
    assert law == pytest.approx((1 - 1e-4) ** 2 * 1e-4**steps, rel=1e-12, abs=1e-250)


@pytest.mark.parametrize(("variables", "top"), [(4, 1000), (30, 1)])
def test_far_too_many_states_are_refused_before_they_are_listed(variables, top):
    names = [f"x{i}" for i in range(variables)]
    events = [(f"{x} < {top}", 1, {x: f"{x} + 1"}) for x in names] + [
        (f"{x} > 0", 1, {x: f"{x} - 1"}) for x in names
    ]
    with orbitq.Limits(states=2e6, memory=5e8), pytest.raises(orbitq.LimitError, match="too many states"):
        orbitq.solve(chain({x: {"max": top} for x in names}, *events))


@pytest.mark.parametrize("top", [10**4, 10**9])
def test_hashing_finds_the_states_that_direct_indexing_does(top):
    moves = [(f"{x} > 0", 1, {x: f"{x} - 1", y: f"{y} + 1"}) for x, y in ("ab", "bc", "ca")]
    direct, hashed = (
        explore(compile_model(chain({x: {"max": most, "start": 50} for x in "abc"}, *moves)), {})
        for most in (150, top)
    )
    assert len(direct.states) == 151 * 152 // 2
    assert np.array_equal(direct.states, hashed.states)
    assert np.array_equal(direct.generator.targets, hashed.generator.targets)


def test_a_sparse_chain_just_within_the_limit_is_explored():
    state = {"a": {"max": 700, "start": 700}, "b": {"max": 700}, "c": {"max": 700}}
    moves = [(f"{x} > 0", 1, {x: f"{x} - 1", y: f"{y} + 1"}) for x, y in ("ab", "bc", "ca")]
    with orbitq.Limits(states=701 * 702 // 2):
        assert len(explore(compile_model(chain(state, *moves)), {}).states) == 701 * 702 // 2


@pytest.mark.parametrize(
    ("measure", "truth"),
    [
        ("1 / prob(n > 60)", 2.0**61),
        ("log(prob(n > 100))", -101 * math.log(2)),
        ("mean(n * (n > 100)) / prob(n > 100) if prob(n > 100) > 0 else 0", 102),
    ],
)
def test_formulas_of_events_beyond_the_first_cut_off(measure, truth):
    assert_covers(orbitq.solve(birth_death(1, 2, measures={"m": measure})).measures["m"], truth)


@pytest.mark.parametrize("down", ["2", "2 + 0 * sqrt(n)", "2 + 0 * (n % 2)"])
@pytest.mark.parametrize(("rate", "target"), [(1, 30), (1, 100), (1e-6, 1000), (1e-13, 1000)])
@pytest.mark.parametrize("reset", [0, 1e-30])
def test_a_jump_from_the_empty_state_to_far_above(down, rate, target, reset):
    events = [(True, 1, {"n": "n + 1"}), ("n > 0", down, {"n": "n - 1"}), ("n == 0", rate, {"n": target})]
    result = orbitq.solve(chain("n", *events, (True, reset, {"n": 0})))
    assert_covers(result.measures["mean_n"], 1 + rate * target * (target + 1) / 2 / (2 + rate * target))


def test_thresholds_behind_a_remainder():
    model = birth_death("4 if 150 <= n % 1000 < 400 else 1", 2)
    assert orbitq.solve(model)["mean_n"] == pytest.approx(400, rel=1e-9)


@pytest.mark.parametrize("batch", [[1], [0.5, 0.5]])
def test_keeping_little_of_each_level_gives_the_same_law(batch):
    law = orbitq.Moments(mean=1, scv=3)
    space = explore(
        compile_model(station(20, 60, law, stream={"batch": batch}, orbit={"retrial_rate": 1})), {2: 30}
    )
    levels = arrange(space.generator, space.states, 2, 1)
    whole = stationary_by_levels(space.generator, levels)
    with orbitq.Limits(memory=1e6):
        assert (levels.kept < levels.sizes).all()
        assert stationary_by_levels(space.generator, levels) == pytest.approx(whole, rel=1e-12, abs=0)
