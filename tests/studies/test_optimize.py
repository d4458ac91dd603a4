import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from orbitq.formulas import erlang_c
from orbitq.studies.optimize import local_search, search


def test_the_threshold_of_bratiichuk_and_others(run):
    flags = ("--maximize", "profit", "--over", "threshold=5:20:1", "--json")
    found = run("optimize", "variable_rate_threshold", *flags).json
    solved = run("solve", "variable_rate_threshold", "--set", "threshold=14", "--json").json
    optimum = found.pop("optimum")
    assert found == solved
    assert (optimum["point"], optimum["kind"], optimum["evaluations"]) == ({"threshold": 14}, "grid", 16)
    assert optimum["value"] == pytest.approx(0.7968, abs=5e-5)
    values = sorted((each["value"] for each in optimum["curves"]["threshold"]), reverse=True)
    assert [each["value"] for each in optimum["runners_up"]] == values[1:6]


def test_the_slope_of_bratiichuk_and_others():
    found = orbitq.optimize("variable_rate_proportional", {"slope": (0, 50)}, maximize="profit")
    assert (round(found.point["slope"], 2), round(found["profit"], 5), found.kind) == (
        27.21,
        3.45421,
        "local",
    )


@pytest.mark.parametrize(
    ("crowd", "speed", "cost"), [(10, 1.05, 3.6045), (20, 1.0, 3.3327), (50, 0.9, 3.1737)]
)
def test_the_speeds_of_moiseev_and_others(crowd, speed, cost, monkeypatch):
    model = orbitq.load("call_center", crowd=crowd)
    found = orbitq.optimize(model, {"speed": "0.6:1.5:0.05"}, minimize="cost", jobs=1)
    assert (found.point["speed"], round(found["cost"], 4)) == (speed, cost)
    monkeypatch.delattr(local_search.LocalSearch, "_differences")  # the derivatives must do the work
    monkeypatch.delattr(local_search.LocalSearch, "_by_simplex")
    real = orbitq.optimize(model, {"speed": "0.5:2"}, minimize="cost", jobs=1)
    assert abs(real.point["speed"] - speed) < 0.05
    assert abs(orbitq.sensitivity(model.set(**real.point)).derivatives["cost"]["speed"]) < 1e-4


@settings(max_examples=6)
@given(price=st.floats(0.1, 10), high=st.sampled_from([6, 1000]))
def test_the_best_rate_of_one_server(price, high):
    model = orbitq.Station(
        parameters={"service": 2},
        arrivals=[orbitq.Arrivals(rate=1)],
        servers=orbitq.Servers(service=orbitq.Exponential(rate="service")),
        queue=orbitq.Queue(),
    )
    found = orbitq.optimize(
        model, {"service": (0.1, high)}, minimize=f"{price} * service + mean_in_system", jobs=1
    )
    assert found.point["service"] == pytest.approx(1 + 1 / math.sqrt(price), 1e-5)


def test_an_active_constraint_is_met(mm1):
    found = orbitq.optimize(
        mm1, {"service": (0.5, 9)}, minimize="service", subject_to=["mean_in_system <= 4"]
    )
    assert found.point["service"] == pytest.approx(1.25, 1e-7)
    assert found["mean_in_system"] <= 4
    assert found.constraints[0]["active"]


def test_a_window_that_the_scan_misses(mm1):
    found = orbitq.optimize(
        mm1, {"service": (1.1, 9)}, maximize="service", subject_to=["2.9 < mean_in_system <= 3"]
    )
    assert found.point["service"] == pytest.approx(1 + 1 / 2.9, 1e-6)


@pytest.mark.parametrize("budget", ["arrival + service <= 6", "arrival + service == 6"])
def test_two_real_parameters(mm1, budget):
    over = {"arrival": (0.1, 5), "service": (0.5, 5)}
    found = orbitq.optimize(mm1, over, maximize="throughput - mean_in_system", subject_to=[budget], jobs=1)
    assert found.point["arrival"] == pytest.approx(3 - math.sqrt(6) / 2, 1e-5)


