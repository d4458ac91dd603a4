"""The PRISM export, read back by a small interpreter of the language's subset that it uses."""

import math
import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings

import orbitq
from building import chain
from orbitq.markov.statespace.generator import SparseGenerator
from plain_solver import stationary
from stations import stations

FUNCTIONS = {"floor": math.floor, "ceil": math.ceil, "log": math.log}


def python(source):
    """Each `(a ? b : c)` becomes a conditional expression, innermost first."""
    source = re.sub(r"(?<![<>!])=", "==", source).replace("&", "and").replace("true", "True")
    source = re.sub(r"part_\d+", r"\g<0>()", source)
    while (inner := re.sub(r"\(([^()?]*)\?([^()]*):([^()]*)\)|\(([^()]*)\)", _bracket, source)) != source:
        source = inner
    return source.replace("{", "(").replace("}", ")")


def _bracket(match):
    return f"{{{match[4]}}}" if match[1] is None else f"{{{match[2]} if {match[1]} else {match[3]}}}"


def long_run_rewards(text):
    scope = dict(FUNCTIONS)
    for name, body in re.findall(r"^formula (\w+) = (.*);", text, re.M):
        scope[name] = eval(f"lambda: {python(body)}", scope)
    declared = re.findall(r"^  (\w+) : \[(-?\d+)\.\.(-?\d+)\] init (-?\d+);", text, re.M)
    commands = []
    for guard, rate, updates in re.findall(r"^  \[\] (.*) -> (.*?) : (\(\w+' = .*);", text, re.M):
        changes = re.findall(r"\((\w+)' = (.*?)\)(?: & (?=\(\w+')|$)", updates)
        new = "{" + ", ".join(f"'{name}': {python(value)}" for name, value in changes) + "}"
        commands.append(compile(f"({python(rate)}, {new}) if {python(guard)} else None", "", "eval"))
    rewards = {
        name: compile(python(body), "", "eval") for name, body in re.findall(r'"(\w+)"\n  true : (.*);', text)
    }
    states, edges, values = [tuple(int(start) for *_, start in declared)], [], []
    index = {states[0]: 0}
    for state in states:
        here = {name: value for (name, *_), value in zip(declared, state, strict=True)}
        assert all(int(low) <= here[name] <= int(high) for name, low, high, _ in declared)
        scope.update(here)
        values.append([eval(reward, scope) for reward in rewards.values()])
        for rate, changes in filter(None, (eval(command, scope) for command in commands)):
            target = tuple((here | changes).values())
            if target not in index:
                index[target] = len(states)
                states.append(target)
            edges.append((index[state], index[target], rate))
    columns = map(np.array, zip(*edges, strict=True))
    law = stationary(SparseGenerator.from_edges(len(states), *columns).matrix().toarray())
    return dict(zip(rewards, law @ values, strict=True))


def assert_same_answer(model):
    rewards, result = long_run_rewards(orbitq.export(model).text), orbitq.solve(model)
    assert len(rewards) >= 2
    for name, value in rewards.items():
        assert value == pytest.approx(result[name], rel=1e-8, abs=1e-12), name


@pytest.mark.parametrize("name", ["feedback", "hysteresis", "variable_rate_threshold", "erlang_a"])
def test_examples(name):
    assert_same_answer(orbitq.load(name))


@pytest.mark.parametrize("name", ["breakdowns", "finite_sources", "inventory", "tandem", "vacations"])
def test_stations_with_absences_networks_and_own_variables(name):
    assert_same_answer(orbitq.load(Path(__file__).parent / "data" / "stations" / f"{name}.toml"))


@settings(max_examples=12)
@given(stations(finite=True))
def test_random_stations(model):
    assume(orbitq.solve(model).diagnostics["states"] < 400)
    assert_same_answer(model)


def test_every_operation_and_names_that_prism_reserves():
    model = chain(
        {"init": {"min": -2, "max": 5}, "λ": {"max": 1}},
        (
            "init < 5",
            "sqrt(init + 3) + exp(-abs(init)) + 2 ** λ + init % 3 + [1, 2, 3][min(init, 2)]",
            {"init": "init + 1"},
        ),
        (
            "init > -2 or λ",
            "log(init + 9) + 7 // (init + 3) + 1e-05",
            {"init": "max(-2, floor(init / 2) - 1)", "λ": "not λ"},
        ),
        title="one\nmodule two",
        measures={
            "square": "3 * mean(init * init) + 1",
            "share": "prob(init > 0)",
            "ratio": "share / square",
        },
    )
    text = orbitq.export(model).text
    rewards, result = long_run_rewards(text), orbitq.solve(model)
    assert text.isascii()
    assert "init_ : [-2..5]" in text
    assert "\nmodule two" not in text
    assert "ratio" not in rewards
    assert (rewards["square"], rewards["share"]) == pytest.approx((result["square"], result["share"]))


def test_the_cut_off_is_stated():
    exported = orbitq.export("call_center", tolerance=1e-6)
    assert f"orbit : [0..{exported.cutoffs['orbit']}]" in exported.text
    assert f"Cut-off: orbit <= {exported.cutoffs['orbit']}" in exported.text


@pytest.mark.parametrize(
    ("name", "exported"),
    [
        *((f"{word}OneOf", f"{word}OneOf_") for word in ("atLeast", "atMost", "exactly")),
        ("true_busy", "v_true_busy"),
        ("__n", "v___n"),
        ("backendmodules", "backend_modules"),
    ],
)
def test_names_that_storm_rejects(tmp_path, name, exported):
    model = chain({name: {"max": 2}}, (f"{name} < 2", 1, {name: f"{name} + 1"}), (True, name, {name: 0}))
    orbitq.export(model).save(file := tmp_path / "model.prism")
    assert f"  {exported} : [0..2]" in file.read_text()
    if find_spec("stormpy"):  # of the extra "peers"
        import stormpy

        assert stormpy.build_model(stormpy.parse_prism_program(file, prism_compatibility=True)).nr_states == 3
