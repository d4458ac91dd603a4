"""Clients against a plain account of their rules, closed forms, and an independent simulator's figures."""

import math
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from orbitq import Arrivals, Client, Deterministic, Exponential, Node, Queue, Servers, Station
from plain_clients import PlainClients

SERVICE = (Path(__file__).parents[1] / "data" / "service.toml").read_text()
BUDGETS = [
    {"kind": "bucket", "size": 9, "cost": 2, "timeout_cost": 3, "refund": 0.5, "repay": repay}
    for repay in (0, 1)
] + [{"kind": "throttle", "size": 6, "refund": 0.75}, {"kind": "share", "share": 0.25, "minimum": 1}]


def single(rate, client, count=1, places=None, **keys):
    queue = None if places is None else Queue(capacity=places)
    servers = Servers(count=count, service=Exponential(rate=1))
    return Station(arrivals=[Arrivals(rate=rate)], servers=servers, queue=queue, client=client, **keys)


def near(result, name, truth, slack=0.0):
    estimate = result.measures[name]
    assert abs(estimate.value - truth) <= 1.5 * estimate.error + slack + 1e-12, (name, estimate, truth)
    assert estimate.error < 0.06 * max(truth, 0.1), (name, estimate)


@st.composite
def clients(draw):
    """Its times are roots of different primes, so that no two events coincide by accident."""

    def time(prime, *scales):
        return math.sqrt(prime) * draw(st.sampled_from(scales))

    breaker = {
        "failures": 3,
        "window": draw(st.integers(3, 6)),
        "open_for": 19**0.5,
        "trials": draw(st.integers(1, 3)),
    }
    optional = {
        "budget": draw(st.sampled_from([None, *BUDGETS])),
        "breaker": draw(st.sampled_from([None, breaker])),
    }
    return {
        "timeout": time(5, 0.5, 1, 2, math.inf),
        "deadline": time(7, math.inf, 1, 3),
        "hedge_after": time(11, math.inf, 0.1, 0.6),
        "attempts": draw(st.integers(2, 4)),
        "backoff": {"base": time(13, 0.1, 0.5, 0), "cap": time(17, math.inf, 0.15), "jitter": "none"},
        "expired": draw(st.sampled_from(["serve", "drop", "cancel"])),
        **{key: value for key, value in optional.items() if value},
    }


@settings(max_examples=50)
@given(
    clients(), st.integers(1, 2), st.sampled_from([5, 0, 2]), st.booleans(), st.sampled_from([0.5, 0.3, 0.7])
)
def test_every_request_fares_as_the_plain_rules_say(tmp_path_factory, client, servers, places, lifo, load):
    gaps, service, log = (
        [2**0.5, 3**0.5],
        load * servers * 23**0.5 / 3,
        tmp_path_factory.mktemp("log") / "log.csv",
    )
    model = Station(
        arrivals=[Arrivals(interarrival=Deterministic(value=gap)) for gap in gaps],
        servers=Servers(count=servers, service=Deterministic(value=service)),
        queue=Queue(capacity=places, order="lifo" if lifo else "fifo"),
        client=client,
    )
    orbitq.simulate(model, horizon=100, log=log, seed=1)
    rows = pl.read_csv(log).sort("customer").select("outcome", "departure", "retries").rows()
    plain = PlainClients(gaps, service, servers, places, lifo, client).run(100)
    assert rows == [(outcome, time and pytest.approx(time), retries) for outcome, time, retries in plain]


def test_a_timeout_on_a_plain_queue():
    """The response time of M/M/1 is exponential.

    Those that take longer than the timeout are served in vain.
    """
    result = orbitq.simulate(single(0.5, Client(timeout=3), places=math.inf), horizon=4e5, seed=1)
    late = math.exp(-1.5)
    near(result, "success_probability", 1 - late)
    near(result, "loss_probability", late)
    near(result, "throughput", 0.5)
    # E[S; W + S > 3], where the wait W is 0 or else exponential with the rate 1/2.
    near(result, "wasted_share", 4 * math.exp(-3) + 2 * late * (1 - 2.5 * late))


