"""`backtest`: that it is right on simulated centers, and that it cannot see what it predicts."""

import re
from functools import cache

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from call_logs import call_log, center_log, poisson
from orbitq import InputError
from orbitq.formulas import erlang_a
from orbitq.planning.backtest import replay

DAY = {"calls": [80, 130, 130, 80], "agents": [5, 7, 7, 5]}
TYPES = (("plain", 0.7, 0, 200, ((0.3, 20), (0.7, 500))), ("gold", 0.3, 1, 120, ((1, 300),)))


@pytest.fixture(autouse=True)
def fewer_runs(monkeypatch):
    monkeypatch.setattr(replay, "_MOST_RUNS", 60)


@cache
def month(seed, days=4, types=TYPES):
    """Its days follow those of any lower seed."""
    log = center_log(np.random.default_rng(seed), days=days, **DAY, types=types, redials=((0.4, 200),))
    return log.with_columns(pl.col("arrival") + seed * 100 * 86400)


def predictions(test):
    return [{key: value for key, value in row.items() if key != "actual"} for row in test.days + test.hours]


def test_on_a_known_truth_the_error_is_chance_and_the_intervals_cover():
    errors = orbitq.backtest(month(1, 40), train=month(0, 20)).errors
    for period, slack in (("days", 0.1), ("hours", 0.05)):
        for measure, covered in errors[period]["covered"].items():
            assert covered > 0.95 - slack
            assert errors[period]["predicted"][measure] == pytest.approx(
                errors[period]["chance"][measure], rel=0.3
            )
    assert errors["hours"]["covered"]["abandon_probability"] < 1
    assert (
        errors["days"]["erlang_a"]["abandon_probability"]
        > 2 * errors["days"]["predicted"]["abandon_probability"]
    )


@pytest.mark.parametrize("apart", [True, False], ids=["two logs", "two halves"])
def test_no_wait_service_or_outcome_of_the_predicted_period_is_seen(apart):
    past, later = month(0), month(1)
    random = np.random.default_rng(0)
    other = later.with_columns(
        wait=random.uniform(1, 900, later.height),
        service=random.uniform(1, 900, later.height),
        outcome=random.choice(["served", "abandoned"], later.height),
        caller=random.integers(1, 10**6, later.height),
    )
    true, false = (
        orbitq.backtest(log, train=past) if apart else orbitq.backtest(pl.concat([past, log]))
        for log in (later, other)
    )
    assert predictions(true) == predictions(false)
    assert false.days[0]["actual"]["abandon_probability"] > 2 * true.days[0]["actual"]["abandon_probability"]


def test_the_agents_names_do_not_give_away_how_many_calls_were_answered():
    """Agents who take twice as long answer far fewer calls. Nothing in their shifts may show that."""
    slow = tuple((*each[:3], 2 * each[3], each[4]) for each in TYPES)
    logs = [center_log(np.random.default_rng(5), days=8, **DAY, types=types) for types in (TYPES, slow)]
    usual, slowed = (orbitq.backtest(log, train=month(1)).to_frame().head(8)[:, 2:].mean() for log in logs)
    worse = (slowed - usual).row(0, named=True)
    assert worse["actual_abandon_probability"] > 0.2 and abs(worse["predicted_abandon_probability"]) < 0.04


def test_a_type_that_agents_choose_afterwards_is_not_used():
    logs = [
        month(seed).with_columns(type=pl.when(pl.col("outcome") == "served").then("type")) for seed in (0, 1)
    ]
    test = orbitq.backtest(logs[1], train=logs[0])
    assert predictions(test) == predictions(orbitq.backtest(logs[1].drop("type"), train=logs[0].drop("type")))
    assert "filled in later" in " ".join(test.warnings)


def test_the_replay_is_the_fitted_model():
    """With Poisson arrivals and a steady number of agents, it must agree with `simulate`."""
    log = center_log(np.random.default_rng(2), days=1, calls=[120] * 40, agents=[7] * 40, types=TYPES)
    model = orbitq.fit(log.drop("caller"), servers=7).model
    random = np.random.default_rng(3)
    times = 1e6 + np.cumsum(random.exponential(1 / model.parameters["arrival_rate"], 30_000))
    share = (log["type"] == "gold").mean()
    later = {"arrival": times, "type": np.where(random.random(len(times)) < share, "gold", "plain")}
    days = orbitq.backtest(later, train=log, servers=7).days
    result = orbitq.simulate(model, horizon=1e7, seed=1, jobs=1)
    for ours, theirs in (("abandon_probability", "loss_probability"), ("mean_wait", "mean_wait")):
        predicted = sum(day["calls"] * day["predicted"][ours] for day in days) / len(times)
        assert predicted == pytest.approx(result[theirs], rel=0.05)
    assert days[0]["actual"]["mean_wait"] is None


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(1, 4), st.integers(1, 3))
def test_each_call_is_answered_when_a_plain_search_says(seed, agents, levels):
    random = np.random.default_rng(seed)
    arrivals, turns, ranks = (
        np.sort(random.uniform(0, 20, 25)),
        random.exponential(2, 25),
        random.integers(levels, size=25),
    )
    deadlines, starts = arrivals + random.exponential(3, 25), np.sort(random.uniform(0, 10, agents))
    ends = starts + random.uniform(0, 15, agents)
    wanted, free = np.full(25, np.inf), starts.copy()
    while options := [
        (time, ranks[call], call, free[agent], agent)
        for call in np.flatnonzero(np.isinf(wanted))
        for agent in range(agents)
        if (time := max(arrivals[call], free[agent])) <= min(deadlines[call], ends[agent])
    ]:
        time, _, call, _, agent = min(options)
        wanted[call], free[agent] = time, time + turns[call]
    lines, fronts = np.argsort(ranks, kind="stable"), np.append(0, np.cumsum(np.bincount(ranks)))
    found = replay.answer_times(
        arrivals, deadlines, turns, lines, fronts, starts, ends, np.zeros(agents, bool)
    )
    assert found.tolist() == wanted.tolist()


