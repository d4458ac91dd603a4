"""Reading and writing tables, and schedules."""

import io
import zipfile
from datetime import datetime, time, timedelta

import numpy as np
import polars as pl
import pytest
import xlsxwriter

import orbitq
from orbitq import InputError
from orbitq.sheets.instants import instants
from orbitq.sheets.reading import read_table
from orbitq.sheets.schedule import read_schedule
from orbitq.sheets.values import durations, numbers
from orbitq.sheets.writing import FORMATS, table_bytes, write_table

CLEAN = "start,calls,aht\n08:00,1200.5,180\n08:30,90,200\n"
FRAME = pl.DataFrame({"start": ["08:00", "08:30"], "calls": [1200.5, 90], "aht": [180, 200]})
MORNING = (datetime(2025, 3, 17, 8, 30) - datetime(1970, 1, 1)).total_seconds()


def workbook(rows, formats):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        book.add_worksheet("Notes").write(0, 0, "Read me")
        sheet = book.add_worksheet("Data")
        for row, cells in enumerate(rows, 2):
            for place, cell in enumerate(cells):
                sheet.write(row, place + 1, cell, book.add_format({"num_format": formats[place]}))
    return buffer.getvalue()


def column(*cells):
    return read_table({"x": list(cells)})


@pytest.mark.parametrize(
    "source",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ("Prévision, été\n" + CLEAN).encode("cp1252"),
        b"sep=;\nstart;calls;aht\n08:00;1.200,5;180\n08:30;90;200\n",
        b'Week 12,,\n\n Start , CALLS ,"AHT\n(s)",\n8:00 AM,"1,200.5",3m,\n,,\n'
        b"8:30 AM, 90 ,0:03:20,\nTotal,1290.5,,\n",
        b"# made today\nstart|calls|aht\n08:00|1 200.5|3:00\n"
        b"start|calls|aht\n08:30|90|3m 20s\n\nPrinted by Ann\n",
        workbook(
            [
                ["Forecast"],
                FRAME.columns,
                [time(8), 1200.5, timedelta(0, 180)],
                [time(8, 30), 90, timedelta(0, 200)],
            ],
            ["hh:mm", "0", "[h]:mm:ss"],
        ),
        FRAME.with_columns(pl.col("start").str.to_time("%H:%M"), pl.duration(seconds="aht").alias("aht")),
        *(table_bytes(FRAME, kind) for kind in FORMATS),
    ],
    ids=lambda source: "",
)
def test_every_spelling_gives_the_clean_table(source):
    sheet = read_table(source, {"start", "calls", "aht"})
    sheet.refuse_malformed()
    assert instants(sheet, sheet.find(["start"])).seconds.tolist() == [28800, 30600]
    assert numbers(sheet, sheet.find(["calls"])).tolist() == [1200.5, 90]
    assert durations(sheet, sheet.find(["aht"])).tolist() == [180, 200]


@pytest.mark.parametrize(
    "cell",
    [
        *("2025-03-17 08:30:00", "2025-03-17T08:30:00.000Z", "2025-03-17T08:30:00+02:00", "2025/3/17 8:30"),
        *(
            "17/03/2025 08:30",
            "3/17/25 8:30 AM",
            "17.03.2025 08:30:00,0",
            "17-Mar-25 08:30",
            "20250317083000",
        ),
        *("Monday, March 17, 2025 8:30 AM", "17/Mar/2025:08:30:00 +0000", "Mon Mar 17 08:30:00 2025"),
        *(
            MORNING,
            int(MORNING * 1e3),
            str(int(MORNING * 1e9)),
            45733 + 8.5 / 24,
            datetime(2025, 3, 17, 8, 30),
        ),
    ],
)
def test_spellings_of_an_instant(cell):
    assert instants(column(cell), "x").seconds[0] == pytest.approx(MORNING, abs=1e-3)


def test_day_and_month_are_asked_for_only_where_it_matters():
    doubtful = column("01/02/2025 08:00", "02/02/2025 08:00")
    with pytest.raises(InputError, match="--dates"):
        instants(doubtful, "x")
    assert np.diff(instants(doubtful, "x", order="dmy").seconds) == 86400
    assert np.diff(instants(doubtful, "x", order="mdy").seconds) == 31 * 86400
    assert np.diff(instants(column("01/02/2025 08:00", "01/02/2025 09:00"), "x").seconds) == 3600
    assert np.diff(instants(column("12/02/2025 08:00", "13/02/2025 08:00"), "x").seconds) == 86400


def test_a_change_of_zone_keeps_the_time_that_passed():
    sheet = column("2025-03-30T01:59:00+01:00", "2025-03-30T03:01:00+02:00")
    assert np.diff(instants(sheet, "x").seconds) == 120


