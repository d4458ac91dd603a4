"""`fit` on simulated centers with named agents, call types, and callers and redials of two kinds."""

from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import orbitq
from call_logs import as_exported, center_log, modulated
from orbitq.planning.fitting.agents import find_shifts
from orbitq.planning.fitting.estimating import Z, half_width

SOURCES = Path(__file__).parents[1] / "data" / "sources"
DAY = {"calls": [80, 130, 130, 80], "agents": [5, 7, 7, 5]}
TYPES = (("Plain", 0.7, 0, 200, ((0.3, 20), (0.7, 500))), ("Gold card", 0.3, 1, 120, ((1, 300),)))


@cache
def center():
    redials = ((0.3, 120), (0.25, 3000))
    return as_exported(center_log(np.random.default_rng(0), days=24, **DAY, types=TYPES, redials=redials))


@cache
def fitted():
    return orbitq.fit(center())


def small(**changes):
    return center_log(np.random.default_rng(1), **{"days": 4, **DAY, **changes})


def assert_covered(fit, truth):
    """Within one and a half stated errors, since many are checked at once."""
    for name, value in truth.items():
        assert fit[name] == pytest.approx(value, abs=1.5 * fit.estimates[name].error), name


def test_wrap_up_breaks_and_redials_of_two_kinds_are_recovered():
    truth = {"mean_wrap_up": 34, "mean_short_wrap_up": 20, "break_probability": 0.05, "mean_break": 300}
    truth |= {"quick_redial_probability": 0.3, "late_redial_probability": 0.25, "redial_probability": 0.55}
    truth |= {"mean_quick_redial_delay": 120, "mean_late_redial_delay": 3000, "arrival_rate": 105 / 3600}
    assert_covered(fitted(), truth)
    assert all(fitted().estimates[name].error < 0.3 * value for name, value in truth.items())
    assert fitted()["mean_agents"] == pytest.approx(6, rel=0.04)
    assert fitted().schedule["servers"][17:24:2].to_list() == DAY["agents"]


def test_the_model_has_the_classes_and_absences_and_gives_back_the_log():
    classes = fitted().to_dict()["classes"]
    assert [(each["name"], each["priority"]) for each in classes] == [
        ("type_plain", 0),
        ("type_gold_card", 1),
    ]
    for each, (_, share, _, service, _) in zip(classes, TYPES, strict=True):
        assert each["share"]["value"] == pytest.approx(share, abs=1.5 * each["share"]["error"])
        assert each["mean_service"]["value"] == pytest.approx(
            service, abs=1.5 * each["mean_service"]["error"]
        )
    plain, gold = (stream.queue.patience for stream in fitted().model.arrivals)
    assert plain.probabilities[0] == pytest.approx(0.3, abs=0.05) and isinstance(gold, orbitq.Exponential)
    result = orbitq.simulate(fitted().model, horizon=3e6, seed=1, jobs=1)
    assert result["mean_away"] == pytest.approx(result["throughput"] * fitted()["mean_wrap_up"], rel=0.04)
    lost = 1 - (center()["outcome"] == "served").sum() / (24 * 420)
    assert result["loss_probability"] == pytest.approx(lost, rel=0.2)


def test_the_simple_model_is_solved_and_keeps_the_time_between_calls(run, tmp_path):
    small(days=8, types=TYPES).write_csv(log := tmp_path / "log.csv")
    assert "refuses its hyperexponential patience" in run("fit", log).out
    estimates = run("fit", log, "--simple", "--json", "--out", tmp_path / "simple.toml").json["estimates"]
    result = orbitq.solve(tmp_path / "simple.toml", tolerance=1e-6)
    turn = estimates["mean_service"]["value"] + estimates["mean_wrap_up"]["value"]
    assert result["mean_busy"] == pytest.approx(result["throughput"] * turn, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "truth"),
    [
        ({"wrap_up": lambda random: 0, "breaks": (0, 1)}, 0),
        ({"wrap_up": lambda random: 30, "breaks": (0, 1), "ringing": 5}, 35),
        ({"calls": [25] * 8, "agents": [3] * 8, "days": 12, "breaks": (0, 1)}, 20),
    ],
    ids=["none", "fixed, with ringing", "idle most of the time"],
)
def test_idle_time_is_not_wrap_up(changes, truth):
    fit = orbitq.fit(as_exported(small(**changes)))
    assert_covered(fit, {"mean_wrap_up": truth})
    assert fit.estimates["mean_wrap_up"].error < 8 and bool(fit.model.absences) == (truth > 0)


def test_frequent_callers_who_hang_up_more_are_not_redialing():
    types = (("regular", 0.35, 0, 180, ((1, 40),)), ("other", 0.65, 1, 180, ((1, 600),)))
    log = small(days=12, types=types, caller=lambda random, kind: random.integers(1, 10**9 if kind else 60))
    assert orbitq.fit(log.drop("agent", "type"))["redial_probability"] == 0


