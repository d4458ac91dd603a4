"""`stress` against an independent simulator's figures, matrix exponentials, and its own other method."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import orbitq
from orbitq import Arrivals, Exponential, Queue, Servers, Station
from orbitq.studies.stress.scenario import Bounds
from orbitq.studies.stress.search import RiskSearch

FILE = Path(__file__).parents[1] / "data" / "service.toml"
SLOW = {"speed": 0.2}
QUICK = {"precision": 0.04, "points": 6, "seed": 1}
ROOM = Station(
    parameters={"load": 0.6, "workers": 1},
    arrivals=[Arrivals(rate="load")],
    servers=Servers(count="workers", service=Exponential(rate=1)),
    queue=Queue(capacity=14),
)


def generator(load, speed, workers=1):
    size = 15 + workers
    rates = np.diag([load] * (size - 1), 1) + np.diag(speed * np.minimum(np.arange(1, size), workers), -1)
    return rates - np.diag(rates.sum(axis=1))


def after_shock(load=0.6, duration=20, until=40, workers=1):
    calm = generator(load, 1.0, workers)
    return (
        expm(calm * 1e4) @ expm(generator(load, 0.2, workers) * duration) @ expm(calm * (until - duration))
    )[0]


def covers(result, name, truth, slack=0.0):
    estimate = result.measures[name]
    return abs(estimate.value - truth) <= estimate.error + slack


@pytest.mark.parametrize(
    ("settings", "duration", "chance"), [({}, 10, 0.997), ({}, 3, 0.21), ({"backoff": 40}, 10, 0.204)]
)
def test_the_figures_of_an_independent_simulator(settings, duration, chance):
    model = orbitq.load(FILE, **settings)
    result = orbitq.stress(model, SLOW, duration=duration, until=100, stuck="in_station > 30", **QUICK)
    assert result.method == "simulation"
    assert covers(result, "stuck_probability", chance, 0.01)
    assert result.measures["stuck_probability"].error <= 0.04


def test_judging_by_goodput(run, tmp_path):
    flags = (
        "--shock",
        "speed=0.2",
        "--for",
        "5s",
        "--until",
        100,
        "--precision",
        0.04,
        "--points",
        11,
        "--seed",
        1,
    )
    answer = run("stress", FILE, *flags, "--json", "--plot", tmp_path / "storm.png").json
    chance, curves = answer["measures"]["stuck_probability"], answer["transient"]["measures"]
    assert abs(chance["value"] - 0.788) < chance["error"] + 0.01
    assert (curves["goodput"][0], curves["attempt_rate"][0]) == pytest.approx((5.5, 5.5), rel=0.03)
    assert curves["attempt_rate"][-1] == pytest.approx(5.5 + 11 * curves["stuck_probability"][-1], rel=0.03)
    # The response time of M/M/1 is exponential, here with the rate 4.5.
    assert curves["response_p50"][0] == pytest.approx(np.log(2) / 4.5, rel=0.08)
    assert (tmp_path / "storm.png").stat().st_size > 10_000


def test_both_methods_agree_with_the_matrix_exponential():
    options = {"duration": 20, "until": 40, "stuck": "in_station > 4"}
    exact = orbitq.stress(ROOM, SLOW, points=11, **options)
    simulated = orbitq.stress(ROOM, SLOW, method="simulation", precision=0.04, points=11, seed=1, **options)
    calm, stuck = generator(0.6, 1.0), np.arange(16) > 4
    times = np.linspace(20, 40, 201)
    both = [(after_shock(until=t) * stuck) @ expm(calm * (40 - t)) @ ~stuck for t in times]
    recovery = np.trapezoid(both, times) / (after_shock() @ ~stuck)
    assert exact.method == "exact"
    assert exact.measures["stuck_probability"].error < 1e-4
    for result in (exact, simulated):
        assert covers(result, "stuck_probability", after_shock() @ stuck)
        assert covers(result, "time_to_recover", recovery)
        assert covers(result, "goodput_before", 0.6, 1e-3)
    gaps = simulated.transient.measures["mean_in_station"] - exact.transient.measures["mean_in_station"]
    assert (np.abs(gaps) < 2 * simulated.transient.errors["mean_in_station"]).all()


def test_a_chain_is_judged_by_its_goodput():
    result = orbitq.stress("retry_storm", {"capacity": 2}, duration=5, until=100, **QUICK)
    assert covers(result, "stuck_probability", 0.685, 0.005)


def test_recovery_by_goodput_is_the_time_to_clear_the_backlog():
    """With no retries, a stop of 10 leaves 500 attempts. Answers are in time again once 100 are left."""
    model = orbitq.load(FILE, demand=50, mean_service=0.01, places=10_000, timeout=1, attempts=1)
    result = orbitq.stress(model, {"speed": 0}, duration=10, until=40, precision=0.1, budget=2e6, seed=1)
    assert result["stuck_probability"] == 0
    assert covers(result, "time_to_recover", 400 / 50 + 1, 0.3)
    assert result.measures["time_to_recover"].error < 1.5


@pytest.mark.parametrize(("method", "name"), [("exact", "load"), ("exact", "for"), ("simulation", "load")])
def test_the_last_safe_value(method, name):
    def excess(value):
        return after_shock(**{"load" if name == "load" else "duration": value})[9:].sum() - 0.2

    ends = (0.3, 0.9) if name == "load" else (1, 39)
    options = {
        "duration": 20 if name == "load" else None,
        "until": 40,
        "stuck": "in_station > 8",
        "risk": 0.2,
    }
    found = orbitq.stress(ROOM, SLOW, find={name: ends}, method=method, **options, **QUICK).found
    assert (found["name"], found["safe"]) == (name, "below")
    assert (
        abs(found["value"] - brentq(excess, *ends))
        <= found["error"]
        < (0.2 if method == "simulation" else 2e-3)
    )


def test_the_fewest_workers():
    options = {"duration": 20, "until": 22, "stuck": "queue > 4", "points": 3}
    result = orbitq.stress(ROOM.set(load=1.5), SLOW, find={"workers": "1:12"}, **options)
    fewest = next(n for n in range(1, 13) if after_shock(1.5, 20, 22, n)[n + 5 :].sum() <= 0.05)
    assert (result.found["value"], result.found["error"], result.found["safe"]) == (fewest, 0, "above")
    assert f"workers is at least {fewest}." in repr(result)


def test_a_range_that_is_safe_throughout():
    result = orbitq.stress(ROOM, SLOW, duration=1, stuck="queue > 12", find={"load": (0.1, 0.2)}, points=3)
    assert (result.found["value"], result.found["safe"]) == (None, "everywhere")
    assert "Widen the range" in result.warnings[0]


def test_a_search_that_runs_out_of_events_says_so():
    class Costly:
        work = 10

        def __init__(self, value):
            self.bounds = lambda: Bounds(value - 0.01, value, value + 0.01)

    found, [warning] = RiskSearch(Costly, 0.3, 0.01, budget=25).between(0, 1, whole=False)
    assert abs(found["value"] - 0.3) <= found["error"] > 0.1
    assert "--budget" in warning


@pytest.mark.parametrize("stuck", [None, "in_station > 30"])
def test_a_model_that_tips_by_itself_is_not_called_safe(stuck):
    result = orbitq.stress(orbitq.load(FILE, demand=11), SLOW, duration=1, until=100, stuck=stuck, **QUICK)
    assert result["stuck_probability"] > 0.95
    assert "does not stay calm" in result.warnings[0]


def test_the_verdict_waits_for_slow_timeouts():
    model, shock = orbitq.load(FILE, demand=9, places=1024, timeout=30), {"demand": "40 * demand"}
    late, early = (
        orbitq.stress(model, shock, duration=2, until=until, budget=1e6, **QUICK) for until in (None, 20)
    )
    assert late["stuck_probability"] == 1
    assert early["stuck_probability"] == 0
    assert "far from calm" in early.warnings[-1]


@pytest.mark.parametrize("stuck", [None, "queue > 14"])
def test_a_backlog_that_the_verdict_misses_is_warned_of(stuck):
    model = ROOM.model_copy(update={"queue": Queue(capacity=100 if stuck is None else 14)}).set(load=0.4)
    result = orbitq.stress(
        model, {"speed": 0}, duration=300, until=360 if stuck is None else 301, stuck=stuck, **QUICK
    )
    assert result["stuck_probability"] == 0
    assert "far from calm" in result.warnings[-1]


def test_a_quiet_spell_is_not_a_storm():
    bursts = Arrivals(rates=[1, 40], generator=[[-0.02, 0.02], [0.05, -0.05]])
    model = orbitq.load(FILE, workers=20).model_copy(update={"arrivals": (bursts,)})
    result = orbitq.stress(model, {"speed": 1}, duration=5, until=100, **QUICK)
    assert (result["stuck_probability"], result.warnings) == (0, [])
    assert covers(result, "goodput_before", (0.05 + 40 * 0.02) / 0.07, 1)


def test_the_shock_falls_anywhere_in_a_cycle():
    """A job comes every 10 and takes 2.

    It is still there 1 after a stop of 3 if it came after −1, or in that 1.
    """
    job = Arrivals(interarrival=orbitq.Deterministic(value=10))
    model = Station(arrivals=[job], servers=Servers(service=orbitq.Deterministic(value=2)), queue=Queue())
    result = orbitq.stress(model, {"speed": 0}, duration=3, until=4, stuck="busy > 0", **QUICK)
    assert covers(result, "stuck_probability", 0.5)


def test_the_calm_waits_for_budgets_to_drain():
    """Half of the attempts fail, which costs more tokens than the successes bring."""
    client = orbitq.Client(
        attempts=2, count=20, backoff={"base": 5}, budget={"kind": "bucket", "size": 20, "refund": 0}
    )
    model = ROOM.model_copy(update={"queue": None, "client": client}).set(load=1)
    result = orbitq.stress(model, SLOW, duration=1, until=200, budget=1e6, **QUICK)
    assert covers(result, "goodput_before", 0.5, 0.005)


def test_a_shock_that_changes_nothing_is_warned_of():
    model = ROOM.model_copy(update={"parameters": {**ROOM.parameters, "spare": 1}})
    assert (
        "does not use"
        in orbitq.stress(model, {"spare": 2}, duration=1, stuck="queue > 9", points=3).warnings[0]
    )


def test_a_model_that_keeps_growing_is_refused():
    model = ROOM.model_copy(update={"queue": Queue()}).set(load=2)
    with pytest.raises(orbitq.LimitError, match="no calm"):
        orbitq.stress(model, SLOW, duration=10, budget=2e6, seed=1)


def test_one_seed_gives_one_answer_on_any_number_of_cores():
    one, two = (
        orbitq.stress(FILE, {"demand": "3 * demand"}, duration=2, jobs=jobs, budget=2e5, **QUICK)
        for jobs in (1, 2)
    )
    assert one.to_json() == two.to_json()
    assert one.shock["parameters"] == {"demand": 16.5}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--for 5", "--shock speed=0.2"),
        ("--shock speed=0.2", "--for 10"),
        ("--shock sped=0.2 --for 5", "shock: there is no parameter 'sped'"),
        ("--shock speed=-1 --for 5", "servers.speed: must be at least 0"),
        ("--shock speed=0.2 --for 5 --until 5", "must be later than its end"),
        ("--shock speed=0.2 --for 5 --until 6", "too few answers"),
        ("--shock speed=0.2 --for soon", "is not a duration"),
        ("--shock speed=0.2 --for 5 --stuck backlog>3", "But the name 'backlog' is not known"),
        ("--shock speed=0.2 --for 5 --stuck queue<3", "holds in the start state"),
        ("--shock speed=0.2 --for 5 --find for=1:9", "Leave out one"),
        ("--shock speed=0.2 --for 5 --find demand=9", "give a range"),
        ("--shock speed=0.2 --for 5 --risk 5", "risk must be above 0 and below 1"),
        ("--shock speed=0.2 --for 5 --stuck queue>3 --method exact", "client.timeout"),
    ],
)
def test_mistakes_are_named(run, flags, words):
    outcome = run("stress", FILE, *flags.split())
    assert (outcome.status, words in outcome.err) == (2, True), outcome.err
