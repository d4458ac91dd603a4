import html
import json
import re
import time
from xml.etree import ElementTree

import pytest
from hypothesis import given

import orbitq
from orbitq import progress
from orbitq.present import pages, reporting
from orbitq.present.words import measure_meanings
from orbitq.studies.compare import command as comparing
from stations import stations

QUEUE = "[[arrivals]]\nrate = 0.5\n[servers]\nservice = { law = 'deterministic', value = 1 }\n[queue]\n"


def model_in(page):
    return html.unescape(re.search(r'<pre id="model".*?>(.*?)</pre>', page, re.S)[1])


def measures_in(page):
    rows = re.findall(r'data-measure="(.*?)".*?value">(.*?)<.*?error">± (.*?)<', page)
    return {name: (float(value), float(error)) for name, value, error in rows}


def labels_in(model):
    picture = re.search("<svg.*</svg>", pages.diagram_html(model), re.S)[0]
    return [text.text for text in ElementTree.fromstring(picture).iter("text")]


@pytest.mark.parametrize("name", orbitq.examples())
def test_each_example_s_report_stands_alone_and_can_be_reproduced(name):
    page = orbitq.report(name).html
    assert all(target.startswith("data:") for target in re.findall(r'(?:src|href)="(.*?)"', page))
    assert not re.search(r"<script|@import|url\(|https?:", page)
    assert len(page) < 1_000_000
    model = orbitq.loads(model_in(page))
    assert model == orbitq.load(name)
    again, shown = orbitq.solve(model), measures_in(page)
    assert shown.keys() == again.measures.keys()
    for measure, (value, error) in shown.items():
        assert value == pytest.approx(again[measure], rel=1e-9, abs=error)
        assert measure in model.measures or measure_meanings(model)[measure] != measure


def test_the_command_writes_the_model_as_it_was_set(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = run("report", "call_center", "--set", "speed=1.2")
    assert (done.status, done.out.splitlines()[-1]) == (0, "Wrote call_center.html.")
    page = (tmp_path / "call_center.html").read_text("utf-8")
    assert measures_in(page)["mean_busy"][0] == 3
    assert orbitq.loads(model_in(page)).parameters["speed"] == 1.2
    assert run("report", "erlang_b", "--json").json["reference"] == "exact"


@pytest.mark.parametrize(
    ("flags", "name", "status"),
    [
        (["--set", "speed=0.5"], "r.html", 3),
        ([], "r.pdf", 2),
        ([], "absent/r.html", 2),
        (["--tolerance", 0], "r.html", 2),
    ],
)
def test_a_refusal_leaves_no_file(run, tmp_path, flags, name, status):
    assert run("report", "call_center", *flags, "--out", tmp_path / name).status == status
    assert not list(tmp_path.iterdir())


def test_a_model_with_no_exact_answer_is_simulated_with_a_seed_that_repeats_it():
    page = orbitq.report(orbitq.loads(QUEUE + "[measures]\nsoon = 'wait_within(1)'"), precision=0.02).html
    value, error = measures_in(page)["mean_wait"]
    assert value == pytest.approx(0.5, abs=4 * error)  # Pollaczek and Khinchine
    seed = int(re.search(r"compare model.toml --precision 0.02 --seed (\d+)", page)[1])
    again = orbitq.compare(orbitq.loads(model_in(page)), precision=0.02, seed=seed).reference
    assert again["mean_wait"] == pytest.approx(value, abs=error / 10)


def test_a_slow_approximation_is_stopped_and_named(monkeypatch):
    def solve(model, *, method, tolerance):
        while method == "fluid":
            time.sleep(0.01)
            progress.report("Working")
        return orbitq.solve(model, method=method, tolerance=tolerance)

    orbitq.compare("erlang_c")
    monkeypatch.setattr(comparing, "solve", solve)
    monkeypatch.setattr(reporting, "_LEAST_SECONDS", 0.3)
    tasks = []
    with orbitq.watching(lambda task, done: tasks.append(task)):
        report = orbitq.report("erlang_c")
    assert "stopped after" in report.comparison.skipped["fluid"]
    assert "stopped after" in report.html
    assert "Working" in tasks


def test_markup_in_a_model_stays_text():
    nasty = '"><script>alert(1)</script> $x$ {{ 7 * 7 }}'
    text = f"title = {json.dumps(nasty)}\n[state]\nn = {{ min = 2, max = 3 }}\n"
    text += f"[[event]]\nname = {json.dumps(nasty)}\nrate = '1 if n <3 else 2'\nthen = {{ n = '5 - n' }}\n"
    report = orbitq.report(orbitq.loads(text))
    assert "<script" not in report.html + report._repr_html_()
    assert html.unescape(re.search("<h1>(.*)</h1>", report.html)[1]) == nasty
    assert measures_in(report.html)["mean_n"][0] == pytest.approx(7 / 3)


@given(stations())
def test_a_diagram_has_only_parts_that_its_station_has(station):
    labels = labels_in(station)
    assert "Service" in labels
    assert "Orbit" not in labels or station.orbit is not None
    assert "Queue" not in labels or station.queue is not None


def test_a_diagram_shows_the_paths_that_customers_can_take():
    assert {"Orbit", "turned away", "retry", "5 servers"} <= set(labels_in(orbitq.load("call_center")))
    lost = {
        name: [text for text in labels_in(orbitq.load(f"erlang_{name}")) if "lost" in text] for name in "abc"
    }
    assert lost == {"a": ["abandon, lost"], "b": ["turned away, lost"], "c": []}


def test_an_array_is_one_column_of_a_diagram():
    state = {"n": {"size": 3, "max": 1}, "on": {"max": 1}}
    events = [{"for": {"i": "range(3)"}, "when": "on", "rate": 1, "then": {"n[i]": "1 - n[i]", "on": 0}}]
    assert {"n[0..2]", "= 1 - n[i]", "= 0"} <= set(labels_in(orbitq.Chain(state=state, event=events)))


def test_a_large_chain_s_diagram_says_what_it_leaves_out():
    state = {f"x{i}": {"max": 1} for i in range(12)}
    events = [{"rate": 1, "then": {f"x{i % 12}": i % 2}} for i in range(50)]
    labels = labels_in(orbitq.Chain(state=state, event=events))
    assert labels[-1] == "Shown: 8 of 12 variables and 30 of 50 events."
