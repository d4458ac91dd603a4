"""A typical week of first attempts, from a log with a row for each call."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Ints
from orbitq.errors import InputError
from orbitq.planning.columns import flag
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.logs.finding import find_columns
from orbitq.planning.fitting.logs.outcomes import ABANDONED, SERVED
from orbitq.planning.fitting.logs.reading import Log, read_log
from orbitq.planning.fitting.redial_estimation import fit_redials
from orbitq.planning.names import LOG
from orbitq.planning.reading import Unit, open_table
from orbitq.planning.staffing.credibility import credible
from orbitq.planning.staffing.forecasts.clocks import DATED, WEEKDAY_NAMES, weekday_of
from orbitq.planning.staffing.forecasts.days import typical_days
from orbitq.sheets.instants import DAY, in_utc, label
from orbitq.sheets.reading import Source
from orbitq.sheets.sheet import Mask, Sheet, key
from orbitq.sheets.values import resolution


@dataclass(frozen=True, eq=False)
class History:
    """`forecast` has the columns of a forecast, with the `notes` on how it was made from the `log`."""

    forecast: dict[str, Any]
    log: Log
    notes: list[str]


def as_log(source: Source, given: Mapping[str, str], order: str | None, format: str | None) -> Sheet | None:
    """The table, if it has a row for each call: it is a known log, or its times follow no step."""
    try:
        sheet = open_table(source, LOG, given, format)
        if sheet.export or "arrival" in given:
            return (
                sheet if "arrival" in given or (sheet.export and sheet.export.holds != "intervals") else None
            )
        columns = find_columns(sheet, given, order)
        times = columns.instants(columns.get("arrival") or columns["end"]).seconds
    except InputError:  # it is no log, so what is wrong with it as a forecast will be said
        return None
    steps = np.diff(np.unique(times[np.isfinite(times)]))
    counts = [each for each in columns.free if key(each) in ("calls", "volume", "offered", "callsoffered")]
    if counts or len(steps) < 5 or resolution(steps) >= 300 or (steps == np.median(steps)).mean() > 0.9:
        return None
    return open_table(source, LOG, given, format)  # afresh, since finding the columns may rewrite them


def read_history(
    sheet: Sheet,
    *,
    given: Mapping[str, str],
    order: str | None,
    interval: float,
    unit: Unit | None,
    queue: str | None,
    usual_handle_time: float | None,
    timed: bool,
) -> History:
    """The mean first attempts by weekday and interval. With `timed`, also their handle time.

    A model's `usual_handle_time` stands in for that, unless one `queue` is picked and has times of its own.
    """
    if interval % 60 or DAY % interval:
        raise InputError("--interval: does not divide a day into whole minutes. Use 15m, 30m or 1h.")
    progress.report("Reading the log")
    words: Any = {SERVED: [], ABANDONED: []}
    log = read_log(sheet, given=given, order=order, words=words, unit=unit, queue=queue, servers=None)
    calls, size = log.calls, round(DAY / interval)
    first = _first_attempts(calls, sheet)
    dates, slots = np.divmod((calls.arrivals // interval).astype(np.int64), size)
    dated, days = calls.arrivals[0] > DATED, np.unique(dates)
    kinds = np.array([weekday_of(day) if dated else 0 for day in days.tolist()])
    counts, seen = np.zeros((2, 7, size))
    typical, places = typical_days(calls.arrivals, days, kinds, sheet), np.searchsorted(days, dates)
    counted = first & typical[places]
    np.add.at(counts, (kinds[places[counted]], slots[counted]), 1)
    np.add.at(seen, kinds[typical], _logged_shares(calls.arrivals, days, interval)[typical])
    days, kinds = days[typical], kinds[typical]
    rates = counts / np.maximum(seen, 1e-9)
    cells = [
        (kind, slot)
        for kind in range(7)
        if len(busy := np.flatnonzero(counts[kind]))
        for slot in range(busy[0], busy[-1] + 1)
    ]
    forecast: dict[str, Any] = {
        "start": [
            f"{WEEKDAY_NAMES[kind]} " * bool(dated) + label(slot * interval, "clock") for kind, slot in cells
        ],
        "calls": [float(rates[cell]) for cell in cells],
    }
    own = calls.services[calls.services >= 1e-9]
    if timed and usual_handle_time:
        known = len(own) > 0 and not log.responses
        timed = known and queue is not None
        if (
            known
            and not timed
            and abs(own.mean() - usual_handle_time)
            > max(0.1 * usual_handle_time, 3 * own.std() / np.sqrt(len(own)))
        ):
            sheet.warn(
                f"The handle time is the model's, {usual_handle_time:.4g} s, though the log's is "
                f"{own.mean():.4g} s. To use the log's, fit the model to it, or give --handle-time."
            )
    if timed:
        times = _handle_times(log, slots, size, sheet)
        forecast["handle_time"] = [float(times[slot]) for _, slot in cells]
    note = (
        f"The calls are the mean first attempts by {'weekday and ' * bool(dated)}interval, over "
        f"{len(days):,} day{'s' * (len(days) > 1)} of the log. Of {len(first):,} calls, "
        f"{(~first).sum():,} were redials."
    )
    if (repeats := int(np.bincount(kinds)[np.unique(kinds)].min())) < 3:
        sheet.warn(
            f"The log has only {repeats} of some {'weekdays' if dated else 'days'}, so the calls by interval "
            "are partly chance. A log of four weeks or more gives a steadier plan."
        )
    if in_utc(sheet, column := log.columns.get("arrival") or log.columns["end"]):
        sheet.warn(
            f"'{column}' is in UTC, and so are the plan's days and hours, --open and any shifts. For local "
            "time, export the log in that."
        )
    return History(forecast, log, [note])


def _first_attempts(calls: Calls, sheet: Sheet) -> Mask:
    unserved = bool((calls.outcomes != SERVED).any())
    redials = fit_redials(calls) if unserved else None
    if not unserved:
        sheet.warn(
            "Every call in the log was answered. If it leaves out those that were abandoned, the plan may be "
            "too small: export them too."
        )
    elif redials is None:
        sheet.warn(
            "Redials count as first attempts here, so the plan may be too large: to tell them apart takes "
            f"caller ids ({flag('caller')}) on the calls that were not served."
        )
    return redials.first if redials else np.ones(len(calls.arrivals), bool)


def _logged_shares(arrivals: Floats, days: Ints, interval: float) -> Floats:
    """The share of each interval of each day that the log spans. An export may start or end at any time.

    Where calls come early in the first day, or late in the last, as they do on other days, the day is whole.
    """
    edges = days[:, None] * DAY + np.arange(0, DAY + 1, interval)
    gaps = np.diff(arrivals)
    # The log is taken to reach beyond its first and last calls by a long pause between calls.
    reach = [5 * float(np.median(near)) if len(near) else interval for near in (gaps[:20], gaps[-20:])]
    since, until = arrivals[0] - reach[0], arrivals[-1] + reach[1]
    clock = arrivals % DAY
    inner = clock[(arrivals // DAY > days[0]) & (arrivals // DAY < days[-1])]
    if len(inner) and (inner < clock[0]).mean() < 0.01:
        since = -np.inf
    if len(inner) and (inner > clock[-1]).mean() < 0.01:
        until = np.inf
    shares = np.diff(np.clip(edges, since, until), axis=1) / interval
    return np.where(shares > 0, np.maximum(shares, 0.25), 0)


def _handle_times(log: Log, slots: Ints, size: int, sheet: Sheet) -> Floats:
    """By the time of day, as far as the log shows a difference beyond chance."""
    timed = log.calls.services >= 1e-9
    if not timed.any():
        raise InputError(
            f"has no service times. Give --handle-time, or name their column with {flag('service')}."
        )
    if log.responses:
        sheet.warn("The log's times include any wait, so the plan may be too large. Give --handle-time.")
    services = log.calls.services[timed]
    counts = np.bincount(slots[timed], minlength=size)
    with np.errstate(divide="ignore", invalid="ignore"):
        times = credible(np.bincount(slots[timed], services, size) / counts, (services.var() + 1e-9) / counts)
    return times * services.sum() / (times @ counts)
