"""The simulation beside Cimba, Ciw and SimPy, in customers per second of processor time on one core.

Each tool is warm, which for ours includes the kernel that a long run gets for its own model. Each
mean queue is checked against the exact one. Ours is timed through `simulate`, with all its measures,
distributions and intervals; the peers keep one average.
"""

import multiprocessing
import random
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec

import orbitq
from orbitq.machine import core_count
from timing import best_time, print_table, verdict

SERVERS, RATE = 5, 4.0


def station(servers, rate, **parts):
    service = orbitq.Servers(count=servers, service=orbitq.Exponential(rate=1))
    return orbitq.Station(arrivals=[orbitq.Arrivals(rate=rate)], servers=service, **parts)


PLAIN = station(SERVERS, RATE, queue=orbitq.Queue())
RETRIAL = station(SERVERS, RATE, orbit=orbitq.Orbit(retrial_rate=1))
LARGE = station(1000, 980, queue=orbitq.Queue())


def ours(model, measure, customers, jobs=1):
    return orbitq.simulate(model, horizon=customers / model.arrivals[0].rate, seed=1, jobs=jobs)[measure]


def cimba_runner():
    from simulation_cimba import run

    return run


def ciw_runner():
    import ciw

    def run(customers):
        ciw.seed(1)
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(RATE)],
            service_distributions=[ciw.dists.Exponential(1)],
            number_of_servers=[SERVERS],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(customers / RATE)
        return sum(record.waiting_time for record in simulation.get_all_records()) * RATE / customers

    return run


def simpy_runner():
    import simpy

    def run(customers):
        rng, world, waited = random.Random(1), simpy.Environment(), [0.0]
        servers = simpy.Resource(world, SERVERS)

        def customer():
            came = world.now
            with servers.request() as turn:
                yield turn
                waited[0] += world.now - came
                yield world.timeout(rng.expovariate(1))

        def arrivals():
            while True:
                yield world.timeout(rng.expovariate(RATE))
                world.process(customer())

        world.process(arrivals())
        world.run(customers / RATE)
        return waited[0] * RATE / customers

    return run


PEERS = {"cimba": (cimba_runner, 3e6), "ciw": (ciw_runner, 5e4), "simpy": (simpy_runner, 1e5)}


def speed(run, customers, truth):
    """Customers per second. The answer must be within what chance allows a run of this length."""
    run(1000)
    seconds = []
    for _ in range(3):
        started = time.process_time()
        answer = run(customers)
        seconds.append(time.process_time() - started)
    if abs(answer / truth - 1) > 60 / customers**0.5:
        raise AssertionError(f"{run} gave {answer}, not {truth}")
    return customers / min(seconds)


def peer_speed(name, truth):
    runner, customers = PEERS[name]
    return speed(runner(), customers, truth)


def main():
    speeds = {}
    for name, model, measure in (
        ("orbitq, M/M/5", PLAIN, "mean_queue"),
        ("orbitq, M/M/5 retrial", RETRIAL, "mean_orbit"),
        ("orbitq, M/M/1000", LARGE, "mean_in_system"),
    ):
        speeds[name] = speed(partial(ours, model, measure), 2e7, orbitq.solve(model)[measure])
    plain, retrial, large = speeds.values()
    peers = {}
    for name in PEERS:
        if find_spec(name):
            # Cimba cannot compile its model in a process in which Numba has compiled ours.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
                peers[name] = apart.submit(peer_speed, name, orbitq.solve(PLAIN)["mean_queue"]).result()
            speeds[f"{name} {version(name)}, M/M/5"] = peers[name]
        else:
            print(f"{name} is not installed: pip install 'orbitq[peers]'")
    rows = [(name, f"{value / 1e6:.3g}", f"{plain / value:.3g}") for name, value in speeds.items()]
    print_table(
        "Simulation on one core", ("tool and model", "million customers/s", "time per customer"), rows
    )
    targets = [
        verdict(f"M/M/5, times as fast as {name}", plain / peers[name], least=least)
        for name, least in (("cimba", 5), ("ciw", 125))
        if name in peers
    ]
    targets.append(verdict("cost of a customer, retrial over plain", plain / retrial, most=2))
    targets.append(verdict("cost of a customer, 1,000 servers over 5", plain / large, most=3))
    if core_count() > 1:
        one, two = (best_time(partial(ours, PLAIN, "mean_queue", 4e7, jobs)) for jobs in (1, 2))
        if one[1] != two[1]:
            raise AssertionError("the answer depends on the number of jobs")
        targets.append(verdict("two cores over one, by the clock", one[0] / two[0], least=1.7))
    print_table("Simulation targets", ("ratio", "measured", "target", "met"), targets)


if __name__ == "__main__":
    main()
