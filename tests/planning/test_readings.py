"""What a planner's files and flags are taken to mean, on small simulated logs and hand-made forecasts."""

import math
from datetime import datetime, timedelta

import numpy as np
import pytest

import orbitq
from orbitq.planning.staffing.models.runs import ScheduleRows, measured
from orbitq.present.timelines import Timeline
from orbitq.sheets.instants import read_window

MODEL = """
[[arrivals]]
rate = 0.05
[servers]
count = 10
service = { law = "exponential", mean = 200 }
"""
ABSENCES = """
[[absences]]
name = "breaks"
after_service = 0.1
length = { law = "exponential", mean = 220 }
[[absences]]
name = "wrap_up"
after_service = 1
length = { law = "exponential", mean = 20 }
"""


def table(text):
    return "t.csv", text.replace(" / ", "\n").encode()


def said(result, words):
    return any(words in warning for warning in result.warnings)


def log(days, style="%Y-%m-%d %H:%M:%S", **columns):
    """`days` maps a day of March 2025, whose 3rd is a Monday, to its calls and their first and last hour."""
    random, stamps = np.random.default_rng(1), []
    for day, (count, since, until) in days.items():
        hours = since + (until - since) * (np.arange(count) + random.uniform(size=count)) / count
        stamps += [(datetime(2025, 3, day) + timedelta(hours=hour)).strftime(style) for hour in hours]
    columns = {"talk": [200]} | columns
    return {"arrival": stamps} | {name: np.resize(cells, len(stamps)) for name, cells in columns.items()}


WHOLE = (80, 9, 17)


@pytest.mark.parametrize(
    ("days", "calls", "named"),
    [
        ({3: WHOLE, 10: (4, 9, 17), 17: WHOLE, 24: WHOLE}, {"Mon": 80}, "Mon 2025-03-10 (4 calls)"),
        ({3: WHOLE, 4: (2, 9, 17), 5: WHOLE}, {"Mon": 80, "Wed": 80}, "Tue 2025-03-04"),
        ({3: (60, 13, 17), 10: WHOLE}, {"Mon": 80}, "part of the day: Mon 2025-03-03"),
        ({3: WHOLE, 10: (60, 9, 13)}, {"Mon": 80}, "part of the day: Mon 2025-03-10"),
        ({3: WHOLE, 8: (10, 9, 12), 10: WHOLE, 15: (10, 9, 12)}, {"Mon": 80, "Sat": 10}, None),
    ],
)
def test_only_typical_days_make_the_typical_week(days, calls, named):
    plan = orbitq.staff(log(days), interval="1h")
    assert {day["day"]: day["calls"] for day in plan.days} == pytest.approx(calls)
    assert said(plan, named) if named else not said(plan, "typical week")


def test_a_log_without_pm_is_planned_by_day_and_its_doubts_are_named():
    plan = orbitq.staff(log({3: WHOLE}, "%Y-%m-%d %I:%M:%S"), interval="1h")
    assert plan["start"].tolist() == [f"Mon {hour:02}:00" for hour in range(9, 17)]
    assert said(plan, "12-hour clock") and said(plan, "may be too small") and not said(plan, "UTC")
    night = orbitq.staff(log({3: (80, 1, 13)}, "%Y-%m-%dT%H:%M:%SZ"), interval="1h")
    assert night["start"][0] == "Mon 01:00" and said(night, "is in UTC")


def test_a_queue_of_a_log_has_its_own_handle_time_under_a_model():
    calls = log({3: WHOLE}, talk=[150, 250, 150, 250], queue=["Sales", "Help", "sales", "Help"])
    plan = orbitq.staff(calls, queue="Sales", model=orbitq.loads(MODEL), interval="1h")
    assert plan["handle_time"] == pytest.approx(150) and plan.totals["calls"] == pytest.approx(40)
    assert said(orbitq.staff(calls, interval="1h"), "2 queues were taken together")


def test_a_type_has_any_letter_case_and_a_user_on_many_calls_is_an_agent():
    calls = log({3: WHOLE}, talk=[100, 130, 170], type=["Sales", "Sales", "sales "], User=["a", "b"])
    fit = orbitq.fit(calls)
    assert fit.columns["agent"] == "User" and "caller" not in fit.columns
    assert "type_sales" not in fit.to_toml()  # one type makes no classes
    with pytest.raises(orbitq.InputError, match="--agent-column"):
        orbitq.fit(log({3: WHOLE})).to_toml()


