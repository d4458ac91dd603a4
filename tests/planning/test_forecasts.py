"""Forecasts as planners keep them. 100 calls of 180 s in half an hour need 14 agents, and 120 need 16."""

from datetime import date, timedelta

import numpy as np
import pytest

import orbitq
from layouts import workbook
from orbitq import InputError


def staff(text, **options):
    data = text.replace(" / ", "\n").encode() if isinstance(text, str) else text
    return orbitq.staff(("f.csv", data), **options)


def warnings_of(plan):
    return " ".join(warning for warning in plan.warnings if "carry-over" not in warning)


@pytest.mark.parametrize(
    ("text", "warned"),
    [
        ("Time,Answered,Abandoned,% Abandoned,AHT / 9:00,90,10,10,180 / 9:30,110,10,8,180", ""),
        ("Time,Calls,Calls Answered,Calls Abandoned,AHT / 9:00,90,90,10,180 / 9:30,110,110,10,180", ""),
        ("Time,Calls Handled,Total Calls,Abandoned,AHT / 9:00,90,100,10,180 / 9:30,110,120,10,180", ""),
        ("Time,Calls Handled,AHT / 9:00,100,180 / 9:30,120,180", "leaves out the calls that were abandoned"),
        ("Time,Calls,ATT,Hold,ACW,AHT / 9:00,100,120,20,40,180 / 9:30,120,130,20,30,180", ""),
        ("Time,Calls,Talk,Hold,ACW,Handle Time / 9:00,100,120,20,40,140 / 9:30,120,130,20,30,150", ""),
        ("Time,Calls,Avg Talk (min),Avg ACW (sec) / 9:00,100,2.5,30 / 9:30,120,2,60", ""),
        ("Time,Calls,Avg Talk Time / 9:00,100,180 / 9:30,120,180", "leaves out any wrap-up"),
        (
            "Time,Calls,Total Talk Time,Hold Time,Wrap Time / 9:00,100,4:00:00,0:20:00,0:40:00 / "
            "9:30,120,5:00:00,0:10:00,0:50:00",
            "",
        ),
        (
            "Time,Calls,Talk Time,Wrap Time / 9:00,100,4:00:00,1:00:00 / 9:30,120,4:50:00,1:10:00",
            "is a total",
        ),
        ("Time,Calls,Handle Time / 9:00,100,18000 / 9:30,120,21600", "is a total"),
        ("Time,Calls,Total Handle Time (min) / 9:00,100,300 / 9:30,120,360", ""),
        ("Time,Calls,Total Handle Time / 9:00,100,180 / 9:30,120,180", "too short for a total"),
        ("Time,Calls,Total Handle Time,Avg Handle / 9:00,100,5:00:00,3 / 9:30,120,6:00:00,3", ""),
        ("Time,Calls,Handle Time,AHT / 9:00,100,18000,180 / 9:30,120,21600,180", ""),
        (
            "Time,Calls,Avg Talk,Avg Hold,Calls Held,Avg ACW / 9:00,100,150,40,25,20 / 9:30,120,150,60,20,20",
            "",
        ),
        ("Time,Calls,AHT / 9:00,100,180000 / 9:30,120,180000", "milliseconds"),
        ("Time,Calls,Avg Talk,Avg ACW / 9:00,100,175000,5000 / 9:30,120,175000,5000", "milliseconds"),
        ("Time,Calls,AHT / 0.375,100,0.002083333 / 0.395833333,120,0.002083333", "read as days"),
        ("Time,Calls,AHT / 9:00,100,3:00:00 / 9:30,120,3:00:00", "minutes and seconds"),
        (
            "Interval Start,Interval End,Offer,Avg Handle / 9:00,9:30,100,180 / 9:30,10:00,120,180",
            "read as seconds",
        ),
        (
            "Interval Start,Interval End,Offer,Avg Handle / 9:00,9:30,100, 00:03:00.000 / 9:30,10:00,120, "
            "00:03:00.000",
            "",
        ),
        ("Date,Hour,Minute,Calls,AHT / 2026-03-17,9,0,100,180 / 2026-03-17,9,30,120,180", ""),
        ("Date,Interval,Calls,AHT / 2026-03-17,900,100,180 / 2026-03-17,930,120,180", ""),
        ("Time,Calls,AHT / 9.00,100,180 / 9.30,120,180", ""),
        ("Time,Calls,AHT / 9,100,180 / 9.5,120,180", ""),
        ("Time,Calls,AHT / 0900-0930,100,180 / 0930-1000,120,180", ""),
        ("Time,Calls,AHT / 9:00:00-9:29:59,100,180 / 9:30:00-9:59:59,120,180", ""),
        ("Time,Calls,AHT / 9am to 9:30am,100,180 / 9:30am to 10am,120,180", ""),
        ("Time,Calls,AHT / 2026-03-17 09:00-09:30,100,180 / 2026-03-17 09:30-10:00,120,180", ""),
        (
            "Time,Calls,AHT / 3/17/26 9:00 AM - 3/17/26 9:30 AM,100,180 / 3/17/26 9:30 AM - 3/17/26 10:00 "
            "AM,120,180",
            "",
        ),
        ("Time,Calls,AHT / 2026-03-17 09:00:00-05:00,100,180 / 2026-03-17 09:30:00-05:00,120,180", ""),
        ("Time,Calls,AHT / 2026-03-17 09:00-05:00,100,180 / 2026-03-17 09:30-05:00,120,180", ""),
        ("Date,When,Calls,AHT / 2026-03-17,9:00,100,180 / 2026-03-17,9:30,120,180", ""),
        ("Date,Interval,Calls,AHT / 2026-03-17 09:00,30,100,180 / 2026-03-17 09:30,30,120,180", ""),
        ("Time,Calls,AHT / ,,(sec) / 9:00,100,180,ask Ann / Coffee break / 9:30,120,180 / Total,220,180", ""),
        ("Time,Direction,Calls,AHT / 9:00,Inbound,100,180 / 9:00,Outbound,9,60 / 9:30,Inbound,120,180", ""),
        ("Time,9:00,9:30 / Calls,100,120 / AHT,180,180", ""),
        ("Time,Calls,AHT,Calls,AHT / 9:00,100,180,5,60 / 9:30,120,180,5,60", "Only the first column"),
        ("Time,Calls,AHT / ９：００,１００,１８０ / 9:30,120,180", ""),
        ("Uhrzeit;Anrufe;Bearbeitungszeit (Sek) / 09:00;100;180 / 09:30;120;180", ""),
        ("時間帯,入電数,平均処理時間（秒）\n9:00,100,180\n9:30,120,180".encode("cp932"), "Windows-932"),
        (
            "Время;Звонки;Среднее время обработки, с\n9:00;100;180\n9:30;120;180".encode("cp1251"),
            "Windows-1251",
        ),
        ("Время;Количество вызовов;AHT\n9:00;100;180\n9:30;120;180".encode("koi8-r"), "KOI8-R"),
    ],
    ids=lambda value: str(value)[:60],
)
def test_two_half_hours_however_they_are_written(text, warned):
    plan = staff(text)
    assert [(row["calls"], row["agents"], row["start"][-5:]) for row in plan.intervals] == [
        (100, 14, "09:00"),
        (120, 16, "09:30"),
    ]
    assert plan["handle_time"] == pytest.approx([180, 180]) and plan.settings["interval"] == 1800
    assert warned in warnings_of(plan) and bool(warned) == bool(warnings_of(plan))


