"""The factorizations behind the derivatives, against a dense solve."""

import numpy as np
from hypothesis import assume, given

from orbitq.markov.linalg.levels import arrange, level_choices
from orbitq.markov.poisson import invert
from orbitq.markov.stationary import StationaryDistribution
from orbitq.markov.steady_state import steady_state
from orbitq.stations.compiling import compile_model
from stations import stations


@given(stations(finite=True))
def test_every_order_solves_both_systems(station):
    steady = steady_state(compile_model(station), 1e-9, with_space=True)
    generator, states, law = steady.space.generator, steady.states, steady.law.probabilities
    assume(1 < generator.size < 1500)
    matrix = generator.matrix().toarray()
    noise = np.random.default_rng(1).normal(size=(generator.size, 8))
    orders = [arrange(generator, states, *choice[1:]) for choice in level_choices(generator, states)]
    for levels in [steady.law.levels, None, *orders]:
        inverse = invert(generator, states, StationaryDistribution(law, "any", levels=levels))
        w, f = noise - noise.mean(axis=0), noise - law @ noise
        x, h = w.copy(), f.copy()
        inverse.multiply(x, left=True)
        inverse.multiply(h, left=False)
        np.testing.assert_allclose(matrix.T @ x, -w, atol=1e-8)
        np.testing.assert_allclose(matrix @ h, -f, atol=1e-8)
