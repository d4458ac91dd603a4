"""Measures over time, as a table and as a figure."""

import numpy as np

from orbitq.arrays import Floats
from orbitq.dynamics.trajectory import Trajectory
from orbitq.present.canvas import COLORS, Axes, Figure, new_figure
from orbitq.present.tables import Table, error_text, parameters_line, value_text
from orbitq.result import Estimate

_MOST_PANELS = 12
_MARKED = 30  # up to this many times are marked on a curve


def trajectory_table(trajectory: Trajectory) -> Table:
    """A row for each time. Passage times, which do not change, stand below."""
    columns = [
        [f"{value:.10g}" for value in each] for each in (trajectory.times, *trajectory.scheduled.values())
    ]
    columns += [list(map(_cell, trajectory[name], trajectory.errors[name])) for name in trajectory.shown]
    estimates = {name: Estimate(trajectory[name][0], trajectory.errors[name][0]) for name in trajectory.fixed}
    below = [
        f"{name} = {value_text(each)} (error {error_text(each.error)})" for name, each in estimates.items()
    ]
    states, misplaced = (trajectory.diagnostics[key] for key in ("states", "probability_misplaced"))
    below.append(
        f"Method: exact (up to {states:,} state{'s' * (states > 1)} at a time; a probability of at most "
        f"{error_text(misplaced)} is misplaced)."
    )
    hidden = len(trajectory.measures) - len(trajectory.shown) - len(trajectory.fixed)
    hint = f"For {hidden} more measure{'s' * (hidden > 1)}, use --measure, --json or --out." * bool(hidden)
    constant = {
        name: value for name, value in trajectory.parameters.items() if name not in trajectory.scheduled
    }
    header = ("time", *trajectory.scheduled, *trajectory.shown)
    rows = list(zip(*columns, strict=True))
    return Table(
        trajectory.title, header, rows, above=[parameters_line(constant)], below=below, hint=hint, labels=0
    )


def _cell(value: float, error: float) -> str:
    """Six digits, or as many of them as the error supports."""
    if np.isnan(value):
        return "-"
    if abs(value) < error < np.inf:
        return "0" if error < 1e-6 else f"{value:.2g}"
    return value_text(Estimate(value, error)) if error > 1e-6 * abs(value) else f"{value:.6g}"


def trajectory_figure(trajectory: Trajectory) -> Figure:
    """A panel for each scheduled parameter and each measure that is shown, unless it is 0 throughout."""
    names = [name for name in trajectory.shown or trajectory.fixed if np.isfinite(trajectory[name]).any()]
    names = [name for name in names if trajectory[name].any()] or names
    curves = [(name, values, True) for name, values in trajectory.scheduled.items()]
    curves = (curves + [(name, trajectory[name], False) for name in names])[:_MOST_PANELS]
    figure, panels = new_figure(
        trajectory.title, max(1, len(curves)), 3 if len(curves) in (3, 5, 6, 9) else 2
    )
    for axes, (name, values, scheduled) in zip(panels, curves, strict=False):
        _draw(axes, trajectory.times, values, scheduled)
        axes.set(xlabel="time", ylabel=name)
    return figure


def _draw(axes: Axes, times: Floats, values: Floats, scheduled: bool) -> None:
    if scheduled:
        axes.step(times, values, where="post", color=COLORS[1])
    else:
        axes.plot(times, values, marker="o" if len(times) <= _MARKED else "", markersize=3)
    axes.margins(x=0.02)
    finite = values[np.isfinite(values)]
    if len(finite) and finite.min() >= 0 < finite.max():
        axes.set_ylim(-0.02 * finite.max(), 1.06 * finite.max())
    elif len(finite) and not finite.any():
        axes.set_ylim(-0.02, 1.06)
