"""Bratiichuk, Chechelnitsky and Usar: the profit of two strategies for the service rate, by Theorem 1."""

from dataclasses import replace

import numpy as np

from orbitq import formulas
from orbitq.arrays import Floats
from orbitq.formulas.finite_orbit import VariableRate
from orbitq.papers.exhibits import PaperFigure, Rows, TableRequest, bundled, state_diagram

_PHASES = np.arange(1, 22)
_TOP_FEE = 0.8
_PRINTED_SLOPE = 26


def _law(speeds: Floats) -> VariableRate:
    return formulas.variable_rate(arrival_rate=2, retrial_rate=1, service_rates=speeds.tolist())


def _profit(speeds: Floats, fees: Floats, loss_fine: float, rejection_fine: float) -> float:
    law = _law(speeds)
    income = (fees * speeds) @ law.joint[1:].sum(axis=1)
    return float(income - loss_fine * law.busy[-1] - rejection_fine * law.busy[:-1].sum())


def _threshold_profit(threshold: int, top_fee: float) -> float:
    band = (_PHASES > 4).astype(int) + (threshold < _PHASES)
    return _profit(np.array([1.5, 2, 2.5])[band], np.array([0.5, 1, top_fee])[band], 2, 1)


def _proportional_speeds(slope: float) -> Floats:
    return slope * (_PHASES - 21) / 400 + 2.6


def _proportional_profit(slope: float) -> float:
    return _profit(_proportional_speeds(slope), 2 + _PHASES / 20, 1, 2)


def example_1(request: TableRequest) -> Rows:
    return [[_threshold_profit(threshold, _TOP_FEE)] for [threshold] in request.rows]


def example_1_optimum(request: TableRequest) -> Rows:
    return [max((_threshold_profit(h, fee), h) for h in range(4, 22))[::-1] for [fee] in request.rows]


def example_2(request: TableRequest) -> Rows:
    law = _law(_proportional_speeds(_PRINTED_SLOPE))
    return [[law.idle[orbit], law.busy[orbit]] for [orbit] in request.rows]


def example_2_optimum(request: TableRequest) -> Rows:
    from scipy.optimize import minimize_scalar

    best = minimize_scalar(lambda slope: -_proportional_profit(slope), bounds=(0, 50))
    return [[best.x, -best.fun, _proportional_profit(_PRINTED_SLOPE)]]


def figures() -> list[PaperFigure]:
    diagram = state_diagram(bundled("variable_rate_threshold", places=4), "orbit", "phase", 4)
    panel = replace(diagram, x_label="customers in orbit", y_label="phase of the server (0 is idle)")
    notes = ["Drawn from the chain, for an orbit of 4 places."]
    return [PaperFigure("figure_1", "Figure 1. The states and their transitions", [panel], notes)]
