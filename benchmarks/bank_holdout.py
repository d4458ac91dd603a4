"""Fit the first half of a bank's month, and predict each hour of the second half.

    python benchmarks/bank_holdout.py bank_february_1999.txt

The file is February 1999 of the "Anonymous Bank" data of Ilan Guedj and Avishai Mandelbaum (Technion).
It has no staffing column. An agent counts as on duty during their calls and in any pause between two of them
that is shorter than a limit; nothing shows which limit is right, so two are tried. Each model is given the
hour's mean number on duty and its number of calls, so that only the queue is on trial, not a forecast.
"""

import math
import sys
from functools import cache

import numpy as np
import polars as pl

import orbitq
from orbitq.formulas import erlang_a, erlang_c
from timing import print_table

_PAUSES = (5, 15)  # minutes
_FEWEST_CALLS = 20


def _seconds(column):
    clock = pl.col(column).str.to_time("%H:%M:%S").cast(pl.Int64) // 10**9
    return (pl.col("date") % 100 - 1) * 86400 + clock


def _hours(log):
    """What happened in each hour to the calls that reached the queue or an agent."""
    hung_up = pl.col("outcome") == "HANG"
    queued = log.filter((pl.col("outcome") == "AGENT") | (hung_up & (pl.col("q_time") > 0)))
    hours = queued.group_by(hour=_seconds("vru_entry") // 3600)
    hours = hours.agg(calls=pl.len(), abandon=hung_up.mean(), wait=pl.col("q_time").mean())
    return hours.filter(pl.col("calls") >= _FEWEST_CALLS).sort("hour")


def _on_duty(log, pause):
    """The mean number of agents on duty in each hour of the month."""
    duty = np.zeros(29 * 86400)
    served = log.filter(pl.col("server") != "NO_SERVER", pl.col("ser_time") > 0)
    for _, calls in (
        served.select("server", "ser_time", start=_seconds("ser_start")).sort("start").group_by("server")
    ):
        starts = calls["start"].to_numpy()
        ends, following = starts + calls["ser_time"].to_numpy(), np.append(starts[1:], len(duty))
        for start, end in zip(starts, np.where(following - ends < pause, following, ends), strict=True):
            duty[start:end] += 1
    return duty.reshape(-1, 3600).mean(axis=1)


def _predictors(fit):
    """Each gives the share of calls abandoned and their mean wait, from calls per second and agents."""
    service_rate, abandon_rate = 1 / fit["mean_service"], 1 / fit["mean_patience"]
    first_share = 1 - fit.to_dict()["arrivals"]["redials"] / fit.rows
    # The hour's count is known, so the slow bursts of the fitted stream are not added to it.
    model = fit.model.model_copy(update={"arrivals": (orbitq.Arrivals(rate="arrival_rate"),)})

    def patient(rate, agents):
        if rate >= agents * service_rate:
            return 0.0, math.inf
        return 0.0, erlang_c(agents, arrival_rate=rate, service_rate=service_rate).mean_wait

    def impatient(rate, agents):
        queue = erlang_a(agents, arrival_rate=rate, service_rate=service_rate, abandon_rate=abandon_rate)
        return queue.abandon_probability, queue.mean_wait

    def ours(rate, agents):
        result = orbitq.solve(model.set(arrival_rate=rate * first_share, servers=agents), tolerance=1e-4)
        wait = result["mean_queue"] / (rate * first_share + result["mean_orbit"] / fit["mean_redial_delay"])
        return wait * abandon_rate, wait

    return {"Erlang C": cache(patient), "Erlang A": cache(impatient), "orbitq's fit": cache(ours)}


def _between(predict, rate, agents):
    """For a fractional number of agents, the mixture of the two whole numbers beside it."""
    fewer, share = max(1, math.floor(agents)), max(agents, 1) % 1 or 1e-12
    return (1 - share) * np.array(predict(rate, fewer)) + share * np.array(predict(rate, fewer + 1))


def main(path=None):
    if path is None:
        print("\nThe bank's test needs its file: python benchmarks/bank_holdout.py bank_february_1999.txt")
        return
    log = pl.read_csv(path, separator="\t")
    early = pl.col("date") <= 990214
    predictors = _predictors(orbitq.fit(log.filter(early), servers=1))
    hours, rows = _hours(log.filter(~early)), []
    for pause in _PAUSES:
        agents = _on_duty(log, 60 * pause)[hours["hour"].to_numpy()]
        inputs = list(zip(hours["calls"] / 3600, agents, strict=True))
        errors = {
            name: np.array([_between(predict, *each) for each in inputs])
            - hours["abandon", "wait"].to_numpy()
            for name, predict in predictors.items()
        }
        stable = np.isfinite(errors["Erlang C"][:, 1])
        for name, error in errors.items():
            abandon, wait = 100 * error[:, 0], error[stable, 1]
            cells = (f"{np.abs(each).mean():.1f} ({each.mean():+.1f})" for each in (abandon, wait))
            rows.append((f"{pause} min", name, *cells, np.isinf(error[:, 1]).sum()))
    title = (
        f"The bank's second half: {hours.height} hours, where {hours['abandon'].mean():.1%} abandon "
        f"and the wait is {hours['wait'].mean():.0f} s"
    )
    header = (
        "pause",
        "model",
        "abandonment: error (bias), points",
        "wait: error (bias), s",
        "hours with no answer",
    )
    print_table(title, header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:2])
