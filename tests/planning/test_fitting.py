"""`fit`, on simulated logs whose parameters are known and on real ones."""

import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.linalg import expm

import orbitq
from call_logs import call_log, modulated, poisson
from orbitq import InputError
from orbitq.planning.fitting.bursts import _Modulation
from orbitq.planning.fitting.lengths import fit_service
from orbitq.sheets.schedule import read_schedule

TRUTH = {
    "arrival_rate": 0.06,
    "mean_service": 180,
    "service_scv": 1,
    "mean_patience": 120,
    "redial_probability": 0.45,
    "mean_redial_delay": 200,
}


def simulated(seed, length=60_000, **changes):
    random = np.random.default_rng(seed)
    center = {
        "servers": 10,
        "service": lambda r: r.exponential(180),
        "patience": 120,
        "redial": 0.45,
        "delay": 200,
    }
    return call_log(random, poisson(random, 0.06, length), **center | changes)


def misses(fit, truth):
    """How far each estimate is from the truth, in its stated errors."""
    return np.array([(fit[name] - value) / fit.estimates[name].error for name, value in truth.items()])


def real(name):
    if "ORBITQ_DATA" not in os.environ:
        pytest.skip("ORBITQ_DATA does not name the folder of real data")
    return Path(os.environ["ORBITQ_DATA"]) / name


@pytest.mark.parametrize(
    "callers", [{}, {"callers": 300}, {"known": 0.4}], ids=["distinct", "regulars", "anonymous"]
)
def test_the_errors_cover_the_truth_and_are_no_wider_than_needed(callers):
    scores = np.array([misses(orbitq.fit(simulated(seed, **callers)), TRUTH) for seed in range(16)])
    assert (np.abs(scores) < 1).mean() > 0.88
    assert (np.abs(scores.mean(axis=0)) < 0.45).all()
    assert (scores.std(axis=0) > 0.2).all()


def test_calling_again_for_new_reasons_is_not_redialing():
    fit = orbitq.fit(simulated(1, redial=0, callers=100), servers=10)
    assert fit["redial_probability"] == 0 and fit.estimates["redial_probability"].error < 0.2
    assert "mean_redial_delay" not in fit.estimates and fit.model.orbit is None


def test_slow_and_certain_redials():
    fit = orbitq.fit(simulated(2, 400_000, servers=13, redial=1, delay=5000))
    assert fit["redial_probability"] > 0.98
    assert (np.abs(misses(fit, {"mean_redial_delay": 5000, "arrival_rate": 0.06})) < 1.5).all()


def test_the_model_gives_back_the_log():
    log = simulated(3, 400_000).with_columns(pl.col("arrival", "wait", "service").round())
    fit = orbitq.fit(log, servers=10)
    assert (np.abs(misses(fit, TRUTH)) < 1.7).all()
    assert fit.to_dict()["arrivals"]["kind"] == "poisson"
    assert not any(check["poor"] for check in fit.to_dict()["checks"].values())
    result = orbitq.solve(fit.model, tolerance=1e-6)
    assert result["mean_queue"] == pytest.approx(log["wait"].sum() / 400_000, rel=0.1)
    assert not result.warnings


def test_the_likelihood_and_dispersion_of_an_mmpp():
    random = np.random.default_rng(0)
    stream, gaps = _Modulation(random.normal(size=8), 3), random.exponential(size=20)
    rates, roots, symmetric = stream.parts()
    generator, row = symmetric * roots / roots[:, None], roots**2
    assert row @ generator == pytest.approx(0, abs=1e-12)
    for gap in gaps:
        row = row @ expm((generator - np.diag(rates)) * gap) * rates
    assert stream.log_likelihood(gaps) == pytest.approx(np.log(row.sum()))
    # Rates 0.5 and 1.5 that swap at the rate 0.1 have the limit 1 + 2 * 0.25 / 0.2.
    assert _Modulation(np.log([0.5, 1.5, 1, 0.1]), 2).dispersion(np.array([1e9])) == pytest.approx(3.5)


def test_bursts_are_recovered():
    times = modulated(np.random.default_rng(4), (0.5, 4), (60, 20), 8000)
    fit = orbitq.fit({"timestamp": times}, servers=3, mean_service=1)
    arrivals = fit.to_dict()["arrivals"]
    assert (arrivals["phases"], arrivals["verdict"]) == (2, "bursty")
    assert abs(misses(fit, {"arrival_rate": 1.375})[0]) < 1.5
    for found, truth in zip(
        arrivals["rate_multiples"] + arrivals["mean_stays"], (4 / 11, 32 / 11, 60, 20), strict=True
    ):
        assert abs(found["value"] - truth) < 1.5 * found["error"] < truth / 2
    assert orbitq.solve(fit.model)["throughput"] == pytest.approx(fit["arrival_rate"], rel=1e-4)


