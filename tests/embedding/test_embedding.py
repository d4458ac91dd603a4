"""One server with any law of service, against closed forms, the embedded chain, and phase-type laws."""

import math
from decimal import Decimal, localcontext
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import orbitq

FIXED_SERVICE = Path(__file__).parents[1] / "data" / "stations" / "fixed_service.toml"
FIXED = {"law": "deterministic", "value": 1}
UNIFORM = {"law": "uniform", "low": 0, "high": 2}


def exponential(mean):
    return {"law": "exponential", "mean": mean}


def shaped(law, scv, mean=1):
    return {"law": law, "mean": mean, "scv": scv}


def station(law=FIXED, rate=0.8, servers=None, **tables):
    return orbitq.Station(
        **{"arrivals": [{"rate": rate}], "servers": {"service": law, **(servers or {})}, **tables}
    )


def check(result, stability="proven", **right):
    """Each error meets the tolerance, and covers the right value."""
    assert result.diagnostics["stability"] == stability
    for name, value in right.items():
        found = result.measures[name]
        assert abs(found.value - value) <= found.error + 1e-13 * value, name
        assert found.error <= 1e-9 * value, name


# Laws with the mean 1, and their second moments.
LAWS = [
    (FIXED, 1),
    (UNIFORM, 4 / 3),
    ({"law": "uniform", "low": 1 - 1e-7, "high": 1 + 1e-7}, 1),
    ({"law": "empirical", "values": [0, 0.5, 0.5, 3]}, 9.5 / 4),
    (shaped("gamma", 0.3), 1.3),
    (shaped("gamma", 1.5), 2.5),
    (shaped("lognormal", 0.05), 1.05),
    (shaped("lognormal", 0.25), 1.25),
    (shaped("lognormal", 1), 2),
]


def test_the_case_of_a_fixed_service():
    result = orbitq.solve(FIXED_SERVICE)
    check(result, mean_orbit=8)
    assert result.joint.variables == ("busy", "orbit")
    assert len(np.unique(result.joint.states, axis=0)) == len(result.joint.states)
    assert result.joint.probabilities @ result.joint.states[:, 1] == pytest.approx(8, rel=1e-9)


@pytest.mark.parametrize(("law", "second"), [*LAWS, (shaped("lognormal", 4), 5)])
def test_pollaczek_khinchine(law, second):
    result = orbitq.solve(station(law, queue={}))
    check(result, mean_wait=0.8 * second / 0.4, mean_busy=0.8)
    assert not result.warnings


@pytest.mark.parametrize(("law", "second"), LAWS)
def test_the_retrial_queue(law, second):
    result = orbitq.solve(station(law, 0.5, orbit={"retrial_rate": 2}))
    check(result, mean_orbit=0.25 / 0.5 * (second / 2 + 1 / 2), blocking_probability=0.5)


def departure_weights(arrivals, size):
    """The chain at the departures of M/G/1, by its level crossings. `arrivals[k]` is the chance of k."""
    more = [1 - sum(arrivals[: k + 1]) for k in range(size)]
    weights = [1]
    for n in range(1, size):
        weights.append((more[n - 1] + sum(weights[j] * more[n - j] for j in range(1, n))) / arrivals[0])
    return weights


@pytest.mark.parametrize(("rate", "size"), [("0.9", 5), ("3", 10), ("0.1", 30), ("0.001", 12)])
def test_a_finite_queue_even_where_blocking_is_very_rare(rate, size):
    with localcontext(prec=200):
        load = Decimal(rate)
        arrivals = [(-load).exp() * load**k / math.factorial(k) for k in range(size)]
        blocking = 1 - 1 / (1 / sum(departure_weights(arrivals, size)) + load)
    result = orbitq.solve(station(rate=float(rate), queue={"capacity": size - 1}))
    check(result, blocking_probability=float(blocking))


@pytest.mark.parametrize("scv", [0.3, 1, 5])
def test_the_whole_distribution_under_a_lognormal_law(scv):
    spread, size = math.sqrt(math.log1p(scv)), 60

    def chances(z):
        return stats.norm.pdf(z) * stats.poisson.pmf(range(size), 0.9 * math.exp(spread * z - spread**2 / 2))

    weights = np.array(departure_weights(integrate.quad_vec(chances, -9, 9, epsrel=1e-14)[0], size))
    found = orbitq.solve(station(shaped("lognormal", scv), 0.9, queue={"capacity": size - 1}))
    right = weights / (1 + 0.9 * weights.sum())
    assert found.distributions["in_system"][:size] == pytest.approx(right, rel=1e-8)


