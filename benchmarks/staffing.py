"""Staffing a large center, rosters beside pyworkforce's, plans in simulation, and the two solvers.

pyworkforce runs in the Python that ORBITQ_PYWORKFORCE names, or else in this one. Without it, that comparison
is left out. Names such as `week` or `solvers` pick some of the tables.
"""

import json
import os
import subprocess
import sys
import time

import numpy as np

import orbitq
from orbitq.planning.staffing.exponential.long_run import long_run
from orbitq.planning.staffing.exponential.traffic import Traffic
from orbitq.planning.staffing.exponential.transient import EMPTY, run_through
from orbitq.planning.staffing.models.runs import ScheduleRows, measured
from timing import print_table, verdict

CENTER = """
[parameters]
rate = 1
agents = 1
handle_time = 180
patience = 240
redial = 0
[[arrivals]]
rate = "rate"
[servers]
count = "agents"
service = { law = "exponential", mean = "handle_time" }
[queue]
patience = { law = "exponential", mean = "patience" }
[orbit]
retrial_rate = "1 / 300"
after_abandon = "redial"
"""
_PYWORKFORCE = """
import json, sys
from pyworkforce.scheduling import MinRequiredResources
found = MinRequiredResources(**json.load(sys.stdin), max_search_time=30.0, num_search_workers=1).solve()
print(json.dumps([found["cost"], found["status"]]))
"""


def processor_time(function):
    started = time.process_time()
    result = function()
    return time.process_time() - started, result


def clock(half_hours):
    return f"{half_hours // 2 % 24:02}:{half_hours % 2 * 30:02}"


def the_week():
    """Simulated demand around the clock, with two peaks a day and no two half hours alike."""
    halves = np.arange(336)
    hours = halves % 48 / 2
    shape = 0.25 + np.exp(-(((hours - 10.5) / 3) ** 2)) + 0.8 * np.exp(-(((hours - 15.5) / 3) ** 2))
    calls = 5200 * shape / shape.max() * (1 + 0.02 * np.random.default_rng(1).standard_normal(336))
    starts = [f"2025-03-{17 + half // 48} {clock(half)}" for half in halves]
    return {"start": starts, "calls": calls, "handle_time": np.full(336, 180)}


def the_shifts(overnight=True):
    """50 kinds of 4, 6 and 8.5 hours, as (first half hour, half hours, the break's half hour, cost)."""
    kinds = [(start, 17, 8, 160 + start % 5) for start in range(0, 48, 2)]
    kinds += [(start, 12, 6, 118) for start in range(11, 37, 2)] + [
        (start, 8, None, 90) for start in range(0, 42, 3)
    ]
    return [kind if overnight else (min(kind[0], 48 - kind[1]), *kind[1:]) for kind in kinds[:50]]


def shift_table(kinds):
    return {
        "name": [f"S{number}" for number in range(len(kinds))],
        "start": [clock(start) for start, *_ in kinds],
        "end": [clock(start + length) for start, length, *_ in kinds],
        "breaks": [
            rest and f"{clock(start + rest)}-{clock(start + rest + 1)}" for start, _, rest, _ in kinds
        ],
        "cost": [cost for *_, cost in kinds],
    }


def week():
    rows = []
    orbitq.staff("sample_forecast", patience=240, redial=0.9, redial_delay=20, carry_over=True)
    for patience, redial in ((240, 0.4), (240, 0.9), (60, 0.9)):
        callers = {"patience": patience, "redial": redial, "redial_delay": 300}
        seconds, plan = processor_time(
            lambda callers=callers: orbitq.staff(
                the_week(), **callers, carry_over=True, shifts=shift_table(the_shifts())
            )
        )
        assert plan["agents"].max() >= 500 and {*plan["status"], *plan["rostered_status"]} == {"ok"}
        proof = (
            "proven"
            if plan.roster["proven"]
            else f"within {plan.roster['cost'] / plan.roster['bound'] - 1:.3%}"
        )
        rows.append(
            verdict(f"patience {patience} s, redial chance {redial}; the roster is {proof}", seconds, most=60)
        )
    print_table(
        "A week for 500 agents, with carry-over and 50 kinds of shift",
        ("case", "seconds", "target", "met"),
        rows,
    )


