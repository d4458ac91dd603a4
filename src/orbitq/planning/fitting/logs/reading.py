"""The steps from a table to its calls: choose columns and rows, work out times, merge legs, and check."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from orbitq.arrays import Floats, Ints
from orbitq.errors import InputError
from orbitq.planning.columns import Columns, flag
from orbitq.planning.fitting.logs import cleaning, doubts, events, labels, requests
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.logs.finding import LENGTHS, STAMPS, find_columns, refuse_intervals
from orbitq.planning.fitting.logs.legs import merge_legs
from orbitq.planning.fitting.logs.outcomes import (
    ABANDONED,
    QUEUED,
    SERVED,
    UNREAL,
    Words,
    find_outcomes,
    read_outcomes,
    settle_outcomes,
)
from orbitq.planning.fitting.logs.stages import Stages
from orbitq.planning.fitting.logs.timing import Timing
from orbitq.planning.names import says_handle_time
from orbitq.planning.reading import Reading, Unit, give_units, keep_inbound, pick_queue
from orbitq.sheets.instants import WANTED, Instants, instants, time_between
from orbitq.sheets.sheet import LeftOut, Mask, Sheet

_NEVER = r"^(0|0+:00(:00)?|0000-00-00.*|1970-01-01.00:00:00.*)$"
_LONGEST = 1e9  # seconds; a longer wait or service is a slip


@dataclass(frozen=True, eq=False)
class Log:
    """The calls in order of arrival. With `responses`, their services still include their waits.

    `names` spells the numbers of their types and priorities, `named` are the roles whose columns the user
    gave, `dated` says that the times count from 1970, and `doubtful` that day and month may be swapped.
    """

    calls: Calls
    responses: bool
    columns: dict[str, str]
    reading: Reading
    left_out: list[LeftOut]
    names: dict[int, str]
    named: set[str]
    dated: bool
    doubtful: bool

    @property
    def holds_wrap_up(self) -> bool:
        """Whether the service times include the wrap-up."""
        parts = {"wrap_up", "wrap_up_end"} & set(self.columns)
        return bool(parts) or says_handle_time(self.columns.get("service", ""))


class _Rows:
    """Which rows are still in use."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.kept = sheet, np.ones(sheet.frame.height, bool)

    def drop(self, rows: Mask, reason: str, *, faulty: bool = True) -> None:
        self.sheet.count_out(self.sheet.lines[rows & self.kept], reason, faulty=faulty)
        self.kept &= ~rows


def read_log(
    sheet: Sheet,
    *,
    given: Mapping[str, str],
    order: str | None,
    words: Words,
    unit: Unit | None,
    queue: str | None,
    servers: int | None,
) -> Log:
    """The calls in a table. `words` adds to the usual words for each outcome."""
    fault = "wrong number of cells" if sheet.separator else "unlike the other lines"
    sheet.count_out(np.array(sheet.malformed), f"malformed ({fault})", faulty=True)
    sheet.count_out(np.array(sheet.skipped), "total or remark")
    columns = find_columns(sheet, given, order)
    refuse_intervals(columns)
    has_events = events.find_events(columns)
    if has_events and "queue" in columns:  # only some events of a call may name its queue
        named = pl.col(columns["queue"]).forward_fill().backward_fill().over(columns["call"])
        sheet.frame = sheet.frame.with_columns(named)
    keep_inbound(columns)
    if queue is not None:
        pick_queue(sheet, sheet.texts(columns["queue"]) if "queue" in columns else None, queue)
    stamps = [columns[role] for role in ("arrival", *STAMPS) if role in columns]
    counted = [column for column in stamps if columns.instants(column).kind == "number"]
    give_units(columns, unit, [*counted, *(columns[role] for role in LENGTHS if role in columns)])
    arrivals = _arrivals(columns)
    if (copies := cleaning.copies(columns, arrivals.seconds)).any():
        sheet.count_out(sheet.lines[copies], "a copy of another row", faulty="call" not in columns)
        sheet.keep(~copies)
        arrivals = _arrivals(columns)
    rows = _Rows(sheet)
    rows.drop(np.isnan(arrivals.seconds), "no readable time of arrival")
    used, responses = {"arrival", "date", "outcome", "caller", "call", "event", "direction", "queue"}, False
    used |= {*labels.LABELS}
    if has_events:
        labels.find_labels(columns)
        calls = _from_events(columns, arrivals)
    else:
        find_outcomes(columns, words)
        if requests.are_requests(columns):
            calls, responses = _from_requests(columns, rows, arrivals, words, servers)
            used = used - {"call"} | {"duration", "end"}
        else:
            labels.find_labels(columns)
            calls, responses = _from_calls(columns, rows, arrivals, words, servers, used)
    calls = replace(calls, agents=labels.without_placeholders(calls.agents, calls.outcomes == SERVED))
    calls = cleaning.with_afternoons(_queued(calls, columns), columns, arrivals)
    doubts.check(calls, columns, used, arrivals, pooled=queue is None)
    if "talk" in used and "service" not in used:  # the main column of service goes by that name
        columns["service"], used = columns["talk"], used - {"talk"} | {"service"}
    chosen = columns.only(used)
    reading, dated = Reading.of(sheet, chosen), arrivals.kind == "date"
    return Log(
        calls,
        responses,
        chosen,
        reading,
        sheet.left_out,
        labels.names(columns),
        set(given),
        dated,
        arrivals.doubtful,
    )