def test_batches():
    result = orbitq.solve(station(UNIFORM, arrivals=[{"rate": 0.3, "batch": [0.5, 0.2, 0.3]}], queue={}))
    load, pairs = 0.3 * 1.8, 0.2 * 2 + 0.3 * 6
    check(result, mean_wait=(load * 4 / 3 + pairs / 1.8) / (2 * (1 - load)))


def test_feedback():
    # The number present is as if each customer had all of its services at once.
    result = orbitq.solve(station(rate=0.5, servers={"feedback": 0.25}, queue={}))
    load, second = 0.5 / 0.75, 1.25 / 0.75**2
    check(result, mean_queue=0.25 * second / (2 * (1 - load)))


def test_speed():
    check(orbitq.solve(station(rate=1.6, servers={"speed": 2}, queue={})), mean_queue=1.6)


def test_multiple_vacations():
    empty, length = "1 if queue == 0 else 0", {"law": "erlang", "phases": 3, "mean": 2}
    vacation = {"length": length, "after_service": empty, "repeat": empty}
    check(orbitq.solve(station(queue={}, absences=[vacation])), mean_wait=2 + 2 * (4 / 3) / 2)


def test_breakdowns():
    # A service with its repairs is the service of an ordinary M/G/1 queue.
    repair = {"length": exponential(2), "busy_rate": 0.1}
    mean, second = 1.2, 1.2**2 * 4 / 3 + 0.1 * 8
    result = orbitq.solve(station(UNIFORM, 0.5, queue={}, absences=[repair]))
    check(result, mean_wait=0.5 * second / (2 * (1 - 0.5 * mean)), mean_away=0.1)


def test_negative_customers():
    # A service lasts until it ends or a signal comes.
    survives = math.exp(-0.5)
    mean, second = (1 - survives) / 0.5, 2 * (1 - 1.5 * survives) / 0.25
    result = orbitq.solve(station(rate=1.1, queue={}, negative={"rate": 0.5}))
    check(result, mean_wait=1.1 * second / (2 * (1 - 1.1 * mean)), loss_probability=1 - survives)


def two_classes(**high):
    low = {"name": "low", "rate": 0.2, "priority": 0, "service": UNIFORM}
    return station(arrivals=[{"name": "high", "rate": 0.1, "priority": 1, **high}, low], queue={})


def test_priorities_by_cobham():
    residual = (0.1 + 0.2 * 4 / 3) / 2
    check(orbitq.solve(two_classes()), high_mean_wait=residual / 0.9, low_mean_wait=residual / 0.9 / 0.7)


def test_a_long_finite_queue_whose_rates_are_too_high_for_a_bound():
    result = orbitq.solve(station(queue={"capacity": 1000, "patience": exponential(1)}))
    check(result, mean_queue=mean_queue_by_embedding([[-0.8]], [[0.8]], 30, 1.0))


def test_priorities_under_a_heavy_tail_warn_of_their_distributions():
    high = {"name": "high", "rate": 0.1, "priority": 1}
    result = orbitq.solve(station(shaped("lognormal", 1), arrivals=[high, {"rate": 0.3}], queue={}))
    check(result, high_mean_wait=0.4 / 0.9)
    assert "distributions may be off" in result.warnings[0]


def test_preemptive_resume():
    response = 1 / 0.9 + (0.2 + 0.2 * 4 / 3) / 2 / 0.9 / 0.7
    result = orbitq.solve(two_classes(preempts=True, service=exponential(1)))
    check(result, high_mean_wait=0.1 / 0.9, low_mean_in_system=0.2 * response)


def mean_queue_by_embedding(d0, d1, places, leaving=0.0):
    """MAP/D/1 with a finite queue, which each leaves at the rate `leaving`, by matrix exponentials."""
    d0, d1, queue = np.array(d0), np.array(d1), np.arange(places + 1)
    up, down, same = np.eye(places + 1, k=1), np.eye(places + 1, k=-1), np.eye(len(d0))
    up[-1, -1] = 1
    during = np.kron(np.eye(places + 1), d0) + np.kron(up, d1)
    during += leaving * np.kron(queue[:, None] * down - np.diag(queue), same)
    size = len(during)
    both = linalg.expm(np.block([[during, np.eye(size)], [np.zeros((size, 2 * size))]]))
    ends, stays = both[:size, :size], both[:size, size:]
    restart = np.kron(down, same)
    restart[: len(d0), : len(d0)] = np.linalg.solve(-d0, d1)
    [starts] = linalg.null_space((ends @ restart - np.eye(size)).T, rcond=1e-11).T
    idle = (starts @ ends)[: len(d0)] @ np.linalg.solve(-d0, np.ones(len(d0)))
    return starts @ stays @ queue.repeat(len(d0)) / (starts.sum() + idle)


