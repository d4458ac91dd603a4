"""Servers' logs of requests, in which the time of a response includes its wait for a worker."""

import heapq
import json

import numpy as np
import pytest

import orbitq
from call_logs import poisson
from layouts import doubts, moment


def requests(
    seed, service=lambda random, count: random.exponential(0.03, count), rate=100, length=40, even=False
):
    """The arrivals, ends and service times at four workers, in the order in which a server would log them."""
    random = np.random.default_rng(seed)
    arrivals = np.arange(0, length, 1 / rate) if even else poisson(random, rate, length)
    services, free, ends = service(random, len(arrivals)), [0.0] * 4, []
    for arrival, work in zip(arrivals, services, strict=True):
        ends.append(max(arrival, free[0]) + work)
        heapq.heapreplace(free, ends[-1])
    order = np.argsort(ends)
    return 1.7e9 + 0.5 + arrivals[order], 1.7e9 + 0.5 + np.array(ends)[order], services


@pytest.mark.parametrize(
    "columns",
    [
        lambda starts, ends: {"timestamp": starts, "latency": ends - starts},
        lambda starts, ends: {"timestamp": ends, "latency": ends - starts},
        lambda starts, ends: {
            "timestamp": starts,
            "duration": 1000 * (ends - starts),
            "path": ["/"] * len(ends),
        },
        lambda starts, ends: {"finished_at": ends, "duration_us": 1e6 * (ends - starts)},
        lambda starts, ends: {"start": starts, "end": ends, "status": [200] * len(ends)},
        lambda starts, ends: {"start": starts, "end": ends},
        lambda starts, ends: {"EdgeStartTimestamp": 1e9 * starts, "EdgeEndTimestamp": 1e9 * ends},
        lambda starts, ends: {
            "StartUTC": starts,
            "Duration": 1e9 * (ends - starts),
            "DownstreamStatus": [200] * len(ends),
        },
    ],
)
def test_service_times_are_recovered_from_responses(columns):
    starts, ends, services = requests(1, lambda random, count: random.gamma(2, 0.015, count))
    result = orbitq.fit(columns(starts, ends), servers=4)
    assert result["mean_service"] == pytest.approx(services.mean(), rel=1e-4) and not result.warnings
    assert result["service_scv"] == pytest.approx(services.var() / services.mean() ** 2, rel=1e-2)
    assert "recovered" in result.reading.notes[-1]


def test_slow_jobs_are_known_for_responses_by_their_order():
    starts, ends, services = requests(2, lambda random, count: random.exponential(30, count), 0.1, 9000)
    assert orbitq.fit({"time": starts, "duration": ends - starts}, servers=4)[
        "mean_service"
    ] == pytest.approx(services.mean())
    log = {"time": np.sort(starts), "duration": services}
    assert orbitq.fit(log, servers=4)["mean_service"] == pytest.approx(services.mean())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rate": 30},
        {"rate": 120, "length": 100},
        {"even": True},
        {"service": lambda random, count: np.full(count, 0.03)},
        {"service": lambda random, count: 0.03 * random.lognormal(-0.6, 1.2**0.5, count)},
    ],
)
def test_the_mean_response_is_matched_where_stamps_are_coarse(options):
    starts, ends, services = requests(3, **options)
    result = orbitq.fit({"time": np.floor(ends), "latency": ends - starts}, servers=4)
    assert abs(result["mean_service"] - services.mean()) < min(
        0.002, 2 * result.estimates["mean_service"].error + 5e-4
    )
    assert result["arrival_rate"] == pytest.approx(len(ends) / np.ptp(starts), rel=0.02)
    assert "match the mean response" in result.reading.notes[-1]
    if not options:
        assert orbitq.solve(result.model)["mean_wait"] + result["mean_service"] == pytest.approx(
            (ends - starts).mean(), rel=0.03
        )


def test_a_response_is_not_taken_for_a_service_in_silence():
    starts, ends, _ = requests(4)
    log = {"timestamp": starts, "latency": ends - starts}
    assert "Give --servers" in orbitq.fit(log).warnings[0]
    assert "raise --servers" in orbitq.fit(log, servers=2).warnings[0]
    named = orbitq.fit(log, servers=4, columns={"service": "latency"})
    assert named["mean_service"] == pytest.approx((ends - starts).mean())


@pytest.mark.parametrize(
    ("duration", "warned"),
    [
        (lambda seconds: f"0/{seconds * 1e6:.0f}", ""),
        (lambda seconds: f"{seconds * 1e3:.0f}", "was read as milliseconds"),
    ],
)
def test_the_last_field_of_an_apache_log(duration, warned):
    starts, ends, services = requests(5)
    lines = (
        f'::1 - - [{moment(at - 1.7e9, "%d/%b/%Y:%T +0000")}] "GET / HTTP/1.1" 200 5 {duration(end - at)}'
        for at, end in zip(starts, ends, strict=True)
    )
    result = orbitq.fit("\n".join(lines).encode(), servers=4)
    assert result["mean_service"] == pytest.approx(services.mean(), rel=0.05) and warned in doubts(result)


def test_lines_of_an_unknown_kind_get_advice_that_can_be_followed():
    with pytest.raises(orbitq.InputError, match="Have it written as JSON lines"):
        orbitq.fit(b"at=2026-03-17T09:00:00Z took=5ms\nat=2026-03-17T09:00:01Z took=7ms\n")


def requests_to_one_worker():
    """The start and the end of each request, and the mean time that the worker took."""
    random, end, made = np.random.default_rng(5), 0.0, []
    services = random.exponential(0.3, 400)
    for at, service in zip(np.cumsum(random.exponential(0.5, 400)), services, strict=True):
        end = max(end, at) + service
        made.append((float(at), float(end)))
    return made, services.mean()


@pytest.mark.parametrize("more", [{}, {"user_agent": "curl"}, {"caller": "http/log.go:42"}])
def test_an_application_logs_more_than_its_responses(more):
    made, mean = requests_to_one_worker()
    lines = []
    for at, end in made:
        lines.append({"ts": 1773738000 + at, "msg": "incoming"})
        lines.append({"ts": 1773738000 + end, "status": 200, "duration_ms": 1000 * (end - at), **more})
    result = orbitq.fit(("app.log", "\n".join(map(json.dumps, lines)).encode()), servers=1)
    assert result.rows == 400 and result["mean_service"] == pytest.approx(mean, rel=1e-3)
    assert "unknown outcome" not in doubts(result)


def test_a_w3c_log_is_read_by_its_fields():
    made, mean = requests_to_one_worker()
    head = ["#Software: IIS", "#Fields: date time cs(User-Agent) sc-status time-taken"]
    rows = [f"{moment(end, '%F %T.%f')} curl/8 200 {1000 * (end - at):.0f}" for at, end in made]
    text = "\n".join([*head, *rows[:200], *head, *rows[200:], "2026-03-17 09:"])
    result = orbitq.fit(("u_ex.log", text.encode()), servers=1)
    assert result.rows == 400 and result["mean_service"] == pytest.approx(mean, rel=0.01)
    assert "line 405: malformed" in doubts(result)
    with pytest.raises(orbitq.InputError, match="line 406: the fields change"):
        orbitq.fit(("u_ex.log", f"{text}\n#Fields: date time".encode()))
