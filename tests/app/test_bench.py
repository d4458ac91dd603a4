"""The workbench's own bookkeeping: slider ranges, the model's text, and the form."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import orbitq
from orbitq.app.bench import bundled, read, slider_range, typed_value, value_as_typed
from orbitq.app.form import QUESTIONS, build_station


@given(st.floats(-1e11, 1e11).filter(lambda x: abs(x) > 1e-5) | st.integers(0, 10**6))
def test_a_slider_holds_its_value_and_has_a_usable_number_of_steps(value):
    low, high, step = slider_range(value, isinstance(value, int))
    assert low <= value < high
    assert 8 <= (high - low) / step <= 600


@pytest.mark.parametrize("value", ["2 * load", (1, 2), float("inf"), float("nan"), True])
def test_only_plain_numbers_get_a_slider(value):
    assert slider_range(value, False) is None


def test_counts_are_told_from_rates_written_without_a_point():
    text = "[parameters]\nn = 2\nrate = 1\n[[arrivals]]\nrate = 'rate'\n"
    text += "[servers]\ncount = 'n'\nservice = { law = 'exponential', mean = 1 }\n"
    assert read("", text.encode()).counts == {"n"}
    assert read("", text.encode("utf-16")).model == orbitq.loads(text)


@pytest.mark.parametrize("name", orbitq.examples())
def test_the_text_follows_each_parameter_and_keeps_its_comments(name):
    opened = read(name, bundled(f"{name}.toml"))
    assert opened.text() == opened.source
    for key, value in opened.model.parameters.items():
        assert opened.model.set(**{key: typed_value(value_as_typed(value))}) == opened.model
        if not isinstance(value, tuple):
            moved = replace(opened, model=opened.model.set(**{key: f"1 * ({value})"}))
            assert orbitq.loads(moved.text()) == moved.model
            assert moved.text().count("#") == opened.source.count("#")


def test_a_parameter_on_several_lines_is_still_written_right():
    text = bundled("feedback.toml").replace(b"[15, 10, 5]", b"[\n15, 10,\n5]")
    opened = read("", text)
    moved = replace(opened, model=opened.model.set(arrival=[1, 2, 3]))
    assert orbitq.loads(moved.text()) == moved.model


def test_no_answer_in_the_form_is_ignored():
    answers = {
        part: {key: "2" if question.kind == "count" else "0.25" for key, question in questions.items()}
        for part, questions in QUESTIONS.items()
    }
    before = orbitq.solve(build_station("", answers))
    for part, questions in QUESTIONS.items():
        for key, question in questions.items():
            changed = {**answers, part: {**answers[part], key: "3" if question.kind == "count" else "0.5"}}
            after = orbitq.solve(build_station("", changed))
            assert any(after[name] != pytest.approx(before[name], rel=1e-7) for name in before.measures), key
