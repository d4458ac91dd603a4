"""Zhernovyi and Kopytko: the law and the measures by their recurrences, and other laws by simulation."""

from dataclasses import replace
from typing import Any

from orbitq import formulas
from orbitq.formulas.shedding import Hysteresis
from orbitq.model.laws import Deterministic, Exponential, Uniform
from orbitq.papers.exhibits import PaperFigure, Rows, TableRequest, state_diagram
from orbitq.result import Estimate
from orbitq.stations.station import Arrivals, Queue, Servers, Station

_SERVERS, _TOTAL_RATE = 3, 4.5
_THRESHOLDS = {"reopen_below": 7, "shut_at": 12}
_FIRST_BATCH, _SECOND_BATCH = [0.5, 0.3, 0.2], [0.2, 0.3, 0.5]
_HORIZON = 2e6  # the paper's runs are 3e5 long


def _by_recurrence(first_rate: float) -> Hysteresis:
    return formulas.hysteresis(
        _SERVERS,
        first_rate=first_rate,
        second_rate=_TOTAL_RATE - first_rate,
        service_rate=1,
        first_batch=_FIRST_BATCH,
        second_batch=_SECOND_BATCH,
        **_THRESHOLDS,
    )


def _station(first_rate: float, service: Any, batches: bool = True) -> Station:
    first = Arrivals(rate=first_rate, batch=_FIRST_BATCH if batches else [1])
    second = Arrivals(rate=_TOTAL_RATE - first_rate, batch=_SECOND_BATCH if batches else [1], **_THRESHOLDS)
    return Station(arrivals=(first, second), servers=Servers(count=_SERVERS, service=service), queue=Queue())


def table_1(request: TableRequest) -> Rows:
    laws = [_by_recurrence(first_rate).distribution for first_rate in request.values]
    return [[law[count] for law in laws] for [count] in request.rows]


def table_2(request: TableRequest) -> Rows:
    queues = [_by_recurrence(first_rate) for [first_rate] in request.rows]
    return [
        [each.mean_queue, each.mean_wait, each.loss_probability, each.second_loss_probability]
        for each in queues
    ]


table_2_simulated = table_2


def table_3(request: TableRequest) -> Rows:
    from orbitq.simulation.running import simulate

    laws = (Uniform(low=0, high=2), Uniform(low=0.5, high=1.5), Deterministic(value=1))
    rows: list[list[float | Estimate]] = []
    for [first_rate] in request.rows:
        runs = (simulate(_station(first_rate, law), horizon=_HORIZON, seed=request.seed) for law in laws)
        rows.append([_by_recurrence(first_rate).mean_queue, *(run.measures["mean_queue"] for run in runs)])
    return rows


def figures() -> list[PaperFigure]:
    diagram = state_diagram(_station(1, Exponential(rate=1), batches=False), "in_station", "shut_2", 15)
    panel = replace(diagram, x_label="customers present", y_label="second stream shut")
    notes = [
        "Drawn from the chain, with the thresholds 7 and 12 of the tables. The upper row goes on without end."
    ]
    return [
        PaperFigure("figure_1", "Figure 1. The states when customers arrive one at a time", [panel], notes)
    ]