@pytest.mark.parametrize(("jitter", "mean"), [("full", 0.5), ("equal", 0.75), (0.2, 1), ("none", 1)])
def test_backoff_by_littles_law(jitter, mean):
    """With no server, every attempt fails, so each request pauses for 1, 3 and then the cap of 5."""
    client = Client(attempts=4, backoff={"base": 1, "multiplier": 3, "cap": 5, "jitter": jitter})
    result = orbitq.simulate(single(2, client, count=0), horizon=3e4, seed=1)
    near(result, "mean_orbit", 2 * 9 * mean)
    near(result, "attempts_per_request", 4)


def test_hedges_take_the_first_of_two_answers():
    client = Client(attempts=2, hedge_after=1, expired="cancel")
    model = single(
        1, client, count=math.inf, measures={"quick": "response_within(2)", "once": "retries_within(0)"}
    )
    result = orbitq.simulate(model, horizon=1e5, seed=1)
    near(result, "quick", 1 - math.exp(-3))
    near(result, "once", 1 - math.exp(-1))
    near(result, "mean_busy", 1)


def test_each_client_has_its_own_budget():
    client = Client(attempts=2, count=50, budget={"kind": "bucket", "size": 3, "refund": 1})
    result = orbitq.simulate(single(100, client, count=0), horizon=10, start={"orbit": 0}, budget=1e6, seed=1)
    near(result, "attempt_rate", 100 + 50 * 3 / 10)


def test_a_batch_may_meet_a_budget():
    client = Client(attempts=3, budget={"kind": "throttle", "size": 1e6, "refund": 1e6})  # never spent
    batches = {"arrivals": [Arrivals(rate=0.3, batch=[0.5, 0.5])]}
    free, held = (
        single(1, each, places=0).model_copy(update=batches) for each in (Client(attempts=3), client)
    )
    truth = orbitq.simulate(free, horizon=2e4, seed=1, jobs=1).measures["throughput"]
    near(orbitq.simulate(held, horizon=2e4, seed=2, jobs=1), "throughput", truth.value, truth.error)


def test_any_number_but_0_is_true_for_repay():
    def goodput(repay):
        client = Client(timeout=1, attempts=3, budget=BUDGETS[0] | {"repay": repay})
        return orbitq.simulate(single(0.5, client), horizon=200, seed=1, jobs=1)["goodput"]

    assert goodput(1e300) == goodput(True)


def test_a_client_that_does_nothing_changes_nothing():
    plain, exact = (orbitq.solve(single(0.9, client, places=3)) for client in (None, Client()))
    simulated = orbitq.simulate(single(0.9, Client(), places=3), horizon=2e5, seed=1)
    for name in plain.measures:
        assert exact[name] == pytest.approx(plain[name])
    assert (exact["goodput"], exact["wasted_share"]) == (pytest.approx(plain["throughput"]), 0)
    for name in exact.measures:
        near(simulated, name, exact[name])


def test_a_timeout_covers_the_whole_way_through_a_network():
    """In Jackson's tandem the two stays are independent, here with the rates 1 and 2."""
    stations = {
        "front": Node(servers=Servers(service=Exponential(rate=2)), queue=Queue(), next="back"),
        "back": Node(servers=Servers(service=Exponential(rate=3)), queue=Queue()),
    }
    streams = [
        Arrivals(name="hasty", rate=0.5, client=Client(timeout=1)),
        Arrivals(name="calm", rate=0.5, priority=0),
    ]
    model = Station(arrivals=streams, stations=stations, client=Client(timeout=2))
    result = orbitq.simulate(model, horizon=1e5, seed=1)
    for name, timeout in (("hasty", 1), ("calm", 2)):
        near(result, f"{name}_success_probability", (1 - math.exp(-timeout)) ** 2)


@pytest.mark.parametrize(
    ("demand", "old", "new", "goodput", "error", "attempts"),
    [
        (9.5, "", "", 0, 0, 3),
        (
            9.5,
            "[client]",
            '[client]\nbudget = { kind = "bucket", size = 10, refund = 0.1 }',
            4.72,
            0.07,
            1.017,
        ),
        (
            9.5,
            "[client]",
            '[client]\nbudget = { kind = "throttle", size = 10, refund = 0.1 }',
            5.66,
            0.06,
            1.007,
        ),
        (8, "[client]", '[client]\nbudget = { kind = "share" }', 7.55, 0.03, 1.013),
        (12, "[queue]", '[queue]\norder = "lifo"', 9.367, 0.007, 1.878),
        (12, "[client]", '[client]\nexpired = "drop"', 4.205, 0.007, 2.608),
        (12, "[[arrivals]]", "[[arrivals]]\nshut_at = 16\nreopen_below = 13", 9.351, 0.011, 1.837),
    ],
)
def test_the_long_run_of_an_independent_simulator(demand, old, new, goodput, error, attempts):
    model = orbitq.loads(SERVICE.replace(old, new), demand=demand)
    result = orbitq.simulate(model, horizon=2e5 if goodput and demand < 12 else 2e4, seed=1)
    near(result, "goodput", goodput, error)
    near(result, "attempts_per_request", attempts, 0.002)


