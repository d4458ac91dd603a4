"""Seeds, workers, simultaneous events, the log, schedules and the command."""

import math
import multiprocessing
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import polars as pl
import pytest

import orbitq
from orbitq import Arrivals, Deterministic, Exponential, Orbit, Queue, Servers, Station


def every(gap, **keys):
    return Arrivals(interarrival=Deterministic(value=gap), **keys)


def logged(model, path, **options):
    result = orbitq.simulate(model, log=path, seed=1, **options)
    return result, pl.read_csv(path) if path.suffix == ".csv" else pl.read_parquet(path, glob=False)


@pytest.mark.parametrize("name", ["call_center", "feedback"])
def test_one_seed_gives_one_answer(name):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for options in ({"precision": 0.1}, {"precision": 0.2, "horizon": 5, "points": 3}):
            first = orbitq.simulate(name, jobs=1, **options)
            for workers in ({"jobs": 2}, {"executor": pool}):
                again = orbitq.simulate(name, seed=first.diagnostics["seed"], **options, **workers)
                assert again.to_json() == first.to_json()
    assert (
        orbitq.simulate(name, horizon=99, seed=1).measures
        != orbitq.simulate(name, horizon=99, seed=2).measures
    )


def test_arrivals_do_not_depend_on_the_service(tmp_path):
    slow, fast = (
        logged(orbitq.load("call_center", speed=speed), tmp_path / "log.csv", horizon=500)[1].sort("customer")
        for speed in (1, 2)
    )
    assert np.allclose(slow["arrival"], fast["arrival"], rtol=1e-12)


def test_memory_does_not_grow():
    peaks = []
    for horizon in (1e3, 1e6, 2.5e6):
        tracemalloc.start()
        orbitq.simulate("hysteresis", horizon=horizon, seed=1, jobs=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


def test_a_watcher_can_cancel():
    def watcher(task, done):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), orbitq.watching(watcher):
        orbitq.simulate("call_center", horizon=1e10)


def test_a_service_that_ends_as_a_customer_comes_makes_room():
    station = Station(arrivals=[every(0.1)], servers=Servers(count=3, service=Deterministic(value=0.3)))
    result = orbitq.simulate(station, horizon=1e4, seed=1)
    assert result["blocking_probability"] == 0
    assert result["utilization"] == pytest.approx(1)


def test_clockwork_at_full_load_is_stable():
    station = Station(arrivals=[every(0.7)], servers=Servers(service=Deterministic(value=0.7)), queue=Queue())
    assert orbitq.simulate(station, horizon=1e3, seed=1)["mean_queue"] == 0


def test_the_order_of_simultaneous_events(tmp_path):
    station = Station(
        arrivals=[every(10, name="a", batch=[0, 0, 1]), every(10, name="b", batch=[0, 1])],
        servers=Servers(service=Deterministic(value=1)),
        queue=Queue(capacity=2, patience=Deterministic(value=1)),
        orbit=Orbit(delay=Deterministic(value=1), after_retry=0),
    )
    log = logged(station, tmp_path / "log.csv", horizon=19)[1].sort("customer")
    # At 11 the second is served before her patience ends, and the third leaves before the last two retry.
    assert log.select("stream", "start", "departure", "retries", "outcome").rows() == [
        ("a", 10, 11, 0, "served"),
        ("a", 11, 12, 0, "served"),
        ("a", None, 11, 0, "abandoned"),
        ("b", 12, 13, 1, "served"),
        ("b", None, 12, 1, "abandoned"),
    ]


@pytest.mark.parametrize("name", ["log.csv", "log [1].parquet"])
def test_the_log_tells_the_same_story(tmp_path, name):
    result, log = logged("call_center", tmp_path / name, horizon=1.2e5)
    exact, served = orbitq.solve("call_center"), log.filter(outcome="served")
    assert result["mean_orbit"] == pytest.approx(
        orbitq.simulate("call_center", horizon=1.2e5, seed=1)["mean_orbit"]
    )
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert log.select("run", "customer").is_unique().all()
    assert len(log) == log.group_by("run").agg(pl.max("customer"))["customer"].sum()
    assert served["wait"].mean() == pytest.approx(exact["mean_wait"], rel=0.1)
    assert served["retries"].mean() == pytest.approx(0.2 * served["wait"].mean(), rel=0.02)
    assert (served["departure"] - served["start"]).mean() == pytest.approx(1.8, rel=0.02)


def scheduled(tmp_path, model, table, **options):
    (tmp_path / "day.csv").write_text(table)
    return orbitq.simulate(model, schedule=tmp_path / "day.csv", seed=1, **options)


def follows(result, name, truth):
    curves = result.transient
    assert (np.abs(curves.measures[name] - truth) <= 2 * curves.errors[name] + 1e-9).all(), (name, truth)
    assert np.max(curves.errors[name]) <= 0.25 * np.max(truth) + 1e-9, name


def test_infinite_servers_over_time(tmp_path):
    model = Station(
        parameters={"rate": 10},
        arrivals=[Arrivals(rate="rate")],
        servers=Servers(count=math.inf, service=Exponential(rate=1)),
        measures={"spread": "var(busy)"},
    )
    result = scheduled(tmp_path, model, "time,rate\n0,10\n2,0\n", horizon=4, points=5, precision=0.02)
    times = np.arange(5)
    truth = 10 * (1 - np.exp(-np.minimum(times, 2))) * np.exp(-np.maximum(times - 2, 0))
    follows(result, "mean_busy", truth)
    follows(result, "spread", truth)
    assert abs(result["throughput"] - (20 - truth[-1]) / 4) < 2 * result.measures["throughput"].error


