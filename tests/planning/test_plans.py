"""Goals, carry-over, logs and models in `staff`, against closed forms, brute force and simulation."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from orbitq import InputError, NotApplicableError, formulas

CENTER = """
[parameters]
rate = 0.05
agents = 10
[[arrivals]]
rate = "rate"
[servers]
count = "agents"
service = { law = "exponential", mean = 180 }
[queue]
patience = { law = "exponential", mean = 120 }
[orbit]
retrial_rate = "1 / 300"
after_abandon = 0.5
"""
CALLERS = {"patience": 120, "redial": 0.5, "redial_delay": 300}


def forecast(calls, **more):
    starts = [f"{8 + half // 2}:{30 * (half % 2):02}" for half in range(len(calls))]
    return {"start": starts, "calls": calls, "handle_time": [180] * len(calls), **more}


def test_the_sample_holds_with_carry_over_for_few_more_hours():
    assert "--carry-over" in orbitq.staff("sample_forecast").warnings[0]
    plan = orbitq.staff("sample_forecast", carry_over=True)
    assert plan["carryover_service_level"].min() >= 0.8 and not plan.warnings
    assert plan.totals["agent_hours"] < 1.04 * plan.totals["erlang_c_hours"]
    level = np.average(plan["carryover_service_level"], weights=plan["calls"])
    assert plan.totals["carryover_service_level"] == pytest.approx(level)


@settings(derandomize=True, deadline=None, max_examples=4)
@given(
    st.lists(st.integers(5, 120), min_size=3, max_size=3),
    st.sampled_from([{}, CALLERS, {"asa": 30}, {"max_abandon": 0.05, "patience": 90}]),
)
def test_no_interval_can_spare_an_agent(calls, options):
    plan = orbitq.staff(forecast(calls), carry_over=True, **options)
    assert set(plan["status"]) == {"ok"}
    for less in np.eye(3):
        fewer = orbitq.staff(forecast(calls, agents=plan["agents"] - less), **options)
        goal = plan.settings
        assert (
            (fewer["given_carryover_service_level"] < (goal["answer"] or 0)).any()
            or (fewer["given_carryover_speed_of_answer"] > (goal["asa"] or math.inf)).any()
            or (fewer["given_carryover_abandon_probability"] > (goal["max_abandon"] or 1)).any()
        )


def test_more_agents_never_do_worse_where_nearly_all_redial():
    """Once, noise in the orbit's higher moments grew after several great falls in staff."""
    calls, callers = [4220, 3870, 3450, 3030], {"patience": 240, "redial": 0.9, "redial_delay": 300}
    plans = [orbitq.staff(forecast(calls, agents=[428, 394, 355, n]), **callers) for n in (312, 313, 314)]
    steps = np.diff([plan["given_carryover_service_level"][-1] for plan in plans])
    assert steps[0] > steps[1] > 0.8 * steps[0] > 0


@pytest.mark.parametrize("callers", [{}, {"patience": 120}])
def test_the_calculator_has_the_goals_of_the_formulas(callers):
    rates = {
        "arrival_rate": 1 / 18,
        "service_rate": 1 / 180,
        "abandon_rate": 1 / callers.get("patience", math.inf),
    }
    for asa in (3, 60):
        (row,) = orbitq.staff(calls=100, handle_time="3m", asa=asa, shrinkage=0.25, **callers).intervals
        assert row["agents"] == formulas.erlang_a_servers(**rates, speed_of_answer=asa)
        assert row["fractional_scheduled"] == pytest.approx(row["fractional_agents"] / 0.75)


def test_a_flat_day_settles_to_the_speed_of_answer_and_abandonment_of_the_long_run():
    plan = orbitq.staff(forecast([80] * 8), max_abandon="4%", **CALLERS)
    for name in ("speed_of_answer", "abandon_probability", "occupancy"):
        assert plan[f"carryover_{name}"][-1] == pytest.approx(plan[name][-1], rel=1e-4)


