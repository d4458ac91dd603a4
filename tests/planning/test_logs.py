"""From rows to calls and requests, on simulated logs whose truth is worked out directly."""

import json
import re

import numpy as np
import pytest

import orbitq
from layouts import calls, csv_of, doubts, found, hms, moment, truth, workbook

ON_THE_LINE = truth(("talk", "hold"))


def line(call):
    return call.talk + call.hold


def fit(cells, **options):
    """The fit of the log that has `cells(call)` for each call: a row, or a list of rows."""
    rows = [cells(call) for call in calls()]
    rows = [row for each in rows for row in (each if isinstance(each, list) else [each])]
    return orbitq.fit(("log.csv", csv_of(rows).encode()), **options)


def start(call, **more):
    return {"Start": moment(call.at), "Status": "Answered" if call.served else "Abandoned", **more}


def stamps(call):
    answer = moment(call.at + call.wait) if call.served else "0000-00-00 00:00:00"
    return start(call, Answer=answer, End=moment(call.at + call.wait + line(call)))


LAYOUTS = {
    "hold is the wait": lambda c: start(c, holdtime=c.wait, talktime=line(c)),
    "hold is not the wait": lambda c: start(c, Hold=c.hold, Talk=c.talk, Duration=c.wait + line(c)),
    "talk includes hold": lambda c: start(c, Wait=c.wait, Talk=line(c), Hold=c.hold, End=stamps(c)["End"]),
    "hold has no column": lambda c: stamps(c) | {"Talk": c.talk},
    "hold has no column, and there is a wait": lambda c: start(
        c, Wait=c.wait, Talk=c.talk, End=stamps(c)["End"]
    ),
    "duration includes the wait": lambda c: start(c, Wait=c.wait, Duration=c.wait + line(c)),
    "duration is the talk": lambda c: start(c, Wait=c.wait, Duration=line(c)),
    "duration is the talk, by the stamps": lambda c: stamps(c) | {"Duration": line(c)},
    "duration and an answer": lambda c: start(c, Answer=stamps(c)["Answer"], Duration=c.wait + line(c)),
    "no outcome, and a whole duration": lambda c: {
        "Start": moment(c.at),
        "Wait": c.wait,
        "Duration": c.wait + line(c),
    },
    "answer time is a duration": lambda c: start(c, **{"Answer Time": hms(c.wait), "Talk": hms(line(c))}),
    "speed of answer is 0 when abandoned": lambda c: start(
        c, ASA=c.wait * c.served, Talk=line(c), Duration=c.wait + line(c)
    ),
    "wait includes the menu": lambda c: start(
        c, IVR=c.menu, Wait=c.menu + c.wait, Talk=line(c), Duration=c.menu + c.wait + line(c)
    ),
    "a menu with no column": lambda c: start(
        c, Wait=c.wait, Talk=line(c), Duration=c.menu + c.wait + line(c)
    ),
    "units differ": lambda c: start(c, Wait=1000 * c.wait, Talk=round(line(c) / 60, 3), End=stamps(c)["End"]),
    "only the end is stamped": lambda c: {"End Time": stamps(c)["End"], "Wait": c.wait, "Talk": line(c)},
    "the row is stamped as it is written": lambda c: {"Timestamp": stamps(c)["End"], **stamps(c)},
    "numbers for date and time": lambda c: {
        "Date": 20260317,
        "Time": int(moment(c.at, "%H%M%S")),
        "Wait": c.wait,
        "Talk": line(c),
    },
    "fractions of a day": lambda c: {
        "Time": (32400 + c.at) / 86400,
        "Wait": c.wait / 86400,
        "Talk": line(c) / 86400,
        "End": (32400 + c.at + c.wait + line(c)) / 86400,
    },
    "a date is named like an arrival": lambda c: {
        "Call Date": "2026-03-17",
        "Clock": moment(c.at, "%T"),
        "Wait": c.wait,
        "Talk": line(c),
    },
    "the outcome has an odd name": lambda c: {
        "Start": moment(c.at),
        "Kind": start(c)["Status"],
        "Wait": c.wait,
        "Duration": c.wait + line(c),
    },
    "a queue has a number": lambda c: start(
        c, Queue=800, **{"Queue Time": c.wait, "Talk": line(c), "Holds": int(c.hold > 0)}
    ),
    "an id is used again": lambda c: start(c, **{"Call ID": c.id % 50, "Wait": c.wait, "Talk": line(c)}),
    "a transfer": lambda c: [
        start(c, ID=c.id, Wait=c.wait, Talk=c.talk),
        *[start(c, ID=c.id, Wait=0, Talk=c.hold) | {"Start": moment(c.at + c.wait + c.talk)}] * (c.hold > 2),
    ],
    "a queue time is written with units": lambda c: start(
        c, **{"Queue Time": f"{c.wait // 60}m {c.wait % 60}s", "Talk": line(c)}
    ),
    "the arrival is there twice": lambda c: start(
        c, start_epoch=1773738000 + c.at, queue_seconds=c.wait, length_in_sec=c.wait + line(c)
    ),
    "dates as Java prints them": lambda c: start(
        c, Start=moment(c.at, "%a %b %d %T EDT %Y"), Wait=c.wait, Talk=line(c)
    ),
    "each row twice": lambda c: [start(c, ID=c.id, Wait=c.wait, Talk=line(c))] * 2,
    "events": lambda c: [
        {"time": moment(c.at + offset), "id": c.id, "what": event}
        for offset, event in [(-c.menu, "CALL_START"), (0, "QUEUED")]
        + [(c.wait, "ANSWERED"), (c.wait + 1, "HOLD")] * c.served
        + [(c.wait + line(c), "HANGUP")]
    ],
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_values_show_what_the_columns_hold(name):
    result = fit(LAYOUTS[name])
    assert found(result) == pytest.approx(ON_THE_LINE, rel=1e-3) and not doubts(result)
    assert result["arrival_rate"] == pytest.approx(len(calls()) / 9000, rel=0.05)


@pytest.mark.parametrize(
    ("cells", "warning"),
    [
        (
            lambda c: dict(zip(("Uno", "Due", "Tre", "Quattro"), stamps(c).values(), strict=True)),
            "by their order",
        ),
        (lambda c: start(c, Wait=hms(60 * c.wait), Talk=hms(60 * line(c))), "minutes and seconds"),
        (lambda c: start(c, wait=1000 * c.wait, service=1000 * line(c)), "milliseconds"),
        (
            lambda c: [
                *[start(c, From=c.caller, Wait=15, Talk=0) | {"Status": "No Answer"}] * (c.wait > 15),
                start(c, From=c.caller, Wait=c.wait - 15 * (c.wait > 15), Talk=line(c))
                | {"Start": moment(c.at + 15 * (c.wait > 15))},
            ],
            "legs of one call",
        ),
    ],
)
def test_a_guess_is_right_and_is_said(cells, warning):
    result = fit(cells)
    assert found(result) == pytest.approx(ON_THE_LINE, rel=1e-3) and warning in doubts(result)


@pytest.mark.parametrize(
    ("cells", "warning"),
    [
        (lambda c: {"Date": moment(c.id * 20_000, "%F"), "Talk": line(c)}, "Every call is at midnight"),
        (lambda c: {"Time": moment(c.at % 3000, "%T"), "Talk": line(c)}, "start over"),
        (lambda c: start(c, Wait=c.wait * c.served, Talk=line(c)), "Left out 27 of the 27 abandoned"),
        (
            lambda c: start(c, Wait=c.wait, Talk=c.talk, **{"Admin Time": c.wrap}),
            "'Admin Time'.*--column wrap_up",
        ),
        (lambda c: start(c, **{"Agent Secs": c.talk}), "'Agent Secs'.*--service-column"),
        (lambda c: start(c, End=stamps(c)["End"]), "does not tell waiting from service"),
        (lambda c: start(c, Duration=c.wait + line(c)), "includes the wait"),
        (lambda c: start(c, Wait=c.wait, Talk=line(c), Hold=c.hold), "--column hold=none"),
        (lambda c: start(c, Wait=c.wait, Talk=hms(c.served * (64800 + c.talk))), "18.* hours"),
        (lambda c: start(c, Wait=c.wait, Talk=c.talk, Skill="AB"[c.id % 2]), "2 queues.*--queue"),
    ],
)
def test_what_is_in_doubt_gets_a_warning(cells, warning):
    assert re.search(warning, doubts(fit(cells)))


def test_what_the_user_names_is_taken_as_it_stands():
    def cells(call):
        return start(
            call, Wait=call.wait, Talk=call.talk, Hold=call.hold, Notes=call.wrap, Skill="AB"[call.id % 2]
        )

    assert found(fit(cells, columns={"service": "talk"})) == pytest.approx(truth(("talk",)))
    assert found(fit(cells, columns={"wrap_up": "Notes"})) == pytest.approx(truth())
    assert fit(cells, unit="min")["mean_service"] == pytest.approx(60 * ON_THE_LINE["mean_service"])
    one = fit(cells, queue="a")
    assert (one.rows, one.left_out[0].rows, one.left_out[0].reason) == (81, 81, "in another queue")


def test_rows_that_are_no_arrivals_are_counted():
    def cells(call):
        row = start(call, ID=call.id, Type="Inbound", Wait=call.wait, Talk=line(call))
        return [row | {"Status": "No Answer", "Talk": 0}, row, row | {"ID": -call.id, "Type": "Internal"}]

    assert [(entry.reason.split(",")[0], entry.rows) for entry in fit(cells).left_out] == [
        ("outbound or internal", 162),
        ("a further leg of a call", 162),
    ]


def test_a_call_that_is_sent_to_voicemail_has_not_given_up():
    def cells(call):
        return start(call, Wait=call.wait, Talk=line(call)) | (
            {"Status": "Voicemail"} if call.id % 2 and not call.served else {}
        )

    gave_up = sum(not call.served and not call.id % 2 for call in calls())
    assert found(fit(cells)) == pytest.approx(
        ON_THE_LINE | {"mean_patience": sum(c.wait for c in calls()) / gave_up}
    )


@pytest.mark.parametrize("options", [{}, {"date_1904": True}])
def test_a_night_shift_in_a_workbook(options):
    rows = [[(82800 + call.at) / 86400, call.wait / 86400, line(call) / 86400] for call in calls()]
    result = orbitq.fit(
        workbook([["Time", "Wait", "Talk"], *rows], ["hh:mm:ss", "mm:ss", "[h]:mm:ss"], **options)
    )
    assert found(result) == pytest.approx(ON_THE_LINE) and not doubts(result)


@pytest.mark.parametrize("indent", [None, 2])
def test_json_objects_that_follow_each_other(indent):
    text = "".join(json.dumps(stamps(call), indent=indent) for call in calls())
    assert found(orbitq.fit(text.encode())) == pytest.approx(ON_THE_LINE)


@pytest.mark.parametrize("never", [0, -1])
@pytest.mark.parametrize("scale", [1, 1000])
def test_stamps_since_1970_may_have_a_number_for_never(never, scale):
    def cells(c):
        times = {"start_time": c.at, "answer_time": c.at + c.wait, "end_time": c.at + c.wait + line(c)}
        row = {name: scale * (1773738000 + time) for name, time in times.items()}
        return row if c.served else row | {"answer_time": never}

    result = fit(cells)
    assert found(result) == pytest.approx(ON_THE_LINE) and not doubts(result)


@pytest.mark.parametrize(
    "cells",
    [
        lambda c: start(c, Wait=c.wait, Talk=line(c) if c.served else -1),
        lambda c: {"Time": moment(c.at), "Hold Time": c.wait, "Call Length": line(c)},
        lambda c: {
            "Received": moment(c.at),
            "Mins Waiting": c.wait / 60,
            "Mins On Call": line(c) / 60,
            "Picked Up?": "NY"[c.served],
        },
    ],
)
def test_logs_kept_by_hand(cells):
    result = fit(cells)
    assert found(result) == pytest.approx(ON_THE_LINE) and not doubts(result)


@pytest.mark.parametrize("arrange", [list, sorted])
def test_exports_that_overlap_count_once(arrange):
    header, *rows = csv_of([start(c, Wait=c.wait, Talk=line(c)) for c in calls()]).splitlines()
    result = orbitq.fit(("log.csv", "\n".join([header, *arrange(rows[:100] + rows[60:])]).encode()))
    assert found(result) == pytest.approx(ON_THE_LINE) and "39 more: a copy of another row" in doubts(result)


@pytest.mark.parametrize("each_second", [5, 50, 500])
def test_rows_alike_by_chance_are_no_copies(each_second):
    random = np.random.default_rng(3)
    stamps = 1773738000 + np.sort(random.integers(0, 5000 // each_second, 5000))
    assert orbitq.fit({"time": stamps, "latency_ms": random.integers(1, 30, 5000)}).rows == 5000


@pytest.mark.parametrize(("column", "name"), [("Talk", "service"), ("Wait", "wait")])
def test_a_line_left_open_is_named(column, name):
    result = fit(lambda c: start(c, Wait=c.wait, Talk=line(c)) | ({column: 86399} if c.id == 1 else {}))
    assert f"The {name} in line 2 is far longer" in doubts(result)
