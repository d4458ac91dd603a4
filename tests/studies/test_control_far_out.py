"""The best policy where a reward or a constraint lies beyond the first cutoffs."""

import pytest

import orbitq


def switched_server():
    return orbitq.Chain(
        decisions={"on": [0, 1]},
        state={"n": orbitq.Variable()},
        event=[
            orbitq.Event(rate=1, then={"n": "n + 1"}),
            orbitq.Event(when="n > 0", rate="2 * on", then={"n": "n - 1"}),
        ],
    )


@pytest.mark.parametrize(
    ("objective", "least"),
    [
        # Serving only above k leaves k and an M/M/1 queue at load 1/2, whose mean is 1 and variance 2.
        ("mean(n) - 1000 * prob(n >= 150)", 151 - 1000),
        ("mean(n) - 1000 * prob(n >= 300)", 301 - 1000),
        ("mean(n) - 1000 * prob(n >= 300) - 9000 * prob(n >= 2000)", 2001 - 10_000),
        (
            "mean(min(n, (n - 500) ** 2 - 10))",
            sum(min(499 + j, (j - 1) ** 2 - 10) / 2 ** (j + 1) for j in range(99)),
        ),
    ],
)
def test_a_reward_beyond_the_first_cutoffs_is_found(objective, least):
    best = orbitq.control(switched_server(), minimize=objective)
    assert best.value.value == pytest.approx(least, rel=1e-7)
    assert best.bound == pytest.approx(least, rel=1e-6)


def test_a_constraint_that_only_far_states_meet():
    best = orbitq.control(switched_server(), minimize="mean(n)", subject_to="prob(n >= 200) >= 1")
    assert best.value.value == pytest.approx(201, rel=1e-7)


def test_a_reward_too_far_to_explore_is_named():
    best = orbitq.control(switched_server(), minimize="mean(n) - 1e9 * prob(n >= 1e7)")
    assert any("n = 10,000,000, too far out" in each for each in best.warnings)


def test_an_objective_without_a_limit_is_refused():
    with pytest.raises(orbitq.LimitError, match="rewards ever longer queues"):
        orbitq.control(switched_server(), maximize="mean(n)")