def test_what_is_logged_only_for_calls_that_queue_misleads_nothing():
    queued = pl.col("wait") > 0
    log = center().drop("agent", "type").with_columns(pl.col("caller") * queued, priority=queued.cast(int))
    fit = orbitq.fit(log)
    assert_covered(fit, {"redial_probability": 0.55})
    assert fit.to_dict()["classes"] == [] and "--column priority=priority" in " ".join(fit.warnings)


def test_priorities_are_read_from_the_waits_and_odd_labels_make_sound_names():
    labels = {"Plain": '9"\n[negative]', "Gold card": "первый"}
    log = small(types=TYPES).drop("agent", "caller").rename({"type": "Priority"})
    model = orbitq.fit(log.with_columns(pl.col("Priority").replace(labels)), servers=7).model
    assert [(each.name, each.priority) for each in model.arrivals] == [
        ("priority_9_negative", 0),
        ("class_2", 1),
    ]
    level = small(types=[(*each[:2], 0, *each[3:]) for each in TYPES]).drop("agent", "caller")
    assert [each["priority"] for each in orbitq.fit(level).to_dict()["classes"]] == [0, 0]


def test_the_bursts_of_classes_add_up_to_those_of_the_log():
    random = np.random.default_rng(2)
    times = modulated(random, (1.4, 2.6), (100, 100), 4000)
    log = {
        "arrival": times,
        "service": random.exponential(1, len(times)),
        "type": random.choice(["a", "b"], len(times)),
    }
    fit = orbitq.fit(log, servers=5)
    spread = np.ptp([each["value"] for each in fit.to_dict()["arrivals"]["rate_multiples"]])
    # The variances of two independent halves add, so each needs √2 times the spread.
    assert np.ptp(fit.model.parameters["multiples"]) == pytest.approx(spread * 2**0.5, rel=0.01)
    assert [len(each.rates) for each in fit.model.arrivals] == [2, 2]


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (pl.lit("Team A").alias("agent"), "--agent-column none"),
        (pl.col("arrival") // 60 * 60, "rounded to 60 s"),
        (pl.col("wait") * (pl.col("outcome") != "served"), "not estimated"),
    ],
)
def test_a_log_that_cannot_show_the_time_between_calls_says_so(change, warning):
    fit = orbitq.fit(small(days=1).with_columns(change), servers=7)
    assert (
        "mean_wrap_up" not in fit.estimates and warning in " ".join(fit.warnings) and not fit.model.absences
    )


def test_the_agent_column_may_have_any_name_and_any_word_for_nobody(run, tmp_path):
    log = small(days=2).drop("caller")
    log.with_columns(pl.col("agent").fill_null("ohne")).rename({"agent": "Platz"}).write_csv(
        tmp_path / "log.csv"
    )
    found = run("fit", tmp_path / "log.csv", "--agent-column", "Platz", "--json").json
    assert found["agents"]["named"] == 7
    assert found["estimates"]["mean_wrap_up"]["value"] == pytest.approx(orbitq.fit(log)["mean_wrap_up"])


@pytest.mark.parametrize(
    ("name", "column", "edit"),
    [
        ("3cx_calls.csv", "To", None),
        ("3cx_cdr.log", "to-dn", None),
        ("queue_log", "agent", None),
        ("cisco_calls.csv", "Agent Name", None),
        ("five9_calls.csv", "AGENT", None),
        ("Master.csv", "dstdevice", (b'","","Queue"', b'","PJSIP/101-0000002a","Queue"')),
        ("connect_contacts.csv", "Agent", (b"Disconnect reason", b"Agent")),
        ("freeswitch_callcenter.csv", "cc_agent", (b"cc_queue,", b"cc_agent,")),
        ("genesys_interactions.csv", "Users - Interacted", (b'"Wrap-up"', b'"Users - Interacted"')),
        ("talkdesk_contacts.csv", "User Name", (b"Ring Groups", b"User Name")),
    ],
)
def test_each_product_s_agents_are_found(name, column, edit):
    data = (SOURCES / name).read_bytes()
    assert orbitq.fit((name, data.replace(*edit) if edit else data)).columns["agent"] == column


def test_shifts_end_at_a_long_silence():
    shifts = find_shifts(np.array([0.0, 50, 100, 150, 5000, 5100]), np.array([1, 2, 1, 0, 1, 1]), 1000, 10)
    assert (shifts.starts.tolist(), shifts.ends.tolist()) == ([0, 50, 5000], [110, 60, 5110])
    assert shifts.worked(np.array([0.0, 55]), np.array([55.0, 9000])).tolist() == [60, 170]


def test_rows_that_move_together_count_as_one():
    values = np.random.default_rng(3).normal(size=2000)
    influences = np.repeat(values - values.mean(), 9) / 18_000
    assert half_width(influences, np.arange(18_000) // 9) == pytest.approx(
        Z * values.std() / 2000**0.5, rel=2e-3
    )
