"""`staff`, against published values, the exact solver and the transient solver."""

import math

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from orbitq import InputError
from orbitq.planning.staffing.exponential import redials, stationary, waits
from orbitq.planning.staffing.exponential.long_run import long_run
from orbitq.planning.staffing.exponential.traffic import Traffic
from orbitq.planning.staffing.planner import scheduled

STATION = """
[parameters]
rate = 0.05
agents = 10
patience = 120
redial = 0.5
delay = 300
within = 20
[[arrivals]]
rate = "rate"
[servers]
count = "agents"
service = { law = "exponential", mean = 180 }
[queue]
patience = { law = "exponential", mean = "patience" }
[orbit]
retrial_rate = "1 / delay"
after_abandon = "redial"
[measures]
level = "wait_within(within)"
"""


def forecast(calls, handle_time=180, **more):
    starts = [f"{8 + half // 2}:{30 * (half % 2):02}" for half in range(len(calls))]
    return {"start": starts, "calls": calls, "handle_time": [handle_time] * len(calls), **more}


def erlang_c_level(agents, load, within_over_handle):
    if agents <= load:
        return 0
    blocked = 1.0
    for count in range(1, agents + 1):
        blocked = load * blocked / (count + load * blocked)
    waits = blocked / (1 - load / agents * (1 - blocked))
    return 1 - waits * math.exp(-(agents - load) * within_over_handle)


def test_the_textbook_half_hour():
    (row,) = orbitq.staff(forecast([100]), shrinkage="30%").intervals
    assert (row["agents"], row["erlang_c_agents"], row["scheduled"]) == (14, 14, 20)
    assert row["service_level"] == pytest.approx(0.88835, abs=1e-5)
    assert row["fractional_agents"] == pytest.approx(13 + (0.8 - 0.79559) / (0.88835 - 0.79559), abs=1e-3)
    assert row["abandon_probability"] == 0


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.floats(0.01, 2000), st.floats(20, 900), st.floats(0.3, 0.99), st.floats(0, 120))
def test_without_patience_it_is_erlang_c(calls, handle_time, answer, within):
    (row,) = orbitq.staff(forecast([calls], handle_time), answer=answer, within=within).intervals
    levels = [erlang_c_level(row["agents"] - less, row["load"], within / handle_time) for less in (0, 1)]
    assert levels[0] >= answer > levels[1]
    assert row["service_level"] == pytest.approx(levels[0], abs=1e-9)
    assert row["agents"] - 1 <= row["fractional_agents"] <= row["agents"]


@pytest.mark.parametrize(
    "callers", [{}, {"patience": 90}, {"patience": 90, "redial": 0.5, "redial_delay": 60}]
)
def test_no_calls_need_no_agents(callers):
    plan = orbitq.staff(
        {"start": ["8:00", "8:30", "9:00"], "calls": [0, 9, 0], "aht": [None, 60, 0]}, **callers
    )
    assert plan["agents"].tolist() == plan["scheduled"].tolist() == [0, 2, 0]
    assert plan["service_level"][0] == 1 and not plan.warnings