def roster():
    """pyworkforce takes each day by itself, so here no shift passes midnight."""
    kinds = the_shifts(overnight=False)
    plan = orbitq.staff(the_week(), shifts=shift_table(kinds))
    problem = {
        "num_days": 7,
        "periods": 48,
        "shifts_coverage": {
            f"S{number}": [int(0 <= half - start < length and half - start != rest) for half in range(48)]
            for number, (start, length, rest, _) in enumerate(kinds)
        },
        "required_resources": plan["scheduled"].reshape(7, 48).tolist(),
        "max_period_concurrency": 5000,
        "max_shift_concurrency": 1000,
        "cost_dict": {f"S{number}": kind[3] for number, kind in enumerate(kinds)},
    }
    python = os.environ.get("ORBITQ_PYWORKFORCE", sys.executable)
    done = subprocess.run(
        [python, "-c", _PYWORKFORCE], input=json.dumps(problem), capture_output=True, text=True
    )
    if done.returncode:
        print(f"\nThe roster is not compared, since pyworkforce did not run: {done.stderr.splitlines()[-1]}")
        return
    cost, status = json.loads(done.stdout)
    ours = f"{plan.roster['cost']:,.0f} ({'proven' if plan.roster['proven'] else 'not proven'})"
    row = verdict(f"{ours} against {cost:,.0f} ({status.lower()})", plan.roster["cost"] / cost, most=1)
    print_table(
        "The cost of a week's roster, beside pyworkforce's", ("cost", "ratio", "target", "met"), [row]
    )


def simulated_levels(plan, runs):
    """Each interval's service level in the general simulator, with its 95% half-width."""
    center = orbitq.loads(CENTER, patience=plan.settings["patience"] or 1e12, redial=plan.settings["redial"])
    models = [
        center.set(
            rate=row["calls"] / row["interval_length"], agents=row["agents"], handle_time=row["handle_time"]
        )
        for row in plan.intervals
    ]
    edges = 1 + np.append(0, np.cumsum(plan["interval_length"]))
    closed = [model.set(rate=0) for model in (models[0], models[-1])]
    rows, agents = [closed[0], *models, closed[1]], plan["agents"].tolist()
    schedule = ScheduleRows(lambda row, servers: rows[row].set(agents=servers), edges, edges[-1] + 60)
    return measured(schedule, [agents[0], *agents, agents[-1]], 20, runs, 1, lambda done: None)[:, :, 0].T


def simulation():
    rows, redials = [], {"patience": 152, "redial": 0.39, "redial_delay": 300}
    large = {name: values[14:30] for name, values in the_week().items()}
    for name, forecast, callers in (
        ("the sample, Erlang C", "sample_forecast", {}),
        ("the sample, with redials", "sample_forecast", redials),
        ("500 agents, redial chance 0.9", large, {"patience": 240, "redial": 0.9, "redial_delay": 300}),
    ):
        plan = orbitq.staff(forecast, **callers, carry_over=True)
        levels, errors = simulated_levels(plan, 400 if forecast is large else 3000)
        worst, more = levels.argmin(), plan.totals["agent_hours"] / plan.totals["erlang_c_hours"] - 1
        apart = np.abs(levels - plan["carryover_service_level"]) / errors
        met = (levels + errors >= 0.8).all() and more < 0.04
        lowest = f"{levels[worst]:.2%} ± {errors[worst]:.2%}"
        rows.append((name, f"{more:+.1%}", lowest, f"{apart.max():.1f}", "yes" if met else "NO"))
    header = (
        "plan",
        "hours over Erlang C",
        "lowest level",
        "greatest gap to the plan's, in half-widths",
        "met",
    )
    print_table("Plans for 80% with carry-over, in simulation", header, rows)


def solvers():
    """One try at one interval. A week takes about 3,000, so a minute allows 20 ms for each."""
    rows, waits = [], '[measures]\nlevel = "wait_within(20)"'
    for load, redial in ((24, 0), (500, 0), (24, 0.4), (100, 0.4), (24, 0.9), (500, 0.9)):
        agents, traffic = load + 3, Traffic(load / 180, 1 / 180, 1 / 240, redial, (redial > 0) / 300)
        keys = {"rate": load / 180, "agents": agents, "redial": redial}
        # At 500 agents, following one caller through redials takes minutes, so that is spared.
        model, bare = (
            orbitq.loads(CENTER + waits * (load * redial < 100), **keys),
            orbitq.loads(CENTER, **keys),
        )
        tries = (
            lambda traffic=traffic, agents=agents: long_run(traffic, agents, 20),
            lambda model=model: orbitq.solve(model, tolerance=1e-4),
            lambda traffic=traffic, agents=agents: run_through(EMPTY, traffic, agents, 1800, 20, None),
            lambda bare=bare: orbitq.transient(bare, until=1800, points=2, tolerance=1e-3),
        )
        for each in tries if load == 24 else ():
            each()  # which loads the compiled code
        times = [1000 * processor_time(each)[0] for each in tries]
        cells = [f"{a:.1f} / {b:,.0f}" for a, b in (times[:2], times[2:])]
        rows.append((agents, redial, cells[0] + " (without waits)" * (load * redial >= 100), cells[1]))
    header = (
        "agents",
        "redial chance",
        "the long run",
        "the first half hour (the general one without waits)",
    )
    print_table("Milliseconds for the exponential center's solver / the general one", header, rows)


if __name__ == "__main__":
    for table in (week, roster, simulation, solvers):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            table()
