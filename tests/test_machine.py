"""The machine's size, in containers and on Windows, and files that other programs hold. All are mock-ups."""

import codecs
import csv
import json
import os
from types import SimpleNamespace

import psutil
import pytest

import orbitq
from building import birth_death, station
from orbitq import files, machine, parallel


@pytest.mark.parametrize(
    ("membership", "limits", "cores", "memory"),
    [
        ("0::/", {"cpu.max": "250000 100000", "memory.max": "1000"}, 3, 1000),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/b/memory.max": "max", "a/memory.max": "2000"}, 64, 2000),
        (
            "4:memory:/not/mounted\n2:cpu,cpuacct:/\n1:cpuset:/",
            {
                "memory/memory.limit_in_bytes": "3000",
                "cpu,cpuacct/cpu.cfs_quota_us": "50000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
            1,
            3000,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64, None),
    ],
)
def test_a_containers_limits_count(tmp_path, monkeypatch, membership, limits, cores, memory):
    for name, text in {"membership": membership, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert machine.core_count() == cores
    assert machine.memory_size() == (memory or psutil.virtual_memory().total)
    assert orbitq.Limits().memory == min(8e9, machine.memory_size() // 2)


def test_windows_has_its_real_size_and_at_most_61_workers(tmp_path, monkeypatch):
    def pool(workers):
        raise InterruptedError(workers)

    monkeypatch.delattr(os, "sysconf_names", raising=False)
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "absent")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=4 * 10**9))
    monkeypatch.setattr(psutil, "Process", lambda: SimpleNamespace(cpu_affinity=lambda: range(96)))
    monkeypatch.setattr(parallel, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(parallel, "_local_pool", pool)
    assert (orbitq.Limits().memory, machine.core_count()) == (2e9, 96)
    with pytest.raises(InterruptedError, match=r"^61$"):
        list(parallel.run_tasks([int] * 200, "", seconds=60))


@pytest.fixture
def held(tmp_path, monkeypatch):
    """The names of the files that behave as they do on Windows while Excel has them open."""
    names, replace = set(), os.replace

    def check(path):
        if os.path.basename(path) in names:
            raise PermissionError(13, "Access is denied")

    def opening(path, mode):
        if mode != "rb":
            check(path)
        return open(path, mode)

    monkeypatch.setattr(os, "replace", lambda source, target: check(target) or replace(source, target))
    monkeypatch.setattr(files, "open", opening, raising=False)
    monkeypatch.chdir(tmp_path)
    return names


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("sweep call_center --over speed=1,2 --out", "rows.xlsx"),
        ("transient erlang_b --until 1 --out", "day.csv"),
        ("simulate erlang_b --horizon 1000 --log", "log.csv"),
        ("compare erlang_b --out", "table.csv"),
        ("report erlang_b --out", "page.html"),
        ("solve erlang_b --plot", "figure.pdf"),
    ],
)
def test_a_held_file_is_named_and_kept_and_the_result_is_printed(run, tmp_path, held, command, name):
    (tmp_path / name).write_text("old")
    held.add(name)
    outcome = run(*command.split(), name, "--json")
    assert (outcome.status, (tmp_path / name).read_text()) == (2, "old")
    assert f"cannot write {name}: another program, such as Excel" in outcome.err
    assert "mean_busy" in str(json.loads(outcome.out))
    assert not list(tmp_path.glob(".*"))


def test_reproduce_writes_the_files_that_are_not_held(run, tmp_path, held):
    held.add("variable_rate_example_1.csv")
    outcome = run("reproduce", "variable_rate", "--out", ".", "--format", "csv")
    assert (outcome.status, "Excel" in outcome.err, "Example 1" in outcome.out) == (2, True, True)
    assert (tmp_path / "variable_rate_figure_1.csv").exists()


@pytest.mark.parametrize("closed_in_time", [True, False])
def test_a_sweep_goes_on_while_its_file_is_open_elsewhere(tmp_path, held, closed_in_time):
    def peek(task, done):
        if done == 1 and closed_in_time:
            held.clear()
        elif (tmp_path / "rows.csv").exists():
            held.add("rows.csv")

    def sweep():
        return orbitq.sweep(
            birth_death("up", 2, parameters={"up": 1}), {"up": "0.1:1:0.1"}, out="rows.csv", jobs=1
        )

    if closed_in_time:
        with orbitq.watching(peek):
            sweep()
    else:
        with orbitq.watching(peek), pytest.raises(orbitq.InputError, match="The rows are kept"):
            sweep()
        held.clear()
        assert "10 of 10 rows were done" in sweep().warnings[0]
    rows = list(csv.DictReader((tmp_path / "rows.csv").read_text().splitlines()))
    assert [float(row["mean_n"]) for row in rows] == pytest.approx([k / (20 - k) for k in range(1, 11)])
    assert [path.name for path in tmp_path.iterdir()] == ["rows.csv"]


@pytest.mark.parametrize("name", ["λ", "x"])
def test_csv_has_a_byte_order_mark_if_excel_needs_one(tmp_path, name):
    model = station(name, stream={"name": name}, parameters={name: 1})
    orbitq.sweep(model, {name: [1]}, out=tmp_path / "sweep.csv")
    orbitq.compare(model, methods=["exact"]).save(tmp_path / "compare.csv")
    orbitq.simulate(model, horizon=100, seed=1, log=tmp_path / "log.csv")
    flip = orbitq.Chain(state={name: {"max": 1}}, event=[{"rate": 1, "then": {name: f"1 - {name}"}}])
    orbitq.export(flip, to="mtx").save(tmp_path / "chain.mtx")
    contents = [path.read_bytes() for path in tmp_path.glob("*.csv")]
    assert [each.startswith(codecs.BOM_UTF8) for each in contents] == [name == "λ"] * 4
    assert all(name in each.decode() and codecs.BOM_UTF8 not in each[1:] for each in contents)
