"""A real HTTP service and real retrying clients on this machine's loopback, beside what `stress` predicts.

It takes about two minutes. One process serves 60 independent copies of the service, each under its own path,
and another sends their requests. A worker sleeps through its work, so that the copies need no cores of their
own. Half of them are slowed down for 3 seconds and half for 5.
"""

import asyncio
import multiprocessing
import random
import socket
import time
from pathlib import Path

import aiohttp
from aiohttp import web

import orbitq
from timing import print_table

MODEL = orbitq.load(Path(__file__).parents[1] / "tests" / "data" / "service.toml")
SHOCKS = [3, 5] * 30  # seconds, for each copy
SPEED, WARM_UP, UNTIL, SPAN = 0.2, 15, 60, 10


def finishes(now, work, shock_from, shock_to):
    """When work that begins now is done, if it goes slowly between two times."""
    if now + work <= shock_from or now >= shock_to:
        return now + work
    begins = max(now, shock_from)
    left = work - (begins - now)
    return min(begins + left / SPEED, shock_to + max(left - (shock_to - begins) * SPEED, 0))


def serve(listener, shock_from, numbers):
    """Each copy has one worker and a bounded backlog, and serves a request even if its client has gone."""
    backlogs, free_at, rng = [0] * len(SHOCKS), [0.0] * len(SHOCKS), random.Random(1)

    async def answer(request):
        copy = int(request.match_info["copy"])
        if backlogs[copy] > numbers["places"]:
            return web.Response(status=503)
        backlogs[copy] += 1
        work, begins = rng.expovariate(1 / numbers["mean_service"]), max(time.time(), free_at[copy])
        free_at[copy] = finishes(begins, work, shock_from, shock_from + SHOCKS[copy])
        await asyncio.sleep(free_at[copy] - time.time())
        backlogs[copy] -= 1
        return web.Response(text="done")

    application = web.Application()
    application.router.add_get("/{copy}", answer)
    web.run_app(application, sock=listener, print=None, access_log=None, handler_cancellation=False)


async def drive(port, shock_from, numbers):
    """For each copy, the times of its attempts and of its answers, from the start of the shock."""
    attempts, answers, rng = [[] for _ in SHOCKS], [[] for _ in SHOCKS], random.Random(2)

    async def request(session, copy):
        for retry in range(numbers["attempts"]):
            attempts[copy].append(time.time() - shock_from)
            try:
                async with session.get(f"http://127.0.0.1:{port}/{copy}") as response:
                    await response.read()
                if response.status == 200:
                    answers[copy].append(time.time() - shock_from)
                    return
            except TimeoutError:
                pass
            await asyncio.sleep(rng.random() * numbers["backoff"] * 2**retry)

    async def arrivals(session, requests, copy):
        due = shock_from - WARM_UP
        while (due := due + rng.expovariate(numbers["demand"])) < shock_from + UNTIL:
            await asyncio.sleep(due - time.time())
            requests.create_task(request(session, copy))

    timeout = aiohttp.ClientTimeout(total=numbers["timeout"])
    async with (
        aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0), timeout=timeout) as session,
        asyncio.TaskGroup() as tasks,
    ):
        for copy in range(len(SHOCKS)):
            tasks.create_task(arrivals(session, tasks, copy))
    return attempts, answers


def per_second(times, begin, end):
    return sum(begin <= each < end for each in times) / (end - begin)


def main():
    predictions = {
        length: orbitq.stress(MODEL, {"speed": SPEED}, duration=length, until=UNTIL, precision=0.02, seed=1)
        for length in set(SHOCKS)
    }
    numbers, shock_from = predictions[3].parameters, time.time() + WARM_UP + 5
    with socket.create_server(("127.0.0.1", 0), backlog=4096) as listener:
        server = multiprocessing.get_context("spawn").Process(
            target=serve, args=(listener, shock_from, numbers), daemon=True
        )
        server.start()
        try:
            attempts, answers = asyncio.run(
                asyncio.wait_for(drive(listener.getsockname()[1], shock_from, numbers), 180)
            )
        finally:
            server.kill()
    rows, last = [], (UNTIL - SPAN, UNTIL)
    for length, predicted in sorted(predictions.items()):
        copies = [copy for copy, each in enumerate(SHOCKS) if each == length]
        before = sum(per_second(answers[copy], -SPAN, 0) for copy in copies) / len(copies)
        stuck = [copy for copy in copies if per_second(answers[copy], *last) < before / 2]
        chance, curves = predicted["stuck_probability"], predicted.transient.measures
        spread = 1.96 * (len(copies) * chance * (1 - chance)) ** 0.5
        in_storm = (curves["attempt_rate"][-1] - curves["attempt_rate"][0]) / curves["stuck_probability"][
            -1
        ] + curves["attempt_rate"][0]
        seen = sum(per_second(attempts[copy], *last) for copy in stuck) / max(len(stuck), 1)
        rows += [
            (
                f"{length} s",
                "goodput before the shock",
                f"{predicted['goodput_before']:.2f}",
                f"{before:.2f}",
            ),
            (
                f"{length} s",
                f"stuck, of {len(copies)}",
                f"{len(copies) * chance:.1f} ± {spread:.1f}",
                len(stuck),
            ),
            (
                f"{length} s",
                "attempts a second when stuck",
                f"{in_storm:.1f}",
                f"{seen:.1f}" if stuck else "none stuck",
            ),
        ]
    print_table("A real service on loopback", ("shock", "figure", "predicted", "happened"), rows)


if __name__ == "__main__":
    main()
