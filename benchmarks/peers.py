"""The exact solver beside Storm and LINE, on the same models in one run.

Storm reads our PRISM export, so it is handed the cut-off for free. LINE's native Python retrial solver finds
its own. An answer counts only if it is near the true one, and each run has a time limit.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import cases
import orbitq
from contestant import TOLERANCE, TOOLS
from orbitq.stations.parts.arrivals import ArrivalsPart
from orbitq.stations.parts.orbit import OrbitPart
from orbitq.stations.parts.servers import ServersPart
from orbitq.stations.station import lay_out
from timing import best_time, print_table, verdict

SECONDS = 60
ACCEPTED = 1e-4  # the peers' own stopping rules do not always deliver the tolerance
FIFTY = "M/H2/50 retrial"
SMALL = {
    "M/M/3 retrial": cases.mm_retrial(3, 2 / 3, 0.5),
    "call center": orbitq.load("call_center"),
    "M/H2/5 retrial, slow retries": cases.h2_retrial(5, 0.9, 0.1),
    "M/H2/20 retrial": cases.h2_retrial(20),
    "M/M/100 retrial": cases.mm_retrial(100, 0.95, 1),
}
MODELS = SMALL | {
    FIFTY: cases.h2_retrial(50),
    "M/H2/100 retrial": cases.h2_retrial(100),
    "closed network, 46,376 states": cases.closed_network(30),
    "closed network, 521,855 states": cases.closed_network(57),
}


def prepare(model, folder):
    """Write the model for each tool, and give the case's file, its true value and its number of states."""
    path = Path(folder) / "case.json"
    model.save(path.with_suffix(".toml"))
    orbitq.export(model, tolerance=TOLERANCE).save(path.with_suffix(".prism"))
    if isinstance(model, orbitq.Chain):
        case, truth = {"measure": "mean_q0"}, cases.network_mean(model.state["q0"].max)
    else:
        layout = lay_out(model)
        [stream], [servers], [orbit] = (layout.every(part) for part in (ArrivalsPart, ServersPart, OrbitPart))
        phases = servers.laws[0].phases
        case = {
            "measure": "mean_orbit",
            "servers": int(servers.count),
            "retrial": orbit.rules[0].retrial_rate,
            "arrivals": {"D0": (stream.rate * stream.d0).tolist(), "D1": (stream.rate * stream.d1).tolist()},
            "service": {"beta": [phases.initial.tolist()], "S": phases.generator.tolist()},
        }
        truth = orbitq.solve(model, tolerance=1e-9)["mean_orbit"]
    path.write_text(json.dumps(case))
    return path, truth, orbitq.solve(model, tolerance=TOLERANCE).diagnostics["states"]


def contest(tool, path, truth):
    """The tool's figures, or a word on why it has none."""

    def run(mode):
        command = [sys.executable, Path(__file__).with_name("contestant.py"), tool, path, mode]
        ended = subprocess.run(command, capture_output=True, text=True, timeout=SECONDS, check=True)
        return json.loads(ended.stdout.splitlines()[-1])

    try:
        whole, once = best_time(lambda: run("once"), repeats=3, budget=5)
        error = abs(once["value"] / truth - 1)
        if not error <= ACCEPTED:
            return f"off by {error:.0e}"
        warm = run("warm")["seconds"] if whole < 20 else once["seconds"]
    except subprocess.TimeoutExpired:
        return f"no answer in {SECONDS} s"
    except subprocess.CalledProcessError as failure:
        return f"failed: {(failure.stderr.strip().splitlines() or ['killed'])[-1][:60]}"
    return {"warm": warm, "whole": whole, "megabytes": once["megabytes"], "error": error}


def main():
    found, rows = {}, []
    for name, model in MODELS.items():
        with tempfile.TemporaryDirectory() as folder:
            path, truth, states = prepare(model, folder)
            tools = [tool for tool in TOOLS if tool != "LINE" or isinstance(model, orbitq.Station)]
            found[name] = {tool: contest(tool, path, truth) for tool in tools}
        for tool, each in found[name].items():
            figures = [each, "", "", ""]
            if isinstance(each, dict):
                figures = [
                    f"{each['warm']:.3g}",
                    f"{each['whole']:.3g}",
                    f"{each['megabytes']:.0f}",
                    f"{each['error']:.0e}",
                ]
            label = name if "states" in name else f"{name}, {states:,} states"
            rows.append((label if tool == "orbitq" else "", tool, *figures))
    header = ("model", "tool", "warm, s", "whole process, s", "peak MB", "relative error")
    print_table(f"Exact solvers side by side, at tolerance {TOLERANCE:g}", header, rows)

    def lead(name, column, over=""):
        peers = [each for tool, each in found[name].items() if tool != "orbitq" and tool.startswith(over)]
        best = min((each[column] for each in peers if isinstance(each, dict)), default=SECONDS)
        return best / found[name]["orbitq"][column]

    targets = [
        verdict(f"Storm / orbitq, {FIFTY}, warm", lead(FIFTY, "warm", "Storm"), least=100),
        verdict(f"Storm / orbitq, {FIFTY}, whole process", lead(FIFTY, "whole", "Storm"), least=6),
        *(verdict(f"fastest peer / orbitq, {name}, warm", lead(name, "warm"), least=1) for name in SMALL),
    ]
    print_table("Exact solvers side by side: targets", ("ratio", "measured", "target", "met"), targets)


if __name__ == "__main__":
    main()
