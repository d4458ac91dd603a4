"""The papers' systems as stations agree with the same systems written as chains, and have waits."""

import numpy as np
import pytest

import orbitq


@pytest.mark.parametrize(
    "changes",
    [{}, {"divert": 0.7, "threshold": 0}, {"fast_places": 3, "slow_places": 2, "arrival": [80, 30, 5]}],
)
def test_the_feedback_network_is_the_chain(changes):
    chain = orbitq.solve(orbitq.load("feedback", **changes))
    network = orbitq.solve(orbitq.load("feedback_station", **changes))
    for name in ("fast", "slow"):
        assert network[f"{name}_mean_in_system"] == pytest.approx(chain[f"mean_{name}"], rel=1e-8)
        assert network.distributions[f"{name}_in_station"][:3] == pytest.approx(chain.distributions[name][:3])


def test_without_diversion_or_bursts_the_fast_server_has_the_waits_of_m_m_1():
    result = orbitq.solve(orbitq.load("feedback_station", arrival=[15, 15, 15], divert=0))
    assert result["served_at_once"] == pytest.approx(1 - 15 / 60)
    assert result["long_wait"] == pytest.approx(np.log(0.25 / 0.05) / (60 - 15))


@pytest.mark.parametrize("name", ["variable_rate_threshold", "variable_rate_proportional"])
@pytest.mark.parametrize("changes", [{}, {"places": 6, "arrival": 1.2}])
def test_a_variable_rate_station_is_the_chain(name, changes):
    chain = orbitq.solve(orbitq.load(name, **changes))
    model = orbitq.load(f"{name}_station", **changes)
    station = orbitq.solve(model)
    for measure in chain.measures:
        assert station[measure] == pytest.approx(chain[measure], rel=1e-9), measure
    assert station["loss_probability"] == pytest.approx(chain["full"])  # Poisson arrivals see time averages
    assert station["long_wait"] > station["mean_wait"] > 0
