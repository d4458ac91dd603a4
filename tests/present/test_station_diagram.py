"""What a station's diagram and its sentences show."""

from itertools import combinations
from pathlib import Path

import pytest

import orbitq
from orbitq.present.sketch import text_width
from orbitq.present.station_diagram import station_parts, station_sketch
from orbitq.stations.frame import QUEUE
from orbitq.stations.layout import Layout, Part
from orbitq.stations.station import lay_out
from orbitq.stations.transitions import LOST, OUTSIDE, Transition

FOLDER = Path(__file__).parents[1] / "data" / "stations"
NETWORK = """
[[arrivals]]
name = "vip"
rate = 0.3
priority = 2
preempts = true
to = { front = 0.7, side = 0.3 }
[[arrivals]]
name = "plain"
rate = 1
service = { law = "deterministic", value = 2 }
[stations.front]
servers = { count = 3, service = { law = "exponential", mean = 1 }, feedback = 0.1 }
queue = { capacity = 4, patience = { law = "exponential", mean = 3 } }
orbit = { retrial_rate = 1, collision = 0.2, after_retry = 0.8, after_service = 0.1, after_abandon = 0.5 }
negative = { rate = 0.1 }
next = { side = 0.2 }
[[stations.front.absences]]
name = "repair"
busy_rate = 0.2
length = { law = "exponential", mean = 4 }
interrupted = "lost"
[stations.side]
servers = { service = { law = "exponential", mean = 1 } }
orbit = "front"
"""


def labels(layout):
    return {text for _, _, text, _, _ in station_sketch(layout).labels}


def test_a_network_shows_its_routes_with_their_chances():
    layout = lay_out(orbitq.loads(NETWORK))
    assert labels(layout) >= {
        *("70% come here", "80% served", "20% to “side”", "From front", "from “side”"),
        *("turned away, to the orbit at “front”", "10% need service again", "10% come back"),
        *("removals, rate 0.1, lost", "interrupted, rate 0.2 each, lost", "repair: mean 4", "plain: mean 2"),
    }
    told = dict(station_parts(layout))
    assert list(told)[:4] == ["Arrivals: vip", "Arrivals: plain", "front · Queue", "front · Service"]
    assert "3 servers" in told["front · Service"]
    assert "remove one in service" in told["front · Service"]


def test_a_place_says_which_classes_reach_it():
    assert {"vip only", "plain only"} <= labels(lay_out(orbitq.load(FOLDER / "priority_and_orbit.toml")))


def test_the_routes_of_an_unknown_part_are_drawn():
    class Lounge(Part):
        def declare(self):
            self.lounge = self.build.place("lounge", 1, "lounge", 0, 0)

        def transitions(self):
            [queue], now = self.build.where(QUEUE, 0), Transition("", 1.0)
            t, group = Transition("invite", 0.5 * now.size(queue)).take(queue, "invited")
            yield t.move(group, self.lounge)
            yield Transition("walk in", 1.0).move(OUTSIDE, queue)
            yield Transition("doze off", 2 * now.size(self.lounge)).move(self.lounge, LOST)

    plain = lay_out(orbitq.load("erlang_c"))
    layout = Layout(plain.frame, (*plain.parts, Lounge(plain.frame, 0, "lounge", None)))
    new = labels(layout) - labels(plain)
    assert new == {
        "Lounge",
        "Walk in",
        "invited, rate 0.5 each, to the lounge",
        "doze off, rate 2 each, lost",
    }


@pytest.mark.parametrize("file", [None, *sorted(FOLDER.glob("*.toml"))], ids=lambda file: file and file.stem)
def test_no_labels_overlap_or_leave_the_picture(file):
    sketch = station_sketch(lay_out(orbitq.load(file) if file else orbitq.loads(NETWORK)))
    spans = []
    for x, y, text, anchor, _ in sketch.labels:
        left = x - text_width(text) * {"start": 0, "middle": 0.5, "end": 1}[anchor]
        spans.append((left, left + text_width(text), y, text))
        assert -2 <= left <= sketch.width + 2 - text_width(text), text
    for one, other in combinations(spans, 2):
        assert abs(one[2] - other[2]) >= 14 or one[1] <= other[0] or other[1] <= one[0], (one, other)
