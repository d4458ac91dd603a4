"""Derivatives as a table, and elasticities as bars."""

from orbitq.errors import InputError
from orbitq.present.canvas import COLORS, Figure, new_figure
from orbitq.present.tables import Table, by_reason, cell_text, error_text, parameters_line
from orbitq.studies.sensitivity.result import Sensitivity

_MOST_BARS = 12


def _moving(result: Sensitivity, measure: str) -> list[str]:
    """The parameters in which a measure's derivative is more than its error."""
    return [
        name
        for name, slope in result.derivatives[measure].items()
        if abs(slope) > result.errors[measure][name]
    ]


def sensitivity_table(result: Sensitivity) -> Table:
    """A row for each derivative that is not 0."""
    rows, zeros = [], 0
    for measure, slopes in result.derivatives.items():
        moving = _moving(result, measure)
        zeros += len(slopes) - len(moving)
        for place, name in enumerate(moving):
            error = result.errors[measure][name]
            numbers = (
                cell_text(slopes[name], error),
                error_text(error),
                cell_text(result.elasticities[measure][name]),
            )
            rows.append(("" if place else measure, name, *numbers))
    below = ["An elasticity is the percent by which a measure moves for 1% more of a parameter."]
    below += ["Derivatives that are 0 within their error are not listed."] * bool(zeros)
    below += [f"Left out: {', '.join(names)}: {why}" for why, names in by_reason(result.skipped).items()]
    header = ("measure", "parameter", "derivative", "error", "elasticity")
    return Table(
        result.title, header, rows, above=[parameters_line(result.parameters)], below=below, labels=2
    )


def sensitivity_figure(result: Sensitivity) -> Figure:
    """For the most telling measures, the parameters in the order of their elasticities."""
    bars = {
        measure: {
            name: size for name in _moving(result, measure) if (size := result.elasticities[measure][name])
        }
        for measure in result.shown
    }
    measures = [measure for measure in bars if bars[measure]][:4]
    if not measures:
        raise InputError("no measure moves with a parameter, so there is nothing to draw.")
    figure, panels = new_figure(result.title, len(measures))
    for axes, measure in zip(panels, measures, strict=True):
        ranked = sorted(bars[measure].items(), key=lambda bar: abs(bar[1]))[-_MOST_BARS:]
        names, sizes = [name for name, _ in ranked], [size for _, size in ranked]
        drawn = axes.barh(names, sizes, height=0.6, color=[COLORS[size > 0] for size in sizes])
        axes.bar_label(drawn, fmt="%.3g", padding=3, fontsize=8)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.use_sticky_edges = False
        axes.margins(x=0.25)
        spare = max(0, 4 - len(names)) / 2 + 0.6
        axes.set_ylim(-spare, len(names) - 1 + spare)
        axes.grid(False, axis="y")
        axes.set_xlabel(f"elasticity of {measure}")
    return figure
