"""Logs of requests, whose one duration is the response time: the wait for a worker and the work together.

With c workers that take requests in order, one starts when it arrives or when all but c − 1 of the earlier
ones have left, whichever is later. That gives every service time. Their sum is the time that the workers
were busy, which is the same in any order of service. Where stamps are too coarse for this, only the mean
response is used (see `fitting.responses`).
"""

import heapq
from dataclasses import replace

import numpy as np

from orbitq.arrays import Floats
from orbitq.planning.columns import Columns, flag, median
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.logs.finding import LENGTHS
from orbitq.planning.fitting.logs.outcomes import BLOCKED, SERVED, is_http
from orbitq.planning.identities import Durations, length_text
from orbitq.planning.names import says
from orbitq.sheets.instants import time_between
from orbitq.sheets.sheet import key, unit_of
from orbitq.sheets.values import resolution

_TRIED = 20_000  # requests on which a reading is put to the test
_FINE = 0.2  # stamps are fine enough if rounded to less than this share of the mean response
_OVERTAKING = 0.1  # the share of queued requests that may seem to end before they start
_WEB = {"method", "url", "uri", "path", "endpoint", "route", "httpmethod", "requesturi", "request"}


def are_requests(columns: Columns) -> bool:
    """Whether a row is a request, with no duration but the whole."""
    sheet = columns.sheet
    if {*LENGTHS, "answered"} & set(columns) - {"duration"} or not {"duration", "end"} & set(columns):
        return False
    if sheet.export:
        return sheet.export.holds == "requests"
    if any(_speaks_of_calls(columns, column) for column in sheet.frame.columns):
        return False
    if "outcome" in columns and is_http(columns.texts(columns["outcome"])):
        return True
    if any(key(column.rpartition(".")[2]) in _WEB for column in sheet.frame.columns):
        return True
    if (column := columns.get("duration")) is None:  # no call is over in a second or two
        start = columns.get("arrival")
        return bool(start and 0 < median(time_between(*map(columns.instants, (start, columns["end"])))) < 2)
    return (
        says(column, "latency resp request elapsed took taken")
        or (unit_of(column) or 1) < 1
        or 0 < median(columns.durations(column)) < 1
    )


def _speaks_of_calls(columns: Columns, column: str) -> bool:
    """A browser's user agent does not, nor does the line of code that some loggers name as the caller."""
    if not says(column, "call agent"):
        return False
    of_software = columns.texts(column).str.contains(r"^[\w.-]+/\d|\.\w+:\d+$").any()
    return not (of_software or says(column, "useragent"))


def read_responses(columns: Columns, stamps: Floats, ends: Floats | None) -> Floats:
    """The response time of each row. `ends` are the times from the stamps to those in a column of ends."""
    if "duration" not in columns:
        assert ends is not None
        return ends
    times = Durations(columns)
    times.read("duration")
    if ends is not None:
        times.put("end", ends, resolution(ends[np.isfinite(ends)]))
        times.parts_of("end", "duration")
        del columns["end"]
    if "duration" in times.free and times.has("duration"):
        if not columns.sheet.export:
            _find_unit(times, stamps)
        elif times.unit("duration") == 1e-6:
            _doubt_microseconds(times)
    return np.where(times["duration"] < 0, np.nan, times["duration"])  # -1 stands for no response


def _find_unit(times: Durations, stamps: Floats) -> None:
    """A server writes a line as a request ends, so the right unit puts start + duration in order."""
    known = np.flatnonzero(np.isfinite(stamps + times["duration"]))[:_TRIED]
    starts, numbers, typical = stamps[known], times["duration"][known], times.typical("duration")
    if len(known) < 2:
        return
    units = (1.0, 1e-3, 1e-6, 1e-9)
    disorder = [float(np.mean(np.diff(starts + unit * numbers) < -0.002)) for unit in (0, *units)]
    if disorder[0] > 0.02 and min(disorder) < disorder[0] / 10:
        times.rescale("duration", units[int(np.argmin(disorder[1:]))])
    elif typical > min(300, max(5, np.ptp(stamps[np.isfinite(stamps)]) / 20)):
        times.correct("duration", next((unit for unit in units[1:] if typical * unit < 5), 1e-9))
    elif typical >= 2:
        times.sheet.warn(
            f"'{times.columns['duration']}' was read as seconds, so a typical request takes "
            f"{length_text(typical)}. If it holds milliseconds, give --unit ms."
        )


def _doubt_microseconds(times: Durations) -> None:
    """Lines that look like Apache's may hold milliseconds, as those of `%{ms}T` do."""
    if times.typical("duration") < 1e-4:
        times.correct("duration", 1e-3)
    elif times.typical("duration") < 1e-3:
        times.sheet.warn(
            f"'{times.columns['duration']}' was read as microseconds, so a typical request takes "
            f"{length_text(times.typical('duration'))}. If it holds milliseconds, give --unit ms."
        )


