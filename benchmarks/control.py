"""The best policy for 100,000 states with three choices in each, against a plain solve and against Storm."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import orbitq
from timing import print_table, verdict

GEARS, POWER, STORM_SECONDS = (1, 2, 4), 3, 20
# Each has its variables' greatest values, and its events as (guard, rate, steps).
MODELS = {
    "two stations in tandem": (
        {"a": 316, "b": 316},
        [
            ("a < 316", "1.5", {"a": 1}),
            ("a > 0 and b < 316", "gear", {"a": -1, "b": 1}),
            ("b > 0", "1.7", {"b": -1}),
        ],
    ),
    "one queue under ten loads": (
        {"a": 9999, "b": 9},
        [
            ("a < 9999", "1 + 0.3 * b", {"a": 1}),
            ("a > 0", "gear", {"a": -1}),
            ("b < 9", "0.1", {"b": 1}),
            ("b > 0", "0.1", {"b": -1}),
        ],
    ),
}
COST = f"a + b + {POWER} * gear * gear"
UNIFORM = 8  # above every total rate

STORM = """
import sys, time, stormpy
started = time.process_time()
program = stormpy.parse_prism_program(sys.argv[1])
[formula] = stormpy.parse_properties('R{"cost"}min=? [LRA]', program)
value = stormpy.model_checking(stormpy.build_model(program, [formula]), formula).get_value(0)
print(time.process_time() - started, value)
"""


def chain(tops, events):
    return orbitq.Chain(
        decisions={"gear": GEARS[::-1]},
        state={name: orbitq.Variable(max=top) for name, top in tops.items()},
        event=[
            orbitq.Event(when=guard, rate=rate, then={x: f"{x} + {step}" for x, step in steps.items()})
            for guard, rate, steps in events
        ],
        measures={"cost": f"mean({COST})"},
    )


def uniformized(tops, events):
    """The same problem in discrete time, in PRISM's language."""
    lines = ["mdp", "module m", *(f"{name} : [0..{top}];" for name, top in tops.items())]
    for gear in GEARS:
        chances = [f"({guard.replace('and', '&')} ? ({rate}) / {UNIFORM} : 0)" for guard, rate, _ in events]
        updates = [
            " & ".join(f"({x}' = max(0, min({tops[x]}, {x} + {step})))" for x, step in steps.items())
            for _, _, steps in events
        ]
        moves = " + ".join(f"{chance} : {update}" for chance, update in zip(chances, updates, strict=True))
        line = f"[g{gear}] true -> {moves} + (1 - {' - '.join(chances)}) : true;"
        lines.append(line.replace("gear", str(gear)))
    rewards = [f"[g{gear}] true : {COST.replace('gear', str(gear))};" for gear in GEARS]
    return "\n".join([*lines, "endmodule", 'rewards "cost"', *rewards, "endrewards"])


def storm(text):
    """Its seconds and its value, at its default settings."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.nm")).write_text(text)
        try:
            ran = subprocess.run(
                [sys.executable, "-c", STORM, path], capture_output=True, check=True, timeout=STORM_SECONDS
            )
        except subprocess.TimeoutExpired:
            return f"none in {STORM_SECONDS}", ""
    seconds, value = map(float, ran.stdout.split()[-2:])
    return f"{seconds:.2f}", f"{value:.10g}"


def least_time(function, repeats):
    """(least processor seconds, last result)."""
    times = []
    for _ in range(repeats):
        started, result = time.process_time(), function()
        times.append(time.process_time() - started)
    return min(times), result


def main():
    rows, targets = [], []
    for name, stated in MODELS.items():
        model = chain(*stated)
        plain, result = least_time(partial(orbitq.solve, model), 3)
        seconds, best = least_time(partial(orbitq.control, model, minimize="cost"), 2)
        states, rounds = result.diagnostics["states"], best.diagnostics["control"]["rounds"]
        ours = (
            f"{plain:.2f}",
            f"{seconds:.2f}",
            rounds,
            f"{best['cost']:.10g}",
            f"{best['cost'] - best.bound:.1e}",
        )
        rows.append((name, f"{states:,}", *ours, *storm(uniformized(*stated))))
        targets.append(verdict(f"{name}: control, in plain solves", seconds / plain, most=15))
    header = (
        "model",
        "states",
        "solve, s",
        "control, s",
        "rounds",
        "cost",
        "gap to bound",
        "Storm, s",
        "its cost",
    )
    print_table("The best policy", header, rows)
    print_table("Targets", ("what", "measured", "target", "met"), targets)


if __name__ == "__main__":
    main()
