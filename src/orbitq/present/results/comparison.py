"""The table and the figure of a comparison."""

import math

import numpy as np

from orbitq.present.canvas import COLORS, DASHES, Axes, Figure, new_figure
from orbitq.present.results.distributions import distinct_variables, window
from orbitq.present.tables import Table, by_reason, error_text, parameters_line, value_text
from orbitq.result import Result
from orbitq.studies.compare.result import Compared, Comparison

_MOST_PANELS = 6
_MOST_POINTS = 2000


def _reference_cell(reference: Result, name: str) -> str:
    estimate = reference.measures[name]
    if reference.method == "exact":
        return f"{estimate.value + 0.0:.6g}"
    return f"{value_text(estimate)} +/- {error_text(estimate.error)}"


def _cells(entry: Compared, reference: Result, name: str) -> tuple[str, str]:
    if name not in entry.relative_errors:
        return "-", ""
    value, error = entry.result[name], entry.relative_errors[name]
    if math.isinf(error):
        amount = "not 0"
    elif error >= 10:
        amount = f"x{value / reference[name]:.3g}"
    else:
        sign = "" if error < 5e-4 else "+" if value > reference[name] else "-"
        amount = f"{sign}{error:.1%}"
    return f"{value:.6g}", f"{'! ' * (name in entry.far_off)}{amount}"


def comparison_table(comparison: Comparison) -> Table:
    reference, (first, *others) = comparison.reference, comparison.results

    def figures(label: str, of_reference: str, values: list[float | None], style: str) -> list[str]:
        cells = (("-" if value is None else format(value, style), "") for value in values)
        return [label, of_reference, *(cell for pair in cells for cell in pair)]

    rows = [
        [
            name,
            _reference_cell(reference, name),
            *(cell for entry in others for cell in _cells(entry, reference, name)),
        ]
        for name in reference.measures
    ]
    if others:
        for name in distinct_variables(reference):
            rows.append(
                figures(f"Kolmogorov: {name}", "", [entry.kolmogorov.get(name) for entry in others], ".4f")
            )
    if any(entry.cosine is not None for entry in others):
        rows.append(figures("cosine", "", [entry.cosine for entry in others], ".4f"))
    rows.append(figures("seconds", f"{first.seconds:.3f}", [entry.seconds for entry in others], ".3f"))
    below = ["! marks a measure that is more than 10% off."] * any(entry.far_off for entry in others)
    below += [f"Skipped {', '.join(names)}: {why}" for why, names in by_reason(comparison.skipped).items()]
    header = [
        "measure",
        reference.method,
        *(cell for entry in others for cell in (entry.result.method, "error")),
    ]
    above, errors = [parameters_line(reference.parameters)], range(3, len(header), 2)
    return Table(reference.title, header, rows, above=above, below=below, attached=errors)


def _draw(axes: Axes, results: list[Result], name: str) -> None:
    """Distribution functions, whose widest gap is the Kolmogorov distance."""
    sums = [np.cumsum(result.distributions.get(name, [])) for result in results]
    low = min(int(np.searchsorted(each, 1e-4)) for each in sums if len(each))
    high = max(int(np.searchsorted(each, 0.995)) for each in sums)
    # A rare second mode is just where approximations go wrong, so it stays in view.
    _, reach, foot = window(results[0].distributions[name], noisy=results[0].method != "exact")
    high = max(high, reach - 1) if foot else high
    values = np.unique(np.linspace(low, high + 1, _MOST_POINTS).astype(int))
    if high < len(sums[0]) <= high + 1:
        values = values[:-1]
    for place, (result, summed) in enumerate(zip(results, sums, strict=True)):
        if len(summed):
            axes.plot(
                values + result.minimums.get(name, 0),
                summed[np.minimum(values, len(summed) - 1)],
                label=result.method,
                marker="osD^v<>"[place] if len(values) < 16 else None,
                markersize=4 if place else 8,
                color=COLORS[place - 1] if place else "#bbbbbb",
                linestyle=DASHES[max(0, place - 1)],
                linewidth=1.6 if place else 4.5,
            )
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set(xlabel=name, ylabel="cumulative probability")


def comparison_figure(comparison: Comparison) -> Figure:
    names = list(distinct_variables(comparison.reference))[:_MOST_PANELS]
    results = [entry.result for entry in comparison.results]
    figure, panels = new_figure(
        comparison.reference.title, max(1, len(names)), columns=2 + (len(names) in (3, 5, 6))
    )
    for axes, name in zip(panels, names, strict=False):
        _draw(axes, results, name)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=min(4, len(results))
    )
    return figure
