"""The stationary distribution of an irreducible chain, by whichever solver its structure makes cheapest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Ints
from orbitq.errors import LimitError
from orbitq.limits import current_limits, require_memory, too_large
from orbitq.markov.linalg.ascent import stationary_by_levels
from orbitq.markov.linalg.levels import Levels, arrange, arrange_by, level_choices, spans_of
from orbitq.markov.statespace.generator import SparseGenerator, starts_of

_SMALL = 48
# In multiplications per state: below the first, levels are not worth trying to beat; above the second,
# iteration is likely to be quicker than any elimination.
_CHEAP, _COSTLY = 4e4, 2e5
_MOST_WORK = 2e13
_MANY_ROWS, _FEW_STATES = 24, 500  # beyond both, it pays to look for resets and far jumps
_HOPELESS_ROWS = 5000  # levels with more rows and states than this are not even arranged before iterating
_FEW_PHASES = 8  # with no more states for each value of a variable, one band is quicker than levels
_QUICK = 5e9  # an elimination of fewer multiplications is not worth trying to beat
_PER_EDGE = 35  # a pass of iteration takes as long as so many multiplications for each edge
_FEWEST_PASSES, _MOST_PASSES = 150, 2000
BORDERED, BOUNDED = "elimination around far jumps", "Krylov iteration with a bound"


@dataclass(frozen=True, eq=False)
class StationaryDistribution:
    """The probabilities of the states, and the name of the solver that found them.

    GTH elimination is accurate relative to each probability. Iteration gives a second vector as `check`: the
    error of each probability is ten times its distance from that.
    `levels` may be passed to `stationary` again for a generator with the same edges.
    """

    probabilities: Floats
    solver: str
    check: Floats | None = None
    levels: Levels | None = None

    @property
    def errors(self) -> Floats:
        """The error that iteration leaves in each probability. Elimination leaves none."""
        if self.check is None:
            return np.zeros(len(self.probabilities))
        return 10 * np.abs(self.check - self.probabilities)


# A way to solve: its multiplications, its bytes, and the solver.
_Plan = tuple[float, float, Callable[[], StationaryDistribution | None]]


@np.errstate(all="ignore")
def stationary(
    generator: SparseGenerator, states: Ints, levels: Levels | None = None, *, bounded: bool = False
) -> StationaryDistribution:
    """The distribution of an irreducible chain. `states` has the variables' values, which guide the order.

    `bounded` allows iteration with a bound, which is far quicker on a wide chain but may prove only 8 digits.
    """
    if levels is None and generator.size <= _SMALL:
        levels = arrange_by(generator, states, np.zeros(generator.size, dtype=np.int32))
    if levels is not None and (law := _by_levels(generator, levels)):
        return law
    if generator.size > _FEW_STATES:
        progress.report(f"Solving {generator.size:,} states")
    plans: list[_Plan] = []
    choices = level_choices(generator, states)
    rows = choices[0][0] if choices else generator.size
    if rows > _MANY_ROWS and generator.size > _FEW_STATES and (law := _by_border(generator, states, rows)):
        return law
    if bounded and rows > _HOPELESS_ROWS and generator.size > _HOPELESS_ROWS * spans_of(states).max():
        if law := _by_bounded_iteration(generator, states, rows * generator.size * _HOPELESS_ROWS):
            return law
        bounded = False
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
    if bounded and (law := _by_bounded_iteration(generator, states, plans[0][0] if plans else np.inf)):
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


@np.errstate(all="ignore")
def with_restarts(
    generator: SparseGenerator, states: Ints, leaks: Floats, bounded: bool
) -> StationaryDistribution:
    """The distribution of an irreducible chain that also leaks, at these rates, and then starts again.

    It does so in the lowest level if it is solved by levels, and else in state 0, which should be a likely
    one.
    """
    if not leaks.any():
        return stationary(generator, states, bounded=bounded)
    levels = suitable_levels(generator, states)
    if levels is not None and 2 * levels.places[0] < generator.size:
        probabilities = stationary_by_levels(generator, levels, leaks)
        # Restarts in a level that is hardly ever seen otherwise would themselves leak, again and again.
        lowest = np.where(levels.places < levels.starts[1], generator.totals, 0)
        if probabilities is not None and (probabilities * (lowest - 10 * leaks)).sum() > 0:
            return StationaryDistribution(probabilities, "level reduction")
    leaking = (leaks > 0) & (np.arange(len(leaks)) > 0)
    ends = generator.first[1:][leaking]
    targets, rates = np.insert(generator.targets, ends, 0), np.insert(generator.rates, ends, leaks[leaking])
    closed = SparseGenerator(generator.first + starts_of(leaking), targets, rates)
    # A small region of a chain with many phases is wide for its size, and mixes quickly.
    wide = bounded and (generator.size / spans_of(states).max()) ** 2 > 20 * generator.size > 1e5
    law = _iterated(closed, states, _MOST_PASSES // 4) if wide else None
    return law or stationary(closed, states, bounded=bounded)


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


def _by_border(generator: SparseGenerator, states: Ints, rows: float) -> StationaryDistribution | None:
    """The distribution, if resets or far jumps are all that gives the best levels so many `rows`."""
    from orbitq.markov.linalg.border import find_hubs, stationary_around_hubs, stationary_by_band, without

    hubs, spans, probabilities = find_hubs(generator), spans_of(states), None
    if hubs.any() and generator.size > _FEW_PHASES * spans.max():
        inner, leaks = without(generator, hubs)
        choices = level_choices(inner, states)
        if choices and choices[0][0] * (4 + np.count_nonzero(hubs) / 8) < rows:
            levels = arrange(inner, states, *choices[0][1:])
            stored = 16.0 * levels.sizes @ (levels.row_counts[:-1] + 16)
            plain = choices[0][0] <= max(_MANY_ROWS, levels.sizes.max())  # no far jumps are left
            if plain and _suitable(levels) and stored <= current_limits().memory:
                probabilities = stationary_around_hubs(generator, hubs, inner, leaks, levels)
    if probabilities is None and spans.max() > 4 * _MANY_ROWS:
        values, most_work = states[:, spans.argmax()], 2 * rows * generator.size
        if (generator.size / spans.max()) ** 2 < 2 * rows:
            probabilities = stationary_by_band(generator, values, hubs, most_work)
    return None if probabilities is None else StationaryDistribution(probabilities, BORDERED)


def _by_bounded_iteration(
    generator: SparseGenerator, states: Ints, work_by_levels: float
) -> StationaryDistribution | None:
    """The distribution, if iteration finds and proves it in a small part of the time of any elimination."""
    separator = generator.size / spans_of(states).max()
    work = min(work_by_levels, 10 * separator**3 + 2e4 * generator.size)
    passes = int(min(_MOST_PASSES, work / 3 / (_PER_EDGE * len(generator.rates))))
    return None if work < _QUICK or passes < _FEWEST_PASSES else _iterated(generator, states, passes)


def _iterated(generator: SparseGenerator, states: Ints, passes: int) -> StationaryDistribution | None:
    from orbitq.markov.linalg.bounded import iterate_with_bound

    if 30.0 * len(generator.rates) + 200.0 * generator.size > current_limits().memory:
        return None
    if (found := iterate_with_bound(generator, states, passes)) is None:
        return None
    return StationaryDistribution(found[0], BOUNDED, check=found[0] + found[1] / 10)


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
