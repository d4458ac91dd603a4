"""The tables and the figure of a fit."""

from pathlib import PurePath

import numpy as np

from orbitq.arrays import Floats
from orbitq.planning.fitting.classes import CallClass
from orbitq.planning.fitting.estimating import Check
from orbitq.planning.fitting.fitted import Fit
from orbitq.planning.fitting.hours import Profile
from orbitq.planning.fitting.lengths import Service
from orbitq.planning.fitting.model_file import model_advice
from orbitq.planning.fitting.patience import Patience
from orbitq.present.canvas import COLORS, Axes, Figure, log_scale, new_figure
from orbitq.present.tables import Table, error_text, value_text
from orbitq.sheets.sheet import LeftOut

_UNITS = {"arrival_rate": "per s", "mean_agents": ""}  # other means are seconds
_TITLES = {
    "arrivals": "Arrivals",
    "service": "Service",
    "patience": "Patience",
    "redial_delay": "Redial delay",
}


def _short(value: float) -> str:
    return f"{value:.3g}" if value < 999 else f"{value:.0f}"


def left_out_lines(left_out: list[LeftOut]) -> list[str]:
    """A line for each reason to leave out rows."""
    return [
        f"  {entry.rows:,}: {entry.reason} (line{'s' * (entry.rows > 1)} "
        f"{', '.join(map(str, entry.lines[:3]))}{', ...' * (entry.rows > 3)})"
        for entry in left_out
    ]


def fit_tables(fit: Fit) -> list[Table]:
    parts, bursts = fit._parts, fit._parts.bursts
    above = fit.reading.lines(fit.columns)
    above.append(f"Used {fit.rows:,} rows and left out {sum(entry.rows for entry in fit.left_out):,}.")
    above += left_out_lines(fit.left_out)
    within = f" within {parts.window}" if parts.window else ""
    below = [
        "Errors are 95% half-widths.",
        f"Arrivals: {bursts.verdict} (SCV of gaps {_short(bursts.gap_scv)}), "
        f"in {_short(parts.open_time / 3600)} open hours{within}.",
    ]
    for phase, (multiple, stay) in enumerate(zip(bursts.multiples, bursts.stays, strict=False), 1):
        below.append(
            f"  MMPP phase {phase}: {_short(multiple.value)} ± {error_text(multiple.error)} times the "
            f"mean rate, for {_short(stay.value)} ± {_short(stay.error or 0)} s at a time"
        )
    if parts.redials:
        below.append(f"Redials: {parts.redials:,} calls, taken out of the arrivals.")
    if service := parts.behavior.service:
        below.append(f"Service: {service.name}.")
    if parts.duty:
        below.append(f"Agents: {parts.duty.agents:,}, in {parts.duty.shifts:,} shifts.")
    if parts.missing:
        below.append(f"For a model, give {' and '.join(parts.missing)}.")
    rows = [
        (name, _UNITS.get(name, "s" * name.startswith("mean_")), value_text(each), error_text(each.error))
        for name, each in fit.estimates.items()
    ]
    header = ("estimate", "unit", "value", "error")
    hint = "" if parts.missing else " ".join(model_advice(parts))
    tables = [Table(f"Fit to {fit.source}", header, rows, above, below, labels=2, hint=hint)]
    tables += [_class_table(parts.behavior.classes)] if parts.behavior.classes else []
    return tables + [_check_table(name, check) for name, check in parts.checks.items() if len(check.points)]


def _class_table(classes: list[CallClass]) -> Table:
    def shown(law: Service | Patience | None) -> str:
        return f"{_short(law.mean.value)} ± {float(f'{law.mean.error:.2g}'):g}" if law else "as for all"

    rows = [
        (
            each.label[:40],
            each.name,
            f"{each.share.value:.1%}",
            str(each.priority),
            shown(each.service),
            shown(each.patience),
        )
        for each in classes
    ]
    header = ("Class", "name", "share", "priority", "service (s)", "patience (s)")
    return Table("", header, rows, labels=2)


def _check_table(name: str, check: Check) -> Table:
    if name == "arrivals":
        header = ["Arrivals: variance / mean in", *(f"{_short(length)} s" for length in check.points)]
    else:
        header = [f"{_TITLES[name]}: quantile (s)", *(f"{share:.0%}" for share in check.points)]
    fitted = "fit (poor)" if check.complaint else "fit"
    return Table("", header, [["log", *map(_short, check.observed)], [fitted, *map(_short, check.fitted)]])


def fit_figure(fit: Fit) -> Figure:
    checks = {name: check for name, check in fit._parts.checks.items() if len(check.points)}
    profile, duty = fit._parts.profile, fit._parts.duty
    count = 1 + bool(duty) + len(checks)
    figure, panels = new_figure(f"Fit to {PurePath(fit.source).name}", count, 3 if count > 4 else 2)
    rates, errors = 3600 * profile.rates, 3600 * profile.errors
    edges = _draw_by_time(panels[0], profile, rates)
    panels[0].stairs(
        rates + errors, edges, baseline=np.maximum(rates - errors, 0), fill=True, alpha=0.25, color=COLORS[0]
    )
    panels[0].set(title="First attempts, with 95% band", ylabel="Per hour", ylim=(0, None))
    if duty:
        _draw_by_time(panels[1], profile, duty.profile)
        panels[1].set(title="Agents on duty", ylabel="Mean number", ylim=(0, None))
    for axes, (name, check) in zip(panels[count - len(checks) :], checks.items(), strict=True):
        if name == "arrivals":
            observed, fitted = (check.points, check.observed), (check.points, check.fitted)
            axes.set(xlabel="Length of time (s)", ylabel="Variance / mean of counts")
            log_scale(axes, "x")
        else:
            observed, fitted = (check.observed, 100 * check.points), (check.fitted, 100 * check.points)
            axes.set(xlabel="Time (s)", ylabel="Share that is shorter (%)")
            axes.set_xlim(0, 1.05 * max(check.observed.max(), check.fitted.max()))
        axes.plot(*fitted, color=COLORS[1], marker=".", label="Fit")
        axes.plot(*observed, "o", color=COLORS[0], markerfacecolor="none", label="Log")
        axes.set_ylim(0, 1.15 * axes.get_ylim()[1] if name == "arrivals" else None)
        axes.set_title(_TITLES[name] + " (poor fit)" * bool(check.complaint))
        axes.legend(loc="best" if name == "arrivals" else "lower right")
    return figure


def _draw_by_time(axes: Axes, profile: Profile, values: Floats) -> Floats:
    """Draw a value for each step of the profile. The steps' edges are returned, in minutes."""
    from matplotlib.ticker import FuncFormatter, MultipleLocator

    edges = np.append(profile.starts, profile.starts[-1] + profile.interval) / 60
    axes.stairs(values, edges, baseline=None, color=COLORS[0], linewidth=1.6)
    tick = next(step for step in (1, 2, 5, 15, 30, 60, 120, 240, 360) if edges[-1] - edges[0] <= 5 * step)
    axes.xaxis.set_major_locator(MultipleLocator(tick))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda time, _: f"{time // 60 % 24:02.0f}:{time % 60:02.0f}")
    )
    axes.set_xlabel("Time of day")
    return edges
