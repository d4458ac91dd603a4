"""Melikov, Aliyeva and Sztrik: the accuracy of space merging, and the effect of the threshold."""

from typing import Any

from orbitq.methods import solve
from orbitq.papers.exhibits import FigurePanel, PaperFigure, Rows, Series, TableRequest, bundled
from orbitq.result import Result
from orbitq.studies.compare.distances import cosine

_STREAMS: dict[int, dict[str, Any]] = {
    1: {"arrival": [10, 5, 3]},
    2: {"arrival": [15, 12, 7], "switching": [[-25, 15, 10], [13, -23, 10], [15, 11, -26]]},
    3: {"arrival": [20, 10, 5], "switching": [[-27, 12, 15], [9, -29, 20], [8, 15, -23]]},
}
_AUTOCORRELATED = {"arrival": [1, 0.1], "switching": [[-0.002, 0.002], [0.001, -0.001]]}
_MEASURES = {
    "mean_fast": "mean calls at the fast server",
    "mean_slow": "mean calls at the slow server",
    "diverted_rate": "rate of diverted calls",
}


def _both(method: str = "merging", /, **parameters: Any) -> tuple[Result, Result]:
    model = bundled("feedback", **parameters)
    return solve(model, method=method), solve(model)


def _cosine(**parameters: Any) -> float:
    merged, exact = _both(**parameters)
    assert merged.joint is not None
    assert exact.joint is not None
    return cosine(merged.joint, exact.joint)


def table_1(request: TableRequest) -> Rows:
    return [
        [_cosine(fast_rate=fast, slow_rate=slow, threshold=m) for m in request.values]
        for fast, slow in request.rows
    ]


def table_2(request: TableRequest) -> Rows:
    return [
        [_cosine(**_STREAMS[stream], fast_rate=fast, slow_rate=slow, threshold=m) for m in request.values]
        for stream, fast, slow in request.rows
    ]


def table_3(request: TableRequest) -> Rows:
    return [
        [_cosine(**_AUTOCORRELATED, fast_rate=fast, slow_rate=slow, threshold=m)]
        for fast, slow, m in request.rows
    ]


def figures() -> list[PaperFigure]:
    return [_figure_1(), _figure_2()]


def _figure_1() -> PaperFigure:
    chances = [tenths / 10 for tenths in range(1, 10)]
    series = [
        Series(f"M = {m}", chances, [_cosine(divert=chance, threshold=m) for chance in chances], group=m - 1)
        for m in (1, 2, 3)
    ]
    merged, exact = _both()
    projected, _ = _both("projected-merging")
    notes = [
        "The paper gives no parameters for this figure. These are the rates (60, 45) of Table 1.",
        f"The least cosine is {min(min(each.y) for each in series):.4f}; the paper finds all above 0.9.",
        f"The cosine flatters. At {_cosine():.4f} (M = 2, chance 0.1) the merged mean of the fast queue is "
        f"{merged['mean_fast']:.4f} and the exact one {exact['mean_fast']:.4f}. Projected merging gives "
        f"{projected['mean_fast']:.4f}.",
    ]
    panel = FigurePanel("", "chance of diversion, σ", "cosine of the merged and exact laws", series)
    return PaperFigure(
        "figure_1", "Figure 1. Cosine similarity against the chance of diversion", [panel], notes
    )


def _figure_2() -> PaperFigure:
    thresholds = [1.0, 2, 3, 4, 5, 6]
    panels = {name: FigurePanel("", "threshold, M", label, []) for name, label in _MEASURES.items()}
    for group, (fast, slow) in enumerate([(0.8, 0.4), (0.8, 0.6), (0.9, 0.4)]):
        shared = {"fast_rate": 70, "slow_rate": 55, "divert": 0.4, "fast_done": fast, "slow_done": slow}
        merged, exact = zip(*(_both(threshold=m, **shared) for m in thresholds), strict=True)
        for style, (method, results) in enumerate({"exact": exact, "merging": merged}.items()):
            for name, panel in panels.items():
                values = [result[name] for result in results]
                panel.series.append(
                    Series(f"α = {fast}, β = {slow}, {method}", thresholds, values, group, style)
                )
    notes = ["The paper's text gives no α and β for these curves. These are its tables' and two nearby."]
    return PaperFigure(
        "figure_2", "Figure 2. The measures against the threshold", list(panels.values()), notes
    )