def test_without_agents_their_number_is_asked_for_and_erlang_a_is_the_formula():
    random = np.random.default_rng(4)
    log = call_log(
        random, poisson(random, 0.03, 86_400), servers=6, service=lambda r: r.exponential(180), patience=90
    )
    with pytest.raises(InputError, match=r"--agent-column.*--servers"):
        orbitq.backtest(log)
    test = orbitq.backtest(log, servers=6)
    hour, (service, patience) = (
        test.hours[3],
        (test.estimates[key].value for key in ("mean_service", "mean_patience")),
    )
    queue = erlang_a(
        6, arrival_rate=hour["calls"] / 3600, service_rate=1 / service, abandon_rate=1 / patience
    )
    assert hour["erlang_a"] == pytest.approx({key: getattr(queue, key) for key in hour["erlang_a"]})
    assert hour["date"] == "day 1" and "taken as 0" in " ".join(test.warnings)


def test_where_nobody_hangs_up_nobody_is_left_waiting_overnight():
    patient = (("general", 1, 0, 180, ()),)
    test = orbitq.backtest(center_log(np.random.default_rng(6), days=6, **DAY, types=patient))
    assert [day["high"]["abandon_probability"] for day in test.days] == [0, 0, 0]
    assert max(day["high"]["mean_wait"] for day in test.days) < 3600


def test_the_command(run, tmp_path):
    out, plot = tmp_path / "hours.csv", tmp_path / "backtest.svg"
    found = run("backtest", "sample_center", "--json", "--out", out, "--plot", plot).json
    log = pl.read_csv(orbitq.loading.example_path("sample_center")).filter(pl.col("arrival") >= "2025-03-21")
    log = log.filter((pl.col("wait") > 0) | (pl.col("outcome") == "served"))
    last = found["days"][-1]
    assert (last["date"], last["calls"]) == ("2025-03-21", log.height)
    actual = {"abandon_probability": (log["outcome"] == "abandoned").mean(), "mean_wait": log["wait"].mean()}
    assert last["actual"] == pytest.approx(actual) and set(last["predicted"]) == set(actual)
    misses = [abs(day["predicted"]["mean_wait"] - day["actual"]["mean_wait"]) for day in found["days"]]
    assert found["errors"]["days"]["predicted"]["mean_wait"] == pytest.approx(np.mean(misses))
    assert pl.read_csv(out).height == len(found["days"]) + len(found["hours"]) and plot.stat().st_size


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: log.head(20), "needs 50 calls"),
        (lambda log: log.drop("service"), "--service-column"),
        (lambda log: log.drop("wait"), "--wait-column"),
        (lambda log: log.with_columns(agent=pl.lit("Team A")), "several calls at once"),
    ],
)
def test_a_log_that_cannot_be_fitted_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        orbitq.backtest(month(1), train=change(month(0)))


def test_a_date_that_may_be_read_two_ways_gets_a_warning():
    stamps = pl.from_epoch(pl.col("arrival").cast(pl.Int64) + 1_741_564_800).dt.to_string("%m/%d/%Y %T")
    log = month(0).head(300).with_columns(stamps)
    assert "--dates" in " ".join(orbitq.backtest(log).warnings)
    assert orbitq.backtest(log, dates="mdy").days[0]["date"] == "2025-03-10"


def test_what_weakens_the_test_gets_a_warning():
    some = pl.int_range(pl.len()) % 50
    outcome = (
        pl.when(some == 0).then(pl.lit("busy")).when(some == 1).then(pl.lit("voicemail")).otherwise("outcome")
    )
    log = month(0).with_columns(outcome=outcome)
    warnings = " ".join(orbitq.backtest(log.drop("type"), train=log).warnings)
    assert re.search("Blocked calls.*voicemail.*has seen what it predicts.*makes no classes", warnings)
