"""Intervals of parameters that feed a count."""

import pytest

import orbitq
from building import station
from orbitq.formulas import erlang_b

COST = "0.1 * servers + 3 * blocking_probability"


def best(count, over):
    parameters = {"share": 0.5, "shares": [0.5, 1], "n": 2, "servers": count}
    return orbitq.optimize(station(2, "servers", parameters=parameters), over, minimize=COST)


@pytest.mark.parametrize(
    ("count", "over", "counts"),
    [
        ("10 * share", {"share": "0.1:1"}, range(1, 11)),
        ("10 * shares[0]", {"shares[0]": "0.1:1"}, range(1, 11)),
        ("9 - 6 * share", {"share": "0:1"}, range(3, 10)),
        ("2 * n", {"n": "1:4"}, range(2, 9)),
        ("n / 2", {"n": "0.5:17"}, range(1, 9)),
        ("n", {"n": "0.5:9.5"}, range(1, 10)),
        ("n + 4 * share", {"share": "0:0.5", "n": "1,4"}, range(1, 7)),
    ],
)
def test_every_value_that_makes_a_linear_count_whole_is_tried(count, over, counts):
    costs = {k: 0.1 * k + 3 * erlang_b(k, 2) for k in counts}
    found = best(count, over)
    assert (found.kind, found.evaluations) == ("grid", len(counts))
    assert found.value.value == pytest.approx(min(costs.values()))
    assert found.parameters["servers"] == pytest.approx(min(costs, key=costs.get))
    assert "must be a whole number, so" in found.warnings[0]


@pytest.mark.parametrize("count", ["n * n", "[1, 2, 4, 8][n]", "len(range(n))"])
def test_whole_numbers_that_may_not_be_all_prove_nothing(count):
    found = best(count, {"n": "1:3"})
    assert (found.kind, found.evaluations) == ("local", 3)
    assert "Other values may do too" in found.warnings[0]


@pytest.mark.parametrize(
    ("count", "over", "words"),
    [("16 * share * share", "0.1:1", "List the values"), ("10 * share", "0.11:0.19", "Widen the range")],
)
def test_an_interval_that_gives_no_list_is_refused(count, over, words):
    with pytest.raises(orbitq.InputError, match=words):
        best(count, {"share": over})


def test_a_fractional_count_at_every_point_is_bad_input():
    with pytest.raises(orbitq.InputError, match="no point could be solved"):
        best("10 * share", {"share": "0.11,0.12"})
