"""A day of 48 half hours at a 200-agent center with a queue and an orbit, beside SciPy's `expm_multiply`.

SciPy is given the same generators, ready made, each on the smallest box of states that keeps the answer: its
time counts neither the search for the cut-offs nor the building of the matrices. `--quick` gives it only one
half hour in every eight, and scales its time up.
"""

import sys
import time

import numpy as np
from scipy.sparse.linalg import expm_multiply

import orbitq
from orbitq.dynamics.starts import hand_over, start_law
from orbitq.markov.statespace.exploring import explore
from orbitq.markov.transient.solver import SparseDistribution, TransientSolver
from orbitq.stations.compiling import compile_together
from timing import best_time, print_table

INTERVAL = 1800.0
CENTER = """
[parameters]
calls = 100
agents = 20

[[arrivals]]
rate = "calls / 1800"

[servers]
count = "agents"
service = { law = "exponential", mean = 300 }

[queue]
patience = { law = "exponential", mean = 120 }

[orbit]
retrial_rate = "1 / 300"
after_abandon = 0.5
"""


def the_day():
    """Simulated demand with a morning and an afternoon peak, staffed to about its load."""
    hours = np.arange(48) / 2
    shape = 0.08 + np.exp(-(((hours - 10.5) / 2.8) ** 2)) + 0.8 * np.exp(-(((hours - 15.5) / 2.8) ** 2))
    load = 195 * shape / shape.max()
    return {"time": hours * 3600, "calls": np.round(6 * load), "agents": np.ceil(load * 200 / 195 - 1e-9)}


def with_scipy(model, day, every):
    """SciPy's seconds for the day, and its mean orbit at the end of each half hour that it was given."""
    models = [model.set(calls=c, agents=a) for c, a in zip(day["calls"], day["agents"], strict=True)]
    processes = compile_together(models)
    law, seconds, orbits = start_law(processes[0], None, 0.0), 0.0, {}
    for place, process in enumerate(processes):
        law = hand_over(process, law)
        motion = TransientSolver(process, law, 1e-14)
        motion.advance(INTERVAL, "")
        after = motion.spread()
        if place % every == every // 2:
            held = law.masses > 1e-16
            tops = np.vstack([law.states[held], after.states[after.masses > 1e-16]]).max(axis=0)
            space = explore(process, dict(enumerate(tops.tolist())), law.states[held])
            generator = (space.generator.matrix().T * INTERVAL).tocsr()
            masses = np.pad(law.masses[held], (0, len(space.states) - held.sum()))
            started = time.perf_counter()
            masses = expm_multiply(generator, masses)
            seconds += (time.perf_counter() - started) * every
            orbits[place + 1] = masses @ space.states[:, 2]
            after = SparseDistribution(space.states[masses > 0], masses[masses > 0])
        law = after
    return seconds, orbits


def main():
    model, day, quick = orbitq.loads(CENTER), the_day(), "--quick" in sys.argv
    orbitq.transient(model, until=INTERVAL)
    ours, course = best_time(lambda: orbitq.transient(model, until=48 * INTERVAL, points=49, schedule=day))
    theirs, orbits = with_scipy(model, day, 8 if quick else 1)
    for point, orbit in orbits.items():
        assert abs(course["mean_orbit"][point] - orbit) < 1e-8 * (1 + orbit), (point, orbit)
    row = ("48 half hours, up to 200 agents", f"{ours:.1f} s", f"{theirs:.0f} s", f"{theirs / ours:.1f}", "1")
    print_table("A day, exactly", ("case", "orbitq", "expm_multiply", "times faster", "target"), [row])


if __name__ == "__main__":
    main()
