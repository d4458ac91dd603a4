"""The edge of stability and the tail's rate of decay, against closed forms."""

import json
import math

import pytest

import orbitq


def law(rate):
    return f'service = {{ law = "exponential", rate = "{rate}" }}\n'


def station(rest, streams='[[arrivals]]\nrate = "calls"\n'):
    heading = "[parameters]\ncalls = 0.3\nretry = 2\nagents = 1\n"
    return orbitq.loads(f'{heading}{streams}[servers]\ncount = "agents"\n{law(1)}{rest}')


def classes(first, second):
    return (
        f'[[arrivals]]\nname = "a"\nrate = "calls"\n{first}\n'
        f'[[arrivals]]\nname = "b"\nrate = 0.1\norbit = {{ {second} }}\n'
    )


CONSTANT = station('[orbit]\nconstant_rate = "retry"')
COLLISIONS = station('[orbit]\nretrial_rate = "retry"\ncollision = 1')
TANDEM = orbitq.loads(
    '[parameters]\ncalls = 0.3\n[[arrivals]]\nrate = "calls"\n'
    f'[stations.front]\nnext = "back"\norbit = {{ retrial_rate = 1 }}\n[stations.front.servers]\n{law(1)}'
    f'[stations.back]\norbit = "front"\n[stations.back.servers]\n{law(2)}'
)
CLOSED_FORMS = {
    "constant retrial rate": (CONSTANT, math.sqrt(3) - 1),  # λ (λ + σ) = μ σ
    "negative customers": (station("[orbit]\nretrial_rate = 1\n[negative]\nrate = 0.37"), 1.37),
    "collisions": (COLLISIONS, 0.5),
    "two classes": (station("", classes(law(2) + "orbit = { retrial_rate = 1 }", "retrial_rate = 3")), 1.8),
    # Avrachenkov, Nain and Yechiali (2014): λ (λ1 + σ1) = μ σ1, where λ = λ1 + λ2.
    "two constant rates": (
        station("", classes("orbit = { constant_rate = 1 }", "constant_rate = 3")),
        (math.sqrt(4.81) - 1.1) / 2,
    ),
    "tandem with one orbit": (TANDEM, 2 / 3),  # μ1 μ2 / (μ1 + μ2)
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_edge_is_the_closed_form(name):
    model, right = CLOSED_FORMS[name]
    edge = orbitq.boundary(model, {"calls": (0.05, 2.3)})
    assert abs(edge.value - right) <= edge.error <= 1e-8
    assert (edge.stable, edge.warnings) == ("below", [])


def test_a_law_without_phases_has_its_edge_but_no_rate_of_decay():
    text = station("[orbit]\nretrial_rate = 1\n[negative]\nrate = 0.5").to_toml()
    model = orbitq.loads(text.replace('law = "exponential", rate = "1"', 'law = "deterministic", value = 1'))
    edge = orbitq.boundary(model, {"calls": (0.1, 2.3)})
    assert abs(edge.value - 0.5 / (1 - math.exp(-0.5))) <= edge.error <= 1e-8
    assert "tail_decay" not in orbitq.solve(model).diagnostics


def test_a_model_may_be_stable_above_the_edge():
    document = json.loads(orbitq.boundary(CONSTANT, {"retry": "0:5"}).to_json())
    assert (document["parameter"], document["stable"]) == ("retry", "above")
    assert document["value"] == pytest.approx(0.09 / 0.7, abs=1e-9)


def test_a_whole_number_gives_the_last_stable_value():
    edge = orbitq.boundary(station("[queue]").set(calls=7), {"agents": (1, 30)})
    assert (edge.value, edge.error, edge.stable) == (8, 0, "above")
    assert "Stable while agents >= 8." in repr(edge)


def test_the_region_follows_the_closed_form(tmp_path):
    edge = orbitq.boundary(CONSTANT, {"calls": (0.1, 0.8), "retry": [0.001, 1, 50]}, tolerance=1e-6)
    none, some, every = edge.region["points"]
    assert (none["stable"], every["stable"]) == ("nowhere", "everywhere")
    assert abs(some["value"] - (math.sqrt(5) - 1) / 2) <= some["error"] < 1e-6
    assert edge.plot(tmp_path / "region.svg").axes[0].get_ylabel() == "retry"


def test_a_second_edge_is_reported():
    model = station("[queue]", '[[arrivals]]\nrate = "(calls - 2) ** 2"\n')
    edge = orbitq.boundary(model, {"calls": (0, 4.1)}, tolerance=1e-4)
    assert edge.value == pytest.approx(1, abs=1e-3)
    assert "changes again" in edge.warnings[0]


@pytest.mark.parametrize(
    ("over", "refusal", "words"),
    [
        ({"calls": (0.1, 0.2)}, orbitq.InputError, "stable at every value"),
        ({"calls": (1, 2)}, orbitq.UnstableError, "no steady state"),
        ({"calls": "1,2"}, orbitq.InputError, "give a range"),
        ({"cals": (0, 1)}, orbitq.InputError, "Did you mean 'calls'"),
        ({}, orbitq.InputError, "name a parameter"),
    ],
)
def test_refusals(over, refusal, words):
    with pytest.raises(refusal, match=words):
        orbitq.boundary(CONSTANT, over)


VACATIONS = '[queue]\n[[absences]]\nidle_rate = 1\nlength = { law = "exponential", rate = 0.1 }'


@pytest.mark.parametrize(
    ("model", "decay"),
    [
        (station("[queue]").set(calls=0.99), {"queue": 0.99}),
        (station("[orbit]\nretrial_rate = 0.5"), {"orbit": 0.3}),
        (CONSTANT, {"orbit": 0.3 * 2.3 / 2}),
        (COLLISIONS, {"orbit": 0.6}),
        (station(VACATIONS), {"queue": 0.3 / 0.4}),  # a long vacation, and not the load, makes the tail
        (station('[queue]\npatience = { law = "exponential", rate = 1 }'), None),
        (station("[queue]\ncapacity = 5"), None),
    ],
)
def test_the_tails_rate_of_decay(model, decay):
    assert orbitq.solve(model).diagnostics.get("tail_decay") == (decay and pytest.approx(decay, rel=1e-7))


def test_it_says_which_policy_the_edge_is_for():
    edge = orbitq.boundary("gears", {"calls": (0.1, 9)})
    assert any("gear always at the first value" in each for each in edge.warnings)
