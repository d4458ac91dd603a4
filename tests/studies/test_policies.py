"""Decisions in a model file, and the policy file."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from orbitq.model.expressions.evaluation import evaluate
from orbitq.policies.policy import Policy
from orbitq.policies.rules import formula, in_words, rule_of

TEXT = """
[decisions]
gear = [2, 4]
[state]
n = { max = 2 }
[[event]]
when = "n < 2"
rate = 1
then = { n = "n + 1" }
[[event]]
when = "n > 0"
rate = "gear"
then = { n = "n - 1" }
"""
MODEL = orbitq.loads(TEXT)


def test_without_a_policy_a_decision_has_its_first_value():
    assert orbitq.solve(orbitq.loads(MODEL.to_toml()))["mean_n"] == pytest.approx(1 / 1.75)


@pytest.mark.parametrize(
    "line", ["gear = []", "gear = 2", "gear = [1, inf]", "gear = [1]\nn = [1]", 'gear = "[[1], [2]]"']
)
def test_bad_decisions_are_refused(line):
    with pytest.raises(orbitq.InputError, match=r"^decisions\."):
        orbitq.loads(TEXT.replace("gear = [2, 4]", line))


@pytest.mark.parametrize(
    "text",
    [
        "n,gear,policy format\n0,2,1\n1,2,1\n2,4,1\n",  # format 1, as `control` writes it
        "gear,n\n4,2\n2,1\n",
        "\ufeffn;gear\r\n0;2,0\r\n2;4,0\r\n\r\n",
    ],
)
def test_a_policy_file_is_followed(tmp_path, text):
    (path := tmp_path / "policy.csv").write_bytes(text.encode())
    assert orbitq.solve(MODEL, policy=path)["mean_n"] == pytest.approx(0.75 / 1.625)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("n,gear,policy format\n0,2,2\n", "format 1, not 2"),
        ("n,speed\n0,2\n", "no column for the decision 'gear'"),
        ("nn,gear\n0,2\n", "Did you mean 'n'"),
        ("n,gear\n0,3\n", "gear = 3 is not among"),
        ("n,gear\n0,2\n0,4\n", "twice"),
        ("n,gear\n0.5,2\n", "has the value 0.5"),
        ("n,gear\n0,2\n1\n", "line 3"),
        ("n,gear\n0,fast\n", "line 2"),
        ("n,gear,draw number\n0,2,0\n", "needs the columns"),
        ("", "needs a row of headings"),
    ],
)
def test_a_bad_policy_file_is_refused_by_name(tmp_path, text, words):
    (path := tmp_path / "policy.csv").write_text(text)
    with pytest.raises(orbitq.InputError, match=f"policy.csv: .*{words}"):
        orbitq.solve(MODEL, policy=path)


def test_a_report_follows_a_policy(tmp_path):
    (path := tmp_path / "policy.csv").write_text("n,gear\n0,2\n2,4\n")
    page = orbitq.report(MODEL, policy=path)
    assert page.comparison.reference["mean_n"] == pytest.approx(0.75 / 1.625)
    assert "n &gt;= 2" in page.html


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_a_rules_formula_matches_each_state_as_documented(seed):
    random = np.random.default_rng(seed)
    states = np.unique(random.integers(-2, 7, (random.integers(1, 400), 3)), axis=0)
    values = random.integers(0, 3, (len(states), 1)).astype(float)
    text = formula(rule_of(Policy(("x", "y", "z"), ("a",), states, values), 0), "xyz")
    for state in random.integers(-4, 9, (15, 3)):
        rows = np.arange(len(states))
        for column, value in enumerate(state):
            listed = states[rows, column]
            rows = rows[listed == listed[listed <= value].max(initial=listed.min())]
        assert evaluate(text, dict(zip("xyz", map(float, state), strict=True))) == values[rows[0], 0]


def test_a_switching_curve_is_told_in_words():
    states = np.argwhere(np.ones((12, 30)))
    values = (states[:, 1:] > 2 * states[:, :1]).astype(float)
    shape, curve = in_words(Policy(("x", "y"), ("a",), states, values))
    assert shape == "a rises with y, at a switching curve that depends on x"
    assert curve.startswith("a >= 1 from y = 1, 3, 5, ") and "for x = 0, 1, 2, " in curve
