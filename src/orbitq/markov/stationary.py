"""The stationary distribution of an irreducible chain, by whichever solver its structure makes cheapest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.errors import LimitError
from orbitq.limits import current_limits, require_memory, too_large
from orbitq.markov.linalg.ascent import stationary_by_levels
from orbitq.markov.linalg.levels import Levels, arrange, arrange_by, level_choices
from orbitq.markov.statespace.generator import SparseGenerator

_SMALL = 48
# In multiplications per state: below the first, levels are not worth trying to beat; above the second,
# iteration is likely to be quicker than any elimination.
_CHEAP, _COSTLY = 4e4, 2e5
_MOST_WORK = 2e13


@dataclass(frozen=True, eq=False)
class StationaryDistribution:
    """The probabilities of the states, and the name of the solver that found them.

    GTH elimination is accurate relative to each probability. Iteration is not, and gives a second solution as
    `check`. `levels` may be passed to `stationary` again for a generator with the same edges.
    """

    probabilities: Floats
    solver: str
    check: Floats | None = None
    levels: Levels | None = None


# A way to solve: its multiplications, its bytes, and the solver.
_Plan = tuple[float, float, Callable[[], StationaryDistribution | None]]


@np.errstate(all="ignore")
def stationary(
    generator: SparseGenerator, states: Ints, levels: Levels | None = None
) -> StationaryDistribution:
    """The distribution of an irreducible chain. `states` has the variables' values, which guide the order."""
    if levels is None and generator.size <= _SMALL:
        levels = arrange_by(generator, states, np.zeros(generator.size, dtype=np.int32))
    if levels is not None and (law := _by_levels(generator, levels)):
        return law
    plans: list[_Plan] = []
    choices = level_choices(generator, states)
    for _, axis, step in choices:
        # A later choice is tried only if an earlier one leaves the range of floating point.
        levels = arrange(generator, states, axis, step)
        if len(levels.sizes) <= 3 and levels.work.sum() > max(1e8, _CHEAP * generator.size):
            # A flag, such as one server's being busy, has few rows but may leave all the work in one band.
            others = (arrange(generator, states, *choice[1:]) for choice in choices)
            levels = min(others, key=lambda each: each.work.sum())
        if not _suitable(levels):
            plans.append((float(levels.work.sum()), levels.memory, partial(_by_levels, generator, levels)))
            break
        if law := _by_levels(generator, levels):
            return law
    plans += _wide_plans(generator, states)
    for work, memory, solve in sorted(plans, key=lambda plan: plan[0]):
        if work <= _MOST_WORK and memory <= current_limits().memory and (law := solve()):
            return law
    require_memory(min(memory for _, memory, _ in plans), f"solving {generator.size:,} states", too_large)
    raise LimitError(
        f"the chain's {generator.size:,} states could not be solved: iteration did not converge, and "
        "elimination is too large or meets chances below 1e-290. Make the model smaller, or run "
        "`orbitq simulate`."
    )


def suitable_levels(generator: SparseGenerator, states: Ints) -> Levels | None:
    """The levels for a reduction, if that is the cheapest way to eliminate."""
    choices = level_choices(generator, states) if generator.size > _SMALL else []
    if choices:
        levels = arrange(generator, states, *choices[0][1:])
    else:
        levels = arrange_by(generator, states, np.zeros(generator.size, dtype=np.int32))
    return levels if _suitable(levels) else None


def _suitable(levels: Levels) -> bool:
    """Whether level reduction is so cheap that no other solver needs to be considered."""
    size = len(levels.order)
    if size**3 < 1e9 and 100 * size * (size + 64) < current_limits().memory:  # even if it were dense
        return True
    work = float(levels.work.sum())
    narrow = work < max(1e9, _CHEAP * size) or levels.row_counts.max() * 16 < levels.sizes.max()
    return bool(narrow and work <= _COSTLY * max(size, 1e5) and levels.memory <= current_limits().memory)


def _by_levels(generator: SparseGenerator, levels: Levels) -> StationaryDistribution | None:
    probabilities = stationary_by_levels(generator, levels)
    name = "level reduction" if len(levels.starts) > 2 else "elimination"
    return None if probabilities is None else StationaryDistribution(probabilities, name, levels=levels)


def _wide_plans(generator: SparseGenerator, states: Ints) -> list[_Plan]:
    from orbitq.markov.linalg.dissection import dissect, stationary_by_dissection
    from orbitq.markov.linalg.krylov import iterate

    def by_iteration() -> StationaryDistribution | None:
        laws = iterate(generator, states)
        return None if laws is None else StationaryDistribution(laws[0], "Krylov iteration", check=laws[1])

    def by_dissection() -> StationaryDistribution | None:
        whole = plan or dissect(generator, states, _MOST_WORK)
        if whole is None or whole.work > _MOST_WORK or whole.memory > current_limits().memory:
            return None
        probabilities = stationary_by_dissection(generator, whole)
        return None if probabilities is None else StationaryDistribution(probabilities, "nested dissection")

    iteration = _COSTLY * max(generator.size, 1e5)
    plan = dissect(generator, states, iteration)
    return [
        (iteration, 60.0 * len(generator.rates) + 160.0 * generator.size, by_iteration),
        (plan.work, plan.memory, by_dissection)
        if plan
        else (2 * iteration, np.inf if generator.size > 2e6 else 0, by_dissection),
    ]
