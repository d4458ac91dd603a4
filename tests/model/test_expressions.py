"""The expression language means what Python means, whether folded at once or run on states."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from orbitq.markov.statespace.asymptotic_form import asymptotic_form
from orbitq.model.expressions.evaluation import evaluate
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import is_fault, variable

LISTS = {"v": (2.0, 0.0, 5.0), "m": ((1.0, 2.0), (3.0, 4.0, 7.0))}
FUNCTIONS = {name: getattr(math, name) for name in ("floor", "ceil", "exp", "log", "sqrt")}


def formulas(*templates):
    def extend(inner):
        return st.builds(str.format, st.sampled_from(templates), inner, inner, inner)

    return st.recursive(st.sampled_from(["x", "y", "0", "1", "2", "0.5", "3"]), extend, max_leaves=12)


POLYNOMIAL = (
    *(f"({{0}} {sign} {{1}})" for sign in ("+", "-", "*", "<", ">=", "==", "!=", "and", "or")),
    *("(-{0})", "(not {0})", "({0} if {1} else {2})", "({0} < {1} <= {2})", "({0} ** 2)", "({0} / 4)"),
    *("min({0}, {1})", "max([{0}, {1}, {2}])", "abs({0})"),
)
OTHER = (
    *(f"({{0}} {sign} {{1}})" for sign in ("/", "//", "%")),
    *(f"{name}({{0}})" for name in ("floor", "ceil", "log", "sqrt")),
    *(
        "v[floor({0})]",
        "m[floor({0})][floor({1})]",
        "len(m[floor({0})])",
        "sum(m[floor({0})])",
        "exp(min({0}, 3))",
    ),
)


@settings(max_examples=400)
@given(formulas(*POLYNOMIAL, *OTHER), st.integers(-2, 3), st.integers(-2, 3))
def test_expressions_agree_with_python(text, x, y):
    try:
        expected = float(eval(text, {**FUNCTIONS, **LISTS, "x": x, "y": y}))
    except (ZeroDivisionError, ValueError, IndexError):
        expected = math.nan
    folded = evaluate(text, {**LISTS, "x": float(x), "y": float(y)})
    term = evaluate(text, {**LISTS, "x": variable(0), "y": variable(1)})
    [[run]] = Tape([term], 2).evaluate(np.array([[x, y]]))
    assert (math.nan if is_fault(folded) else folded) == pytest.approx(expected, nan_ok=True)
    assert run == pytest.approx(expected, nan_ok=True)


@settings(max_examples=200)
@given(formulas(*POLYNOMIAL))
def test_past_its_landmarks_a_formula_is_its_polynomial(text):
    tape = Tape([evaluate(text, {"x": variable(0), "y": variable(1)})], 2)
    phases = np.array([[0, 0], [0, 1], [0, 7]])
    form = asymptotic_form(tape, 0, phases)
    for beyond in (1, 50):
        x = form.breakpoints.max(initial=0) + beyond
        predicted = sum(c * float(x) ** k for k, c in enumerate(form.polynomials[0])) + np.zeros(3)
        known = ~np.isnan(predicted)
        assert predicted[known] == pytest.approx(tape.evaluate(phases + np.array([x, 0]))[0][known])


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "(1).__class__",
        "[i for i in range(3)]",
        "(lambda: 1)()",
        "f'{1}'",
        "'a' * 3",
        "v[0:2]",
        "(a := 1)",
        "min(*v)",
        "1j",
        "None",
        "open(1)",
    ],
)
def test_python_beyond_the_subset_is_refused(text):
    with pytest.raises(orbitq.InputError):
        evaluate(text, LISTS)
