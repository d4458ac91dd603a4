import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from orbitq.formulas import erlang_a, erlang_b, erlang_c


def precise_b(servers, load):
    with mpmath.workdps(40):
        blocking = mpmath.mpf(1)
        for count in range(1, servers + 1):
            blocking = load * blocking / (count + load * blocking)
        return float(blocking)


@pytest.mark.parametrize(
    ("servers", "load"),
    [(0, 3), (1, 0.5), (5, 0), (100, 1), (10_000, 9_000), (10_000, 10_000), (10_000, 1e7)],
)
def test_erlang_b_against_forty_digits(servers, load):
    assert erlang_b(servers, load) == pytest.approx(precise_b(servers, load), rel=1e-12, abs=0)


def test_erlang_b_at_a_billion_servers_follows_the_square_root_law():
    assert erlang_b(10**9, 1e9) == pytest.approx(math.sqrt(2 / math.pi / 1e9), rel=1e-4)
    assert erlang_b(10**9, 1) == 0


def test_published_values():
    """The first two are from pyworkforce's tests."""
    calls = {"arrival_rate": 100 / 30, "service_rate": 1 / 3}
    impatient = erlang_a(14, **calls, abandon_rate=1 / 5)
    assert impatient.abandon_probability == pytest.approx(0.013984, abs=5e-7)
    assert impatient.service_level(1 / 3) == pytest.approx(0.916792, abs=5e-7)
    assert erlang_c(14, **calls).service_level(1 / 3) == pytest.approx(0.88835, abs=5e-6)
    assert erlang_c(144, arrival_rate=143, service_rate=1).wait_probability == pytest.approx(
        0.901283, abs=5e-7
    )


@pytest.mark.parametrize(("servers", "load"), [(1, 0.999999), (3, 0.01), (10_000, 9_900), (10_000, 9_999.99)])
def test_erlang_c_is_the_closed_form(servers, load):
    blocking, spare = precise_b(servers, load), servers - load
    waits = servers * blocking / (spare + load * blocking)
    queue = erlang_c(servers, arrival_rate=load, service_rate=1)
    assert queue.wait_probability == pytest.approx(waits, rel=1e-9)
    assert queue.mean_wait == pytest.approx(waits / spare, rel=1e-9)
    assert queue.service_level(0.3) == pytest.approx(1 - waits * math.exp(-0.3 * spare), rel=1e-8)


@given(st.integers(1, 10_000), st.floats(0.5, 1.5), st.floats(-2, 4))
@settings(derandomize=True, max_examples=60, deadline=None)
def test_erlang_a_is_the_birth_and_death_chain(servers, load, power):
    arrival, abandon = load * servers, 10**power
    counts = np.arange(int(servers + (max(arrival - servers, 0) + 40 * arrival**0.5) / abandon) + 3000)
    waiting = np.maximum(counts - servers, 0)
    logs = np.cumsum(
        np.log(arrival / (np.minimum(counts, servers) + abandon * waiting)[1:]), dtype=np.longdouble
    )
    logs = np.concatenate([[0], logs])
    law = np.exp(logs - logs.max())
    law /= law.sum()
    queue = erlang_a(servers, arrival_rate=arrival, service_rate=1, abandon_rate=abandon)
    assert queue.mean_queue == pytest.approx(float(law @ waiting), rel=1e-8, abs=1e-290)
    assert queue.wait_probability == pytest.approx(float(law[servers:].sum()), rel=1e-8, abs=1e-290)
    assert queue.service_level(math.inf) == pytest.approx(1 - queue.abandon_probability, rel=1e-10)
    assert queue.utilization == pytest.approx(load * (1 - queue.abandon_probability), rel=1e-10)


@pytest.mark.parametrize(("servers", "arrival"), [(3, 5), (10_000, 10_050)])
def test_erlang_a_against_the_exact_solver(servers, arrival):
    exact = orbitq.solve(
        orbitq.Station(
            arrivals=[orbitq.Arrivals(rate=arrival)],
            servers=orbitq.Servers(count=servers, service=orbitq.Exponential(rate=1)),
            queue=orbitq.Queue(patience=orbitq.Exponential(rate=0.7)),
        )
    )
    queue = erlang_a(servers, arrival_rate=arrival, service_rate=1, abandon_rate=0.7)
    assert queue.mean_queue == pytest.approx(exact["mean_queue"], rel=1e-8)
    assert queue.abandon_probability == pytest.approx(exact["loss_probability"], rel=1e-8)


def test_great_patience_tends_to_erlang_c():
    calls = {"arrival_rate": 95, "service_rate": 1}
    patient = erlang_a(100, **calls, abandon_rate=1e-12)
    assert patient.service_level(0.1) == pytest.approx(erlang_c(100, **calls).service_level(0.1), rel=1e-10)


def test_no_calls_means_no_wait():
    queue = erlang_c(2, arrival_rate=0, service_rate=1)
    assert (queue.wait_probability, queue.mean_wait, queue.service_level(0)) == (0, 0, 1)


def test_refusals():
    with pytest.raises(orbitq.UnstableError, match="at least 4 servers"):
        erlang_c(3, arrival_rate=3, service_rate=1)
    for servers, load, name in [
        (2.5, 1, "servers"),
        (2, -1, "load"),
        (2, math.nan, "load"),
        ("2", 1, "servers"),
    ]:
        with pytest.raises(orbitq.InputError, match=f"^{name}: must be"):
            erlang_b(servers, load)
