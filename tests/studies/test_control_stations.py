"""The best policy of a station, and its file in the other commands."""

import pytest

import orbitq

GEARS = orbitq.load("gears").to_toml()
EXPONENTIAL = '{ law = "exponential", rate = 1.25 }'


def test_a_stations_policy_beats_every_threshold_and_runs_under_another_law(tmp_path):
    best = orbitq.control("gears", minimize="cost", out=(path := tmp_path / "policy.csv"))
    assert orbitq.solve("gears", policy=path)["cost"] == pytest.approx(best["cost"], rel=1e-9)
    for threshold in range(1, 8):
        (other := tmp_path / "other.csv").write_text(f"orbit,gear\n0,1\n{threshold},2\n")
        assert orbitq.solve("gears", policy=other)["cost"] >= best.bound
    erlang = orbitq.loads(GEARS.replace(EXPONENTIAL, '{ law = "erlang", phases = 3, mean = 0.8 }'))
    exact = orbitq.solve(erlang, policy=path)["cost"]
    simulated = orbitq.simulate(erlang, policy=best.policy, precision=0.02, seed=1, jobs=1).measures["cost"]
    assert exact < best["cost"] and abs(simulated.value - exact) < 2 * simulated.error


def test_a_policy_may_read_the_phase_of_a_service(tmp_path):
    law = '{ law = "hyperexponential", probabilities = [0.9, 0.1], rates = [3, 0.2] }'
    model = orbitq.loads(GEARS.replace(EXPONENTIAL, law))
    best = orbitq.control(model, minimize="cost", out=(path := tmp_path / "policy.csv"))
    assert {"busy_1", "busy_2"} & set(best.policy.variables)
    assert orbitq.solve(model, policy=path)["cost"] == pytest.approx(best.bound, rel=1e-8)
    with pytest.raises(orbitq.NotApplicableError, match="reads busy_"):
        orbitq.simulate(model, policy=path)


def test_a_decision_in_on_start_is_read_before_the_event():
    text = GEARS.replace('speed = "gear"', 'speed = "held"\non_start = { held = "gear" }')
    model = orbitq.loads(text.replace("gear ** 2", "held ** 2") + "[state]\nheld = { min = 1, max = 4 }")
    best = orbitq.control(model, minimize="cost")
    assert best["cost"] == pytest.approx(best.bound, rel=1e-8)
    assert best["cost"] > orbitq.control("gears", minimize="cost")["cost"]


def test_a_share_of_a_poisson_stream_is_linear():
    text = GEARS.replace("[orbit]", "[orbit]\ncapacity = 3")
    best = orbitq.control(orbitq.loads(text), minimize="energy", subject_to="loss_probability <= 0.05")
    assert best["loss_probability"] == pytest.approx(0.05, rel=1e-8)
    assert best["energy"] == pytest.approx(best.bound, rel=1e-8)


def test_the_commands(run, tmp_path):
    path, picture = tmp_path / "policy.csv", tmp_path / "policy.png"
    best = run("control", "gears", "--minimize", "cost", "--out", path, "--plot", picture, "--json").json
    assert best["bound"] == pytest.approx(best["measures"]["cost"]["value"], rel=1e-9)
    assert best["policy"]["words"][-1] == "gear = 1 otherwise" and picture.exists()
    again = run("solve", "gears", "--policy", path, "--json").json
    assert again["measures"]["cost"]["value"] == pytest.approx(best["bound"], rel=1e-9)
    assert run("report", "gears", "--policy", path, "--out", tmp_path / "page.html").status == 0
    assert run("control", "gears", "--minimize", "cost", "--set", "calls=6").status == 3
    assert "no [decisions]" in run("simulate", "call_center", "--policy", path).err
    edge = run("boundary", "gears", "--over", "calls=0:3", "--json").json
    assert (edge["value"], edge["stable"]) == (pytest.approx(1.25, abs=1e-8), "below")
