"""The method by which a study solves its models: any that `solve` takes, or simulation."""

import secrets
from dataclasses import dataclass, replace

from orbitq import methods
from orbitq.errors import InputError, did_you_mean
from orbitq.loading import AnyModel
from orbitq.markov.steady_state import check_tolerance
from orbitq.result import Result
from orbitq.simulation.options import check_options

SIMULATION = "simulation"


@dataclass(frozen=True)
class Method:
    """A method with its options. A sweep's journal knows it by its repr, which must therefore not change."""

    name: str
    tolerance: float
    precision: float | None = None
    horizon: float | None = None
    seed: int | None = None

    def seeded(self) -> "Method":
        """With one seed for all points, which gives them common random numbers."""
        unseeded = self.name == SIMULATION and self.seed is None
        return replace(self, seed=secrets.randbelow(2**32)) if unseeded else self

    def result(self, model: AnyModel, jobs: int | None = 1) -> Result:
        if self.name != SIMULATION:
            return methods.solve(model, method=self.name, tolerance=self.tolerance)
        from orbitq.simulation.running import simulate

        precision = 0.01 if self.precision is None else self.precision
        return simulate(model, jobs=jobs, precision=precision, horizon=self.horizon, seed=self.seed)


def method_named(name: str) -> str:
    """`name`, if there is such a method. The command `simulate` may stand for its method."""
    known = (*methods.METHODS, SIMULATION)
    name = SIMULATION if name == "simulate" else name
    if name not in known:
        raise InputError(f"there is no method '{name}'. {did_you_mean(str(name), known)}")
    return name


def choose_method(
    name: str, tolerance: float, precision: float | None, horizon: float | None, seed: int | None
) -> Method:
    """The method, once its name and options are checked."""
    name = method_named(name)
    check_tolerance(tolerance)
    for option, value in (("precision", precision), ("horizon", horizon), ("seed", seed)):
        if value is not None and name != SIMULATION:
            raise InputError(f"{option} is for simulation. Add --method simulation, or leave it out.")
    if name == SIMULATION:
        check_options(0.01 if precision is None else precision, horizon=horizon, seed=seed)
        seed = None if seed is None else int(seed)
    return Method(name, tolerance, precision, horizon, seed)
