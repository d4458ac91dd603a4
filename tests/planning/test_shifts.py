"""`staff --shifts`, against brute force and small cases with a plain answer. 100 calls need 14 agents."""

import itertools
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import orbitq
from orbitq import InputError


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
