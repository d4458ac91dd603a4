"""A part that orbitq has never seen is stated here in full, and every exact method takes it."""

import numpy as np
import pytest
from pydantic import Field
from scipy.io import mmread
from scipy.linalg import expm

import orbitq
from orbitq.model.sections import Number, Section
from orbitq.present.station_diagram import station_parts, station_sketch
from orbitq.stations.frame import QUEUE
from orbitq.stations.layout import Part
from orbitq.stations.station import lay_out
from orbitq.stations.transitions import LOST, NEWEST, Transition, positive


class Shedding(Section):
    """A controller that drops the newest who waits."""

    rate: Number = Field(description="Drops per unit of time, while anybody waits.")


class SheddingPart(Part, section=Shedding):
    def work_out(self):
        self.rate = self.frame.number(f"{self.key}.rate", self.stated.rate)

    def sentences(self):
        return [("Shedding", ["The newest who waits may be dropped."])]

    def transitions(self):
        for line in self.build.where(QUEUE, self.node):
            signal = Transition("shed", positive(self.build.count(QUEUE, self.node).term))
            t, group = signal.scaled(self.build.formula(self.rate)).take(line, "shed", NEWEST)
            yield t.end(group, LOST)


class SheddingStation(orbitq.Station):
    shedding: Shedding | None = None


MODEL = SheddingStation(
    arrivals=[{"rate": 2}],
    servers={"service": {"law": "exponential", "rate": 1}},
    queue={"capacity": 2},
    shedding={"rate": 3},
    measures={"soon": "wait_within(1)"},
)
# The number in the station rises at the rate 2. It falls at 1, or at 1 + 3 while anybody waits.
GENERATOR = np.array([[-2, 2, 0, 0], [1, -3, 2, 0], [0, 4, -6, 2], [0, 0, 4, -4]])
LAW = np.array([2, 4, 2, 1]) / 9


def test_measures():
    result = orbitq.solve(MODEL)
    assert result["mean_in_system"] == pytest.approx(LAW @ np.arange(4))
    assert result["loss_probability"] == pytest.approx(LAW[3] + 3 * LAW[2:].sum() / 2)


def test_waits():
    """The customer waits alone, is first of two, is second, or has reached the server."""
    own = np.array([[-6, 2, 0, 1], [3, -4, 0, 1], [1, 0, -4, 0], [0, 0, 0, 0]])
    found = np.array([LAW[1], 0, LAW[2], LAW[0]])
    assert orbitq.solve(MODEL)["soon"] == pytest.approx((found @ expm(own))[3], rel=1e-9)


def test_a_transient():
    course = orbitq.transient(MODEL, points=[0.5])
    assert course["mean_in_system"] == pytest.approx([expm(GENERATOR * 0.5)[0] @ np.arange(4)], rel=1e-9)


def test_an_export(tmp_path):
    orbitq.export(MODEL, to="mtx").save(tmp_path / "chain.mtx")
    assert mmread(tmp_path / "chain.mtx").toarray() == pytest.approx(GENERATOR)


def test_a_diagram():
    layout = lay_out(MODEL)
    assert any(text.startswith("shed") for _, _, text, *_ in station_sketch(layout).labels)
    assert ("Shedding", "The newest who waits may be dropped.") in station_parts(layout)


def test_its_key_is_checked_and_written():
    assert "[shedding]\nrate = 3" in MODEL.to_toml()
    with pytest.raises(orbitq.InputError, match=r"shedding\.rate.*in the state"):
        orbitq.solve(MODEL.model_copy(update={"shedding": Shedding(rate="1 - queue")}))


def test_the_simulator_refuses_it_by_its_key():
    with pytest.raises(orbitq.NotApplicableError, match="shedding"):
        orbitq.simulate(MODEL, horizon=100, seed=1)
