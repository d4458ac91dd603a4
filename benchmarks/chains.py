"""Chains with resets or far jumps beside a plain chain, and chains without levels beside Storm.

Each is solved in a process of its own. Times are by the clock, and memory is what the solve adds to the
process's peak. Storm is left out unless `stormpy` is installed.
"""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import orbitq
from contestant import TOLERANCE, storm
from timing import peak_megabytes, print_table, verdict

DATA = Path(__file__).parents[1] / "tests" / "data" / "chains"
FAR = [("disasters", {"d": 0.0005}), ("clearing", {}), ("rare_batch", {})]
WIDE = [("kanban", {"t": 4}), ("kanban", {"t": 5}), ("cluster", {"N": 64}), ("cluster", {"N": 128})]
SMALLER = {"kanban": {"t": 3}, "cluster": {"N": 40}}  # which load the same compiled code


def load(name, parameters):
    return orbitq.load(DATA / f"{name}.toml").set(**parameters)


def plain(states):
    """A birth-and-death chain with so many states."""
    events = [
        orbitq.Event(when=f"n < {states - 1}", rate=0.999, then={"n": "n + 1"}),
        orbitq.Event(when="n > 0", rate=1, then={"n": "n - 1"}),
    ]
    return orbitq.Chain(state={"n": orbitq.Variable(max=states - 1)}, event=events)


def measure(model, warm_up, repeats, one_core=False):
    """The states, the least seconds, the megabytes and the measures of a solve."""
    if one_core and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    for each in warm_up:
        orbitq.solve(each, tolerance=TOLERANCE)
    before, times = peak_megabytes(), []
    for _ in range(repeats):
        started = time.perf_counter()
        result = orbitq.solve(model, tolerance=TOLERANCE)
        times.append(time.perf_counter() - started)
    return result.diagnostics["states"], min(times), peak_megabytes() - before, result.measures


def apart(function, *arguments):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def far_jumps():
    rows, warm_up = [], [load("clearing", {"lam": 50}), load("rare_batch", {"K": 300})]
    for name, parameters in FAR:
        states, seconds, megabytes, _ = apart(measure, load(name, parameters), warm_up, 7)
        _, plain_seconds, plain_megabytes, _ = apart(measure, plain(states), warm_up, 7)
        case = f"{name}, {states:,} states"
        rows.append(verdict(f"{case}: {1000 * seconds:.0f} ms", seconds / plain_seconds, most=5))
        rows.append(verdict(f"{case}: {megabytes:.0f} MB", megabytes / max(1, plain_megabytes), most=5))
    print_table("Resets and far jumps, over a plain chain", ("case", "ratio", "target", "met"), rows)


def in_storm(path, name):
    """The measure, and the seconds that Storm takes to build the chain and to find it."""
    started = time.perf_counter()
    return storm(path, {"measure": name}), time.perf_counter() - started


def without_levels():
    rows, cores = [], []
    for name, parameters in WIDE:
        model = load(name, parameters)
        warm_up, repeats = [load(name, SMALLER[name])], 1 if parameters == {"t": 5} else 3
        states, seconds, megabytes, measures = apart(measure, model, warm_up, repeats)
        if name == "kanban":
            _, alone, _, same = apart(measure, model, warm_up, repeats, True)
            assert same == measures
            cores.append(
                verdict(f"{name}, {states:,} states: {alone:.2g} s on one", alone / seconds, least=1.6)
            )
        [(key, size)] = parameters.items()
        case = f"{name} at {key} = {size}, {states:,} states: {seconds:.2g} s, {megabytes:.0f} MB"
        if not find_spec("stormpy"):
            rows.append((case, "", "", "no Storm"))
            continue
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "case.prism"
            orbitq.export(model, tolerance=TOLERANCE).save(path)
            rows.append(verdict(case, apart(in_storm, path, *model.measures)[1] / seconds, least=2))
    print_table("Chains without levels: Storm's time over ours", ("case", "ratio", "target", "met"), rows)
    print_table("Two cores over one, with the same digits", ("case", "ratio", "target", "met"), cores)


if __name__ == "__main__":
    far_jumps()
    without_levels()
