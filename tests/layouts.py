"""One simulated log of calls, and the many ways in which a phone system might write it."""

import csv
import gzip
import io
import json
from datetime import date, datetime, timedelta
from functools import cache
from types import SimpleNamespace

import numpy as np
import xlsxwriter

from call_logs import call_log, poisson

MORNING = datetime(2026, 3, 17, 9)
NAMES = {
    "arrival": [
        "Call Start Time",
        "Start",
        "Arrival",
        "Timestamp",
        "Started At",
        "Call Time",
        "Offered Time",
    ],
    "date": ["Date", "Call Date", "Day"],
    "queued": ["Enqueue Time", "Queue Entry Time", "Queued At"],
    "answered": ["Answer Time", "Connected At", "Call Answered", "Agent Answer Timestamp"],
    "end": ["End Time", "Hangup Time", "Disconnected At", "Call End"],
    "menu": ["IVR Time", "Time in IVR", "Menu Duration"],
    "wait": ["Wait Time", "Queue Time", "Time in Queue", "Waiting Duration", "Total Queue Wait"],
    "ring": ["Ring Time", "Ringing", "Alert Duration"],
    "talk": ["Talk Time", "Talking", "Agent Talk Duration", "Conversation Time", "Total Talk"],
    "hold": ["Hold Time", "On Hold", "Customer Hold Duration"],
    "wrap": ["ACW", "Wrap-up Time", "After Call Work Time", "Wrap Duration"],
    "handle": ["Handle Time", "Handling Time", "Total Handle Time"],
    "whole": ["Duration", "Call Duration", "Total Time", "Call Length"],
    "outcome": ["Status", "Disposition", "Call Result", "Outcome"],
    "caller": ["Caller ID", "ANI", "From", "Customer Phone Number"],
    "id": ["Call ID", "Conversation ID", "Session ID"],
    "direction": ["Direction", "Call Type", "Way"],
}


@cache
def calls():
    """Whole seconds. `at` is when a call joins the queue, and its `wait` includes the `ring`."""
    random, made = np.random.default_rng(11), []
    center = {"servers": 5, "service": lambda r: 45 + r.exponential(215), "patience": 130}
    for at, wait, work, outcome, caller in call_log(random, poisson(random, 1 / 50, 9000), **center).rows():
        served = outcome == "served"
        wrap, hold = (
            int(random.integers(5, 30)) * served,
            int(random.choice([0, 0, 10, work * 0.6 - 18])) * served,
        )
        ring = int(random.integers(2, 9)) * served
        call = {
            "at": round(at) + 60,
            "menu": int(random.integers(10, 50)),
            "ring": ring,
            "wait": int(wait) + 1 + ring,
        }
        call |= {"talk": max(1, int(work) - wrap - hold) * served, "hold": hold, "wrap": wrap}
        made.append(
            SimpleNamespace(**call, served=served, caller=str(2025550000 + caller % 10**7), id=len(made) + 1)
        )
    return made


def truth(parts=("talk", "hold", "wrap")):
    """What any reading of the log must give, worked out directly."""
    served = [call for call in calls() if call.served]
    return {
        "rows": len(calls()),
        "mean_service": sum(getattr(call, part) for call in served for part in parts) / len(served),
        "mean_patience": sum(call.wait for call in calls()) / (len(calls()) - len(served)),
    }


def found(fit):
    return {"rows": fit.rows} | {
        name: fit[name] for name in ("mean_service", "mean_patience") if name in fit.estimates
    }


def moment(seconds, pattern="%Y-%m-%d %H:%M:%S"):
    return (MORNING + timedelta(seconds=seconds)).strftime(pattern)


def hms(seconds):
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def csv_of(rows, header=True, **dialect):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", **dialect).writerows(
        [list(rows[0])] * header + [row.values() for row in rows]
    )
    return text.getvalue()


def workbook(rows, formats, **options):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, options) as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate(rows):
            for place, cell in enumerate(cells):
                style = "yyyy-mm-dd" if isinstance(cell, date) else formats[place]
                sheet.write(row, place, cell, book.add_format({"num_format": style}))
    return buffer.getvalue()


