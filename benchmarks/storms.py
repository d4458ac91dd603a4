"""Clients, `stress` and splitting: their speed, and their answers beside those of an independent simulator.

That simulator followed each request in C, and was itself checked against a real HTTP service.
"""

import random
import time
from pathlib import Path

import simpy

import orbitq
from timing import print_table, verdict

TEXT = (Path(__file__).parents[1] / "tests" / "data" / "service.toml").read_text()
EXPONENTIAL = '"exponential", mean = "mean_service"'
SERVICE = orbitq.loads(TEXT)
LOGNORMAL = orbitq.loads(TEXT.replace(EXPONENTIAL, '"lognormal", mean = 0.4, scv = 2'), workers=4, places=56)
FIXED = orbitq.loads(TEXT.replace(EXPONENTIAL, '"deterministic", value = 0.1'), demand=7)
LARGE = SERVICE.set(demand=5000, workers=200, mean_service=0.03, places=10_000, timeout=1, backoff=0.1)
SLOW = {"speed": 0.2}
LONG_RUNS = (
    ("demand 9.5", 9.5, "[client]", "", (0, 0), 3),
    ("bucket", 9.5, "[client]", 'budget = { kind = "bucket", size = 10, refund = 0.1 }', (4.72, 0.07), 1.017),
    (
        "throttle",
        9.5,
        "[client]",
        'budget = { kind = "throttle", size = 10, refund = 0.1 }',
        (5.66, 0.06),
        1.007,
    ),
    ("share, demand 8", 8, "[client]", 'budget = { kind = "share" }', (7.55, 0.03), 1.013),
    ("newest first, demand 12", 12, "[queue]", 'order = "lifo"', (9.367, 0.007), 1.878),
    ("expired dropped, demand 12", 12, "[client]", 'expired = "drop"', (4.205, 0.007), 2.608),
    ("shedding, demand 12", 12, "[[arrivals]]", "shut_at = 16\nreopen_below = 13", (9.351, 0.011), 1.837),
)


def timed(function, *arguments, **options):
    started = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - started, result


def tipping(model, **options):
    asking = model.model_copy(update={"measures": {"tip": "time_to(in_station >= 60)"}})
    return orbitq.simulate(asking, seed=1, **options).measures["tip"]


def agreement():
    def row(case, ours, value, error):
        met = "yes" if abs(ours.value - value) <= ours.error + error else "NO"
        return case, f"{ours.value:.4g} ± {ours.error:.2g}", f"{value:g} ± {error:g}", met

    rows, stuck = [], {"until": 100, "stuck": "in_station > 30", "seed": 1}
    for case, model, duration, *theirs in (
        ("10 s", SERVICE, 10, 0.997, 0.002),
        ("5 s", SERVICE, 5, 0.788, 0.01),
        ("3 s", SERVICE, 3, 0.21, 0.01),
        ("10 s, long backoff", SERVICE.set(backoff=40), 10, 0.204, 0.01),
        ("3 s, four lognormal workers", LOGNORMAL, 3, 0.326, 0.012),
    ):
        ours = orbitq.stress(model, SLOW, duration=duration, **stuck).measures["stuck_probability"]
        rows.append(row(f"stuck after {case}", ours, *theirs))
    found = orbitq.stress(SERVICE, SLOW, duration=10, find={"demand": (2, 6)}, risk=0.5, **stuck).found
    rows.append(
        row("demand at which half are stuck", orbitq.Estimate(found["value"], found["error"]), 3.73, 0.02)
    )
    for case, model, *theirs in (
        ("time to tip", SERVICE, 7e4, 1e4),
        ("the same, four lognormal workers", LOGNORMAL, 1720, 150),
        ("the same, fixed service, demand 7", FIXED, 1.8e6, 5e5),
    ):
        rows.append(row(case, tipping(model, precision=0.1, budget=2e8), *theirs))
    for case, demand, table, line, goodput, attempts in LONG_RUNS:
        model = orbitq.loads(TEXT.replace(table, f"{table}\n{line}"), demand=demand)
        result = orbitq.simulate(model, horizon=1e6, seed=1).measures
        rows.append(row(f"goodput: {case}", result["goodput"], *goodput))
        rows.append(row("its attempts per request", result["attempts_per_request"], attempts, 0.002))
    print_table("Beside an independent simulator", ("case", "orbitq", "independent", "agree"), rows)


def simpy_attempts(horizon, demand):
    """The same service and clients in SimPy. It gives the number of attempts."""
    rng, world, attempts = random.Random(1), simpy.Environment(), [0]
    worker = simpy.Resource(world, 1)

    def work():
        with worker.request() as turn:
            yield turn
            yield world.timeout(rng.expovariate(10))

    def request():
        for retry in range(3):
            attempts[0] += 1
            if worker.count + len(worker.queue) < 60:
                answer = world.process(work())
                if answer in (yield answer | world.timeout(2)):
                    return
            if retry < 2:
                yield world.timeout(rng.random() * 2 / 3 * 2**retry)

    def arrivals():
        while True:
            yield world.timeout(rng.expovariate(demand))
            world.process(request())

    world.process(arrivals())
    world.run(horizon)
    return attempts[0]


def speeds():
    rows, pace = [], {}
    for regime, demand, horizon in (("calm", 3, 5e6), ("storm", 9.5, 5e5)):
        runs = [
            timed(orbitq.simulate, SERVICE.set(demand=demand), horizon=horizon, seed=1, jobs=1)
            for _ in range(3)
        ]
        seconds, result = min(runs, key=lambda run: run[0])
        pace[regime] = ours = result["attempt_rate"] * horizon / seconds
        seconds, attempts = min(timed(simpy_attempts, horizon / 200, demand) for _ in range(3))
        assert abs(attempts / (horizon / 200) / result["attempt_rate"] - 1) < 0.05
        rows.append(verdict(f"million attempts a second on one core, {regime}", ours / 1e6, least=5))
        rows.append(verdict(f"times as fast as SimPy, {regime}", ours / (attempts / seconds), least=50))
    # The shock's length is the one at which about half are stuck, where the chance needs the most runs.
    started = time.perf_counter()
    result = orbitq.stress(LARGE, SLOW, duration=1.455, until=30, precision=0.05, seed=1)
    chance = result.measures["stuck_probability"]
    rows.append(
        verdict(
            f"seconds for a chance of {chance.value:.2f}, at 5,000 requests a second",
            time.perf_counter() - started,
            most=60,
        )
    )
    rows.append(verdict("its half-width", chance.error, most=0.05))
    seconds, tip = timed(tipping, FIXED, precision=0.2, jobs=1)
    # Passage times are exponential, so ±20% takes 96 of them. Their speed is that of a calm run.
    spent, calm = timed(
        orbitq.simulate, FIXED, horizon=5e4, start={"queue": 0}, budget=1e8, precision=0.9, seed=1, jobs=1
    )
    plain = 96 * tip.value * spent / (calm.diagnostics["runs"] * 5e4)
    rows.append(
        verdict(f"time to tip of {tip.value:.2g} s: times as fast as plain runs", plain / seconds, least=20)
    )
    rows.append(verdict("its relative half-width", tip.error / tip.value, most=0.2))
    print_table("Speed", ("figure", "measured", "target", "met"), rows)


if __name__ == "__main__":
    tipping(FIXED, precision=0.9, budget=3e7)  # which compiles
    speeds()
    agreement()