def _arrivals(columns: Columns) -> Instants:
    role = "arrival" if "arrival" in columns else "end"
    arrivals = instants(columns.sheet, columns[role], columns.get("date"), columns.order)
    if np.isnan(arrivals.seconds).mean() > 0.5:
        columns.sheet.refuse(np.isnan(arrivals.seconds), columns[role], f"{WANTED}, or give {flag(role)}")
    return arrivals


def _from_events(columns: Columns, times: Instants) -> Calls:
    visits = events.visits(columns, times.seconds)
    rows = visits["row"].to_numpy().astype(np.int64)
    arrivals, waits, services = (visits[name].to_numpy() for name in ("arrival", "wait", "service"))
    outcomes = visits["outcome"].to_numpy().astype(np.int64)
    answers = visits["answer_row"].fill_null(-1).to_numpy().astype(np.int64)
    callers, types, priorities = (labels.ids(columns, role)[rows] for role in ("caller", "type", "priority"))
    agents = np.where(answers >= 0, labels.ids(columns, "agent")[answers], 0)
    lines, leads = columns.sheet.lines[rows], np.zeros(len(rows))
    calls = Calls(arrivals, waits, services, outcomes, callers, lines, leads, agents, types, priorities)
    return calls.take(np.argsort(arrivals, kind="stable"))


def _from_requests(
    columns: Columns, rows: _Rows, stamps: Instants, words: Words, servers: int | None
) -> tuple[Calls, bool]:
    ends = None
    if "end" in columns and "arrival" in columns:
        ends = time_between(stamps, instants(columns.sheet, columns["end"], None, columns.order))
    elif "duration" not in columns:
        columns.require("arrival", "the times of arrival")
    responses = requests.read_responses(columns, stamps.seconds, ends)
    rows.drop(np.abs(responses) >= _LONGEST, "its duration cannot be read")
    if "outcome" in columns:  # an application logs other things between its responses
        silent = np.isnan(responses) & ~columns.sheet.filled(columns["outcome"])
        rows.drop(silent, "no response, since it has neither a status nor a duration", faulty=False)
    outcomes = _outcomes(columns, rows, read_outcomes(columns, words), None)
    calls, _ = _kept(columns, rows, stamps.seconds, np.full(len(responses), np.nan), responses, outcomes)
    return requests.split_responses(calls, columns, servers)


