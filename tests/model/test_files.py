"""Reading and writing model files, and what is said about bad ones."""

import json
import tomllib
from pathlib import Path

import jsonschema
import pytest
from hypothesis import given

import orbitq
from building import station
from orbitq.loading import example_path
from orbitq.stations.parts.servers import ServersPart
from orbitq.stations.station import lay_out
from stations import stations

STORED = Path(__file__).parents[1] / "data" / "format_1"
SERVERS = '[servers]\nservice = { law = "exponential", rate = 1 }\n'
STATION = "[[arrivals]]\nrate = 0.5\n" + SERVERS
CHAIN = '[state]\nn = { max = 3 }\n[[event]]\nname = "up"\nwhen = "n < 3"\nrate = 1\nthen = { n = "n + 1" }\n'


def served_by(law):
    return f"[[arrivals]]\nrate = 0.5\n[servers]\nservice = {{ {law} }}\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", ["no model"]),
        ("rate = ", ["not valid TOML"]),
        ("[[arrivals]]\nrate = 2 * 3\n", ["line 2", "quotes"]),
        ("format = 2\n" + STATION, ["format", "upgrade"]),
        (STATION + "[orbitt]", ["orbitt", "Did you mean 'orbit'"]),
        (STATION + "[orbit]\nretrail_rate = 1", ["orbit.retrail_rate", "Did you mean 'retrial_rate'"]),
        (STATION + "[orbit]\nafter_block = 1.5", ["orbit.after_block", "between 0 and 1"]),
        (STATION + '[orbit]\nretrial_rate = 1\ndelay = { law = "exponential", mean = 1 }', ["Remove one"]),
        (STATION + "[queue]\ncapacity = 2.5", ["queue.capacity", "whole number"]),
        (STATION + "[queue]\npatience = 3", ["queue.patience", "must be a law"]),
        (STATION + "[state]\nbusy = {}", ["state.busy", "already names"]),
        (STATION + "count = -1", ["servers.count", "at least 0"]),
        (STATION + "count = nan", ["servers.count", "nan"]),
        (STATION + "count = [1]", ["servers.count", "must be a number"]),
        (STATION + "count = 2020-01-01", ["servers.count", "must be a number"]),
        ("[[arrivals]]\nrate = 1", ["servers", "missing"]),
        ("[arrivals]\nrate = 1\n" + SERVERS, ["[[arrivals]]"]),
        ("[[arrivals]]\nrate = inf\n" + SERVERS, ["arrivals[1].rate", "finite"]),
        ("[[arrivals]]\nrate = 1\nrates = [1]\n" + SERVERS, ["arrivals[1]", "`rate` and `rates`"]),
        ("[[arrivals]]\nrate = 1\nbatch = [0.5, 0.4]\n" + SERVERS, ["arrivals[1].batch", "sum to 0.9"]),
        ("[[arrivals]]\nrate = 1\nshut_at = 3\nreopen_below = 4\n" + SERVERS, ["reopen_below", "shut_at"]),
        (
            "[[arrivals]]\nrates = [1, 2]\ngenerator = [[-1, 1], [2, -3]]\n" + SERVERS,
            ["generator", "row 2", "-2"],
        ),
        ("[[arrivals]]\nrates = [1, 2]\ngenerator = [[0, 0], [0, 0]]\n" + SERVERS, ["closed classes"]),
        ("[[arrivals]]\nrates = [1, 2]\ngenerator = [[-1, 1]]\n" + SERVERS, ["needs 2"]),
        ("[[arrivals]]\nd0 = [[-1]]\nd1 = [[2]]\n" + SERVERS, ["d0 + d1", "row 1"]),
        ('[parameters]\nload = 1\n[[arrivals]]\nrate = "laod"\n' + SERVERS, ["arrivals[1].rate", "'load'"]),
        ('[parameters]\na = "b"\nb = 1\n' + STATION, ["parameters.a", "above it"]),
        ('[parameters]\na = "1 / 0"\n' + STATION, ["parameters.a", "divides by zero"]),
        ('[parameters]\na = "2 ^ 3"\n' + STATION, ["a ** b"]),
        ("[parameters]\nlambda = 1\n" + STATION, ["reserved word"]),
        (served_by('law = "exponental", rate = 1'), ["servers.service", "Did you mean 'exponential'"]),
        (served_by('law = "exponential", rate = 1, mean = 1'), ["exactly one"]),
        (served_by('law = "erlang", phase = 2, mean = 1'), ["servers.service.phase", "'phases'"]),
        (served_by('law = "hyperexponential", probabilities = [1], rates = [1, 2]'), ["2 rates"]),
        (served_by('law = "phase-type", initial = [1, 0], generator = [[-1, 1], [1, -1]]'), ["never ends"]),
        (served_by('law = "moments", mean = 1, scv = 0'), ["deterministic"]),
        (served_by('law = "lognormal", mean = 1, scv = 2') + "\ncount = 2", ["simulate", "moments"]),
        (
            STATION + '[queue]\npatience = { law = "erlang", phases = 2, mean = 1 }',
            ["queue.patience", "simulate"],
        ),
        (STATION + '[measures]\nx = "orbit"', ["measures.x", "mean(orbit)"]),
        (STATION + '[measures]\nx = "mean(orbt)"', ["measures.x", "'orbit'"]),
        (STATION + '[measures]\nx = "y"\ny = "1"', ["measures.x", "'y'"]),
        (STATION + '[measures]\nthroughput = "1"', ["built-in"]),
        (STATION + '[measures]\nx = "quantile(busy, 95)"', ["between 0 and 1"]),
        (STATION + '[measures]\nx = "1 / mean_queue"', ["measures.x", "divides by zero"]),
        (STATION + '[measures]\nx = "mean(1 / busy)"', ["mean(1 / busy)", "busy = 0"]),
        (CHAIN + '[measures]\nx = "rate(upp)"', ["Did you mean 'up'"]),
        (CHAIN + '[measures]\nx = "wait_within(1)"', ["stations"]),
        (CHAIN + '[merging]\nby = ["m"]', ["merging.by"]),
        (CHAIN.replace("n < 3", "n < 4"), ["'up'", "(n = 3)", "range"]),
        (CHAIN.replace("rate = 1", 'rate = "1.5 - n"'), ["'up'", "(n = 2)", "-0.5"]),
        (CHAIN.replace("rate = 1", 'rate = "1 / n"'), ["'up'", "(n = 0)", "divides by zero"]),
        (CHAIN.replace("rate = 1", 'rate = "[1, 2][n]"'), ["'up'", "(n = 2)", "index 2"]),
        (CHAIN.replace("n + 1", "n + 0.5"), ["'up'", "whole number"]),
        (CHAIN.replace("{ n = ", "{ m = "), ["then.m", "not a variable"]),
        (CHAIN.replace("n < 3", "n = 3"), ["when", "=="]),
    ],
)
def test_bad_files_name_the_file_the_key_and_the_fix(run, tmp_path, text, words):
    (path := tmp_path / "my model.toml").write_text(text)
    outcome = run("solve", path, "--json")
    assert (outcome.status, outcome.out) == (2, "")
    assert outcome.err.count(str(path)) == 1
    for word in words:
        assert word in outcome.err


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("#" * 6_000_000, "file_size"),
        (f'[parameters]\na = "{"(" * 5000}1{")" * 5000}"\n' + STATION, "depth"),
        (f'[parameters]\na = "{"-" * 100_000}1"\n' + STATION, "depth"),
        (f'[parameters]\na = "{"1+" * 100_000}1"\n' + STATION, "depth"),
        (f"[parameters]\na = {'[' * 5000}{']' * 5000}\n" + STATION, "depth"),
        (f"a{'.a' * 50_000} = 1", "depth"),
        ('[parameters]\na = "9 ** 9 ** 9"\n' + STATION, "power"),
        ('[parameters]\na = "len(range(1e15))"\n' + STATION, "items"),
        (
            "[parameters]\na0 = 1\n" + "".join(f'a{i + 1} = "[a{i}, a{i}]"\n' for i in range(60)) + STATION,
            "items",
        ),
        (served_by('law = "moments", mean = 1, scv = 1e-9'), "items"),
        (CHAIN + 'for = { i = "range(1000)", j = "range(1000)", k = "range(1000)" }', "events"),
        (served_by('law = "erlang", phases = 20, mean = 1') + "count = 200", "states"),
        (STATION.replace("0.5", "0.9999999") + "[orbit]\nretrial_rate = 1", "states"),
    ],
    ids=range(13),
)
def test_limits_refuse_and_name_the_flag(run, tmp_path, text, limit):
    (path := tmp_path / "large.toml").write_text(text)
    outcome = run("solve", path, "--limit", "states=1e5", "--limit", "items=1e5")
    assert outcome.status == 4
    assert f"--limit {limit}=" in outcome.err
    assert len(outcome.err) < 600


