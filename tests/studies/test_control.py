"""The best of all policies, against enumeration, linear programs, known thresholds and Storm."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import orbitq


def random_problem(seed, sparse):
    """Rates by action, state and target, and two costs by action and state."""
    random = np.random.default_rng(seed)
    size, actions = int(random.integers(2, 6)), int(random.integers(2, 4))
    shape = (actions, size, size)
    rates = random.integers(1, 9, shape) * (random.random(shape) < (0.3 if sparse else 0.5))
    if not sparse:
        rates += np.roll(np.eye(size, dtype=int), 1, axis=1)
    return rates * (1 - np.eye(size)), random.integers(-3, 9, (2, actions, size)).astype(float)


def as_chain(rates, costs):
    actions, size, _ = rates.shape
    return orbitq.Chain(
        parameters={"rates": rates, "costs": costs},
        decisions={"a": list(range(actions))},
        state={"s": orbitq.Variable(max=size - 1)},
        event=[orbitq.Event(for_={"t": f"range({size})"}, rate="rates[a][s][t]", then={"s": "t"})],
        measures={"cost": "mean(costs[0][a][s])", "other": "mean(costs[1][a][s])"},
    )


def enumerated(rates, cost):
    """For every policy, its gain from state 0, and whether it is sure where the chain ends up."""
    actions, size, _ = rates.shape
    for policy in itertools.product(range(actions), repeat=size):
        step = rates[policy, range(size)] / 50
        step += np.diag(1 - step.sum(axis=1))
        for _ in range(30):
            step = step @ step
            step /= step.sum(axis=1, keepdims=True)
        yield step[0] @ cost[policy, range(size)], np.allclose(step[step[0] > 1e-9], step[0])


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.booleans())
def test_it_matches_the_enumeration_of_all_policies(seed, sparse):
    rates, costs = random_problem(seed, sparse)
    gains = list(enumerated(rates, costs[0]))
    least = min(gain for gain, _ in gains)
    if min((gain for gain, sure in gains if sure), default=np.inf) > least + 1e-9:
        with pytest.raises(orbitq.NotApplicableError, match="matter of chance"):
            orbitq.control(as_chain(rates, costs), minimize="cost")
        return
    best = orbitq.control(as_chain(rates, costs), minimize="cost")
    assert best["cost"] == pytest.approx(least, abs=1e-10)
    assert least - 1e-8 <= best.bound <= least + 1e-12
    assert not [each for each in best.warnings if "bound" in each]


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_constraints_match_the_linear_program_of_occupation_measures(seed):
    rates, costs = random_problem(seed, sparse=False)
    actions, size, _ = rates.shape
    balance = np.hstack([(each - np.diag(each.sum(axis=1))).T for each in rates])
    equations = np.vstack([balance, np.ones(actions * size)]), np.eye(size + 1)[-1]
    rows = np.array([costs[1].ravel(), np.tile(np.arange(size), actions)])
    limits = rows @ np.mean([linprog(row, None, None, *equations).x for row in (*rows, costs[0].ravel())], 0)
    limits = limits.round(3) + 0.001
    right = linprog(costs[0].ravel(), rows, limits, *equations).fun
    conditions = [f"other <= {limits[0]}", f"{limits[1]} >= mean_s"]
    best = orbitq.control(as_chain(rates, costs), minimize="cost", subject_to=conditions)
    assert (best["cost"], best.bound) == pytest.approx((right, right), abs=1e-7)
    assert best["other"] <= limits[0] + 1e-8 and best["mean_s"] <= limits[1] + 1e-8


ADMISSION = orbitq.loads("""
[parameters]
calls = 0.9
reward = 20
[decisions]
admit = [1, 0]
[state]
n = {}
[[event]]
name = "join"
rate = "calls * admit"
then = { n = "n + 1" }
[[event]]
when = "n > 0"
rate = 1
then = { n = "n - 1" }
[measures]
welfare = "reward * rate(join) - mean_n"
""")


@pytest.mark.parametrize(("calls", "reward"), [(0.9, 20), (0.5, 7.3), (3, 50), (0.99, 2000), (0.5, 0.5)])
def test_admission_to_mm1_has_naors_threshold(calls, reward):
    def needed(k):  # Naor (1969): the reward from which k places beat k - 1
        return (k * (1 - calls) - calls * (1 - calls**k)) / (1 - calls) ** 2

    threshold = next(k for k in itertools.count() if reward < needed(k + 1))
    best = orbitq.control(ADMISSION.set(calls=calls, reward=reward), maximize="welfare")
    words = [f"admit = 0 while n >= {threshold}", "admit = 1 otherwise"]
    assert best.words == (words if threshold else ["admit = 0 always"])
    law = calls ** np.arange(threshold + 1.0)
    right = (reward * law[1:].sum() - law @ np.arange(threshold + 1)) / law.sum()
    assert best["welfare"] == pytest.approx(right, rel=1e-9)
    assert right - 1e-12 <= best.bound <= right * (1 + 1e-8) + 1e-9


# As each event happens, the head of the queue may be sent to the slow server if that is idle.
SLOW_SERVER = """
[parameters]
threshold = 1
[state]
n = {}
slow = { max = 1 }
%s
[[event]]
rate = 0.9
then = { n = "n + 1 - (send and slow == 0)", slow = "max(slow, send)" }
[[event]]
when = "n > 0"
rate = 1
then = { n = "n - 1" }
[[event]]
when = "slow == 1"
rate = 0.2
then = { slow = "send and n > 0", n = "n - (send and n > 0)" }
[measures]
present = "mean(n + slow)"
"""


def test_the_slow_second_server_is_used_past_a_threshold():
    """Lin and Kumar (1984) prove that a threshold is best, so the best threshold is the answer."""
    family = orbitq.loads(SLOW_SERVER % '[define]\nsend = "n - slow >= threshold"')
    known = orbitq.optimize(family, {"threshold": "1:8:1"}, minimize="present", jobs=1)
    best = orbitq.control(orbitq.loads(SLOW_SERVER % "[decisions]\nsend = [0, 1]"), minimize="present")
    assert best["present"] == pytest.approx(known["present"], rel=1e-8)
    assert best.words[0] == f"send = 1 while slow == 0 and n >= {known.point['threshold']}"


def test_it_agrees_with_storm(tmp_path):
    stormpy = pytest.importorskip("stormpy")
    commands = "".join(
        f"[g{g}] true -> 0.3 : (n'=min(n+1,30)) + {g / 10} : (n'=max(n-1,0)) + {(7 - g) / 10} : true;\n"
        for g in (1, 2, 4)
    )
    rewards = "".join(f"[g{g}] true : n + {3 * g * g};\n" for g in (1, 2, 4))
    path = tmp_path / "gears.nm"
    path.write_text(f'mdp\nmodule m\nn : [0..30];\n{commands}endmodule\nrewards "c"\n{rewards}endrewards\n')
    program = stormpy.parse_prism_program(str(path))
    [formula] = stormpy.parse_properties('R{"c"}min=? [LRA]', program)
    right = stormpy.model_checking(stormpy.build_model(program, [formula]), formula).get_value(0)
    model = speeds(3, top=30)
    assert orbitq.control(model, minimize="mean_n + 3 * energy").value.value == pytest.approx(right, rel=1e-5)


def test_a_large_finite_model_meets_its_proven_bound():
    """It is large enough for sweeps, for the guess from a corner, and for nested dissection."""
    top = orbitq.Variable(max=150)
    events = [
        orbitq.Event(when="a < 150", rate=1, then={"a": "a + 1"}),
        orbitq.Event(when="a > 0 and b < 150", rate="gear", then={"a": "a - 1", "b": "b + 1"}),
        orbitq.Event(when="b > 0", rate=2, then={"b": "b - 1"}),
    ]
    model = orbitq.Chain(decisions={"gear": [1, 2, 4]}, state={"a": top, "b": top}, event=events)
    best = orbitq.control(model, minimize="mean(a + b + gear ** 2)")
    assert best.diagnostics["control"]["bound"] == "proven"
    assert best.value.value == pytest.approx(best.bound, rel=2e-9)


def speeds(calls, top=np.inf):
    return orbitq.Chain(
        decisions={"gear": [1, 2, 4]},
        state={"n": orbitq.Variable(max=top)},
        event=[
            orbitq.Event(when=f"n < {top}", rate=calls, then={"n": "n + 1"}),
            orbitq.Event(when="n > 0", rate="gear", then={"n": "n - 1"}),
        ],
        measures={"energy": "mean(gear ** 2)"},
    )


def test_a_policy_does_not_profit_from_the_cut_off():
    """The first gear is cheapest and unstable. A stable policy must average a gear of 3: half 2, half 4."""
    best = orbitq.control(speeds(3), minimize="energy")
    assert (best["energy"], best.bound) == pytest.approx((10, 10), rel=1e-8)
    assert best.diagnostics["stability"] == "proven"


def test_a_slight_holding_cost_puts_the_threshold_far_out():
    best = orbitq.control(speeds(3), minimize="energy + 1e-4 * mean_n")
    assert 10 < best.bound <= best.value.value < 10.01
    assert not best.warnings


def test_a_long_finite_chain_with_traps_is_solved():
    """Here it does pay to stay full, in the lowest gear. Policies on the way hold the chain at both ends."""
    best = orbitq.control(speeds(3, top=1500), minimize="energy + 1e-3 * mean_n")
    assert (best.value.value, best.bound) == pytest.approx((1 + 1.4995,) * 2, rel=1e-8)


@pytest.mark.parametrize("calls", [4, 4.01, 9])
def test_no_stable_policy_is_status_3(calls):
    with pytest.raises(orbitq.UnstableError, match="no policy is stable"):
        orbitq.control(speeds(calls), minimize="mean_n + energy")


TWO_QUEUES = orbitq.loads("""
[decisions]
first = [1, 0]
[state]
a = {}
b = {}
[[event]]
rate = 0.2
then = { a = "a + 1" }
[[event]]
rate = 0.3
then = { b = "b + 1" }
[[event]]
when = "a > 0 and first"
rate = 1
then = { a = "a - 1" }
[[event]]
when = "b > 0 and not first"
rate = 2
then = { b = "b - 1" }
""")


def test_two_unbounded_queues_follow_the_c_mu_rule():
    best = orbitq.control(TWO_QUEUES, minimize="mean_a + mean_b")
    low = 0.2 * (1 / 0.85 + (0.3 / 4 + 0.2) / 0.85 / 0.65)  # preemptive priority to b
    assert (best["mean_b"], best["mean_a"]) == pytest.approx((0.15 / 0.85, low), rel=1e-8)
    assert best.words == ["first = 0 while b >= 1", "first = 1 otherwise"]


ROUTING = orbitq.loads("""
[parameters]
calls = 0.9
[decisions]
left = [1, 0]
[[arrivals]]
rate = "calls"
to = { a = "left", b = "1 - left" }
[stations.a]
queue = {}
servers = { service = { law = "exponential", rate = 1 } }
[stations.b]
queue = {}
servers = { service = { law = "exponential", rate = 1 } }
""")


def test_routing_to_equal_stations_joins_the_shorter_queue():
    best = orbitq.control(ROUTING, minimize="mean_in_system")
    shorter = ROUTING.to_toml().replace("[decisions]", "[define]")
    shorter = orbitq.loads(shorter.replace("left = [1, 0]", 'left = "a_in_station <= b_in_station"'))
    assert best["mean_in_system"] == pytest.approx(orbitq.solve(shorter)["mean_in_system"], rel=1e-8)
    assert "switching curve" in best.words[0] and not best.warnings
    with pytest.raises(orbitq.UnstableError, match=r"overflow at the rate 0\.3"):
        orbitq.control(ROUTING.set(calls=2.3), minimize="mean_in_system")


def test_a_constraint_randomizes_in_one_state_and_the_file_runs_again(tmp_path):
    path = tmp_path / "policy.csv"
    best = orbitq.control(ADMISSION, maximize="rate(join)", subject_to="mean_n <= 1", out=path)
    # With n = 2 admitting at the share x of the rate, the mean is 1 when 2 * 0.729 x = 1 - 0.81.
    weights = [1, 0.9, 0.81, 0.19 / 2]
    assert (best.value.value, best.bound) == pytest.approx((1 - 1 / sum(weights),) * 2, rel=1e-8)
    assert best.randomizes == [{"n": 2}]
    assert orbitq.solve(ADMISSION, policy=path)["mean_n"] == pytest.approx(1, abs=1e-9)
    assert json.loads(best.to_json())["constraints"][0]["multiplier"] > 0
    assert "holds with equality" in repr(best) and best.plot().axes


def test_constraints_that_no_policy_meets_are_status_4():
    with pytest.raises(orbitq.LimitError, match=r"misses mean_n <= 1 by 2\."):
        orbitq.control(speeds(3), minimize="energy", subject_to="mean_n <= 1")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"minimize": "var(n)"}, r"var\(n\) is none of these"),
        ({"minimize": "mean_n / rate(join)"}, "it is a ratio"),
        ({"minimize": "mean_n", "subject_to": "mean_n ** 2 <= 3"}, "linear"),
        ({"minimize": "mean_n", "subject_to": "mean_n == 3"}, "must be an inequality"),
        ({"minimize": "welfar"}, "^welfar: .*Did you mean 'welfare'"),
        ({}, "give one objective"),
        ({"minimize": "mean_n", "out": "policy.txt"}, r"must end in \.csv\."),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(orbitq.OrbitqError, match=words) as refusal:
        orbitq.control(ADMISSION, **arguments)
    assert refusal.value.exit_status == 2


def test_a_model_without_decisions_is_refused():
    with pytest.raises(orbitq.InputError, match="nothing to decide"):
        orbitq.control("call_center", minimize="cost")


def test_chances_that_make_no_difference_end_in_a_refusal():
    flip = orbitq.Chain(
        decisions={"a": [0, 1]},
        state={"n": orbitq.Variable(max=1)},
        event=[orbitq.Event(rate="a", then={"n": "1 - n"})],
    )
    with pytest.raises(orbitq.LimitError, match="closed classes"):
        orbitq.control(flip, minimize="mean(a)", subject_to="0.3 <= mean_n <= 0.6")


def test_two_classes_under_a_constraint_conserve_work():
    """Whoever is served, the mean work mean_x + mean_y / 2 is that of M/G/1, which is 0.5."""
    model = orbitq.Chain(
        decisions={"serve_y": [0, 1]},
        state={"x": orbitq.Variable(), "y": orbitq.Variable()},
        event=[
            orbitq.Event(rate=0.2, then={"x": "x + 1"}),
            orbitq.Event(rate=0.4, then={"y": "y + 1"}),
            orbitq.Event(when="x > 0 and not serve_y", rate=1, then={"x": "x - 1"}),
            orbitq.Event(when="y > 0 and serve_y", rate=2, then={"y": "y - 1"}),
        ],
    )
    best = orbitq.control(model, minimize="mean_x", subject_to="mean_y <= 0.4")
    assert best.value.value == pytest.approx(0.3, rel=1e-8)
    assert best.constraints[0]["multiplier"] == pytest.approx(0.5)
    assert best.diagnostics["stability"] == "proven"