def test_equal_timestamps_are_not_bursts():
    fit = orbitq.fit({"timestamp": np.floor(poisson(np.random.default_rng(5), 8, 1000))})
    assert (
        fit.to_dict()["arrivals"]["verdict"] == "Poisson" and abs(misses(fit, {"arrival_rate": 8})[0]) < 1.5
    )


def test_regular_arrivals_are_called_a_poor_fit():
    fit = orbitq.fit({"timestamp": np.arange(2000) * 7})
    assert fit["arrival_rate"] == pytest.approx(1 / 7, rel=1e-3) and "overstates" in fit.warnings[0]


def test_the_profile_the_window_and_closed_hours():
    random = np.random.default_rng(6)
    hours = [
        (86400 * day + 3600 * hour, 0.02 * (hour - 8)) for day in (0, 1, 2, 5, 6) for hour in (9, 10, 11)
    ]
    log = {
        "time": 1_741_564_800 + np.concatenate([poisson(random, rate, 3600, start) for start, rate in hours])
    }
    fit = orbitq.fit(log, interval="1h", servers=9, mean_service="2m")
    assert (
        fit.to_dict()["arrivals"]["open_time"] == 15 * 3600 and fit.to_dict()["arrivals"]["kind"] == "poisson"
    )
    assert "--window 11:00-12:00" in fit.warnings[0]
    schedule = read_schedule(fit.schedule, fit.model)
    assert schedule.times.tolist() == [3600 * hour for hour in range(24)]
    rates = [model.parameters["arrival_rate"] for model in schedule.models]
    assert rates == pytest.approx([0] * 9 + [0.02, 0.04, 0.06] + [0] * 12, rel=0.15)
    assert abs(misses(orbitq.fit(log, window="10:45-12:00"), {"arrival_rate": 0.056})[0]) < 1.5


@pytest.mark.parametrize(
    ("draw", "name", "poor"),
    [
        (lambda r: r.gamma(3, 1, 20_000), "Erlang", False),
        (lambda r: r.exponential(np.where(r.random(20_000) < 0.2, 5, 1)), "hyperexponential", False),
        (lambda r: r.exponential(1, 20_000), "exponential", False),
        (lambda r: np.full(500, 60.0), "Erlang", True),
    ],
)
def test_the_law_of_service(draw, name, poor):
    times = draw(np.random.default_rng(7))
    service = fit_service(times)
    assert service.name.startswith(name) and bool(service.check.complaint) == poor
    if not poor:
        assert service.check.fitted == pytest.approx(service.check.observed, rel=0.08)
        log = {"arrival": poisson(np.random.default_rng(8), 0.1, 3e5)[:20_000], "service": times}
        fit = orbitq.fit(log, servers=1)
        # The Pollaczek-Khinchine formula shows that the file's law has the mean and SCV.
        load = fit["arrival_rate"] * times.mean()
        queue = load**2 * (1 + times.var() / times.mean() ** 2) / (2 * (1 - load))
        assert orbitq.solve(fit.model)["mean_queue"] == pytest.approx(
            queue, rel=0.02 if name == "exponential" else 1e-3
        )


def test_other_ways_to_log_the_same_calls():
    log = simulated(9, 20_000).with_columns(pl.col("arrival", "wait", "service").ceil())
    arrival, wait, service, served = (
        pl.col("arrival"),
        pl.col("wait"),
        pl.col("service"),
        pl.col("outcome") == "served",
    )

    def moment(seconds, pattern):
        return pl.from_epoch(seconds.cast(pl.Int64) + 1_742_248_800).dt.to_string(pattern)  # passes midnight

    ways = [
        log.select(
            moment(arrival, "%d.%m.%Y").alias("Call Date"),
            moment(arrival, "%T").alias("Start Time"),
            pl.when(served).then(moment(arrival + wait, "%T")).alias("Answer Time"),
            moment(arrival + wait + service, "%T").alias("End Time"),
            pl.col("caller").alias("ANI"),
        ),
        log.select(
            moment(arrival, "%m/%d/%Y %I:%M:%S %p").alias("Timestamp"),
            (wait * 1000).alias("queue_time_ms"),
            (service / 60).alias("Talk Time (min)"),
            pl.when(served).then(pl.lit("N")).otherwise(pl.lit("Y")).alias("Abandoned"),
            pl.col("caller").alias("Customer ID"),
        ),
    ]
    clean = orbitq.fit(log.with_columns(arrival + 1_742_248_800)).to_frame()["value"].to_list()
    for way in ways:
        assert orbitq.fit(way).to_frame()["value"].to_list() == pytest.approx(clean, rel=1e-4)


