"""The tables and the figure of a backtest."""

from pathlib import PurePath
from typing import Any

import numpy as np

from orbitq.arrays import Floats
from orbitq.planning.backtest.result import Backtest
from orbitq.planning.backtest.scores import FEWEST_CALLS, MEASURES
from orbitq.present.canvas import COLORS, MUTED, Axes, Figure, new_figure
from orbitq.present.results.fits import left_out_lines
from orbitq.present.tables import Table

_MODELS = {"predicted": "orbitq", "erlang_a": "Erlang A", "erlang_c": "Erlang C"}
_SCALES = {"abandon_probability": 100, "mean_wait": 1}
_AXES = {"abandon_probability": "Abandoned (%)", "mean_wait": "Mean wait (s)"}


def _cell(values: dict[str, Any], measure: str, sign: str = "") -> str:
    value = values[measure]
    return "-" if value is None else f"{_SCALES[measure] * value:{sign}.{int(measure != 'mean_wait')}f}"


def backtest_tables(test: Backtest) -> list[Table]:
    above = test.reading.lines(test.columns)
    if test.left_out:
        above += [
            f"Left out {sum(entry.rows for entry in test.left_out):,} rows.",
            *left_out_lines(test.left_out),
        ]
    above.append(f"Fitted to {test.fitted}.")
    return [_error_table(test, above), *(_day_table(test, measure) for measure in MEASURES)]


def _error_table(test: Backtest, above: list[str]) -> Table:
    cells = [(test.errors[period], measure) for measure in MEASURES for period in ("days", "hours")]
    names = _MODELS | {"chance": "chance alone"}
    rows = [
        [name, *(_cell(errors[key], measure) for errors, measure in cells)] for key, name in names.items()
    ]
    rows.append(["orbitq's bias", *(_cell(errors["bias"], measure, "+") for errors, measure in cells)])
    shares = [errors["covered"][measure] for errors, measure in cells]
    rows.append(["within its interval", *("-" if share is None else f"{share:.0%}" for share in shares)])
    days, hours = test.errors["days"], test.errors["hours"]
    below = [
        f"Abandonment is in percentage points, and waits are in seconds. Days counted: {days['count']:,}. "
        f"Hours counted: {hours['count']:,}.",
        "Chance alone is the error that the model would still have if it were exactly right.",
    ]
    if days["erlang_c_unstable"] or hours["erlang_c_unstable"]:
        below.append(
            f"Erlang C has no steady state in {hours['erlang_c_unstable']:,} of these hours, so its error "
            f"in the wait rests on only {days['count'] - days['erlang_c_unstable']:,} of the "
            f"{days['count']:,} days and {hours['count'] - hours['erlang_c_unstable']:,} of the "
            f"{hours['count']:,} hours. It cannot be compared with the others."
        )
    header = ("Mean absolute error", "abandonment by day", "by hour", "wait by day", "by hour")
    return Table(f"Backtest of {test.source}", header, rows, above, below)


def _day_table(test: Backtest, measure: str) -> Table:
    rows = [
        [
            day["date"],
            f"{day['calls']:,}",
            f"{day['agents']:.1f}",
            *(_cell(day[key], measure) for key in ("actual", "predicted")),
            f"{_cell(day['low'], measure)} to {_cell(day['high'], measure)}",
            *(_cell(day[key], measure) for key in ("erlang_a", "erlang_c")),
        ]
        for day in test.days
    ]
    header = (_AXES[measure], "calls", "agents", "actual", "orbitq", "95% interval", "Erlang A", "Erlang C")
    return Table(
        "", header, rows, hint="For each hour, give --out FILE or --json." * (measure == MEASURES[-1])
    )


def _values(rows: list[dict[str, Any]], key: str, measure: str) -> Floats:
    return _SCALES[measure] * np.array([row[key][measure] for row in rows], float)


def backtest_figure(test: Backtest) -> Figure:
    figure, panels = new_figure(f"Backtest of {PurePath(test.source).name}", 4, 2)
    fewest = min(FEWEST_CALLS, max(hour["calls"] for hour in test.hours))
    hours = [hour for hour in test.hours if hour["calls"] >= fewest]
    for measure, by_day, by_hour in zip(MEASURES, panels[:2], panels[2:], strict=True):
        _draw_days(by_day, test.days, measure)
        _draw_hours(by_hour, hours, measure)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _draw_days(axes: Axes, days: list[dict[str, Any]], measure: str) -> None:
    places = np.arange(len(days))
    actual, predicted, low, high, erlang_a, erlang_c = (
        _values(days, key, measure) for key in ("actual", "predicted", "low", "high", "erlang_a", "erlang_c")
    )
    axes.plot(places, actual, "o", color="black", markersize=3.5, zorder=4, label="Actual")
    axes.bar(places, high - low, 0.7, low, color=COLORS[0], alpha=0.22, linewidth=0)
    axes.plot(places, predicted, "_", color=COLORS[0], markeredgewidth=2, label="orbitq, with 95% interval")
    axes.plot(places, erlang_a, "^", color=COLORS[1], markersize=3, label="Erlang A")
    axes.plot(places, erlang_c, "x", color=COLORS[2], markersize=4, label="Erlang C")
    # Near overload, Erlang C's waits would flatten all else.
    top = 1.1 * np.nanmax([actual, high, erlang_a]) or 1
    ticks = places[:: -(-len(days) // 5)]
    axes.set_xticks(
        ticks, [date[5:] if "-" in date else date for date in (days[each]["date"] for each in ticks)]
    )
    axes.set(title="By day", ylabel=_AXES[measure], ylim=(-0.03 * top, top))


def _draw_hours(axes: Axes, hours: list[dict[str, Any]], measure: str) -> None:
    actual, predicted, erlang_a = (
        _values(hours, key, measure) for key in ("actual", "predicted", "erlang_a")
    )
    top = 1.05 * np.nanmax([actual, predicted, erlang_a]) or 1
    axes.plot([0, top], [0, top], color=MUTED, linewidth=0.8)
    axes.plot(erlang_a, actual, "^", color=COLORS[1], markersize=3, alpha=0.45, markeredgewidth=0)
    axes.plot(predicted, actual, "o", color=COLORS[0], markersize=3, alpha=0.6, markeredgewidth=0)
    unit = _AXES[measure].split()[-1]
    axes.set(
        title="By hour", xlabel=f"Predicted {unit}", ylabel=f"Actual {unit}", xlim=(0, top), ylim=(0, top)
    )
