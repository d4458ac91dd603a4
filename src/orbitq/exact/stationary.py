"""The stationary law of an irreducible chain, by whichever solver its structure makes cheapest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.errors import LimitError
from orbitq.exact.graph import Graph
from orbitq.exact.levels import Levels, arrange, arrange_by, level_choices
from orbitq.exact.reduction import reduce_levels
from orbitq.limits import current_limits, require_memory

_SMALL = 48
# In multiplications per state: below the first, levels are not worth trying to beat; above the second,
# iteration is likely to be quicker than any elimination.
_CHEAP, _DEAR = 4e4, 2e5
_MOST_WORK = 2e13


@dataclass(frozen=True, eq=False)
class Law:
    """Probabilities, and the solver's name.

    Elimination is accurate relative to each probability. Iteration is not, and gives a second solution as
    `check`. `levels` may be passed to `stationary` again for a graph with the same edges.
    """

    probabilities: Floats
    solver: str
    check: Floats | None = None
    levels: Levels | None = None


_Plan = tuple[float, float, Callable[[], Law | None]]  # multiplications, bytes, and the solver


@np.errstate(all="ignore")
def stationary(graph: Graph, states: Ints, levels: Levels | None = None) -> Law:
    """The law of an irreducible chain. `states` has the variables' values, which guide the order."""
    if levels is None and graph.size <= _SMALL:
        levels = arrange_by(graph, states, np.zeros(graph.size, dtype=np.int32))
    if levels is not None and (law := _by_levels(graph, levels)):
        return law
    choices = [choice[1:] for choice in level_choices(graph, states)]
    plans: list[_Plan] = []
    for choice in choices:
        # A later choice is tried only if an earlier one leaves the range of floating point.
        candidate = arrange(graph, states, *choice)
        work, memory = float(candidate.work.sum()), candidate.memory
        narrow = (
            work < max(1e9, _CHEAP * graph.size) or candidate.row_counts.max() * 16 < candidate.sizes.max()
        )
        if not narrow or work > _DEAR * max(graph.size, 1e5) or memory > current_limits().memory:
            plans.append((work, memory, partial(_by_levels, graph, candidate)))
            break
        if law := _by_levels(graph, candidate):
            return law
    plans += _wide_plans(graph, states)
    for work, memory, solve in sorted(plans, key=lambda plan: plan[0]):
        if work <= _MOST_WORK and memory <= current_limits().memory and (law := solve()):
            return law
    require_memory(min(memory for _, memory, _ in plans), f"solving {graph.size:,} states")
    raise LimitError(
        f"the chain's {graph.size:,} states could not be solved: iteration did not converge, and elimination "
        "is too large or meets chances below 1e-290. Make the model smaller, or run `orbitq simulate`."
    )


def _by_levels(graph: Graph, levels: Levels) -> Law | None:
    probabilities = reduce_levels(graph, levels)
    name = "level reduction" if len(levels.starts) > 2 else "elimination"
    return None if probabilities is None else Law(probabilities, name, levels=levels)


def _wide_plans(graph: Graph, states: Ints) -> list[_Plan]:
    from orbitq.exact.dissection import dissect, eliminate_fronts
    from orbitq.exact.krylov import iterate

    def by_iteration() -> Law | None:
        laws = iterate(graph, states)
        return None if laws is None else Law(laws[0], "Krylov iteration", check=laws[1])

    def by_dissection() -> Law | None:
        whole = plan or dissect(graph, states, _MOST_WORK)
        if whole is None or whole.work > _MOST_WORK or whole.memory > current_limits().memory:
            return None
        probabilities = eliminate_fronts(graph, whole)
        return None if probabilities is None else Law(probabilities, "nested dissection")

    iteration = _DEAR * max(graph.size, 1e5)
    plan = dissect(graph, states, iteration)
    return [
        (iteration, 60.0 * len(graph.rates) + 160.0 * graph.size, by_iteration),
        (plan.work, plan.memory, by_dissection)
        if plan
        else (2 * iteration, np.inf if graph.size > 2e6 else 0, by_dissection),
    ]