def test_a_server_going_off_duty_finishes_the_customer_in_hand(tmp_path):
    model = Station(
        parameters={"agents": 2},
        arrivals=[every(1)],
        servers=Servers(count="agents", service=Deterministic(value=1.5)),
        queue=Queue(),
        measures={"soon": "wait_within(1)", "longest": "wait_quantile(0.99)"},
    )
    result = scheduled(tmp_path, model, "time,agents\n0,2\n2.25,0\n6.25,2\n", horizon=6.5, points=27)
    busy, queue = (result.transient.measures[name] for name in ("mean_busy", "mean_queue"))
    assert busy[[9, 12, 16, 24, 25]].tolist() == [2, 1, 0, 0, 2]
    assert queue[[9, 13, 17, 24, 25]].tolist() == [0, 1, 2, 3, 2]
    assert result["soon"] == pytest.approx(2 / 6)  # the last two are followed beyond the horizon
    assert result["longest"] == 3.25


def test_staffing_2_0_2_against_the_exact_transient(tmp_path):
    model = Station(
        parameters={"agents": 2, "handling": 1, "places": 3, "rate": 1.5},
        arrivals=[Arrivals(rates=["rate", 0.5], generator=[[-1, 1], [2, -2]], batch=[0.7, 0.3])],
        servers=Servers(count="agents", service=orbitq.Erlang(phases=2, mean="handling"), feedback=0.2),
        queue=Queue(capacity="places", patience=Exponential(mean="3 * handling")),
        orbit=Orbit(retrial_rate=0.7, after_abandon=0.5),
    )
    table = "time,agents,handling,places,rate\n0,2,1,3,1.5\n2,0,4,1,3\n4,2,0.5,3,0\n"
    options = {"start": {"in_station": 4, "orbit": 2}, "points": 7}
    result = scheduled(tmp_path, model, table, horizon=6, precision=0.02, **options)
    exact = orbitq.transient(model, until=6, schedule=tmp_path / "day.csv", **options).to_dict()
    assert result.to_dict()["transient"]["times"] == exact["times"]
    for name in ("mean_busy", "mean_queue", "mean_orbit", "utilization"):
        follows(result, name, np.array(exact["measures"][name]))


def test_a_chain_under_a_schedule(tmp_path):
    chain = orbitq.Chain(
        parameters={"up": 1, "price": 1},
        state={"on": orbitq.Variable(max=1)},
        event=[orbitq.Event(rate="2 if on else up", then={"on": "1 - on"})],
        measures={"bill": "price * mean(on)"},
    )
    result = scheduled(tmp_path, chain, "time,up,price\n0,1,1\n1,0,5\n", horizon=2, points=3, precision=0.05)
    peak = (1 - math.exp(-3)) / 3
    follows(result, "mean_on", np.array([0, peak, peak * math.exp(-2)]))
    bill = ((1 - peak) / 3 + 5 * peak * (1 - math.exp(-2)) / 2) / 2
    assert abs(result["bill"] - bill) < 2 * result.measures["bill"].error


def test_the_command(run, tmp_path):
    document = run(
        "simulate", "call_center", "--set", "speed=2", "--precision", 0.2, "--seed", 3, "--json"
    ).json
    assert (document["method"], document["diagnostics"]["seed"]) == ("simulation", 3)
    assert len(document["distributions"]["busy"]) == 6
    assert run("simulate", "call_center", "--set", "speed=0.5").status == 3
    options = ("--start", "orbit=9", "--horizon", 5, "--points", 3, "--precision", 0.2)
    ran = run("simulate", "call_center", "--set", "speed=0.5", *options, "--plot", tmp_path / "day.svg")
    assert "Over time" in ran.out
    assert "mean_orbit" in (tmp_path / "day.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "clue"),
    [
        ("call_center --precision 0", "precision"),
        ("call_center --precision nan", "precision"),
        ("call_center --horizon inf", "horizon"),
        ("call_center --horizon 5 --precision 0.1", "one of them"),
        ("call_center --seed -1", "seed"),
        ("call_center --jobs 0", "jobs"),
        ("call_center --budget 3", "budget"),
        ("call_center --points 5", "--horizon"),
        ("call_center --schedule day.csv", "--horizon"),
        ("call_center --start orbits=1", "'orbit'"),
        ("call_center --start busy=6", "range"),
        ("hysteresis --start busy=1 --start queue=2", "free"),
        ("call_center --log calls.txt", ".parquet"),
        ("call_center --log no/such/folder.csv", "cannot write"),
        ("feedback --log calls.csv", "no customers"),
    ],
)
def test_bad_input(run, arguments, clue):
    ran = run("simulate", *arguments.split())
    assert ran.status == 2
    assert clue in ran.err


@pytest.mark.parametrize(
    "start",
    [{"in_system": 3}, {"busy": 1, "queue": 2}, {"in_station": 9, "busy": 3, "queue": 1}, {"busy": 0.5}],
)
def test_a_bad_start_is_refused_as_transient_refuses_it(start):
    with pytest.raises(orbitq.InputError) as simulated:
        orbitq.simulate("hysteresis", start=start)
    with pytest.raises(orbitq.InputError) as exact:
        orbitq.transient("hysteresis", until=1, start=start)
    assert str(simulated.value) == str(exact.value)
