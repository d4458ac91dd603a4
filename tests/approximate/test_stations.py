"""The approximations on stations with classes, absences, networks, finite sources and several orbits."""

import copy
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from orbitq.studies.compare.distances import kolmogorov

DATA = Path(__file__).parents[1] / "data"
SERVICE = {"law": "exponential", "rate": 1}
REPAIR_SHOP = """
parameters = {people=50}
state = {busy={max=2}, orbit={max="people"}}
event = [
  {when="busy < 2 and orbit + busy < people", rate="3 - 3 * (orbit + busy) / people", then={busy="busy + 1"}},
  {when="busy == 2 and orbit < people - 2", rate="3 * (1 - (orbit + 2) / people)", then={orbit="orbit + 1"}},
  {when="busy < 2", rate="4 * orbit / people", then={busy="busy + 1", orbit="orbit - 1"}},
  {rate="busy", then={busy="busy - 1"}},
]
"""


def stored(name, **tables):
    """A station of the test data, with some keys of its tables replaced."""
    stated = tomllib.loads((DATA / "stations" / f"{name}.toml").read_text())
    for table, keys in copy.deepcopy(tables).items():
        stated[table] = stated.get(table, {}) | keys if isinstance(keys, dict) else keys
    return orbitq.Station(**stated)


def station(rate=0.6, servers=None, orbit=None, **parts):
    return orbitq.Station(
        **{"arrivals": [{"rate": rate}], **parts},
        servers={"service": SERVICE, **(servers or {})},
        orbit={"retrial_rate": 0.1} if orbit is None else orbit,
    )


def two_orbits(**parameters):
    return orbitq.load(DATA / "chains" / "tandem_two_orbits.toml", **parameters)


