"""The known exports, each on a sample whose right result is known, and one log in many layouts."""

import gzip
import json
from functools import cache
from pathlib import Path
from random import Random

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import orbitq
from layouts import any_layout, found, truth
from orbitq import InputError
from orbitq.planning.names import FORECAST, LOG
from orbitq.planning.reading import open_table
from orbitq.sheets.sources import formats, known_exports

SAMPLES = Path(__file__).parents[1] / "data" / "sources"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())


@cache
def export_of(name):
    return open_table(
        SAMPLES / name, LOG if EXPECTED[name]["run"][0] == "fit" else FORECAST, None, None
    ).export


@pytest.mark.parametrize("name", EXPECTED)
def test_each_sample_gives_its_right_result(name, run):
    wanted = {key: value for key, value in EXPECTED[name].items() if key not in ("run", "about", "within")}
    command, *flags = EXPECTED[name]["run"]
    result = run(command, SAMPLES / name, *flags, "--json").json
    if command == "fit":
        values = {key: each["value"] for key, each in result["estimates"].items()}
        assert result["rows"] == wanted.pop("rows", result["rows"])
        assert {key: values.get(key) for key in wanted} == pytest.approx(
            wanted, rel=EXPECTED[name].get("within", 1e-4)
        )
    else:
        agents = [row["agents"] for row in result["intervals"]]
        values = {"agents": agents, "first_agents": agents[0], "intervals": len(agents)}
        assert {key: values[key] for key in wanted} == wanted


def test_every_export_has_a_sample_and_is_in_the_docs():
    assert {export_of(name) for name in EXPECTED} - {None} == set(known_exports())
    page = (SAMPLES.parents[2] / "docs" / "reference" / "sources.md").read_text("utf-8")
    assert [name for name in formats() if f"`{name}`" not in page] == []


def test_every_export_names_real_roles():
    for export in known_exports():
        assert set(export.columns) <= set(FORECAST if export.holds == "intervals" else LOG), export.title


def test_the_output_names_the_source_and_what_was_added_up():
    text = repr(orbitq.staff(SAMPLES / "avaya_intervals.csv"))
    assert "Format: Avaya CMS" in text and "'ACD Calls' + 'Aban Calls'" in text
    assert "'Avg Handle' in milliseconds" in repr(orbitq.staff(SAMPLES / "genesys_intervals.csv"))
    fit = orbitq.fit(SAMPLES / "log_talk_hold_acw.csv", servers=5)
    assert "'Talk Time' + 'Hold Time' + 'ACW'" in fit.to_dict()["reading"]["notes"][0] in fit.to_toml()


def test_a_format_can_be_named_or_ruled_out(run):
    bare = ("f.csv", b"Interval Start,Offer,Avg Handle\n09:00,1000,6000\n09:30,1000,6000\n")
    assert orbitq.staff(bare, format="Genesys Cloud")["handle_time"].tolist() == [6, 6]
    plan = orbitq.staff(SAMPLES / "genesys_intervals.csv", format="table")
    assert plan.reading.format == "table" and "milliseconds" in plan.warnings[0] and plan["agents"][0] == 2
    assert "Did you mean 'nginx'" in run("fit", SAMPLES / "nginx.log.gz", "--format", "ngnix").err
    assert "Leave out --format" in run("fit", "sample_log", "--format", "k6").err


@pytest.mark.parametrize(
    ("command", "name", "other"),
    [
        (orbitq.fit, "two_queues.csv", "staff"),
        (orbitq.fit, "connect_metrics.csv", "staff"),
    ],
)
def test_a_file_for_the_other_command_is_sent_there(command, name, other):
    with pytest.raises(InputError, match=f"`orbitq {other}`"):
        command(SAMPLES / name)


@pytest.mark.parametrize("name", ["nginx.log.gz", "envoy.jsonl.gz", "k6.json.gz"])
def test_a_damaged_line_costs_only_itself(name):
    lines = gzip.decompress((SAMPLES / name).read_bytes()).splitlines()
    lines[9:9] = [lines[0][:25], b"", b"{not json}", b'{"a":' * 5000 + b"1" + b"}" * 5000]
    fit = orbitq.fit((name, b"\n".join(lines)))
    assert fit.rows == EXPECTED[name]["rows"] and fit.left_out[-1 if name[0] == "k" else 0].lines == [
        10,
        12,
        13,
    ]


@pytest.mark.parametrize("line", [b"1,2\n", b"\n", b'{"t": 1}\n', b'a - - [1] "" 200 1\n'])
def test_the_limit_on_memory_holds_for_what_is_compressed(line):
    with orbitq.Limits(memory=10**7), pytest.raises(orbitq.LimitError, match="memory"):
        orbitq.fit(gzip.compress(b"time,wait\n" + line * (2_400_000 // len(line)) * (1 + (len(line) > 9))))


@settings(max_examples=25)
@given(st.integers(0, 2**32))
@example(410)  # "Queue Time" holds durations such as 0m 7s
@example(32545104)  # a wait of one second, as a fraction of a day, is rounded to just under it
@example(7140194)  # waits in minutes are as small as fractions of a day
def test_one_log_in_any_layout_is_read_back_or_asked_about(seed):
    description, data = any_layout(Random(seed))
    fit = orbitq.fit(("log", data))
    if any("If it holds minutes, give --unit min." in warning for warning in fit.warnings):
        fit = orbitq.fit(("log", data), unit="min")
    assert found(fit) == pytest.approx(truth(), rel=3e-3), description