def _starts(arrivals: Floats, ends: Floats, servers: int) -> Floats:
    """When each request reached a worker. They are in order of arrival."""
    free, starts = [-np.inf] * min(servers, len(ends)), np.empty(len(ends))
    for first in range(0, len(ends), _TRIED):
        part = slice(first, first + _TRIED)
        found = []
        for end in ends[part].tolist():
            found.append(free[0])
            heapq.heappushpop(free, end)
        starts[part] = found
    return np.maximum(arrivals, starts)


def _overtaking(arrivals: Floats, responses: Floats, servers: int, slack: float) -> tuple[int, int]:
    """How many requests would have ended before a worker was free, and how many had to wait."""
    order = np.argsort(arrivals, kind="stable")
    arrivals, ends = arrivals[order], (arrivals + responses)[order]
    starts = _starts(arrivals, ends, servers)
    return int((starts > ends + slack).sum()), int((starts > arrivals + slack).sum())


def _slack(calls: Calls) -> float:
    return 1.5 * max(resolution(calls.arrivals), min(resolution(calls.services[calls.services > 0]), 1), 1e-6)


def shows_queueing(calls: Calls, servers: int | None) -> bool:
    """Whether durations that could be services alone behave as responses do: none overtakes a queue."""
    known = np.flatnonzero(calls.services > 0)[:_TRIED]
    if servers is None or not len(known) or _slack(calls) > _FINE * calls.services[known].mean():
        return False
    early, queued = _overtaking(calls.arrivals[known], calls.services[known], servers, _slack(calls))
    return queued >= 30 and early < 0.01 * queued


def split_responses(calls: Calls, columns: Columns, servers: int | None) -> tuple[Calls, bool]:
    """Turn `services`, which hold responses, into waits and services, and the stamps into arrivals.

    Also says whether they still hold responses, whose mean is to be matched.
    """
    sheet, responses = columns.sheet, calls.services
    name = f"'{columns['duration']}'" if "duration" in columns else "the time from arrival to end"
    known = np.isfinite(responses) & (calls.outcomes != BLOCKED)
    if not (responses[known] > 0).any():
        return replace(calls, services=np.full(len(responses), np.nan)), False
    step, slack = resolution(calls.arrivals), _slack(calls)
    fine = step < _FINE * responses[known].mean()
    at_end = "arrival" not in columns or (sheet.export is not None and sheet.export.stamp == "end")
    if fine and servers and "arrival" in columns and "duration" in columns:
        stamps, tried = calls.arrivals[known][:_TRIED], responses[known][:_TRIED]
        early = [_overtaking(stamps - shift, tried, servers, slack)[0] for shift in (0, tried)]
        at_end ^= early[at_end] > 3 * early[not at_end] + 3
    if at_end:
        sheet.note("A stamp marks the end of a request, so its duration was taken off to give the arrival.")
        back = np.nan_to_num(responses if fine else np.round(responses / step) * step)
        calls = replace(calls, arrivals=calls.arrivals - back)
        order = np.argsort(calls.arrivals, kind="stable")
        calls, responses, known = calls.take(order), responses[order], known[order]
    served = calls.outcomes == SERVED
    waits = np.where(served | ~known, np.nan, responses)
    # A response that was rounded to 0 still took a worker.
    services = np.where(served, np.maximum(responses, 1e-9), np.nan)
    if servers is None:
        sheet.warn(
            f"The service is overstated, since {name} includes the wait for a worker. Give --servers, the "
            f"number of workers, to take that out, or name it with {flag('service')} if nothing queues."
        )
    elif fine:
        waits[known & served] = _waits(calls.arrivals[known], responses[known], servers, slack, columns)[
            served[known]
        ]
        services = np.maximum(services - waits, 1e-9)
        sheet.note(
            f"Service times were recovered from {name}, which includes the wait, for {servers} workers that "
            f"take requests in order. The mean response is {length_text(responses[known & served].mean())}."
        )
    else:
        sheet.note(
            f"Stamps to {length_text(step)} are too coarse to recover service times, so the mean service is "
            f"that with which {servers} workers match the mean response in {name}, "
            f"{length_text(responses[known].mean())}."
        )
    return replace(calls, waits=waits, services=services), servers is not None and not fine


def _waits(arrivals: Floats, responses: Floats, servers: int, slack: float, columns: Columns) -> Floats:
    waits = _starts(arrivals, arrivals + responses, servers) - arrivals
    early, queued = int((waits > responses + slack).sum()), int((waits > slack).sum())
    if early > max(5, _OVERTAKING * queued):
        columns.sheet.warn(
            f"{early:,} requests ended before any of {servers} workers could have been free. If there are "
            "more workers, raise --servers. If requests are not taken in order, the mean service holds, but "
            "not its law."
        )
    elif queued > 0.98 * len(waits) > 50:
        columns.sheet.warn(
            f"The {servers} workers were never idle. Check --servers, and the --unit of the durations."
        )
    return np.minimum(waits, responses)
