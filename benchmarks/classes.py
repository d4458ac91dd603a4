"""Classes and networks: a station beside the same chain written by hand,
and its simulation beside the peers.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import cases
import orbitq
from simulation import speed
from timing import best_time, print_table

DATA, LOAD = Path(__file__).parents[1] / "tests" / "data", 0.8
SERVER = {"service": orbitq.Exponential(rate=1)}
PRIORITIES = orbitq.Station(
    arrivals=[
        {"name": name, "rate": LOAD / 3, "priority": k} for k, name in enumerate(("low", "middle", "high"))
    ],
    servers=SERVER,
    queue={},
)
TANDEM = orbitq.Station(
    arrivals=[{"rate": LOAD}],
    stations={
        a: {"servers": SERVER, "queue": {}, "next": b} for a, b in zip("abcde", [*"bcde", None], strict=True)
    },
)
SIMULATED = {"three priorities": (PRIORITIES, 1), "five stations in a row": (TANDEM, 5)}


def solves():
    pairs = {
        "two classes with orbits": (
            DATA / "stations/two_classes.toml",
            DATA / "chains/two_class_retrial.toml",
        ),
        "the feedback paper's system": ("feedback_station", "feedback"),
        "the variable-rate paper's": ("variable_rate_threshold_station", "variable_rate_threshold"),
    }
    models = {name: [*map(orbitq.load, pair)] for name, pair in pairs.items()}
    models["M/H2/20 retrial"] = [cases.h2_retrial(20), cases.h2_retrial_chain(20)]
    rows = []
    for name, (station, chain) in models.items():
        plain = station.model_copy(update={"measures": {}}), chain.model_copy(update={"measures": {}})
        rounds = [[best_time(partial(orbitq.solve, each), 20, 0.3)[0] for each in plain] for _ in range(3)]
        ours, by_hand = map(min, zip(*rounds, strict=True))
        rows.append((name, f"{1000 * ours:.3g}", f"{ours / by_hand:.2f}"))
    print_table("A station beside the same chain", ("model", "ms", "over the chain's time"), rows)


def in_ciw(name, customers):
    import ciw

    ciw.seed(1)
    exponential = ciw.dists.Exponential
    if name == "three priorities":
        classes = ("high", "middle", "low")
        network = ciw.create_network(
            arrival_distributions={each: [exponential(LOAD / 3)] for each in classes},
            service_distributions={each: [exponential(1)] for each in classes},
            priority_classes={each: k for k, each in enumerate(classes)},
            number_of_servers=[1],
        )
    else:
        network = ciw.create_network(
            arrival_distributions=[exponential(LOAD), None, None, None, None],
            service_distributions=[exponential(1)] * 5,
            routing=[[float(j == i + 1) for j in range(5)] for i in range(5)],
            number_of_servers=[1] * 5,
        )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(customers / LOAD)
    return sum(record.waiting_time for record in simulation.get_all_records()) * LOAD / customers


def peer_speed(peer, name, customers, truth):
    if peer == "ciw":
        return speed(partial(in_ciw, name), customers / 200, truth)
    from classes_cimba import run

    return speed(partial(run, name), customers / 4, truth)


def simulations():
    rows, peers = [], [peer for peer in ("cimba", "ciw") if find_spec(peer)]
    for name, (model, stations) in SIMULATED.items():
        truth, customers = stations * LOAD**2 / (1 - LOAD), 1e7 / stations

        def run(count, model=model):
            return orbitq.simulate(model, horizon=count / LOAD, seed=1, jobs=1)["mean_queue"]

        ours, ratios = speed(run, customers, truth), []
        for peer in peers:
            # Cimba cannot compile its model in a process in which Numba has compiled ours.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
                ratios.append(f"{ours / apart.submit(peer_speed, peer, name, customers, truth).result():.3g}")
        rows.append((name, f"{ours / 1e6:.3g}", *ratios))
    header = ("model", "million customers/s", *(f"times as fast as {peer}" for peer in peers))
    print_table("Classes and networks, simulated on one core", header, rows)


if __name__ == "__main__":
    solves()
    simulations()
