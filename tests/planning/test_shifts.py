"""`staff --shifts`, against brute force and small cases with a plain answer. 100 calls need 14 agents."""

import itertools
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from orbitq import InputError
from orbitq.planning.staffing.shifts.reading import read_shifts
from orbitq.sheets.instants import clock_in


def roster(shifts, starts=("9:00", "10:00", "11:00", "12:00"), calls=200, **options):
    table = {"start": starts, "calls": np.broadcast_to(calls, len(starts)), "aht": [180] * len(starts)}
    return orbitq.staff(
        table, shifts=("s.csv", shifts.replace(" / ", "\n").encode()), interval="1h", **options
    )


def counts(plan):
    return [shift["count"] for shift in plan.shifts]


@settings(derandomize=True, deadline=None, max_examples=8)
@given(
    st.lists(st.integers(0, 40), min_size=4, max_size=4), st.lists(st.integers(1, 9), min_size=4, max_size=4)
)
def test_the_roster_is_the_cheapest_of_all(calls, costs):
    kinds = ("a,9:00,11:00,", "b,11:00,13:00,", "c,10:00,12:00,", "d,9:00,13:00,11:00-12:00")
    cover = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [0, 1, 1, 0], [1, 1, 0, 1]])
    rows = " / ".join(f"{kind},{cost}" for kind, cost in zip(kinds, costs, strict=True))
    plan = roster(f"name,start,end,breaks,cost / {rows}", calls=calls, shrinkage=0.1)
    every = np.array(list(itertools.product(range(8), repeat=4)))
    assert plan.roster["cost"] == (every[(every @ cover >= plan["scheduled"]).all(axis=1)] @ costs).min()
    assert plan.roster["proven"] and plan["rostered"].tolist() == (counts(plan) @ cover).tolist()


def test_loose_breaks_are_staggered_and_short_ones_covered():
    plan = roster("name,start,end,break / Day,9:00,13:00,30m")  # a quarter are away at a time
    assert counts(plan) == [19] and plan["rostered"].min() == 14 and plan.roster["cost"] == 19 * 3.5


def test_what_cannot_be_covered_is_named():
    plan = roster("name,start,end,max / Early,9:00,10:00,10 / Late,10:00,12:30,")
    assert counts(plan) == [10, 14] and plan.roster["uncovered"] == ["09:00", "12:00"]
    assert (
        "No shift covers all of 12:00" in plan.warnings[0] and "too few people at 09:00" in plan.warnings[1]
    )
    assert plan["rostered_status"][-1] == "misses"


def test_a_night_shift_wraps_in_a_typical_day_and_starts_on_the_eve_of_a_date():
    shifts, hours = (
        "name,start,end / Night,22:00,06:00 / Day,6 AM,10 PM",
        [f"{hour}:00" for hour in range(24)],
    )
    assert counts(roster(shifts, hours)) == [14, 14]
    dated = roster(shifts, [f"2025-03-17 {hour}" for hour in hours])
    assert [(each["day"][-2:], each["name"]) for each in dated.shifts] == [
        ("16", "Night"),
        ("17", "Night"),
        ("17", "Day"),
    ]


@pytest.mark.parametrize("days", [("Fri", "Sat"), ("2025-03-21", "2025-03-22")])
def test_a_shift_keeps_to_its_days(days):
    plan = roster(
        "name,start,end,days,cost / A,9,10,Mon-Fri,$1 / B,9,10,,$2", [f"{day} 9:00" for day in days]
    )
    assert [(each["name"], each["day"]) for each in plan.shifts if each["count"]] == [
        ("A", days[0]),
        ("B", days[1]),
    ]


@pytest.mark.parametrize(
    ("shifts", "message"),
    [
        ("name,start / A,9:00", "the end of each shift"),
        ("name,start,end / A,9:00,late", "line 2: 'end' holds 'late'"),
        ("name,start,end,cost / A,9:00,13:00,-1", "line 2: 'cost'"),
        ("name,start,end,breaks / A,9:00,13:00,14:00-14:30", "line 2: 'breaks'"),
        ("name,start,end / A,9:00,13:00 / A,10:00,13:00", "both named 'A'"),
        ("name,start,end,days / A,9:00,13:00,Mon", "no weekdays"),
        ("name,start,end,lunch / A,8:00,18:00,2:00", "14:00-14:30, or a length"),
    ],
)
def test_bad_shifts_are_named(shifts, message):
    with pytest.raises(InputError, match=message):
        roster(shifts)