def test_shrinkage_is_not_rounded_up_by_floating_point():
    assert scheduled(21, 0.3) == 30
    for percent in range(100):
        for agents in (0, 1, 7, 21, 63, 9999):
            assert scheduled(agents, percent / 100) == -(-100 * agents // (100 - percent))


@pytest.mark.parametrize(
    "callers", [{}, {"patience": 200}, {"patience": 200, "redial": 0.3, "redial_delay": 300}]
)
def test_ten_thousand_agents(callers):
    (row,) = orbitq.staff(forecast([100_000]), **callers).intervals
    assert erlang_c_level(row["erlang_c_agents"], 1e4, 1 / 9) >= 0.8
    assert erlang_c_level(row["erlang_c_agents"] - 1, 1e4, 1 / 9) < 0.8
    assert 9000 < row["agents"] <= row["erlang_c_agents"] and 0.8 <= row["service_level"] < 0.83


def test_too_few_agents_are_overloaded_unless_callers_hang_up(run, tmp_path):
    path = tmp_path / "forecast.csv"
    path.write_text("start,calls,aht,agents\n08:00,159,180,14\n08:30,100,180,\n09:00,100,180,0\n")
    assert "overloaded" in run("staff", str(path)).out
    first, second, _ = run("staff", str(path), "--json").json["intervals"]
    assert (first["given_status"], first["given_service_level"], first["given_mean_wait"]) == (
        "overloaded",
        0,
        "inf",
    )
    assert second["given_agents"] is None
    first, _, third = run("staff", str(path), "--patience", "2m", "--json").json["intervals"]
    exact = orbitq.solve(orbitq.loads(STATION, rate=159 / 1800, agents=14, redial=0))
    assert first["given_service_level"] == pytest.approx(exact["level"], abs=1e-8)
    assert first["given_abandon_probability"] == pytest.approx(exact["loss_probability"], abs=1e-8)
    assert (first["given_status"], third["given_abandon_probability"]) == ("misses", 1)


def test_occupancy_can_decide():
    (row,) = orbitq.staff(forecast([170]), answer=0.5, max_occupancy=0.85).intervals
    assert (row["agents"], row["fractional_agents"]) == (20, pytest.approx(20))


@pytest.mark.parametrize(
    ("agents", "calls", "patience", "redial", "delay", "within"),
    [(10, 100, 120, 0.5, 300, 20), (5, 60, 60, 0.9, 20, 60), (1, 5, 30, 1, 10, 30), (3, 20, 40, 0.4, 60, 0)],
)
def test_redials_agree_with_the_exact_solver(agents, calls, patience, redial, delay, within):
    keys = {"agents": agents, "patience": patience, "redial": redial, "delay": delay, "within": within}
    exact = orbitq.solve(orbitq.loads(STATION, rate=calls / 1800, **keys), tolerance=1e-7)
    found = long_run(Traffic(calls / 1800, 1 / 180, 1 / patience, redial, 1 / delay), agents, within)
    assert found.service_level == pytest.approx(exact["level"], abs=5e-6)
    for ours, theirs in (("mean_wait",) * 2, ("loss_probability",) * 2, ("occupancy", "utilization")):
        assert getattr(found, ours) == pytest.approx(exact[theirs], rel=1e-6, abs=1e-7)


def test_the_shortcut_for_large_centers_is_within_its_error(monkeypatch):
    traffic = Traffic(0.58, 1 / 180, 1 / 240, 0.5, 1 / 300)
    quick = long_run(traffic, 106, 20)
    monkeypatch.setattr(redials, "_EFFORTS", ((0, 4, math.inf),))
    assert 0 < abs(quick.service_level - long_run(traffic, 106, 20).service_level) < quick.error < 1e-4


def test_redials_cost_agents_and_the_plan_is_the_least():
    callers = {"patience": 40, "redial": 0.9, "redial_delay": 120}
    plan = orbitq.staff(forecast([600, 650, 300]), **callers)
    assert (plan["agents"] > orbitq.staff(forecast([600, 650, 300]), patience=40)["agents"]).all()
    fewer = orbitq.staff(forecast([600, 650, 300], agents=plan["agents"] - 1), **callers)
    assert (fewer["given_service_level"] < 0.8).all() and (plan["service_level"] >= 0.8).all()


@pytest.mark.parametrize(
    "callers", [{}, {"patience": 90}, {"patience": 60, "redial": 0.7, "redial_delay": 200}]
)
def test_a_flat_day_settles_to_the_long_run(callers):
    plan = orbitq.staff(forecast([80] * 10), **callers)
    assert plan["carryover_service_level"][-1] == pytest.approx(plan["service_level"][-1], abs=1e-6)
    assert set(plan["status"]) == {"ok"}


@pytest.mark.parametrize(("redial", "tolerance"), [(0, 0.001), (0.6, 0.001)])
def test_carry_over_agrees_with_the_transient_solver(redial, tolerance):
    """With an answer at once as the goal, the service level is the share of time that an agent is free."""
    calls, agents = [50, 70, 20, 30], [5, 6, 3, 5]
    plan = orbitq.staff(
        forecast(calls, agents=agents), within=0, patience=120, redial=redial, redial_delay=300
    )
    model = orbitq.loads(STATION.replace("wait_within(within)", "prob(in_station < agents)"), redial=redial)
    schedule = {"time": 1800 * np.arange(4), "rate": np.array(calls) / 1800, "agents": agents}
    path = orbitq.transient(
        model, until=7200, points=np.arange(15, 7200, 30), schedule=schedule, tolerance=1e-6
    )
    exact = np.reshape(path.to_dict()["measures"]["level"], (4, -1)).mean(axis=1)
    assert plan["given_carryover_service_level"] == pytest.approx(exact, abs=tolerance)
    assert abs(plan["given_service_level"][2] - exact[2]) > 10 * tolerance


def test_an_agent_who_goes_off_duty_must_finish_before_the_queue_moves():
    """One agent on duty and one finishing: the first in line waits for rates 2 and then 1."""
    chances = waits.Team(Traffic(1.0, 1.0), 1, leaving=1).answered_within(0.7, 2)
    assert chances[1, 0] == pytest.approx((1 - math.exp(-0.7)) ** 2, abs=1e-8)
    assert chances[0, 1] == pytest.approx(1 - 1.7 * math.exp(-0.7), abs=1e-8)


def test_a_fall_after_a_peak_is_flagged_but_not_across_a_gap():
    plan = orbitq.staff(forecast([400, 60]))
    assert plan["status"].tolist() == ["ok", "misses"] and "08:30" in plan.warnings[0]
    apart = orbitq.staff({**forecast([400, 60]), "start": ["8:00", "14:00"]}, interval="30m")
    assert apart["status"].tolist() == ["ok", "ok"]


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("Interval Start;Calls Offered;AHT (min)\n08:30;50;3,0\n08:00;100;3\nTotal;150;3\n", "08:30"),
        ("time,volume,aht\n08:00-08:30,100,3m\n08:30-09:00,50,0:03:00\n,150,\n", "08:30"),
        ("start,calls,aht\n11:30 PM,100,180\n12:00 AM,50,180\n", "00:00"),
        ("date,start,calls,aht\n17/03/2025,8:00,100,180\n,8:30,50,180\n", "2025-03-17 08:30"),
        ("date,start,calls,aht\n03/04/2025,8:00,100,180\n03/04/2025,8:30,50,180\n", "03/04/2025 08:30"),
        ("day,start,calls,aht\nSunday,23:30,100,180\nMonday,0:00,50,180\n", "Mon 00:00"),
        ("start,calls,aht\nMon 8:00,100,180\nMon 8:30,50,180\n", "Mon 08:30"),
        ("period,calls,aht\n1,100,180\n2,50,180\n", "2"),
    ],
)
def test_forecasts_as_planners_write_them(text, last):
    plan, clean = orbitq.staff(("f.csv", text.encode())), orbitq.staff(forecast([100, 50]))
    assert plan.to_frame().drop("start").equals(clean.to_frame().drop("start"))
    assert plan["start"][-1] == last


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (forecast([5, -1]), {}, "line 3: 'calls' holds '-1'"),
        (forecast([5], "soon"), {}, "line 2: 'handle_time' holds 'soon'"),
        (forecast([1e11]), {}, "line 2: it would take over"),
        ({"start": ["8:00"], "calls": [5]}, {}, "--handle-time"),
        ({**forecast([5, 5]), "start": ["8:00", "8:00"]}, {}, "lines 2 and 3"),
        (forecast([5, 5]), {"interval": "1h"}, "30m apart"),
        (forecast([5]), {"answer": 80}, "--answer"),
        (forecast([5]), {"answer": 1}, "--answer"),
        (forecast([5]), {"shrinkage": 1}, "--shrinkage"),
        (forecast([5]), {"patience": "nan"}, "--patience"),
        (forecast([5]), {"redial": 0.5}, "--patience"),
        (forecast([5]), {"redial": 0.5, "patience": 60}, "--redial-delay"),
        (forecast([5]), {"columns": {"calls": "cals"}}, "Did you mean 'calls'"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(InputError, match=message):
        orbitq.staff(table, **options)


def test_the_command_writes_its_plan_and_spares_its_input(run, tmp_path):
    out, plot = tmp_path / "plan.csv", tmp_path / "plan.svg"
    done = run(
        "staff", "sample_forecast", "--patience", "3m", "--out", str(out), "--plot", str(plot), "--json"
    )
    assert pl.read_csv(out)["agents"].to_list() == [row["agents"] for row in done.json["intervals"]]
    assert {"start", "calls", "scheduled", "service_level", "abandon_probability"} < set(
        done.json["intervals"][0]
    )
    assert plot.stat().st_size > 1000
    assert run("staff", str(out), "--out", str(out)).status == 2


@pytest.mark.parametrize("callers", [{}, {"patience": 200, "redial": 0.5, "redial_delay": 300}])
def test_a_great_fall_in_staff_is_close_in_few_stages(callers, monkeypatch):
    table = forecast([4000, 2600, 2600, 0, 100])
    quick = orbitq.staff(table, **callers)["carryover_service_level"]
    monkeypatch.setattr(waits, "_USUAL_STAGES", 1000)
    waits._answered_within.cache_clear()
    assert 0 < np.abs(quick - orbitq.staff(table, **callers)["carryover_service_level"]).max() < 0.01
    waits._answered_within.cache_clear()


def test_the_general_solver_takes_over_where_the_moments_do_not_settle(monkeypatch):
    traffic = Traffic(60 / 1800, 1 / 180, 1 / 60, 0.9, 1 / 20)
    quick = long_run(traffic, 5, 60)
    monkeypatch.setattr(stationary, "_USABLE", 0)
    assert long_run(traffic, 5, 60).service_level == pytest.approx(quick.service_level, abs=5e-6)


def test_a_column_that_looks_like_a_setting_is_not_ignored_in_silence():
    plan = orbitq.staff({"start": ["9:00"], "calls": [100], "handle_time": [180], "Shrinkage (%)": [30]})
    assert any("--shrinkage" in warning for warning in plan.warnings)


@pytest.mark.parametrize(
    ("command", "shown"),
    [("staff sample_forecast --out", "Agent hours"), ("fit sample_log --servers 7 --out", "mean_patience")],
)
def test_the_answer_is_printed_though_its_file_cannot_be_written(command, shown, run, tmp_path):
    done = run(*command.split(), tmp_path / "no such folder" / "out.csv")
    assert done.status == 2 and shown in done.out and "cannot write" in done.err.splitlines()[-1]
