"""`orbitq stress`."""

from typing import Annotated

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import option
from orbitq.cli.output import show, working
from orbitq.cli.parsing import assignments, load_model

EXAMPLE = 'orbitq stress retry_storm --shock capacity=2 --for 5 --stuck "backlog > 30"'


def stress(
    model: flags.Model,
    shock: Annotated[
        list[str] | None, option("NAME=VALUE", "A parameter's value during the shock; may be repeated.")
    ] = None,
    duration: Annotated[str | None, option("TIME", "How long the shock lasts.", flag="--for")] = None,
    until: Annotated[
        str | None,
        option(
            "TIME",
            "When to see whether it is stuck, from the shock's start.",
            default="10 times --for, or more",
        ),
    ] = None,
    stuck: Annotated[
        str | None,
        option(
            "CONDITION", "What stuck means.", default="under half of the useful work done before the shock"
        ),
    ] = None,
    find: Annotated[
        str | None, option("NAME=LOW:HIGH", "Find the last safe value of a parameter, or of `for`.")
    ] = None,
    risk: Annotated[
        float, option("CHANCE", "The chance of staying stuck that --find counts as safe.")
    ] = 0.05,
    settings: flags.Settings = None,
    method: Annotated[str | None, option("NAME", "exact or simulation.", default="the quicker")] = None,
    points: Annotated[int, option("N", "Give the curves at N times.")] = 41,
    precision: Annotated[
        float, option("CHANCE", "Simulate until the chance is known to within this.")
    ] = 0.01,
    budget: flags.Budget = None,
    seed: flags.Seed = None,
    jobs: flags.Jobs = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    limits: flags.Limit = None,
) -> None:
    """Find the chance of staying overloaded after a shock.

    Retries can keep a system stuck long after the shock that set them off has passed.
    """
    with working(limits):
        result = orbitq.stress(
            load_model(model, settings),
            assignments("--shock", shock),
            duration=duration,
            until=until,
            stuck=stuck,
            find=None if find is None else assignments("--find", [find]),
            risk=risk,
            method=method,
            points=points,
            precision=precision,
            budget=budget,
            seed=seed,
            jobs=jobs,
        )
    show(result, as_json, plot)