@pytest.mark.parametrize(
    ("columns", "absences", "turn"),
    [
        ({"talk": [200]}, ABSENCES, 240),
        ({"talk": [200], "acw": [25]}, ABSENCES, 240),
        ({"talk": [200], "acw": [60]}, ABSENCES, 260),
        ({"aht": [225], "acw": [25]}, ABSENCES, 240),
        ({"aht": [218]}, ABSENCES, 240),
        ({"aht": [218]}, ABSENCES.replace("wrap_up", "pause"), 258),
    ],
)
def test_wrap_up_counts_once(columns, absences, turn):
    """The model keeps an agent for 0.1 × 220 + 0.9 × 20 = 40 s after a call, of which 18 s are wrap-up."""
    model = orbitq.loads(MODEL + absences)
    plan = orbitq.staff({"start": ["9:00"], "calls": [9], **columns}, model=model, interval="30m", runs=30)
    assert plan["load"][0] == pytest.approx(9 / 1800 * turn) and not said(plan, "too small")


def test_rows_that_are_kept_between_plans_simulate_as_new_ones_do():
    model = orbitq.loads("[parameters]\nn = 1\n" + MODEL.replace("10", '"n"') + "[queue]\n" + ABSENCES)

    def schedule():
        return ScheduleRows(lambda _, servers: model.set(n=servers), np.array([1.0, 600, 1200]), 2000)

    kept = schedule()
    kept.subjects([9, 9, 12, 12])
    old, new = (measured(each, [9, 9, 15, 12], 20, 5, 0, lambda _: None) for each in (kept, schedule()))
    assert (old == new).all() and 0 < old[1, 0, 0] < 1


@pytest.mark.parametrize(("header", "voice"), [("Channel", "Voice"), ("Queue", "Sales")])
def test_calls_are_taken_one_at_a_time(header, voice):
    forecast = table(f"Time,{header},Calls,AHT / 9:00,{voice},100,180 / 9:00,Chat,100,180")
    plan = orbitq.staff(forecast, concurrency=3, interval="30m")
    assert plan["agents"].tolist() == [14, 5] and "applies to 'Chat'" in plan.notes[0]


@pytest.mark.parametrize(
    ("text", "hours", "warns"),
    [
        ("9-5", (9, 17), True),
        ("9:00-5:00", (9, 17), True),
        ("1-5pm", (13, 17), True),
        ("09:00-05:00", (9, 5), True),
        ("9am-5am", (9, 5), False),
        ("22-6", (22, 6), False),
        ("8-noon", (8, 12), False),
    ],
)
def test_hours_without_pm(text, hours, warns):
    window, warnings = read_window("--open", text)
    assert window == (3600 * hours[0], 3600 * hours[1]) and bool(warnings) == warns


def test_intervals_are_cut_to_the_opening_hours():
    plan = orbitq.staff(
        table("start,calls,aht / 8:00,200,180 / 9:00,200,180 / 10:00,200,180"), open="8:30-10:15"
    )
    assert plan["start"].tolist() == ["08:30", "09:00", "10:00"] and plan["calls"].tolist() == [100, 200, 50]
    assert plan["agents"].tolist() == [14] * 3 and said(plan, "250 calls outside")


def test_plain_numbers_in_flags_are_questioned():
    plan = orbitq.staff(calls=100, handle_time="3.30", patience=3)
    assert said(plan, "3:30 for minutes and seconds") and said(plan, "--patience 3 was read as seconds")
    assert not orbitq.staff(calls=100, handle_time="3s", patience=180).warnings


@pytest.mark.parametrize(
    ("columns", "warns"),
    [({"Answered": [9], "Abandoned": [1]}, True), ({"Calls Offered": [10]}, True), ({"Calls": [10]}, False)],
)
def test_counts_that_hold_redials_are_named(columns, warns):
    forecast = {"start": ["9:00"], "aht": [180], **columns}
    assert said(orbitq.staff(forecast, patience=90, redial=0.3, redial_delay=300), "redials in them") == warns


def test_a_prediction_just_below_zero_is_no_calls_and_a_queue_may_be_named_like_a_total():
    plan = orbitq.staff(
        table("Queue,Time,Calls,AHT / Total Care,9:00,20.2,180 / Help,9:00,-0.4,180 / Total,,19.8,")
    )
    assert plan["calls"].tolist() == [20.2, 0] and said(plan, "below 0")


def test_hours_are_rounded_and_no_queue_is_none():
    plan = orbitq.staff(calls=100, handle_time="3m", interval=1000)
    assert f"Agent hours: {plan['agents'][0] / 3.6:.2f} " in str(plan) and plan["queue"].tolist() == [None]


def test_every_day_has_the_same_hours_in_the_figure():
    starts = ["Mon 08:00", "Mon 09:00", "Tue 06:00", "Wed 08:00"]
    line = Timeline([{"start": start, "interval_length": 3600} for start in starts])
    assert (line.starts / 3600).tolist() == [2, 3, 4, 10] and math.isclose(line.ends[-1], 11 * 3600)
