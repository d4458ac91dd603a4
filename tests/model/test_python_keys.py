"""Models stated in Python: None for a key, dumps that are read back, and names with two meanings."""

import math

import pytest
from hypothesis import given

import orbitq
from building import birth_death, station
from stations import stations

NEEDED = {
    "Station": {"arrivals": [{"rate": 1}], "servers": {"service": {"law": "exponential", "rate": 1}}},
    "Chain": {"state": {"n": {}}, "event": [{"rate": 1}]},
    "Servers": {"service": orbitq.Exponential(rate=1)},
    "Event": {"rate": 1},
    "Exponential": {"mean": 2},
    **{name: {} for name in ("Arrivals", "Queue", "Orbit", "Variable")},
}


@pytest.mark.parametrize("name", NEEDED)
def test_none_leaves_a_key_out(name):
    kind = getattr(orbitq, name)
    assert kind(**dict.fromkeys(kind.model_fields) | NEEDED[name]) == kind(**NEEDED[name])


def test_none_does_not_hide_a_missing_or_misspelt_key():
    with pytest.raises(orbitq.InputError, match="rate: this key is missing"):
        orbitq.Negative(rate=None)
    with pytest.raises(orbitq.InputError, match="Did you mean 'retrial_rate'"):
        orbitq.Orbit(retrial_rat=None)


def assert_round_trip(model):
    kind = type(model)
    for again in (
        kind(**model.model_dump()),
        kind(**model.model_dump(mode="json")),
        kind(**dict(model)),
        kind.model_validate_json(model.model_dump_json()),
    ):
        assert again == model == orbitq.loads(again.to_toml())


@pytest.mark.parametrize("name", orbitq.examples())
def test_an_example_comes_back_from_its_dump(name):
    assert_round_trip(orbitq.load(name))


@given(stations())
def test_any_station_comes_back_from_its_dump(model):
    assert_round_trip(model)


@pytest.mark.parametrize("stream", [{}, {"shut_at": math.inf}])
def test_a_dump_keeps_infinities_and_the_list_of_measures(stream):
    model = station(1, math.inf, stream={"name": "calls", **stream})
    assert_round_trip(model)
    assert ("calls_switch_rate" in orbitq.solve(orbitq.Station(**model.model_dump())).measures) == bool(
        stream
    )


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (
            station("utilization", parameters={"utilization": 0.5}, measures={"u": "utilization"}),
            "utilization",
        ),
        (birth_death("mean_n", 1, parameters={"mean_n": 0.5}), "mean_n"),
        (station("load", parameters={"load": 0.5}, measures={"load": "mean_busy"}), "load"),
    ],
)
def test_a_parameter_with_a_measures_name_gets_one_warning(model, name):
    for result in (
        orbitq.solve(model),
        orbitq.simulate(model, horizon=1000, seed=1),
        orbitq.transient(model, until=1),
        orbitq.sweep(model, {name: [0.2, 0.4]}),
    ):
        assert sum(f"'{name}' names both a parameter and a" in each for each in result.warnings) == 1


def test_a_measure_may_repeat_a_parameter():
    assert orbitq.solve(station("load", parameters={"load": 0.5}, measures={"load": "load"})).warnings == []