def test_markovian_arrivals():
    d0, d1 = [[-2.0, 0.3], [0.1, -0.4]], [[1.5, 0.2], [0.1, 0.2]]
    result = orbitq.solve(station(arrivals=[{"d0": d0, "d1": d1}], queue={"capacity": 8}))
    check(result, mean_queue=mean_queue_by_embedding(d0, d1, 8))


@pytest.mark.parametrize(("rate", "leaving"), [(0.9, 0.2), (4.0, 1.5)])
def test_a_rate_without_a_bound_is_exact_but_gives_no_proof(rate, leaving):
    result = orbitq.solve(station(rate=rate, queue={"patience": exponential(1 / leaving)}))
    check(result, "assumed", mean_queue=mean_queue_by_embedding([[-rate]], [[rate]], 50, leaving))
    assert "assumed" in result.warnings[-1]


def test_a_finite_source_without_a_queue_is_insensitive():
    source = [{"rate": "0.2 * (5 - busy)"}]
    check(orbitq.solve(station(shaped("lognormal", 3), arrivals=source)), mean_busy=0.5)


def _parts(**choices):
    return st.fixed_dictionaries({}, optional={k: st.sampled_from(v) for k, v in choices.items()})


@st.composite
def stations_for_a_law(draw):
    """A function from a law to a small station with any parts."""
    queue = {"capacity": 2, **draw(_parts(patience=[exponential(2)]))}
    orbit = {"capacity": 2, "retrial_rate": 0.7}
    orbit |= draw(_parts(after_retry=[0.5], collision=[0.4], after_service=[0.2], after_abandon=[0.5]))
    speeds = [2, "1 + queue", "mode", "0.5 if queue > 0 else mode", "exp(-orbit / 5)"]
    servers = draw(_parts(feedback=[0.3], speed=speeds, on_start=[{"mode": "1 - mode"}]))
    first = {"rate": 0.6, **draw(_parts(batch=[[0.5, 0.5]], shut_at=[2], rate=["1 / (1 + orbit)"]))}
    vip = {"name": "vip", "rate": 0.3, "priority": 1}
    others = [[vip], [{**vip, "preempts": True, "service": exponential(0.5)}]]
    arrivals = [first, *draw(st.sampled_from([[], *others]))]
    if arrivals[1:]:  # two classes square the number of states
        queue["capacity"] = orbit["capacity"] = 1
    absence = {"length": exponential(1), "busy_rate": 0.3}
    absence |= draw(_parts(interrupted=["queue", "orbit", "lost"], after_service=[0.3], idle_rate=[0.2]))
    tables = draw(_parts(absences=[[absence]], negative=[{"rate": 0.2}, {"rate": 0.1, "removes": "all"}]))
    tables |= {"state": {"mode": {"max": 1}}, "event": [{"rate": 0.5, "then": {"mode": "1 - mode"}}]}
    return lambda law: station(law, servers=servers, arrivals=arrivals, queue=queue, orbit=orbit, **tables)


def agrees_with_erlang(model):
    """A gamma law whose shape is all but 2 is embedded, and the Erlang law is not."""
    embedded = orbitq.solve(model(shaped("gamma", 0.5 + 2e-11, mean=0.1)))
    plain = orbitq.solve(model({"law": "erlang", "phases": 2, "mean": 0.1}))
    for name in plain.measures:
        assert embedded[name] == pytest.approx(plain[name], rel=2e-9), name


@settings(max_examples=8)
@given(stations_for_a_law())
def test_any_parts_agree_with_a_phase_type_law(model):
    agrees_with_erlang(model)


def test_a_preempted_class_keeps_its_stage_while_another_counts_its_own():
    arrivals = [{"name": "vip", "rate": 0.3, "priority": 1, "preempts": True}, {"rate": 0.5}]
    queue = {"capacity": 2, "patience": exponential(2)}
    agrees_with_erlang(lambda law: station(law, arrivals=arrivals, queue=queue))


