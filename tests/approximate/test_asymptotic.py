"""The fluid, diffusion and heavy-load methods."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

import orbitq
from orbitq import formulas
from orbitq.approximate.frozen import FrozenOrbits
from orbitq.studies.compare.distances import kolmogorov
from stations import random_station

ORBIT_METHODS = ("fluid", "diffusion", "heavy-load")
SWITCHING = [[-0.5, 0.2, 0.3], [0.1, -0.3, 0.2], [0.3, 0.2, -0.5]]
NEGATIVE_CHAIN = """
event = [
  {for={to="range(3)"}, when="to != mood", rate="switching[mood][to]", then={mood="to"}},
  {when="on == 0", rate="arrival[mood]", then={on=1}},
  {when="on == 1", rate="arrival[mood]", then={pool="pool + 1"}},
  {when="on == 0 and pool > 3", rate="pool - 3", then={on=1, pool="pool - 1"}},
  {name="done", when="on == 1", rate=1, then={on=0}},
  {when="on == 1", rate=0.5, then={on=0}},
]
state = {pool={min=3}, on={}, mood={max=2}}
measures = {served="rate(done)"}
[parameters]
arrival = ["0.840 * 1.425", "0.992 * 1.425", "1.145 * 1.425"]
switching = [[-0.5, 0.2, 0.3], [0.1, -0.3, 0.2], [0.3, 0.2, -0.5]]
"""
COLLISIONS = """
parameters = {retrial=0.01, first=0}
state = {busy={max=2}, orbit={start="first"}}  # busy is 2 while the server recovers from a collision
event = [
  {when="busy == 0", rate=0.15, then={busy=1}},
  {when="busy > 0", rate=0.15, then={orbit="orbit + 1"}},
  {when="busy == 0", rate="orbit * retrial", then={busy=1, orbit="orbit - 1"}},
  {when="busy == 1", rate="orbit * retrial", then={busy=2, orbit="orbit + 1"}},
  {when="busy > 0", rate=1, then={busy=0}},
  {rate="orbit * retrial * 0.002", then={orbit="orbit - 1"}},
]
"""


def station(arrivals=None, servers=None, **parts):
    orbit = parts.pop("orbit", {"retrial_rate": 0.1})
    return orbitq.Station(
        arrivals=[arrivals or {"rate": 1.5}],
        servers={"count": 2, "service": orbitq.Exponential(rate=1), **(servers or {})},
        orbit=orbit,
        **parts,
    )


def distance(model, method, variable="orbit"):
    laws = (orbitq.solve(model, method=each).distributions[variable] for each in (method, "exact"))
    return kolmogorov(*laws)


def printed_coefficients(x, arrival=4, servers=5, chances=(0.4, 0.6), rates=(0.5, 3)):
    """a(x), b(x) and R(x) of Moiseev, Nazarov and Paul, by their (13), (22), (30) and (43)."""
    states = [(i, j) for i in range(servers + 1) for j in range(servers + 1 - i)]
    starts, ends = np.zeros((2, len(states), len(states)))
    for row, (i, j) in enumerate(states):
        for phase, (di, dj) in enumerate([(1, 0), (0, 1)]):
            if i + j < servers:
                starts[row, states.index((i + di, j + dj))] = chances[phase]
            if (i, j)[phase]:
                ends[row, states.index((i - di, j - dj))] = (i, j)[phase] * rates[phase]
    moves = (arrival + x) * starts + ends
    full = np.array([i + j == servers for i, j in states])
    loads = [chance * (arrival + x) / rate for chance, rate in zip(chances, rates, strict=True)]
    law = np.array([loads[0] ** i * loads[1] ** j / math.factorial(i) / math.factorial(j) for i, j in states])
    law /= law.sum()
    a = (arrival + x) * law[full].sum() - x
    system = np.column_stack([moves - np.diag(moves.sum(axis=1)), np.ones(len(states))])
    g = np.linalg.lstsq(system.T, np.append(a * law + x * law @ starts - arrival * law * full, 0))[0]
    b = a + 2 * (x * law[~full].sum() + (arrival + x) * g[full].sum())
    return a, b, np.bincount([i + j for i, j in states], law)


def test_the_coefficients_and_laws_are_the_papers():
    result = orbitq.solve(orbitq.load("hyperexponential_retrial", retrial=1), method="diffusion")
    found = result.diagnostics
    for x, a, b in list(zip(found["x"], found["a"], found["b"], strict=True))[::7]:
        assert (a, b) == pytest.approx(printed_coefficients(x)[:2], rel=1e-7)
    ratio = lambda x: 2 * np.divide(*printed_coefficients(x)[:2])  # noqa: E731
    exponents = np.cumsum([0] + [quad(ratio, i, i + 1)[0] for i in range(220)])
    _, variances, laws = zip(*map(printed_coefficients, range(221)), strict=True)
    orbit = np.exp(exponents) / variances
    orbit /= orbit.sum()
    assert result.distributions["orbit"][:100] == pytest.approx(orbit[:100], rel=1e-6)
    assert result.distributions["busy"] == pytest.approx(orbit @ np.array(laws), abs=1e-8)


def test_the_trajectory_solves_the_fluid_equation():
    found = orbitq.solve("hyperexponential_retrial", method="fluid").diagnostics
    times, path = found["trajectory"]["tau"], found["trajectory"]["x"]
    solution = solve_ivp(
        lambda _, x: [printed_coefficients(x[0])[0]], (0, times[-1]), [0], t_eval=times, rtol=1e-8
    )
    assert path == pytest.approx(solution.y[0], abs=1e-4)
    assert path[-1] == pytest.approx(0.999 * found["kappa"])


def test_diffusion_on_negative_customers():
    found = [distance(orbitq.load("negative_customers", saturation=s), "diffusion") for s in (0.9, 0.95)]
    assert found == pytest.approx([0.0041, 0.0012], abs=1e-4)


@pytest.mark.parametrize(
    "parts",
    [
        {"servers": {"service": orbitq.Erlang(phases=3, mean=1), "feedback": 0.1}},
        {"arrivals": {"interarrival": orbitq.Erlang(phases=2, mean=1.2), "batch": [0.5, 0, 0.5]}},
        {"arrivals": {"rates": [1, 4, 2], "generator": SWITCHING}, "negative": {"rate": 0.8}},
        {
            "arrivals": {"rate": 4},
            "orbit": {"after_retry": 0.7, "after_block": 0.9, "abandon_rate": "retrial / 5"},
        },
        {"orbit": {"constant_rate": 0.3, "after_service": 0.1}},
        {"queue": {"capacity": 2, "patience": orbitq.Exponential(rate=1)}, "orbit": {"after_abandon": 0.9}},
        {
            "arrivals": {"rate": 3},
            "queue": {"patience": orbitq.Exponential(rate=2)},
            "orbit": {"after_abandon": 0.6},
        },
    ],
)
def test_the_errors_fall_with_the_retrial_rate(parts):
    orbit = {**parts.get("orbit", {}), "retrial_rate": "retrial"}
    model = station(**{**parts, "orbit": orbit}, parameters={"retrial": 1})
    errors = []
    for retrial in (0.1, 0.02, 0.004):
        exact, fluid, diffusion = (
            orbitq.solve(model.set(retrial=retrial), method=method)
            for method in ("exact", "fluid", "diffusion")
        )
        errors.append(
            [
                abs(fluid["mean_orbit"] / exact["mean_orbit"] - 1),
                kolmogorov(fluid.distributions["busy"], exact.distributions["busy"]),
                kolmogorov(diffusion.distributions["orbit"], exact.distributions["orbit"]),
            ]
        )
    assert (np.diff(errors, axis=0) < 0).all()
    assert (np.array(errors[-1]) < [0.02, 0.002, 0.01]).all()


@pytest.mark.parametrize(
    "parts",
    [
        {"arrivals": {"rate": "2 * share"}, "servers": {"service": orbitq.Moments(mean=1, scv=3)}},
        {"arrivals": {"interarrival": orbitq.Erlang(phases=3, mean="1 / (2 * share)")}},
        {"arrivals": {"rate": "share", "batch": [0.5, 0, 0.5]}, "queue": {"capacity": 1}},
        {"arrivals": {"rate": "1.4 * share"}, "orbit": {"retrial_rate": 1, "after_service": 0.3}},
        {"arrivals": {"rate": "4 * share"}, "orbit": {"retrial_rate": 1, "after_block": 0.5}},
    ],
)
def test_the_heavy_load_error_falls_toward_capacity(parts):
    model = station(**{"orbit": {"retrial_rate": 1}, **parts}, parameters={"share": 0.9})
    errors = [distance(model.set(share=share), "heavy-load") for share in (0.9, 0.98, 0.996)]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[2] < 0.01
    assert orbitq.solve(model, method="heavy-load").diagnostics["saturation"] == pytest.approx(0.9)


def test_the_capacity_of_an_unreliable_server_counts_arrivals_only():
    chain = orbitq.loads("""
        state = {server={max=2}, orbit={}}
        event = [
          {when="server == 0", rate=0.82, then={server=1}},
          {when="server > 0", rate=0.82, then={orbit="orbit + 1"}},
          {when="server == 0", rate="orbit", then={server=1, orbit="orbit - 1"}},
          {when="server == 1", rate=1, then={server=0}},
          {when="server == 1", rate=0.1, then={server=2, orbit="orbit + 1"}},
          {when="server == 2", rate=0.5, then={server=0}},
        ]
    """)
    found = orbitq.solve(chain, method="heavy-load").diagnostics
    assert (found["capacity_rate"], found["saturation"]) == pytest.approx((1 / 1.2, 0.82 * 1.2))
    assert distance(chain, "heavy-load") < 0.03


def test_heavy_load_with_a_constant_retrial_rate_is_exponential():
    model = station(
        {"rate": 0.995}, {"count": 1, "service": orbitq.Exponential(rate=2)}, orbit={"constant_rate": 1}
    )
    assert orbitq.solve(model, method="heavy-load").diagnostics["shape"] == pytest.approx(1)
    assert distance(model, "heavy-load") < 0.01


@pytest.mark.parametrize(("service", "negative", "retrial"), [(1, 0.5, 1), (2.5, 0, 0.01), (3, 4, 50)])
def test_heavy_load_is_theorem_1(service, negative, retrial):
    rates = (0.9 * (service + negative) * np.array([0.3, 1, 1.6])).tolist()
    model = station(
        {"rates": rates, "generator": SWITCHING},
        {"count": 1, "service": orbitq.Exponential(rate=service)},
        orbit={"retrial_rate": retrial},
        negative={"rate": negative},
    )
    law = formulas.negative_customers(
        arrival_rates=rates,
        generator=SWITCHING,
        service_rate=service,
        negative_rate=negative,
        retrial_rate=retrial,
    )
    found = orbitq.solve(model, method="heavy-load")
    for name in ("shape", "rate", "capacity", "load"):
        assert found.diagnostics[name] == pytest.approx(getattr(law, name), rel=1e-7)
    assert kolmogorov(found.distributions["orbit"], law.distribution) < 1e-6


@pytest.mark.parametrize("method", ORBIT_METHODS)
def test_a_station_written_as_a_chain_has_the_same_answer(method):
    chain, stated = (
        orbitq.solve(each, method=method) for each in (orbitq.loads(NEGATIVE_CHAIN), "negative_customers")
    )
    assert chain["mean_pool"] - 3 == pytest.approx(stated["mean_orbit"], rel=1e-7)
    assert chain["served"] == pytest.approx(stated["throughput"], rel=1e-7)
    assert kolmogorov(chain.distributions["pool"], stated.distributions["orbit"]) < 1e-7
    assert chain.minimums == {"pool": 3}


@pytest.mark.parametrize("method", ORBIT_METHODS)
def test_own_measures_agree_with_the_joint_law(method):
    measures = {
        "crowded": "prob(busy == 2 and orbit > 7)",
        "spread": "var(in_system)",
        "high": "quantile(orbit + 3 * busy, 0.9)",
        "prompt": "wait_within(1)",
        "late": "1 - prompt",
        "most": "quantile(orbit, 1)",
    }
    result = orbitq.solve(station(measures=measures), method=method)
    joint = pickle.loads(pickle.dumps(result)).joint
    (busy, orbit), law = joint.states.T, joint.probabilities
    assert law.sum() == pytest.approx(1)
    assert result["crowded"] == pytest.approx(law[(busy == 2) & (orbit > 7)].sum())
    assert result["spread"] == pytest.approx(law @ (busy + orbit - law @ (busy + orbit)) ** 2)
    assert law[orbit + 3 * busy < result["high"]].sum() < 0.9 <= law[orbit + 3 * busy <= result["high"]].sum()
    assert kolmogorov(result.distributions["in_system"], np.bincount(busy + orbit, law)) < 1e-12
    assert all(estimate.error is None for estimate in result.measures.values())
    for name in ("prompt", "late", "most"):
        assert name not in result.measures
        assert any(f"measure {name} is left out" in warning for warning in result.warnings)


def test_the_work_does_not_grow_as_the_retrial_rate_falls(monkeypatch):
    frozen, counts = FrozenOrbits._frozen, []

    def counting(*given):
        counts[-1] += 1
        return frozen(*given)

    monkeypatch.setattr(FrozenOrbits, "_frozen", counting)
    for retrial in (0.1, 1e-4, 1e-7):
        counts.append(0)
        result = orbitq.solve(orbitq.load("hyperexponential_retrial", retrial=retrial), method="diffusion")
    assert max(counts) <= 1.1 * counts[0]
    assert result["mean_orbit"] * 1e-7 == pytest.approx(result.diagnostics["kappa"], rel=1e-6)


def test_two_rest_points():
    low, high = (orbitq.solve(orbitq.loads(COLLISIONS, first=first), method="fluid") for first in (0, 20_000))
    assert [low.diagnostics["kappa"], high.diagnostics["kappa"]] == pytest.approx(
        low.diagnostics["rest_points"]
    )
    assert high["mean_orbit"] > 100 * low["mean_orbit"]
    assert "can rest at" in low.warnings[0]
    assert distance(orbitq.loads(COLLISIONS, retrial=0.1), "diffusion") < 0.02


def test_a_light_load_keeps_its_tiny_probabilities():
    found = orbitq.solve(station({"rate": 1}, {"count": 30}), method="diffusion")
    assert found["blocking_probability"] == pytest.approx(formulas.erlang_b(30, 1), rel=1e-3, abs=0)
    assert found["mean_orbit"] < 1e-30
    idle = orbitq.solve(station({"rate": 1}, {"count": 300}), method="diffusion")
    assert (idle["mean_busy"], idle["mean_orbit"]) == pytest.approx((1, 0), abs=1e-12)


@given(st.integers(0, 10_000))
@settings(derandomize=True, max_examples=15, deadline=None)
def test_the_fluid_of_any_station_balances_its_flows(seed):
    model = random_station(seed)
    try:
        fluid = orbitq.solve(model, method="fluid")
    except orbitq.NotApplicableError:
        assert (
            model.orbit is None or model.orbit.capacity < math.inf or orbitq.solve(model)["mean_orbit"] == 0
        )
        return
    exact = orbitq.solve(model, tolerance=1e-7)
    offered = [each["throughput"] / (1 - each["loss_probability"]) for each in (fluid, exact)]
    assert offered[0] == pytest.approx(offered[1], rel=1e-5)


@pytest.mark.parametrize(
    ("model", "method", "reason"),
    [
        ("variable_rate_threshold", "fluid", "has an effect that changes with orbit"),
        ("hysteresis", "diffusion", "changes with queue"),
        ("feedback", "heavy-load", "no rate grows with slow"),
        (station(queue={"patience": orbitq.Exponential(rate=1)}, orbit=None), "diffusion", "waiting line"),
        (station(orbit={"constant_rate": 9}), "fluid", "no rate grows with orbit"),
        (station(orbit={"retrial_rate": 1, "after_retry": 0.9}), "heavy-load", "no capacity"),
        (
            orbitq.loads(COLLISIONS.replace("orbit * retrial * 0.002", "orbit ** 2")),
            "heavy-load",
            r"event\[6\] is not linear",
        ),
        (
            orbitq.loads(COLLISIONS.replace("* 0.002", "* (1 + (orbit == 5000))")),
            "fluid",
            r"event\[6\] does not vary smoothly",
        ),
    ],
)
def test_a_method_that_does_not_apply_says_why(model, method, reason):
    with pytest.raises(orbitq.NotApplicableError, match=f"{method} does not apply: .*{reason}"):
        orbitq.solve(model, method=method)


@pytest.mark.parametrize("method", [*ORBIT_METHODS, "merging", "projected-merging"])
def test_an_unstable_system_is_so_under_every_method(run, method):
    for model, setting in [("hyperexponential_retrial", "load=1"), ("feedback", "slow_rate=1")]:
        assert run("solve", model, "--set", setting, "--method", method).status == 3
