"""A forecast as arrays: the start, calls, handle time and agents of each interval, in order of time."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from orbitq.arrays import Floats, Ints
from orbitq.errors import InputError
from orbitq.limits import require_memory
from orbitq.planning.columns import Columns, flag
from orbitq.planning.identities import length_text
from orbitq.planning.reading import Reading, Unit, give_units, keep_inbound, pick_queue
from orbitq.planning.staffing.forecasts import workload
from orbitq.planning.staffing.forecasts.clocks import DATED, WEEKDAY_NAMES, weekday_in, weekday_of
from orbitq.planning.staffing.forecasts.layout import LENGTHS, find_columns, queue_names
from orbitq.planning.staffing.forecasts.starts import Starts, marks_ends, read_starts
from orbitq.sheets.instants import DAY, Window, in_utc, label
from orbitq.sheets.sheet import Sheet, lines_text
from orbitq.sheets.values import numbers

USUAL_INTERVAL = 1800.0
MOST_AGENTS = 1e6


@dataclass(frozen=True, eq=False)
class Forecast:
    """The intervals of one queue after those of another.

    `follows[i]` says that interval i starts when the one before it ends, and `places[i]` names it in an
    error. `starts` are by the clock on the wall, in seconds from a midnight; they are NaN if the table has no
    times of day. Agents not given are NaN. `wrap_ups` are the part of each handle time that is wrap-up,
    or NaN where it has some of unknown length.
    """

    source: str
    queues: list[str | None]
    channels: list[str | None]
    labels: list[str]
    places: list[str]
    starts: Floats
    lengths: Floats
    follows: list[bool]
    calls: Floats
    handle_times: Floats
    wrap_ups: Floats
    agents: Floats | None
    columns: dict[str, str]
    reading: Reading
    warnings: list[str]

    @cached_property
    def first_weekday(self) -> int | None:
        """The weekday of the day from which the starts count, if that is known. Monday is 0."""
        if np.isnan(self.starts[0]):
            return None
        named = weekday_in(self.labels[0].partition(" ")[0])
        if named is not None:
            return int(named - self.starts[0] // DAY) % 7
        return weekday_of(0) if re.match(r"\d{4}-\d\d-\d\d ", self.labels[0]) else None

    @cached_property
    def period(self) -> float | None:
        """The time after which a typical day or week comes round again. Dates never do."""
        span = float((self.starts + self.lengths).max() - self.starts.min())
        if " " not in self.labels[0]:
            return DAY if span <= DAY else None
        return (
            7 * DAY if self.first_weekday is not None and self.starts[0] < DATED and span <= 7 * DAY else None
        )

    def day_name(self, day: int) -> str | None:
        """The name of a day, counted as the starts are. A forecast of one undated day has none."""
        if self.period == DAY:
            return None
        if self.first_weekday is not None:
            weekday = WEEKDAY_NAMES[(self.first_weekday + day) % 7]
            if self.starts[0] > DATED:
                return label(day * DAY, "date")[:10]
            return weekday if self.period else f"{weekday} of week {max(day, 0) // 7 + 1}"
        own = np.flatnonzero(self.starts // DAY == day)
        named = self.labels[own[0]].rpartition(" ")[0] if len(own) else ""
        return named or f"day {day - int(self.starts.min() // DAY) + 1}"

    @cached_property
    def days(self) -> list[tuple[str | None, list[int]]]:
        """The name and the intervals of each day of each queue."""
        whole = self.period == DAY or np.isnan(self.starts[0])
        groups: dict[tuple[str | None, int], list[int]] = {}
        for place, queue in enumerate(self.queues):
            groups.setdefault((queue, 0 if whole else int(self.starts[place] // DAY)), []).append(place)
        return [(None if whole else self.day_name(day), places) for (_, day), places in groups.items()]


@dataclass(frozen=True, eq=False)
class _Intervals:
    """One queue's intervals in order. Each has the share `shares[i]` of the calls in row `rows[i]`.

    `clock` is the time of day at which each starts, or NaN.
    """

    rows: Ints
    labels: list[str]
    starts: Floats
    lengths: Floats
    shares: Floats
    clock: Floats


def read_forecast(
    sheet: Sheet,
    *,
    given: Mapping[str, str],
    order: str | None,
    interval: float | None,
    handle_time: float | None,
    usual_handle_time: float | None,
    wrap_up_known: bool,
    unit: Unit | None,
    queue: str | None,
    hours: Window | None,
) -> Forecast:
    sheet.refuse_malformed()
    if sheet.export and sheet.export.holds != "intervals" and "calls" not in given:
        raise InputError(
            f"is a log ({sheet.export.title}), which lacks a forecast's columns. Name those of a log."
        )
    columns = find_columns(sheet, given, order)
    keep_inbound(columns)
    channel = columns.get("channel")
    names = _queues(columns, queue)
    wrap_up = 0.0 if handle_time is None else np.nan
    if handle_time is None and not {"handle_time", "talk"} & set(columns):
        handle_time = usual_handle_time
        if handle_time and (queue is not None or names.n_unique() > 1):
            sheet.warn(
                f"Every queue gets the model's handle time, {handle_time:.4g} s, since the forecast has "
                "none. If theirs differ, add a column of them."
            )
    give_units(columns, unit, [columns[role] for role in LENGTHS if role in columns and handle_time is None])
    used = {"start", "minute", "end", "length", "date", "agents", "direction", "queue", "channel"}
    calls = workload.offered(columns, used)
    times, wrap_ups = (
        workload.handle_times(columns, calls, used, wrap_up_known=wrap_up_known)
        if handle_time is None
        else (np.full(len(calls), handle_time), np.full(len(calls), wrap_up))
    )
    agents = _agents(sheet, columns["agents"]) if "agents" in columns else None

    groups = (
        pl.DataFrame({"queue": names}).with_row_index().group_by("queue", maintain_order=True).agg("index")
    )
    members = [np.array(rows, np.int64) for rows in groups["index"]]
    starts = [read_starts(sheet.part(rows), columns, order, interval) for rows in members]
    steps = [np.diff(np.unique(np.round(each.seconds, 3))) for each in starts if each.timed]
    least = float(np.concatenate([[np.inf], *steps]).min())
    if marks_ends(columns, starts):
        back = interval or (least if least < np.inf else USUAL_INTERVAL)
        starts = [read_starts(sheet.part(rows), columns, order, interval, back) for rows in members]
        sheet.note(f"'{columns['start']}' is the end of each interval, which starts {back / 60:g}m earlier.")
    queues, parts = [], []
    for name, rows, each in zip(groups["queue"], members, starts, strict=True):
        parts.append(_intervals(columns, rows, each, interval, least, hours, calls))
        times[rows] = _filled(columns, rows, times, calls)
        queues += [name] * len(parts[-1].rows)
    if not queues:
        raise InputError("--open: no interval lies within these hours. Correct them, or leave out --open.")
    rows = np.concatenate([part.rows for part in parts])
    lengths = np.concatenate([part.lengths for part in parts])
    shares = np.concatenate([part.shares for part in parts])
    if "calls" in columns and (per := workload.rate_unit(columns["calls"])):
        shares = lengths / per
        sheet.note(f"'{columns['calls']}' is a rate, and was multiplied by the length of each interval.")
    if in_utc(sheet, columns["start"]):
        sheet.note(f"'{columns['start']}' is in UTC, and so are the plan's hours, --open and any shifts.")
    for entry in sheet.left_out:
        sheet.note(f"Left out {entry.rows:,} row{'s' * (entry.rows > 1)}: {entry.reason}.")
    if "talk" in used:  # the main column of handle times goes by that name
        columns["handle_time"], used = columns["talk"], used - {"talk"} | {"handle_time"}
    chosen = columns.only(used)
    return Forecast(
        source=sheet.name,
        queues=queues,
        channels=sheet.texts(channel).gather(rows).to_list() if channel else [None] * len(rows),
        labels=[text for part in parts for text in part.labels],
        places=[f"line {line}" for line in sheet.lines[rows].tolist()],
        starts=_on_the_wall(parts),
        lengths=lengths,
        follows=[each for part in parts for each in _follows(part)],
        calls=calls[rows] * shares,
        handle_times=times[rows],
        wrap_ups=wrap_ups[rows],
        agents=None if agents is None else agents[rows],
        columns=chosen,
        reading=Reading.of(sheet, chosen),
        warnings=sheet.warnings,
    )


def _on_the_wall(parts: list[_Intervals]) -> Floats:
    """The starts with any change of the clock undone, and with the weekdays of all queues counted alike."""
    starts, weekdays = [], []
    for part in (part for part in parts if len(part.rows)):
        own = np.round((part.starts - part.clock) / DAY) * DAY + part.clock
        named = weekday_in(part.labels[0].partition(" ")[0])
        if named is not None and own[0] < DATED:
            weekdays.append(named)
            own += ((named - weekdays[0]) % 7 - own[0] // DAY) * DAY
        starts.append(own)
    return np.concatenate(starts)


def _queues(columns: Columns, wanted: str | None) -> pl.Series:
    """The queue of each row, once those that `--queue` does not name are left out."""
    sheet, parts = columns.sheet, queue_names(columns)
    if not parts:
        if wanted is not None:
            pick_queue(sheet, None, wanted)
        return pl.Series([None] * sheet.frame.height, dtype=pl.String)

    def joined() -> pl.Series:
        cells = [sheet.texts(part.name).fill_null("") for part in parts]
        names, name = pl.select(name=pl.concat_str(cells, separator=" / ")), pl.col("name")
        return names.select(name.first().over(name.str.to_lowercase())).to_series()  # as first spelled

    if wanted is not None:
        pick_queue(sheet, joined(), wanted, *parts)
    return joined()


def _agents(sheet: Sheet, column: str) -> Floats:
    agents = numbers(sheet, column)
    wrong = ~((agents >= 0) & (agents <= MOST_AGENTS)) & sheet.filled(column)
    sheet.refuse(wrong, column, f"a number of agents from 0 to {MOST_AGENTS:,.0f}")
    whole = np.floor(agents + 1e-9)
    if (agents > whole + 1e-9).any():
        sheet.warn(f"Fractions in '{column}' were rounded down.")
    return whole


def _filled(columns: Columns, rows: Ints, times: Floats, calls: Floats) -> Floats:
    """The handle times of one queue's rows. One that has calls but no time gets the mean, as when none was
    answered. One without calls needs none, and gets that of the last row with one."""
    own, known = times[rows], np.isfinite(times) & (calls > 0)
    if (lacking := np.isnan(own) & (calls[rows] > 0)).any():
        others = rows[known[rows]] if known[rows].any() else np.flatnonzero(known)
        own[lacking] = mean = float(np.average(times[others], weights=calls[others]))
        columns.sheet.warn(
            f"The handle time is 0 or empty in {lines_text(columns.sheet.lines[rows[lacking]])}, though "
            f"there are calls. The mean of the other rows, {mean:.4g} s, stands in."
        )
    return pl.Series(own, nan_to_null=True).forward_fill().fill_null(1).to_numpy()


def _follows(part: _Intervals) -> list[bool]:
    return [False, *(np.diff(part.starts) < part.lengths[:-1] + 1.5).tolist()][: len(part.rows)]


def _intervals(
    columns: Columns,
    rows: Ints,
    starts: Starts,
    interval: float | None,
    least: float,
    hours: Window | None,
    calls: Floats,
) -> _Intervals:
    """`least` is the least step between the starts of any queue."""
    sheet, order = columns.sheet, np.argsort(starts.seconds, kind="stable")
    rows, seconds, labels = rows[order], starts.seconds[order], [starts.labels[place] for place in order]
    gaps = np.round(np.diff(seconds), 3 if starts.timed else 12)
    if not gaps.all():
        place = int(np.argmin(gaps))
        lacking = [f"their queues ({flag('queue')})"] + ["their dates"] * bool(seconds.max() < 2 * DAY)
        raise InputError(
            f"lines {sheet.lines[rows[place]]} and {sheet.lines[rows[place + 1]]} both start at "
            f"{labels[place]}. Add their calls together, or tell them apart by a column of "
            f"{' or of '.join(lacking)}."
        )
    clock = np.full(len(rows), np.nan) if starts.clock is None else starts.clock[order]
    found = _Intervals(rows, labels, seconds, starts.lengths[order], np.ones(len(rows)), clock)
    if starts.daily and (hours or interval is None):
        return _open_days(columns, found, interval, hours)
    if interval is None and np.isfinite(found.lengths).all():
        overlaps = np.append(found.lengths[:-1] > gaps + 1.5, False) | (found.lengths <= 0)
        sheet.part(rows).refuse(overlaps, columns["start"], "an interval that ends by the start of the next")
    else:
        length = _interval(sheet, gaps if starts.timed else gaps[:0], least, interval)
        found = replace(found, lengths=np.full(len(rows), length))
    if not starts.timed:
        found = replace(found, starts=np.cumsum(found.lengths))
    if found.lengths.min() < 120:
        cause = "--interval counts seconds, so write 30m for half an hour." if interval else (
            f"If '{columns['start']}' is not in seconds, write its times as 08:30."
        )  # fmt: skip
        sheet.warn(f"An interval of {length_text(found.lengths.min())} is too short to staff for. {cause}")
    return found if hours is None else _within(columns, found, hours, calls)


def _interval(sheet: Sheet, gaps: Floats, least: float, interval: float | None) -> float:
    if len(gaps) and (interval or (len(gaps) > 2 and np.ptp(gaps) == 0)):
        least = float(gaps.min())
    if least == np.inf:
        if interval is None:
            sheet.warn(
                "The starts do not show how long an interval is, so it is 30m. Give --interval if not."
            )
        return interval or USUAL_INTERVAL
    if interval is None:
        if (len(gaps) and np.median(gaps) > 1.5 * least) or least > 3600:
            sheet.warn(
                f"An interval was taken to last {least / 60:g}m, the least step. Give --interval if not."
            )
        elif ((gaps[1:] == gaps[:-1]) & (gaps[1:] > 1.5 * least) & (gaps[1:] <= 3600)).any():
            sheet.warn(
                f"Each interval was taken to last {least / 60:g}m, though some rows are further apart. If "
                "those last longer, write each start as a range, such as 18:00-19:00."
            )
        return least
    if len(gaps) and least < interval - 1.5:
        raise InputError(
            f"rows are {least / 60:g}m apart, but --interval is {interval / 60:g}m. Correct it, or omit it."
        )
    if len(gaps) and least > interval + 1.5:
        sheet.warn(f"Rows are at least {least / 60:g}m apart, but --interval is {interval / 60:g}m.")
    return interval


def _open_days(
    columns: Columns, days: _Intervals, interval: float | None, hours: Window | None
) -> _Intervals:
    """Each day's calls, spread evenly over the opening hours."""
    sheet, steps = columns.sheet, np.diff(days.starts)
    if len(steps) > 1 and steps.min() > 6 * DAY:
        if hours is None:
            raise InputError(
                "rows are a week or more apart. Give a row for each interval, or one for each day with "
                "--open."
            )
        sheet.warn("Rows are a week or more apart, but each was taken to hold the calls of one day.")
    if hours is None:
        raise InputError(
            "has a total for each day, and staffing depends on the hours in which those calls come. Give the "
            "opening hours, as in --open 08:00-17:00, or a row for each interval."
        )
    length = (hours[1] - hours[0]) % DAY or DAY
    count = length / (interval or length)
    if count % 1:
        raise InputError(
            f"--interval: does not divide the {length / 3600:g} hours of --open. Use 15m, 30m or 1h."
        )
    require_memory(2000 * count * len(days.rows), "a plan with so many intervals")
    sheet.warn(
        "Each day's calls were spread evenly over the opening hours (--open). The busy hours need more "
        "agents than this, and the quiet ones fewer."
    )
    offsets = hours[0] + np.arange(count) * length / count
    names = [re.sub(r"[ T]\d\d?:\d\d.*", "", text) for text in days.labels]
    size = len(names) * len(offsets)
    return _Intervals(
        np.repeat(days.rows, len(offsets)),
        [f"{name} {label(offset, 'clock')}" for name in names for offset in offsets],
        np.add.outer(days.starts // DAY * DAY, offsets).ravel(),
        np.full(size, length / count),
        np.full(size, 1 / count),
        np.tile(offsets % DAY, len(names)),
    )


def _within(columns: Columns, found: _Intervals, hours: Window, calls: Floats) -> _Intervals:
    """The parts of the intervals that lie within the opening hours, each with its share of the calls."""
    if np.isnan(found.clock).any():
        raise InputError(
            f"--open: '{columns['start']}' has no times of day. Write them as 08:30, or leave out --open."
        )
    sheet, span = columns.sheet, (hours[1] - hours[0]) % DAY
    if not span:
        return found
    since_opening = (found.clock - hours[0]) % DAY
    delays = np.where(since_opening < span, 0, DAY - since_opening)
    lengths = np.clip(span - (since_opening + delays) % DAY, 0, np.maximum(found.lengths - delays, 0))
    shares, inside = lengths / found.lengths, lengths > 0
    if lost := float(calls[found.rows] @ (1 - shares)):
        where = f" ({lines_text(sheet.lines[found.rows[shares < 1]])})" * bool(sheet.lines.any())
        cut = (
            " An interval that is partly open keeps that share of its calls. If they all come while it is "
            "open, write its start as a range, such as 08:30-09:00."
        ) * bool((inside & (shares < 1)).any())
        sheet.warn(
            f"{round(lost, 1):,.10g} calls outside the hours of --open{where} are not staffed for.{cut}"
        )
    clock = (found.clock + delays) % DAY
    labels = [
        re.sub(r"\d\d?:\d\d.*", label(time, "clock"), text) if delay else text
        for text, time, delay, kept in zip(found.labels, clock, delays, inside, strict=True)
        if kept
    ]
    arrays = (found.starts + delays, lengths, found.shares * shares, clock)
    return _Intervals(found.rows[inside], labels, *(each[inside] for each in arrays))
