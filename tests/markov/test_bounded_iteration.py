"""Iteration with a bound: it covers the truth in every state, or leaves the chain to another solver."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from building import assert_covers, chain
from orbitq.markov import stationary
from orbitq.markov.linalg import threads
from orbitq.markov.linalg.balance import Balance
from orbitq.markov.linalg.bounded import error_bound, iterate_with_bound
from orbitq.markov.linalg.dissection import dissect, stationary_by_dissection
from orbitq.markov.linalg.krylov import iterate
from orbitq.markov.statespace.exploring import explore
from orbitq.stations.compiling import compile_model

CHAINS = Path(__file__).parents[1] / "data" / "chains"


def walks(top, *ups, **more):
    """Independent walks from 0 to `top`, which step down at the rate 1 and up at these rates."""
    events = [(f"x{i} < {top}", up, {f"x{i}": f"x{i} + 1"}) for i, up in enumerate(ups)]
    events += [(f"x{i} > 0", 1, {f"x{i}": f"x{i} - 1"}) for i in range(len(ups))]
    return chain({f"x{i}": {"max": top} for i in range(len(ups))}, *events, **more)


def eliminated(generator, states):
    return stationary_by_dissection(generator, dissect(generator, states, np.inf))


@pytest.fixture
def iterating(monkeypatch):
    """Let small chains be iterated, as wide ones are."""
    monkeypatch.setattr(stationary, "level_choices", lambda *_: [])
    monkeypatch.setattr(stationary, "_QUICK", 0)
    monkeypatch.setattr(stationary, "_PER_EDGE", 1e-3)


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.sampled_from([0.3, 2, 6]))
def test_the_bound_covers_every_probability_when_rates_are_far_apart(seed, decades):
    space, rng = explore(compile_model(walks(5, 1, 1, 1)), {}), np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-decades, decades, len(space.generator.rates))
    generator = space.generator._replace(rates=rates)
    found = iterate_with_bound(generator, space.states, 1000)
    assert found or decades > 1
    if found:
        assert (np.abs(found[0] - eliminated(generator, space.states)) <= found[1] + 4e-15 * found[0]).all()


@pytest.mark.parametrize("noise", [1e-10, 1e-3])
def test_the_bound_holds_for_flows_that_are_plainly_wrong(noise):
    space = explore(compile_model(walks(7, 0.5, 1, 2)), {})
    system = Balance(space.generator, space.states)
    states = space.states[system.order]
    truth = 2.0 ** (states[:, 2] - states[:, 0]) * system.totals
    flow = truth * (1 + noise * states[:, 1])
    error = np.abs(flow - truth * (flow / truth)[flow.argmax()])
    assert (error <= error_bound(system, flow, 1000) + 1e-15 * flow).all()
    assert error_bound(system, flow, 1000).sum() < 1e3 * noise * flow.sum()


@pytest.mark.parametrize(
    "up", ["1e-3 if x0 < 6 else 2e3", "0.05 if x0 < 6 else 25", "1e-14 if x0 == 5 else 1"]
)
def test_a_valley_or_a_weak_link_does_not_fool_it(iterating, up):
    model = walks(12, up, 0.5, 0.5)
    space = explore(compile_model(model), {})
    truth = eliminated(space.generator, space.states) @ space.states[:, 0]
    assert_covers(orbitq.solve(model, tolerance=1e-6).measures["mean_x0"], truth, 1e-6)


def test_a_rare_event_keeps_its_digits(iterating):
    result = orbitq.solve(walks(9, 1e-4, 1e-4, 1e-4, measures={"m": "prob(x0 + x1 + x2 == 27)"}))
    assert result.diagnostics["solver"] == stationary.BOUNDED
    assert_covers(result.measures["m"], 1e-108 * (1 - 1e-4) ** 3)


def test_elimination_takes_over_where_the_bound_is_too_loose(iterating):
    model = walks(9, 1, 1, 1)
    assert orbitq.solve(model).diagnostics["solver"] == stationary.BOUNDED
    result = orbitq.solve(model, tolerance=1e-12)
    assert result.diagnostics["solver"] == "nested dissection"
    assert_covers(result.measures["mean_x0"], 4.5, 1e-12)


def test_the_published_value_for_the_workstation_cluster():
    result = orbitq.solve(orbitq.load(CHAINS / "cluster.toml").set(N=128))
    assert result.diagnostics["solver"] == stationary.BOUNDED
    assert result["premium"] == pytest.approx(0.997937891, abs=1e-9)


@pytest.mark.parametrize(("passes", "solver"), [(1000, stationary.BOUNDED), (0, "Krylov iteration")])
def test_progress_names_the_chain_that_is_solved_and_is_never_done_early(
    iterating, monkeypatch, passes, solver
):
    monkeypatch.setattr(stationary, "_MOST_PASSES", passes)
    plans = stationary._wide_plans
    monkeypatch.setattr(stationary, "_wide_plans", lambda *given: plans(*given)[:1])
    reports = []
    with orbitq.watching(lambda *report: reports.append(report)):
        result = orbitq.solve(orbitq.load(CHAINS / "kanban.toml").set(t=2))
    solving = [(task, done) for task, done in reports if task.startswith("Solving")]
    assert result.diagnostics["solver"] == solver
    assert solving and all(task.startswith("Solving 4,600 states") and done is None for task, done in solving)


def test_two_blocks_give_the_same_digits_on_one_core_as_on_two(iterating, monkeypatch):
    model = walks(9, 0.5, 0.9, 1.3, measures={"empty": "prob(x0 + x1 == 0)"})
    monkeypatch.setattr(threads, "_SHARED", 100)
    answers = []
    for pool in (None, ThreadPoolExecutor(1)):
        monkeypatch.setattr(threads, "_pool", lambda _, pool=pool: pool)
        answers.append(orbitq.solve(model))
    assert answers[0].to_dict() == answers[1].to_dict()
    assert answers[0].diagnostics["solver"] == stationary.BOUNDED
    assert_covers(answers[0].measures["empty"], 0.5 / (1 - 0.5**10) * 0.1 / (1 - 0.9**10))


def test_iteration_without_a_bound_agrees_with_elimination_in_two_blocks(monkeypatch):
    monkeypatch.setattr(threads, "_SHARED", 100)
    space = explore(compile_model(walks(7, 0.5, 0.9, 1.3)), {})
    law, _ = iterate(space.generator, space.states)
    np.testing.assert_allclose(law, eliminated(space.generator, space.states), rtol=1e-11)