@pytest.mark.parametrize(
    ("page", "name"), [("cp932", "問合せ"), ("cp1251", "Спрос"), ("cp866", "Спрос"), ("cp1252", "Qté")]
)
def test_a_column_can_be_named_in_any_code_page(page, name):
    data = f"start,{name},aht\n9:00,100,180\n".encode(page)
    assert staff(data, columns={"calls": name})["agents"][0] == 14


@pytest.mark.parametrize(
    ("page", "name"),
    [
        *(("cp1251", "Техническая поддержка"), ("cp1252", "Réservé à l'été")),
        *(("cp932", "お客様サポート窓口"), ("cp932", "営業"), ("euc_jp", "お客様サポート窓口")),
        *(("cp949", "고객 지원"), ("cp949", "영업"), ("cp949", "기술지원센터")),
        *(("gbk", "客户服务"), ("gbk", "销售"), ("gbk", "技术支持中心")),
    ],
)
def test_the_code_page_of_cells_is_found_too(page, name):
    assert staff(f"start,queue,calls,aht\n9:00,{name},100,180\n".encode(page))["queue"][0] == name


@pytest.mark.parametrize(
    ("text", "starts"),
    [
        ("Time,Calls / 12:00,100 / 12:30,100 / 1:00,100 / 1:30,100", "12:00,12:30,13:00,13:30"),
        ("Time,Calls / 11:00 - 11:30PM,100 / 11:30 - 12:00AM,100 / 12:00 - 12:30AM,100", "23:00,23:30,00:00"),
        ("Time,Calls / 11-12pm,200 / 12-1pm,200 / 1-2pm,200", "11:00,12:00,13:00"),
        ("Time,Calls / 11:30-12:30,200 / 12:30-1:00,100 / 1:00-1:30,100", "11:30,12:30,13:00"),
        ("Time,Calls / 23:30-24:00,100", "23:30"),
        ("Date,Hour,Calls / 2026-03-17,23,200 / 2026-03-18,0,200", "2026-03-17 23:00,2026-03-18 00:00"),
        ("Day,Hour,Calls / Mon,9,200 / ,10,200 / Tue,9,200", "Mon 09:00,Mon 10:00,Tue 09:00"),
        (
            "Week 12 / ,16/03/2026,17/03/2026,Total / 9:00,100,100,200 / 9:30,100,100,200",
            "2026-03-16 09:00,2026-03-16 09:30,2026-03-17 09:00,2026-03-17 09:30",
        ),
        ("Time,Mon 16 Mar,Tue 17 Mar / 9-10,200,200", "Mon 09:00,Tue 09:00"),
        ("Time,Mon 3/16,Tue 3/17 / 9-10,200,200", "3/16 09:00,3/17 09:00"),
        ("Time,16-Mar,17-Mar / 9-10,200,200", "16-Mar 09:00,17-Mar 09:00"),
        (
            "Year,Month,Day,Hour,Calls / 2026,3,31,23,200 / 2026,4,1,0,200",
            "2026-03-31 23:00,2026-04-01 00:00",
        ),
        ("Day,9:00,9:30 / Monday,100,100 / Tuesday,100,100", "Mon 09:00,Mon 09:30,Tue 09:00,Tue 09:30"),
        ("Time,Calls / 1899-12-31 23:30:00,100 / 1900-01-01 00:00:00,100", "23:30,00:00"),
        (
            "Time,Calls / 2025-10-26 02:00,100 / 2025-10-26 02:00,100 / 2025-10-26 02:30,100 / 2025-10-26 "
            "02:30,100",
            "2025-10-26 02:00,2025-10-26 02:30,2025-10-26 02:00,2025-10-26 02:30",
        ),
        ("Time,Calls / 0:00,200 / 1:00,200 / 1:00,200 / 2:00,200", "00:00,01:00,01:00,02:00"),
    ],
)
def test_starts_and_lengths(text, starts):
    plan = staff(text, handle_time=180)
    assert plan["start"].tolist() == starts.split(",") and plan["load"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("header", "last"),
    [
        ("Time,Mon Calls,Mon AHT,Tue Calls,Tue AHT", ("Tue 09:30", None)),
        (",Mon,,Tue, / Time,Calls,AHT,Calls,AHT", ("Tue 09:30", None)),
        ("Time,Sales Calls,Sales AHT,Help Desk Calls,Help Desk AHT", ("09:30", "Help Desk")),
        (",Sales,,Help, / Time,Calls,AHT,Calls,AHT", ("09:30", "Help")),
    ],
)
def test_days_or_queues_as_columns_with_their_own_handle_times(header, last):
    plan = staff(f"{header} / 9:00,100,180,50,360 / 9:30,100,180,,")
    assert plan["load"] == pytest.approx([10, 10, 10, 0]) and "is empty in line" in plan.warnings[0]
    assert (plan["start"][-1], plan.intervals[-1]["queue"]) == last