def test_a_doubtful_number_is_settled_by_the_file_or_said():
    settled, doubtful = read_table(b"a;b\n1.200;2,5\n"), read_table(b"a;b\n1.200;2\n")
    assert numbers(settled, "a") == numbers(doubtful, "a") == 1200
    assert not settled.warnings and "1.200 was read as 1200" in doubtful.warnings[0]
    assert numbers(read_table(b"a;b\n1.200;2.5\n"), "a") == 1.2


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"a,b\n1,2\n\n3,4,5\n", "line 4"),
        (b'a,b\n"x\ny",2\n3,4,5\n', "line 4"),
        (b'a,b\n1,2\n"3,4\n5,6\n', "line 3"),
        (b"a,b\n", "no rows"),
        (b"1,2\n3,4\n", "no header"),
        (b"", "empty"),
        (b"\xd0\xcf\x11\xe0", "xls"),
    ],
)
def test_a_malformed_table_is_named(data, message):
    with pytest.raises(InputError, match=message):
        read_table(("t.csv", data)).refuse_malformed()


def repacked(change):
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(table_bytes(FRAME, "xlsx"))) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as new:
        for name, part in parts.items():
            new.writestr(name, change(part) if name.endswith("sheet1.xml") else part)
    return buffer.getvalue()


def test_a_small_workbook_cannot_fill_the_memory():
    with pytest.raises(InputError, match="unpacks to"):
        read_table(repacked(lambda part: part + b" " * 30_000_000))
    with pytest.raises(orbitq.LimitError, match="farthest cell"):
        read_table(repacked(lambda part: part.replace(b'r="C3"', b'r="XFD1048576"')))


def test_a_small_parquet_file_cannot_either():
    data = table_bytes(pl.select(pl.repeat("x" * 10_000, 1000)), "parquet")
    with orbitq.Limits(memory=10**7), pytest.raises(orbitq.LimitError, match="too large"):
        read_table(data)


@pytest.mark.parametrize("cell", ["1e308", "-1e51", "1e-320", 1e308])
def test_a_number_that_would_overflow_a_sum_or_a_ratio_cannot_be_read(cell):
    sheet = column(cell, *(type(cell)(each) for each in (0, 1e-50, np.inf)))
    assert np.array_equal(numbers(sheet, "x"), [np.nan, 0, 1e-50, np.inf], equal_nan=True)


@pytest.mark.parametrize("kind", ["csv", "tsv", "xlsx"])
def test_text_never_becomes_a_formula(kind, tmp_path):
    path = tmp_path / f"out.{kind}"
    write_table(pl.DataFrame({"=a": ["=1+1", "@x", "-2+3", "-2"], "b": [1e-12, np.inf, np.nan, None]}), path)
    sheet = read_table(path)
    if kind == "xlsx":
        assert b"<f>" not in zipfile.ZipFile(path).read("xl/worksheets/sheet1.xml")
        assert sheet.frame["=a"][0] == "=1+1"
    else:
        assert sheet.frame["'=a"].to_list() == ["'=1+1", "'@x", "'-2+3", "-2"]
    assert numbers(sheet, "b")[:2].tolist() == [1e-12, np.inf]


@pytest.mark.parametrize("kind", ["csv", "tsv"])
def test_only_text_beyond_ascii_gets_a_byte_order_mark(kind):
    assert table_bytes(FRAME, kind).startswith(b"start")
    greek = table_bytes(pl.DataFrame({"λ": ["μ"], "b": ["1"]}), kind)
    assert greek.startswith(b"\xef\xbb\xbf\xce\xbb")
    assert read_table(greek).frame.to_dicts() == [{"λ": "μ", "b": "1"}]


@pytest.mark.parametrize(
    ("table", "times", "speeds"),
    [
        ({"time": [5, 2.5], "speed": [3, 2]}, [0, 2.5, 5], [1, 2, 3]),
        ({"t": ["0", "90s", "1h"], "Speed": [2, None, 3], "crowd": [1, 2, 3]}, [0, 90, 3600], [2, 2, 3]),
        ({"start": ["23:00", "23:30", "00:00"], "speed": [1, 2, 3]}, [0, 1800, 3600], [1, 2, 3]),
        (
            {"date": ["2025-03-17", "2025-03-18"], "time": ["9:00", "8:00"], "speed": [4, 5]},
            [0, 82800],
            [4, 5],
        ),
    ],
)
def test_schedules(table, times, speeds):
    schedule = read_schedule(table, orbitq.load("call_center"))
    assert schedule.times.tolist() == times
    assert [model.parameters["speed"] for model in schedule.models] == speeds


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"time": [0], "sped": [1]}, "Did you mean 'speed'"),
        ({"time": ["01/02/2025", "02/02/2025"], "speed": [1, 2]}, r"settles it\. Write year-month-day\.$"),
        ({"speed": [1]}, "no column of times"),
        ({"time": [1, 1], "speed": [1, 2]}, "lines 2 and 3"),
        ({"time": [-1], "speed": [1]}, "line 2"),
        ({"time": [0, 1], "speed": [1, -1]}, "line 3"),
        ({"time": [0, 1], "speed": ["1", "fast"]}, "line 3"),
    ],
)
def test_bad_schedules(table, message):
    with pytest.raises(InputError, match=message):
        read_schedule(table, orbitq.load("call_center"))
