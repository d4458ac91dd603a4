"""How `fit` grows with the rows of a log, and how long `staff` takes for a large center."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import orbitq
from timing import best_time, print_table

# A process of its own, so that the peak of memory is this fit's. What a tiny fit needs is not counted.
_FIT = """
import json, sys, time, orbitq
def peak():
    return next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM")) / 1024
orbitq.fit("sample_log")
before, started = peak(), time.process_time()
fit = orbitq.fit(sys.argv[1], servers=100)
print(json.dumps([time.process_time() - started, peak() - before, fit.to_dict()["estimates"]]))
"""
_TRUTH = {"mean_service": 180, "mean_patience": 150, "redial_probability": 0.4, "mean_redial_delay": 240}


def write_log(path, rows):
    """A simulated log with bursts. Waits are drawn at random, which the estimates do not mind."""
    random = np.random.default_rng(1)
    times = np.cumsum(random.exponential(np.where(np.cumsum(random.random(rows) < 0.005) % 2, 1.0, 3.0)))
    callers, parts = np.arange(1, rows + 1), []
    while len(times):
        offered, patience = random.exponential(20, len(times)), random.exponential(150, len(times))
        served, waits = offered < patience, np.minimum(offered, patience)
        services = random.exponential(180, len(times)) * served
        columns = {
            "arrival": times,
            "wait": waits,
            "service": services,
            "answered": served,
            "caller": callers,
        }
        parts.append(pl.DataFrame(columns))
        again = ~served & (random.random(len(times)) < 0.4)
        times, callers = (times + waits + random.exponential(240, len(times)))[again], callers[again]
    stamps = pl.from_epoch((pl.col("arrival") * 1000).cast(pl.Int64) + 1_741_564_800_000, "ms")
    pl.concat(parts).sort("arrival").head(rows).with_columns(stamps).write_csv(path, float_precision=2)


def measure_fit(path, environment=None):
    """The processor seconds, the megabytes and the estimates of one fit."""
    done = subprocess.run(
        [sys.executable, "-c", _FIT, path], check=True, stdout=subprocess.PIPE, env=environment
    )
    return json.loads(done.stdout)


def _fit(folder, rows):
    path = Path(folder) / f"{rows}.csv"
    write_log(path, rows)
    seconds, megabytes, estimates = measure_fit(path)
    for name, truth in _TRUTH.items():
        assert abs(estimates[name]["value"] - truth) < 2 * estimates[name]["error"], (name, estimates[name])
    return seconds, megabytes


def _staff(**callers):
    """A week of half-hours, no two alike, that needs from 300 to over 500 agents."""
    halves = np.arange(336)
    calls = 4200 + 1000 * np.sin(halves * np.pi / 24) + halves
    forecast = {"start": 1800 * halves, "calls": calls, "handle_time": np.full(336, 180)}
    orbitq.staff("sample_forecast", **callers)
    seconds, plan = best_time(lambda: orbitq.staff(forecast, **callers), repeats=2, budget=5)
    assert plan["agents"].max() >= 500
    assert (plan["service_level"] >= 0.8).all() and (plan["agents"] <= plan["erlang_c_agents"]).all()
    return f"{seconds:.1f} s"


def main():
    with tempfile.TemporaryDirectory() as folder:
        small, large = _fit(folder, 100_000), _fit(folder, 1_000_000)
    rows = [
        ("fit, a million rows", f"{large[0]:.1f} s, {large[1]:.0f} MB", "seconds"),
        ("fit, time for ten times the rows", f"{large[0] / small[0]:.1f}×", "at most 12×"),
        ("fit, memory for ten times the rows", f"{large[1] / small[1]:.1f}×", "at most 12×"),
        ("staff, a week for 500 agents: Erlang C", _staff(), "seconds"),
        ("the same with patience", _staff(patience=240), "seconds"),
        ("the same with redials", _staff(patience=240, redial=0.4, redial_delay=300), "seconds"),
    ]
    print_table("Fitting and staffing", ("work", "measured", "target"), rows)


if __name__ == "__main__":
    main()