def test_real_and_discrete_together(mm1, monkeypatch):
    def cost(servers, service):
        queue = (
            erlang_c(servers, arrival_rate=1, service_rate=service).mean_queue
            if servers * service > 1
            else math.inf
        )
        return servers * (0.3 + service**2) + 4 * queue

    least, servers = min((cost(c, k / 1000), c) for c in range(1, 5) for k in range(100, 3000, 2))
    goal = {"minimize": "servers * (0.3 + service ** 2) + 4 * mean_queue", "jobs": 1}
    for most in (150, 2):  # every count in turn, and then evolution
        monkeypatch.setattr(search, "_MOST_SEARCHED", most)
        found = orbitq.optimize(mm1, {"servers": range(1, 5), "service": (0.1, 3)}, **goal)
        assert found.point["servers"] == servers
        assert least - 1e-4 < found.value.value <= least
        assert abs(found.runners_up[0]["point"]["servers"] - servers) == 1


def test_a_grid_too_large_to_try(mm1):
    over = {"arrival": "0.01:3:0.01", "service": "1:9:0.01"}
    found = orbitq.optimize(mm1, over, minimize="(arrival - 1) ** 2 + (utilization - 0.25) ** 2", jobs=1)
    assert (found.point, found.kind) == ({"arrival": 1, "service": 4}, "local")
    assert found.evaluations < 3000


def test_the_fewest_servers_for_a_service_level(mm1, run, tmp_path):
    # 100 calls in 30 minutes, of 3 minutes each, need 14 agents for 80% within 20 seconds.
    text = (
        mm1.set(arrival=100 / 30, service=1 / 3).to_toml()
        + '[measures]\nservice_level = "wait_within(1 / 3)"'
    )
    (tmp_path / "m.toml").write_text(text)
    flags = ("--minimize", "servers", "--subject-to", "service_level >= 0.8", "--jobs", 1, "--json")
    for over in ("servers=5:20:1", "servers=5:20"):
        assert (
            run("optimize", tmp_path / "m.toml", "--over", over, *flags).json["parameters"]["servers"] == 14
        )


def test_a_timed_constraint_on_a_real_parameter(mm1):
    level = 1 - 0.5 / math.e
    found = orbitq.optimize(
        mm1, {"service": (1.2, 4)}, minimize="service", subject_to=[f"wait_within(1) >= {level}"]
    )
    assert found.point["service"] == pytest.approx(2, 1e-6)


def test_steps_and_corners(mm1):
    stepped = orbitq.optimize(
        mm1, {"service": (1.1, 5)}, minimize="service", subject_to=["quantile(in_system, 0.9) <= 3"]
    )
    assert stepped.point["service"] == pytest.approx(10**0.25, 1e-6)
    cornered = orbitq.optimize(mm1, {"service": (1.1, 5)}, minimize="max(service, mean_in_system)")
    assert cornered.point["service"] == pytest.approx((1 + math.sqrt(5)) / 2, 1e-6)


def test_the_better_of_two_valleys(mm1):
    found = orbitq.optimize(
        mm1, {"service": (1.5, 6)}, minimize="((service - 2) * (service - 5)) ** 2 + mean_queue"
    )
    assert found.point["service"] == pytest.approx(5, abs=0.01)
    assert any(abs(each["point"]["service"] - 2) < 0.1 for each in found.runners_up)


def test_bounds(mm1):
    found = orbitq.optimize(mm1, {"service": (0.5, 3)}, minimize="mean_wait")
    assert (found.point, found.kind, found.bounds) == ({"service": 3}, "bound", {"service": "high"})
    with orbitq.Limits(states=5000):
        edge = orbitq.optimize(mm1, {"service": (0.5, 3)}, minimize="service")
    assert (edge.kind, edge.point["service"]) == ("bound", pytest.approx(1, abs=5e-3))
    assert any("unstable" in warning for warning in edge.warnings)


def test_a_constraint_met_exactly_is_met(mm1):
    for sign, servers in (("<=", 5), ("<", 6)):
        goal = {"minimize": "servers", "subject_to": [f"utilization {sign} 0.7"]}
        assert (
            orbitq.optimize(mm1.set(arrival=7), {"servers": range(1, 9)}, **goal).point["servers"] == servers
        )


