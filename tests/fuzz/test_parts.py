"""Classes, absences, networks, clients, arrays and decisions, with keys changed, and moved between models."""

import copy
import math
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, note

import orbitq
from fuzzing import RANDOMS, answer, check_solution, fuzzed, places
from orbitq.model.writing import to_toml
from orbitq.present.pages import diagram_html
from orbitq.stations.schema import model_schema

pytestmark = pytest.mark.filterwarnings("error")

FILES = sorted((Path(__file__).parents[1] / "data" / "fuzz").glob("*.toml"))
MODELS = [tomllib.loads(path.read_text("utf-8")) for path in FILES]
KEYS_OF_TABLES = [sorted(table["properties"]) for table in model_schema()["$defs"].values()]
NUMBERS = [0, 1, 2, 3, 0.5, 0, 1, True, -1, 1e-300, 1e-17, 1e9, 1e17, 1e300, math.inf, math.nan]
FORMULAS = (
    "busy|queue|orbit|away|in_system|1 - busy|1 / queue|queue == 0|0.5 * (orbit > 0)|vip_busy|back_queue|"
    "gear|stock|n|n[0]|n[2]|n[n[0]]|sum(n)|range(3)|wait_quantile(1, vip)|time_to(busy > 1)|var(away)"
)
WORDS = "|front|back|vip|mean|busy|n[0]|a b|lifo|random|orbit|lost|resume|all|cancel|throttle|none|uniform"
OTHERS = [*WORDS.split("|"), [], [0], [0, 1], [[1]], {}, {"front": 1}, {"law": "deterministic", "value": 1}]


def changed(random, original):
    """A model with a few keys changed, removed or renamed, or added with a value from any of the models."""
    document = copy.deepcopy(original)
    for _ in range(random.choice([1, 1, 2, 3])):
        holder, key = random.choice(list(places(document)))
        change = random.choice(["value", "value", "value", "add", "add", "remove", "rename"])
        values = random.choice([NUMBERS, NUMBERS, FORMULAS.split("|"), OTHERS])
        if change == "remove":
            del holder[key]
        elif change == "value":
            holder[key] = copy.deepcopy(random.choice(values))
        elif isinstance(holder, list):
            holder.append(copy.deepcopy(holder[key]))
        elif change == "rename":
            holder[random.choice(WORDS.split("|"))] = holder.pop(key)
        else:
            key = random.choice(max(KEYS_OF_TABLES, key=lambda keys: len(set(keys) & set(holder))))
            usual = [table[name] for model in MODELS for table, name in places(model) if name == key]
            holder[key] = copy.deepcopy(random.choice(usual or values))
    return document


def changed_model(random, originals=MODELS):
    """One that can be loaded. It must come back the same from the text that it writes."""
    while True:
        text = to_toml(changed(random, random.choice(originals)))
        note(text)
        if model := answer(orbitq.loads, text):
            assert orbitq.loads(model.to_toml()) == model
            return model


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_the_unchanged_models_have_answers(path):
    assert check_solution(path) or answer(orbitq.simulate, path, horizon=50, seed=1)


@fuzzed(0.15)
@given(RANDOMS)
def test_solving(random):
    check_solution(changed_model(random))


@fuzzed(0.08)
@given(RANDOMS)
def test_simulating(random):
    if result := answer(orbitq.simulate, changed_model(random), horizon=50, budget=1e5, seed=1, jobs=1):
        assert all(estimate.error >= 0 for estimate in result.measures.values())


@fuzzed(0.03)
@given(RANDOMS)
def test_drawing_following_exporting_and_approximating(random):
    model = changed_model(random)
    assert answer(diagram_html, model)
    answer(orbitq.transient, model, until=1, points=2, tolerance=1e-3)
    answer(orbitq.export, model, tolerance=1e-3)
    answer(orbitq.solve, model, method=random.choice(["fluid", "diffusion", "heavy-load"]))


@fuzzed(0.1)
@given(RANDOMS)
def test_controlling(random):
    model = changed_model(random, [each for each in MODELS if "decisions" in each])
    if best := answer(orbitq.control, model, minimize="cost", tolerance=1e-6):
        assert best.bound <= best.value.value + best.value.error + 1e-6 * abs(best.bound)
