"""Every cell is held to its published value, or to the corrected one where the paper is known to be wrong."""

from functools import cache

import polars as pl
import pytest

import orbitq
from orbitq.papers.exhibits import fill_table
from orbitq.papers.reproducing import PAPERS

reproduced = cache(orbitq.reproduce)


def table(paper, name):
    return next(each for each in reproduced(paper).papers[0].tables if each.name == name)


def computed(paper, name):
    return [[cell.computed for cell in row] for row in table(paper, name).cells]


@pytest.mark.parametrize("paper", PAPERS)
def test_no_difference_is_unexplained(paper):
    reproduction = reproduced(paper)
    frame = reproduction.to_frame()
    assert reproduction.warnings == []
    differing = frame.filter((pl.col("computed") - pl.col("published")).abs() > pl.col("tolerance"))
    assert differing["explanation"].str.len_chars().fill_null(0).gt(20).all()
    assert reproduction.papers[0].citation.split(",")[0] in repr(reproduction)


@pytest.mark.parametrize(
    ("paper", "name", "cells", "tolerance"),
    [
        ("feedback", "table_1", 27, 0.004),
        ("feedback", "table_2", 27, 0.004),
        ("hysteresis", "table_1", 57, 1e-4),
        ("hyperexponential_retrial", "table_1", 40, 0.0035),
        ("hyperexponential_retrial", "table_2", 20, 0.003),
        ("variable_rate", "example_1", 18, 1e-4),
        ("variable_rate", "example_2", 42, 1e-5),
        ("negative_customers", "table", 9, 0.009),
    ],
)
def test_tables_that_are_right_as_printed(paper, name, cells, tolerance):
    gaps = [abs(cell.computed - cell.published) for row in table(paper, name).cells for cell in row]
    assert len(gaps) == cells
    assert max(gaps) <= tolerance


def test_feedback_corrected():
    cosines = computed("feedback", "table_1")
    assert cosines[0] == pytest.approx([0.9944, 0.9945, 0.9945], abs=5e-5)
    assert cosines[-1] == pytest.approx([0.9964, 0.9965, 0.9965], abs=5e-5)
    assert min(computed("feedback", "table_3")) > [0.9999]
    first, second = reproduced("feedback").papers[0].figures
    assert all(series.y == sorted(series.y, reverse=True) for series in first.panels[0].series)
    for panel, falling in zip(second.panels, (False, True, True), strict=True):
        assert all(series.y == sorted(series.y, reverse=falling) for series in panel.series)


def test_hysteresis_corrected():
    queue, wait, loss, second = zip(*computed("hysteresis", "table_2"), strict=True)
    assert queue == pytest.approx([6.4438, 7.8281, 14.4815], abs=5e-5)
    assert wait == pytest.approx([2.1517, 2.6127, 4.8297], abs=5e-5)
    assert (*loss, *second) == pytest.approx([0.702, 0.693, 0.683, 0.767, 0.839, 0.935], abs=5e-4)


def test_hysteresis_simulated():
    """The reference values are from far longer simulations, with these 95% half-widths."""
    long_runs = [[6.444, 6.309, 6.233, 6.230], [7.827, 7.411, 7.219, 7.160], [14.47, 12.64, 11.90, 11.65]]
    for cells, values, width in zip(
        table("hysteresis", "table_3").cells, long_runs, (0.002, 0.007, 0.04), strict=True
    ):
        for cell, value in zip(cells, values, strict=True):
            assert (cell.error or 0) < 0.01 * value
            assert cell.computed == pytest.approx(value, abs=width + 2 * (cell.error or 0))


def test_the_call_centers_least_costs():
    [figure] = reproduced("hyperexponential_retrial").papers[0].figures
    exact = [series for series in figure.panels[0].series if series.label.endswith("exact")]
    costs, speeds = zip(*(min(zip(series.y, series.x, strict=True)) for series in exact), strict=True)
    assert speeds == (1.05, 1.0, 0.9)
    assert costs == pytest.approx([3.6045, 3.3327, 3.1737], abs=5e-5)


def test_variable_rate_corrected():
    corrected, as_printed = computed("variable_rate", "example_1_optimum")
    assert [*corrected, *as_printed] == pytest.approx([14, 0.7968, 4, 1.9602], abs=5e-5)
    [[slope, best, printed]] = computed("variable_rate", "example_2_optimum")
    assert slope == pytest.approx(27.21, abs=5e-3)
    assert (best, printed) == pytest.approx((3.45421, 3.453952), abs=5e-6)


def test_negative_customers_corrected():
    expected = [[0.118, 0.099, 0.087], [0.060, 0.050, 0.044], [0.036, 0.030, 0.026]]
    for row, values in zip(computed("negative_customers", "table"), expected, strict=True):
        assert row == pytest.approx(values, abs=5e-4)


def test_a_new_difference_is_not_passed_off_as_known():
    stated = {
        "title": "",
        "keys": [],
        "columns": ["a", "b", "c"],
        "tolerance": 0.1,
        "rows": [["1*", "2*", "3"]],
    }
    [cells] = fill_table("table", stated, lambda request: [[1, 1, 1]], 0).cells
    assert [cell.status for cell in cells] == ["agrees", "known difference", "unexplained"]


def test_the_command_writes_every_format(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "variable_rate_threshold").write_text("not the bundled model")
    flags = [part for kind in ("png", "svg", "pdf", "csv", "latex") for part in ("--format", kind)]
    done = run("reproduce", "variable_rate", "--json", "--out", "a/b", *flags)
    assert done.json["papers"][0]["tables"][0]["cells"][10]["published"] == 0.7968
    starts = {"png": b"\x89PNG", "svg": b"<?xml", "pdf": b"%PDF", "csv": b"panel,series,x,y"}
    for kind, start in starts.items():
        assert (tmp_path / f"a/b/variable_rate_figure_1.{kind}").read_bytes().startswith(start)
    assert pl.read_csv(tmp_path / "a/b/variable_rate_example_2.csv").height == 42
    assert "Mat. Stud. 56" in (tmp_path / "a/b/variable_rate_example_1.tex").read_text()


def test_the_notebook_view_and_the_overview():
    reproduction = reproduced("feedback")
    assert reproduction._repr_html_().count("<table>") == 3
    assert len(reproduction.plot().axes) == 4


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["feedbak"], "Did you mean 'feedback'"),
        (["--format", "png"], "needs --out"),
        (["--out", "folder", "--format", "gif"], "no format 'gif'"),
        (["--out", __file__], "cannot make the folder"),
        (["--seed", "-1"], "seed"),
    ],
)
def test_refusals(run, flags, words):
    done = run("reproduce", *flags)
    assert done.status == 2
    assert words in done.err