def test_shares_of_requests_stay_in_range_over_a_short_horizon():
    result = orbitq.simulate(orbitq.loads(SERVICE), start={"in_station": 60}, horizon=10, budget=2e5, seed=1)
    assert result["loss_probability"] + result["success_probability"] == pytest.approx(1)
    assert 3 * result["loss_probability"] <= result["attempts_per_request"] <= 3


def test_a_start_with_requests_in_flight_and_pausing():
    client = Client(timeout=1, attempts=2, backoff={"base": 3, "jitter": "none"}, expired="cancel")
    model = single(0, client, count=0, places=9)
    curves = orbitq.simulate(model, start={"queue": 5, "orbit": 2}, horizon=7, points=3, seed=1).transient
    assert curves.measures["mean_queue"].tolist() == [5, 2, 0]
    assert curves.measures["mean_orbit"].tolist() == [2, 5, 0]


@pytest.mark.parametrize(
    ("client", "key"),
    [
        ({"timeout": 1}, "client.timeout"),
        ({"deadline": 1}, "client.deadline"),
        ({"attempts": 2}, "client.attempts"),
        ({"breaker": {"failures": 1, "open_for": 1}}, "client.breaker"),
    ],
)
def test_solve_refuses_by_the_key(client, key):
    for method in (orbitq.solve, lambda model: orbitq.transient(model, until=1)):
        with pytest.raises(orbitq.NotApplicableError, match=f"{key}: .*orbitq simulate"):
            method(single(0.5, client))


def test_solve_does_not_call_interrupted_work_useful():
    with pytest.raises(orbitq.NotApplicableError, match="wasted_share"):
        orbitq.solve(single(0.5, Client(), negative=orbitq.Negative(rate=1)))
    result = orbitq.simulate(single(0.5, Client(), negative=orbitq.Negative(rate=1)), horizon=1e5, seed=1)
    near(result, "wasted_share", 0.5)


@pytest.mark.parametrize(
    ("client", "words"),
    [
        ({"timeout": 0}, "client.timeout: must be above 0"),
        ({"attempts": 0}, "client.attempts: must be at least 1"),
        ({"attempts": math.inf}, "client.attempts: is inf.*backoff"),
        ({"backoff": {"base": 1, "jitter": "ful"}}, "client.backoff.jitter: .*'full'"),
        ({"backoff": {"base": 1, "jitter": 2}}, "client.backoff.jitter: must be between 0 and 1"),
        ({"backoff": {}}, "client.backoff.base: this key is missing"),
        ({"budget": {"kind": "bucket", "size": 5}}, "client.budget.refund: this key is missing"),
        ({"budget": {"kind": "share", "size": 5}}, "client.budget.size: is no key of a share"),
        ({"budget": {"kind": "share", "share": 20}}, "Write 20% as 0.2"),
        ({"breaker": {"failures": 5, "window": 2, "open_for": 1}}, "client.breaker.window"),
    ],
)
def test_bad_keys_are_named(client, words):
    with pytest.raises(orbitq.InputError, match=words):
        single(1, client)


def test_a_client_and_an_orbit_exclude_each_other():
    with pytest.raises(orbitq.InputError, match="client: stands in place of the orbit"):
        single(1, Client(), orbit=orbitq.Orbit(retrial_rate=1))


def test_a_backoff_without_retries_is_warned_of():
    assert "client.backoff has no effect" in orbitq.solve(single(1, Client(backoff={"base": 1}))).warnings[0]


def test_the_file_gives_the_same_model_back():
    model = orbitq.loads(SERVICE + 'budget = { kind = "share" }\nbreaker = { failures = 2, open_for = 1 }\n')
    assert orbitq.loads(model.to_toml()) == model
    assert orbitq.loads(Station(**model.model_dump()).to_toml()).client.budget.kind == "share"
