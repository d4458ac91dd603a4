"""The workbench's own bookkeeping: slider ranges, the model's text, and the form."""

from dataclasses import replace
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

import orbitq
from orbitq.app.bench import bundled, read, slider_range, typed_value, value_as_typed
from orbitq.app.form import QUESTIONS, build_station
from orbitq.app.jobs import reworded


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


def answer(question, changed=False):
    if question.choices:
        return list(question.choices)[-changed]
    return {"count": ("2", "0" if question.name.endswith("priority") else "3")}.get(
        question.kind, ("0.25", "0.5")
    )[changed]


@pytest.mark.parametrize("group", QUESTIONS)
def test_no_answer_in_the_form_is_ignored(group):
    groups = {"station", group, *["queue"] * (group == "orbit")}
    answers = {each: {name: answer(q) for name, q in QUESTIONS[each].items()} for each in groups}
    answers["station"] |= {"service_scv": "", "mean_service": "1"} if group != "station" else {}
    if group == "second class":
        answers[group]["preempts"] = "Yes"  # without a queue, only then does the priority matter
    # A client has no exact solution. With one seed, an answer that was ignored would give the same run.
    study = partial(orbitq.simulate, horizon=2e4, seed=1) if group == "client" else orbitq.solve
    before = study(build_station("", answers))
    for name, question in QUESTIONS[group].items():
        other = next(
            each for each in (answer(question, True), answer(question)) if each != answers[group][name]
        )
        after = study(build_station("", {**answers, group: {**answers[group], name: other}}))
        assert any(after[each] != pytest.approx(before[each], rel=1e-7) for each in before.measures), name


def test_the_form_at_first_states_the_call_center_that_it_shows():
    answers = {
        each: {name: q.usual for name, q in QUESTIONS[each].items()} for each in ("station", "queue", "orbit")
    }
    assert build_station("", answers) == orbitq.Station(
        parameters={
            "arrival_rate": 3,
            "servers": 14,
            "mean_service": 4,
            "mean_patience": 5,
            "mean_retry_time": 10,
            "after_abandon": 0.5,
        },
        arrivals=[orbitq.Arrivals(rate="arrival_rate")],
        servers=orbitq.Servers(count="servers", service=orbitq.Exponential(mean="mean_service")),
        queue=orbitq.Queue(patience=orbitq.Exponential(mean="mean_patience")),
        orbit=orbitq.Orbit(retrial_rate="1 / mean_retry_time", after_abandon="after_abandon"),
    )


@pytest.mark.parametrize(
    ("advice", "shown"),
    [
        ("Name it with --column wrap_up=NAME.", "Name it with “Read as: Wrap-up”."),
        ("Add --column wrap_up='After call'.", "Add “Read as: Wrap-up” for 'After call'."),
        ("Write --unit COLUMN=UNIT, or --unit s.", "Write “Unit”, or “Unit” s."),
        (
            "Allow more with --limit states=N or --other NAME.",
            "Allow more with --limit states=N or --other NAME.",
        ),
    ],
)
def test_advice_names_the_page_s_fields(advice, shown):
    labels = {"--column": "Read as", "--column wrap_up": "Read as: Wrap-up", "--unit": "Unit"}
    assert reworded(advice, labels) == shown