def test_limits_can_be_changed(run):
    assert run("solve", "call_center", "--limit", "states=1000").status == 4
    assert "--limit memory=" in run("solve", "call_center", "--limit", "memory=1e5").err
    deep = f'[parameters]\na = "{"1+" * 250}1"\n' + STATION
    with orbitq.Limits(depth=300):
        assert orbitq.solve(orbitq.loads(deep)).parameters["a"] == 251


def test_rounded_input_is_normalized_with_a_warning():
    exact = orbitq.solve(station(0.2, stream={"batch": [1 / 3] * 3}, queue={}))
    rounded = orbitq.solve(station(0.2, stream={"batch": [0.333] * 3}, queue={}))
    assert rounded["mean_queue"] == pytest.approx(exact["mean_queue"], rel=1e-14)
    assert not exact.warnings
    assert "arrivals[1].batch" in rounded.warnings[0]
    stream = {"rates": [1, 2, 3], "generator": [[-0.667, 0.333, 0.333], [1, -1, 0], [1, 0, -1]]}
    assert "row 1" in orbitq.solve(station(None, stream=stream)).warnings[0]


def test_a_branch_not_taken_and_a_guarded_rate_cannot_fail():
    text = CHAIN.replace("rate = 1", 'rate = "[1, 1, 1][n] if n else 1 / (1 - n)"')
    text += (
        '[[event]]\nfor = { i = "range(3)" }\nwhen = "i > 0 and n == 3"\nrate = "1 / i"\nthen = { n = 0 }\n'
    )
    assert orbitq.solve(orbitq.loads(text)).distributions["n"][3] == pytest.approx((1 / 1.5) / (3 + 1 / 1.5))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_give_the_same_model(encoding, line_end):
    text = 'title = "Café – 5 €"  # durée\n' + STATION
    assert orbitq.loads(text.replace("\n", line_end).encode(encoding)) == orbitq.loads(text)


