"""A forecast as arrays: the start, calls, handle time and agents of each interval, in order of time."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from orbitq.arrays import Floats, Ints
from orbitq.errors import InputError
from orbitq.planning.columns import Columns
from orbitq.planning.reading import Reading, Unit, give_units, keep_inbound, pick_queue
from orbitq.planning.staffing.forecasts import workload
from orbitq.planning.staffing.forecasts.clocks import DATED, WEEKDAY_NAMES, weekday_in, weekday_of
from orbitq.planning.staffing.forecasts.intervals import (
    USUAL_INTERVAL,
    follows_on,
    on_the_wall,
    place_intervals,
)
from orbitq.planning.staffing.forecasts.layout import LENGTHS, find_columns, queue_names
from orbitq.planning.staffing.forecasts.starts import marks_ends, read_starts
from orbitq.sheets.instants import DAY, Window, in_utc, label
from orbitq.sheets.sheet import Sheet, lines_text
from orbitq.sheets.values import numbers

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
        parts.append(place_intervals(columns, rows, each, interval, least, hours, calls))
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
        starts=on_the_wall(parts),
        lengths=lengths,
        follows=[each for part in parts for each in follows_on(part)],
        calls=calls[rows] * shares,
        handle_times=times[rows],
        wrap_ups=wrap_ups[rows],
        agents=None if agents is None else agents[rows],
        columns=chosen,
        reading=Reading.of(sheet, chosen),
        warnings=sheet.warnings,
    )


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
    """The handle times of one queue's rows.

    A row that has calls but no time, as when none was answered, gets the mean. One without calls needs none,
    and gets that of the last row with one.
    """
    own, known = times[rows], np.isfinite(times) & (calls > 0)
    if (lacking := np.isnan(own) & (calls[rows] > 0)).any():
        others = rows[known[rows]] if known[rows].any() else np.flatnonzero(known)
        own[lacking] = mean = float(np.average(times[others], weights=calls[others]))
        columns.sheet.warn(
            f"The handle time is 0 or empty in {lines_text(columns.sheet.lines[rows[lacking]])}, though "
            f"there are calls. The mean of the other rows, {mean:.4g} s, stands in."
        )
    return pl.Series(own, nan_to_null=True).forward_fill().fill_null(1).to_numpy()
