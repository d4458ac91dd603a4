"""`fit` and `backtest` against known truths, and on a bank's real calls if ORBITQ_DATA names their folder.

    python benchmarks/backtest.py [speed] [estimates] [predictions] [replay] [bank]

The simulated centers come from tests/call_logs.py, which shares no code with orbitq.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

import orbitq
from timing import print_table, verdict

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from call_logs import as_exported, center_log

_SEEDS = 20
_DAY = {"calls": [60, 110, 140, 120, 100, 120, 110, 70], "agents": [5, 7, 8, 8, 7, 7, 7, 5]}
_TWO_REDIALS = {"redials": ((0.3, 120), (0.2, 3000))}
_TRUTH = {"mean_wrap_up": 0.95 * 20 + 0.05 * 300, "redial_probability": 0.5}
_APART = {
    "break_probability": 0.05,
    "mean_break": 300,
    "quick_redial_probability": 0.3,
    "late_redial_probability": 0.2,
    "mean_late_redial_delay": 3000,
}
# One type of call comes from 150 regulars, who each call about twice a day and are the first to hang up.
_REGULARS = {
    "types": (("regular", 0.35, 0, 180, ((1, 60),)), ("other", 0.65, 1, 180, ((1, 400),))),
    "caller": lambda random, kind: random.integers(1, 10**9 if kind else 151),
}


def _ids_if_queued(log):
    return log.with_columns(caller=pl.col("caller") * (pl.col("wait") > 0))


# For each center: what differs from the usual one, what is done to its log, and the truth.
_CENTERS = {
    "quick and late redials": (_TWO_REDIALS, None, _TRUTH | _APART),
    "impatient regulars": (_TWO_REDIALS | _REGULARS, None, _TRUTH),
    "impatient regulars, no redials": (_REGULARS, None, _TRUTH | {"redial_probability": 0}),
    "ids only for calls that queue": (_TWO_REDIALS, _ids_if_queued, _TRUTH),
    "hasty and patient callers": (
        {"types": (("general", 1, 0, 180, ((0.25, 20), (0.75, 500))),)},
        None,
        {"long_patience_probability": 0.75, "mean_short_patience": 20, "mean_long_patience": 500},
    ),
    "30 s of wrap-up, 5 s of ringing": (
        {"wrap_up": lambda random: 30, "breaks": (0, 1), "ringing": 5},
        None,
        {"mean_wrap_up": 35},
    ),
    "no time between calls": ({"wrap_up": lambda random: 0, "breaks": (0, 1)}, None, {"mean_wrap_up": 0}),
    "breaks of ten minutes": ({"breaks": (0.03, 600)}, None, {"mean_wrap_up": 0.97 * 20 + 0.03 * 600}),
    "quiet": ({"calls": [10, 20, 30, 25, 20, 25, 20, 10], "agents": [3] * 8}, None, {"mean_wrap_up": 34}),
    "fifty agents": (
        {"calls": [600, 850, 850, 600], "agents": [38, 50, 50, 38], "days": 6},
        None,
        {"mean_wrap_up": 34},
    ),
}


def _log(name, seed, days=20):
    changes, edit, _ = _CENTERS[name]
    log = center_log(np.random.default_rng(seed), **{"days": days, **_DAY, **changes})
    return as_exported(edit(log) if edit else log)


def speed():
    """The whole command, in a process of its own, once its kernel is compiled."""
    orbitq.backtest("sample_center")
    rows = []
    for scale in (2, 30):
        sizes = {key: [scale * each for each in values] for key, values in _DAY.items()}
        log = as_exported(center_log(np.random.default_rng(0), days=60, **sizes, **_TWO_REDIALS))
        with TemporaryDirectory() as folder:
            log.write_csv(path := Path(folder) / "log.csv")
            started = os.times()
            subprocess.run(
                [sys.executable, "-m", "orbitq", "backtest", path], check=True, capture_output=True
            )
            spent = sum(os.times()[2:4]) - sum(started[2:4])
        rows.append(verdict(f"{log.height // 2:,} calls a month, minutes", spent / 60, most=1))
    print_table("Fitting one month and predicting the next", ("figure", "measured", "target", "met"), rows)


def estimates():
    rows = []
    for name, (_, _, truth) in _CENTERS.items():
        fits = [orbitq.fit(_log(name, seed)).estimates for seed in range(_SEEDS)]
        for key, true in truth.items():
            values, errors = np.array([(fit[key].value, fit[key].error) for fit in fits if key in fit]).T
            covered = f"{(np.abs(values - true) <= errors).sum()} of {len(values)}"
            rows.append((name, key, f"{true:.3g}", f"{values.mean():.3g}", f"{errors.mean():.2g}", covered))
    header = ("center", "estimate", "truth", "mean", "mean half-width", "covered")
    print_table(f"Estimates from {_SEEDS} simulated logs of each center", header, rows)


def _scores(tests):
    def mean(period, key, measure="abandon_probability"):
        return 100 * np.mean([test.errors[period][key][measure] for test in tests])

    errors = [f"{mean('days', key):.1f}" for key in ("predicted", "chance", "erlang_a", "erlang_c")]
    covered = [mean("days", "covered"), mean("days", "covered", "mean_wait"), mean("hours", "covered")]
    return *errors, f"{mean('days', 'bias'):+.1f}", *(f"{each:.0f}%" for each in covered)


_SCORES = ("orbitq", "chance", "Erlang A", "Erlang C", "bias", "days covered", "their waits", "hours covered")


def predictions():
    rows = [
        (name, *_scores([orbitq.backtest(_log(name, seed, 30)) for seed in range(5)])) for name in _CENTERS
    ]
    print_table("Error in daily abandonment, points, on simulated centers", ("center", *_SCORES), rows)


def replay():
    """Why `backtest` replays the arrivals: `simulate` is given each interval's count as a rate instead."""
    log = center_log(np.random.default_rng(0), days=30, calls=_DAY["calls"], agents=[7] * 8).drop("caller")
    past, later = (log.filter((pl.col("arrival") >= 20 * 86400) == late) for late in (False, True))
    model = orbitq.fit(past, servers=7).model
    orbitq.simulate(model, precision=0.5)
    started = time.process_time()
    days = orbitq.backtest(later, train=past, servers=7).days
    predicted = sum(day["calls"] * day["predicted"]["abandon_probability"] for day in days) / later.height
    rows = [
        ("what happened", f"{(later['outcome'] == 'abandoned').mean():.1%}", ""),
        ("`backtest`", f"{predicted:.1%}", f"{time.process_time() - started:.1f}"),
    ]
    times = later["arrival"].to_numpy() - 20 * 86400 - 8 * 3600
    times = times // 86400 * 8 * 3600 + times % 86400  # the days, laid end to end
    for step in (3600, 900):
        counts = np.bincount((times // step).astype(int))
        schedule = {"time": step * np.arange(len(counts)), "arrival_rate": counts / step}
        started = time.process_time()
        result = orbitq.simulate(model, schedule=schedule, horizon=80 * 3600, precision=0.02, seed=1, jobs=1)
        cells = f"{result['loss_probability']:.1%}", f"{time.process_time() - started:.1f}"
        rows.append((f"`simulate`, with rates by {step // 60} minutes", *cells))
    print_table("Ten simulated days", ("method", "abandoned", "seconds"), rows)


def bank():
    """The "Anonymous Bank" data of Ilan Guedj and Avishai Mandelbaum (Technion)."""
    if "ORBITQ_DATA" not in os.environ:
        print("\nThe bank's test needs ORBITQ_DATA, the folder of bank_february_1999.txt and March's file.")
        return
    logs = {}
    for month in ("February", "March"):
        path = Path(os.environ["ORBITQ_DATA"]) / f"bank_{month.lower()}_1999.txt"
        logs[month] = log = pl.read_csv(path, separator="\t", infer_schema=False)
        early = pl.col("date").str.slice(4) <= "14"
        logs |= {f"early {month}": log.filter(early), f"late {month}": log.filter(~early)}
    pairs = [("February", "March"), *((f"early {month}", f"late {month}") for month in ("February", "March"))]
    rows = [
        (past, later, *_scores([orbitq.backtest(logs[later], train=logs[past])]))
        for pair in pairs
        for past, later in (pair, pair[::-1])
    ]
    print_table("Error in daily abandonment, points, at the bank", ("fitted", "predicted", *_SCORES), rows)
    keys = ("mean_wrap_up", "redial_probability", "quick_redial_probability", "mean_redial_delay")
    fits = {name: orbitq.fit(log).estimates for name, log in logs.items()}
    rows = [
        (name, *(f"{fit[key].value:.4g} ± {fit[key].error:.2g}" for key in keys))
        for name, fit in fits.items()
    ]
    print_table("Estimates at the bank", ("period", *keys), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, estimates, predictions, replay, bank)}
    for name in sys.argv[1:] or parts:
        parts[name]()
