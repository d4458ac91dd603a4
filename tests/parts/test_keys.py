"""The keys of classes, absences and networks: bad values, users' own names, and writing them back."""

import json
import math
import tomllib

import pytest
from hypothesis import given

import orbitq
from building import chain, station
from networks import networks
from orbitq.stations.schema import model_schema

LAW = {"law": "exponential", "rate": 2}
SERVERS, ROOM = {"service": LAW}, {"capacity": 3}


def network(stream=None, **nodes):
    stations = {
        name: {"servers": SERVERS, "queue": ROOM} | nodes.get(name, {}) for name in ("a", "b", *nodes)
    }
    return {"arrivals": [{"rate": 1} | (stream or {})], "stations": stations}


def single(*streams, **keys):
    return {
        "arrivals": [{"rate": 1} | each for each in streams or [{}]],
        "servers": SERVERS,
        "queue": ROOM,
    } | keys


def orbit(**keys):
    return single(orbit={"capacity": 3, "retrial_rate": 1} | keys)


def absent(**keys):
    return single(absences=[{"length": LAW} | keys])


def assert_refused(keys, *words):
    with pytest.raises(orbitq.InputError) as caught:
        orbitq.solve(orbitq.Station(**keys))
    assert all(word in str(caught.value) for word in words), caught.value


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (network(a={"next": {"a": 0.5, "b": 0.6}}), ["stations.a.next", "sum to 1.1"]),
        (network({"to": {"a": 0.5, "b": 0.6}}), ["arrivals[1].to", "sum to 1.1"]),
        (network({"to": {"a": 0.5}}), ["arrivals[1].to", "sum to 0.5"]),
        (network(a={"next": {"b": -0.5}}), ["stations.a.next.b", "-0.5"]),
        (network(a={"next": "bb"}), ["stations.a.next", "no station 'bb'", "'b'"]),
        (network({"to": "c"}), ["arrivals[1].to", "no station 'c'"]),
        (network(a={"orbit": "c"}), ["stations.a.orbit", "no station 'c'"]),
        (network(a={"orbit": "b"}), ["stations.a.orbit", "no orbit of its own"]),
        (network(a={"orbit": {"retrial": 1}}), ["stations.a.orbit.retrial", "retrial_rate"]),
        (network(a={"next": 3}), ["stations.a.next", "name"]),
        (network() | {"queue": {}}, ["queue", "[stations.NAME]"]),
        (single({"to": "a"}), ["arrivals[1].to", "[stations.NAME]"]),
        (network({"name": "a", "priority": 1}), ["stations.a", "'a_busy'"]),
        (network({"name": "a"}), ["arrivals[1].name", "'a_blocking_probability'"]),
        (single({"name": "x", "priority": 1}, {"name": "x"}), ["arrivals[2].name", "another stream"]),
        (single(absences=[{"name": "off", "length": LAW}] * 2), ["absences[2].name", "'off_mean_away'"]),
        (single(state={"queue": {"max": 1}}), ["state.queue", "already names"]),
        (single({"priority": 1}), ["arrivals[1].priority", "name"]),
        (single({"name": "x", "reserve": 0.5}), ["arrivals[1].reserve", "whole"]),
        (single({"name": "x", "queue": {"order": "lifo"}}), ["arrivals[1].queue.order", "[queue]"]),
        (single(queue={"order": "sjf"}), ["queue.order", '"lifo"']),
        (absent(busy_rate=1, interrupted="orbit"), ["absences[1].interrupted", "[orbit]"]),
        (single(absences=[{"idle_rate": 1}]), ["absences[1].length", "missing"]),
        (single(event=[{"rate": 1, "then": {"queue": 0}}]), ["event[1]", "then.queue", "own"]),
        (single(servers=SERVERS | {"on_start": {"stock": 0}}), ["on_start.stock", "not a variable"]),
        (single(servers=SERVERS | {"count": "1 + queue"}), ["servers.count", "queue"]),
        (single(measures={"w": "wait_within(1, vip)"}), ["measures.w", "no class named 'vip'"]),
    ],
)
def test_a_bad_key_is_named(keys, words):
    assert_refused(keys, *words)


BELOW_0, ABOVE_1 = "1 - 2 * (queue == 3)", "0.5 + (queue == 3)"


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        (single({"rate": BELOW_0}), "arrivals[1].rate"),
        (single({"rate": "1 / (3 - queue)"}), "arrivals[1].rate"),
        (single(servers=SERVERS | {"speed": BELOW_0}), "servers.speed"),
        (single(servers=SERVERS | {"feedback": ABOVE_1}), "servers.feedback"),
        (single(negative={"rate": BELOW_0}), "negative.rate"),
        (single(negative={"rate": BELOW_0, "removes": "all"}), "negative.rate"),
        *(
            (orbit(**{key: BELOW_0}), f"orbit.{key}")
            for key in ("retrial_rate", "constant_rate", "abandon_rate")
        ),
        *((orbit(**{key: ABOVE_1}), f"orbit.{key}") for key in ("after_block", "after_retry", "collision")),
        (orbit(after_service=ABOVE_1), "orbit.after_service"),
        (
            single({"name": "x", "orbit": {"capacity": 1, "retrial_rate": BELOW_0}}),
            "arrivals[1].orbit.retrial_rate",
        ),
        (absent(busy_rate=BELOW_0), "absences[1].busy_rate"),
        (absent(after_service=ABOVE_1), "absences[1].after_service"),
        (absent(idle_rate=1, repeat=ABOVE_1), "absences[1].repeat"),
        (network(a={"next": {"a": 0.25, "b": "0.3 * a_queue"}}), "stations.a.next"),
        (network({"to": {"a": "a_queue < 3"}}), "arrivals[1].to"),
        (network({"to": {"a": 1, "b": "a_queue == 3"}}), "arrivals[1].to"),
    ],
)
def test_a_number_that_goes_wrong_in_one_state_is_named_with_that_state(keys, key):
    assert_refused(keys, key, "in the state (", "queue = 3")


