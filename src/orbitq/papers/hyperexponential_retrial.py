"""Moiseev, Nazarov and Paul: the accuracy of the fluid and diffusion limits, and a call center's cost."""

from orbitq.methods import solve
from orbitq.papers.exhibits import FigurePanel, PaperFigure, Rows, Series, TableRequest, bundled
from orbitq.studies.compare.distances import kolmogorov


def _distance(method: str, variable: str, load: float, retrial: float) -> float:
    model = bundled("hyperexponential_retrial", load=load, retrial=retrial)
    return kolmogorov(
        solve(model, method=method).distributions[variable], solve(model).distributions[variable]
    )


def table_1(request: TableRequest) -> Rows:
    return [
        [_distance(method, "busy", load, retrial) for retrial in request.values]
        for load, method in request.rows
    ]


def table_2(request: TableRequest) -> Rows:
    return [
        [_distance("diffusion", "orbit", load, retrial) for retrial in request.values]
        for [load] in request.rows
    ]


def figures() -> list[PaperFigure]:
    speeds = [twentieths / 20 for twentieths in range(15, 25)]
    series, notes = [], []
    for group, crowd in enumerate((10, 20, 50)):
        models = [bundled("call_center", speed=speed, crowd=crowd) for speed in speeds]
        least = []
        for style, method in enumerate(("exact", "diffusion")):
            costs = [solve(model, method=method)["cost"] for model in models]
            series.append(Series(f"w = {crowd}, {method}", speeds, costs, group, style))
            least.append(f"{min(costs):.4f} at m = {speeds[costs.index(min(costs))]:g} ({method})")
        notes.append(f"For w = {crowd} the least cost is {' and '.join(least)}.")
    panel = FigurePanel("", "speed of an operator, m", "total cost, K(m)", series)
    return [PaperFigure("figure_1", "Figure 1. The call center's cost against its speed", [panel], notes)]