def test_a_queue_is_one_in_any_letter_case():
    plan = staff("Time,Queue,Calls,AHT / 9:00,Help,100,180 / 9:30,HELP,120,180")
    assert plan["queue"].tolist() == ["Help", "Help"]


def test_a_title_is_no_row_of_headers():
    plan = staff("Skill:,Help / Time,Time,Calls,AHT / 9:00,9:30,100,180 / 9:30,10:00,120,180")
    assert plan.columns["start"] == "Time"


def test_two_rows_of_headers_in_a_workbook():
    days = ["", date(2026, 3, 16), "", date(2026, 3, 17), ""]
    rows = [days, ["Time", *["Calls", "AHT"] * 2], ["9-10", 200, 180, 100, 360]]
    plan = staff(workbook(rows, [""] * 5))
    assert plan["start"].tolist() == ["2026-03-16 09:00", "2026-03-17 09:00"]
    assert plan["load"] == pytest.approx(10)


def test_a_remark_beside_a_table_with_a_blank_row():
    assert staff("Time,Calls,AHT / 9:00,100,180 / 9:30,, / 10:00,120,180,busy")["agents"].tolist() == [
        14,
        0,
        16,
    ]


@pytest.mark.parametrize("options", [{}, {"date_1904": True}])
def test_workbooks_past_midnight(options):
    day, times = date(2026, 3, 17), [(47 + half) / 48 for half in range(3)]
    for dates in ([day] * 3, [day, day + timedelta(1), day + timedelta(1)]):
        rows = [
            ["Date", "Time", "Calls", "AHT"],
            *([*each, 100, 180 / 86400] for each in zip(dates, times, strict=True)),
        ]
        plan = staff(workbook(rows, ["", "hh:mm", "0", "mm:ss"], **options))
        assert plan["start"].tolist() == ["2026-03-17 23:30", "2026-03-18 00:00", "2026-03-18 00:30"]
        assert plan["load"] == pytest.approx(10) and not plan.warnings
    wide = workbook(
        [["Time", day, day + timedelta(1)], [0.375, 200, 200], [10 / 24, 200, 200]],
        ["hh:mm", "0", "0"],
        **options,
    )
    assert staff(wide, handle_time="3m")["start"][-1] == "2026-03-18 10:00"