def test_the_workbook_has_the_whole_plan_and_no_formula(tmp_path):
    plan = roster("name,start,end,team / =1+1,9:00,13:00,red")
    assert "'team' is not read" in plan.warnings[0]
    plan.save(tmp_path / "plan.xlsx")
    with zipfile.ZipFile(tmp_path / "plan.xlsx") as book:
        sheets = [book.read(name) for name in book.namelist() if "worksheets/sheet" in name]
        texts = book.read("xl/sharedStrings.xml").decode()
    assert len(sheets) == 4 and not any(b"<f>" in sheet for sheet in sheets)
    assert "=1+1" in texts and "proven the least" in texts and "is not read" in texts


@pytest.mark.parametrize(
    ("shifts", "times", "cost", "warning"),
    [
        ("name,start,end,lunch / A,9:30 AM,6 PM,1:00-1:30", (9.5, 18), 8, None),
        ("name,start,end,lunch / A,8:00,18:00,1:00", (8, 18), 9, "read as a length, 60m"),
        ('name,start,end,breaks / A,8:00,16:00,"2x15m, 30m"', (8, 16), 7, None),
        ("name,start,end,lunch,break / A,8:00,16:00,12:30-1:00,15", (8, 16), 7.25, None),
        ("name,start,end,break,Hourly Rate / A,8,noon,30,20", (8, 12), 70, "times its hours"),
        ("name,start,end,pay / A,8,12,20", (8, 12), 20, "whole shift"),
        ("shift,days,Max staff / 8:00-16:00,M-F,5", (8, 16), 8, None),
        ("name,start,end / A,9.3,18", (9.5, 18), 8.5, None),
        ("name,start,end / A,9.5,17.75", (9.5, 17.75), 8.25, "was read as"),
        ("name,start,end / Total,4:00 PM,11:59 PM / Sum,1,", (16, 24), 8, "Left out line 3"),
    ],
)
def test_shifts_as_planners_write_them(shifts, times, cost, warning):
    [shift], _, warnings = read_shifts(("s.csv", shifts.replace(" / ", "\n").encode()))
    assert (shift.start / 3600, shift.end / 3600) == times and shift.cost == cost
    assert [warning in each for each in warnings] == [True] * bool(warning)


def test_everyone_takes_each_loose_break():
    """The break has eight times to choose from, the lunch four, so a quarter are away at lunch."""
    hours = [f"{hour}:00" for hour in range(9, 17)]
    plan = roster("name,start,end,breaks / Day,9:00,17:00,15m; 30m; 15m", hours)
    [shift] = plan.shifts
    assert shift["count"] == 19 == sum(each["count"] for each in shift["breaks"])
    away = np.zeros(24 * 60)
    for each in shift["breaks"]:
        spans = [
            [int(clock_in(time)) // 60 for time in span.split("-")] for span in each["times"].split(", ")
        ]
        assert [end - start for start, end in spans] == [15, 30, 15]
        for start, end in spans:
            away[start:end] += each["count"]
    assert plan["rostered"].tolist() == (19 - away.reshape(24, 60).max(axis=1))[9:17].tolist()


def test_a_stray_call_leaves_the_speed_of_answer_finite():
    plan = roster("name,start,end / Day,9:00,12:00", calls=[200, 200, 200, 1])
    assert 0 < plan.totals["rostered_carryover_speed_of_answer"] < 20 and "--open" in plan.warnings[1]


def test_limits_hold_for_each_queue():
    table = {"start": ["9:00"] * 2, "queue": ["a", "b"], "calls": [200] * 2, "aht": [180] * 2}
    plan = orbitq.staff(table, shifts={"start": ["9:00"], "end": ["10:00"], "max": [15]}, interval="1h")
    assert counts(plan) == [14, 14] and "for each queue" in plan.warnings[0]
