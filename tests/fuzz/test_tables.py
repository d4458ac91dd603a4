"""Logs, forecasts, shifts, schedules and policies, with cells, columns, rows and bytes changed."""

import gzip
import json
import math
import re
from functools import cache
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given, note

import orbitq
from fuzzing import RANDOMS, answer, check_solution, fuzzed, with_changed_bytes
from orbitq.loading import example_path
from orbitq.planning.names import FORECAST, LOG
from orbitq.sheets.schedule import read_schedule
from orbitq.sheets.writing import table_bytes

pytestmark = pytest.mark.filterwarnings("error")

DATA = Path(__file__).parents[1] / "data"
RUNS = {
    name: each["run"]
    for name, each in json.loads((DATA / "sources" / "expected.json").read_text()).items()
    if not name.endswith(".xlsx")
}
LOGS, FORECASTS = ([name for name in RUNS if RUNS[name][0] == command] for command in ("fit", "staff"))
NUMBERS = "||-1|-0.5|1e-320|1e-49|1e-9|1e5|1742200000|1e49|1e308|1e999|9999999999999999999|inf|nan|1,5|1.200"
TIMES = "0:00|00:00:00|9:30|24:00|25:61|999:59|12 PM|noon|9-5|8:00-8:00|23:00-01:00|3m|0s|2x15m|PT1H"
DATES = "2025-03-17|01/02/2025|17.03.|0000-00-00|1970-01-01 00:00|9999-12-31 23:59:59|1899-12-30 08:00"
WORDS = 'Mon|Sat-Tue|-|x|50%|Total|abandoned|blocked|voicemail|outbound|503|closed|"|""|[]|{}|^.*$|９|٣|²|é'
CELLS = "|".join([NUMBERS, TIMES, DATES, WORDS]).split("|")
HEADERS = [name for roles in (LOG, FORECAST) for role in roles.values() for name in role.names[:2]]
SHIFTS = [
    example_path("sample_shifts").read_text("utf-8"),
    "name,start,end,hourly rate,days,min,max,lunch\n"
    "A,8:00,4 PM,20,Mon-Fri,1,9,12:00-12:30\nB,22:00,10:00,25,all,0,5,2x15m",
    "shift,times,break_start,break_end,pay\nA,8:00-16:00,12:00,12:30,100\nB,9.30-13.30,11,11.15,60",
]
POLICIES = {
    "arrays": "n[0],n[1],gear,policy format\n0,0,1,1\n0,2,2,1\n1,0,1,1\n2,1,2,1",
    "decisions": "draw number,busy_2,orbit,gear,open,draw chance,draw rate\n"
    "0,0,0,1,1,0.25,9\n0,1,2,2,0,0.25,9\n1,0,0,2,1,0.75,9",
}


@cache
def sample(name):
    """The first lines of a sample export."""
    data = (DATA / "sources" / name).read_bytes()
    text = (gzip.decompress(data) if name.endswith(".gz") else data).decode("utf-8-sig")
    return text if name.endswith(".json") else "\n".join(text.splitlines()[:70])


def cell_pattern(text):
    """What a cell is in JSON, in the log of a web server, or in a table."""
    if text.lstrip().startswith(("{", "[\n", "[{")):
        return r'("[^"]*"|[-\w.]+)'
    return r'(\[[^]]*]|"[^"]*"|\S+)' if "HTTP/" in text and "," not in text else r'("[^"]*"|[^,|]+)'


def changed(random, text, headers=HEADERS):
    """The file of a table with a few cells, columns or rows changed. A row has its cells at odd places."""
    rows = [re.split(cell_pattern(text), line) for line in text.splitlines()]
    for _ in range(random.choice([1, 1, 2, 3])):
        row, cells = random.choice(rows), random.choice(rows)[1::2]
        cell = random.choice(random.choice([CELLS, CELLS, "0123", cells or CELLS]))
        place, other = (random.randrange(1, max(len(row), 2), 2) for _ in range(2))
        body = [each for each in rows[1:] if len(each) > max(place, other)]
        match random.choice(["cell", "cell", "some", "column", "header", "copy", "drop", "rows"]):
            case "cell":
                row[place : place + 1] = [cell]
            case "some" | "column" as change:
                for each in body[:: 2 if change == "some" else 1]:
                    each[place] = cell
            case "header":
                rows[0][place : place + 1] = [random.choice([cell, *random.choices(headers, k=3)])]
            case "copy":
                for each in body:
                    each[place] = each[other]
            case "drop":
                for each in rows:
                    del each[place : place + 2]
            case "rows":
                few = rows[1 : random.randrange(2, 6)]
                rows[1:] = random.choice([few, few * 3, rows[:0:-1], [list(each) for each in rows]])
    data = "\n".join(map("".join, rows)).encode()
    data = with_changed_bytes(random, data) if random.random() < 0.1 else data
    note(repr(data))
    return data