def test_an_agent_with_three_chats_is_three_servers():
    one, three = (orbitq.staff(calls=100, handle_time=180, concurrency=n, agents=15 // n) for n in (1, 3))
    assert three["agents"][0] == math.ceil(14 / 3)
    assert three["given_service_level"] == one["given_service_level"] == three["service_level"]


def test_patience_is_recovered_from_an_abandon_rate():
    seen = formulas.erlang_a(11, arrival_rate=1 / 18, service_rate=1 / 180, abandon_rate=1 / 150)
    for known in ({"agents": 11}, {"observed_wait": seen.mean_wait}):
        plan = orbitq.staff(calls=100, handle_time=180, abandon_rate=seen.abandon_probability, **known)
        assert plan.settings["patience"] == pytest.approx(150, rel=1e-5)


def test_a_goal_for_the_day_is_met_as_cheaply_as_by_brute_force():
    calls = [12, 150, 60]
    plan = orbitq.staff(forecast(calls), whole_day=True)

    def options(count):
        first = count // 10 + 1
        queues = (
            (n, formulas.erlang_c(n, arrival_rate=count / 10, service_rate=1))
            for n in range(first, first + 9)
        )
        return [(n, count * level) for n, queue in queues if (level := queue.service_level(1 / 9)) >= 0.4]

    sums = np.array(list(itertools.product(*map(options, calls)))).sum(axis=1)
    assert plan["agents"].sum() == sums[sums[:, 1] >= 0.8 * sum(calls), 0].min()
    carried = orbitq.staff(forecast([200, 150, 20]), whole_day=True, carry_over=True, floor=0.7)
    assert (
        carried.totals["carryover_service_level"] >= 0.8 and carried["carryover_service_level"].min() >= 0.7
    )


def test_a_log_gives_its_mean_first_attempts_by_weekday():
    """Two Mondays and a Tuesday. Every tenth caller hangs up, and redials a minute later."""
    rows, random = ["arrival,wait,service,outcome,caller"], np.random.default_rng(1)
    for day, count in ((3, 100), (4, 60), (10, 140)):
        for k, time in enumerate(np.sort(random.uniform(0, 3400, count))):
            tries = (
                [(time, "0,abandoned"), (time + 70, "200,served")] if k % 10 == 0 else [(time, "200,served")]
            )
            rows += [
                f"2025-03-{day:02} 09:{t // 60:02.0f}:{t % 60 // 1:02.0f},10,{end},{day}{k:03}"
                for t, end in tries
            ]
    plan = orbitq.staff(("log.csv", "\n".join(rows).encode()), interval="1h")
    assert plan["start"].tolist() == ["Mon 09:00", "Tue 09:00"]
    assert plan["calls"] == pytest.approx([120, 60], abs=1) and plan["handle_time"] == pytest.approx(200)


def test_a_forecast_at_odd_times_is_no_log_and_a_log_that_marks_its_answers_no_forecast():
    starts = [f"{8 + k}:{7 + k * k % 11:02}" for k in range(12)]
    table = {"start": starts, "calls": [100] * 12, "handle_time": [180] * 12}
    assert orbitq.staff(table, interval="30m")["agents"].tolist() == [14] * 12
    log = {"time": starts, "answered": [1] * 12, "duration": [180] * 12}
    plan = orbitq.staff(log)
    assert plan.columns["arrival"] == "time" and plan.totals["calls"] == pytest.approx(12)


def test_an_exponential_model_is_the_same_as_its_flags():
    table = forecast([60, 90])
    assert (
        orbitq.staff(table, model=orbitq.loads(CENTER)).intervals == orbitq.staff(table, **CALLERS).intervals
    )


def test_a_model_is_simulated_with_all_its_parts():
    """A queue that never fills changes nothing, so the simulation must agree with the exponential center."""
    table = forecast([90, 30], agents=[9, 4])
    roomy = orbitq.loads(CENTER.replace("[queue]", "[queue]\ncapacity = 500"))
    simulated, exact = orbitq.staff(table, model=roomy, runs=100), orbitq.staff(table, **CALLERS)
    gaps = np.abs(simulated["given_carryover_service_level"] - exact["given_carryover_service_level"])
    assert (gaps < 1.5 * simulated["given_carryover_error"]).all()
    assert "the limit on the queue" in " ".join(simulated.notes)


def test_a_plan_is_corrected_for_a_part_that_the_summary_lacks():
    """Idle agents make outgoing calls, and the rate of calls follows a variable of the model's own."""
    parts = """
    [[absences]]
    idle_rate = 0.01
    length = { law = "exponential", mean = 200 }
    [state]
    mood = { max = 1 }
    [[event]]
    rate = 0.01
    then = { mood = "1 - mood" }
    """
    model = orbitq.loads(CENTER.replace('rate = "rate"', 'rate = "1 + mood"') + parts)
    plain = orbitq.staff(forecast([60]), model=model, runs=40)
    mended = orbitq.staff(forecast([60]), model=model, runs=40, carry_over=True)
    assert (plain["status"][0], mended["status"][0]) == ("misses", "ok") and mended["agents"] > plain[
        "agents"
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calls": None}, "give a forecast"),
        ({"calls": "many"}, "--calls"),
        ({"handle_time": None}, "--handle-time"),
        ({"max_abandon": 0.05}, "--patience"),
        ({"abandon_rate": 0.05}, "--observed-wait"),
        ({"abandon_rate": 0.5, "agents": 20}, "no patience explains"),
        ({"floor": 0.5}, "--whole-day"),
        ({"concurrency": 0}, "--concurrency"),
        ({"model": "erlang_a", "patience": 60}, "--patience: --model"),
        ({"model": "feedback"}, "one station"),
        ({"shifts": "sample_shifts"}, "no times of day"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((InputError, NotApplicableError), match=message):
        orbitq.staff(**{"calls": 100, "handle_time": 180, **options})
