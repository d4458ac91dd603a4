"""A sweep as a table, and as lines or heat maps."""

import math
from collections import Counter
from itertools import product
from typing import Any

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import InputError
from orbitq.present.canvas import COLORS, DASHES, MUTED, Axes, Figure, log_scale, new_figure
from orbitq.present.tables import Table, cell_text, parameter_text, parameters_line
from orbitq.studies.points import PointOutcome
from orbitq.studies.sweep.result import Sweep

_MOST_ROWS = 120
_MOST_LINES = len(COLORS)
_WIDTH = 100


def _interesting(sweep: Sweep) -> list[str]:
    """The measures in the order of interest, less those that do not move, unless the user chose them."""
    if sweep.chosen:
        return sweep.shown

    def moves(name: str) -> bool:
        values = [outcome.values[name] for outcome in sweep.outcomes if name in outcome.values]
        return bool(values) and not math.isclose(min(values), max(values), rel_tol=1e-8)

    return [name for name in sweep.shown if moves(name)] or sweep.shown


def _kind(outcome: PointOutcome) -> str:
    return outcome.status if outcome.status in ("ok", "unstable") else "failed"


def sweep_table(sweep: Sweep) -> Table:
    """As many measures as fit a line, and the two ends of a long table."""
    names = _interesting(sweep)
    if not sweep.chosen:
        widths = np.cumsum([max(len(name), 9) + 2 for name in names]) + sum(
            len(name) + 2 for name in sweep.over
        )
        names = names[: max(1, int(np.searchsorted(widths, _WIDTH - 8)))]
    failures = list(dict.fromkeys(each.status for each in sweep.outcomes if _kind(each) == "failed"))
    numbers = {status: f"failed ({place})" for place, status in enumerate(failures[:5], 1)}

    def row(point: dict[str, Any], outcome: PointOutcome) -> list[str]:
        values = (cell_text(outcome.values.get(name), outcome.errors.get(name)) for name in names)
        return [*map(parameter_text, point.values()), *values, numbers.get(outcome.status, _kind(outcome))]

    header = [*sweep.columns[: len(sweep.over)], *names, "status"]
    pairs = list(zip(sweep.points, sweep.outcomes, strict=True))
    rows = [row(*pair) for pair in (pairs[:15] + pairs[-15:] if len(pairs) > _MOST_ROWS else pairs)]
    if len(rows) < len(pairs):
        rows.insert(15, ["..."] * len(header))
    kinds = Counter(map(_kind, sweep.outcomes))
    seed = "" if sweep.seed is None else f", seed {sweep.seed}"
    below = [
        f"Method: {sweep.method}{seed}. Points: {', '.join(f'{n:,} {kind}' for kind, n in kinds.items())}."
    ]
    below += [f"({place}) {status}" for place, status in enumerate(numbers, 1)]
    shortened = len(names) < len(sweep.measures) or len(rows) < len(pairs)
    hint = "--out and --json give the whole table; --measure picks columns." * shortened
    return Table(
        sweep.title, header, rows, above=[parameters_line(sweep.parameters)], below=below, labels=0, hint=hint
    )


def sweep_figure(sweep: Sweep) -> Figure:
    """A panel for each measure: lines against the parameter with most values, or a heat map of two."""
    names = _interesting(sweep)[: 12 if sweep.chosen else 4]
    sizes = [len(values) for values in sweep.over.values()]
    across = int(np.argmax(sizes))
    lines = math.prod(sizes) // sizes[across]
    varied = [place for place, size in enumerate(sizes) if size > 1]
    as_map = len(varied) == 2 and lines > 5
    if not as_map and lines > 2 * _MOST_LINES:
        raise InputError(
            f"a figure cannot show {len(varied)} parameters with this many values. Sweep one or two of them, "
            "or draw from the table."
        )
    figure, panels = new_figure(sweep.title, len(names))
    for axes, name in zip(panels, names, strict=True):
        values = np.array([each.values.get(name, math.nan) for each in sweep.outcomes]).reshape(sizes)
        errors = np.array([each.errors.get(name) or 0.0 for each in sweep.outcomes]).reshape(sizes)
        values[~np.isfinite(values)] = math.nan
        if as_map:
            _heat_map(axes, sweep, varied, name, values)
        else:
            _lines(axes, sweep, across, name, values, errors)
    if not as_map and lines > 1:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=min(lines, 4))
    elif any(outcome.status != "ok" for outcome in sweep.outcomes):
        figure.supxlabel(f"{'Gray cells' if as_map else 'Gaps'}: unstable or failed", fontsize=8, color=MUTED)
    return figure


def positions(axes: Axes, which: str, name: str, values: list[Any], even: bool = False) -> Floats:
    """Label an axis for a parameter, and give its values' places: themselves, or 0, 1, 2, ... if need be."""
    from matplotlib.ticker import MaxNLocator

    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_label_text(name)
    if all(isinstance(value, int | float) and math.isfinite(value) for value in values):
        places = np.array(values, dtype=float)
        steps = np.diff(places)
        if not even or (steps.all() and np.allclose(steps, steps[:1])):
            if not even and places.min() > 0 and places.max() > 20 * np.median(places):
                log_scale(axes, which)
            elif all(isinstance(value, int) for value in values):
                axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
            return places
    stride = -(-len(values) // 8)
    axis.set_ticks(range(0, len(values), stride), [parameter_text(value) for value in values[::stride]])
    return np.arange(len(values), dtype=float)


def spans_decades(values: Floats) -> bool:
    """Whether a linear scale would flatten most of the values."""
    known = values[np.isfinite(values)]
    return len(known) > 2 and known.min() > 0 and known.max() > 30 * np.median(known)


def _lines(axes: Axes, sweep: Sweep, across: int, name: str, values: Floats, errors: Floats) -> None:
    ranges = list(sweep.over.items())
    x = positions(axes, "x", *ranges.pop(across))
    order = np.argsort(x)
    curves, spans = (np.moveaxis(each, across, -1).reshape(-1, len(x))[:, order] for each in (values, errors))
    for place, setting in enumerate(product(*(each for _, each in ranges))):
        label = parameters_line(
            {key: at for (key, each), at in zip(ranges, setting, strict=True) if len(each) > 1}
        )
        color, dashes = COLORS[place % _MOST_LINES], DASHES[(place + place // _MOST_LINES) % len(DASHES)]
        y, span = curves[place], spans[place]
        axes.plot(
            x[order], y, color=color, linestyle=dashes, marker="o" * (len(x) <= 30), markersize=3, label=label
        )
        if sweep.seed is not None:
            axes.fill_between(x[order], y - span, y + span, color=color, alpha=0.2, linewidth=0)
    axes.update_datalim([(x.min(), 0), (x.max(), 0)], updatey=False)
    axes.autoscale_view()
    axes.set_ylabel(name)
    if spans_decades(values):
        log_scale(axes)


def _heat_map(axes: Axes, sweep: Sweep, varied: list[int], name: str, values: Floats) -> None:
    from matplotlib.ticker import FuncFormatter, NullFormatter

    ranges = list(sweep.over.items())
    x, y = (
        positions(axes, which, *ranges[place], even=True) for which, place in zip("xy", varied, strict=True)
    )
    logarithmic = spans_decades(values)
    axes.grid(False)
    axes.set_facecolor("#dddddd")
    cells = values.reshape(len(x), len(y)).T
    mesh = axes.pcolormesh(x, y, cells, norm="log" if logarithmic else None, rasterized=True)
    bar = axes.figure.colorbar(mesh, ax=axes, label=name, format=FuncFormatter(lambda value, _: f"{value:g}"))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