def test_set_replaces_a_parameter_and_dependents_follow(run):
    document = run("solve", "hysteresis", "--set", "first_rate=1/2 + 0.5", "--json").json
    assert document["parameters"] == {"first_rate": 1, "second_rate": 3.5, "low": 7, "high": 12}
    document = run(
        "solve", "feedback", "--set", "arrival=[80, 30, 5]", "--set", "slow_places=inf", "--json"
    ).json
    assert document["parameters"]["arrival"] == [80, 30, 5]
    assert document["parameters"]["slow_places"] == "inf"
    assert "Did you mean 'speed'" in run("solve", "call_center", "--set", "sped=1").err
    assert run("solve", "call_center", "--set", "speed").status == 2


def test_models_are_frozen_and_checked_in_python_too():
    with pytest.raises(orbitq.InputError, match="Did you mean 'retrial_rate'"):
        orbitq.Orbit(retrial=1)
    with pytest.raises(orbitq.InputError, match="above 0"):
        orbitq.Exponential(rate=-1)
    model = orbitq.load("call_center")
    assert model.set(speed=2).parameters["speed"] == 2
    assert model.parameters["speed"] == 1
    with pytest.raises(ValueError, match="frozen"):
        model.title = ""


@pytest.mark.parametrize("scv", [0.01, 0.2, 0.26, 0.5, 0.75, 1, 1.0001, 3, 1e6])
def test_moments_gives_the_smallest_law_with_both_moments(scv):
    [law] = lay_out(station(service=orbitq.Moments(mean=2.5, scv=scv))).every(ServersPart)[0].laws
    assert (law.mean, law.scv) == pytest.approx((2.5, scv), rel=1e-9)
    phases = len(law.phases.initial)
    assert phases == 2 if scv > 1 else (phases - 1) * scv < 1 <= phases * scv


@given(stations())
def test_a_written_model_reads_back_the_same(model):
    model = model.model_copy(update={"title": 'a "b" \\ \n\x7f $x$ 😀'})
    assert orbitq.loads(model.to_toml()) == model


def test_the_schema_takes_every_example_and_refuses_a_misspelt_key(run):
    schema = run("schema").json
    validator = jsonschema.validators.validator_for(schema)(schema)
    for name in orbitq.examples():
        validator.validate(tomllib.loads(example_path(name).read_text("utf-8")))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(tomllib.loads(STATION + "cont = 2"), schema)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.toml")), ids=lambda path: path.stem)
def test_files_of_format_1_open_whole(path):
    stored = orbitq.Result.load(path.with_suffix(".json"))
    assert stored.to_dict() == json.loads(path.with_suffix(".json").read_text())
    result = orbitq.solve(path)
    assert result.parameters == stored.parameters
    for name, estimate in stored.measures.items():
        assert abs(result[name] - estimate.value) <= estimate.error + result.measures[name].error


def test_a_parameter_with_a_state_variables_name_is_pointed_out():
    model = station(0.5, queue={"capacity": "queue"}, parameters={"queue": 3}, measures={"m": "mean(queue)"})
    result = orbitq.solve(model)
    assert result["m"] == result["mean_queue"]
    assert "not the parameter" in result.warnings[0]


def test_text_from_a_japanese_windows_or_a_web_page():
    text = 'title = "表の性能"\n' + STATION.replace("0.5", '"1 / 2"')
    assert orbitq.loads(text.encode("cp932")) == orbitq.loads(text)
    assert orbitq.solve(orbitq.loads(text.replace(" ", "\xa0")))["mean_busy"] == pytest.approx(1 / 3)