@pytest.mark.parametrize("unit", ["h", "m", "s", "ms", "us", "ns"])
def test_numpy_dates_of_any_unit(unit):
    starts = np.array(["2026-03-17T09", "2026-03-17T10"], f"datetime64[{unit}]")
    for column in (starts, list(starts)):
        plan = orbitq.staff({"start": column, "calls": [200, 200], "aht": np.array([3, 3], "timedelta64[m]")})
        assert plan["start"][1] == "2026-03-17 10:00" and plan["load"] == pytest.approx(10)


@pytest.mark.parametrize(
    "text",
    [
        "Date,Calls,AHT / 2026-03-16,1600,180 / 2026-03-17,1600,180",
        "Date,Calls,AHT / 03/04/2026,1600,180",
        "Day,Calls,AHT / Monday,1600,180 / Tuesday,1600,180",
        "Date,Calls,AHT / 46097,1600,180 / 46098,1600,180",
        "Interval Start,Interval End,Calls,AHT / 2026-03-16 00:00,2026-03-17 00:00,1600,180",
        "TimeStamp,IntervalDuration,Calls,AHT / 2026-03-16T05:00:00Z,daily,1600,180",
    ],
)
def test_daily_totals_need_the_opening_hours(text):
    with pytest.raises(InputError, match="--open 08:00-17:00"):
        staff(text)
    plan = staff(text, open="09:00-17:00")
    assert plan["load"] == pytest.approx(10) and "spread evenly" in plan.warnings[0]
    assert plan.totals["agent_hours"] == 14 * 8 * len(plan.intervals)
    assert staff(text, open="22:00-06:00", interval="30m")["calls"] == pytest.approx(100)


