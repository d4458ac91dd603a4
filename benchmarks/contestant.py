"""One tool on one model, in a process that imports that tool alone. `peers.py` runs this.

Arguments: the tool, the model's file, and "warm" or "once". It prints the answer, its time and memory.
"""

import json
import resource
import sys
from pathlib import Path

from timing import best_time, peak_megabytes

TOLERANCE = 1e-6
MOST_BYTES = 16 * 10**9


def orbitq(path, case):
    import orbitq

    return orbitq.solve(path.with_suffix(".toml"), tolerance=TOLERANCE)[case["measure"]]


def storm(path, case, solver=None):
    import stormpy

    program = stormpy.parse_prism_program(path.with_suffix(".prism"), prism_compatibility=True)
    [query] = stormpy.parse_properties(f'R{{"{case["measure"]}"}}=? [ S ]', program)
    model = stormpy.build_model(program, [query])
    environment = stormpy.Environment()
    if solver:
        kind = getattr(stormpy.environments.EquationSolverType, solver)
        environment.solver().set_linear_equation_solver_type(kind)
    result = stormpy.model_checking(model, query, only_initial_states=True, environment=environment)
    return float(result[model.initial_states[0]])


def line(path, case):
    import numpy as np
    from line_solver.api.qsys import qsys_bmapphnn_retrial

    arrivals, service = (
        {key: np.array(value) for key, value in case[part].items()} for part in ("arrivals", "service")
    )
    retrials = {"alpha": case["retrial"], "gamma": 0.0, "p": 0.0, "R": case["servers"] - 1}
    options = {"TailTolerance": TOLERANCE, "MaxDim": 1e7, "MaxBlockSize": 1e4}
    return float(qsys_bmapphnn_retrial(arrivals, service, case["servers"], retrials, options).L_orbit)


TOOLS = {"orbitq": orbitq, "Storm": storm, "Storm (Eigen)": lambda *task: storm(*task, "EIGEN"), "LINE": line}


def main(tool, file, mode):
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    path = Path(file)
    case = json.loads(path.read_text())
    # The best of several calls is a warm one; a call that takes seconds is as good as warm already.
    seconds, value = best_time(lambda: TOOLS[tool](path, case), repeats=8 if mode == "warm" else 1, budget=15)
    print(json.dumps({"value": value, "seconds": seconds, "megabytes": peak_megabytes()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
