"""Resets and far jumps, against closed forms and textbook elimination."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from building import assert_covers, chain
from orbitq.markov.linalg.border import stationary_around_hubs, stationary_by_band, without
from orbitq.markov.linalg.dissection import dissect, stationary_by_dissection
from orbitq.markov.linalg.levels import arrange
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.stationary import BORDERED


def ladder(seed, hubs, leaps):
    """A ladder whose rates are far apart, with resets to some `hubs` and with jumps of these lengths."""
    rng = np.random.default_rng(seed)
    width = int(rng.choice([1, 2, 3, 8]))
    size = 120 * width
    every = np.arange(size)
    landings = rng.choice(size, hubs, replace=False)
    moves = [(every + step, rate) for step, rate in ((1, 1), (-1, 1), (width, 1), (-width, 3))]
    moves += [(np.full(size, hub), 10 ** rng.uniform(-14, 0)) for hub in landings]
    moves += [(every + leap * width, 10 ** rng.uniform(-14, -3)) for leap in leaps]
    sources, targets = np.tile(every, len(moves)), np.concatenate([to for to, _ in moves])
    rates = np.repeat([rate for _, rate in moves], size) * rng.uniform(0.5, 2, len(sources))
    kept = (targets >= 0) & (targets < size) & (targets != sources)
    generator = SparseGenerator.from_edges(size, sources[kept], targets[kept], rates[kept])
    states = np.column_stack(np.divmod(every, width))
    exact = stationary_by_dissection(generator, dissect(generator, states, np.inf))
    return generator, states, np.isin(every, landings), exact


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 11))
def test_a_border_of_hubs_gives_every_probability(seed, count):
    generator, states, hubs, exact = ladder(seed, count, [])
    inner, leaks = without(generator, hubs)
    for step in (1, -1):
        law = stationary_around_hubs(generator, hubs, inner, leaks, arrange(inner, states, 0, step))
        assert law == pytest.approx(exact, rel=1e-12, abs=0)
    assert stationary_by_band(generator, states[:, 0], hubs, 1e12) == pytest.approx(exact, rel=1e-12, abs=0)


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(0, 2), st.sampled_from([[40], [-30], [17, -50, 90]]))
def test_the_series_gives_every_probability(seed, count, leaps):
    generator, states, hubs, exact = ladder(seed, count, leaps)
    assert stationary_by_band(generator, states[:, 0], hubs, 1e12) == pytest.approx(exact, rel=1e-12, abs=0)


def test_a_service_that_takes_everyone():
    model = chain("n", (True, 300, {"n": "n + 1"}), ("n > 0", 1, {"n": 0}), measures={"m": "prob(n >= 9000)"})
    result = orbitq.solve(model)
    assert result.diagnostics["solver"] == BORDERED
    assert_covers(result.measures["mean_n"], 300)
    assert_covers(result.measures["m"], np.exp(9000 * np.log1p(-1 / 301)))


@pytest.mark.parametrize(("share", "batch"), [(1e-9, 2000), (1e-4, 1000)])
def test_a_rare_giant_batch(share, batch):
    arrivals = [(True, 0.5 * (1 - share), {"n": "n + 1"}), (True, 0.5 * share, {"n": f"n + {batch}"})]
    result = orbitq.solve(chain("n", *arrivals, ("n > 0", 1, {"n": "n - 1"})))
    mean, square = 1 - share + share * batch, 1 - share + share * batch**2
    assert result.diagnostics["solver"] == BORDERED
    assert_covers(result.measures["mean_n"], 0.5 * (mean + square) / (2 - mean))


def test_a_jump_that_halves_the_variable():
    model = chain(
        "n", (True, 200, {"n": "n + 1"}), (True, 1, {"n": "n // 2"}), measures={"lost": "mean(n - n // 2)"}
    )
    result = orbitq.solve(model)
    assert result.diagnostics["solver"] == BORDERED
    assert_covers(result.measures["lost"], 200)


@pytest.mark.parametrize("target", [0, "n - 50"])
def test_a_second_mode_beyond_an_underflow_is_not_lost(target):
    model = chain(
        {"n": {"max": 2400}},
        ("n < 2400", "0.25 if n < 1000 else 4", {"n": "n + 1"}),
        ("n > 0", 1, {"n": "n - 1"}),
        ("50 <= n < 400", 1e-3, {"n": target}),
    )
    assert_covers(orbitq.solve(model).measures["mean_n"], 2400 - 1 / 3)