def test_rows_that_are_left_out_are_counted_by_line():
    rows = [f"{10 * row},{row % 3},{60 + row},served" for row in range(30)]
    rows[3:9] = [
        "30,1,60,served,x",
        "noon,1,60,served",
        "50,-4,60,served",
        "60,1,60,odd",
        "70,0,0,hang",
        "80,1,9,phantom",
    ]
    fit = orbitq.fit(("log.csv", "\n".join(["arrival,wait,service,outcome", *rows]).encode()))
    assert fit.rows == 24 and sorted(entry.lines for entry in fit.left_out) == [
        [line] for line in range(5, 11)
    ]
    assert "line 5" in fit.warnings[0] and "left out 6" in repr(fit)


def test_blocked_calls_make_a_retrial_model():
    log = simulated(10, patience=1e-9).with_columns(
        pl.col("wait").round(3), pl.col("outcome").replace("abandoned", "busy")
    )
    fit = orbitq.fit(log, servers=10)
    assert fit.model.queue is None and fit.model.orbit.after_retry == "redial_probability"
    assert (np.abs(misses(fit, {"arrival_rate": 0.06, "redial_probability": 0.45})) < 1.5).all()


def test_what_the_log_lacks_is_asked_for(run, tmp_path):
    log, out = tmp_path / "log.csv", tmp_path / "model.toml"
    log.write_text("when,note\n1,a\n3,b\n3,c\n9,d\n")
    assert "--arrival-column" in run("fit", str(log)).err
    flags = ("fit", str(log), "--arrival-column", "When")
    assert list(run(*flags, "--json").json["estimates"]) == ["arrival_rate"]
    refused = run(*flags, "--out", str(out))
    assert (
        refused.status == 2
        and "--servers" in refused.err
        and "--mean-service" in refused.err
        and not out.exists()
    )
    assert run(*flags, "--out", str(out), "--servers", "2", "--mean-service", "1s").status == 0
    assert run("solve", str(out)).status == 0


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        ({"arrival": [5, 5]}, {}, "two or more different times"),
        ({"arrival": ["a", "b"]}, {}, "line 2: 'arrival' holds 'a'"),
        ({"arrival": [1, 2], "outcome": ["A", "B"]}, {}, "--served"),
        ({"arrival": [1, 2], "service": ["web", "mail"]}, {}, "--service-column"),
        ({"arrival": [1, 2]}, {"window": "10:00-11:00"}, "--window"),
        ({"arrival": [1, 2]}, {"window": "morning"}, "--window"),
        ({"arrival": [1, 2]}, {"servers": 0}, "--servers"),
        ({"arrival": [1, 2]}, {"interval": "7m"}, "--interval"),
    ],
)
def test_bad_input_is_named(log, options, message):
    with pytest.raises(InputError, match=message):
        orbitq.fit(log, **options)


def test_the_sample_and_a_name_that_is_not_plain_text(tmp_path):
    data = (Path(orbitq.__file__).parent / "bundled" / "sample_log.csv").read_bytes()
    fit = orbitq.fit(('a"\n[negative]\n<b>.csv', data), servers=7)
    truth = {"mean_service": 180, "service_scv": 2, "mean_patience": 150, "redial_probability": 0.4}
    assert (np.abs(misses(fit, truth)) < 1.5).all()
    assert fit.model.negative is None and "<b>" not in fit._repr_html_()
    assert len(fit.plot(tmp_path / "fit.png").axes) == 5


def test_the_bank():
    fit = orbitq.fit(real("bank_february_1999.txt"))
    assert [round(fit["mean_service"], 1), round(fit["service_scv"], 2), round(fit["mean_patience"])] == [
        176.9,
        1.51,
        348,
    ]
    assert fit["mean_wrap_up"] == pytest.approx(53, abs=fit.estimates["mean_wrap_up"].error)
    assert not fit.to_dict()["checks"]["patience"]["poor"]
    march = orbitq.fit(real("bank_march_1999.txt")).estimates["redial_probability"]
    assert abs(march.value - fit["redial_probability"]) < np.hypot(
        march.error, fit.estimates["redial_probability"].error
    )


def test_the_bank_s_february_predicts_its_march():
    errors = orbitq.backtest(real("bank_march_1999.txt"), train=real("bank_february_1999.txt")).errors["days"]
    assert errors["count"] == 31 and errors["predicted"]["abandon_probability"] < 0.035


@pytest.mark.parametrize(("trace", "verdict"), [("code", "bursty"), ("conversation", "near-Poisson")])
def test_the_azure_traces(trace, verdict):
    assert orbitq.fit(real(f"azure_llm_{trace}.csv")).to_dict()["arrivals"]["verdict"] == verdict