def test_opening_hours_cut_a_day_of_intervals():
    plan = staff("Time,Calls,AHT / 8:30,7,180 / 9:00,100,180 / 9:30,0,", open="9:00-9:30")
    assert plan["start"].tolist() == ["09:00"] and "7 calls outside" in plan.warnings[0]


def test_each_queue_has_a_plan_of_its_own(run, tmp_path):
    rows = (
        "9:00,Sales,400,180\n9:00,Help,100,180\n9:00,Total,500,180\n9:30,Sales,400,180\n9:30,Help,120,180\n"
    )
    for header in ("Queue", "Line of business"):
        (path := tmp_path / "f.csv").write_text(f"Time,{header},Calls,AHT\n{rows}")
        both, one = (
            run("staff", path, "--json", *flags).json["intervals"] for flags in ([], ["--queue", "help"])
        )
        assert [row["queue"] for row in both] == ["Sales", "Sales", "Help", "Help"] and both[2:] == one
        assert [row["agents"] for row in one] == [14, 16]
    assert "Did you mean 'Sales'" in run("staff", path, "--queue", "Sale").err
    assert "--column queue=NAME" in run("staff", "sample_forecast", "--queue", "Sales").err
    plan = orbitq.staff(path)
    assert "Sales  09:00" in repr(plan) and len(plan.plot().axes) == 4 and "queue" in plan.to_frame()
    assert "queue" not in orbitq.staff("sample_forecast").to_frame()


def test_units_can_be_given(run, tmp_path):
    (path := tmp_path / "f.csv").write_text(
        "Time,Calls,Talk,Notes time\n9:00,100,2.5,30000\n9:30,120,2.5,30000\n"
    )
    assert "--unit min" in run("staff", path).err
    flags = ("--unit", "min", "--column", "wrap_up=Notes time", "--unit", "notes time=ms", "--json")
    assert run("staff", path, *flags).json["intervals"][0]["handle_time"] == 180
    assert staff("Time,Calls,AHT / 9:00,1,3:00:00", unit="h", interval="1h")["handle_time"][0] == 10800
    assert "no effect" in staff("Time,Calls,AHT (s) / 9:00,100,180", unit="ms").warnings[0]
    assert "Did you mean 'min'" in run("staff", path, "--unit", "mn").err


