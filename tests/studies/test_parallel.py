"""Real processes on this machine: a local pool, and a Dask cluster on loopback."""

import csv
import multiprocessing
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import psutil
import pytest
from threadpoolctl import threadpool_info

import orbitq
from orbitq import parallel

OVER = {"speed": "0.5,1:1.398:0.001"}
two_cores = pytest.mark.skipif(parallel.core_count() < 2, reason="needs two cores")


@pytest.fixture(scope="module")
def serial():
    return orbitq.sweep("call_center", OVER, jobs=1)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_any_executor_gives_the_serial_rows(serial):
    with ThreadPoolExecutor(2) as executor:
        assert orbitq.sweep("call_center", OVER, executor=executor).rows == serial.rows


@pytest.mark.parametrize(
    "work", [partial(orbitq.sweep, over={"speed": [1]}), partial(orbitq.simulate, horizon=100)]
)
def test_a_worker_with_another_version_does_no_task(work):
    upgrade = partial(exec, "import orbitq.parallel; orbitq.parallel.__version__ = '0.9'", {})
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), upgrade) as executor,
        pytest.raises(orbitq.InputError, match=r"has orbitq 0\.9, but"),
    ):
        work("call_center", executor=executor)


def test_tasks_keep_the_limits_and_one_blas_thread():
    orbitq.solve("call_center")
    before = threadpool_info()
    with ThreadPoolExecutor(2) as executor, orbitq.Limits(states=1000):
        table = orbitq.sweep("call_center", {"speed": [0.8]}, executor=executor)
        [(_, pools)] = parallel.run_tasks([threadpool_info], "", executor=executor)
    assert "over the limit of 1,000" in table.rows[0]["status"]
    assert {pool["num_threads"] for pool in pools} == {1}
    assert threadpool_info() == before


def test_quick_work_starts_no_process():
    assert {pid for _, pid in parallel.run_tasks([os.getpid] * 20, "", jobs=2)} == {os.getpid()}


@two_cores
@pytest.mark.parametrize("thread", [False, True])
def test_a_script_needs_no_main_guard(tmp_path, thread):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, threading\nfrom orbitq.parallel import run_tasks\nprint('once', flush=True)\n"
        + "threading.Thread(target=threading.Event().wait, daemon=True).start()\n" * thread
        + "print(os.getpid() in dict(run_tasks([os.getpid] * 4, '', seconds=60)).values())\n"
    )
    ended = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert (ended.stdout, ended.stderr) == ("once\nFalse\n", "")


@two_cores
def test_a_dead_local_worker_is_a_plain_refusal():
    with pytest.raises(orbitq.LimitError, match="workers stopped"):
        list(parallel.run_tasks([partial(os._exit, 1)] * 2, "", seconds=60))


@two_cores
def test_cancelling_ends_the_workers():
    def cancel(task, done):
        if children := psutil.Process().children():
            workers.extend(child for child in children if "resource_tracker" not in " ".join(child.cmdline()))
            raise KeyboardInterrupt

    workers, earlier = [], psutil.Process().children()
    with pytest.raises(KeyboardInterrupt), orbitq.watching(cancel):
        list(parallel.run_tasks([partial(time.sleep, 600)] * 4, "", seconds=60))
    assert workers
    assert not any(worker.is_running() for worker in workers if worker not in earlier)


def test_a_killed_sweep_resumes_with_no_row_lost_or_doubled(run, tmp_path, serial):
    out = tmp_path / "rows.csv"
    arguments = ["sweep", "call_center", "--over", f"speed={OVER['speed']}", "--out", str(out)]
    with subprocess.Popen([sys.executable, "-m", "orbitq", *arguments], stdout=subprocess.DEVNULL) as process:
        wait_until(lambda: out.exists() and out.read_text().count("\n") > 70)
        workers = psutil.Process(process.pid).children()
        process.kill()
    assert 70 <= out.read_text().count("\n") - 1 < len(serial.rows)
    wait_until(lambda: not any(each.is_running() and each.status() != "zombie" for each in workers))
    changed = run(*arguments, "--set", "crowd=10")
    assert changed.status == 2
    assert "the model has changed" in changed.err
    resumed = run(*arguments, "--jobs", 1, "--json")
    assert "Resumed" in resumed.err
    assert resumed.json["rows"] == serial.rows
    with open(out, newline="") as file:
        assert [float(row["speed"]) for row in csv.DictReader(file)] == serial.over["speed"]


def test_a_cluster_outlives_a_killed_worker(run, serial):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    options |= {"scheduler_kwargs": {"dashboard": False}, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=0, **options) as cluster, distributed.Client(cluster) as client:
        address = cluster.scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1"]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        killed = []

        def kill_one(task, done):
            if not killed and 0 < (done or 0) < 0.8:
                killed.append(workers[0].kill())

        try:
            client.wait_for_workers(2, timeout=120)
            with parallel.cluster_executor(address) as executor, orbitq.watching(kill_one):
                table = orbitq.sweep("call_center", OVER, executor=executor)
            assert workers[0].wait(10) != 0
            assert table.rows == serial.rows
            flags = ("--minimize", "cost", "--over", "speed=0.9:1.1:0.05", "--scheduler", address, "--json")
            assert run("optimize", "call_center", *flags).json["parameters"]["speed"] == 1
            client.run(lambda: setattr(sys.modules["orbitq"], "__version__", "0.9"))
            refused = run("optimize", "call_center", *flags)
            assert (refused.status, "has orbitq 0.9, but" in refused.err) == (2, True)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_a_scheduler_that_does_not_answer(run, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        outcome = run("sweep", "call_center", "--over", "speed=1", "--scheduler", address)
    assert outcome.status == 2
    assert f"no Dask scheduler answered at {address}" in outcome.err


def test_a_missing_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    outcome = run("sweep", "call_center", "--over", "speed=1", "--scheduler", "")
    assert outcome.status == 2
    assert "orbitq[cluster]" in outcome.err


@pytest.mark.parametrize("address", [" ", "nonsense://127.0.0.1:1", "tcp://127.0.0.1:port"])
def test_an_address_that_cannot_be_read(run, address):
    pytest.importorskip("distributed")
    outcome = run("sweep", "call_center", "--over", "speed=1", "--scheduler", address)
    assert outcome.status == 2
    assert "Write one such as" in outcome.err
