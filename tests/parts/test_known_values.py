"""Classes, absences and networks against published values and the closed forms of the textbooks."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import i1

import orbitq
from building import assert_covers, station

CASES = sorted((Path(__file__).parents[1] / "data/stations").glob("*.toml"))


def exponential(rate):
    return {"law": "exponential", "rate": rate}


def node(rate, count=1, **keys):
    return {"servers": {"count": count, "service": exponential(rate)}, "queue": {}, **keys}


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_the_values_that_a_file_states_in_its_first_line(path):
    stated = re.findall(r"(\w+) = ([\d.]+\d|\d)", path.read_text().splitlines()[0])
    result = orbitq.solve(path)
    assert stated
    assert {name: result[name] for name, _ in stated} == pytest.approx(
        {name: float(value) for name, value in stated}, rel=1e-8
    )
    assert (result.diagnostics["stability"], result.warnings) == ("proven", [])


def two_priorities(preempts, **keys):
    """Loads 0.2 and 0.3. The second moments of service are 2 / 4 and 3 / 2."""
    high = {"name": "high", "rate": 0.4, "priority": 1, "preempts": preempts, "service": exponential(2)}
    servers = {"service": {"law": "erlang", "phases": 2, "mean": 1}}
    arrivals = [high, {"name": "low", "rate": 0.3, "priority": 0}]
    return orbitq.solve(orbitq.Station(arrivals=arrivals, servers=servers, queue={}, **keys))


RESIDUAL_WORK = (0.4 * 2 / 4 + 0.3 * 3 / 2) / 2


def test_cobhams_waits_without_preemption():
    result = two_priorities(False)
    assert_covers(result.measures["high_mean_wait"], RESIDUAL_WORK / 0.8)
    assert_covers(result.measures["low_mean_wait"], RESIDUAL_WORK / (0.8 * 0.5))


def test_preemptive_resume_hides_the_low_class_from_the_high():
    measures = {"wait": "wait_within(1, high)", "stay": "response_quantile(0.9, high)"}
    result = two_priorities(True, measures=measures)
    assert_covers(result.measures["low_mean_in_system"], 0.3 * (1 / 0.8 + RESIDUAL_WORK / (0.8 * 0.5)))
    assert_covers(result.measures["wait"], 1 - 0.2 * math.exp(-1.6))
    assert_covers(result.measures["stay"], math.log(10) / 1.6)


def test_guard_channels():
    streams = [{"name": "new", "rate": 2, "reserve": 1}, {"name": "handover", "rate": 1}]
    result = orbitq.solve(orbitq.Station(arrivals=streams, servers={"count": 3, "service": exponential(1)}))
    weights = np.array([1, 3, 9 / 2, 9 / 6])
    assert_covers(result.measures["handover_blocking_probability"], weights[3] / weights.sum())
    assert_covers(result.measures["new_blocking_probability"], weights[2:].sum() / weights.sum())


@pytest.mark.parametrize("repeat", ["queue == 0", 0])
def test_vacations_add_their_residual_time_to_the_wait(repeat):
    """With single vacations, only a share of those who find no service under way find a vacation."""
    length = {"law": "erlang", "phases": 3, "mean": 2}
    absence = {"after_service": "queue == 0", "repeat": repeat, "length": length}
    result = orbitq.solve(station(0.5, queue={}, absences=[absence]))
    nobody_comes = 0 if repeat else (1 + 0.5 * 2 / 3) ** -3
    assert_covers(result.measures["mean_wait"], 1 + (4 * 4 / 3) / (2 * (2 + nobody_comes / 0.5)))


def test_breakdowns_lengthen_the_service():
    """This is M/G/1 for the completion time, whose second moment is 2 (1 + a / r)^2 + 2 a / r^2."""
    absence = {"name": "repair", "busy_rate": 0.2, "length": exponential(0.5)}
    result = orbitq.solve(station(0.5, queue={}, absences=[absence]))
    assert_covers(result.measures["mean_wait"], 0.5 * (2 * 1.4**2 + 1.6) / (2 * (1 - 0.7)))
    assert_covers(result.measures["repair_mean_away"], 0.2)


def test_a_jackson_network_with_a_loop():
    nodes = {"a": node(4, next={"b": 0.5}), "b": node(1.5, 2, next={"a": 0.4, "b": 0.2})}
    result = orbitq.solve(
        orbitq.Station(arrivals=[{"rate": 1, "to": {"a": 0.75, "b": 0.25}}], stations=nodes)
    )
    a, b = np.linalg.solve([[1, -0.4], [-0.5, 0.8]], [0.75, 0.25])
    assert result["a_mean_in_system"] == pytest.approx(a / (4 - a), rel=1e-9)
    assert result["b_mean_in_system"] == pytest.approx(2 * (b / 3) / (1 - (b / 3) ** 2), rel=1e-9)
    assert [result[f"{at}throughput"] for at in ("", "a_", "b_")] == pytest.approx([1, a, b], rel=1e-9)


def test_the_time_through_a_tandem_is_a_sum_of_independent_exponentials():
    nodes = {"a": node(3, next="b"), "b": node(4)}
    model = orbitq.Station(arrivals=[{"rate": 1}], stations=nodes, measures={"soon": "response_within(1)"})
    assert_covers(orbitq.solve(model).measures["soon"], 1 - 3 * math.exp(-2) + 2 * math.exp(-3))


def test_a_closed_network_against_mean_value_analysis():
    nodes = {"cpu": node(4, next={"disk": 0.6}), "disk": node(2, next="cpu")}
    result = orbitq.solve(orbitq.Station(arrivals=[{"rate": "(6 - in_system) / 3"}], stations=nodes))
    demands, lengths = np.array([2.5 / 4, 1.5 / 2]), np.zeros(2)
    for people in range(1, 7):
        times = demands * (1 + lengths)
        throughput = people / (3 + times.sum())
        lengths = throughput * times
    found = [result[name] for name in ("throughput", "cpu_mean_in_system", "disk_mean_in_system")]
    assert found == pytest.approx([throughput, *lengths], rel=1e-12)


def test_engsets_callers_do_not_see_themselves():
    model = station("0.5 * (5 - in_system)", 2, measures={"served": "wait_within(0)"})
    assert_covers(orbitq.solve(model).measures["served"], 1 - 1.5 / (1 + 2 + 1.5))


def test_disasters_leave_a_geometric_law():
    model = station(2, queue={}).model_copy(update={"negative": orbitq.Negative(rate=0.5, removes="all")})
    root = (3.5 - math.sqrt(3.5**2 - 8)) / 2
    assert_covers(orbitq.solve(model).measures["mean_in_system"], root / (1 - root))


def test_the_last_come_waits_for_a_busy_period():

    busy_period = quad(lambda t: math.exp(-1.5 * t) * i1(t * math.sqrt(2)) / (t * math.sqrt(0.5)), 0, 2)[0]
    result = orbitq.solve(station(0.5, queue={"order": "lifo"}, measures={"soon": "wait_within(2)"}))
    assert result["soon"] == pytest.approx(0.5 + 0.5 * busy_period, rel=1e-9)


def test_each_service_that_sends_one_back_costs_a_retry():
    orbit, measures = {"retrial_rate": 1, "after_service": 0.25}, {"few": "retries_within(2)"}
    result = orbitq.solve(station(1, math.inf, orbit=orbit, measures=measures))
    assert_covers(result.measures["few"], 1 - 0.25**3)


def test_an_array_of_variables_states_a_cycle_of_queues():
    """Three customers among three equal servers are in each of the ten states as often."""
    onward = {"n[i]": "n[i] - 1", "n[(i + 1) % 3]": "n[(i + 1) % 3] + 1"}
    model = orbitq.Chain(
        state={"n": {"size": 3, "max": 3, "start": 1}},
        event=[{"name": "move", "for": {"i": "range(3)"}, "when": "n[i] > 0", "rate": 2, "then": onward}],
        measures={
            "all": "mean(sum(n))",
            "spread": "prob(max(n) == 1)",
            "moves": "rate(move)",
            "two": "mean_n[2]",
        },
    )
    result = orbitq.solve(model)
    found = [result[name] for name in ("all", "spread", "moves", "two", "mean_n[0]")]
    assert found == pytest.approx([3, 0.1, 3 * 2 * 0.6, 1, 1], rel=1e-12)
    assert orbitq.transient(model, points=[0], start={"n[1]": 0})["all"] == [2]
    assert orbitq.loads(model.to_toml()) == model


def test_an_arrays_index_may_depend_on_the_state():
    """Arrivals take turns between two places, so each is an E2/M/1 loss system."""
    arrive = {"rate": 2, "then": {"n[turn]": 1, "turn": "1 - turn"}}
    leave = {"for": {"i": [0, 1]}, "rate": "n[i]", "then": {"n[i]": 0}}
    model = orbitq.Chain(state={"n": {"size": 2, "max": 1}, "turn": {"max": 1}}, event=[arrive, leave])
    assert_covers(orbitq.solve(model).measures["mean_n[1]"], 1 - (2 / 3) ** 2)
