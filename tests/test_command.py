"""The command as a whole: its output, its exit statuses, and how it ends when things go wrong."""

import os
import signal
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from scipy.io import mmread

import orbitq
from plain_solver import stationary

COMMAND = [sys.executable, "-m", "orbitq"]
needs_signals = pytest.mark.skipif(os.name == "nt", reason="needs POSIX pipes and signals")


def test_json_follows_the_format(run):
    outcome = run("solve", "call_center", "--json")
    document = outcome.json
    assert list(document) == [
        *("format", "title", "method", "parameters", "measures", "distributions", "diagnostics", "warnings")
    ]
    assert list(document["distributions"]) == ["busy", "queue", "orbit", "in_station", "in_system"]
    orbit = np.array(document["distributions"]["orbit"])
    assert orbit @ np.arange(len(orbit)) == pytest.approx(document["measures"]["mean_orbit"]["value"])


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["solve", "call_centre"], 2, "Did you mean 'call_center'"),
        (["solve", "."], 2, "folder"),
        (["solve", "call_center", "--method", "exakt"], 2, "Did you mean 'exact'"),
        (["solve", "call_center", "--tolerance", "nan"], 2, "tolerance"),
        (["solve", "call_center", "--limit", "state=5"], 2, "Did you mean 'states'"),
        (["solve", "call_center", "--set", "speed=0.6"], 3, "offered load 6 exceeds capacity 5"),
        (["solve", "call_center", "--tolerance", "1e-18"], 4, "rounding"),
        (["export", "call_center", "--to", "xml"], 2, "prism"),
        (["export", "call_center", "--out", "/no/such/folder/x.prism"], 2, "cannot write"),
    ],
)
def test_exit_statuses(run, arguments, status, words):
    outcome = run(*arguments)
    assert (outcome.status, outcome.out) == (status, "")
    assert words in outcome.err


@pytest.mark.parametrize("name", orbitq.examples())
def test_every_example_is_listed_copied_and_solved(run, tmp_path, name):
    assert name in run("examples").out
    assert run("examples", name, "--out", tmp_path).status == 0
    assert "exists already" in run("examples", name, "--out", tmp_path).err
    assert run("solve", tmp_path / f"{name}.toml", "--json").json["title"] == orbitq.examples()[name]


def test_titles_are_shown_as_text(run, tmp_path):
    model = orbitq.load("erlang_b").model_copy(update={"title": "[red]<b>x</b>\x1b[2J"})
    model.save(tmp_path / "m.toml")
    assert "[red]<b>x</b>\\x1b[2J" in run("solve", tmp_path / "m.toml").out
    assert "&lt;b&gt;x" in orbitq.solve(model)._repr_html_()


def test_matrix_market_export_gives_the_same_answer(run, tmp_path):
    assert run("export", "hysteresis", "--to", "mtx", "--out", tmp_path / "h.mtx").status == 0
    law = stationary(mmread(tmp_path / "h.mtx").toarray())
    assert law @ pl.read_csv(tmp_path / "h.states.csv")["queue"].to_numpy() == pytest.approx(
        6.44377639, rel=1e-8
    )


def test_a_failed_write_leaves_the_old_file(run, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (target := tmp_path / "kept.prism").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    outcome = run("export", "erlang_b", "--out", target)
    assert (outcome.status, target.read_text(), list(tmp_path.iterdir())) == (2, "old", [target])
    assert "No space left" in outcome.err


@pytest.mark.parametrize("command", ["solve", "simulate", "sweep", "transient", "fit"])
def test_a_missing_argument_gets_the_usage(run, command):
    outcome = run(command)
    assert (outcome.status, "Missing argument" in outcome.err) == (2, True)


def test_help_loads_no_numerical_library():
    script = "import sys, orbitq.cli.main; print({'numpy', 'numba', 'pydantic', 'rich'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@needs_signals
def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    ended = subprocess.run([*COMMAND, "examples"], stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (141, b"")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_output_to_a_full_disk_is_an_error():
    with open("/dev/full", "w") as full:
        ended = subprocess.run(
            [*COMMAND, "examples"], stdout=full, stderr=subprocess.PIPE, text=True, check=False
        )
    assert (ended.returncode, ended.stderr) == (
        2,
        "error: cannot write the output: No space left on device\n",
    )


def test_an_ascii_terminal_gets_escapes(tmp_path):
    orbitq.load("erlang_b").model_copy(update={"title": "λ café"}).save(tmp_path / "m.toml")
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    assert b"\\u03bb caf\\xe9" in subprocess.check_output(
        [*COMMAND, "solve", tmp_path / "m.toml"], env=environment
    )


@needs_signals
def test_a_long_solve_shows_progress_and_ctrl_c_stops_it():
    large = ["hyperexponential_retrial", "--set", "servers=120", "--set", "load=0.9", "--set", "retrial=0.5"]
    with subprocess.Popen(
        [*COMMAND, "solve", *large],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        assert any("states" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    assert (process.returncode, out) == (130, "")
    assert "Traceback" not in err


def test_a_watcher_sees_progress_and_can_cancel():
    def cancel(task, done):
        if done is not None:
            raise TimeoutError(task)

    with orbitq.watching(cancel), pytest.raises(TimeoutError, match="level by level"):
        orbitq.solve("call_center")