def _from_calls(
    columns: Columns, rows: _Rows, stamps: Instants, words: Words, servers: int | None, used: set[str]
) -> tuple[Calls, bool]:
    """Adds the roles that it reads to `used`."""
    cleaning.empty_placeholders(columns)
    stated = read_outcomes(columns, words)
    bare = {*LENGTHS, *STAMPS} & set(columns) == {"duration"}
    timing = Timing(Stages(columns, stamps, stated > SERVED))
    used |= timing.used
    _drop_faults(columns, rows, timing)
    waits, services = np.maximum(timing.waits, 0), np.maximum(timing.services, 0)
    waits = np.where(stated == QUEUED, np.nan_to_num(waits) + np.nan_to_num(services), waits)
    outcomes = _outcomes(columns, rows, np.where(stated == QUEUED, ABANDONED, stated), timing.answered)
    services = np.where((outcomes == SERVED) & (services > 0), services, np.nan)
    arrivals = stamps.seconds + timing.counted("queued")
    if "arrival" not in columns:
        if not timing.used:
            columns.require("arrival", "the times of arrival")
        used.add("end")
        arrivals = arrivals - np.nan_to_num(waits) - np.nan_to_num(services - timing.counted("wrap_up"))
        columns.sheet.note(f"The arrival is '{columns['end']}' less the length of the call.")
    leads = timing.leads() if "arrival" in columns else np.zeros(len(arrivals))
    del timing
    calls, kept = _kept(columns, rows, arrivals, waits, services, outcomes)
    calls = replace(calls, leads=leads[kept])
    calls = merge_legs(calls, labels.ids(columns, "call")[kept] if "call" in columns else None, columns)
    if bare and "talk" in used and requests.shows_queueing(calls, servers):
        columns["duration"] = columns.pop("talk")
        used ^= {"talk", "duration"}
        return requests.split_responses(calls, columns, servers)
    return calls, False


def _drop_faults(columns: Columns, rows: _Rows, timing: Timing) -> None:
    sheet = rows.sheet
    for role in columns.only(timing.used):
        column, values = columns[role], timing.stages[role]
        filled = sheet.filled(column)
        unread = ~(np.abs(values) < _LONGEST) & filled
        if role in STAMPS and unread.any():
            unread &= ~sheet.texts(column).str.contains(_NEVER).fill_null(False).to_numpy()
        if unread.sum() > filled.sum() / 2:
            wanted = WANTED if role in STAMPS else "a duration such as 180, 3m or 0:03:00"
            sheet.refuse(unread, column, f"{wanted}, or give {flag(role)} another name or none")
        rows.drop(unread, f"'{column}' cannot be read")
        rows.drop(values < 0, f"'{column}' is {'before the arrival' if role in STAMPS else 'negative'}")
    slack = max([1e-5, *(timing.stages.steps[role] for role in timing.used)])
    rows.drop((timing.waits < -slack) | (timing.services < -slack), "ends before it is answered")


def _outcomes(columns: Columns, rows: _Rows, stated: Floats, answered: Mask | None) -> Floats:
    outcomes, reason = settle_outcomes(columns, stated, answered)
    rows.drop(np.isnan(outcomes), reason)
    rows.drop(outcomes == UNREAL, "not a real call", faulty=False)
    return outcomes


def _kept(
    columns: Columns, rows: _Rows, arrivals: Floats, waits: Floats, services: Floats, outcomes: Floats
) -> tuple[Calls, Ints]:
    """The rows that are in use as calls, in order of arrival, and their places in the table."""
    kept = np.flatnonzero(rows.kept)
    kept = kept[np.argsort(arrivals[kept], kind="stable")]
    _require_two(arrivals[kept], rows.sheet)
    codes, lines = np.nan_to_num(outcomes).astype(np.int64), rows.sheet.lines
    callers, *others = (labels.ids(columns, role) for role in ("caller", *labels.LABELS))
    calls = Calls(arrivals, waits, services, codes, callers, lines, np.zeros(len(codes)), *others)
    return calls.take(kept), kept


def _queued(calls: Calls, columns: Columns) -> Calls:
    """`calls` without those that hung up in the menu."""
    abandoned = calls.outcomes == ABANDONED
    in_menu = abandoned & (calls.waits == 0)
    if in_menu.any():
        columns.sheet.count_out(calls.lines[in_menu], "hung up before joining the queue")
        doubts.check_hang_ups(int(in_menu.sum()), int(abandoned.sum()), columns)
        calls = calls.take(~in_menu)
    _require_two(calls.arrivals, columns.sheet)
    return replace(calls, services=np.where(calls.services > 0, calls.services, np.nan))


def _require_two(arrivals: Floats, sheet: Sheet) -> None:
    if len(arrivals) < 2 or arrivals[0] == arrivals[-1]:
        reasons = "".join(f" Left out {entry.rows:,}: {entry.reason}." for entry in sheet.left_out)
        raise InputError(f"a rate needs calls at two or more different times.{reasons}")