def test_a_grid_with_unsolved_points_proves_nothing():
    with orbitq.Limits(states=6000):
        found = orbitq.optimize("call_center", {"speed": [0.75, 1, 1.2]}, minimize="cost")
    assert found.kind == "local"
    assert "could not be solved" in found.warnings[0]


def test_other_methods(mm1):
    found = orbitq.optimize("call_center", {"speed": (0.8, 1.5)}, minimize="cost", method="diffusion", jobs=1)
    assert (found.method, found.point["speed"]) == ("diffusion", pytest.approx(0.98, abs=0.03))
    goal = {"minimize": "servers", "subject_to": ["mean_wait < 0.2"], "method": "simulation", "seed": 1}
    assert orbitq.optimize(mm1, {"servers": [1, 2, 3]}, horizon=5000, jobs=1, **goal).point["servers"] == 2


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--over speed=1:2", 2, "one of --minimize and --maximize"),
        ("--minimize cost --maximize cost --over speed=1:2", 2, "one of"),
        ("--minimize kost --over speed=1:2", 2, "the objective 'kost': the name 'kost' is not known"),
        ("--minimize orbit --over speed=1:2", 2, "mean(orbit)"),
        ("--minimize cost --over speed=2:1", 2, "lower first"),
        ("--minimize cost --over speed=1:2 --subject-to mean_wait", 2, "not a condition"),
        ("--minimize cost --over speed=1:2 --subject-to wait<2", 2, "the constraint 'wait < 2'"),
        ("--minimize cost --over speed=1:2 --method simulation", 2, "start:stop:step"),
        ("--minimize cost --over speed=-2:-1", 2, "no point could be solved"),
        ("--minimize cost --over speed=0.1,0.5", 3, "no steady state"),
        ("--minimize cost --over speed=1:2 --subject-to cost<1", 4, "The nearest is speed = 1,"),
        ("--minimize cost --over speed=1,2 --subject-to speed>5", 4, "no point meets"),
        ("--minimize cost --over speed=0.5,1 --subject-to speed>5 --subject-to cost<9", 4, "no point meets"),
    ],
)
def test_refusals(run, flags, status, message):
    outcome = run("optimize", "call_center", *flags.split(), "--jobs", 1)
    assert (outcome.status, outcome.out) == (status, "")
    assert message in outcome.err


def test_the_curve_is_drawn(mm1):
    found = orbitq.optimize(mm1, {"service": "0.5:3:0.5"}, minimize="service", subject_to=["mean_wait < 1"])
    labels = [text.get_text() for text in found.plot().legends[0].get_texts()]
    assert labels == ["misses a constraint", "unstable", "best: service = 2"]
    assert "Runners-up" in found._repr_html_()


def test_a_chain_that_ends_in_two_ways():
    walk = orbitq.Chain(
        parameters={"pace": 1, "first": 1},
        state={"n": orbitq.Variable(max=6, start="first")},
        event=[orbitq.Event(when="0 < n < 6", rate="pace", then={"n": f"n + {step}"}) for step in (-1, 1)],
        measures={"end": "time_to(n == 0 or n == 6)"},
    )
    assert orbitq.sweep(walk, {"first": [1, 2, 3]})["end"] == pytest.approx([2.5, 4, 4.5])
    found = orbitq.optimize(walk, {"pace": (0.5, 5)}, minimize="pace", subject_to=["end <= 2"], jobs=1)
    assert found.point["pace"] == pytest.approx(1.25, 1e-6)


def test_the_open_problems_agree_with_a_loop_of_solves():
    model = orbitq.load("best_diversion")
    best = min(range(2, 9), key=lambda threshold: orbitq.solve(model.set(threshold=threshold))["cost"])
    assert orbitq.optimize(model, {"threshold": range(2, 9)}, minimize="cost", jobs=1).point == {
        "threshold": best
    }
    model, over = orbitq.load("best_hysteresis"), {"low": range(3, 7), "high": range(11, 15)}
    results = [orbitq.solve(model.set(low=low, high=high)) for low in over["low"] for high in over["high"]]
    best = min((each for each in results if each["mean_wait"] <= 2), key=lambda each: each["cost"])
    found = orbitq.optimize(model, over, minimize="cost", subject_to=["mean_wait <= 2"], jobs=1)
    assert found.parameters == best.parameters
