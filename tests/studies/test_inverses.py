"""The factorizations behind the derivatives, against a dense solve."""

import numpy as np
from hypothesis import assume, given

from orbitq.exact.inverses import invert
from orbitq.exact.levels import arrange, level_choices
from orbitq.exact.stationary import Law
from orbitq.exact.steady import steady_state
from orbitq.model.compiling import compile_model
from stations import stations


@given(stations(finite=True))
def test_every_order_solves_both_systems(station):
    steady = steady_state(compile_model(station), 1e-9, with_space=True)
    graph, states, law = steady.space.graph, steady.states, steady.law.probabilities
    assume(1 < graph.size < 1500)
    generator = graph.matrix().toarray()
    noise = np.random.default_rng(1).normal(size=(graph.size, 8))
    orders = [arrange(graph, states, *choice[1:]) for choice in level_choices(graph, states)]
    for levels in [steady.law.levels, None, *orders]:
        inverse = invert(graph, states, Law(law, "any", levels=levels))
        w, f = noise - noise.mean(axis=0), noise - law @ noise
        x, h = w.copy(), f.copy()
        inverse.left(x)
        inverse.right(h)
        np.testing.assert_allclose(generator.T @ x, -w, atol=1e-8)
        np.testing.assert_allclose(generator @ h, -f, atol=1e-8)