def tandem(first, second):
    front = {"servers": {"service": first}, "orbit": {"retrial_rate": 1, "capacity": 4}, "next": "back"}
    back = {"servers": {"service": second}, "queue": {"capacity": 2}, "next": {"front": 0.3}}
    return orbitq.Station(arrivals=[{"rate": 1}], stations={"front": front, "back": back})


def test_one_station_of_a_network():
    agrees_with_erlang(lambda law: tandem(law, exponential(0.5)))
    agrees_with_erlang(lambda law: tandem(exponential(0.5), law))


@pytest.mark.parametrize("law", [FIXED, UNIFORM, shaped("gamma", 3), shaped("lognormal", 1)])
@pytest.mark.parametrize("rate", [1, 1.01])
def test_a_load_of_1_or_more_is_unstable(law, rate):
    with pytest.raises(orbitq.UnstableError, match="offered load"):
        orbitq.solve(station(law, rate, queue={}))


def test_an_overload_past_a_ceiling_is_not_called_proven():
    with pytest.raises(orbitq.LimitError, match=r"cannot decide.*offered load 1\.2"):
        orbitq.solve(station(rate=1.2, queue={"capacity": 1}, orbit={"retrial_rate": 1}))


def test_a_load_near_1():
    result = orbitq.solve(station(rate=0.999, queue={}))
    assert result["mean_queue"] == pytest.approx(0.999**2 / 0.002, rel=1e-9)


@pytest.mark.parametrize(
    ("run", "key"),
    [
        (lambda: orbitq.solve(station(servers={"count": 2})), "servers.service"),
        (lambda: orbitq.solve(tandem(FIXED, FIXED)), "stations.back.servers.service"),
        (lambda: orbitq.solve(station(queue={}, measures={"soon": "wait_within(1)"})), "measures.soon"),
        (lambda: orbitq.solve(station(queue={}, measures={"t": "time_to(queue > 3)"})), "measures.t"),
        (lambda: orbitq.solve(station(absences=[{"length": FIXED, "idle_rate": 1}])), "length"),
        (lambda: orbitq.solve(FIXED_SERVICE, method="diffusion"), "servers.service"),
        (lambda: orbitq.export(FIXED_SERVICE, to="prism"), "servers.service"),
        (lambda: orbitq.transient(FIXED_SERVICE, points=[1]), "servers.service"),
    ],
)
def test_what_it_cannot_take_is_refused_by_its_key(run, key):
    with pytest.raises(orbitq.NotApplicableError, match=f"{key}: .*orbitq simulate"):
        run()


def test_too_many_stages_are_refused():
    with pytest.raises(orbitq.LimitError, match=r"servers\.service: .*stages.*simulate"):
        orbitq.solve(station(rate=1e5, queue={"capacity": 2}))


def retrial(law):
    parameters = {"calls": 0.5, "time": 1.0, "scv": 0.7}
    return station(law, "calls", orbit={"retrial_rate": 0.5}, parameters=parameters)


@pytest.mark.parametrize("law", ["deterministic", "gamma", "lognormal"])
def test_sensitivity(law):
    fixed = law == "deterministic"
    model = retrial({"law": law, "value": "time"} if fixed else shaped(law, "scv", "time"))
    found = orbitq.sensitivity(model, measures=["mean_orbit"])

    def orbit(calls=0.5, time=1.0, scv=0.7):
        return calls**2 / (1 - calls * time) * (time**2 * (1 + scv * (not fixed)) / 2 + time / 0.5)

    for name, value in model.parameters.items():
        right = orbit(**{name: value + 1e-20j}).imag / 1e-20
        gap = abs(found.derivatives["mean_orbit"][name] - right)
        assert gap <= min(found.errors["mean_orbit"][name], 1e-8)


def test_sweep_optimize_and_compare():
    model = retrial(FIXED)
    rates = np.array([0.2, 0.5, 0.51, 0.8])
    swept = orbitq.sweep(model, over={"calls": rates.tolist()}, jobs=1)
    assert swept["mean_orbit"] == pytest.approx(2.5 * rates**2 / (1 - rates), rel=1e-9)
    best = orbitq.optimize(model, over={"calls": (0.1, 0.9)}, minimize="mean_orbit - 7.5 * calls", jobs=1)
    assert best.parameters["calls"] == pytest.approx(0.5, rel=1e-5)
    comparison = orbitq.compare(model)
    assert comparison["exact"].result["mean_orbit"] == pytest.approx(1.25, rel=1e-9)
    assert "servers.service" in comparison.skipped["fluid"]
