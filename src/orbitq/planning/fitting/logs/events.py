"""Logs with a row for each event, such as Asterisk's queue_log, in which a call is a run of rows."""

import numpy as np
import polars as pl

from orbitq.arrays import Floats
from orbitq.planning.columns import Columns
from orbitq.planning.fitting.logs.outcomes import ABANDONED, BLOCKED, DIVERTED, SERVED
from orbitq.sheets.sheet import key
from orbitq.sheets.values import each_distinct

_ARRIVES, _QUEUES, _ANSWERED, _ENDS, _WRAPPED, _ABANDONS, _DIVERTED, _BLOCKED = range(8)
_EVENTS = {
    word: event
    for event, words in enumerate(
        (
            "arrival arrive arrived start started new offered incoming initiated",
            "enterqueue enqueue enqueued queued queue queueenter queueentered enteredqueue join joined "
            "waiting",
            "connect connected answer answered agentconnect agentanswered connectedtoagent servicestart "
            "pickup",
            "completeagent completecaller complete completed transfer blindtransfer attendedtransfer "
            "transferred end ended hangup disconnect disconnected finish finished departure serviceend",
            "wrapupend wrapend acwend wrapupcomplete",
            "abandon abandoned missed",
            "exitwithtimeout exitwithkey exitempty voicemail overflow",
            "full joinempty blocked rejected",
        )
    )
    for word in words.split()
}


def _events(cells: pl.Series) -> Floats:
    return each_distinct(cells, lambda text: _EVENTS.get(key(text).removeprefix("call"), np.nan))


def find_events(columns: Columns) -> bool:
    """Whether the rows are events: a column names both arrivals and answers, and the calls' ids repeat."""
    if "event" in columns:
        columns.require("call", "the id of the call to which an event belongs")
        return True
    if "call" not in columns or "event" in columns.closed:
        return False
    ids = columns.sheet.frame[columns["call"]].head(5000)
    if ids.n_unique() > 0.6 * len(ids):
        return False
    for column in dict.fromkeys([*columns.named_like("event"), *columns.free]):
        if columns.content(column) == "words":
            found = set(_events(columns.sheet.texts(column).head(5000)))
            if found & {_ARRIVES, _QUEUES} and _ANSWERED in found and _ENDS in found:
                columns["event"] = column
                return True
    return False


def visits(columns: Columns, times: Floats) -> pl.DataFrame:
    """A row for each visit to a queue: its `row` in the log, `arrival`, `wait`, `service` and `outcome`.

    `answer_row` is the row of its answer, which names the agent. The other rows are counted as left out.
    """
    sheet = columns.sheet
    events = _events(sheet.texts(columns["event"]))
    opening = _QUEUES if (events == _QUEUES).any() else _ARRIVES
    rows = pl.DataFrame(
        {"time": times, "event": events, "call": sheet.frame[columns["call"]]}, nan_to_null=True
    )
    rows = rows.with_row_index("row").drop_nulls()
    event, time = pl.col("event"), pl.col("time")
    opens = event.is_in([float(opening), float(_BLOCKED)])
    # Stamps are rounded, so within one tick a visit ends before the next begins, unless it is the first.
    first = time == time.filter(opens).min().over("call")
    rows = rows.sort("time", pl.when(opens).then(pl.when(first).then(0).otherwise(2)).otherwise(1), "row")
    turned_away = (event == _BLOCKED) & (event.shift().over("call") == opening).fill_null(False)
    rows = rows.with_columns(opens=opens & ~turned_away)
    rows = rows.with_columns(visit=pl.col("opens").cum_sum().over("call")).filter(pl.col("visit") > 0)
    found = rows.group_by("call", "visit").agg(
        pl.col("row").first(),
        *(time.filter(event == each).min().alias(str(each)) for each in range(_ANSWERED, _BLOCKED + 1)),
        arrival=time.first(),
        answer_row=pl.col("row").filter(event == _ANSWERED).first(),
    )
    answered, ends, wrapped, abandons, diverted, blocked = (
        pl.col(str(each)) for each in range(_ANSWERED, _BLOCKED + 1)
    )
    outcome = pl.coalesce(
        pl.when(answered.is_not_null()).then(SERVED),
        pl.when(blocked.is_not_null()).then(BLOCKED),
        pl.when(abandons.is_not_null() | (diverted.is_null() & ends.is_not_null())).then(ABANDONED),
        DIVERTED,  # or still waiting when the log ends
    )
    found = found.sort("row").select(
        "row",
        "answer_row",
        "arrival",
        wait=(pl.coalesce(answered, abandons, diverted, blocked, ends) - pl.col("arrival")).round(6),
        service=(pl.coalesce(wrapped, ends) - answered).round(6),
        outcome=outcome,
    )
    counted = np.zeros(len(times), bool)
    counted[rows["row"].to_numpy()] = True
    sheet.count_out(
        sheet.lines[~counted], "an event that neither begins nor ends a wait or a service in this log"
    )
    counted[found["row"].to_numpy()] = False
    sheet.count_out(sheet.lines[counted], "a later event of a call, merged into it")
    return found
