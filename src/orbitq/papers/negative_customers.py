"""Fedorova, Nazarov and Farkhadov: the gamma law against the exact law of the orbit."""

import numpy as np

from orbitq.arrays import Floats
from orbitq.formulas.retrial import gamma_steps
from orbitq.methods import solve
from orbitq.papers.exhibits import FigurePanel, PaperFigure, Rows, Series, TableRequest, bundled
from orbitq.studies.compare.distances import kolmogorov

_EXACT, _CORRECTED, _PRINTED = "exact", "gamma law", "gamma law, shape as printed"


def _laws(saturation: float, retrial: float) -> dict[str, Floats]:
    model = bundled("negative_customers", saturation=saturation, retrial=retrial)
    limit = solve(model, method="heavy-load")
    shape, rate, capacity = (limit.diagnostics[key] for key in ("shape", "rate", "capacity"))
    first, printed = gamma_steps(1 + (shape - 1) / capacity, rate)
    return {
        _EXACT: solve(model).distributions["orbit"],
        _CORRECTED: limit.distributions["orbit"],
        _PRINTED: np.pad(printed, (first, 0)),
    }


def _distances(request: TableRequest, which: str) -> Rows:
    rows = ([_laws(saturation, retrial) for retrial in request.values] for [saturation] in request.rows)
    return [[kolmogorov(laws[which], laws[_EXACT]) for laws in row] for row in rows]


def table(request: TableRequest) -> Rows:
    return _distances(request, _CORRECTED)


def table_printed_shape(request: TableRequest) -> Rows:
    return _distances(request, _PRINTED)


def figures() -> list[PaperFigure]:
    panels = []
    for saturation in (0.9, 0.95):
        laws = _laws(saturation, 1)
        end = int(np.searchsorted(np.cumsum(laws[_CORRECTED]), 0.995))
        series = [
            Series(label, list(range(end)), law[:end].tolist(), place, place)
            for place, (label, law) in enumerate(laws.items())
        ]
        panels.append(FigurePanel(f"saturation {saturation}", "customers in orbit", "probability", series))
    notes = [
        "The paper does not give the retrial rate of this figure. Here it is 1.",
        "The printed shape is the nearer at 0.9 only because two errors cancel there.",
        "Its Figure 1 is a sketch of the system, with nothing to compute.",
    ]
    return [
        PaperFigure("figure_2", "Figure 2. The law of the orbit and its gamma approximation", panels, notes)
    ]
