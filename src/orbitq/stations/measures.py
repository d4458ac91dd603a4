"""A station's built-in measures, as formulas of its counters and its flows.

These flows are counted in customers per unit of time, each by station, class and stream:

| flow | who |
|---|---|
| offered, entered | first attempts from outside, and those of them that enter a station or an orbit |
| attempts, admitted | the same with those who are sent on from another station |
| blocked | the attempts that are turned away |
| completed | those who leave a station after a finished service, for good or for another station |
| served, lost | those who leave for good: after a finished service, or in any other way |
| sent, tried | with clients: all attempts from outside, as they are sent and as their requests end |
| answered | with clients: the requests that are answered in time |
| worked, wasted | with clients: time in service, and that of attempts whose answer nobody takes |

With clients, `served` counts attempts and `lost` requests. Otherwise lost = offered - served in the long run,
but counting it spares the cancellation.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from orbitq.errors import InputError, located
from orbitq.model.expressions.terms import Scalar
from orbitq.model.measures import MeasurePlan, Planner, share
from orbitq.stations.frame import BUSY, ORBIT, QUEUE, Flow, Frame
from orbitq.stations.layout import Layout

_PLAIN_VARIABLES = (BUSY, QUEUE, ORBIT, "in_station", "in_system")
_OF_STREAMS = ("_blocking_probability", "_shut_probability", "_switch_rate")


@dataclass(frozen=True, eq=False)
class StationMeasures:
    """`plan` reads the frame's counters.

    `flows` says what each of its rates counts, and `meanings` what each built-in measure is, in words.
    """

    plan: MeasurePlan
    flows: dict[str, Flow]
    meanings: dict[str, str]


def plan_measures(layout: Layout) -> StationMeasures:
    """The built-in measures, followed by the user's."""
    frame, model = layout.frame, layout.frame.model
    # Inside mean() and its like, a parameter wins over any built-in variable but the five plain counts.
    state = {n: v for n, v in frame.state.items() if n in _PLAIN_VARIABLES or n not in frame.scope.names}
    events = {each.name: f"event {each.name}" for each in getattr(model, "event", ()) if each.name}
    planner = Planner(frame.scope, state, events, [each.name for each in frame.classes])
    flows = {name: Flow(name) for name in events.values()}

    def rate(flow: Flow) -> Scalar:
        flows[name := ":".join(map(str, flow))] = flow
        return planner.rate(name)

    with located(model._source):
        of_views = [
            (frame.key_of(*view), *each)
            for view in frame.views()
            for each in _of_view(frame, planner, rate, *view)
        ]
        of_parts = [
            (f"{part.key}.name", *each) for part in layout.parts for each in part.measures(planner, rate)
        ]
        of_parts.sort(key=lambda each: not each[1].endswith(_OF_STREAMS[0]))
        built_in, meanings, yielding = {}, {}, []
        for key, name, formula, words in of_views + of_parts:
            if name in built_in:
                raise InputError(
                    f"{key}: '{name}' would name two measures. Rename a stream, a station or an absence."
                )
            built_in[name], meanings[name] = formula, words
            # The plain measures and those of streams are reserved. A user's name wins over any other.
            yielding += [name] * (key is not None and not name.endswith(_OF_STREAMS))
        plan = planner.plan(built_in, model, yielding)
    return StationMeasures(
        plan, flows, {name: meanings[name] for name in meanings if name not in model.measures}
    )


def _of_view(
    frame: Frame, planner: Planner, rate: Callable[[Flow], Scalar], node: int | None, klass: int | None
) -> Iterator[tuple[str, Scalar, str]]:
    """The measures of the whole, of one station, or of one class."""

    def flow(name: str) -> Scalar:
        return rate(Flow(name, node, klass))

    busy, queue, orbit = (planner.mean(frame.counter(kind, node, klass)) for kind in (BUSY, QUEUE, ORBIT))
    servers = sum(site.servers for k, site in enumerate(frame.nodes) if node in (None, k))
    offered, entered, served = (
        ("offered", "entered", "served") if node is None else ("attempts", "admitted", "completed")
    )
    attempts = "attempts" if frame.nodes[0].name else offered
    fates = flow("answered") + flow("lost") if frame.has_clients and node is None else flow(offered)
    for name, formula, words in (
        ("mean_busy", busy, "Servers busy, on average"),
        ("mean_queue", queue, "Customers in the queue, on average"),
        ("mean_orbit", orbit, "Customers waiting to try again, on average"),
        ("mean_in_system", busy + queue + orbit, "Customers in all, on average"),
        (
            "utilization",
            share(busy, servers if servers < math.inf else 0.0),
            "Share of time a server is busy",
        ),
        ("throughput", flow(served), "Customers served per unit of time"),
        (
            "blocking_probability",
            share(flow("blocked"), flow(attempts)),
            "Share of first attempts turned away",
        ),
        ("loss_probability", share(flow("lost"), fates), "Share of customers lost for good"),
        ("mean_wait", share(queue + orbit, flow(entered)), "Average wait, in queue and between tries"),
    ):
        yield frame.prefix(node, klass) + name, formula, words + frame.whose(node, klass)