def check_plan(*arguments, **options):
    if plan := answer(orbitq.staff, *arguments, **options):
        for row in plan.intervals:
            assert row["scheduled"] >= row["agents"] >= (row["calls"] > 0)
            assert 0.8 <= row["service_level"] <= 1
        assert plan.to_frame().height == len(plan.intervals)
    return plan


@fuzzed(0.12)
@given(RANDOMS)
def test_fitting_logs(random):
    log = changed(random, sample(random.choice(LOGS)))
    if fit := answer(orbitq.fit, log, servers=random.choice([None, 4, 4])):
        assert all(0 <= each.value < math.inf and each.error >= 0 for each in fit.estimates.values())
        if text := fit.to_dict()["model"]:
            assert orbitq.loads(text).parameters["arrival_rate"] > 0


@fuzzed(0.015)
@given(RANDOMS)
def test_staffing_and_backtesting_logs(random):
    log = changed(random, sample(random.choice(LOGS)))
    check_plan(log)
    answer(orbitq.backtest, log, train=log, servers=random.choice([None, 4]))


@fuzzed(0.1)
@given(RANDOMS)
def test_forecasts(random):
    options = random.choice([{}, {}, {"open": "08:00-17:00"}, {"handle_time": 180}, {"interval": "15m"}])
    note(options)
    check_plan(changed(random, sample(random.choice(FORECASTS))), **options)


@fuzzed(0.07)
@given(RANDOMS)
def test_shifts(random):
    headers = ["name", "start", "end", "cost", "wage", "breaks", "lunch", "break_end", "days", "max"]
    forecast = {"start": ["Mon 09:00", "Mon 09:30"], "calls": [20, 30], "handle_time": [180, 180]}
    if plan := check_plan(forecast, shifts=changed(random, random.choice(SHIFTS), headers)):
        short = [row["start"] for row in plan.intervals if row["rostered"] < row["scheduled"]]
        assert short == plan.roster["uncovered"]
        assert plan.roster["cost"] == pytest.approx(sum(each["cost"] for each in plan.shifts))


@fuzzed(0.05)
@given(RANDOMS)
def test_schedules(random):
    text = "date,time,speed,crowd\n2025-03-17,08:00,1,20\n2025-03-17,08:30,1.5,10\n2025-03-18,08:00,2,30"
    table = changed(random, text, ["time", "date", "speed", "crowd"])
    if schedule := answer(read_schedule, table, orbitq.load("call_center")):
        assert schedule.times[0] == 0 and (schedule.times[1:] > schedule.times[:-1]).all()


@fuzzed(0.5)
@given(RANDOMS)
def test_policies(tmp_path_factory, random):
    name, path = random.choice(list(POLICIES)), tmp_path_factory.getbasetemp() / "fuzzed_policy.csv"
    headers = ["n", "n[1]", "n[2]", "busy", "busy_1", "in_system", "worn", "gear", "open", "policy_draw"]
    path.write_bytes(changed(random, POLICIES[name], [*headers, "draw number", "policy format"]))
    check_solution(DATA / "fuzz" / f"{name}.toml", policy=path)


@fuzzed(0.005)
@given(RANDOMS)
def test_damaged_workbooks_parquet_and_gzip(random):
    frame = pl.read_csv(example_path("sample_forecast")).head(2)
    kind = random.choice(["xlsx", "parquet", "csv"])
    data = table_bytes(frame, kind)
    check_plan(with_changed_bytes(random, gzip.compress(data, mtime=0) if kind == "csv" else data))
