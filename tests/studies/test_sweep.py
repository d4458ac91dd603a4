import csv
import math

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings

import orbitq
from orbitq.markov.steady_state import measure_estimates
from orbitq.markov.warm_start import WarmStart
from orbitq.stations.compiling import compile_model
from stations import stations


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_rows_match_the_closed_form_and_failures_are_rows(mm1):
    table = orbitq.sweep(mm1, {"service": [2, 4], "arrival": "-1:3:0.5"}, jobs=1)
    assert [(row["service"], row["arrival"]) for row in table.rows[:2]] == [(2, -1), (2, -0.5)]
    for row in table.rows:
        if row["arrival"] < 0:
            assert "must be at least 0" in row["status"]
        elif row["arrival"] >= row["service"]:
            assert (row["status"], row["mean_in_system"]) == ("unstable", None)
        else:
            assert row["mean_in_system"] == pytest.approx(
                row["arrival"] / (row["service"] - row["arrival"]), 1e-9
            )
    assert np.isnan(table["mean_wait"]).sum() == table.to_frame()["mean_wait"].null_count() == 7


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.1:0.3:0.1", [0.1, 0.2, 0.3]),
        ("3:1:-1", [3, 2, 1]),
        ("0:1:0.4", [0, 0.4, 0.8]),
        ("0:1:1/3", [0, 1 / 3, 2 / 3, 1]),
        ("1, 1e-1,service / 4,max(0, 1.5)", [1, 0.1, 0.5, 1.5]),
        ("1:2:1,inf", [1, 2, math.inf]),
    ],
)
def test_values(mm1, text, values):
    assert orbitq.sweep(mm1, {"arrival": text}, jobs=1).over["arrival"] == values


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "name a parameter"),
        (["--over", "sped=1,2"], "Did you mean 'speed'"),
        (["--over", "speed=1:2"], "has no step"),
        (["--over", "speed=1:2:0"], "does not lead"),
        (["--over", "speed=2:1:1"], "does not lead"),
        (["--over", "speed=1,,2"], "cannot read"),
        (["--over", "speed=nan"], "nan"),
        (["--over", "speed=1:inf:1"], "finite"),
        (["--over", "speed[0]=1"], "has no entry"),
        (["--over", "speed=1", "--over", "speed=2"], "twice"),
        (["--over", "speed=1", "--jobs", "0"], "at least 1"),
        (["--over", "speed=1", "--seed", "1"], "is for simulation"),
        (["--over", "speed=1", "--method", "simulation", "--precision", "-1"], "precision"),
        (["--over", "speed=1", "--method", "exakt"], "Did you mean 'exact'"),
        (["--over", "speed=1", "--measure", "kost"], "Did you mean 'cost'"),
        (["--over", "speed=1", "--out", "rows.doc"], ".csv"),
        (["--over", "speed=1", "--out", "absent/rows.csv"], "cannot write absent/rows.csv"),
        (["--over", "speed=1,2", "--method", "merging"], "names no classes"),
    ],
)
def test_refusals(run, flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = run("sweep", "call_center", *flags)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert not list(tmp_path.iterdir())


def test_too_many_points(run):
    assert run("sweep", "call_center", "--over", "speed=1:2:1e-12").status == 4


def test_files_hold_the_same_rows(run, tmp_path):
    command = ("sweep", "call_center", "--over", "speed=0.7:1:0.1", "--over", "crowd=10,20", "--json")
    rows = run(*command, "--out", tmp_path / "a.csv").json["rows"]
    for name in ("a.parquet", "a.xlsx"):
        run(*command, "--out", tmp_path / name)
    assert list(rows[0]) == ["speed", "crowd", *orbitq.solve("call_center").measures, "status"]
    assert (
        pl.read_csv(tmp_path / "a.csv").to_dicts()
        == pl.read_parquet(tmp_path / "a.parquet").to_dicts()
        == rows
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "a.parquet", "a.xlsx"]


def test_lists_and_their_entries():
    whole = orbitq.sweep("feedback", {"arrival": "[15, 10, 5],[20, 10, 5]"})
    entry = orbitq.sweep("feedback", {"arrival[0]": [15, 20]})
    assert whole["mean_fast"] == pytest.approx(entry["mean_fast"], 1e-9)
    assert whole.to_frame()["arrival"].to_list() == ["[15, 10, 5]", "[20, 10, 5]"]


def test_a_parameter_may_share_a_measure_s_name(mm1):
    model = orbitq.loads(
        mm1.to_toml().replace("arrival =", "throughput =").replace('"arrival"', '"throughput / 2"')
    )
    [row] = orbitq.sweep(model, {"throughput": [3]}).rows
    assert (row["throughput_parameter"], row["throughput"]) == (3, pytest.approx(1.5))


def test_an_approximation(run):
    [row] = run("sweep", "call_center", "--over", "speed=0.9", "--method", "fluid", "--json").json["rows"]
    assert (
        row["mean_orbit"] == orbitq.solve(orbitq.load("call_center", speed=0.9), method="fluid")["mean_orbit"]
    )


def test_simulation_uses_common_random_numbers(mm1):
    # The true difference is a fiftieth of each wait's error. The warm-ups may differ, hence the median.
    options = {"method": "simulation", "horizon": 20_000, "jobs": 1}
    waits = [
        orbitq.sweep(mm1, {"service": [2, 2.001]}, seed=seed, **options)["mean_wait"] for seed in range(5)
    ]
    assert np.median([slow - fast for slow, fast in waits]) == pytest.approx(0.00075, 0.2)
    table = orbitq.sweep(mm1, {"service": [0.5, 2]}, **options)
    alone = orbitq.simulate(mm1, horizon=20_000, seed=table.seed).measures["mean_wait"]
    assert table.rows[0]["status"] == "unstable"
    assert (table["mean_wait"][1], table["mean_wait_error"][1]) == (alone.value, alone.error)


def test_timed_measures(mm1):
    model = orbitq.loads(mm1.to_toml() + '[measures]\nlevel = "wait_within(1)"')
    loads = np.linspace(0.5, 0.6, 24)
    table = orbitq.sweep(model, {"arrival": 2 * loads}, jobs=1)
    assert table["level"] == pytest.approx(1 - loads * np.exp(-2 * (1 - loads)), 1e-8)


@settings(max_examples=10)
@given(stations(load=(0.2, 0.55)))
def test_reused_states_give_the_answers_of_a_fresh_solve(parametrized, station):
    model, succession = parametrized(station), WarmStart(1e-9)
    for factor in (1, 1.002, 1.004, 1.02, 0.9):
        moved = model.set(**{name: value * factor for name, value in list(model.parameters.items())[:1]})
        fresh = orbitq.solve(moved).measures
        for name, each in measure_estimates(succession.solve(compile_model(moved))).items():
            assert abs(each.value - fresh[name].value) <= each.error + fresh[name].error
            assert each.error <= 1.01e-9 * abs(each.value) + 1e-280


def test_fine_steps_reuse_the_states_within_the_stated_error():
    model, succession = orbitq.load("call_center"), WarmStart(1e-5)
    for speed in np.linspace(1, 0.9, 60):
        found = measure_estimates(succession.solve(compile_model(model.set(speed=speed))))["mean_orbit"]
        assert abs(found.value - orbitq.solve(model.set(speed=speed))["mean_orbit"]) <= found.error
    assert succession.reused > 50


def test_a_chain_is_checked_beyond_the_reused_states():
    model = orbitq.Chain(
        parameters={"far": 0.3},
        state={"n": orbitq.Variable()},
        event=[
            orbitq.Event(rate="0.3 if n < 60 else far", then={"n": "n + 1"}),
            orbitq.Event(when="n > 0", rate=1, then={"n": "n - 1"}),
        ],
    )
    table = orbitq.sweep(model, {"far": [0.3, 2] * 8}, jobs=1)
    assert table["status"].tolist() == ["ok", "unstable"] * 8


class Stop(Exception):
    pass


def stopped(model, over, out, **options):
    """Start a sweep, and stop it once it has saved some rows."""

    def watch(task, done):
        if done is not None and done > 0.3:
            raise Stop

    with pytest.raises(Stop), orbitq.watching(watch):
        orbitq.sweep(model, over, out=out, jobs=1, **options)


def test_resuming_survives_a_torn_line_and_refuses_a_change(mm1, tmp_path):
    out, over = tmp_path / "rows.csv", {"arrival": "0.1:2.4:0.1"}
    stopped(mm1, over, out)
    assert 0 < len(rows_of(out)) < 24
    before = out.read_bytes()
    for model, grid, options, what in (
        (mm1.set(service=3), over, {}, "model"),
        (mm1, {"arrival": [1]}, {}, "grid"),
        (mm1, over, {"tolerance": 1e-6}, "options"),
    ):
        with pytest.raises(orbitq.InputError, match=f"{what} has changed"):
            orbitq.sweep(model, grid, out=out, **options)
    assert out.read_bytes() == before
    for path in (out, tmp_path / "rows.csv.resume"):
        path.write_bytes(path.read_bytes()[:-7])
    table = orbitq.sweep(mm1, over, out=out, jobs=1)
    assert table.warnings[0].startswith("Resumed: 8 of 24")
    assert pl.read_csv(out).to_dicts() == table.rows == orbitq.sweep(mm1, over, jobs=1).rows


def test_a_resumed_simulation_keeps_its_seed(mm1, tmp_path):
    out, over, options = (
        tmp_path / "rows.parquet",
        {"arrival": [1] * 6},
        {"method": "simulation", "horizon": 2000},
    )
    stopped(mm1, over, out, **options)
    table = orbitq.sweep(mm1, over, out=out, jobs=1, **options)
    assert "Resumed" in table.warnings[0]
    assert len(set(table["mean_wait"])) == 1


def test_figures(mm1):
    lines = orbitq.sweep(mm1, {"servers": [1, 2], "arrival": "0.5:2.5:0.5"}, measures=["mean_wait"], jobs=1)
    [axes] = lines.plot().axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("arrival", "mean_wait")
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), lines["mean_wait"][5:])
    cells = orbitq.sweep(mm1, {"servers": "1:6:1", "arrival": "1:7:1"}, measures=["utilization"], jobs=1)
    drawn = cells.plot().axes[0].collections[0].get_array()
    np.testing.assert_array_equal(drawn.filled(np.nan).T.ravel(), cells["utilization"])
    assert "<table>" in cells._repr_html_()