_EPOCH = int((MORNING - datetime(1970, 1, 1)).total_seconds())
_STAMPS = [
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.000Z", "%Y-%m-%dT%H:%M:%S-05:00", "%m/%d/%Y %I:%M:%S %p"),
    *("%d.%m.%Y %H:%M:%S", "%a, %d %b %Y %H:%M:%S", "%H:%M:%S", "%I:%M:%S %p"),
    lambda seconds: _EPOCH + seconds,
    lambda seconds: 1000 * (_EPOCH + seconds),
    lambda seconds: f"{25569 + (_EPOCH + seconds) / 86400:.9f}",
]
_LENGTHS = [
    *[
        ("", int),
        (" (s)", int),
        ("", hms),
        ("", hms),
        ("", lambda seconds: f"{seconds // 60}:{seconds % 60:02}"),
    ],
    *[(unit, lambda seconds: 1000 * seconds) for unit in ("", " (ms)")],
    *[(unit, lambda seconds: round(seconds / 60, 3)) for unit in ("", " (min)")],
    ("", lambda seconds: f"{seconds / 86400:.9f}"),
    ("", lambda seconds: f"{seconds // 60}m {seconds % 60}s"),
]
_WAITS = [
    "wait",
    "wait",
    "wait ring",
    "answered end",
    "queued answered end",
    "menu wait",
    "menu answered end",
    "whole",
]
_SERVICES = ["talk hold wrap", "talk hold wrap", "handle", "handle talk hold wrap", "wrap end"]
_WORDS = [("Answered", "Abandoned"), ("ANSWERED", "NO ANSWER"), ("Handled", "Missed"), ("Sale", "Gone"), None]


def _cells(call, roles):
    """The seconds of each role, for a log that has `roles`."""
    menu = call.menu * bool({"menu", "queued"} & roles)
    line = call.talk + call.hold
    stamps = {
        "arrival": -menu,
        "queued": 0,
        "answered": call.wait if call.served else None,
        "end": call.wait + line,
    }
    lengths = {"menu": menu, "wait": call.wait - call.ring * ("ring" in roles), "ring": call.ring}
    lengths |= {"talk": call.talk, "hold": call.hold, "wrap": call.wrap, "handle": line + call.wrap}
    lengths["whole"] = menu + call.wait + line
    return {role: None if time is None else call.at + time for role, time in stamps.items()}, lengths


def any_layout(random):
    """The log in a layout that `random` (a random.Random) picks, as a pair (description, bytes)."""
    roles = {"arrival", *random.choice(_WAITS).split(), *random.choice(_SERVICES).split()}
    roles |= {role for role in ("end", "whole") if random.random() < 0.3}
    if not {"wait", "answered"} & roles:
        roles |= {"talk", "hold"}
    stamp, (unit, length), words = (random.choice(each) for each in (_STAMPS, _LENGTHS, _WORDS))
    blank, outbound, legs = (random.random() < chance for chance in (0.5, 0.3, 0.3))
    style = random.choice(
        [str, str.upper, lambda name: name.lower().replace(" ", "_"), lambda name: name.replace(" ", "")]
    )
    names = {role: random.choice(each) for role, each in NAMES.items()}
    rows = []

    def write(call, direction="Inbound"):
        stamps, lengths = _cells(call, roles)
        row = {names["id"]: f"c{call.id}", names["caller"]: call.caller}
        for role in sorted(roles):
            if role in lengths:
                row[names[role] + unit] = (
                    "" if blank and not call.served and not lengths[role] else length(lengths[role])
                )
            else:
                time = stamps[role]
                row[names[role]] = (
                    "" if time is None else stamp(time) if callable(stamp) else moment(time, stamp)
                )
        row |= {names["date"]: moment(0, "%Y-%m-%d")} if str(stamp).startswith(("%H", "%I")) else {}
        row |= {names["outcome"]: words[not call.served]} if words else {}
        rows.append(row | ({names["direction"]: direction} if outbound else {}))

    for call in calls():
        if legs and call.id % 2:
            write(
                SimpleNamespace(**vars(call) | dict.fromkeys(("served", "talk", "hold", "wrap", "ring"), 0))
            )
        write(call)
        if outbound and call.id % 4 == 0:
            write(
                SimpleNamespace(**vars(call) | {"id": -call.id, "at": call.at + 7, "caller": "101"}),
                "Outbound",
            )
    order = random.sample(list(rows[0]), len(rows[0]))
    rows = [{style(name): row[name] for name in order} for row in rows]
    rows = random.choice([rows, rows[::-1], random.sample(rows, len(rows))])
    if random.random() < 0.15:
        data = "\n".join(map(json.dumps, rows)).encode()
    else:
        text = csv_of(
            rows, delimiter=random.choice(",,\t|"), quoting=random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        )
        data = (random.choice(["", "", "Call report\n\n"]) + text).encode(
            random.choice(["utf-8", "utf-8-sig", "utf-16"])
        )
    return json.dumps(rows[:2]), gzip.compress(data) if random.random() < 0.1 else data


def doubts(result):
    """The warnings of a fit, but for those that nearly every fit gives."""
    usual = ("The law of service", "Redials count", "With no outcome")
    return " ".join(warning for warning in result.warnings if not warning.startswith(usual))