# Each takes the factor by which retries are slowed down.
FAMILIES = {
    "breakdowns": lambda n: stored("breakdowns", orbit={"retrial_rate": 0.1 / n}),
    "outgoing calls": lambda n: stored("outgoing_calls", orbit={"retrial_rate": 0.3 / n}),
    "priority": lambda n: stored("priority_and_orbit", orbit={"retrial_rate": 0.2 / n}),
    "shared orbit": lambda n: stored("tandem").set(retrial=0.1 / n),
    "finite sources": lambda n: stored("finite_sources").set(
        people=100 * n, calls=0.003 / n, retrial=0.03 / n
    ),
    "finite chain": lambda n: orbitq.loads(REPAIR_SHOP, people=50 * n),
    "balking": lambda n: station(
        1.5, orbit={"retrial_rate": 0.2 / n, "after_block": f"exp(-orbit / {10 * n})"}
    ),
    "erlang delay": lambda n: stored("erlang_retries", orbit={"delay": orbitq.Erlang(phases=2, mean=n)}),
    "two classes": lambda n: stored("two_classes", orbit={"retrial_rate": 3 / n}).set(many=3, slow=0.2 / n),
    "two stages": lambda n: two_orbits(lam=0.4, t1=0.15 / n, t2=0.15 / n),
    "finite sources, erlang delay": lambda n: station(
        f"1.2 * (1 - in_system / {10 * n})", orbit={"delay": orbitq.Erlang(phases=2, mean=4 * n)}
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_errors_fall_as_retries_slow_down(family):
    errors = []
    for slowing in (1, 4):
        model = FAMILIES[family](slowing)
        exact, fluid, diffusion = (
            orbitq.solve(model, method=method, tolerance=1e-6) for method in ("exact", "fluid", "diffusion")
        )
        name = "orbit" if "orbit" in exact.distributions else "o2"
        errors.append(
            [
                abs(fluid[f"mean_{name}"] / exact[f"mean_{name}"] - 1),
                kolmogorov(diffusion.distributions[name], exact.distributions[name]),
            ]
        )
    # In the limit the fluid's error falls as σ, and the diffusion's at least as its square root.
    assert (np.divide(*errors) > [2.8, 1.5]).all()
    assert errors[1][1] < 0.025


@given(st.lists(st.tuples(*[st.floats(0.2, 2)] * 2), min_size=2, max_size=3), st.floats(0.2, 0.85))
@settings(derandomize=True, max_examples=3, deadline=None)
def test_the_joint_means_are_those_of_the_multiclass_retrial_queue(classes, load):
    """With one retrial rate, the mean orbit of class i is λᵢ (ρ/σ + Σ λ E[S²] / 2) / (1 − ρ)."""
    shares, means = np.array(classes).T
    rates, retrial = shares * load / (shares @ means), 0.1
    streams = [
        {"name": f"c{k}", "rate": rate, "service": orbitq.Exponential(mean=mean)}
        for k, (rate, mean) in enumerate(zip(rates.tolist(), means.tolist(), strict=True))
    ]
    found = orbitq.solve(station(arrivals=streams, orbit={"retrial_rate": retrial}), method="diffusion")
    expected = rates * (load / retrial + rates @ means**2) / (1 - load)
    assert [found[f"c{k}_mean_orbit"] for k in range(len(rates))] == pytest.approx(expected, rel=1e-4)
    assert (found["mean_orbit"], found["mean_busy"]) == pytest.approx((expected.sum(), load), rel=1e-4)


def test_the_orbits_vary_together_as_in_the_exact_law():
    model = two_orbits(lam=0.4, t1=0.02, t2=0.02)
    exact, found = orbitq.solve(model, tolerance=1e-6), orbitq.solve(model, method="diffusion")
    right, listed = (np.cov(r.joint.states[:, :2].T, aweights=r.joint.probabilities) for r in (exact, found))
    assert listed == pytest.approx(right, rel=0.05)
    assert found.diagnostics["covariance"] == pytest.approx(right, rel=0.1)


def test_a_small_fast_orbit_is_a_phase():
    model = stored("two_classes", orbit={"retrial_rate": 0.02}).set(many=3)
    found = orbitq.solve(model, method="diffusion")
    assert found.diagnostics["variable"] == "short_orbit"
    assert found["long_mean_orbit"] == pytest.approx(orbitq.solve(model)["long_mean_orbit"], rel=0.02)


@pytest.mark.parametrize("people", [5, 100, 10**7])
def test_finite_sources_are_never_overdrawn(people):
    model = station(f"{20 / people} * (people - in_system)", {"count": 2}, parameters={"people": people})
    found = orbitq.solve(model, method="diffusion")
    assert len(np.trim_zeros(found.distributions["in_system"], "b")) <= people + 1
    assert found.distributions["orbit"].sum() == pytest.approx(1)
    assert found["mean_orbit"] == pytest.approx(orbitq.solve(model, method="fluid")["mean_orbit"], rel=0.1)


@pytest.mark.parametrize(
    ("model", "key"),
    [
        (station(negative={"rate": 0.01, "removes": "all"}), "negative.removes"),
        (station(orbit={"retrial_rate": 0.1, "capacity": 30}), "orbit.capacity"),
        (station(servers={"speed": "2 if orbit > 20 else 1"}), "servers.speed"),
        (station("0.6 if in_system < 9 else 0.3"), r"arrivals\[1\].rate"),
        (station(orbit={"retrial_rate": "0.1 * (1 + orbit % 2)"}), "orbit.retrial_rate"),
        (station(orbit={"retrial_rate": "0.1 * (1 + floor(orbit / 50))"}), "orbit.retrial_rate"),
    ],
)
@pytest.mark.parametrize("method", ["diffusion", "heavy-load"])
def test_a_part_that_a_method_cannot_take_is_refused_by_its_key(model, key, method):
    with pytest.raises(orbitq.NotApplicableError, match=f"{key} .* Use exact"):
        orbitq.solve(model, method=method)


@pytest.mark.parametrize(
    "loaded",
    [
        lambda share: stored("breakdowns").set(calls=share * 2 / 1.25),
        lambda share: stored("outgoing_calls").set(calls=share),
        lambda share: stored("tandem").set(calls=share * 2 / 3, retrial=1),
        lambda share: station(share / 2, orbit={"retrial_rate": 1, "collision": 1}),
    ],
)
def test_the_heavy_load_error_falls_toward_capacity(loaded):
    errors = []
    for share in (0.99, 0.998):
        found, exact = (
            orbitq.solve(loaded(share), method=method, tolerance=1e-4) for method in ("heavy-load", "exact")
        )
        errors.append(kolmogorov(found.distributions["orbit"], exact.distributions["orbit"]))
        assert found.diagnostics["saturation"] == pytest.approx(share)
    assert errors[1] < errors[0] / 2


def test_projected_merging_becomes_exact_as_the_orbit_slows_down():
    errors = []
    for retrial in (0.1, 0.01):
        model = stored("tandem", merging={"by": ["front_orbit"]}).set(retrial=retrial)
        found, exact = (orbitq.solve(model, method=method) for method in ("projected-merging", "exact"))
        errors.append(abs(found["mean_orbit"] / exact["mean_orbit"] - 1))
    assert errors[1] < errors[0] / 5