def test_an_update_out_of_range_is_named_with_its_key():
    keys = single(
        state={"stock": {"max": 2, "start": 2}}, servers=SERVERS | {"on_finish": {"stock": "stock - 1"}}
    )
    assert_refused(keys, "servers.on_finish", "stock = 0", "to -1", "`speed`")


def test_a_rate_need_not_be_valid_where_it_is_not_used():
    shared = orbitq.solve(orbitq.Station(**orbit(retrial_rate="2 / orbit")))
    constant = orbitq.solve(orbitq.Station(**orbit(retrial_rate=0, constant_rate=2)))
    assert shared["mean_orbit"] == pytest.approx(constant["mean_orbit"], rel=1e-12)


@pytest.mark.parametrize(
    ("then", "words"),
    [
        ({"n": 0}, "is an array"),
        ({"n[2]": 0}, "outside a list of 2"),
        ({"k[0]": 0}, "not an array"),
        ({"n[0]": 0, "n[1 - 1]": 1}, "a second time"),
        ({"n[k + 2]": 0}, "in the state .* outside a list of 2"),
    ],
)
def test_a_bad_update_of_an_array_is_named(then, words):
    with pytest.raises(orbitq.InputError, match=rf"event\[1\].*{words}"):
        orbitq.solve(chain({"n": {"size": 2, "max": 1}, "k": {"max": 1}}, (True, 1, then)))


@pytest.mark.parametrize("name", ["queue", "busy", "orbit", "in_system", "away"])
def test_in_a_key_a_parameter_wins_over_a_variable(name):
    assert orbitq.solve(station(name, parameters={name: 3}))["mean_busy"] == pytest.approx(0.75)


def test_a_users_names_win_over_those_of_classes_and_absences():
    keys = absent(idle_rate=1) | {"arrivals": [{"name": "x", "rate": "x_queue", "priority": 1}]}
    keys["parameters"] = {"x_queue": 1, "away": 5, "x_throughput": 7}
    keys["measures"] = {"mean_away": "mean(away)", "x_mean_busy": "x_throughput", "twice": "2 * x_mean_busy"}
    result = orbitq.solve(orbitq.Station(**keys))
    assert [result[name] for name in keys["measures"]] == pytest.approx([5, 7, 14])
    assert result["mean_busy"] == pytest.approx(
        orbitq.solve(orbitq.Station(**absent(idle_rate=1)))["mean_busy"]
    )


def test_measures_keep_their_order():
    result = orbitq.solve(orbitq.Station(**single({"name": "a", "shut_at": 2}, {"name": "b"})))
    last = ["a_blocking_probability", "b_blocking_probability", "a_shut_probability", "a_switch_rate"]
    assert list(result.measures)[-4:] == last


def test_those_who_wait_are_served_after_a_schedule_takes_their_places_away():
    model = station(0, queue={"capacity": "places"}, parameters={"places": 2})
    course = orbitq.transient(
        model, points=[2], start={"in_station": 2}, schedule={"time": [1], "places": [0]}
    )
    assert course["mean_in_system"] == pytest.approx([4 * math.exp(-2)])


def assert_described(value, schema, definitions):
    """Every key in the data is in the schema."""
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    if options := schema.get("anyOf", schema.get("oneOf")):
        if "discriminator" in schema:
            options = [{"$ref": schema["discriminator"]["mapping"][value["law"]]}]
        tables = [each for each in options if each.get("type") not in ("null", "string")]
        if not isinstance(value, str):
            assert_described(value, tables[0], definitions)
    elif isinstance(value, dict):
        for key, item in value.items():
            inner = schema.get("properties", {}).get(key, schema.get("additionalProperties"))
            assert inner, key
            assert_described(item, inner, definitions)
    elif isinstance(value, list):
        for item in value:
            assert_described(item, schema["items"], definitions)
    else:
        assert value in schema.get("enum", [value])


@pytest.fixture(scope="module")
def definitions():
    return model_schema()["$defs"]


@given(networks())
def test_every_key_is_written_dumped_and_in_the_schema(definitions, model):
    assert orbitq.loads(model.to_toml()) == model
    assert "[stations]" not in model.to_toml()  # each has a heading of its own
    assert_described(tomllib.loads(model.to_toml()), definitions["Station"], definitions)
    for dumped in (model.model_dump(), json.loads(model.model_dump_json())):
        copy = orbitq.Station(**dumped)
        assert copy == model
        assert [(a.queue and a.queue._keys(), a.orbit and a.orbit._keys()) for a in copy.arrivals] == [
            (a.queue and a.queue._keys(), a.orbit and a.orbit._keys()) for a in model.arrivals
        ]
