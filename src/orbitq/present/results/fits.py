"""The tables and the figure of a fit."""

from pathlib import PurePath

import numpy as np

from orbitq.planning.fitting.estimating import Check
from orbitq.planning.fitting.fitted import Fit
from orbitq.planning.fitting.hours import Profile
from orbitq.present.canvas import COLORS, Axes, Figure, log_scale, new_figure
from orbitq.present.tables import Table, error_text, value_text

_UNITS = {"arrival_rate": "per s", "mean_service": "s", "mean_patience": "s", "mean_redial_delay": "s"}
_TITLES = {
    "arrivals": "Arrivals",
    "service": "Service",
    "patience": "Patience",
    "redial_delay": "Redial delay",
}


def _short(value: float) -> str:
    return f"{value:.3g}" if value < 999 else f"{value:.0f}"


def fit_tables(fit: Fit) -> list[Table]:
    parts, bursts = fit._parts, fit._parts.bursts
    above = fit.reading.lines(fit.columns)
    above.append(f"Used {fit.rows:,} rows and left out {sum(entry.rows for entry in fit.left_out):,}.")
    for entry in fit.left_out:
        lines = ", ".join(map(str, entry.lines[:3])) + ", ..." * (entry.rows > 3)
        above.append(f"  {entry.rows:,}: {entry.reason} (line{'s' * (entry.rows > 1)} {lines})")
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
    if parts.service:
        below.append(f"Service: {parts.service.name}.")
    if parts.missing:
        below.append(f"For a model, give {' and '.join(parts.missing)}.")
    rows = [
        (name, _UNITS.get(name, ""), value_text(each), error_text(each.error))
        for name, each in fit.estimates.items()
    ]
    header = ("estimate", "unit", "value", "error")
    tables = [Table(f"Fit to {fit.source}", header, rows, above, below, labels=2)]
    return tables + [_check_table(name, check) for name, check in parts.checks.items() if len(check.points)]


def _check_table(name: str, check: Check) -> Table:
    if name == "arrivals":
        header = ["Arrivals: variance / mean in", *(f"{_short(length)} s" for length in check.points)]
    else:
        header = [f"{_TITLES[name]}: quantile (s)", *(f"{share:.0%}" for share in check.points)]
    fitted = "fit (poor)" if check.complaint else "fit"
    return Table("", header, [["log", *map(_short, check.observed)], [fitted, *map(_short, check.fitted)]])


def fit_figure(fit: Fit) -> Figure:
    checks = {name: check for name, check in fit._parts.checks.items() if len(check.points)}
    columns = 3 if len(checks) > 3 else 2
    figure, panels = new_figure(f"Fit to {PurePath(fit.source).name}", 1 + len(checks), columns)
    _draw_profile(panels[0], fit._parts.profile)
    for axes, (name, check) in zip(panels[1:], checks.items(), strict=True):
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


def _draw_profile(axes: Axes, profile: Profile) -> None:
    from matplotlib.ticker import FuncFormatter, MultipleLocator

    edges = np.append(profile.starts, profile.starts[-1] + profile.interval) / 60
    rates, errors = 3600 * profile.rates, 3600 * profile.errors
    axes.stairs(
        rates + errors, edges, baseline=np.maximum(rates - errors, 0), fill=True, alpha=0.25, color=COLORS[0]
    )
    axes.stairs(rates, edges, baseline=None, color=COLORS[0], linewidth=1.6)
    tick = next(step for step in (1, 2, 5, 15, 30, 60, 120, 240, 360) if edges[-1] - edges[0] <= 5 * step)
    axes.xaxis.set_major_locator(MultipleLocator(tick))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda time, _: f"{time // 60 % 24:02.0f}:{time % 60:02.0f}")
    )
    axes.set(title="First attempts, with 95% band", xlabel="Time of day", ylabel="Per hour", ylim=(0, None))
