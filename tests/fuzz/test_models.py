"""Expressions, and the bundled models with their values and bytes changed."""

import copy
import math
import tomllib

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import orbitq
from fuzzing import answer, check_solution, fuzzed, places
from orbitq.loading import example_path
from orbitq.model.writing import to_toml

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["call_center", "feedback", "hysteresis", "negative_customers", "variable_rate_threshold", "erlang_a"]
TEXTS = [example_path(name).read_text("utf-8") for name in NAMES]
TOKENS = (
    "n v m inf true 0 1 2 -1 0.5 1e308 1e-320 1e999 9999999999999999999999 + - * / // % ** < <= == != and or "
    "not if else ( ) [ ] , min( max( sum( len( range( abs( floor( ceil( exp( log( sqrt( mean( prob( var( "
    "quantile( rate( time_to( . : ' \" \\ # \x00 µ lambda"
)
ATOMS = st.sampled_from(["n", "v", "m", "inf", "0", "1", "2", "-1", "0.5", "1e308", "1e-320", "1e18", "[]"])
SHAPES = (
    *(f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "/", "//", "%", "**", "<", "==", "and", "or")),
    *(
        f"{name}({{}})"
        for name in ("abs", "floor", "exp", "log", "sqrt", "len", "sum", "range", "min", "mean")
    ),
    *("({} if {} else {})", "{}[{}]", "[{}, {}]", "max({}, {})", "range({}, {}, {})", "quantile({}, {})"),
)
EXPRESSIONS = st.one_of(
    st.recursive(
        ATOMS, lambda inner: st.builds(str.format, st.sampled_from(SHAPES), inner, inner, inner), max_leaves=6
    ),
    st.lists(st.sampled_from(TOKENS.split(" ")), max_size=8).map(" ".join),
    st.text(max_size=10),
)
NUMBERS = st.sampled_from(
    [0, 1, 2, -1, 0.5, 1e-320, 1e-300, 1e-17, 1e17, 1e300, 1.7e308, math.inf, math.nan, 10**400, True]
)
KEY_NAMES = "rate law mean scv capacity count batch shut_at start min max name when for then by"
KEYS = st.sampled_from(KEY_NAMES.split())
VALUES = st.recursive(
    NUMBERS | NUMBERS | EXPRESSIONS | st.sampled_from(["exponential", "moments", "erlang", "orbit", "phase"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=4,
)


def answers_or_refuses(content):
    if model := answer(orbitq.loads, content):
        check_solution(model)


@fuzzed(0.5)
@given(EXPRESSIONS, st.sampled_from(["p", "rate", "when", "then", "max", "for", "measure", "mean"]))
@example("1e308", "rate")
def test_expressions(text, place):
    keys = {
        "p": 1,
        "rate": 1,
        "when": True,
        "then": "n + 1",
        "max": math.inf,
        "for": [1],
        "measure": 1,
        "mean": 1,
    }
    keys[place] = text
    up = {"for": {"i": keys["for"]}, "when": keys["when"], "rate": keys["rate"], "then": {"n": keys["then"]}}
    document = {
        "parameters": {"v": [1, 2], "m": [[1], [2, 3]], "p": keys["p"]},
        "state": {"n": {"max": keys["max"]}},
        "event": [up, {"when": "n > 0", "rate": 3, "then": {"n": "n - 1"}}],
        "measures": {"a": keys["measure"], "b": f"mean({keys['mean']})"},
    }
    answers_or_refuses(to_toml(document))


@fuzzed(0.3)
@given(st.sampled_from([tomllib.loads(text) for text in TEXTS]), st.data())
def test_models_with_changed_values(original, data):
    document = copy.deepcopy(original)
    for _ in range(data.draw(st.integers(1, 2))):
        spots = list(places(document))
        holder, key = spots[data.draw(st.integers(0, len(spots) - 1))]
        change = data.draw(st.sampled_from(["number", "number", "value", "remove", "add"]))
        if change == "remove":
            del holder[key]
        else:
            key = data.draw(KEYS) if change == "add" and isinstance(holder, dict) else key
            holder[key] = data.draw(NUMBERS if change == "number" else VALUES)
    answers_or_refuses(to_toml(document))


@pytest.mark.parametrize(("name", "parameter"), [("erlang_a", "calls"), ("negative_customers", "retrial")])
def test_a_rate_that_cannot_be_divided_by_is_refused(name, parameter):
    with pytest.raises(orbitq.InputError, match=r"rate: .* is too small to compute with"):
        orbitq.solve(orbitq.load(name, **{parameter: 1e-320}))


@fuzzed(0.3)
@given(
    st.sampled_from(TEXTS),
    st.sampled_from(["utf-8", "utf-16"]),
    st.floats(0, 1),
    st.integers(0, 9),
    st.binary(max_size=4),
)
def test_models_with_changed_bytes(text, encoding, where, cut, inserted):
    data = text.encode(encoding)
    place = int(where * len(data))
    answers_or_refuses(data[:place] + inserted + data[place + cut :])
