"""Models that are too large are refused before anything large is solved."""

import pytest

import orbitq
from orbitq.markov.truncation import cutoffs


def tandem(count, rate):
    stage = {"servers": {"service": orbitq.Exponential(rate=1)}, "queue": {}}
    stations = {f"s{k}": {**stage, "next": f"s{k + 1}" if k + 1 < count else None} for k in range(count)}
    return orbitq.Station(arrivals=[{"rate": rate}], stations=stations)


@pytest.mark.parametrize(("count", "most"), [(3, 2000), (10, 0)])
def test_a_network_that_is_too_large_is_pointed_to_simulation(monkeypatch, count, most):
    sizes, stationary = [0], cutoffs.stationary

    def counting(generator, states, **options):
        sizes.append(len(states))
        return stationary(generator, states, **options)

    monkeypatch.setattr(cutoffs, "stationary", counting)
    with orbitq.Limits(states=15_000), pytest.raises(orbitq.LimitError, match="`orbitq simulate`"):
        orbitq.solve(tandem(count, 0.7))
    assert max(sizes) <= most


def test_a_network_that_fits_is_not_refused():
    model = tandem(3, 0.4)
    states = orbitq.solve(model, tolerance=1e-5).diagnostics["states"]
    with orbitq.Limits(states=states):
        assert orbitq.solve(model, tolerance=1e-5)["mean_in_system"] == pytest.approx(2, rel=1e-5)


def test_few_customers_in_many_stations_are_not_refused():
    model = tandem(9, "0.2 * (2 - in_system)")
    assert orbitq.solve(model).diagnostics["states"] == 55