@pytest.mark.parametrize(
    ("text", "options", "warning"),
    [
        ("Time,Calls,AHT / 9:00,1,18:00:05 / 9:30,1,18:00:05", {}, "18 hours"),
        ("Time,Calls,AHT / 9:00,1,5000 / 9:30,1,5000", {}, "--unit ms"),
        ("Time,Calls,AHT / 00:09:00,1,180 / 00:09:30,1,180", {}, "interval of 30 s"),
        ("Time,Calls,AHT / 9:00,1,180", {"interval": 30}, "write 30m"),
        ("Time,Calls,AHT,Headcount / 9:00,100,180,20", {"shrinkage": 0.3}, "not applied to 'Headcount'"),
        ("Time,Calls,AHT,Admin Time / 9:00,100,180,20", {}, None),
        ("Time,Calls,Talk,Admin Time / 9:00,100,180,20", {}, "'Admin Time'"),
    ],
)
def test_what_no_center_has_gets_a_warning(text, options, warning):
    said = warnings_of(staff(text, **options))
    assert warning in said if warning else "Admin" not in said


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Time,Calls,AHT / 9:00,100,180 / 9:30,1,200,180", "line 3"),
        ("Time,Calls,AHT,Queue / 9:00,100,180,A / 9:30,1,200,180,A", "line 3"),
        ("Time,Calls,AHT / 9:00,100,180 / 9:30,many,180", "line 3: 'Calls' holds 'many'"),
        ("Time,Calls,AHT / 9:00,100,0 / 9:30,2,180", "line 2.*--handle-time"),
        ("Time,Calls,AHT / 9:00-10:00,100,180 / 9:30-10:00,50,180", "ends by the start of the next"),
        ("Date,Period,Calls,AHT / 2026-03-17,1,100,180 / 2026-03-17,2,50,180", "--interval"),
        (
            "Time,Calls,AHT / 2026-03-17 09:00,1,9 / 2026-03-17 09:00,1,9",
            r"queues \(--column queue=NAME\)\.$",
        ),
        (
            "Date,Calls,AHT / 2026-01-01,9000,180 / 2026-02-01,9000,180 / 2026-03-01,9000,180",
            "a week or more",
        ),
    ],
)
def test_what_cannot_be_read_is_asked(text, message):
    with pytest.raises(InputError, match=message):
        staff(text)


@pytest.mark.parametrize(
    "text",
    [
        "Interval Ending,Calls,AHT / 9:30,100,180 / 10:00,120,180",
        "End Time,Calls,AHT / 2026-03-17 9:30,100,180 / 2026-03-17 10:00,120,180",
        "Time,Calls per hour,AHT / 9:00,200,180 / 9:30,240,180",
        "Time,Calls/hr,AHT / 9:00,200,180 / 9:30,240,180",
        "Time,Calls,Mins per call / 9:00,100,3 / 9:30,120,3",
        "Time,Calls,Talk (mm.ss),ACW (mm.ss) / 9:00,100,2.5,0.10 / 9:30,120,2.15,0.45",
        "Time,Calls,AHT (hh:mm) / 9:00,100,0:03 / 9:30,120,0:03",
        "Queue,Time,Sum of Calls,Average of AHT / Sales,9:00,100,180 / ,9:30,120,180 / "
        "Sales Total,,220,180 / Grand Total,,220,180",
    ],
)
def test_a_header_says_what_its_numbers_mean(text):
    plan = staff(text)
    assert [start[-5:] for start in plan["start"]] == ["09:00", "09:30"] and not warnings_of(plan)
    assert plan["load"].tolist() == pytest.approx([10, 12])


def test_an_interval_may_end_at_midnight():
    plan = staff("Hour Ending,Calls,AHT / 23:00,200,180 / 0:00,240,180 / 1:00,200,180")
    assert plan["start"].tolist() == ["22:00", "23:00", "00:00"]


def test_shares_are_not_calls():
    with pytest.raises(InputError, match="this share times their total"):
        staff("Time,Share,AHT / 9:00,45%,180 / 9:30,55%,180", columns={"calls": "Share"})


def test_longer_steps_later_in_the_day_are_questioned():
    rows = " / ".join(f"{time},100,180" for time in ("16:00", "16:30", "17:00", "17:30", "18:30", "19:30"))
    assert "write each start as a range" in warnings_of(staff(f"Time,Calls,AHT / {rows}"))


def test_a_wrap_up_that_is_not_added_is_named():
    plan = staff("Time,Calls,AHT,ACW / 9:00,100,180,30 / 9:30,120,180,30")
    assert "'AHT' was taken to include 'ACW'" in " ".join(plan.reading.notes)
