"""The transient of a chain that explodes is refused, and that of one that merely grows fast is not."""

import math

import numpy as np
import pytest

import orbitq
from building import chain
from orbitq.markov.transient.explosion import exploding_variables
from orbitq.stations.compiling import compile_model


def growth(birth, death=0):
    return chain("n", (True, birth, {"n": "n + 1"}), ("n > 0", death, {"n": "n - 1"}))


@pytest.mark.parametrize(("birth", "death"), [("(n + 1) ** 2", 0), ("1 + 2 * n * n", "n * n")])
def test_an_explosion_is_refused(birth, death):
    with pytest.raises(orbitq.LimitError, match=r"appears to explode.* n can pass every bound"):
        orbitq.transient(growth(birth, death), until=10)


@pytest.mark.parametrize(("within", "names"), [(0.021, ["n"]), (0.019, [])])
def test_the_time_to_the_explosion_must_be_within_reach(within, names):
    # From 10,000 the mean time is the sum of n ** -1.5, which is 0.02.
    assert exploding_variables(compile_model(growth("n ** 1.5")), np.array([10_000]), within) == names


@pytest.mark.parametrize(
    "birth", ["1e9", "1e3 * n", "n * log(n + 1)", "min(n, 3e6) ** 2", "n * n * (n < 5e6)"]
)
def test_growth_that_does_not_explode_is_let_be(birth):
    assert not exploding_variables(compile_model(growth(birth)), np.array([1000]), 1e3)


def test_a_yule_process_is_answered():
    mean = orbitq.transient(growth("n + 1"), until=5).measures["mean_n"][-1]
    assert mean == pytest.approx(math.expm1(5), rel=1e-8)
